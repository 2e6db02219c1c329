"""Densities on an interval: the surface over space and time that papers print."""

from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.mesh import Mesh
from fem_epi.output.figures.drawing import SMALL, Drawing, finished, text
from fem_epi.output.figures.frames import COLOUR_MAP, Frames, evenly, scale_for
from fem_epi.output.figures.labels import Labels
from fem_epi.output.figures.maps import RISK_CAPTION
from fem_epi.output.style import styled_figure


def along(mesh: Mesh, most: int) -> tuple[Indices, Floats, str]:
    """Up to `most` nodes of an interval in order, their coordinate, and its name."""
    axis = int(np.argmax(np.ptp(mesh.points, axis=0)))
    order = np.argsort(mesh.points[:, axis])[evenly(len(mesh.points), most)]
    return order, mesh.points[order, axis], "xyz"[axis]


def surface(mesh: Mesh, frames: Frames, name: str, labels: Labels) -> Drawing:
    nodes, places, axis = along(mesh, 61)
    values, scale = frames.values[name][:, nodes], scale_for(frames.values[name], log=False)
    with styled_figure(4.6, 3.8) as figure:
        figure.set_layout_engine("none")  # which cannot see the labels of 3D axes
        axes: Any = figure.add_axes((0.06, 0.05, 0.92, 1.0), projection="3d")
        look = {
            "cmap": COLOUR_MAP,
            "norm": scale.norm,
            "linewidth": 0.1,
            "edgecolor": "#00000050",
            "antialiased": True,
            "rasterized": True,
        }
        axes.plot_surface(*np.meshgrid(places, frames.times), values, rstride=1, cstride=1, **look)
        # A start that is higher than the end would hide the rest, so it goes to the back.
        axes.view_init(28, 38 if values[0].mean() > values[-1].mean() else -128)
        axes.set_box_aspect((4, 4, 2.6), zoom=0.95)
        axes.set(xlabel=text(labels.length(axis)), ylabel=text(labels.time), zlim=(scale.low, scale.high))
        axes.zaxis.set_rotate_label(False)
        axes.set_zlabel(text(labels.density(name)), labelpad=4, rotation=90)
        axes.tick_params(labelsize=8, pad=1)
        axes.locator_params(nbins=5)
        for each in (axes.xaxis, axes.yaxis, axes.zaxis):
            each.set_pane_color("white")
        return finished(figure, f"surface_{name}", f"The density of {name} over space and time.")


def risk_profile(mesh: Mesh, values: Floats, labels: Labels) -> Drawing:
    nodes, places, axis = along(mesh, 5000)
    with styled_figure(*SMALL) as figure:
        axes = figure.subplots()
        axes.plot(places, values[nodes])
        axes.set(xlabel=text(labels.length(axis)), ylabel="relative risk", ylim=(0, 1.05))
        return finished(figure, "risk", RISK_CAPTION)
