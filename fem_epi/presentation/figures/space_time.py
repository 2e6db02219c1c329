"""Densities on an interval: the surface over space and time that papers print."""

from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.mesh import Mesh
from fem_epi.output.apart import apart
from fem_epi.presentation.figures.drawing import SMALL, Drawing, finished, formula, mark_times, text
from fem_epi.presentation.figures.frames import Frames, evenly, scale_for
from fem_epi.presentation.figures.labels import Labels
from fem_epi.presentation.figures.maps import RISK_CAPTION
from fem_epi.presentation.style import styled_figure

_COLUMNS, _ROWS = 101, 61


def along(mesh: Mesh, most: int) -> tuple[Indices, Floats, str]:
    """Returns about `most` sites of an interval in order, their coordinate, and its name.

    Both sides of a border are among them, at the same place.
    """
    cut, axis = apart(mesh), int(np.argmax(np.ptp(mesh.points, axis=0)))
    places, side = cut.points[:, axis], np.empty(len(cut.points))
    side[cut.cells] = places[cut.cells].mean(axis=1, keepdims=True)
    order = np.lexsort((side, places))
    jumps = np.flatnonzero(np.diff(places[order]) == 0)
    order = order[
        np.union1d(evenly(len(order), most), [jumps, jumps + 1] if len(jumps) < most else jumps[:0])
    ]
    return cut.sites[order], places[order], "xyz"[axis]


def surface(mesh: Mesh, frames: Frames, name: str, labels: Labels, label: str = "") -> Drawing:
    """Draws `name` over an interval and time. Without a `label`, its values are densities."""
    sites, places, axis = along(mesh, _COLUMNS)
    count, caption = _unsettled(frames), f"{'' if label else 'The density of '}{name} over space and time."
    if count < len(frames.times):
        caption += f" Nothing changes visibly after {labels.moment(frames.times[count - 1])}."
    scale = scale_for(frames.values[name], log=False)
    # A face has one colour, so more rows than outputs keep a steep rise from showing as a stripe.
    times = np.union1d(frames.times[:count], np.linspace(0, frames.times[count - 1], _ROWS)[1:-1])
    values = np.column_stack([np.interp(times, frames.times, frames.values[name][:, site]) for site in sites])
    with styled_figure(4.6, 3.8) as figure:
        figure.set_layout_engine("none")  # which cannot see the labels of 3D axes
        axes: Any = figure.add_axes((0.06, 0.05, 0.92, 1.0), projection="3d")
        look = {"cmap": scale.colours, "norm": scale.norm, "linewidth": 0, "antialiased": False}
        axes.plot_surface(*np.meshgrid(places, times), values, rstride=1, cstride=1, rasterized=True, **look)
        # An early wave would hide the rest, so it goes to the back.
        means = values.mean(axis=1)
        axes.view_init(28, 38 if means[: len(means) // 2].max() > 1.15 * means[-1] else -128)
        axes.set_box_aspect((4, 4, 2.6), zoom=0.95)
        axes.set(xlabel=text(labels.length(axis)), zlim=(scale.low, scale.high))
        axes.zaxis.set_rotate_label(False)
        axes.set_zlabel(formula(label or labels.density(name)), labelpad=4, rotation=90)
        axes.tick_params(labelsize=8, pad=1)
        axes.locator_params(nbins=5)
        mark_times(axes.yaxis, times, labels)
        for each in (axes.xaxis, axes.yaxis, axes.zaxis):
            each.set_pane_color("white")
        return finished(figure, f"surface_{name}", caption)


def _unsettled(frames: Frames) -> int:
    """How many frames to draw: all, unless a flat plain would take up most of every surface."""
    moving = np.zeros(len(frames.times), bool)
    for values in frames.values.values():
        moving |= np.abs(values - values[-1]).max(axis=1) > 0.005 * np.ptp(values)
    count = max(2 + int(np.flatnonzero(moving).max(initial=0)), 11)
    return count if moving.any() and count < len(moving) / 2 else len(moving)


def risk_profile(mesh: Mesh, values: Floats, labels: Labels) -> Drawing:
    sites, places, axis = along(mesh, 5000)
    with styled_figure(*SMALL) as figure:
        axes = figure.subplots()
        axes.plot(places, values[sites])
        axes.set(xlabel=text(labels.length(axis)), ylabel="relative risk", ylim=(0, 1.05))
        return finished(figure, "risk", RISK_CAPTION)
