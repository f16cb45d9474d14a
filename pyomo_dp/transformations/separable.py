"""Write a program as linear rows, and convex functions of one variable each.

A power, logarithm or exponential of an affine argument gets a variable for that argument. A
quadratic is first written as a sum of squares. In the objective such a function is a *curve*. In a
row it is a *bend*: a further variable stands for it, which must not be below it.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..algebra.curvature import sign_of
from ..algebra.intervals import Interval, ranges
from ..algebra.polynomial import degree, polynomials
from ..algebra.term import ONE, Term, number, symbol, total, walk
from ..stage.model import Constraint, Stage, Variable, internal
from .program import Program
from .squares import Product, as_squares

_MOST_DIGITS = 100  # of a factor's power that may join the weight


class Function(NamedTuple):
    """exp; or else log if the power is 0, and that power of the absolute value if not."""

    power: float
    is_exponential: bool = False

    @property
    def sign(self) -> int:
        """That of the weights which make it convex."""
        return -1 if not self.is_exponential and 0 <= self.power < 1 else 1


SQUARE, LOGARITHM, EXPONENTIAL = Function(2), Function(0), Function(0, True)


class Curve(NamedTuple):
    weight: Term
    function: Function


class Bend(NamedTuple):
    """`value` is the function of `argument`, times its sign."""

    argument: str
    value: str
    function: Function


@dataclass(frozen=True)
class Separable:
    """`linear` begins with the original's variables and rows. The objective is its own, plus the
    `curves`, by variable."""

    linear: Program
    curves: Mapping[str, Curve]
    bends: tuple[Bend, ...]


class _Atom(NamedTuple):
    weight: Term
    function: Function
    argument: Term


class _NotSeparable(Exception):
    pass


def separate(program: Program, stage: Stage) -> Separable | Term:
    """Or a term that stands in the way."""
    if program.kind in ("LP", "MILP"):
        return Separable(program, {}, ())
    try:
        return _Separator(program, stage).result()
    except _NotSeparable as obstacle:
        return obstacle.args[0]


class _Separator:
    def __init__(self, program: Program, stage: Stage) -> None:
        self.program, self.box = program, _box(program, stage)
        self.variables = {variable.name: variable for variable in program.variables}
        self.rows: list[Constraint] = []
        self.curves: dict[str, Curve] = {}
        self.bends: list[Bend] = []
        self._points = {term.name for leaf in program.leaves for term in leaf.point}

    def result(self) -> Separable:
        program = self.program
        pairs = zip(program.rows, program.forms, strict=False)
        own = [row if degree(form) <= 1 else self._with_bends(row) for row, form in pairs]
        objective, atoms = self._parts(program.objective, 1)
        for atom in atoms:
            self._add_curve(atom)
        linear = replace(
            program,
            variables=tuple(self.variables.values()),
            rows=(*own, *self.rows),
            objective=objective,
        )
        return Separable(linear, self.curves, tuple(self.bends))

    def _with_bends(self, row: Constraint) -> Constraint:
        if math.isfinite(row.lower) and math.isfinite(row.upper):
            raise _NotSeparable(row.body)
        body, atoms = self._parts(row.body, 1 if math.isfinite(row.upper) else -1)
        for weight, function, argument in atoms:
            value = Variable(**internal("bend", len(self.bends)))
            self.bends.append(Bend(self._variable_for(argument, function), value.name, function))
            self.variables[value.name] = value
            body += function.sign * weight * symbol(value.name)
        return replace(row, body=body)

    def _add_curve(self, atom: _Atom) -> None:
        weight, function, argument = atom
        parts = argument.parts()
        if function.power and len(parts) == 1 and not argument.number:
            [(factor, part)] = parts
            is_moderate = abs(function.power * math.log10(abs(factor))) < _MOST_DIGITS
            if is_moderate and (factor > 0 or (not function.power % 2 and function.power > 0)):
                weight, argument = abs(factor) ** function.power * weight, part
        name, own = argument.name, self.variables.get(argument.name)
        if name in self.curves and self.curves[name].function == function:
            weight += self.curves[name].weight
        elif own is None or own.integer or name in self.curves or name in self._points:
            name = self._variable_for(argument, function)
        elif _needs_a_sign(function) or function.power % 2:
            if own.upper >= 0:
                self.variables[name] = own.within(0, math.inf)
            else:
                name = self._variable_for(argument, function)
        self.curves[name] = Curve(weight, function)

    def _variable_for(self, argument: Term, function: Function) -> str:
        lower = 0.0 if _needs_a_sign(function) else -math.inf
        variable = Variable(lower=lower, **internal("argument", len(self.rows)))
        naming = internal("is_argument", len(self.rows))
        self.variables[variable.name] = variable
        self.rows.append(
            Constraint(body=symbol(variable.name) - argument, lower=0, upper=0, **naming)
        )
        return variable.name

    def _checked(self, atom: _Atom, direction: int) -> _Atom:
        """With an argument that is not negative, where its function needs that."""
        weight, function, argument = atom
        power = function.power
        if power % 2 or power < 0:
            side = sign_of(self._range(argument))
            if side < 0 and not power % 1:
                weight, argument = (-weight if power % 2 else weight), -argument
            # A fractional power below 1 is too steep at zero for that bound to bind.
            elif side <= 0 and not (power < 1 and power % 1):
                raise _NotSeparable(argument**power)
        if sign_of(self._range(direction * function.sign * weight)) <= 0:
            raise _NotSeparable(weight * _applied(function, argument))
        return _Atom(weight, function, argument)

    def _range(self, term: Term) -> Interval:
        return ranges([term], self.box)[term]

    def _parts(self, root: Term, direction: int) -> tuple[Term, list[_Atom]]:
        """The affine part, and the rest: which is convex, or concave if `direction` is -1."""
        nodes, unknowns = walk([root]), self.program.columns.keys()
        forms = dict(zip(nodes, polynomials(nodes, unknowns), strict=True))
        affine: list[tuple[float, Term]] = []
        atoms: list[_Atom] = []
        quadratics: dict[Term, list[Product]] = defaultdict(list)
        waiting = [(1.0, ONE, root)]
        while waiting:
            weight, factor, term = waiting.pop()
            is_known = [arg.symbols.isdisjoint(unknowns) for arg in term.args]
            if degree(forms[term]) <= 1:
                affine.append((weight, factor * term))
            elif term.op == "sum":
                affine.append((weight * term.number, factor))
                waiting += [(weight * own, factor, part) for own, part in reversed(term.parts())]
            elif term.op == "*" and any(is_known):
                known, rest = term.args if is_known[0] else term.args[::-1]
                waiting.append((weight, factor * known, rest))
            elif term.op == "/" and is_known[1]:
                waiting.append((weight, factor / term.args[1], term.args[0]))
            elif degree(forms[term]) == 2 and term.op in ("*", "**"):
                right = term.args[1] if term.op == "*" else term.args[0]
                if degree(forms[right]) != 1:
                    raise _NotSeparable(term)
                quadratics[factor].append(Product(weight, term.args[0], right))
            else:
                own, function, argument = _atom(term, is_known)
                if degree(forms.get(argument) or polynomials([argument], unknowns)[0]) != 1:
                    raise _NotSeparable(term)
                atoms.append(_Atom(weight * factor * own, function, argument))
        for factor, products in quadratics.items():
            sign = direction * sign_of(self._range(factor))
            found = as_squares(products, sign, unknowns) if sign else None
            if found is None:
                raise _NotSeparable(products[0].left * products[0].right)
            affine.append((1.0, factor * found.affine))
            pairs = zip(found.weights, found.terms, strict=True)
            atoms += [_Atom(factor * own, SQUARE, argument) for own, argument in pairs]
        return total(affine), [self._checked(atom, direction) for atom in atoms]


def _atom(term: Term, is_known: list[bool]) -> _Atom:
    first, last = term.args[0], term.args[-1]
    if term.op in ("log", "log10"):
        return _Atom(number(1 if term.op == "log" else 1 / math.log(10)), LOGARITHM, first)
    if term.op == "exp":
        return _Atom(ONE, EXPONENTIAL, first)
    if term.op == "**" and first.op == "number" and first.number > 0:
        return _Atom(ONE, EXPONENTIAL, math.log(first.number) * last)
    if term.op == "/" and is_known[0]:
        base, power = _as_a_power(last)
        return _Atom(first, Function(-power), base)
    base, power = _as_a_power(term)
    if base is term:
        raise _NotSeparable(term)
    return _Atom(ONE, Function(power), base)


def _as_a_power(term: Term) -> tuple[Term, float]:
    if term.op == "**" and term.args[1].op == "number":
        return term.args[0], term.args[1].number
    return (term.args[0], 0.5) if term.op == "sqrt" else (term, 1.0)


def _applied(function: Function, argument: Term) -> Term:
    if function.power:
        return argument**function.power
    return Term("exp" if function.is_exponential else "log", (argument,))


def _needs_a_sign(function: Function) -> bool:
    return not function.is_exponential and function.power < 1


def _box(program: Program, stage: Stage) -> dict[str, Interval]:
    """Of the variables and the parameters. Those that no stage has are probabilities."""
    box = dict.fromkeys(program.parameters, (0.0, math.inf))
    own = stage.domain.box
    box |= {name: own[name] for name in program.parameters if name in own}
    for leaf in program.leaves:
        box |= {leaf.symbols[name].name: own[name] for name in stage.outcomes.members}
    return box | {variable.name: variable.bounds for variable in program.variables}
