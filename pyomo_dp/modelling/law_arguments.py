"""From the arguments of a Noise, in any of their forms, to its Law."""

from __future__ import annotations

import inspect
from collections.abc import Hashable, Iterator, KeysView, Mapping, Sequence, ValuesView
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from ..common.arrays import Floats
from ..common.errors import ModelError, listing, unknown_name, warn
from ..common.labels import is_counting, labels_of, positions
from .by_value import as_expressions, checked, rows_by_value
from .distributions import (
    BY_VALUE,
    check_is_instance,
    explaining_scipy,
    is_discrete,
    is_distribution,
    is_written_in_pyomo,
    own_support,
    sample,
    with_numbers,
)
from .labelled import OutcomeLabels, entries_of, is_labelled_row
from .laws import Law, finite_array, outcome_keys
from .ordering import has_arbitrary_order
from .probabilities import (
    Probabilities,
    as_written,
    cells_of,
    has_unknowns,
    nominal,
    single_row,
    with_rows,
)


class Resolved(NamedTuple):
    law: Law
    expressions: tuple[Any, ...]  # those of its Probabilities
    labels: OutcomeLabels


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
        self,
        name: str,
        members: Mapping[Hashable, str],
        observed: bool,
        given: Resolved | list[Any] | None,
        block: Any,
    ) -> Resolved:
        """`given` is another Noise, or some integer Vars."""
        written = unpacked(called(self.outcomes, block))
        source = _listed(name, written)
        self._check(name, source)
        distribution = None
        if is_distribution(source):
            source = distribution = with_numbers(name, source, tuple(members))
        words, probabilities = None, None
        if is_discrete(source) and self.samples is None and self.sampling == "random":
            source, chances = own_support(name, source, len(members))
            probabilities = Probabilities(chances[None])
        elif distribution is not None:
            source = sample(name, source, len(members), self.samples, self.seed, self.sampling)
        elif len(members) == 1 and _are_words(source):
            words = tuple(map(str, source))
            if len(set(words)) < len(words):
                raise ModelError(f"Noise '{name}' lists an outcome twice: {listing(words)}.")
            source = np.arange(len(words))
        outcomes = _support(name, source, list(members))
        labels = OutcomeLabels.of(outcome_keys(outcomes, words), written)
        if probabilities is None:
            probabilities = self._probabilities(name, labels, given, block)
        law = Law(
            name=name,
            members=tuple(members.values()),
            outcomes=outcomes,
            table=probabilities.table,
            observed=observed,
            markov=self.transition is not None,
            given=given.law.name if isinstance(given, Resolved) else None,
            labels=words,
            is_dependent=bool(probabilities.expressions),
            by_value=probabilities.by_value,
            distribution=distribution,
            headings=probabilities.headings,
        )
        return Resolved(law, probabilities.expressions, labels)

    def are_plain(self) -> bool:
        """Whether they hold no rule and no Pyomo expression."""
        return all(map(_is_plain, (self.outcomes, self.probabilities, self.transition)))

    def warn_of_arbitrary_order(self, name: str, members: Any) -> None:
        """Where data go by position, along a set that has no order of the user's."""
        data = self.probabilities if self.transition is None else self.transition
        if isinstance(self.outcomes, pyo.Set) and has_arbitrary_order(self.outcomes):
            if isinstance(data, list | tuple | np.ndarray):
                warn(
                    f"The outcomes of '{name}' are a set without an order, and its probabilities "
                    "go by position. Give the outcomes as a list."
                )
        elif isinstance(self.outcomes, list | tuple | np.ndarray) and has_arbitrary_order(members):
            warn(
                f"Noise '{name}' is indexed by a set without an order, so the columns of its "
                f"outcomes went to {listing(members)}. Index it by a list, or label the columns."
            )

    def _check(self, name: str, source: object) -> None:
        if source is None:
            raise ModelError(f"Noise '{name}' needs outcomes=.")
        if hasattr(source, "outcomes") and hasattr(source, "transition"):
            raise ModelError(
                f"Noise '{name}': pass outcomes=chain.outcomes, transition=chain.transition."
            )
        check_is_instance(name, source)
        if not is_distribution(source):
            if self.samples is not None or self.sampling != "random":
                raise ModelError(
                    f"Noise '{name}': samples= and sampling= go with a scipy.stats distribution."
                )
        elif self.probabilities is not None or self.transition is not None or self.conditional:
            if self.samples is not None:
                raise ModelError(f"Noise '{name}' is sampled, so its outcomes are equally likely.")
            raise ModelError(
                f"Noise '{name}' is a distribution, which has its own probabilities. To give "
                "others, list its outcomes."
            )

    def _probabilities(
        self, name: str, outcomes: OutcomeLabels, given: Resolved | list[Any] | None, block: Any
    ) -> Probabilities:
        if self.transition is not None:
            if self.probabilities is not None or self.conditional:
                raise ModelError(f"Noise '{name}' takes transition= or probabilities=, not both.")
            what = f"The transition probabilities of '{name}'"
            if has_unknowns(matrix := _rows(called(self.transition, block), what)):
                raise ModelError(
                    f"{what} must be data. For a chain that the state or the actions move, keep "
                    "its last outcome in an integer State, and write probabilities= in that."
                )
            found = with_rows(matrix, what, outcomes, parents=None)
            if isinstance(self.transition, pyo.Param):
                # A Param must have some index, so one that only counts names nothing.
                rows = found.headings.rows
                if rows is not None and is_counting(rows):
                    rows = None
                headings = replace(found.headings, rows=rows, are_stated=False)
                return found._replace(headings=headings)
            return found
        if self.probabilities is None:
            if self.conditional:
                raise ModelError(f"Noise '{name}' has given=, so it needs probabilities=.")
            return Probabilities(nominal(1, len(outcomes.keys)))
        what = f"The probabilities of '{name}'"
        data = called(self.probabilities, block)
        if isinstance(given, list):
            return _by_value(data, what, outcomes, given)
        data = unpacked(data) if given is None else _rows(data, what, given.labels)
        if has_unknowns(data):
            return as_written(data, what, outcomes, None if given is None else given.labels)
        if given is None:
            return single_row(data, what, outcomes)
        return with_rows(data, what, outcomes, parents=given.labels)


