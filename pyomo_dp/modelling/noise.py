"""The component that makes a block's parameter random."""

from typing import Any

import numpy as np
from pyomo.core.base.global_set import UnindexedComponent_set
from pyomo.core.base.param import IndexedParam, Param, ScalarParam
from pyomo.core.base.var import Var, VarData

from ..algebra.pyomo_nodes import looked_up
from ..common.errors import ModelError, unknown_name
from .indexing import allow_lookups
from .law_arguments import LawArguments, Resolved, as_data
from .laws import Law


def is_scalar(sets: tuple[Any, ...]) -> bool:
    return not sets or (len(sets) == 1 and sets[0] is UnindexedComponent_set)


class Noise(Param):
    """A mutable Param that is random, with finite support.

    Parameters
    ----------
    outcomes
        The values; if indexed, a row per joint outcome and a column per member. Or a frozen
        scipy.stats distribution, to be sampled; a discrete one without `samples` has its own
        probabilities. Or a rule that takes the block and returns either.
    probabilities
        One per outcome, equal by default; a dict, a Series or a Param goes by its labels. They may
        be expressions in the States and in Noise that is declared earlier; and if it is not
        observed, in the actions. With `given`, a row for each outcome or value of that.
    observed
        Whether the outcome is known before the actions are chosen.
    transition
        Markov noise: `transition[i][j]` is the chance of outcome j after the previous stage's i.
        A DataFrame's index names those previous outcomes.
    given
        Another Noise of this stage, on whose outcome the probabilities depend. Or an integer State
        or action; or several, and then the probabilities have an axis for each.
    samples, seed, sampling
        How many points stand for a distribution, and how they are picked: "random", "quantile"
        or "sobol".
    """

    def __new__(cls, *sets: Any, **options: Any) -> Any:
        allow_lookups(Noise)
        if cls is Noise:
            return object.__new__(ScalarNoise if is_scalar(sets) else IndexedNoise)
        return object.__new__(cls)

    def __init__(
        self,
        *sets: Any,
        outcomes: Any = None,
        probabilities: Any = None,
        observed: bool = False,
        transition: Any = None,
        given: Any = None,
        samples: int | None = None,
        seed: int | None = 0,
        sampling: str = "random",
        **options: Any,
    ) -> None:
        if given is not None and not isinstance(given, Noise):
            given = _given_variables(given)
        if refused := sorted(options.keys() - {"name", "doc", "units"}):
            raise ModelError(f"dp.Noise takes no {refused[0]}=; its values are its outcomes=.")
        if seed is None or isinstance(seed, np.random.Generator):
            seed = int(np.random.default_rng(seed).integers(2**62))
        self.observed, self._given = bool(observed), given
        outcomes, probabilities, transition = map(as_data, (outcomes, probabilities, transition))
        self._arguments = LawArguments(
            outcomes, probabilities, transition, given is not None, samples, seed, sampling
        )
        super().__init__(*sets, mutable=True, initialize=0.0, **options)

    def construct(self, data: Any = None) -> None:
        if self._constructed:
            return
        if data:
            raise ModelError(
                f"Noise '{self.name}' cannot be loaded from a data file. Load a Param, and pass "
                "it as outcomes=."
            )
        super().construct()
        self._arguments.warn_of_arbitrary_order(self.name, self.index_set())
        # Any value will do for printing and for solving the block as it stands.
        for member, value in zip(self.values(), self.law().outcomes[0], strict=True):
            member.set_value(float(value))

    def is_fixed_law(self) -> bool:
        """Whether no Param can change its outcomes or probabilities."""
        return self._arguments.are_plain() and not isinstance(self._given, tuple)

    def law(self, stage: Any = None) -> Law:
        """The checked support and probabilities, with names relative to the block `stage`."""
        return self._resolved(stage).law

    def expressions(self) -> tuple[Any, ...]:
        """What its law depends on, if it is dependent: the probabilities, row by row, or the Vars
        by whose values they are looked up."""
        return () if self.is_fixed_law() else self._resolved(None).expressions

    def _resolved(self, stage: Any) -> Resolved:
        def name(component: Any) -> str:
            return component.getname(fully_qualified=True, relative_to=stage)

        members = {index: name(member) for index, member in self.items()}
        given: Resolved | list[Any] | None = None
        if isinstance(self._given, Noise):
            given = self._given._resolved(stage)
        elif self._given is not None:
            given = [member for part in self._given for member in _members(part)]
        return self._arguments.resolve(
            name(self), members, self.observed, given, self.parent_block()
        )


def _members(variable: Any) -> list[Any]:
    return list(variable.values()) if variable.is_indexed() else [variable]


def _given_variables(given: Any) -> tuple[Any, ...]:
    parts = tuple(given) if isinstance(given, list | tuple) else (given,)
    if not parts or not all(isinstance(part, Var | VarData) for part in parts):
        shown = ", ".join(map(str, parts))
        raise ModelError(
            "given= takes a whole dp.Noise of the same stage, or integer States and actions, not "
            f"'{shown}'."
        )
    return parts


class ScalarNoise(Noise, ScalarParam):
    """It can be compared with one of its words. Pyomo would answer with a plain False."""

    __hash__ = ScalarParam.__hash__

    def __eq__(self, other: object) -> Any:
        found = self._indicator(other)
        return super().__eq__(other) if found is None else found == 1

    def __ne__(self, other: object) -> Any:
        found = self._indicator(other)
        return super().__ne__(other) if found is None else found == 0

    def _indicator(self, word: object) -> Any:
        """An expression that is 1 where this is the outcome; None if either is no word."""
        if not (isinstance(word, str) and self._constructed and (words := self.law().labels)):
            return None
        if word not in words:
            raise unknown_name(f"outcome of '{self.name}'", word, words)
        entries = {own: int(own == word) for own in words}
        table = Param(words, initialize=entries, name=f"{self.local_name}_is_{word}")
        table.construct()
        return looked_up(table, self)


class IndexedNoise(Noise, IndexedParam): ...
