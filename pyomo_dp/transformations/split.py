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
from ..stage.model import Stage, substituted, with_bodies
from .explicit import Explicit, make_explicit
from .formulate import Layout, early_and_late, formulate
from .program import Program

# A row is allowed the rounding of its terms. A link this much smaller than one would hide that.
_CANCELS = 1e3


@dataclass(frozen=True)
class Late:
    """`stage` has no actions, and its data end with the `links`."""

    stage: Stage
    links: Mapping[str, Term]

    @cached_property
    def explicit(self) -> Explicit | None:
        """Its variables and checks by the links and the noise, if nothing is left to choose."""
        program = formulate(self.stage, Layout(), 1.0, None)
        found = make_explicit(program, self.stage, ())
        if isinstance(found, str) or found.free:
            return None
        [leaf] = program.leaves
        noise = {leaf.symbols[name].name: symbol(name) for name in self.stage.outcomes.members}
        formulas = substitute(list(found.formulas.values()), noise)
        checks = substituted(found.checks, noise)
        return Explicit((), dict(zip(found.formulas, formulas, strict=True)), tuple(checks))


@dataclass(frozen=True)
class Split:
    """`early` gives the actions, and checks the rows that they alone must meet. `cost` and the
    links of `late` are in its free actions."""

    early: Explicit
    cost: Term
    late: Late


def split(stage: Stage, listed: Set[str]) -> Split | str:
    """Or the name of an action that only a solver can find."""
    program = early_program(stage)
    early = make_explicit(program, stage, listed)
    if isinstance(early, str):
        return early
    # Only the early rows may narrow the links: the late stage must itself refuse what it forbids.
    box = {**stage.domain.box, **{v.name: v.bounds for v in early.free}}
    whole = [action.name for action in stage.actions if action.integer]
    box = tighten([(row.body, row.bounds) for row in program.rows], box, whole)
    late = late_part(stage, {name: (min(ends), max(ends)) for name, ends in box.items()})
    cost, *links = substitute([program.objective, *late.links.values()], early.formulas)
    return Split(early, cost, Late(late.stage, dict(zip(late.links, links, strict=True))))


def early_program(stage: Stage) -> Program:
    """The actions, with the rows and the costs that do not wait for the hidden noise."""
    rows, _ = early_and_late(stage.constraints, stage.late_symbols)
    return Program(stage.actions, tuple(rows), stage.cost - _late_cost(stage))


def late_part(stage: Stage, box: Mapping[str, Interval]) -> Late:
    """All the rest. The box gives the links their ranges."""
    _, rows = early_and_late(stage.constraints, stage.late_symbols)
    roots = [*(row.body for row in rows), _late_cost(stage)]
    linker = _Linker(stage.late_symbols, stage.data.keys(), ranges(roots, box))
    *bodies, cost = linker.linked(roots)
    spans = ranges(list(linker.links.values()), box)
    late = replace(
        stage,
        actions=(),
        constraints=with_bodies(rows, bodies),
        cost=cost,
        reports={},
        action_names=(),
        data={**stage.data, **{name: spans[link] for name, link in linker.links.items()}},
    )
    return Late(late, linker.links)


def _late_cost(stage: Stage) -> Term:
    late = stage.late_symbols
    parts = [(weight, part) for weight, part in stage.cost.parts() if part.symbols & late]
    return total(parts, stage.cost.number if parts else 0.0)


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
