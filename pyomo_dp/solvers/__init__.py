"""One adapter per outside solver. They know programs, and nothing of weights, grids or stages.

base      what an adapter says of its solver, and the one method that it must have
registry  the list of adapters
checked   calls them until an answer passes its check
verdicts  proves "infeasible" and "unbounded" before they are believed
"""
