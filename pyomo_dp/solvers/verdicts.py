"""Prove that a program is infeasible or unbounded. Each proof is the optimum of another program,
which is checked like any other."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..common.arrays import Floats, Ints, Mask
from ..numerics.check import curved_row_limits
from ..numerics.farkas import proves_infeasible
from ..numerics.formal import for_totals
from ..numerics.implied import has_no_point, implied_box
from ..numerics.instance import EPSILON, Instance
from ..numerics.scaled import SOLVER_TOLERANCE, units_for
from ..numerics.sizes import Hints, Sizes, natural_sizes
from ..numerics.sparse import sum_by
from .base import Status
from .result import Result

# Solves a program that is known to be feasible, and checks the answer.
Solve = Callable[[Instance, Sizes], Result]

_ROUNDINGS = 4  # of its data, by which a row may be missed in a program that counts as feasible
_LEAST_VIOLATION = 1e-5  # of a row's size; a value of zero is resolved to a small share of that
_FAR = (1e3, 1e9, 1e15)  # natural sizes
_EXACTLY = 1e-13  # of a row's terms
_ANY_DISTANCE = 1e30  # natural sizes
_UNCHECKED = 0.1  # of what the rows and the bend hold against a slope; along log(u) it is about 1
_HIDDEN = 1e-5  # of a value: a gain that its check may overlook, with a wide margin
_AS_MUCH = 0.99  # of the gain in the box before
_MOST_ROOM = 100  # times what is forgiven in a row
_NO_INSIDE = 1e-12  # of a variable's natural size


class Feasible(NamedTuple):
    """A point that meets the rows, once they have this much more `room`."""

    point: Floats
    room: Floats


def has_empty_box(instance: Instance, sizes: Sizes) -> bool:
    """The quickest proof, by bounds alone."""
    return has_no_point(instance, margins(instance, sizes))


def margins(instance: Instance, sizes: Sizes) -> Floats:
    """By row, the violation that is put down to tolerances and rounding."""
    return SOLVER_TOLERANCE * _row_sizes(instance, sizes) + _ROUNDINGS * instance.rounding


def _row_sizes(instance: Instance, sizes: Sizes) -> Floats:
    found = units_for(
        instance, instance.at(sizes.inside), sizes.fine, 1.0, sizes.inside, sizes.origin
    ).rows
    return np.minimum(found, curved_row_limits(instance))


def least_violation(instance: Instance, sizes: Sizes, solve: Solve) -> Feasible | Status:
    """Of a convex program without its objective: a feasible point; or INFEASIBLE, if the duals
    prove that the rows must be missed by more than their margins; or FAILED."""
    row_sizes, count = _row_sizes(instance, sizes), instance.pattern.column_count
    elastic, rows = _elastic(instance, row_sizes)
    for own in _reaching_far(instance, sizes):
        extended = own.extended(row_sizes[rows], np.zeros(len(rows)))
        found = solve(elastic, extended.for_objective(1.0, _LEAST_VIOLATION))
        if found.status is not Status.OPTIMAL:
            continue
        point = found.variables[:count]
        missed = sum_by(rows, found.variables[count:], len(row_sizes))
        terms = instance.at(point).row_terms
        forgiven = SOLVER_TOLERANCE * np.minimum(terms + missed, row_sizes)
        forgiven += _ROUNDINGS * (instance.rounding + EPSILON * terms)
        prices = 1 / row_sizes if found.duals is None else np.nan_to_num(np.abs(found.duals))
        if found.value - found.error <= prices @ forgiven:
            room = np.minimum(missed, np.minimum(_MOST_ROOM * forgiven, margins(instance, sizes)))
            return Feasible(point, 2 * room)
        if found.prices is None or proves_infeasible(
            instance, point, found.prices, forgiven, own.columns
        ):
            return Status.INFEASIBLE
    return Status.FAILED


def _elastic(instance: Instance, row_sizes: Floats) -> tuple[Instance, Ints]:
    """With a variable for missing each bound of each row, at a cost; and those variables' rows."""
    below, above = (
        np.flatnonzero(np.isfinite(b)) for b in (instance.row_lower, instance.row_upper)
    )
    rows, pattern = np.append(below, above), instance.pattern
    columns, zeros = pattern.column_count + np.arange(len(rows)), np.zeros(len(rows))
    elastic = replace(
        instance,
        pattern=pattern.extended(rows, columns, 0, len(rows)),
        entries=np.concatenate([instance.entries, np.ones(len(below)), -np.ones(len(above))]),
        cost=np.append(instance.cost, 1 / row_sizes[rows]),
        lower=np.append(instance.lower, zeros),
        upper=np.append(instance.upper, zeros + np.inf),
    )
    return elastic, rows


def _reaching_far(instance: Instance, sizes: Sizes) -> Iterator[Sizes]:
    """Sizes to try, none of which counts on an unbounded variable's staying near. The second ones
    spare the variables that the rows confine, such as the weights."""

    def enlarged(is_open: Mask) -> Sizes:
        columns = np.where(is_open, for_totals(instance, sizes.columns), sizes.columns)
        limits = np.maximum(sizes.limits, columns)
        if instance.pattern.curves is None:
            limits = np.where(is_open, _ANY_DISTANCE * limits, limits)
        return sizes._replace(columns=columns, limits=limits)

    yield enlarged(instance.is_open)
    lower, upper = implied_box(instance)
    yield enlarged(instance.is_open & np.isinf(upper - lower))


