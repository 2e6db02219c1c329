"""Maps of a density at several times on one colour scale, and the map of risk."""

from collections.abc import Mapping, Sequence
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
from fem_epi.domain.mesh import Mesh
from fem_epi.presentation.figures.drawing import (
    Drawing,
    finished,
    formula,
    plain_decades,
    plain_numbers,
    text,
)
from fem_epi.presentation.figures.frames import Frames, Scale, scale_for
from fem_epi.presentation.figures.labels import Labels
from fem_epi.presentation.figures.panels import Panel, panels_of
from fem_epi.presentation.figures.raster import Raster
from fem_epi.presentation.style import styled_figure

_WIDTH = 7.2  # inches: a journal's page
_MOST_VECTOR_LINES = 6_000  # segments; more would bloat the file and hide the colours
_PIXELS = 640  # along a panel, which at this width makes 300 to the inch
_BLANK = (200, 200, 200, 255)  # of land that has no value


class Atlas:
    """Draws values by site on the panels of one mesh."""

    def __init__(self, panels: Sequence[Panel], labels: Labels) -> None:
        self.panels, self.labels = panels, labels

    @classmethod
    def of(cls, mesh: Mesh, labels: Labels) -> "Atlas":
        return cls(panels_of(mesh, labels), labels)

    @cached_property
    def rasters(self) -> list[Raster]:
        return [Raster(panel, _PIXELS if len(self.panels) == 1 else 480) for panel in self.panels]

    @cached_property
    def lines(self) -> list[Floats]:
        return [raster.visible_lines() for raster in self.rasters]

    def paint(self, axes: Axes, index: int, values: Floats, scale: Scale) -> None:
        """Draws the panel `index` on `axes`, coloured by `values`."""
        raster, panel, lines = self.rasters[index], self.panels[index], self.lines[index]
        image = raster.image(values)
        colours = matplotlib.colormaps[scale.colours](scale.fractions(image), bytes=True)
        colours[raster.inside & np.isnan(image)] = _BLANK
        colours[..., :3] = colours[..., :3] * raster.light[..., None]
        (left, bottom), (right, top) = panel.low, panel.low + panel.size
        axes.imshow(colours, origin="lower", extent=(left, right, bottom, top), interpolation="none")
        broken = np.concatenate([lines, np.full((len(lines), 1, 2), np.nan)], axis=1).reshape(-1, 2)
        pen = "white" if scale.low >= 0 else "#444444"
        (drawn,) = axes.plot(*broken.T, color=pen, alpha=0.7, linewidth=0.35, scalex=False, scaley=False)
        if len(lines) > _MOST_VECTOR_LINES:
            drawn.set(rasterized=True, linewidth=0.15, alpha=0.5)
        axes.tick_params(labelsize=7, length=2)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], min_n_ticks=1))
        if not panel.axes:
            axes.set(xticks=[], yticks=[])
            axes.spines[:].set_visible(False)

    def snapshots(self, frames: Frames, name: str, label: str = "") -> Drawing:
        """Draws five or six telling times. Without a `label`, the values are densities."""
        values, scale = frames.values[name], scale_for(frames.values[name])
        moments = telling_moments(np.nan_to_num(values), 6 if len(self.panels) == 1 else 5)
        maps = [(self.labels.brief(frames.times[moment]), values[moment]) for moment in moments]
        subject, kind = name if label else f"The density of {name}", "logarithmic" if scale.log else "linear"
        caption = f"{subject}, on one {kind} colour scale."
        return self._grid(maps, scale, label or self.labels.density(name), f"map_{name}", caption)

    def side_by_side(
        self, maps: Mapping[str, Floats], scale: Scale, label: str, stem: str, caption: str
    ) -> Drawing:
        """Draws values by site under each title of `maps`, with one colour bar that is called `label`."""
        return self._grid(list(maps.items()), scale, label, stem, caption)

    def _grid(
        self, maps: Sequence[tuple[str, Floats]], scale: Scale, label: str, stem: str, caption: str
    ) -> Drawing:
        """A single panel is repeated in rows of three. Of several, each has a row."""
        single = len(self.panels) == 1
        columns = min(len(maps), 3) if single else len(maps)
        rows = -(-len(maps) // columns) if single else len(self.panels)
        with styled_figure(_WIDTH, self._height(rows, columns)) as figure:
            figure.set_layout_engine("compressed" if single else "constrained")
            ratios = None if single else [self._aspect(index) for index in range(rows)]
            grid = figure.subplots(rows, columns, squeeze=False, height_ratios=ratios)
            for (row, column), axes in np.ndenumerate(grid):
                index, place = (0, row * columns + column) if single else (row, column)
                if place >= len(maps):
                    axes.remove()
                    continue
                self.paint(axes, index, maps[place][1], scale)
                self._name_axes(axes, index, first=column == 0, last=row == rows - 1 or not single)
                if single or row == 0:
                    axes.set_title(text(maps[place][0]), fontsize=9)
            colour_bar(figure, figure.axes, scale, label)
            return finished(figure, stem, caption)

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
    colours = ScalarMappable(scale.norm, scale.colours)
    bar = figure.colorbar(colours, ax=list(beside), extend=extend, shrink=0.85, aspect=28, pad=0.02)
    bar.set_label(formula(label, 60), fontsize=9)
    bar.ax.tick_params(labelsize=8)
    if scale.log and scale.high > 10 * scale.low:
        plain_decades(bar.ax.yaxis)
    elif not scale.log:
        plain_numbers(bar.ax.yaxis, np.array([scale.low, scale.high]))


def telling_moments(values: Floats, count: int) -> Indices:
    """Chooses the first frame, the last and the peak, and evenly spaced ones while the picture changes."""
    change = np.cumsum([0.0, *(np.abs(b - a).sum() for a, b in pairwise(values))])
    end = len(values) - 1
    first, last = np.searchsorted(change, np.array([0.02, 0.98]) * change[-1])
    first = first if first > 0.15 * len(values) else 0
    last = last if change[-1] and last <= 0.7 * len(values) else end
    between = count - (first > 0) - (last < end)
    chosen = np.linspace(first, max(last, first + between - 1), between).round().astype(int)
    chosen = np.unique(np.minimum([0, *chosen, end], end))
    if (peak := int(values.sum(axis=1).argmax())) not in chosen and len(chosen) > 2:
        chosen[1 + np.argmin(np.abs(chosen[1:-1] - peak))] = peak
    return chosen
