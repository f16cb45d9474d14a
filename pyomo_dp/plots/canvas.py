"""What all plots share: the Axes, their labels, and the user's names as plain text."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np

from ..common.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_LETTERS_ACROSS, _ROWS = 64, 16  # how much fits along an axis


@dataclass(frozen=True, eq=False)
class Dimension:
    """The points along one axis. With `words`, they are the positions of those."""

    name: str
    points: Floats
    discrete: bool = False
    words: tuple[str, ...] = ()

    @staticmethod
    def of_labels(name: str, labels: Sequence[Hashable]) -> Dimension:
        numbers = np.array([label for label in labels if isinstance(label, Real)], dtype=float)
        if len(numbers) == len(labels) and (np.diff(numbers) > 0).all():
            return Dimension(name, numbers, discrete=True)
        return Dimension(name, np.arange(float(len(labels))), True, tuple(map(spelled, labels)))

    def label(self, axis: Axis) -> None:
        from matplotlib.axis import XAxis
        from matplotlib.ticker import MaxNLocator

        axis.set_label_text(plain(self.name))
        if self.words:
            side_by_side = _LETTERS_ACROSS / (max(map(len, self.words)) + 2)
            room = side_by_side if isinstance(axis, XAxis) else _ROWS
            every = math.ceil(len(self.words) / room)
            axis.set_ticks(self.points[::every], [plain(word) for word in self.words[::every]])
        elif self.discrete and (self.points % 1 == 0).all():
            axis.set_major_locator(
                MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True, min_n_ticks=1)
            )


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    _, ax = pyplot.subplots(layout="constrained")
    return ax


def plain(text: str) -> str:
    """matplotlib reads what stands between two dollar signs as mathematics."""
    return text.replace("$", r"\$")


def legend_entry(text: str) -> str:
    """A legend leaves out what starts with an underscore."""
    return f" {plain(text)}" if text.startswith("_") else plain(text)


def spelled(value: object) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(spelled, value))})"
    return f"{value:g}" if isinstance(value, float) else str(value)


def assignments(pairs: Iterable[tuple[str, object]]) -> str:
    return ", ".join(f"{name} = {spelled(value)}" for name, value in pairs)
