"""Read `discount=`: one factor for all stages, or one for each."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from ..common.errors import ModelError
from ..modelling.risk import checked_discount
from ..recursion.labels import StageLabels


def read_discounts(discount: Any, labels: Sequence[Hashable], endless: bool) -> tuple[float, ...]:
    """The factor from each stage to the next."""
    if isinstance(discount, pyo.Param) and discount.is_indexed():
        discount = {index: discount[index] for index in discount.index_set()}
    elif isinstance(discount, pd.Series):
        is_by_position = discount.index.equals(pd.RangeIndex(len(labels)))
        is_by_position &= not discount.index.isin(labels).all()
        discount = discount.tolist() if is_by_position else _series_by_label(discount)
    if isinstance(discount, Mapping):
        factors = _by_label(discount, labels)
    elif isinstance(discount, list | tuple) or (isinstance(discount, np.ndarray) and discount.ndim):
        factors = _in_order(discount, labels)
    else:
        factors = (checked_discount(discount),) * len(labels)
    if endless and math.prod(factors) >= 1 and set(factors) != {1}:
        raise ModelError(
            "horizon=math.inf needs a discount below 1 over the whole cycle, or none at all, for "
            "the long-run average."
        )
    return factors


def _series_by_label(series: pd.Series) -> dict[Hashable, Any]:
    if series.index.has_duplicates:
        raise _named_twice(series.index[series.index.duplicated()][0])
    return dict(series.items())


def _by_label(given: Mapping[Any, Any], labels: Sequence[Hashable]) -> tuple[float, ...]:
    known, factors = StageLabels(labels), dict[int, float]()
    for label, factor in given.items():
        if (t := known.position(label)) in factors:
            raise _named_twice(label)
        factors[t] = _factor(factor, label)
    return tuple(factors.get(t, 1.0) for t in range(len(labels)))


def _named_twice(label: Hashable) -> ModelError:
    return ModelError(f"discount names stage {label!r} twice.")


def _in_order(given: Any, labels: Sequence[Hashable]) -> tuple[float, ...]:
    if len(given) != len(labels):
        raise ModelError(
            f"discount needs a factor for each stage, which makes {len(labels)}, and it has "
            f"{len(given)}. The last leads to the terminal term, or round an endless cycle."
        )
    return tuple(map(_factor, given, labels))


def _factor(given: Any, label: Hashable) -> float:
    """It may be 0, as the last in a table of survival is."""
    factor = pyo.value(given) if hasattr(given, "is_expression_type") else given
    if not isinstance(factor, Real) or not 0 <= float(factor) < math.inf:
        raise ModelError(
            f"The discount of stage {label!r} must be a number that is not negative, not "
            f"{factor!r}."
        )
    return float(factor)
