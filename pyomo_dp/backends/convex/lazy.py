"""A program whose weights or cuts are left out, and the test for which of them it needs."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...common.arrays import Floats, Ints
from ...numerics.implied import Box
from ...numerics.instance import EPSILON, Instance, Pattern
from ...numerics.matrix import MatrixForm
from ...numerics.scaled import Units, first_units, power_of_two
from ...numerics.sizes import LEAST_MOVE, PENALTY, Hints, Sizes, natural_sizes
from ...transformations.convex import Support, in_unit_box, with_weights
from ...transformations.program import Program
from ..futures import Cuts, Future, NodeValues

_DEAR = 16  # times the unit of the cost to go; the weight of a dearer node has a unit below 1


class Points(NamedTuple):
    """The weights or cuts that a program has been given: each one's leaf, and its row of the
    future's `points`."""

    leaves: Ints
    rows: Ints


class LazyProgram:
    """`form` is the generated program with no weight, or no cut, in it yet.

    `ties` has a row per leaf: the rows in which a weight has (-point, 1), or the columns in which
    a cut has (-slope, 1). `point_columns` are those of each leaf's next state and cost to go.
    """

    def __init__(self, program: Program, has_cuts: bool) -> None:
        self.has_cuts = has_cuts
        self.leaves, self.width = len(program.leaves), len(program.states) + 1
        self.point_columns = np.array(
            [[program.columns[term.name] for term in leaf.point] for leaf in program.leaves]
        )
        if has_cuts:
            self.form, self.ties = MatrixForm(program), self.point_columns
            return
        empty = Support(np.empty(0, dtype=np.int64), np.empty((0, self.width)))
        self.form = MatrixForm(with_weights(in_unit_box(program), [empty] * self.leaves))
        added = np.arange(len(program.rows), self.form.pattern.row_count)
        self.ties = added.reshape(self.leaves, -1)

    def pattern_with(self, leaves: Ints) -> Pattern:
        """With a weight or a cut for each of these leaves."""
        pattern, ties = self.form.pattern, self.ties[leaves]
        first = pattern.row_count if self.has_cuts else pattern.column_count
        own = np.repeat(first + np.arange(len(leaves)), ties.shape[1])
        if self.has_cuts:
            return pattern.extended(own, ties.ravel(), len(leaves), 0)
        return pattern.extended(ties.ravel(), own, 0, len(leaves))


