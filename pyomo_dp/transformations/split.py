"""Cut a stage in two, at the moment when the actions are taken and the hidden noise is to come.

    Q(state, actions) = early cost + risk over outcomes of  min  late cost + cost to go

The late part sees the state, the actions and the observed noise only through a few terms, such as
stock + order. Their values are the *post-decision state* (Powell, Approximate Dynamic Programming).
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property

from ..algebra.intervals import Interval, largest_end, ranges, tighten
from ..algebra.term import Term, fold, rebuild, substitute, symbol, total
from ..stage.model import Stage, with_bodies
from .explicit import Explicit, make_explicit
from .formulate import Layout, early_and_late, formulate
from .program import Program

# A row is allowed the rounding of its terms. A link this much smaller than one would hide that.
_CANCELS = 1e3


@dataclass(frozen=True)
class Split:
    """`early` gives the actions, and checks the rows that they alone must meet. `cost` and `links`
    are in its free actions. `late` is a stage without actions, whose data end with the links."""

    early: Explicit
    cost: Term
    links: Mapping[str, Term]
    late: Stage

    @cached_property
    def formulas(self) -> dict[str, Term] | None:
        """The late variables by the links and the noise, if nothing is left to choose."""
        program = formulate(self.late, Layout(), 1.0, None)
        explicit = make_explicit(program, self.late, ())
        if isinstance(explicit, str) or explicit.free:
            return None
        [leaf] = program.leaves
        noise = {leaf.symbols[name].name: symbol(name) for name in self.late.outcomes.members}
        formulas = substitute(list(explicit.formulas.values()), noise)
        return dict(zip(explicit.formulas, formulas, strict=True))


def split(stage: Stage, listed: Set[str]) -> Split | str:
    """Or the name of an action that only a solver can find."""
    late_names = stage.late_symbols
    early_rows, late_rows = early_and_late(stage.constraints, late_names)
    late_parts = [(w, part) for w, part in stage.cost.parts() if part.symbols & late_names]
    late_cost = total(late_parts, stage.cost.number if late_parts else 0.0)
    early_cost = stage.cost - late_cost

    early = make_explicit(Program(stage.actions, tuple(early_rows), early_cost), stage, listed)
    if isinstance(early, str):
        return early
    # Only the early rows may narrow the links: the late stage must itself refuse what it forbids.
    box = {**stage.domain.box, **{v.name: v.bounds for v in early.free}}
    whole = [action.name for action in stage.actions if action.integer]
    box = tighten([(row.body, row.bounds) for row in early_rows], box, whole)
    box = {name: (min(ends), max(ends)) for name, ends in box.items()}

    roots = [*(row.body for row in late_rows), late_cost]
    linker = _Linker(late_names, stage.data.keys(), ranges(roots, box))
    *bodies, cost = linker.linked(roots)
    links = list(linker.links.values())
    spans = ranges(links, box)
    late = replace(
        stage,
        actions=(),
        constraints=with_bodies(late_rows, bodies),
        cost=cost,
        reports={},
        action_names=(),
        data={**stage.data, **{name: spans[link] for name, link in linker.links.items()}},
    )
    early_cost, *links = substitute([early_cost, *links], early.formulas)
    return Split(early, early_cost, dict(zip(linker.links, links, strict=True)), late)


class _Linker:
    """Puts a symbol for each largest part of a term that is known before the hidden noise."""

    def __init__(self, late: Set[str], data: Set[str], spans: Mapping[Term, Interval]) -> None:
        self._late, self._data, self._spans = late, data, spans
        self.links: dict[str, Term] = {}
        self._symbols: dict[Hashable, Term] = {}

    def linked(self, roots: Sequence[Term]) -> list[Term]:
        return fold(roots, self._visit)

    def _is_known(self, term: Term) -> bool:
        """Data stay as they are, so that stages that differ in them have the same links."""
        return term.symbols.isdisjoint(self._late) and not term.symbols <= self._data

    def _visit(self, term: Term, args: list[Term]) -> Term:
        if term.symbols.isdisjoint(self._late):
            return term
        if term.op != "sum":
            pairs = zip(term.args, args, strict=True)
            linked = [self._link(old) if self._is_known(old) else new for old, new in pairs]
            return rebuild(term, linked)
        triples = list(zip(term.weights, term.args, args, strict=True))
        known = [(weight, old) for weight, old, _ in triples if self._is_known(old)]
        rest = [(weight, new) for weight, old, new in triples if not self._is_known(old)]
        if len(known) > 1 and not self._cancels(known):
            known = [(1.0, total(known))]
        return total([*((w, self._link(part)) for w, part in known), *rest], term.number)

    def _cancels(self, parts: Sequence[tuple[float, Term]]) -> bool:
        ends = [sorted(weight * end for end in self._spans[part]) for weight, part in parts]
        whole = sum(low for low, _ in ends), sum(high for _, high in ends)
        largest = max(largest_end((low, high)) for low, high in ends)
        return largest > _CANCELS * largest_end(whole) > 0

    def _link(self, term: Term) -> Term:
        key = (term.number, *((weight, part.name or part) for weight, part in term.parts()))
        if key not in self._symbols:
            self._symbols[key] = symbol(f"#link[{len(self.links)}]")
            self.links[self._symbols[key].name] = term
        return self._symbols[key]
