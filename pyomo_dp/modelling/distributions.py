"""Finitely many outcomes that stand for a scipy.stats distribution."""

from __future__ import annotations

import bisect
import contextlib
import itertools
import math
import traceback
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partialmethod
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.pyomoobject import PyomoObject

from ..common import limits
from ..common.arrays import Floats
from ..common.errors import ModelError, unknown_name
from ..common.labels import Labels, positions
from .labelled import entries_of, is_labelled_row
from .laws import unknowns_in

SAMPLINGS = ("random", "quantile", "sobol")
TAIL = 1e-9  # a discrete distribution is cut where no more than this lies beyond
BY_VALUE = (
    "For one that the state or an action moves, list the outcomes, and give a row of its pmf for "
    "each value: probabilities=rows, given=m.action. Or write probabilities= as expressions."
)
_ONLY_NUMBERS = (
    "That kind takes only numbers. A frozen distribution of one variable takes Params and follows "
    "them, as in stats.norm(m.mean, m.sigma). Or pass pyo.value(m.mean), its value at that moment."
)


class Support(NamedTuple):
    outcomes: Floats
    probabilities: Floats


def is_distribution(source: object) -> bool:
    return hasattr(source, "rvs") or _is_random_variable(source)


def is_discrete(distribution: object) -> bool:
    """Whether it is a discrete distribution of one variable."""
    if _is_random_variable(distribution):
        # Continuous ones have a pmf too, and SciPy does not export the base class.
        return any(kind.__name__ == "DiscreteDistribution" for kind in type(distribution).__mro__)
    return hasattr(distribution, "pmf") and hasattr(distribution, "ppf")


def check_is_instance(name: str, distribution: object) -> None:
    if isinstance(distribution, type):
        raise ModelError(
            f"Noise '{name}' was given the class {distribution.__name__}. Call it with its "
            "parameters."
        )


@contextlib.contextmanager
def explaining_scipy() -> Iterator[None]:
    """Round a user's rule. Some distributions refuse a Param as they are made."""
    try:
        yield
    except (TypeError, ValueError) as error:
        advice = advice_on_scipy(error)
        if advice is None:
            raise
        raise ModelError(f"SciPy refused a distribution: {error} {advice}") from error


def advice_on_scipy(error: BaseException) -> str | None:
    """If it was raised within scipy.stats, in a call that was given a Pyomo object."""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__", "").startswith("scipy.stats."):
            return _ONLY_NUMBERS if _holds_pyomo(frame.f_locals) else None
    return None


def _holds_pyomo(value: object) -> bool:
    if isinstance(value, Mapping):
        return any(map(_holds_pyomo, value.values()))
    if isinstance(value, list | tuple):
        return any(map(_holds_pyomo, value))
    return isinstance(value, PyomoObject)


def _parameters(distribution: Any) -> list[Any]:
    return [*getattr(distribution, "args", ()), *getattr(distribution, "kwds", {}).values()]


def is_written_in_pyomo(distribution: Any) -> bool:
    """Whether a frozen distribution has a Param or an expression among its parameters."""
    given = _parameters(distribution)
    parts = (own if isinstance(own, list | tuple | pd.Series) else [own] for own in given)
    return any(hasattr(item, "is_expression_type") for part in parts for item in part)


def with_numbers(name: str, distribution: Any, members: Labels) -> Any:
    """With the present values of its Params, and labelled parameters in the members' order."""
    has_labels = any(map(is_labelled_row, _parameters(distribution)))
    if not has_labels and not is_written_in_pyomo(distribution):
        return distribution

    def number(parameter: Any) -> Any:
        if is_labelled_row(parameter):
            order = positions(tuple(parameter.keys()), members)
            entries = entries_of(parameter)
            parameter = [entries[place] for place in order] if order else entries
        if isinstance(parameter, list | tuple):
            return np.array([number(item) for item in parameter])  # some families take no list
        for unknown in unknowns_in(parameter):
            raise ModelError(
                f"The distribution of '{name}' depends on '{unknown.name}'. {BY_VALUE}"
            )
        if not hasattr(parameter, "is_expression_type"):
            return parameter
        if (value := pyo.value(parameter, exception=False)) is None:
            raise ModelError(f"The distribution of '{name}' needs a value for '{parameter}'.")
        return value

    named = {key: number(own) for key, own in distribution.kwds.items()}
    return distribution.dist(*map(number, distribution.args), **named)


