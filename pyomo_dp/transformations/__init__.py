"""The generated model: the one formulation that is exported, and that every back end compiles.

formulate  a copy of the stage per outcome, with each outcome's cost to go left open
convex     closes it with weights over all nodes
local      closes it with weights on one cell
absolute   rewrites abs, and `domains` guards logs and roots, for the solvers
explicit   solves its equalities, for enumeration
cases      says which outcomes and probabilities each program gets
render     writes any of these as Pyomo components
plugins    offers that as "dp.convex" and "dp.local"
"""