def _by_value(
    data: Any, what: str, outcomes: OutcomeLabels, variables: Sequence[Any]
) -> Probabilities:
    rows, table = rows_by_value(data, what, outcomes, variables), nominal(1, len(outcomes.keys))
    if rows.cells.dtype == object:
        return Probabilities(table, expressions=tuple(as_expressions(rows, variables)))
    return Probabilities(table, expressions=tuple(variables), by_value=checked(rows, variables))


def _is_plain(data: Any) -> bool:
    if isinstance(data, np.ndarray | pd.Series | pd.DataFrame):
        array = np.asarray(data)
        return array.dtype != object or all(map(_is_plain, array.flat))
    if isinstance(data, list | tuple):
        return all(map(_is_plain, data))
    if isinstance(data, Mapping):
        return all(map(_is_plain, data.values()))
    if is_distribution(data):
        return not is_written_in_pyomo(data)
    return isinstance(data, Real | str | range | pyo.Set | None)


def called(data: Any, block: Any) -> Any:
    """What a rule returns. Pyomo's components and SciPy's distributions can be called too."""
    while callable(data) and not (isinstance(data, pyo.Component) or is_distribution(data)):
        try:
            inspect.signature(data).bind(block)
        except TypeError:
            raise ModelError(
                "A rule of a Noise takes the block alone, and returns all the outcomes or all the "
                "probabilities."
            ) from None
        except ValueError:  # some built-ins have no signature
            pass
        with explaining_scipy():
            data = data(block)
    return as_data(data)


