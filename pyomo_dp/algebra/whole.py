"""Which terms take whole values alone."""

from collections.abc import Container, Sequence

from .term import COMPARISONS, EXTREMES, Term, walk


def whole_terms(roots: Sequence[Term], integers: Container[str]) -> set[Term]:
    """The nodes under the roots that are sure to be whole, where these symbols are."""
    found: set[Term] = set()
    for term in walk(roots):
        if term.op == "symbol":
            is_whole = term.name in integers
        elif term.table is not None:
            is_whole = term.table.is_whole
        elif term.op == "**":
            base, exponent = term.args
            is_whole = base in found and exponent in found and not exponent.symbols
            is_whole &= exponent.number >= 0
        elif term.op in ("number", "sum", "*", "abs", "if", *EXTREMES):
            values = term.args[1:] if term.op == "if" else term.args
            numbers = term.number, *term.weights
            is_whole = found.issuperset(values) and all(own % 1 == 0 for own in numbers)
        else:
            is_whole = term.op in (*COMPARISONS, "floor", "ceil")
        if is_whole:
            found.add(term)
    return found
