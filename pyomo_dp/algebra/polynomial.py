"""A term as a polynomial of degree two at most in some of its symbols."""

from collections import defaultdict
from collections.abc import Sequence, Set

from .term import ONE, ZERO, Term, call, fold, grouped, number, total

Monomial = tuple[str, ...]
Polynomial = dict[Monomial, Term]


def polynomials(
    roots: Sequence[Term], unknowns: Set[str], known: dict[Term, Polynomial | None] | None = None
) -> list[Polynomial | None]:
    """Coefficients by monomial, as terms in the other symbols; None where there is no such form.

    `3*x*u + u*v + 1` in the unknowns u and v is `{("u",): 3*x, ("u", "v"): 1, (): 1}`.
    `known` keeps every node's, for later calls with the same unknowns.
    """

    def visit(term: Term, args: list[Polynomial | None]) -> Polynomial | None:
        if unknowns.isdisjoint(term.symbols):
            return {(): term}
        if term.op == "symbol":
            return {(term.name,): ONE}
        if _is_square(term) and term.args[0].name:
            return {(term.args[0].name, term.args[0].name): ONE}
        forms = [arg for arg in args if arg is not None]
        return _combine(term, forms) if len(forms) == len(args) else None

    return fold(roots, visit, known)


def degree(polynomial: Polynomial | None) -> int:
    """0, 1 or 2; and 3 for anything else."""
    return 3 if polynomial is None else max(map(len, polynomial), default=0)


def _combine(term: Term, args: list[Polynomial]) -> Polynomial | None:
    if term.op == "sum":
        parts: dict[Monomial, list[tuple[float, Term]]] = defaultdict(list)
        parts[()].append((term.number, ONE))
        for weight, arg in zip(term.weights, args, strict=True):
            for monomial, coefficient in arg.items():
                parts[monomial].append((weight, coefficient))
        return _collect(parts)
    if term.is_group():
        return {monomial: grouped(coefficient) for monomial, coefficient in args[1].items()}
    if term.op == "*":
        return _multiply(*args)
    if _is_square(term):
        return _multiply(args[0], args[0])
    if term.op == "/" and degree(args[1]) == 0:
        return {m: coefficient / args[1].get((), ZERO) for m, coefficient in args[0].items()}
    if term.op == "if" and degree(args[0]) == 0:
        test, yes, no = args
        return {
            m: call("if", test.get((), ZERO), yes.get(m, ZERO), no.get(m, ZERO)) for m in yes | no
        }
    return None


def _is_square(term: Term) -> bool:
    return term.op == "**" and term.args[1].op == "number" and term.args[1].number == 2


def _multiply(left: Polynomial, right: Polynomial) -> Polynomial | None:
    if degree(left) + degree(right) > 2:
        return None
    parts = defaultdict(list)
    for first, a in left.items():
        for second, b in right.items():
            parts[tuple(sorted(first + second))].append((1.0, a * b))
    return _collect(parts)


def _total(parts: list[tuple[float, Term]]) -> Term:
    """As `total`, but quick for the usual coefficient, which is one number."""
    (weight, term), *others = parts
    if term.op == "number" and not others:
        return number(weight * term.number)
    return total(parts)


def _collect(parts: dict[Monomial, list[tuple[float, Term]]]) -> Polynomial:
    sums = {monomial: _total(weighted) for monomial, weighted in parts.items()}
    return {monomial: term for monomial, term in sums.items() if not term.is_zero()}
