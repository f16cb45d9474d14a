"""A picture as lines, or as a map. Neither bridges an infeasible state."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from ..common.arrays import Floats, Mask
from .canvas import Dimension, axes_or_new, legend_entry, plain
from .slices import Layer, Picture

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import QuadMesh

_INFEASIBLE, _FEASIBLE = "0.82", "#2a788e"
_MOST_IN_A_LEGEND, _MOST_MARKERS = 8, 60


def draw(picture: Picture, ax: Axes | None) -> Axes:
    ax = _titled(picture, ax)
    if len(picture.layers[0].dimensions) == 1:
        _lines(picture, ax)
        return ax
    [layer] = picture.layers
    if np.isfinite(layer.values).any():
        bar = ax.figure.colorbar(_cells(layer, np.ma.masked_invalid(layer.values), ax), ax=ax)
        Dimension(picture.quantity, np.empty(0), picture.whole).label(bar.ax.yaxis)
    if np.isinf(layer.values).any():
        _key({"infeasible": _INFEASIBLE}, ax)
    _shade(layer, np.isinf(layer.values), _INFEASIBLE, ax)
    return ax


def draw_region(picture: Picture, ax: Axes | None) -> Axes:
    """A map in two colours. Along one axis, each layer is a row of it."""
    ax, layer = _titled(picture, ax), picture.layers[0]
    if len(layer.dimensions) == 2:
        strips = [layer]
    else:
        strips = [
            Layer("", (*own.dimensions, Dimension("", np.array([row]))), own.values[:, None])
            for row, own in enumerate(picture.layers)
        ]
    for strip in strips:
        _shade(strip, np.isfinite(strip.values), _FEASIBLE, ax)
        _shade(strip, np.isinf(strip.values), _INFEASIBLE, ax)
    if len(layer.dimensions) == 1:
        Dimension.of_labels("", [own.label for own in picture.layers]).label(ax.yaxis)
    _key({"feasible": _FEASIBLE, "infeasible": _INFEASIBLE}, ax)
    return ax


def _titled(picture: Picture, ax: Axes | None) -> Axes:
    ax = axes_or_new(ax)
    ax.set_title(plain(textwrap.fill(picture.title, 60)))
    return ax


def _lines(picture: Picture, ax: Axes) -> None:
    from matplotlib import cm, colormaps, colors

    layers, count = picture.layers, len(picture.layers)
    # The palest end of the scale is hard to see on white.
    shades = colormaps["viridis"](np.linspace(0, 0.88, count))
    # Policies often coincide, and a wider line still shows beneath a thinner one.
    widths = np.linspace(3 if 1 < count <= _MOST_IN_A_LEGEND else 1.5, 1.5, count)
    for layer, shade, width in zip(layers, shades, widths, strict=True):
        [along] = layer.dimensions
        values = np.where(np.isfinite(layer.values), layer.values, np.nan)
        ax.plot(
            along.points,
            values,
            label=legend_entry(layer.label),
            color=shade if count > 1 else None,
            **{"linewidth": width} | _style(along, values, picture.whole),
        )
        # An infeasible end of the range must show as a gap, and not be cropped.
        ax.update_datalim([(point, 0) for point in along.points[[0, -1]]], updatey=False)
    ax.autoscale_view()
    along.label(ax.xaxis)
    Dimension(picture.quantity, np.empty(0), picture.whole).label(ax.yaxis)
    ax.grid(alpha=0.25)
    if count > _MOST_IN_A_LEGEND:
        scale = cm.ScalarMappable(
            colors.Normalize(-0.5, count - 0.5), colors.ListedColormap(shades)
        )
        ticks = np.linspace(0, count - 1, 5).round().astype(int)
        bar = ax.figure.colorbar(scale, ax=ax)
        bar.set_ticks(ticks.tolist(), labels=[plain(layers[tick].label) for tick in ticks])
    elif count > 1:
        ax.legend(fontsize="small")


def _style(along: Dimension, values: Floats, whole: bool) -> dict[str, Any]:
    dots = {"marker": "o", "markersize": 4}
    if along.discrete and len(values) <= _MOST_MARKERS:
        return dots | {"linestyle": ":", "linewidth": 1}
    there = np.pad(np.isfinite(values), 1)
    alone = there[1:-1] & ~there[:-2] & ~there[2:]
    steps = {"drawstyle": "steps-mid"} if along.discrete or whole else {}
    return steps | (dots | {"markevery": alone.tolist()} if alone.any() else {})


def _cells(layer: Layer, values: Floats, ax: Axes, **style: Any) -> QuadMesh:
    across, up = layer.dimensions
    mesh = ax.pcolormesh(_edges(across), _edges(up), values.T, rasterized=True, **style)
    across.label(ax.xaxis)
    up.label(ax.yaxis)
    return mesh


def _shade(layer: Layer, where: Mask, colour: str, ax: Axes) -> None:
    from matplotlib.colors import ListedColormap

    _cells(layer, np.ma.array(np.ones(where.shape), mask=~where), ax, cmap=ListedColormap([colour]))


def _edges(dimension: Dimension) -> Floats:
    """A cell reaches halfway to its neighbours, and no further than a continuous state's range."""
    points = dimension.points
    margin = 0.5 if dimension.discrete or len(points) == 1 else 0
    return np.r_[points[0] - margin, (points[1:] + points[:-1]) / 2, points[-1] + margin]


def _key(colours: dict[str, str], ax: Axes) -> None:
    from matplotlib.patches import Patch

    patches = [Patch(facecolor=own, edgecolor="0.4", label=name) for name, own in colours.items()]
    ax.legend(handles=patches, loc="upper right", framealpha=0.95)
