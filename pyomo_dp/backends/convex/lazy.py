"""A program whose weights or cuts are left out, and the test for which of them it needs."""

import numpy as np

from ...common.arrays import Floats, Ints
from ...transformations.convex import Support, in_unit_box, with_cuts, with_weights
from ...transformations.program import Program
from ..futures import Future, NodeValues


class LazyProgram:
    """`template` is the generated program with no weight, or no cut, in it yet.

    `ties` has a row per leaf: the template's rows in which a weight has (-point, 1), or its
    columns in which a cut has (-slope, 1).
    """

    def __init__(self, program: Program, has_cuts: bool) -> None:
        self.has_cuts = has_cuts
        self.open = program if has_cuts else in_unit_box(program)
        self.leaves, self.width = len(program.leaves), len(program.states) + 1
        self.template = self.close(self.open, np.empty((self.leaves, 0, self.width)))
        self.point_columns = np.array(
            [[program.columns[term.name] for term in leaf.point] for leaf in program.leaves]
        )
        added = np.arange(len(program.rows), len(self.template.rows))
        self.ties = self.point_columns if has_cuts else added.reshape(self.leaves, -1)

    def close(self, program: Program, points: Floats) -> Program:
        """Add (leaves, count, width) points to `self.open`, or to that at some parameters."""
        if self.has_cuts:
            return with_cuts(program, list(points))
        return with_weights(program, [Support(np.arange(len(own)), own) for own in points])

    def frame(self, future: Future) -> Floats:
        """The parameters that the template has beyond the program's."""
        return future.frame if isinstance(future, NodeValues) else np.empty(0)

    def most_wanted(
        self, future: Future, tables: Ints, solution: Floats, hints: Ints
    ) -> tuple[Ints, Floats]:
        """For each leaf, the point that it lacks most, and at most how far that moves the value.

        `solution` is the duals for weights, and the variables for cuts.
        """
        directions = solution[self.ties]
        level = directions[:, -1].copy()
        if self.has_cuts:
            directions[:, -1] = 1
            directions, level = -directions, -level
        else:
            directions = np.ascontiguousarray(directions[:, :-1])
        best = future.lowest(tables, directions, hints)
        return best, level - (future.points[best] * directions).sum(axis=1)

    def entries(self, leaves: Ints, points: Floats) -> tuple[Ints, Floats]:
        """The places and values of the nonzeros that each point brings, a row for each."""
        values = -points if self.has_cuts else np.hstack([-points, points[:, :1]])
        values[:, -1] = 1
        return self.ties[leaves], values
