"""Short names for terms that are equal but for the order of sums and the last digits."""

import hashlib
from collections.abc import Sequence

from .term import Term, fold


def digest(text: object) -> str:
    return hashlib.blake2b(repr(text).encode(), digest_size=12).hexdigest()


def rounded(value: float) -> str:
    """Data computed on another machine may differ in the last place or two."""
    return f"{value + 0.0:.11e}"


def digests(roots: Sequence[Term], exact: bool = False) -> list[str]:
    """If `exact`, the last digits count too. Only the rounded digests are ever stored."""
    spelled = _in_full if exact else rounded

    def visit(term: Term, args: list[str]) -> str:
        if term.op == "sum":
            args = [spelled(weight) + arg for weight, arg in zip(term.weights, args, strict=True)]
        if term.table is not None:
            args = [term.table.key if exact else term.table.fingerprint, *args]
        ordered = sorted(args) if term.op in ("sum", "*") else args
        return digest((term.op, term.name, spelled(term.number), ordered))

    return fold(roots, visit)


def _in_full(value: float) -> str:
    return repr(value + 0.0)
