"""The full program at one state, with every outcome and every cut written out."""

import numpy as np

from ..algebra.term import total
from ..common import limits
from ..common.arrays import Floats
from ..stage.model import Constraint, Stage, internal
from .cases import Case
from .convex import with_feasibility_cuts
from .formulate import formulate
from .lifting import for_solvers
from .program import Program, scoped


def program_with_cuts(
    stage: Stage,
    case: Case,
    state: Floats,
    planes: tuple[Floats, ...],
    walls: tuple[Floats, ...],
    discount: float,
) -> Program:
    """`planes` and `walls` have a table of (slope, intercept) for each memory of the next stage."""
    entries = sum(planes[table].size for table in case.tables)
    advice = "Use policy(), marginal() and duals(), which need few of them at a time."
    limits.check(entries, limits.WEIGHTS, "Coefficients of cuts in the full program", advice)
    stage = for_solvers(stage)
    noise = stage.outcomes.values[case.outcomes]
    program = formulate(stage, case.layout, discount, case.risk)
    program = program.at(np.concatenate([state, case.parameters(noise)]))
    rows = []
    for leaf, table in zip(program.leaves, case.tables, strict=True):
        for number, (*slope, intercept) in enumerate(planes[table].tolist()):
            body = leaf.point[-1] - total(zip(slope, leaf.point[:-1], strict=True))
            cut = Constraint(body=body, lower=intercept, **internal("cut", number))
            rows.append(scoped(cut, leaf.scope))
    return with_feasibility_cuts(program.extended([], rows), [walls[t] for t in case.tables])
