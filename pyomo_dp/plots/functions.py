"""Plots of the functions of the state: the value, the policy, the slopes and feasibility."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from ..common.errors import ModelError, listing
from ..solution.solution import Named, Solution
from .drawing import draw, draw_region
from .quantities import Action, Feasibility, Marginal, Value
from .slices import Slice, Stages, checked

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_value(
    solution: Solution,
    *,
    over: str | Sequence[str] | None = None,
    stage: Stages = None,
    state: Named | None = None,
    points: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The value, as lines over one axis or a map over two.

    Parameters
    ----------
    over
        The axes: one or two names of states, or "stage". By default the states that `state` does
        not hold, and the stage if it holds them all.
    stage
        A label, or a list of labels. By default the first; all, if the stage is an axis.
    state
        Values for the states on no axis, and previous Markov outcomes. There is a line for each
        previous outcome that it leaves out.
    points
        How many points to solve at along each state. By default the grid's own.
    ax
        Where to draw. By default a new figure.
    """
    return draw(Slice(solution, over, stage, state, points).of(Value(solution)), ax)


def plot_policy(
    solution: Solution,
    action: str,
    *,
    over: str | Sequence[str] | None = None,
    stage: Stages = None,
    state: Named | None = None,
    noise: Named | None = None,
    points: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One action, with a line for each observed outcome that `noise` leaves open.

    The other arguments are those of `plot_value`.
    """
    return draw(Slice(solution, over, stage, state, points).of(Action(solution, action, noise)), ax)


def plot_marginal(
    solution: Solution,
    of: str | None = None,
    *,
    over: str | Sequence[str] | None = None,
    stage: Stages = None,
    state: Named | None = None,
    points: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The value's slope in the state `of`, with the sign of `Solution.marginal`.

    The other arguments are those of `plot_value`, but a single free state is shown by stage.
    """
    states = checked(solution).states
    if of is None and len(states) > 1:
        raise ModelError(f"Say which state's marginal value to show: {listing(states)}.")
    marginal = Marginal(solution, states[0] if of is None else of)
    return draw(Slice(solution, over, stage, state, points, by_stage=True).of(marginal), ax)


def plot_feasible(
    solution: Solution,
    *,
    over: str | Sequence[str] | None = None,
    stage: Stages = None,
    state: Named | None = None,
    points: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The states whose value is finite.

    The arguments are those of `plot_value`, but a single free state is shown by stage.
    """
    where = Slice(solution, over, stage, state, points, by_stage=True)
    return draw_region(where.of(Feasibility(solution)), ax)
