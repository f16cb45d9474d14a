"""The law of one Noise component: its support and probabilities, checked."""

from __future__ import annotations

import numbers
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.core.expr.visitor import identify_mutable_parameters, identify_variables

from ..common import limits
from ..common.arrays import Floats, Ints
from ..common.errors import ModelError, listing, unknown_name
from ..common.names import in_label_order

SAMPLINGS = ("random", "quantile", "sobol")


@dataclass(frozen=True, eq=False)
class Law:
    """`outcomes` has a row per outcome and a column per member.

    `table` has a column per outcome, and a row per previous outcome if `markov`, per outcome of
    the Noise named by `given`, or else a single row. Outcomes that are words are numbered, and
    `labels` holds the words.
    """

    name: str
    members: tuple[str, ...]
    outcomes: Floats
    table: Floats
    observed: bool
    markov: bool = False
    given: str | None = None
    labels: tuple[str, ...] | None = None
    distribution: Any = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.outcomes)

    def nearest(self, values: Floats) -> tuple[Ints, Any]:
        """For each row of values, the nearest outcome and whether it is that very outcome."""
        spread = np.ptp(self.outcomes, axis=0)
        scale = np.where(spread > 0, spread, 1)
        blocks = np.array_split(values, 1 + len(values) * self.outcomes.size // 4_000_000)
        index = np.concatenate(
            [
                (((b[:, None] - self.outcomes) / scale) ** 2).sum(axis=2).argmin(axis=1)
                for b in blocks
            ]
        )
        same = np.isclose(values, self.outcomes[index], rtol=1e-12, atol=1e-12 * scale)
        return index, same.all(axis=1)

    def numbers(self, values: Any, where: str = "") -> Floats:
        """The user's values as numbers; words by their position."""
        if self.labels is None:
            return finite_array(values, f"The values of '{self.name}'{where}")
        words = np.asarray(values, dtype=object)
        for word in set(words.flat) - set(self.labels):
            raise unknown_name(f"'{self.name}' outcome", word, self.labels)
        return np.vectorize(self.labels.index, otypes=[float])(words)

    def shown(self, values: Floats) -> Any:
        """The inverse of `numbers`."""
        return values if self.labels is None else np.array(self.labels)[values.astype(int)]


@dataclass(frozen=True, eq=False)
class LawArguments:
    """What the user wrote. It is read afresh for each solve, since it may hold mutable Params."""

    outcomes: Any
    probabilities: Any
    transition: Any
    conditional: bool
    samples: int | None
    seed: int
    sampling: str

    def resolve(
        self, name: str, members: Mapping[Any, str], observed: bool, given: Law | None, block: Any
    ) -> Law:
        source, labels, distribution = _plain(self.outcomes, block), None, None
        if hasattr(source, "outcomes") and hasattr(source, "transition"):
            raise ModelError(
                f"Noise '{name}': pass outcomes=chain.outcomes, transition=chain.transition."
            )
        rows = source.index if isinstance(source, pd.Series | pd.DataFrame) else None
        if source is None:
            raise ModelError(f"Noise '{name}' needs outcomes=.")
        if hasattr(source, "rvs"):
            distribution, source = source, self._sample(name, source, len(members))
        elif self.samples is not None or self.sampling != "random":
            raise ModelError(
                f"Noise '{name}': samples= and sampling= go with a scipy.stats distribution."
            )
        elif len(members) == 1 and _are_words(source):
            labels = tuple(map(str, source))
            if len(set(labels)) < len(labels):
                raise ModelError(f"Noise '{name}' lists an outcome twice: {listing(labels)}.")
            source = np.arange(len(labels))
        outcomes = _support(name, source, list(members))
        table = self._table(name, _keys(outcomes, labels), rows, given, block)
        markov = self.transition is not None
        names, parent = tuple(members.values()), None if given is None else given.name
        return Law(name, names, outcomes, table, observed, markov, parent, labels, distribution)

    def _sample(self, name: str, distribution: Any, width: int) -> Floats:
        count = self.samples
        if not isinstance(count, numbers.Integral) or count < 1:
            raise ModelError(f"Noise '{name}' is a distribution, so it needs samples=, a count.")
        limits.check(count, limits.OUTCOMES, f"Samples of '{name}'", "Ask for fewer.")
        if self.probabilities is not None or self.transition is not None:
            raise ModelError(f"Noise '{name}' is sampled, so its outcomes are equally likely.")
        if self.sampling not in SAMPLINGS:
            raise unknown_name("sampling", self.sampling, SAMPLINGS)
        generator = np.random.default_rng(self.seed)
        if self.sampling == "random":
            return draw(name, distribution, int(count), width, generator)
        if not hasattr(distribution, "ppf") or (self.sampling == "quantile" and width > 1):
            raise ModelError(
                f"Noise '{name}': sampling='quantile' needs one member, and it and 'sobol' need a "
                "distribution of one variable. Use sampling='random'."
            )
        if self.sampling == "quantile":
            return distribution.ppf((np.arange(count) + 0.5) / count)
        from scipy.stats import qmc

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            return distribution.ppf(qmc.Sobol(width, rng=generator).random(count))

    def _table(
        self, name: str, keys: list[Any], index: Any, given: Law | None, block: Any
    ) -> Floats:
        markov, count = self.transition is not None, len(keys)
        if markov and (self.probabilities is not None or self.conditional):
            raise ModelError(f"Noise '{name}' takes transition= or probabilities=, not both.")
        if not markov and self.probabilities is None:
            if self.conditional:
                raise ModelError(f"Noise '{name}' has given=, so it needs probabilities=.")
            return np.full((1, count), 1 / count)
        what = f"The {'transition ' if markov else ''}probabilities of '{name}'"
        data = _plain(self.transition if markov else self.probabilities, block)
        if isinstance(data, pd.DataFrame):
            parents = keys if given is None else _keys(given.outcomes, given.labels)
            data = in_label_order(in_label_order(data, parents).T, keys).T
        elif isinstance(data, pd.Series) and not data.index.equals(index):
            data = in_label_order(data, keys)
        table = finite_array(data, what)
        rows = markov or self.conditional
        if table.ndim != 1 + rows or table.shape[-1] != count or not table.size:
            wanted = f"rows of {count} entries" if rows else f"{count} entries"
            raise ModelError(f"{what} have shape {table.shape}; {count} outcomes need {wanted}.")
        table = np.atleast_2d(table)
        if (table < 0).any():
            raise ModelError(f"{what} must not be negative, and one is {table.min():g}.")
        sums = table.sum(axis=1)
        worst = int(np.abs(sums - 1).argmax())
        if abs(sums[worst] - 1) > 1e-7:
            where = f" in row {worst}" if rows else ""
            raise ModelError(f"{what} must sum to 1, and sum to {sums[worst]:.9g}{where}.")
        return table / sums[:, None]


def draw(name: str, distribution: Any, count: int, width: int, generator: Any) -> Floats:
    """Random rows. A distribution of one variable is drawn independently for each member."""
    size = (count, width) if hasattr(distribution, "ppf") else count
    values = np.reshape(distribution.rvs(size=size, random_state=generator), (count, -1))
    if values.shape[1] != width:
        raise ModelError(
            f"Noise '{name}' has {width} members, and its distribution {values.shape[1]} variables."
        )
    return values.astype(float)


def finite_array(data: Any, what: str) -> Floats:
    try:
        array = np.array(data, dtype=object) if isinstance(data, list | tuple) else np.asarray(data)
        if array.dtype == object:
            array = np.vectorize(_constant, otypes=[float])(array)
        array = array.astype(float)
    except ModelError as error:
        raise ModelError(f"{what} must be data, and depend on {error}.") from None
    except (TypeError, ValueError, AttributeError):
        wanted = (
            f"a number, not {data!r}" if np.isscalar(data) else "numbers, in rows of one length"
        )
        raise ModelError(f"{what} must be {wanted}.") from None
    if not np.isfinite(array).all():
        position = np.argwhere(~np.isfinite(array))[0].tolist()
        where = f" at position {position}" if position else ""
        raise ModelError(f"{what} must be finite, and there is a NaN or an infinity{where}.")
    return array


def _constant(item: Any) -> Any:
    if hasattr(item, "is_expression_type"):
        moving = list(identify_variables(item, include_fixed=False))
        moving += [
            p for p in identify_mutable_parameters(item) if hasattr(p.parent_component(), "law")
        ]
        if moving:
            raise ModelError(f"'{moving[0].name}'; put that dependence in a constraint")
    return pyo.value(item)


def _keys(outcomes: Floats, labels: tuple[str, ...] | None) -> list[Any]:
    """The labels that pandas would give the outcomes."""
    return list(labels or (row[0] if len(row) == 1 else tuple(row) for row in outcomes.tolist()))


def _plain(data: Any, block: Any) -> Any:
    """Rules called, and Pyomo's containers unpacked."""
    if isinstance(data, pyo.Param):
        if data.dim() != 2:
            return list(data.values())
        rows, columns = (dict.fromkeys(key[side] for key in data.index_set()) for side in (0, 1))
        return pd.DataFrame(
            [[_constant(data[r, c]) for c in columns] for r in rows], list(rows), list(columns)
        )
    if isinstance(data, pyo.Set | pyo.RangeSet):
        return list(data)
    if isinstance(data, set | frozenset | Mapping):
        raise ModelError("A Noise takes its data in order, as a list or array, not a set or dict.")
    return _plain(data(block), block) if callable(data) and not hasattr(data, "rvs") else data


def _are_words(source: Any) -> bool:
    is_sequence = isinstance(source, list | tuple | np.ndarray | pd.Series) and len(source) > 0
    return is_sequence and all(isinstance(item, str) for item in source)


def _support(name: str, source: Any, indices: list[Any]) -> Floats:
    if isinstance(source, pd.DataFrame):
        source = _in_member_order(name, source, indices)
    outcomes = finite_array(source, f"The outcomes of '{name}'")
    if outcomes.ndim == 1 and len(indices) == 1:
        outcomes = outcomes[:, None]
    if outcomes.ndim != 2 or outcomes.shape[1] != len(indices) or not outcomes.size:
        raise ModelError(
            f"The outcomes of '{name}' have shape {outcomes.shape}. They need at least one row, "
            f"and a column for each of its {len(indices)} members."
        )
    return outcomes


def _in_member_order(name: str, frame: pd.DataFrame, indices: list[Any]) -> pd.DataFrame:
    """Columns go by label where the labels are the members', and otherwise by position."""
    columns = {str(column): column for column in frame.columns}
    found = [str(index) in columns for index in indices]
    if all(found):
        return frame[[columns[str(index)] for index in indices]]
    if any(found) and not isinstance(frame.columns, pd.RangeIndex):
        raise unknown_name(
            f"column in the outcomes of '{name}' for", indices[found.index(False)], columns
        )
    return frame
