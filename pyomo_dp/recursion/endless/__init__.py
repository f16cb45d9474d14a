"""Endless horizons: with a discount, or for the long-run average.

solve          which of the two applies, and the nodes on the edge
cycle          sweeps round the cycle of stages
discounted     the fixed point, by policy iteration
average        the gain and the bias, and what is proven of them
howard         policy iteration without a discount
chain          what one policy earns for ever without a discount
policy_system  the linear system of keeping one policy
"""

from .discounted import fixed_point
from .solve import solve_endless

__all__ = ["fixed_point", "solve_endless"]
