"""The user's own paths of the noise, for a simulation."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..common.arrays import Floats, Ints
from ..common.errors import ModelError, listing, unknown_name
from ..common.names import by_member, by_name, families, in_label_order
from ..data.dates import doubt_columns_out_of_order, doubt_rows_out_of_order, read_dates
from ..data.tables import check_unused, read_known
from ..modelling.laws import Law
from ..stage.model import Stage
from .reports import reported_names

KEYS = ("run", "stage", "period")

Values = NDArray[np.generic]  # numbers, or words


class Paths:
    """The user's values for some members of the noise: a row per run and a column per step."""

    def __init__(
        self, noise: object, stages: Sequence[Stage], labels: Sequence[Hashable] | None
    ) -> None:
        """`labels` is None for an endless problem, whose paths may have any length."""
        members = list(dict.fromkeys(m for stage in stages for m in stage.outcomes.members))
        self.run_labels: Sequence[Hashable] = ()
        if isinstance(noise, str | os.PathLike):
            noise = read_known(noise, [*KEYS, *members])
        if isinstance(noise, pd.DataFrame):
            others = {name for stage in stages for name in reported_names(stage)} | {"cumulative"}
            self.values = self._from_frame(noise, members, others, labels)
        else:
            self.values = _from_dict({} if noise is None else noise, members, labels or ())
        tables = {name: path for name, path in self.values.items() if path.ndim}
        # A single path serves every run.
        self.runs = _common({name: len(t) for name, t in tables.items() if len(t) > 1}, "runs")
        self.steps = _common({name: t.shape[1] for name, t in tables.items()}, "stages")
        if labels is not None and self.steps not in (None, len(labels)):
            raise ModelError(
                f"The noise paths cover {self.steps} stages, and {len(labels)} are simulated."
            )

    def of(self, law: Law, step: int, runs: int) -> Floats | None:
        """(runs, members), or None if the law is to be drawn."""
        missing = [member for member in law.members if member not in self.values]
        if len(missing) == len(law.members):
            return None
        if missing:
            raise ModelError(
                f"'{law.name}' is drawn jointly, so its path needs {listing(missing)} too."
            )
        own = (self.values[member] for member in law.members)
        where = f" in step {step} of the paths, by run,"
        columns = [law.numbers(path[:, step] if path.ndim else path, where) for path in own]
        return np.column_stack([np.broadcast_to(column, runs) for column in columns])

    def _from_frame(
        self,
        frame: pd.DataFrame,
        members: list[str],
        others: set[str],
        labels: Sequence[Hashable] | None,
    ) -> dict[str, Values]:
        if any(name in KEYS for name in frame.index.names):
            frame = frame.reset_index()
        elif "stage" not in frame and _has_the_labels(frame.index, labels):
            frame = frame.assign(stage=list(frame.index))
        given = [member for member in members if member in frame]
        strange = [column for column in frame if column not in (*KEYS, *members, *others)]
        if strange and not given:
            raise unknown_name("Noise", strange[0], members)
        check_unused(
            frame[strange], [own for own in members if own not in given], "Noise", "is drawn"
        )
        if not given or not len(frame):
            raise ModelError(f"The table of paths has no values of the noise: {listing(members)}.")
        run, self.run_labels = pd.factorize(
            frame["run"] if "run" in frame else np.zeros(len(frame), int)
        )
        if (run < 0).any():
            raise ModelError("The table of paths has a row without a run.")
        step = _steps(frame, run, labels)
        if "stage" not in frame and "period" not in frame:
            doubt_rows_out_of_order(frame.index[run == 0])
            doubt_columns_out_of_order(frame.loc[run == 0, strange])
        steps = max(step.max() + 1, len(labels or ()))
        counts = np.zeros((len(self.run_labels), steps), dtype=np.int64)
        np.add.at(counts, (run, step), 1)
        if (counts != 1).any():
            row, column = np.argwhere(counts != 1)[0]
            stage = column if labels is None or column >= len(labels) else labels[column]
            raise ModelError(
                f"The paths have {counts[row, column]} rows for run {self.run_labels[row]} and "
                f"stage {stage}, and need exactly one for each."
            )
        order = np.lexsort((step, run))
        return {member: frame[member].to_numpy()[order].reshape(counts.shape) for member in given}


def _common(sizes: dict[str, int], what: str) -> int | None:
    if len(set(sizes.values())) > 1:
        raise ModelError(f"The noise paths differ in their number of {what}: {sizes}.")
    return next(iter(sizes.values()), None)


def _steps(frame: pd.DataFrame, run: Ints, labels: Sequence[Hashable] | None) -> Ints:
    """Each row's step: by its stage, else by its period, else by its place within its run."""
    if labels is not None and "stage" in frame:
        steps = {_spelled(label): step for step, label in enumerate(labels)}
        codes, given = pd.factorize(frame["stage"], use_na_sentinel=False)
        if isinstance(labels[0], pd.Timestamp) and not steps.keys() >= set(map(_spelled, given)):
            with contextlib.suppress(ModelError):  # the next lines name one that is no stage
                given = read_dates([str(label) for label in given], day_first=None)
        for label in given:
            if _spelled(label) not in steps:
                raise unknown_name("simulated stage", label, labels)
        return np.array([steps[_spelled(label)] for label in given])[codes]
    if "period" in frame:
        ranks, _ = pd.factorize(frame["period"], sort=True)
        return ranks
    return pd.Series(run).groupby(run).cumcount().to_numpy()


def _has_the_labels(index: pd.Index, labels: Sequence[Hashable] | None) -> bool:
    """Integers may be pandas' own numbering of rows, in any order."""
    is_labelled = labels is not None and not pd.api.types.is_integer_dtype(index)
    return is_labelled and set(index) == set(labels or ())


def _spelled(label: Hashable) -> str:
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)


def _from_dict(noise: object, members: list[str], labels: Sequence[Hashable]) -> dict[str, Values]:
    if not isinstance(noise, Mapping):
        raise ModelError(
            "noise must be a dict of paths by name, a DataFrame, or a table's file name."
        )
    groups, arrays = families(members), {}
    for name, path in by_name(noise, members, "Noise").items():
        if isinstance(path, pd.DataFrame) and name not in groups:
            path = in_label_order(path.T, labels).T
        elif isinstance(path, pd.Series | pd.DataFrame):
            path = in_label_order(path, labels)
            if not _has_the_labels(path.index, labels):
                doubt_rows_out_of_order(path.index)
        try:
            array = np.asarray(path)
        except ValueError:
            raise ModelError(f"The paths of '{name}' must have equal lengths.") from None
        by_last_axis = name in groups and array.ndim >= 2
        arrays[name] = np.moveaxis(array, -1, 0) if by_last_axis else array
    found = by_member(arrays, members, "Noise", lambda array, _: array.ndim < 2)
    for name, array in found.items():
        if array.ndim > 2 or not array.size:
            raise ModelError(f"The paths of '{name}' need a row per run and a column per stage.")
    return {name: np.atleast_2d(array) if array.ndim else array for name, array in found.items()}
