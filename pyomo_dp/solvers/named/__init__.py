"""What `through_pyomo` needs to keep a program loaded in any of Pyomo's solvers.

given       a solver object's name and options
traits      what Pyomo does not say of a solver: its options' names, and a free edition's limits
live        a program as a Pyomo model, whose changing numbers are mutable Params
interfaces  one class for each of Pyomo's ways to call a solver
vendors     changes numbers inside Gurobi, CPLEX and Xpress, for which Pyomo has no call
ctrl_c      keeps Python's handler of Ctrl-C while a vendor's library solves
options     refuses by name those that a solver would ignore or fail on
warm        an LP that gains and loses weights or cuts, and yet keeps its structure
"""