def _is_random_variable(source: object) -> bool:
    """Whether it is of SciPy's newer kind, as `stats.Normal()` and `stats.Mixture` are."""
    return hasattr(source, "icdf") and hasattr(source, "sample")


def _quantiles(name: str, distribution: Any, levels: Floats) -> Floats:
    """`levels` has a column for each member."""
    _check_members(name, distribution, levels.shape[1])
    inverse = distribution.icdf if _is_random_variable(distribution) else distribution.ppf
    return inverse(levels)


def _check_members(name: str, distribution: Any, width: int) -> None:
    """Parameters that are arrays give each member a distribution of its own."""
    if _is_random_variable(distribution):
        ends = np.array(distribution.support(), dtype=float)
        if ends.shape[1:] not in ((), (1,), (width,)):
            raise _other_width(name, width)
        if np.isnan(ends).any():
            raise _out_of_range(name)


def _other_width(name: str, width: int) -> ModelError:
    return ModelError(
        f"Noise '{name}' has {width} members, and its distribution another number of variables."
    )


def _out_of_range(name: str) -> ModelError:
    return ModelError(f"The distribution of '{name}' has a parameter that is out of range.")


def sample(
    name: str, distribution: Any, width: int, count: int | None, seed: int, sampling: str
) -> Floats:
    """Equally likely outcomes."""
    if count is None or not isinstance(count, Integral) or count < 1:
        raise ModelError(f"Noise '{name}' is a distribution, so it needs samples=, a count.")
    limits.check(count, limits.OUTCOMES, f"Samples of '{name}'", "Ask for fewer.")
    if sampling not in SAMPLINGS:
        raise unknown_name("sampling", sampling, SAMPLINGS)
    generator = np.random.default_rng(seed)
    if sampling == "random":
        return draw(name, distribution, int(count), width, generator)
    has_quantiles = hasattr(distribution, "ppf") or _is_random_variable(distribution)
    if not has_quantiles or (sampling == "quantile" and width > 1):
        raise ModelError(
            f"Noise '{name}': sampling='quantile' needs one member, and it and 'sobol' need a "
            "distribution of one variable. Use sampling='random'."
        )
    if sampling == "quantile":
        return _quantiles(name, distribution, (np.arange(count)[:, None] + 0.5) / count)
    from scipy.stats import qmc

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        return _quantiles(name, distribution, qmc.Sobol(width, rng=generator).random(count))


def draw(
    name: str, distribution: Any, count: int, width: int, generator: np.random.Generator
) -> Floats:
    """Random rows. A distribution of one variable is drawn independently for each member."""
    if _is_random_variable(distribution):
        _check_members(name, distribution, width)
        shape = count * width // np.size(distribution.support()[0])
        return np.reshape(distribution.sample(shape, rng=generator), (count, width)).astype(float)
    size = (count, width) if hasattr(distribution, "ppf") else count
    values = np.reshape(distribution.rvs(size=size, random_state=generator), (count, -1))
    if values.shape[1] != width:
        raise ModelError(
            f"Noise '{name}' has {width} members, and its distribution {values.shape[1]} variables."
        )
    return values.astype(float)


