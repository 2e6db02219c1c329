"""The diagram of two parameters: curves and special points, on areas shaded by what is stable."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.patches import Patch
from scipy import ndimage
from scipy.spatial import KDTree

from fem_epi.analysis.branches.plane import Diagram
from fem_epi.analysis.branches.records import R0_ONE
from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.presentation.figures.drawing import text
from fem_epi.presentation.style import COLOURS, GREY, styled_figure
from fem_epi.presentation.sweep_style import R0, figure_files, kind_name, set_axis

_PIXELS = 360
_PENS: dict[str, tuple[str, Any]] = {
    R0_ONE: ("black", "-"),
    "fold": (COLOURS[0], "-"),
    "Hopf": (COLOURS[1], (0, (5, 1.5))),
    "Turing": (COLOURS[2], (0, (1, 1))),
    "transcritical": (COLOURS[3], "-."),
    "period doubling": (COLOURS[4], "-"),
}
_SPECIAL = {"Bogdanov-Takens": "o", "Bautin": "D", "cusp": "^", "Turing-Hopf": "s"}


def plane_diagram(result: Diagram, case: Case) -> dict[str, bytes]:
    """Returns the figure's files by name."""
    with styled_figure(7.2, 4.4) as figure:
        panel = figure.subplots()
        keys: dict[str, Any] = {}
        for curve in result.curves:
            colour, line = _PENS.get(curve.kind, (COLOURS[5], "--"))
            dot = "." * (len(curve.points) == 1)
            keys[kind_name(curve.kind)] = panel.plot(
                *curve.points.T, color=colour, linestyle=line, marker=dot
            )[0]
        for each in result.special:
            pen: dict[str, Any] = {"color": "black", "markerfacecolor": "white", "zorder": 5}
            keys[each.kind.replace("-", "–")] = panel.plot(*each.at, _SPECIAL[each.kind], **pen)[0]
        keys |= _contours(panel, result) | _shade(panel, result)
        for which, axis in zip("xy", result.axes, strict=True):
            set_axis(panel, which, axis)
        panel.legend(keys.values(), [f" {key}" for key in keys], loc="upper left", bbox_to_anchor=(1.01, 1))
        return figure_files(figure, "diagram", case)


def _contours(panel: Axes, result: Diagram) -> dict[str, Any]:
    (across, columns), (up, rows) = (np.unique(axis.values, return_index=True) for axis in result.axes)
    numbers = np.ma.masked_invalid(result.R0[np.ix_(rows, columns)])
    if not numbers.count() or np.ptp(numbers) <= 1e-9 * numbers.max():
        return {}
    ladder = np.outer(10.0 ** np.arange(-2, 4), [1, 1.5, 2, 3, 5]).ravel()
    levels = ladder[(ladder > numbers.min()) & (ladder < numbers.max()) & (ladder != 1)]
    if len(levels) < 2:
        levels = np.setdiff1d(np.linspace(numbers.min(), numbers.max(), 6)[1:-1].round(2), [1])
    lines = panel.contour(across, up, numbers, levels[:: 1 + len(levels) // 9], colors=GREY, linewidths=0.5)
    panel.clabel(lines, fmt="%g", fontsize=7)
    return {f"contours of {R0}": panel.plot([], [], color=GREY, linewidth=0.5)[0]}


def _places(result: Diagram, points: Any) -> Floats:
    return np.array(
        [[axis.place(value) for axis, value in zip(result.axes, row, strict=False)] for row in points]
    )


def _areas(result: Diagram) -> Indices:
    """Numbers the areas into which the curves cut a picture of the plane. The curves' own pixels get 0."""
    free = np.ones((_PIXELS, _PIXELS), bool)
    for curve in (each for each in result.curves if len(each.points) > 1):
        places = _places(result, curve.points)
        lengths = np.r_[0, np.cumsum(np.linalg.norm(np.diff(places, axis=0), axis=1))]
        along = np.linspace(0, lengths[-1], 2 + int(3 * _PIXELS * lengths[-1]))
        free[
            tuple(
                (np.interp(along, lengths, each) * _PIXELS).astype(int).clip(0, _PIXELS - 1)
                for each in places.T
            )
        ] = False
    return ndimage.label(free)[0]


def _shade(panel: Axes, result: Diagram) -> dict[str, Any]:
    """Each pixel takes after the nearest sample in its own area. An area with no sample stays white."""
    areas, places = _areas(result), _places(result, result.stable)
    sets = sorted({names for *_, names in result.stable}, key=lambda names: (not names, len(names), names))
    kinds, owners = np.array([sets.index(names) for *_, names in result.stable]), _owners(areas, places)
    picture = np.full(areas.shape, -1)
    for area in np.unique(owners[owners > 0]):
        pixels = np.argwhere(areas == area)
        nearest = KDTree(places[owners == area]).query((pixels + 0.5) / _PIXELS)[1]
        picture[tuple(pixels.T)] = kinds[owners == area][nearest]
    beside = ndimage.distance_transform_edt(areas == 0, return_distances=False, return_indices=True)
    tints = [
        1 - 0.25 * (1 - np.array(to_rgb(COLOURS[(0, 4, 2, 3, 1, 5, 7)[i % 7]] if names else GREY)))
        for i, names in enumerate(sets)
    ]
    edges = [[axis.value(place) for place in np.linspace(0, 1, _PIXELS + 1).tolist()] for axis in result.axes]
    panel.pcolormesh(
        *edges, np.array([*tints, np.ones(3)])[picture[tuple(beside)].T], rasterized=True, zorder=0
    )
    words = [
        "stable: " + ",\n   ".join(text(name, 30) for name in names) if names else "none of these is stable"
        for names in sets
    ]
    return {
        word: Patch(color=tuple(tint))
        for index, (word, tint) in enumerate(zip(words, tints, strict=True))
        if (picture == index).any()
    }


def _owners(areas: Indices, places: Floats) -> Indices:
    """Returns the area of each sample, or 0 if it is too near a curve to be sure of."""
    pixels = tuple((places * _PIXELS).astype(int).clip(0, _PIXELS - 1).T)
    return np.where(ndimage.minimum_filter(areas, 3)[pixels] > 0, areas[pixels], 0)
