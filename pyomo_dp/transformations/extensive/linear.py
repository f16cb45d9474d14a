"""Make a stage of the tree a MILP where that is exact, so that any solver and file takes it.

A stage's own program leaves `abs` to SCIP, and has no product of a State and a decision. In the
tree, `price[state] * amount` becomes a sum of binaries times the amount, and each such product is
pinned down by McCormick's four rows.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

from ...algebra.intervals import Interval
from ...algebra.polynomial import degree, polynomials
from ...algebra.term import ONE, Term, add, call, fold, rebuild, symbol, walk
from ...common.errors import ModelError, warn
from ...stage.model import Constraint, Stage, Variable, internal
from ..lifting import lift

_LARGEST_BIG_M = 1e9  # times a MILP solver's tolerance, a larger one would let anything through


def in_linear_form(stage: Stage) -> Stage:
    """As `lift` has it, unless all that is nonlinear there can go."""
    lifted, _, refusal, caveat = lift(stage, (), with_jumps=True)
    if refusal:
        raise ModelError(f"In the scenario tree, where the States are variables, {refusal}.")
    if caveat:
        warn(f"The scenario tree keeps an Expr_if, which few solvers take: {caveat}.")
    if stage.probabilities:
        return lifted
    if any(term.op == "abs" for term in walk(lifted.roots)):
        by_maxima = lift(stage.with_roots(fold(stage.roots, _as_maximum)), (), with_jumps=True)
        return lifted if by_maxima.refusal else _without_products(by_maxima.stage) or lifted
    return _without_products(lifted) or lifted


def _as_maximum(term: Term, args: list[Term]) -> Term:
    return call("maximum", args[0], -args[0]) if term.op == "abs" else rebuild(term, args)


def _without_products(stage: Stage) -> Stage | None:
    """None unless each product is of a binary and a bounded variable."""
    variables, roots = {own.name: own for own in stage.decisions}, stage.roots
    forms = polynomials(roots, variables.keys())
    if (highest := max(map(degree, forms))) != 2:
        return stage if highest < 2 else None
    box, early = stage.reach(), {action.name for action in stage.actions}
    terms: dict[tuple[str, ...], Term] = {(): ONE} | {(name,): symbol(name) for name in variables}
    actions, recourse, rows = list(stage.actions), list(stage.recourse), []
    pairs = dict.fromkeys(pair for form in forms for pair in form or () if len(pair) == 2)
    for index, pair in enumerate(pairs):
        if (factors := _binary_first(pair, variables, box)) is None:
            return None
        binary, other = factors
        product = Variable(**internal("product", index))
        (actions if early.issuperset(pair) else recourse).append(product)
        terms[pair] = symbol(product.name)
        rows += _mccormick(terms[pair], symbol(binary), symbol(other), box[other], index)
    for position, form in enumerate(forms):
        if form and degree(form) == 2:
            roots[position] = add(weight * terms[monomial] for monomial, weight in form.items())
    stage = stage.with_roots(roots)
    return replace(
        stage,
        actions=tuple(actions),
        recourse=tuple(recourse),
        constraints=(*stage.constraints, *rows),
    )


def _binary_first(
    pair: tuple[str, ...], variables: Mapping[str, Variable], box: Mapping[str, Interval]
) -> tuple[str, str] | None:
    for binary, other in (pair, pair[::-1]):
        own, is_bounded = variables[binary], max(map(abs, box[other])) <= _LARGEST_BIG_M
        if own.integer and own.lower >= 0 and own.upper <= 1 and is_bounded:
            return binary, other
    return None


def _mccormick(
    product: Term, binary: Term, other: Term, ends: Interval, index: int
) -> list[Constraint]:
    low, high = ends
    slacks = (
        product - low * binary,
        high * binary - product,
        other - product - low * (1 - binary),
        high * (1 - binary) - other + product,
    )
    return [
        Constraint(body=slack, lower=0, **internal("product_is", (index, side)))
        for side, slack in enumerate(slacks)
    ]
