"""Write a stage's kinks, conditions and lookups with variables and rows, as solvers need them.

pressure     which way each term is pushed by the cost and the constraints
additions    the new variables and rows, and the intervals that their numbers come from
kinks        abs, minimum and maximum
branches     comparisons and Expr_if
selections   lookups, and other functions of a few integers
rewrite      goes through the stage, and hands each term to one of those
"""

from .additions import TieBreak
from .rewrite import Lifted, for_solvers, lift

__all__ = ["Lifted", "TieBreak", "for_solvers", "lift"]
