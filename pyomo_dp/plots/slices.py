"""Where a plot looks: along one or two axes, with the other states held."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ..common import limits
from ..common.arrays import Floats
from ..common.errors import ModelError, listing, unknown_name
from ..common.names import by_member, families
from ..grids import Grid, GridWithPoints, Nodes, asked_grid, product_grid
from ..recursion.conditions import conditions
from ..solution.solution import Named, Solution
from ..stage.query import read_state
from .canvas import Dimension, assignments, spelled
from .quantities import Pairs, Quantity, Setting

Stages = Hashable | Iterable[Hashable]  # a label, several, or None for the default

STAGE = -1  # as an axis; the others are positions of states
_POINTS_WITHOUT_A_GRID = {1: 101, 2: 41}  # by the number of states on the axes


@dataclass(frozen=True, eq=False)
class Layer:
    """A line or a map. `values` has an axis for each dimension, and means as in `Quantity.at`."""

    label: str
    dimensions: tuple[Dimension, ...]
    values: Floats


@dataclass(frozen=True)
class Picture:
    title: str
    quantity: str
    whole: bool
    layers: list[Layer]


class Slice:
    """The arguments that the plots over states share, checked.

    With `by_stage`, the stage takes whatever axis the states leave free.
    """

    def __init__(
        self,
        solution: Solution,
        over: str | Sequence[str] | None,
        stage: Stages,
        state: Named | None,
        points: int | None,
        by_stage: bool = False,
    ) -> None:
        if points is not None and (not isinstance(points, Integral) or points < 2):
            raise ModelError(f"points must be an int of at least 2, not {points!r}.")
        self._solved, self._problem = checked(solution)._solved, solution._problem
        self._names, self._count = solution.states, points
        remembered = (m for laws in self._problem.previous for law in laws for m in law.members)
        known = list(dict.fromkeys([*self._names, *remembered]))
        given = by_member({} if state is None else state, known, "State")
        self._positions = self._read_stages(stage)
        if over is None:
            self.axes = [axis for axis, name in enumerate(self._names) if name not in given]
            several = len(self._positions) > 1 or (stage is None and len(self._problem) > 1)
            if not self.axes or (by_stage and several and len(self.axes) == 1):
                self.axes.insert(0, STAGE)
        else:
            self.axes = self._read_axes(over)
        shown = [self._names[axis] for axis in self.axes if axis != STAGE]
        self._held = {name: value for name, value in given.items() if name not in shown}
        self._check_axes(shown)
        if stage is None and STAGE in self.axes:
            self._positions = list(range(len(self._problem)))

    def of(self, quantity: Quantity) -> Picture:
        settings = {
            t: sorted(quantity.settings(t, self._corner(t)), key=lambda setting: setting.key)
            for t in self._positions
        }
        if len(self.axes) == 2:
            self._check_one_map(settings)
        along = self._along_stages if STAGE in self.axes else self._within_stages
        layers, first = along(quantity, settings), self._positions[0]
        markov = {name: f"previous {name}" for name in self._held if name not in self._names}
        held = [(markov.get(name, name), value) for name, value in self._held.items()]
        parts = [
            self._stage_name(first) if len(settings) == 1 and STAGE not in self.axes else "",
            assignments([*held, *quantity.given(first).items()]),
            layers[0].label if len(layers) == 1 else "",
        ]
        whole = all(map(quantity.is_whole, settings))
        return Picture(", ".join(filter(None, parts)), quantity.label, whole, layers)

    def _within_stages(self, quantity: Quantity, settings: dict[int, list[Setting]]) -> list[Layer]:
        layers = []
        for t, own in settings.items():
            dimensions = tuple(self._dimension(axis, [t]) for axis in self.axes)
            found = quantity.at(t, self._solved.within_reach(t, self._states(t, dimensions)), own)
            for setting, values in zip(own, found, strict=True):
                parts = self._stage_name(t) if len(settings) > 1 else "", assignments(setting.key)
                shape = [len(dimension.points) for dimension in dimensions]
                layers.append(
                    Layer(", ".join(filter(None, parts)), dimensions, values.reshape(shape))
                )
        return layers

    def _along_stages(self, quantity: Quantity, settings: dict[int, list[Setting]]) -> list[Layer]:
        keys = dict.fromkeys(setting.key for own in settings.values() for setting in own)
        if len(keys) > max(map(len, settings.values())):
            raise ModelError(
                "The outcomes of the noise differ between the stages, so no line or map runs "
                "through them. Give noise=, or stages that share them, or put a state on the axis."
            )
        stages = Dimension.of_labels("stage", [self._problem.labels[t] for t in settings])
        across = tuple(self._dimension(axis, settings) for axis in self.axes if axis != STAGE)
        width = len(across[0].points) if across else 1
        tables: dict[Pairs, Floats] = {key: np.full((len(settings), width), np.nan) for key in keys}
        for row, (t, own) in enumerate(settings.items()):
            states = self._states(t, across)
            within = self._solved.covers(t, states)
            # Only grids from a start have no answer beyond them for the states that are held.
            if self._solved.start is None:
                within = within[:, [axis for axis in self.axes if axis != STAGE]]
            covered = within.all(axis=1)
            if covered.any():
                for setting, values in zip(own, quantity.at(t, states[covered], own), strict=True):
                    tables[setting.key][row, covered] = values
        layers = []
        for key, table in tables.items():
            if not across:
                layers.append(Layer(assignments(key), (stages,), table[:, 0]))
            elif self.axes[0] == STAGE:
                layers.append(Layer(assignments(key), (stages, *across), table))
            else:
                layers.append(Layer(assignments(key), (*across, stages), table.T))
        return layers

    def _dimension(self, axis: int, positions: Iterable[int]) -> Dimension:
        """The nodes where these stages share them; otherwise, even steps over their range."""
        nodes = [self._solved.tables[t].nodes for t in positions]
        ticks = [grid.axes[axis] for own in nodes if (grid := asked_grid(own)) is not None]
        # By an open edge the value is so large that the rest of the picture would be flat.
        if ticks and STAGE not in self.axes:
            [t] = positions
            if not conditions(self._problem.stages[t]).has_open_edge:
                ticks = [_with_the_edge(nodes[0], axis)]
        state = self._problem.stages[0].states[axis]
        shared = len(ticks) == len(nodes) and all(np.array_equal(own, ticks[0]) for own in ticks)
        if shared and not self._count:
            return Dimension(state.name, ticks[0], state.integer)
        usual = _POINTS_WITHOUT_A_GRID[len(set(self.axes) - {STAGE})]
        count = self._count or max(map(len, ticks), default=usual)
        limits.check(count ** len(self.axes), limits.NODES, "Points of the plot", "Ask for fewer.")
        ends = [self._solved.box(t)[:, axis] for t in positions]
        points = np.linspace(np.min(ends), np.max(ends), count)
        points = np.unique(points.round() if state.integer else points)
        return Dimension(state.name, points, state.integer)

    def _corner(self, t: int) -> dict[str, Any]:
        """One whole state of the slice, as a user would give it."""
        return dict(zip(self._names, self._solved.box(t)[0], strict=True)) | self._held

    def _states(self, t: int, dimensions: Sequence[Dimension]) -> Floats:
        corner = {name: value for name, value in self._corner(t).items() if name in self._names}
        point, _ = read_state(self._solved.written[t], (), corner)
        if not dimensions:
            return point[None]
        mesh = Grid(tuple(dimension.points for dimension in dimensions)).points()
        states = np.tile(point, (len(mesh), 1))
        states[:, [axis for axis in self.axes if axis != STAGE]] = mesh
        return states

    def _stage_name(self, t: int) -> str:
        alike = self._problem.endless and len(self._problem) == 1
        return "every stage" if alike else f"stage {spelled(self._problem.labels[t])}"

    def _read_stages(self, stage: Stages) -> list[int]:
        """A tuple may be a label itself, as when a Block has two indices."""
        if isinstance(stage, str) or not isinstance(stage, Iterable):
            return [self._problem.position(stage)]
        if isinstance(stage, tuple) and stage in self._problem.labels:
            return [self._problem.position(stage)]
        if not (positions := list(dict.fromkeys(map(self._problem.position, stage)))):
            raise ModelError("stage= is empty. Give a label, or a list of labels.")
        return positions

    def _read_axes(self, over: str | Sequence[str]) -> list[int]:
        known = {"stage": STAGE} | {name: axis for axis, name in enumerate(self._names)}
        groups, axes = families(self._names), []
        for name in over if isinstance(over, list | tuple) else [over]:
            if not isinstance(name, str) or name not in known | groups:
                raise unknown_name("axis", getattr(name, "name", name), known)
            axes += [known[member] for member in groups.get(name, [name])]
        if len(axes) not in (1, 2) or len(set(axes)) < len(axes):
            raise ModelError(f"over= must name one axis or two different ones, not {over!r}.")
        return axes

    def _check_axes(self, shown: list[str]) -> None:
        loose = shown[2:] + [name for name in self._names if name not in [*shown, *self._held]]
        if loose:
            raise ModelError(
                f"A plot has at most two axes, and every other state needs a value. Hold "
                f"{listing(loose)} with state={{{loose[0]!r}: ...}}."
            )

    def _check_one_map(self, settings: dict[int, list[Setting]]) -> None:
        if len(settings) > 1 and STAGE not in self.axes:
            raise ModelError(
                "A map of two states shows one stage. Give one label, or hold a state with state=."
            )
        if len(own := max(settings.values(), key=len)) > 1:
            raise ModelError(
                f"A map shows one outcome of the noise, and there are {len(own)}. Choose one, as "
                f"in {own[0].as_arguments}, or get a line for each by giving over= one name."
            )


def _with_the_edge(nodes: Nodes, axis: int) -> Floats:
    """A grid's ticks. Added points count only if they lie along its one axis."""
    if isinstance(nodes, GridWithPoints) and len(nodes.grid.axes) == 1:
        return np.unique(nodes.points())
    grid = product_grid(nodes)
    assert grid is not None
    return grid.axes[axis]


def checked(solution: Solution) -> Solution:
    if not isinstance(solution, Solution):
        raise ModelError(f"This plot takes what dp.solve returns, not a {type(solution).__name__}.")
    return solution
