"""A whole problem, checked, with an operator for each stage."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.digest import digest
from ..common.arrays import Floats
from ..common.errors import ModelError, unknown_name
from ..modelling.laws import Law
from ..modelling.risk import CVaR
from ..solvers.registry import solver_name
from ..stage.classify import GENERAL, KINDS, LINEAR_CONVEX, Classification, classify, weakest
from ..stage.family import Member, template
from ..stage.identity import array_digest, fingerprints
from ..stage.markov import previous_laws
from ..stage.model import Stage
from .bellman import Bellman
from .labels import StageLabels
from .operators import build_operators
from .sharing import families
from .terminal import Terminal

METHODS = ("auto", "convex", "local", "cuts")


@dataclass(frozen=True, eq=False)
class Problem:
    """`terminal` is None for an endless cycle. `discounts` has the factor from each stage to the
    next, which may be 0. `size` is roughly how many nodes will be solved."""

    stages: tuple[Stage, ...]
    labels: tuple[Hashable, ...]
    terminal: Terminal | None
    discounts: tuple[float, ...]
    risks: tuple[CVaR | None, ...]
    asked_method: str = "auto"
    actions: tuple[Mapping[str, Floats], ...] = ()
    solver: Any = None
    solver_options: Mapping[str, Any] = field(default_factory=dict)
    size: float = 0

    def __len__(self) -> int:
        return len(self.stages)

    @property
    def endless(self) -> bool:
        return self.terminal is None

    @property
    def is_average(self) -> bool:
        """Whether it is endless without a discount."""
        return self.endless and self.same_discount == 1

    @property
    def sense(self) -> int:
        return self.stages[0].sense

    @property
    def table_count(self) -> int:
        """One for each stage, and one for the terminal term if there is one."""
        return len(self) if self.endless else len(self) + 1

    def after(self, t: int) -> int:
        return (t + 1) % len(self) if self.endless else t + 1

    def discount_from(self, t: int) -> float:
        """The factor from stage t to the end of the horizon, or of the cycle."""
        return math.prod(self.discounts[t:])

    @property
    def cycle_discount(self) -> float:
        return self.discount_from(0)

    def periods_until(self, discount: float, t: int) -> int:
        """How many stages of an endless cycle, from stage t on, bring the discount down to this."""
        if self.is_average:
            raise ModelError(
                "Without a discount, an endless run has no natural length. Give periods=."
            )
        cycle = self.cycle_discount
        cycles = max(math.ceil(math.log(discount) / math.log(cycle)) - 1, 0) if cycle else 0
        factors = cycle**cycles * np.cumprod(np.roll(self.discounts, -t))
        return cycles * len(self) + min(int((factors > discount).sum()) + 1, len(self))

    @cached_property
    def same_discount(self) -> float | None:
        """The factor, if every stage has the same."""
        return self.discounts[0] if len(set(self.discounts)) == 1 else None

    def position(self, label: Hashable | None) -> int:
        return 0 if label is None else self._labels.position(label)

    @cached_property
    def _labels(self) -> StageLabels:
        return StageLabels(self.labels)

    def remembered(self, t: int) -> tuple[Law, ...]:
        """The Markov noise of whatever follows stage t, but for chains that begin there."""
        if self.terminal and t == len(self) - 1:
            laws = self.terminal.remembered
        else:
            laws = self.stages[self.after(t)].outcomes.markov
        return tuple(law for law in laws if len(law.table) > 1)

    @cached_property
    def previous(self) -> tuple[tuple[Law, ...], ...]:
        """For each stage, the laws whose outcomes make up its memory."""
        if self.terminal:
            previous_laws(self.terminal.remembered, self.stages[-1], "terminal")
        before = [self.stages[-1] if self.endless else None, *self.stages[:-1]]
        return tuple(
            previous_laws(stage.outcomes.markov, earlier, label)
            for stage, earlier, label in zip(self.stages, before, self.labels, strict=True)
        )

    @cached_property
    def classification(self) -> Classification:
        """That of the first of the weakest stages, or of the terminal term."""
        stages = list(dict.fromkeys(self.stages))
        # No member is weaker than its family's template, so most need not be looked at.
        limits = {
            family: KINDS.index(classify(template(members).stage).kind)
            for family, members in families(stages).items()
        }
        first, found = stages[0], classify(stages[0])
        for stage in stages[1:]:
            limit = limits[stage.family] if isinstance(stage, Member) else len(KINDS) - 1
            if KINDS.index(found.kind) < limit:
                own = classify(stage)
                if weakest([found, own]) is not found:
                    first, found = stage, own
        if found.reason and len(stages) > 1:
            label = self.labels[self.stages.index(first)]
            found = replace(found, reason=f"stage {label!r}: {found.reason}")
        return weakest([found, *([self.terminal.classification()] if self.terminal else [])])

    @property
    def is_convex(self) -> bool:
        return self.classification.kind == LINEAR_CONVEX

    @property
    def by_cuts(self) -> bool:
        return self.asked_method == "cuts"

    @property
    def method_name(self) -> str:
        return "cuts" if self.by_cuts else self.method

    @cached_property
    def method(self) -> str:
        """That of the operators. The convex ones take cuts as well as nodes."""
        if self.by_cuts:
            return "convex"
        listed = any(self.actions)
        if self.asked_method not in METHODS:
            raise unknown_name("method", self.asked_method, METHODS)
        if self.asked_method == "auto":
            return "convex" if self.is_convex and not listed else "local"
        if self.asked_method == "convex" and listed:
            raise ModelError("actions= goes with the local method; the convex one needs no list.")
        if self.asked_method == "convex" and self.classification.kind == GENERAL:
            raise ModelError(
                f"method='convex' needs a convex program at each state, but "
                f"{self.classification.reason}. "
                "Use method='local', or rewrite that term."
            )
        return self.asked_method

    @cached_property
    def operators(self) -> tuple[Bellman, ...]:
        return self._operators(self.method, self.solver, self.solver_options)

    @cached_property
    def convex_operators(self) -> tuple[Bellman, ...]:
        """Those that can take cuts, whichever method gave the values."""
        return self.operators if self.method == "convex" else self._operators("convex", None, {})

    def _operators(
        self, method: str, solver: Any, options: Mapping[str, Any]
    ) -> tuple[Bellman, ...]:
        self.previous  # noqa: B018  (it checks that the Markov noise fits together)
        return build_operators(self, method, solver, options)

    def identity(self) -> dict[str, str]:
        """A digest of all that bears on the values but the nodes, by a description of each part."""
        found = {
            "the list of stages": digest((list(map(str, self.labels)), self.endless)),
            "discount": digest(self.same_discount or self.discounts),
            "risk": digest(
                [risk and (float(risk.tail), float(risk.weight)) for risk in self.risks]
            ),
            "terminal": self.terminal.fingerprint() if self.terminal else "",
            "method": self.method_name,
            "actions": digest(
                [{n: array_digest(v) for n, v in own.items()} for own in self.actions if own]
            ),
            **solver_identity(self.solver, self.solver_options),
        }
        return found | stage_identity(self.stages, self.labels)


def solver_identity(solver: Any, options: Mapping[str, Any]) -> dict[str, str]:
    return {
        "solver": "" if solver is None else solver_name(solver),
        "solver_options": digest(sorted(map(repr, options.items()))),
    }


def stage_identity(stages: Sequence[Stage], labels: Sequence[Hashable]) -> dict[str, str]:
    """Stages that are alike are described once, under the first one's label."""
    prints = {stage: fingerprints(stage) for stage in dict.fromkeys(stages)}
    contents = {stage: digest(sorted(own.items())) for stage, own in prints.items()}
    first: dict[str, Hashable] = {}
    found: dict[str, str] = {}
    for stage, label in zip(stages, labels, strict=True):
        if contents[stage] not in first:
            first[contents[stage]] = label
            found |= {f"{name} of stage {label}": value for name, value in prints[stage].items()}
    return found | {"which stages are alike": digest([str(first[contents[s]]) for s in stages])}