def singular_columns(instance: Instance, inside: Floats) -> Ints:
    """The variables at whose lower bound a curve has no value, slope or bend, as log(u) at 0."""
    found, curves = [], instance.pattern.curves
    for column in np.flatnonzero(instance.pattern.is_curved & np.isfinite(instance.lower)).tolist():
        assert curves is not None
        point = inside.copy()
        point[column] = instance.lower[column]
        bends = curves.bends(point, instance.parameters)
        if not (instance.at(point).is_smooth and np.isfinite(bends).all()):
            found.append(column)
    return np.array(found, dtype=np.int64)


def headroom(instance: Instance, sizes: Sizes, column: int, solve: Solve) -> float:
    """How far above its lower bound the linear rows let a variable go, up to its natural size;
    0 if that is mere rounding."""
    linear, lower, size = instance.without_curves(), instance.lower[column], sizes.columns[column]
    cost, upper = np.zeros(len(linear.cost)), linear.upper.copy()
    cost[column], upper[column] = -1 / size, min(upper[column], lower + size)
    own = sizes.for_objective(1.0, _LEAST_VIOLATION)
    found = solve(replace(linear, cost=cost, upper=upper), own)
    if found.status is not Status.OPTIMAL:
        return float(size)
    room = found.variables[column] - lower
    rounding = 0.0 if found.duals is None else size * float(np.abs(found.duals) @ linear.rounding)
    return 0.0 if room <= _NO_INSIDE * size + _ROUNDINGS * rounding else float(room)


def has_improving_ray(instance: Instance, sizes: Sizes, solve: Solve) -> bool:
    """Whether a feasible program's objective falls for ever along a direction that the rows
    allow, and in which no curve changes."""
    pattern, still = instance.pattern, instance.pattern.is_curved.copy()
    still[pattern.squared] = True
    lower = np.where(np.isfinite(instance.lower) | still, 0, -sizes.columns)
    upper = np.where(np.isfinite(instance.upper) | still, 0, sizes.columns)
    if not (np.minimum(instance.cost * lower, instance.cost * upper) < 0).any():
        return False
    integer = np.zeros(len(still), dtype=bool)
    directions = replace(
        instance,
        pattern=replace(pattern, integer=integer, squared=pattern.squared[:0], curves=None),
        squares=instance.squares[:0],
        offset=np.zeros(()),
        lower=lower,
        upper=upper,
        row_lower=np.where(np.isfinite(instance.row_lower), 0, -np.inf),
        row_upper=np.where(np.isfinite(instance.row_upper), 0, np.inf),
        rounding=np.zeros(pattern.row_count),
    )
    found = solve(directions, sizes._replace(inside=np.zeros(len(still)), origin=None))
    if found.status is not Status.OPTIMAL:
        return False
    ray = directions.at(found.variables)
    # Rows that are nearly parallel do meet, so the ray must keep to them but for rounding.
    missed = np.maximum(directions.row_lower - ray.activity, ray.activity - directions.row_upper)
    is_allowed = (missed <= _EXACTLY * ray.row_terms).all()
    return bool(is_allowed and found.value < -SOLVER_TOLERANCE * ray.terms)


def is_still_sliding(instance: Instance, result: Result, reach: Floats) -> bool:
    """Whether an optimum passed only since the gain that is left is small beside its value, as
    that of 1e9 - log(u) does, and nothing stops the variable that would make the gain."""
    pattern, z = instance.pattern, result.variables
    if not (is_free := np.isinf(instance.upper - instance.lower)).any():
        return False
    tangent = instance.at(z)
    duals = np.zeros(pattern.row_count) if result.prices is None else result.prices
    reduced = tangent.gradient - tangent.jacobian.transposed.times(duals, len(z))
    charges = tangent.jacobian.absolute.transposed.times(np.abs(duals), len(z))
    slides = is_free & (pattern.is_curved | (tangent.gradient != 0))
    slides &= np.abs(reduced) > _UNCHECKED * (charges + instance.bends(z) * reach)
    slides &= np.abs(reduced) * reach < _HIDDEN * abs(result.value)
    if not slides.any():
        return False
    lower, upper = implied_box(instance)
    return bool(np.isinf(np.where(reduced < 0, upper, lower)[slides]).any())


def keeps_improving(instance: Instance, sizes: Sizes, point: Floats, solve: Solve) -> bool:
    """Along log(u) no ray shows it. So solve within ever larger boxes round a feasible point: the
    objective is unbounded if each gains as much as the last."""
    values = []
    for factor in _FAR:
        boxed = replace(
            instance,
            offset=np.zeros(()),
            lower=np.maximum(instance.lower, point - factor * sizes.columns),
            upper=np.minimum(instance.upper, point + factor * sizes.columns),
        )
        found = solve(boxed, natural_sizes(boxed, Hints(trusted=np.ones(len(point), dtype=bool))))
        if found.status is not Status.OPTIMAL:
            return False
        values.append(found.value)
    first, second = -np.diff(values)
    return bool(second >= _AS_MUCH * first and first > _HIDDEN * (abs(values[0]) + sizes.least))
