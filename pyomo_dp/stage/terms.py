"""The names and expressions of one Pyomo block, as symbols and terms."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import pyomo.environ as pyo

from ..algebra.pyomo_terms import Reader
from ..algebra.term import Term, number, substitute, symbol, walk
from ..common.errors import ModelError, listing
from ..modelling.components import NextState, State
from ..modelling.noise import Noise
from .checks import is_inside
from .data import Data
from .model import Stage
from .tables import Tables


class BlockTerms:
    """`variables` holds each Var that an expression read so far has used, by name. `words` has the
    outcomes of each Noise whose outcomes are words."""

    def __init__(self, block: Any, data: Data | None = None) -> None:
        self.block, self.data = block, data or Data()
        self.variables: dict[str, Any] = {}
        self._tables = Tables(self.data, self._leaf)
        self._translate = Reader(self._leaf, self._look_up)
        self.words: dict[str, Sequence[str]] = {}
        self._finite: set[Term] = set()

    def components(self, kind: type) -> Iterator[Any]:
        ctype = pyo.Param if kind is Noise else pyo.Var
        found = self.block.component_objects(ctype, active=True)
        return (c for c in found if not c.is_reference() and isinstance(c, kind))

    def name(self, component: Any) -> str:
        return component.getname(fully_qualified=True, relative_to=self.block)

    def naming(self, member: Any) -> dict[str, Any]:
        family = self.name(member.parent_component())
        return {"name": self.name(member), "family": family, "index": member.index()}

    def written(self, member: Any, expression: Any, part: Any = None) -> Any:
        """One of a member's expressions, with Params for any plain numbers in it that vary."""
        return self.data.rewritten.get((id(member), part), expression)

    def _leaf(self, node: Any) -> Term:
        if (datum := self.data.leaf(node)) is not None:
            return datum
        owner = node.parent_component() if hasattr(node, "parent_component") else None
        free = node.is_variable_type() and (isinstance(owner, State | NextState) or not node.fixed)
        if not free and not isinstance(owner, Noise):
            value = pyo.value(node, exception=False)
            if value is None or isinstance(value, str):
                raise ModelError(f"'{node.name}' is {value!r}")
            if math.isnan(value):
                raise ModelError(f"'{node.name}' is NaN")
            return number(value)
        if not is_inside(node, self.block):
            raise ModelError(
                f"'{node.name}' is outside the stage. Stages are linked only by State and "
                "NextState, and each declares its own Vars and Noise"
            )
        name = self.name(node)
        if free:
            self.variables[name] = node
        return symbol(name)

    def _look_up(self, component: Any, index: Sequence[Term | str]) -> Term:
        return self._tables.looked_up(component, index, self.words)

    def read(self, expression: Any, what: str, may_be_infinite: bool = False) -> Term:
        try:
            term = self.data.gathered(self._translate(expression), self._translate.named)
        except ModelError as error:
            raise ModelError(f"{what} cannot be read: {error}.") from None
        if may_be_infinite and term.op == "number" and math.isinf(term.number):
            return term
        for node in walk([term], self._finite):
            if not math.isfinite(node.number + sum(node.weights)):
                raise ModelError(f"{what} holds a NaN or an infinity, in {node}. Check its data.")
            self._finite.add(node)
        return term

    def function_of_state(self, stage: Stage, expression: Any, what: str) -> Term:
        """An expression in the States or NextStates, as a term in the States."""
        term = self.read(expression, what)
        pairs = zip(stage.next_states, stage.states, strict=True)
        [term] = substitute([term], {after.name: symbol(state.name) for after, state in pairs})
        if others := sorted(term.symbols - set(stage.state_names)):
            raise ModelError(f"{what} may depend on the states alone, not on {listing(others)}.")
        return term