def as_data(data: Any) -> Any:
    """In a form that can be read more than once, and as an array."""
    if isinstance(data, Iterator | KeysView | ValuesView):
        return list(data)
    return data.toarray() if hasattr(data, "toarray") else data


def unpacked(data: Any) -> Any:
    """Pyomo's containers as lists or DataFrames, but for those that are one labelled row."""
    if isinstance(data, pyo.Param | pyo.Expression | pyo.Var) and not is_labelled_row(data):
        return _param_table(data) if data.dim() == 2 else list(data.values())
    if isinstance(data, pyo.Set | pyo.RangeSet):
        return list(data)
    if isinstance(data, set | frozenset):
        raise ModelError("A Noise takes its data in order, as a list or array, not a set or dict.")
    return data


def _listed(name: str, outcomes: Any) -> Any:
    if isinstance(outcomes, Mapping):
        raise ModelError(
            f"Noise '{name}' takes its outcomes in order, as a list or array, not a set or dict. "
            "A dict from outcome to probability goes in as outcomes=list(d), probabilities=d."
        )
    if isinstance(outcomes, list | tuple) and any(map(is_distribution, outcomes[:1])):
        raise ModelError(f"Noise '{name}' takes one distribution, not a list. {BY_VALUE}")
    return entries_of(outcomes) if is_labelled_row(outcomes) else outcomes


def _rows(data: Any, what: str, parents: OutcomeLabels | None = None) -> Any:
    """A dict of rows goes by the outcomes of the Noise that is given."""
    if not isinstance(data, Mapping):
        return entries_of(data) if is_labelled_row(data) else unpacked(data)
    if parents is None:
        raise ModelError(f"{what} go in as a matrix or a DataFrame, not a set or dict.")
    if (order := parents.order(tuple(data))) is None:
        raise ModelError(
            f"{what} need a row for each of {listing(parents.keys)}, and have {listing(data)}."
        )
    rows = list(data.values())
    return [rows[place] for place in order]


def _param_table(param: Any) -> pd.DataFrame:
    rows = list(dict.fromkeys(row for row, _ in param.index_set()))
    columns = list(dict.fromkeys(column for _, column in param.index_set()))
    cells = [[param[row, column] for column in columns] for row in rows]
    return pd.DataFrame(cells_of(cells, f"The entries of '{param.name}'"), rows, columns)


def _are_words(source: object) -> bool:
    if not isinstance(source, list | tuple | np.ndarray | pd.Series):
        return False
    return len(source) > 0 and all(isinstance(item, str) for item in source)


def _support(name: str, source: object, indices: list[Hashable]) -> Floats:
    if isinstance(source, list) and source and all(_names_members(row, indices) for row in source):
        source = pd.DataFrame([dict(row.items()) for row in source])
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


def _names_members(row: Any, indices: list[Hashable]) -> bool:
    if isinstance(row, pd.Series):
        return positions(labels_of(row.index), indices) is not None
    return is_labelled_row(row) and positions(tuple(row.keys()), indices) is not None


def _in_member_order(name: str, frame: pd.DataFrame, indices: list[Hashable]) -> pd.DataFrame:
    """Columns go by label where the labels are the members', and otherwise by position."""
    columns = {str(column): column for column in frame.columns}
    found = [str(index) in columns for index in indices]
    if all(found):
        return frame[[columns[str(index)] for index in indices]]
    if any(found) and not isinstance(frame.columns, pd.RangeIndex):
        raise unknown_name(
            f"column in the outcomes of '{name}' for", indices[found.index(False)], columns
        )
    rows = labels_of(frame.index)
    if not any(found) and positions(rows, indices) and not is_counting(indices):
        raise ModelError(
            f"The outcomes of '{name}' have a row for each member. They need a column for each, "
            "and a row for each outcome."
        )
    return frame
