"""Take the scale out of the arguments of products, powers, roots and logarithms."""

import math
from collections.abc import Sequence

from .term import Term, call, fold, number, rebuild

_HOMOGENEOUS = ("*", "/", "abs", "sqrt")


def with_unit_arguments(roots: Sequence[Term]) -> list[Term]:
    """log(1e-10 * x) becomes log(x) + log(1e-10), and (1e8 * x)**2 becomes 1e16 * x**2.

    A solver that gives each argument a variable of its own then finds all of them near 1.
    """

    def visit(term: Term, args: list[Term]) -> Term:
        is_linear = not term.args or term.op == "sum" or term.is_group()
        if is_linear or not all(math.isfinite(arg.number) for arg in args):
            return rebuild(term, args)
        scales = [_scale(arg) for arg in args]
        units = [arg / scale for arg, scale in zip(args, scales, strict=True)]
        if term.op in _HOMOGENEOUS:
            return call(term.op, *map(number, scales)) * call(term.op, *units)
        if term.op == "**" and not args[1].symbols:
            return call("**", number(scales[0]), args[1]) * call("**", units[0], args[1])
        if term.op in ("log", "log10"):
            return call(term.op, units[0]) + call(term.op, number(scales[0]))
        return rebuild(term, args)

    return fold(roots, visit)


def _scale(term: Term) -> float:
    """The power of two nearest to its largest coefficient."""
    largest = max([abs(term.number), *(abs(weight) for weight, _ in term.parts())])
    return 2.0 ** round(math.log2(largest)) if 0 < largest < math.inf else 1.0
