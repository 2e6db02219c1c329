"""Maps of a density at several times on one colour scale, and the map of risk."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise
from typing import Literal

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fem_epi.arrays import Floats, Indices
from fem_epi.presentation.figures.drawing import Drawing, finished, plain_decades, text
from fem_epi.presentation.figures.frames import COLOUR_MAP, Frames, Scale, scale_for
from fem_epi.presentation.figures.labels import Labels
from fem_epi.presentation.figures.panels import Panel
from fem_epi.presentation.figures.raster import Raster
from fem_epi.presentation.style import styled_figure

_WIDTH = 7.2  # inches: a journal's page
_MOST_VECTOR_LINES = 6_000  # segments; more would bloat the file and hide the colours
_PIXELS = 640  # along a panel, which at this width makes 300 to the inch


class Atlas:
    """Draws nodal values on the panels of one mesh."""

    def __init__(self, panels: Sequence[Panel], labels: Labels) -> None:
        self.panels, self.labels = panels, labels

    @cached_property
    def rasters(self) -> list[Raster]:
        return [Raster(panel, _PIXELS if len(self.panels) == 1 else 480) for panel in self.panels]

    @cached_property
    def lines(self) -> list[Floats]:
        return [raster.visible_lines() for raster in self.rasters]

    def paint(self, axes: Axes, index: int, values: Floats, scale: Scale) -> None:
        raster, panel, lines = self.rasters[index], self.panels[index], self.lines[index]
        colours = matplotlib.colormaps[COLOUR_MAP](scale.fractions(raster.image(values)), bytes=True)
        colours[..., :3] = colours[..., :3] * raster.light[..., None]
        (left, bottom), (right, top) = panel.low, panel.low + panel.size
        axes.imshow(colours, origin="lower", extent=(left, right, bottom, top), interpolation="none")
        broken = np.concatenate([lines, np.full((len(lines), 1, 2), np.nan)], axis=1).reshape(-1, 2)
        (drawn,) = axes.plot(*broken.T, color="white", alpha=0.7, linewidth=0.35, scalex=False, scaley=False)
        if len(lines) > _MOST_VECTOR_LINES:
            drawn.set(rasterized=True, linewidth=0.15, alpha=0.5)
        axes.tick_params(labelsize=7, length=2)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=1))
        if not panel.axes:
            axes.set(xticks=[], yticks=[])
            axes.spines[:].set_visible(False)

    def snapshots(self, frames: Frames, name: str) -> Drawing:
        """Six times of a map; for several panels, a row for each and five times."""
        values, scale, single = frames.values[name], scale_for(frames.values[name]), len(self.panels) == 1
        moments = telling_moments(values, 6 if single else 5)
        columns = min(len(moments), 3 if single else 5)
        rows = -(-len(moments) // columns) if single else len(self.panels)
        with styled_figure(_WIDTH, self._height(rows, columns)) as figure:
            figure.set_layout_engine("compressed" if single else "constrained")
            ratios = None if single else [self._aspect(index) for index in range(rows)]
            grid = figure.subplots(rows, columns, squeeze=False, height_ratios=ratios)
            for (row, column), axes in np.ndenumerate(grid):
                index, place = (0, row * columns + column) if single else (row, column)
                if place >= len(moments):
                    axes.remove()
                    continue
                self.paint(axes, index, values[moments[place]], scale)
                self._name_axes(axes, index, first=column == 0, last=row == rows - 1 or not single)
                if single or row == 0:
                    axes.set_title(text(self.labels.brief(frames.times[moments[place]])), fontsize=9)
            colour_bar(figure, figure.axes, scale, self.labels.density(name))
            kind = "logarithmic" if scale.log else "linear"
            return finished(figure, f"map_{name}", f"The density of {name}, on one {kind} colour scale.")

    def risk(self, values: Floats) -> Drawing:
        scale, count = scale_for(values[None]), len(self.panels)
        columns, rows = min(count, 2), -(-count // 2)
        with styled_figure(4.6 if count == 1 else _WIDTH, 3.6 if count <= 2 else 5.4) as figure:
            for index, axes in enumerate(figure.subplots(rows, columns, squeeze=False).ravel()):
                self.paint(axes, index, values, scale)
                self._name_axes(axes, index, first=True, last=True)
            colour_bar(figure, figure.axes, scale, "relative risk")
            return finished(figure, "risk", RISK_CAPTION)

    def _name_axes(self, axes: Axes, index: int, first: bool, last: bool) -> None:
        panel = self.panels[index]
        right, up = panel.axes or ("", "")
        axes.tick_params(labelleft=first, labelbottom=last)
        if first:
            axes.set_ylabel("\n".join(map(text, filter(None, (panel.title, up)))), fontsize=8)
        if last:
            axes.set_xlabel(text(right), fontsize=8)

    def _aspect(self, index: int) -> float:
        width, height = self.panels[index].size
        return float(np.clip(height / width, 0.45, 1.6))

    def _height(self, rows: int, columns: int) -> float:
        side = min((_WIDTH - 1.6) / columns, 3.0)
        if len(self.panels) == 1:
            return rows * (side * self._aspect(0) + 0.3) + 0.45
        return sum(side * self._aspect(row) + 0.4 * bool(self.panels[row].axes) for row in range(rows)) + 0.4


RISK_CAPTION = "Where an outbreak would take hold: the eigenfunction that belongs to R0, with a peak of 1."


def colour_bar(figure: Figure, beside: Sequence[Axes], scale: Scale, label: str) -> None:
    extend: Literal["min", "neither"] = "min" if scale.log else "neither"
    colours = ScalarMappable(scale.norm, COLOUR_MAP)
    bar = figure.colorbar(colours, ax=list(beside), extend=extend, shrink=0.85, aspect=28, pad=0.02)
    bar.set_label(text(label), fontsize=9)
    bar.ax.tick_params(labelsize=8)
    if scale.log and scale.high > 10 * scale.low:
        plain_decades(bar.ax.yaxis)


def telling_moments(values: Floats, count: int) -> Indices:
    """Evenly spaced frames from the start until the picture has all but stopped changing."""
    change = np.cumsum([0.0, *(np.abs(b - a).sum() for a, b in pairwise(values))])
    last = int(np.searchsorted(change, 0.98 * change[-1]))
    if last > 0.7 * len(values) or not change[-1]:
        return np.unique(np.linspace(0, len(values) - 1, count).round().astype(int))
    early = np.linspace(0, max(last, count - 2), count - 1).round().astype(int)
    return np.unique(np.minimum([*early, len(values) - 1], len(values) - 1))
