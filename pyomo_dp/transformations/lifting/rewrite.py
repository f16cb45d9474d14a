"""Go through a stage's terms, and rewrite each that a solver does not take."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

from ...algebra.term import COMPARISONS, EXTREMES, Term, lookup, rebuild, walk
from ...common.errors import ModelError
from ...stage.clipping import clipped_by
from ...stage.model import Stage
from ...stage.ordered_sets import gated
from . import kinks
from .additions import Additions, Obstacle, TieBreak
from .branches import Branches
from .selections import Selections

_STEPS = (*COMPARISONS, "floor", "ceil")
_UNWRITABLE = (*EXTREMES, "lookup")  # no solver takes these as they are
_REWRITTEN = (*_UNWRITABLE, *_STEPS, "abs", "if")


class Lifted(NamedTuple):
    """Terms that have no exact form stay as they are. `refusal` says why, for the first that no
    solver takes, and `caveat` for the first that only some do."""

    stage: Stage
    ties: tuple[TieBreak, ...] = ()
    refusal: str = ""
    caveat: str = ""


def for_solvers(stage: Stage, with_jumps: bool = True) -> Stage:
    """The same stage in the form that solvers and Pyomo's writers take."""
    lifted = lift(stage, (), with_jumps)
    if lifted.refusal:
        raise ModelError(f"For a solver, {lifted.refusal}.")
    return lifted.stage


def lift(stage: Stage, given: Collection[str], with_jumps: bool) -> Lifted:
    """The `given` decisions will be numbers. Only `with_jumps` does a condition on continuous
    decisions get binaries."""
    unknowns = {variable.name for variable in stage.decisions} - set(given)
    nodes = walk(stage.roots)
    if all(term.op not in _REWRITTEN or unknowns.isdisjoint(term.symbols) for term in nodes):
        return Lifted(stage)
    return _Rewriter(Additions(stage, unknowns), nodes, with_jumps).lifted()


class _Rewriter:
    def __init__(self, added: Additions, nodes: list[Term], with_jumps: bool) -> None:
        self._added, self._nodes, self._with_jumps = added, nodes, with_jumps
        self._new: dict[Term, Term] = {}
        self._branches = Branches(added, self._new)
        self._selections = Selections(added, self._new)
        self._left: set[Term] = set()  # the steps and the conditions that stay
        uses = Counter([*added.roots, *(arg for term in nodes for arg in term.args)])
        # The maximum of a maximum is one maximum, unless something else uses the inner one.
        self._inner = {
            arg
            for term in nodes
            for arg in term.args
            if term.op in EXTREMES and arg.op == term.op and uses[arg] == 1
        }
        self._curved = set(walk(arg for t in nodes if self._is_curve(t) for arg in t.args))

    def _is_curve(self, term: Term) -> bool:
        if term.op == "*":
            return not any(map(self._added.is_known, term.args))
        return term.op not in ("sum", "if", *EXTREMES)

    def lifted(self) -> Lifted:
        added, stage = self._added, self._added.stage
        refusal = caveat = ""
        for term in self._nodes:
            args = [self._new[arg] for arg in term.args]
            try:
                self._new[term] = self._rewritten(term, args)
            except Obstacle as obstacle:
                self._new[term] = rebuild(term, args)
                self._left.add(term)
                if term.op in _UNWRITABLE:
                    refusal = refusal or f"{clipped_by(term) or term} {obstacle}"
                elif gated(term):
                    refusal = refusal or f"an SOSConstraint {obstacle}"
                elif term.op == "if":
                    caveat = caveat or f"{term} {obstacle}"
        rows = [replace(row, body=self._new[row.body]) for row in stage.constraints]
        stage = replace(
            stage,
            actions=(*stage.actions, *added.actions),
            recourse=(*stage.recourse, *added.recourse),
            constraints=(*rows, *added.rows),
            cost=self._new[stage.cost],
        )
        return Lifted(stage, tuple(added.ties), refusal, caveat)

    def _rewritten(self, term: Term, args: list[Term]) -> Term:
        added = self._added
        if added.is_known(term):
            # Its branch is always written out now, and must bind nothing where it is not taken.
            if term.table is not None and not added.is_always_taken(term):
                return lookup(term.table.or_zero, args)
        elif (pair := gated(term)) and not any(map(added.is_known, pair)):
            return self._selections.held_at_zero(*pair)
        elif term.op == "abs":
            return kinks.absolute(added, term, args[0])
        elif term.op in EXTREMES and term not in self._inner:
            arms = self._arms(term)
            lifted = [self._new[arm] for arm in arms]
            return kinks.extreme(added, term, arms, lifted, term in self._curved)
        elif term.table is not None:
            return self._selections.entry(term, term.table)
        elif term.op in COMPARISONS and self._branches.is_on_whole_numbers(term):
            return self._branches.comparison(term)
        elif term.op in _STEPS:
            if (tabulated := self._selections.tabulated(term)) is None:
                raise Obstacle
            return tabulated
        elif term.op == "if" and not added.is_known(test := term.args[0]):
            is_tested = self._left.isdisjoint(walk([test]))
            return self._branches.choice(term, is_tested, self._with_jumps)
        return rebuild(term, args)

    def _arms(self, term: Term) -> list[Term]:
        arms, waiting = [], list(reversed(term.args))
        while waiting:
            if (arm := waiting.pop()) in self._inner:
                waiting += reversed(arm.args)
            else:
                arms.append(arm)
        return arms
