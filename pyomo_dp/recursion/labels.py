"""Find a stage by its label."""

from __future__ import annotations

import contextlib
import datetime
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from ..common.errors import unknown_name


class StageLabels:
    def __init__(self, labels: Sequence[Hashable]) -> None:
        self._labels = labels
        self._positions = {label: t for t, label in enumerate(labels)}

    def position(self, label: Hashable) -> int:
        with contextlib.suppress(KeyError, TypeError, ValueError):
            return self._positions[label if label in self._positions else self._as_time(label)]
        raise unknown_name("stage", label, self._labels)

    def _as_time(self, label: Hashable) -> Hashable:
        """Where the labels are times, any spelling that pandas reads names one."""
        first = self._labels[0]
        if not isinstance(label, str | datetime.date | np.datetime64):
            return label
        if isinstance(first, pd.Period):
            return pd.Period(label, first.freq)
        if isinstance(first, pd.Timestamp):
            time = pd.Timestamp(label)
            return time if time.tz else time.tz_localize(first.tz, "NaT", "NaT")
        return label
