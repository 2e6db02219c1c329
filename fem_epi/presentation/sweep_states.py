"""The states of a sweep at chosen values: profiles on a line, maps on a surface, or phase portraits."""

from collections.abc import Sequence
from textwrap import wrap
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.tri import Triangulation

from fem_epi.analysis.branches.records import Branch, Point
from fem_epi.analysis.sweeps.sweep import Sweep
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.domain.mesh import Mesh
from fem_epi.presentation.figures.drawing import text
from fem_epi.presentation.figures.phase_plane import add_flow, frame
from fem_epi.presentation.style import GREY, styled_figure
from fem_epi.presentation.sweep_figure import LINES, colours
from fem_epi.presentation.sweep_style import figure_files, shown_label, shown_names, symbol

Found = list[tuple[Branch, Point]]
MOST_VALUES = _MOST_MAPS = 4


def states_figure(result: Sweep, case: Case, values: Sequence[float]) -> dict[str, bytes]:
    """Returns the files by name, or none if there is nothing to draw. With no `values`, it chooses three."""
    mesh = case.mesh
    uneven = [each for each in result.branches if not each.uniform and each.label != "disease-free"]
    if not values:
        special = uneven or [each for each in result.branches if each.kind == "cycle"]
        held = sorted({point.value for each in special for point in each.points} & set(result.axis.values))
        values = sorted({held[round(share * (len(held) - 1))] for share in (0.15, 0.5, 0.85)}) if held else []
    rows = {value: found for value in values if (found := _at(result, value))}
    flat = mesh is not None and not mesh.points[:, mesh.dimension :].any() and mesh.dimension < 3
    if not rows or (uneven and not flat) or len(case.compartments) < 2 - bool(uneven):
        return {}
    if uneven and mesh is not None and mesh.dimension == 2:
        with styled_figure(7.2, 0.4 + 2.1 * len(rows)) as figure:
            _maps(figure, rows, result, case, mesh)
            return figure_files(figure, "states", case)
    others = [name for name in case.compartments if name not in shown_names(case)][:1] if uneven else []
    columns, levels = len(rows), 1 + len(others)
    with styled_figure(1.2 + 2.0 * max(columns, 2), 1.1 + 2.0 * levels) as figure:
        chosen = colours([each.label for each in result.branches])
        grid = figure.subplots(levels, columns, squeeze=False, sharex="col")
        for panels, (value, found) in zip(grid.T, rows.items(), strict=True):
            panels[0].set_title(_title(result, value))
            if not uneven:
                _portrait(panels[0], found, result.case_from(found[0][1]), chosen)
                continue
            meshed = result.case_from(found[0][1]).mesh  # which a swept length has stretched
            assert meshed is not None
            for panel, names in zip(panels, [shown_names(case), others], strict=False):
                _profiles(panel, found, meshed, names, chosen)
            panels[-1].set_xlabel("x")
        if uneven:
            for panel, label in zip(grid[:, 0], [shown_label(case), *map(symbol, others)], strict=True):
                panel.set_ylabel(label)
        drawn = {each.label for found in rows.values() for each, _ in found}
        keys = [
            Line2D([], [], color=c, label=f" {text(label, 30)}")
            for label, c in chosen.items()
            if label in drawn
        ]
        keys += [
            Line2D([], [], color=GREY, linestyle=LINES[name], label=f" {name}")
            for name in ("stable", "unstable")
        ]
        figure.legend(handles=keys[-12:], loc="outside lower center", ncols=3 + (columns > 2) * 2)
        return figure_files(figure, "states", case)


def _at(result: Sweep, value: float) -> Found:
    points = ((each, point) for each in result.branches for point in each.points)
    return [(each, point) for each, point in points if abs(point.value - value) <= 1e-8 * abs(value)]


def _title(result: Sweep, value: float) -> str:
    return f"{symbol(result.name)} = {value:.4g}"