class Batch:
    """The programs of one call, which share their future, their sizes and their first units."""

    def __init__(
        self, lazy: LazyProgram, parameters: Floats, future: Future, tables: Ints, centred: bool
    ) -> None:
        """Unless `centred`, the units have no origin of their own."""
        self.lazy, self.tables, self._centred = lazy, tables, centred
        if isinstance(future, Cuts):
            future = future.measured_from(lazy.form.origin[lazy.point_columns[0, :-1]])
        self.future = future
        frame = future.frame if isinstance(future, NodeValues) else None
        self.numbers = lazy.form.numbers(parameters, frame)
        self._hints = np.zeros(len(tables), dtype=np.int64)

    def measure(self) -> None:
        """Find the sizes. At least one program must be defined."""
        lazy, future, envelope = self.lazy, self.future, self.numbers.envelope()
        lower, upper = envelope.lower.copy(), envelope.upper.copy()
        states, heights = lazy.point_columns[:, :-1], lazy.point_columns[:, -1]
        spread = future.heights(np.maximum(-lower, upper)[states[0]])
        lower[heights], upper[heights] = -spread.largest, spread.largest
        if not lazy.has_cuts:
            # The weights can bring a leaf's point anywhere in the unit box.
            room = np.zeros(len(envelope.row_lower))
            room[lazy.ties] = 1
            envelope = envelope.loosened(room)
        own_costs = envelope.cost.copy()
        own_costs[heights] = 0
        trusted = np.zeros(len(lower), dtype=bool)
        trusted[lazy.point_columns] = True
        least_constants = self.numbers.least_constants()
        if not lazy.has_cuts:
            least_constants[lazy.ties] = np.inf
        hints = Hints(Box(lower, upper), trusted, least_constants)
        own = natural_sizes(replace(envelope, cost=own_costs), hints, self._centred)
        price = float(np.abs(envelope.cost[heights]).max())
        later = price * spread.typical
        if own.largest == 0 and later:
            smallest, constant = price * spread.least, abs(float(envelope.offset))
            if constant > EPSILON * later:
                smallest = min(smallest, constant)
            own = own.for_objective(later, LEAST_MOVE * smallest)._replace(smallest=smallest)
        # Next values that dwarf the stage's costs are penalties more often than not.
        objective = max(own.objective, later) if later < PENALTY * own.objective else own.objective
        if not spread.largest and price:
            own.columns[heights] = own.limits[heights] = own.fine[heights] = objective / price
        self.sizes = own._replace(
            objective=objective, largest=max(own.largest, price * spread.largest)
        )
        self._envelope, self.rounding = envelope, envelope.rounding

    def units(self, objective: float, shrinks_penalties: bool) -> Units:
        """Of the program without its points. The simplex method copes with a huge cost better
        than with the tiny entries that shrinking its variable would give."""
        lazy, envelope, sizes = self.lazy, self._envelope, self.sizes
        heights = lazy.point_columns[:, -1]
        units = first_units(envelope, sizes, objective, shrinks_penalties)
        if not lazy.has_cuts:
            units.rows[lazy.ties] = 1
            units.rows[lazy.ties[:, -2]] = units.columns[heights]
        return units

    def entries(self, points: Points) -> Floats:
        """The nonzeros that each point brings, in its leaf's `ties`."""
        own = self.future.points[points.rows]
        entries = -own if self.lazy.has_cuts else np.hstack([-own, own[:, :1]])
        entries[:, -1] = 1
        return entries

    def closed(self, instance: Instance, points: Points, pattern: Pattern) -> Instance:
        """The instance with these points; `pattern` is `pattern_with` their leaves."""
        count = len(points.rows)
        entries = _appended(instance.entries, self.entries(points).ravel())
        if not self.lazy.has_cuts:
            return replace(
                instance,
                pattern=pattern,
                entries=entries,
                cost=_appended(instance.cost, np.zeros(count)),
                lower=_appended(instance.lower, np.zeros(count)),
                upper=_appended(instance.upper, np.full(count, np.inf)),
            )
        intercepts = self.future.points[points.rows, -1]
        return replace(
            instance,
            pattern=pattern,
            entries=entries,
            row_lower=_appended(instance.row_lower, intercepts),
            row_upper=_appended(instance.row_upper, np.full(count, np.inf)),
            rounding=_appended(instance.rounding, EPSILON * np.abs(intercepts)),
        )

    def closed_sizes(self, count: int) -> Sizes:
        sizes = self.sizes
        if self.lazy.has_cuts:
            return sizes
        return sizes.extended(np.ones(count), np.full(count, self.lazy.leaves / count))

    def closed_units(self, units: Units, points: Points) -> Units:
        """A steep cut gets a large unit, and the weight of a dear node a small one."""
        lazy, own = self.lazy, np.abs(self.future.points[points.rows])
        if lazy.has_cuts:
            return units._replace(rows=_appended(units.rows, self.cut_units(units, points)))
        affordable_height = _DEAR * units.rows[lazy.ties[points.leaves, -2]]
        weights = power_of_two(affordable_height / np.maximum(own[:, -1], affordable_height))
        return units._replace(
            columns=_appended(units.columns, weights),
            start=_appended(units.start, weights * (lazy.leaves / len(weights))),
            origin=None if units.origin is None else _appended(units.origin, 0 * weights),
        )

    def cut_units(self, units: Units, points: Points) -> Floats:
        terms = np.abs(self.entries(points)) * units.columns[self.lazy.ties[points.leaves]]
        return power_of_two(terms.max(axis=1))

    def most_wanted(self, solution: Floats) -> tuple[Ints, Floats]:
        """For each leaf, the point that it lacks most, and at most how far that moves the value.

        `solution` is the duals for weights, and the variables for cuts.
        """
        directions = solution[self.lazy.ties]
        level = directions[:, -1].copy()
        if self.lazy.has_cuts:
            directions[:, -1] = 1
            directions, level = -directions, -level
        else:
            directions = np.ascontiguousarray(directions[:, :-1])
        best = self.future.lowest(self.tables, directions, self._hints)
        return best, level - (self.future.searched[best] * directions).sum(axis=1)


def _appended(array: Floats, more: Floats) -> Floats:
    """Along the last axis; and quicker than np.append."""
    if array.ndim > 1:
        more = np.broadcast_to(more, (len(array), len(more)))
    return np.concatenate([array, more], axis=-1)
