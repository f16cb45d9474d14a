"""StochOptFormat: a policy graph whose nodes have subproblems in MathOptFormat.

A file goes through `document`, `graph` and `subproblem` into plain data. `merging` makes one stage
of several nodes, `ranges` finds bounds for the states, and `blocks` writes the stages as Pyomo.
"""

from .reader import read_sof

__all__ = ["read_sof"]
