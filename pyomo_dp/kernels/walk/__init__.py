"""The exact minimum over one action u, where the next states move along lines.

    minimise  linear * u + square * u**2 + sum_k kink_k(u) + sum_s weight_s * v_s(a_s + b_s * u)

v is `envelope.look_up`, which is linear in u between the bends that `pieces` finds. It is convex
within a cell, so a piece is feasible if both its ends are, and otherwise at an end at most. The
values at the bends therefore say everything, and each piece has a closed form.

    data     the arrays
    ranges   the actions that are feasible
    along    the least total over a stretch of those
    pruning  the parts of a long stretch that may hold it
    lanes    one program after another
"""

from .data import Least, Limits, Lines, Room, new_room
from .lanes import walk

__all__ = ["Least", "Limits", "Lines", "Room", "new_room", "walk"]
