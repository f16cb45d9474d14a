"""A node's subproblem as plain data: MathOptFormat's sets become bounds and rows."""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

from ..algebra.intervals import Interval
from ..algebra.term import ZERO, Term, add, call, symbol
from ..common.errors import in_full, listing
from ..stage.model import Constraint, Variable
from .document import Entry
from .functions import is_vector, scalar, vector

_SENSES = {"min": 1, "max": -1, "feasibility": 0}
_ORTHANTS = {
    "Reals": (-math.inf, math.inf),
    "Zeros": (0.0, 0.0),
    "Nonnegatives": (0.0, math.inf),
    "Nonpositives": (-math.inf, 0.0),
}
_NORMS = ("NormOneCone", "NormInfinityCone", "SecondOrderCone")


class OrderedSet(NamedTuple):
    """A special ordered set, with its variables in the order of their weights."""

    level: int
    members: tuple[str, ...]


class Subproblem:
    """Variables go by their symbols, and each has the file's name as its `family`. `entering` and
    `leaving` have each state's variable, and `random` each random variable's. `sense` is 0 where
    there is no objective."""

    def __init__(self, entry: Entry, states: Collection[str]) -> None:
        model = entry["subproblem"]
        if "version" in model and model["version"]["major"].whole() > 1:
            raise model["version"].error("Only versions 0 and 1 of MathOptFormat are supported.")
        self.variables: dict[str, Variable] = {}
        self.rows: list[Constraint] = []
        self.ordered_sets: list[OrderedSet] = []
        self._symbols: dict[str, Term] = {}
        for own in model["variables"].elements():
            if (name := own["name"].text()) in self._symbols:
                raise own.error(f"The variable {name[:100]!r} is listed twice.")
            self._symbols[name] = self._new(f"variable {name}", name)
        self._read_roles(entry, states)
        self.sense = _SENSES[model["objective"]["sense"].one_of("sense", _SENSES)]
        self.objective = ZERO
        if self.sense:
            self.objective = scalar(model["objective"]["function"], self._symbols)
        for own in model["constraints"].elements():
            self._read_constraint(own)

    @property
    def size(self) -> int:
        terms = (self.objective, *(row.body for row in self.rows))
        return len(self.variables) + sum(1 + len(term.args) for term in terms)

    def _read_roles(self, entry: Entry, states: Collection[str]) -> None:
        def variable(name: Entry) -> str:
            return self._symbols[name.one_of("variable", self._symbols)].name

        given = entry["state_variables"]
        if set(own := [name for name, _ in given.items()]) != set(states):
            raise given.error(
                f"Its states are {listing(own)}, and those of the root are {listing(states)}."
            )
        self.entering = {state: variable(given[state]["in"]) for state in states}
        self.leaving = {state: variable(given[state]["out"]) for state in states}
        random = entry.get("random_variables", []).elements()
        self.random = {name.text(): variable(name) for name in random}

    def _new(self, name: str, family: str) -> Term:
        self.variables[name] = Variable(name, family=family)
        return symbol(name)

    def _auxiliary(self) -> Term:
        count = len(self.variables) - len(self._symbols)
        return self._new(f"auxiliary {count}", f"auxiliary[{count}]")

    def _as_variable(self, term: Term) -> str:
        if term.name:
            return term.name
        stand_in = self._auxiliary()
        self.rows.append(Constraint("", stand_in - term, 0, 0))
        return stand_in.name

    def _read_constraint(self, entry: Entry) -> None:
        function, within, name = entry["function"], entry["set"], entry.get("name", "").text()
        if is_vector(function):
            self._in_vector_set(vector(function, self._symbols), within, name)
        else:
            is_bound = function.kind() in ("Variable", "SingleVariable")
            self._in_scalar_set(scalar(function, self._symbols), within, None if is_bound else name)

    def _in_scalar_set(self, term: Term, within: Entry, name: str | None) -> None:
        kind = within.kind()
        if kind in ("EqualTo", "Parameter"):
            self._between(term, (within["value"].number(),) * 2, within, name)
        elif kind in ("LessThan", "GreaterThan", "Interval"):
            lower = -math.inf if kind == "LessThan" else within["lower"].number(-math.inf)
            upper = math.inf if kind == "GreaterThan" else within["upper"].number(math.inf)
            self._between(term, (lower, upper), within, name)
        elif kind in ("Integer", "ZeroOne"):
            self._whole(term, (0, 1) if kind == "ZeroOne" else _ORTHANTS["Reals"], within)
        elif kind in ("Semicontinuous", "Semiinteger"):
            lower, upper = within["lower"].number(), within["upper"].number()
            self._whole(is_on := self._auxiliary(), (0, 1), within)
            self._between(term, (min(lower, 0), max(upper, 0)), within, None)
            self._between(term - lower * is_on, _ORTHANTS["Nonnegatives"], within, "")
            self._between(term - upper * is_on, _ORTHANTS["Nonpositives"], within, "")
            if kind == "Semiinteger":
                self._whole(term, _ORTHANTS["Reals"], within)
        else:
            raise within.error(f"The set {kind[:100]!r} is not supported for a scalar function.")

    def _in_vector_set(self, terms: Sequence[Term], within: Entry, name: str) -> None:
        kind = within.kind()

        def numbers(key: str, infinite: float | None = None) -> list[float]:
            if len(found := within[key].elements()) != len(terms):
                raise within[key].error(f"The function has {len(terms)} rows, not {len(found)}.")
            return [entry.number(infinite) for entry in found]

        if kind not in (*_ORTHANTS, *_NORMS, "HyperRectangle", "SOS1", "SOS2"):
            raise within.error(f"The set {kind[:100]!r} is not supported for a vector function.")
        if not terms or within.get("dimension", len(terms)).whole() != len(terms):
            raise within.error(f"The set does not fit its function, which has {len(terms)} rows.")
        if kind in ("SOS1", "SOS2"):
            if len(set(weights := numbers("weights"))) < len(weights):
                raise within["weights"].error("The weights must all differ.")
            pairs = sorted(zip(weights, map(self._as_variable, terms), strict=True))
            self.ordered_sets.append(OrderedSet(int(kind[-1]), tuple(own for _, own in pairs)))
            return
        if kind in _NORMS:
            terms = [terms[0] - norm for norm in _norms(kind, terms[1:])]
        sides = [_ORTHANTS.get(kind, _ORTHANTS["Nonnegatives"])] * len(terms)
        if kind == "HyperRectangle":
            sides = list(zip(numbers("lower", -math.inf), numbers("upper", math.inf), strict=True))
        for row, (term, own) in enumerate(zip(terms, sides, strict=True), start=1):
            self._between(term, own, within, None if term.name else name and f"{name}[{row}]")

    def _whole(self, term: Term, sides: Interval, within: Entry) -> None:
        name = self._as_variable(term)
        self.variables[name] = replace(self.variables[name], integer=True)
        self._between(symbol(name), sides, within, None)

    def _between(self, term: Term, sides: Interval, within: Entry, name: str | None) -> None:
        """A variable without a `name` for the row gets bounds."""
        lower, upper = sides
        if name is None and term.name:
            own = self.variables[term.name] = self.variables[term.name].within(lower, upper)
            lower, upper = own.bounds
        elif term.symbols:
            self.rows.append(Constraint(name or "", term, lower, upper))
        elif not lower <= term.number <= upper:
            raise within.error(f"The function is the constant {in_full(term.number)}, outside it.")
        if lower > upper:
            raise within.error(f"No value lies between {in_full(lower)} and {in_full(upper)}.")


def _norms(kind: str, terms: Sequence[Term]) -> list[Term]:
    """Terms whose largest is the norm."""
    if kind == "NormInfinityCone":
        return [sign * term for term in terms for sign in (1, -1)] or [ZERO]
    if kind == "NormOneCone" or len(terms) == 1:
        return [add(call("abs", term) for term in terms)]
    return [call("sqrt", add(term**2 for term in terms))]
