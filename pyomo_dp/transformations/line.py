"""Write an explicit program in its one continuous action, if the next states move along lines."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..algebra.intervals import Interval, ranges
from ..algebra.polynomial import degree, polynomials
from ..algebra.term import (
    EXTREMES,
    ONE,
    ZERO,
    Term,
    fold,
    number,
    rebuild,
    replaced,
    substitute,
    symbol,
)
from ..stage.model import Constraint, Stage, Variable
from .explicit import Explicit
from .program import Program
from .stretches import FIRST, LAST, in_stretches

_MOST_TURNS = 1000  # of a periodic state over the action's range; each is walked
_PROPORTIONAL = 1e-15  # relative: coefficients whose ratios differ by less have the same one
_SIDES = (FIRST, (0, math.inf)), (LAST, (-math.inf, 0))


class Affine(NamedTuple):
    constant: Term
    slope: Term


class Kink(NamedTuple):
    """A cost of `below` times `inner` where that is negative, and of `above` times it elsewhere."""

    inner: Affine
    below: Term
    above: Term


@dataclass(frozen=True)
class Line:
    """The objective is `polynomial`, plus the kinks, plus each leaf's weight times its cost to go.

    No term but `polynomial` and the `formulas` holds the action. Where it moves a periodic state,
    `points` has not wrapped yet, and the formulas take the whole turns as symbols.

    If there are `cuts`, it describes any one stretch between them, whose ends are symbols too.
    """

    action: Variable
    polynomial: Term
    linear: Term
    square: Term
    kinks: Sequence[Kink]
    weights: Sequence[Term]
    points: Sequence[Sequence[Affine]]  # (leaves, axes)
    checks: Sequence[tuple[Constraint, Affine]]
    periods: Mapping[int, Interval]  # by axis
    turns: Mapping[str, tuple[int, int]]  # the leaf and the axis of each such symbol
    formulas: Mapping[str, Term]
    cuts: Sequence[Term]


def along_a_line(
    program: Program, stage: Stage, explicit: Explicit, continuous: Sequence[Variable]
) -> Line | None:
    """None unless there is one continuous action, the checks and the next states are piecewise
    affine in it, and the cost is piecewise quadratic. The program must be one without risk."""
    if len(continuous) != 1:
        return None
    [action], [objective] = continuous, substitute([program.objective], explicit.formulas)
    # The kernel takes a plain kink in the cost for less than a cut would need.
    smooth, kinks = _without_kinks(objective, action.name)
    line = _line(program, stage, explicit, action, smooth, kinks)
    if line is None and kinks:
        return _line(program, stage, explicit, action, objective, {})
    return line


def _line(
    program: Program,
    stage: Stage,
    explicit: Explicit,
    action: Variable,
    objective: Term,
    plain_kinks: Mapping[str, Kink],
) -> Line | None:
    name = action.name
    periods = {
        axis: state.bounds
        for axis, state in enumerate(stage.states)
        if state.name in stage.turns
        if any(name in explicit.formulas[leaf.point[axis].name].symbols for leaf in program.leaves)
    }
    turns = {
        leaf.symbols[stage.turns[stage.state_names[axis]]].name: (position, axis)
        for position, leaf in enumerate(program.leaves)
        for axis in periods
    }
    wrapped = {program.leaves[leaf].point[axis].name for leaf, axis in turns.values()}
    rows = [row for row in explicit.checks if row.name not in wrapped]
    formulas = _with_symbols(explicit.formulas, turns)
    unwrapped = {}
    for count_name, (leaf, axis) in turns.items():
        periodic = program.leaves[leaf].point[axis].name
        [unwrapped[periodic]] = substitute([formulas[periodic]], {count_name: ZERO})
    after = [y.name for leaf in program.leaves for y in leaf.point[:-1]]
    moved = [unwrapped.get(y, formulas[y]) for y in after]
    if any(not term.symbols.isdisjoint(turns) for term in moved):
        return None
    stretches = in_stretches(
        [objective, *moved, *(row.body for row in rows)], name, plain_kinks.keys()
    )
    if stretches is None or (stretches.cuts and periods):
        return None
    straight, *limited = stretches.terms
    if stretches.cuts:
        rows += [Constraint(end.name, symbol(name) - end, *side) for end, side in _SIDES]
        limited += [row.body for row in rows[-2:]]
    else:  # whichever side a kink is on, it is on it throughout
        anywhere = dict.fromkeys((FIRST.name, LAST.name), ZERO)
        straight, *limited = substitute(stretches.terms, anywhere)
    affine = _affine(limited, name)
    futures = [leaf.future for leaf in program.leaves]
    [form] = polynomials([straight], {name, *plain_kinks, *futures})
    if affine is None or form is None or any(len(m) == 2 and m != (name, name) for m in form):
        return None

    count = len(stage.states)
    points = [affine[first : first + count] for first in range(0, len(after), count)]
    if not _turns_are_few(program, stage, explicit, action, points, periods):
        return None
    [polynomial] = substitute([objective], dict.fromkeys([*plain_kinks, *futures], ZERO))
    kinks = [
        Kink(inner, below * form[own,], above * form[own,])
        for own, (inner, below, above) in plain_kinks.items()
        if (own,) in form
    ]
    return Line(
        action=action,
        polynomial=polynomial,
        linear=form.get((name,), ZERO),
        square=form.get((name, name), ZERO),
        kinks=kinks,
        weights=[form.get((future,), ZERO) for future in futures],
        points=points,
        checks=list(zip(rows, affine[len(after) :], strict=True)),
        periods=periods,
        turns=turns,
        formulas=formulas,
        cuts=stretches.cuts,
    )


def _with_symbols(formulas: Mapping[str, Term], names: Mapping[str, object]) -> dict[str, Term]:
    """The formulas, in which those of these names are symbols again."""
    found = replaced([*formulas.values()], {formulas[name]: symbol(name) for name in names})
    return dict(zip(formulas, found, strict=True))


def _affine(terms: Sequence[Term], name: str) -> list[Affine] | None:
    forms = polynomials(terms, {name})
    if any(degree(form) > 1 for form in forms):
        return None
    return [
        Affine(form.get((), ZERO), form.get((name,), ZERO)) for form in forms if form is not None
    ]


def _without_kinks(cost: Term, name: str) -> tuple[Term, dict[str, Kink]]:
    """Put a symbol for each abs, positive or negative part of an affine term, however written."""
    kinks: dict[str, Kink] = {}

    def kink(inner: Term, below: Term, above: Term) -> Term | None:
        found = _affine([inner], name)
        if found is None or any(own in kinks for own in inner.symbols):
            return None
        own = f"#kink[{len(kinks)}]"
        kinks[own] = Kink(found[0], below, above)
        return symbol(own)

    def is_fixed(term: Term) -> bool:
        return not any(own == name or own in kinks for own in term.symbols)

    def visit(term: Term, args: list[Term]) -> Term:
        if term.op == "abs" and name in args[0].symbols:
            return kink(args[0], -ONE, ONE) or rebuild(term, args)
        if term.op in EXTREMES and any(arg.is_zero() for arg in args) and name in term.symbols:
            factors = (ZERO, ONE) if term.op == "maximum" else (ONE, ZERO)
            return kink(args[0] + args[1], *factors) or rebuild(term, args)
        if term.op == "if" and args[0].op in ("<=", "<") and name in args[0].symbols:
            test, yes, no = args
            margin = test.args[1] - test.args[0]
            # What is left outside the kink should not cancel against it, as a penalty would.
            for base in (no,) if is_fixed(no) else (ZERO, yes, no):
                below, above = (_factor(side - base, margin, is_fixed) for side in (no, yes))
                if below and above and (found := kink(margin, below, above)):
                    return base + found
        return rebuild(term, args)

    return fold([cost], visit)[0], kinks


def _factor(term: Term, of: Term, is_fixed: Callable[[Term], bool]) -> Term | None:
    """The fixed term by which `of` is multiplied to give this one, if that can be seen."""
    if term.is_zero():
        return ZERO
    own, other = ({p.name or p: w for w, p in t.parts()} | {"": t.number} for t in (term, of))
    if own.keys() == other.keys() and len(own) > 1:
        first = next(iter(own))
        ratio = own[first] / other[first]
        if all(math.isclose(own[key], ratio * other[key], rel_tol=_PROPORTIONAL) for key in own):
            return number(ratio)
    if len(term.parts()) != 1 or term.number:
        return None
    [(weight, part)] = term.parts()
    if part.op == "*":
        for fixed, rest in itertools.permutations(part.args):
            if is_fixed(fixed) and (factor := _factor(rest, of, is_fixed)):
                return weight * fixed * factor
    return None


def _turns_are_few(
    program: Program,
    stage: Stage,
    explicit: Explicit,
    action: Variable,
    points: Sequence[Sequence[Affine]],
    periods: Mapping[int, Interval],
) -> bool:
    if not periods:
        return True
    box = dict(stage.domain.box) | {variable.name: variable.bounds for variable in explicit.free}
    box |= {
        leaf.symbols[member].name: box[member]
        for leaf in program.leaves
        for member in stage.outcomes.members
    }
    rates = [point[axis].slope / (b - a) for point in points for axis, (a, b) in periods.items()]
    spans = ranges(rates, box)
    fastest = max(abs(end) for rate in rates for end in spans[rate])
    return fastest * (action.upper - action.lower) <= _MOST_TURNS
