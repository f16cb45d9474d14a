"""Keep an interior-point method where the program's expressions are defined."""

from collections import defaultdict
from collections.abc import Sequence, Set
from dataclasses import replace

from ..algebra.intervals import harmless_argument, restricted_position
from ..algebra.polynomial import degree, polynomials
from ..algebra.term import (
    ONE,
    PARTIAL_OPERATIONS,
    ZERO,
    Term,
    add,
    call,
    fold,
    number,
    rebuild,
    symbol,
    walk,
)
from ..stage.model import Constraint, Variable, internal, with_bodies
from .program import Program


def with_domains(program: Program) -> Program:
    """Give the affine argument of each log or root a nonnegative variable, since Ipopt keeps to
    bounds at every step and to rows only at the end.

    In the branch of an Expr_if that is not taken, a harmless number stands in for the argument.
    So that branch's domain binds nothing.
    """
    variables: list[Variable] = []
    rows: list[Constraint] = []
    unknowns = program.columns.keys()
    nonnegative = {variable.name for variable in program.variables if variable.lower >= 0}
    roots = [*(row.body for row in program.rows), program.objective]
    taken = when_taken(roots, unknowns)

    def visit(term: Term, args: list[Term]) -> Term:
        position = restricted_position(term)
        if (
            not _is_partial(term)
            or term not in taken
            or args[position].symbols.isdisjoint(unknowns)
        ):
            return rebuild(term, args)
        harmless = number(harmless_argument(term))
        argument = call("if", taken[term], args[position], harmless)
        is_affine = degree(polynomials([argument], unknowns)[0]) == 1
        if _needs_a_sign(term) and is_affine and argument.name not in nonnegative:
            variables.append(Variable(lower=0, **internal("argument", len(rows))))
            naming, own = internal("domain", len(rows)), symbol(variables[-1].name)
            rows.append(Constraint(body=own - argument, lower=0, upper=0, **naming))
            argument = own
        return rebuild(term, [*args[:position], argument, *args[position + 1 :]])

    *bodies, objective = fold(roots, visit)
    own = with_bodies(program.rows, bodies)
    return replace(program, rows=own, objective=objective).extended(variables, rows)


def _is_partial(term: Term) -> bool:
    if term.op == "**" and term.args[1].op == "number":
        return term.args[1].number < 0 or _needs_a_sign(term)
    return term.op in PARTIAL_OPERATIONS


def _needs_a_sign(term: Term) -> bool:
    if term.op == "**":
        return term.args[1].op == "number" and not term.args[1].number.is_integer()
    return term.op in ("log", "log10", "sqrt")


def when_taken(roots: Sequence[Term], unknowns: Set[str]) -> dict[Term, Term]:
    """For each node, a term in the parameters that is nonzero where its value is surely needed.
    A node is left out if that depends on the unknowns alone."""
    paths: dict[Term, list[Term]] = defaultdict(list, {root: [ONE] for root in roots})
    taken = {}
    for term in reversed(walk(roots)):
        if not paths[term]:
            continue
        is_always = any(path is ONE for path in paths[term])
        taken[term] = here = ONE if is_always else add(paths[term])
        if term.op != "if":
            for arg in term.args:
                paths[arg].append(here)
            continue
        test, yes, no = term.args
        paths[test].append(here)
        if test.symbols.isdisjoint(unknowns):
            paths[yes].append(call("if", here, call("if", test, ONE, ZERO), ZERO))
            paths[no].append(call("if", here, call("if", test, ZERO, ONE), ZERO))
    return taken