def own_support(name: str, distribution: Any, width: int) -> Support:
    """A discrete distribution's outcomes, a row each. The members are independent."""
    if _is_random_variable(distribution):
        _check_members(name, distribution, width)
        parts = [_between_tails(name, _Member(distribution, k, width)) for k in range(width)]
    else:
        parts = [_support(name, own) for own in _by_member(name, distribution, width)]
    count = math.prod(len(part.outcomes) for part in parts)
    limits.check(count, limits.OUTCOMES, f"Joint outcomes of '{name}'", "Give samples=.")
    outcomes = np.array(list(itertools.product(*(part.outcomes for part in parts))))
    chances = np.array(list(itertools.product(*(part.probabilities for part in parts))))
    return Support(outcomes, chances.prod(axis=1))


@dataclass(frozen=True)
class _Member:
    """One of a random variable's members, with the methods of a frozen distribution."""

    variable: Any
    position: int
    width: int

    def _call(self, method: str, points: Any) -> Floats:
        column = np.asarray(points, dtype=float)[..., None]
        found = getattr(self.variable, method)(column)
        return np.broadcast_to(found, (*column.shape[:-1], self.width))[..., self.position].copy()

    pmf, cdf = partialmethod(_call, "pmf"), partialmethod(_call, "cdf")
    sf, ppf = partialmethod(_call, "ccdf"), partialmethod(_call, "icdf")


class _Shifted(NamedTuple):
    """A distribution apart from its `loc`, since SciPy finds no mass where the sum has rounded."""

    distribution: Any
    shift: float


def _by_member(name: str, distribution: Any, width: int) -> list[_Shifted]:
    family = getattr(distribution, "dist", distribution)
    shapes = family.shapes.replace(",", " ").split() if family.shapes else []
    given = dict(zip([*shapes, "loc"], getattr(distribution, "args", ()), strict=False))
    given = {"loc": 0} | given | getattr(distribution, "kwds", {})
    if missing := [shape for shape in shapes if shape not in given]:
        raise ModelError(f"The distribution of '{name}' needs its parameter {missing[0]}.")
    if family.name == "poisson_binom":  # its one parameter is a list, for a single variable
        return [_Shifted(family(given["p"]), given["loc"])] * width
    try:
        columns = {key: np.broadcast_to(value, width) for key, value in given.items()}
    except ValueError:
        raise _other_width(name, width) from None
    return [
        _Shifted(family(*(columns[shape][k] for shape in shapes)), float(columns["loc"][k]))
        for k in range(width)
    ]


def _support(name: str, shifted: _Shifted) -> Support:
    distribution = shifted.distribution
    if np.isnan(distribution.support()).any():
        raise _out_of_range(name)
    if hasattr(distribution.dist, "xk"):  # made from a list of values, which need not be whole
        found = _possible(distribution.dist.xk, distribution.dist.pk)
    else:
        found = _between_tails(name, distribution)
    return found._replace(outcomes=found.outcomes + shifted.shift)


def _between_tails(name: str, distribution: Any) -> Support:
    values = _whole_values(name, distribution)
    chances = distribution.pmf(values)
    chances[0] += distribution.cdf(values[0] - 1)
    chances[-1] += distribution.sf(values[-1])
    return _possible(values, chances)


def _possible(values: Floats, chances: Floats) -> Support:
    return Support(values[chances > 0], chances[chances > 0] / chances.sum())


def _whole_values(name: str, distribution: Any) -> Floats:
    """Those between the two tails. SciPy's own search for a heavy tail may exhaust the memory."""
    first = float(distribution.ppf(TAIL))

    def is_far_enough(steps: int) -> bool:
        return bool(distribution.sf(first + steps) <= TAIL)

    most = 1
    while not is_far_enough(most):
        if most == limits.OUTCOMES:
            raise ModelError(
                f"The distribution of '{name}' has more than {limits.OUTCOMES:,} outcomes between "
                f"its tails of {TAIL:g}. Give samples=."
            )
        most = min(4 * most, limits.OUTCOMES)
    steps = bisect.bisect_left(range(most), True, key=is_far_enough)
    return np.arange(first, first + steps + 1, dtype=np.float64)
