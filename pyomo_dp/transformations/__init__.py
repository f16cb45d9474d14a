"""The generated model: the one formulation that is exported, and that every back end compiles.

formulate  a copy of the stage per outcome, with each outcome's cost to go left open
convex     closes it with weights over all nodes (or, for lower bounds, with cuts)
local      closes it with weights on one cell
cases      says which outcomes and probabilities each program gets
render     writes any of these as Pyomo components
plugins    offers that as "dp.convex" and "dp.local"
"""