def _total(point: Point, names: Sequence[str]) -> Floats:
    return point.state[:, np.isin(list(point.mean), names)].sum(axis=1)


def _pen(each: Branch, point: Point, chosen: dict[str, str]) -> dict[str, Any]:
    return {
        "color": chosen[each.label],
        "linestyle": LINES["stable" if point.stable else "unstable"],
        "linewidth": 1.2 + 0.6 * point.stable,
    }


def _profiles(panel: Axes, found: Found, mesh: Mesh, names: Sequence[str], chosen: dict[str, str]) -> None:
    x, sites = mesh.points[mesh.cells, 0], mesh.sites
    order = np.argsort(x, axis=1) + 2 * np.arange(len(x))[:, None]
    order = order[np.argsort(x.min(axis=1))].ravel()
    for each, point in (pair for pair in found if pair[0].kind == "steady"):
        values = np.broadcast_to(_total(point, names), len(sites))[sites.cells]
        panel.plot(x.ravel()[order], values.ravel()[order], **_pen(each, point, chosen))
    panel.set_xlim(x.min(), x.max())


def _portrait(panel: Axes, found: Found, case: Case, chosen: dict[str, str]) -> None:
    names = list(found[0][1].mean)
    up = next((name for name in ("I", *case.model.infected) if name in case.model.infected), names[1])
    pair = next(name for name in names if name != up), up
    paths = [point.state[:, [names.index(name) for name in pair]].T for _, point in found]
    for (each, point), path in zip(found, paths, strict=True):
        pen = _pen(each, point, chosen)
        if each.kind == "steady":
            pen |= {"marker": "o", "markerfacecolor": pen["color"] if point.stable else "white", "zorder": 4}
        panel.plot(*np.c_[path, path[:, :1]], **pen)
    cycles = [path for (each, _), path in zip(found, paths, strict=True) if each.kind == "cycle"]
    frame(panel, np.hstack(cycles or paths))
    add_flow(panel, case, pair)
    panel.set(xlabel=symbol(pair[0]), ylabel=symbol(pair[1]))
    panel.locator_params(nbins=4)


def _map(panel: Axes, mesh: Mesh, values: Floats, limits: dict[str, Any]) -> Any:
    sites = mesh.sites
    points, cells = (mesh.points, mesh.cells) if mesh.mixed else (sites.points, sites.cells)
    triangles = Triangulation(points[:, 0], points[:, 1], cells)
    if mesh.mixed:
        return panel.tripcolor(triangles, facecolors=sites.on_cells(values), **limits)
    return panel.tripcolor(triangles, values, shading="gouraud", **limits)


def _maps(figure: Figure, rows: dict[float, Found], result: Sweep, case: Case, mesh: Mesh) -> None:
    """Each row has the uneven states at one value, the stable first, on one scale of colours."""
    shown = {
        value: sorted(
            (pair for pair in found if not pair[0].uniform and _total(pair[1], shown_names(case)).any()),
            key=lambda pair: pair[1].growth,
        )[:_MOST_MAPS]
        for value, found in rows.items()
    }
    panels = figure.subplots(len(rows), max(1, *map(len, shown.values())), squeeze=False)
    for panel in panels.ravel():
        panel.set(aspect="equal", xticks=[], yticks=[], frame_on=False)
    for row, (value, found) in zip(panels, shown.items(), strict=True):
        row[0].set_ylabel(_title(result, value))
        totals = [_total(point, shown_names(case)) for _, point in found]
        for panel, (each, point), total in zip(row, found, totals, strict=False):
            limits = {"vmin": np.min(totals), "vmax": np.max(totals), "rasterized": True}
            image = _map(panel, mesh, total, limits)
            title = [*wrap(text(each.label, 44), 24), "stable" if point.stable else "unstable"]
            panel.set_title("\n".join(title), fontsize=8)
        if found:
            figure.colorbar(image, ax=list(row), label=shown_label(case), shrink=0.8)
