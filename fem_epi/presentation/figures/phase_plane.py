"""A run as a path through the plane of two compartments, with the equilibria."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fem_epi.analysis.results import Equilibrium
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.model.expressions import names_in
from fem_epi.model.program import Value, evaluate
from fem_epi.output.result import Result
from fem_epi.presentation.figures.drawing import SMALL, Drawing, finished, formula, legend, plain_numbers
from fem_epi.presentation.figures.labels import Labels, infected
from fem_epi.presentation.style import COLOURS, GREY, styled_figure

_FILLS = {"stable": "black", "unstable": "white", "marginal": "#aaaaaa"}
_MOST_PLANES = 3


def phase_planes(
    result: Result, labels: Labels, case: Case | None, equilibria: Sequence[Equilibrium]
) -> Iterator[Drawing]:
    """Draws the first uninfected compartment against each of the first infected ones."""
    names = result.compartments
    across = next((name for name in names if name not in infected(result)), names[0])
    others = [name for name in infected(result) or names if name != across]
    if len(result.times) > 1:
        for up in others[:_MOST_PLANES]:
            yield _plane(result, (across, up), labels, case, equilibria)


def _plane(
    result: Result,
    pair: tuple[str, str],
    labels: Labels,
    case: Case | None,
    equilibria: Sequence[Equilibrium],
) -> Drawing:
    path = np.array([result.totals[name] for name in pair]) / (result.mesh.measure if result.mesh else 1.0)
    mean = "mean " * (result.mesh is not None)
    caption = f"The {mean}{'densities' if mean else 'values'} of {pair[0]} and {pair[1]} as time goes on."
    with styled_figure(*SMALL) as figure:
        axes = figure.subplots()
        axes.plot(*path, color=COLOURS[0])
        keys = {"start": axes.plot(*path[:, 0], "s", color=COLOURS[0], markersize=8)[0]}
        frame(axes, path)
        limits = np.array([axes.get_xlim(), axes.get_ylim()])
        near = limits + np.ptp(limits, axis=1)[:, None] * [-0.5, 0.5]
        shown = [
            e
            for e in equilibria
            if e.piece is None and (np.clip(at := [e.state[n] for n in pair], *near.T) == at).all()
        ]
        for each in shown:
            pen: dict[str, Any] = {"markerfacecolor": _FILLS[each.verdict], "color": "black", "zorder": 4}
            keys[f"{each.verdict} equilibrium"] = axes.plot(
                each.state[pair[0]], each.state[pair[1]], "o", **pen
            )[0]
        frame(axes, np.column_stack([path, *([each.state[name] for name in pair] for each in shown)]))
        lengths = np.hypot(*np.diff(path) / np.ptp([axes.get_xlim(), axes.get_ylim()], axis=1)[:, None])
        _add_arrows(axes, path, np.cumsum(lengths))
        if lengths.max() > 0.25:
            caption += " The outputs are far apart; a smaller time.every would round the corners."
        if case is not None and add_flow(axes, case, pair):
            caption += (
                f" Grey lines are the paths of the well-mixed model. {pair[0]} is at rest on the dotted"
            )
            caption += f" lines, and {pair[1]} on the dash-dotted."
        for axis, name, values in zip((axes.xaxis, axes.yaxis), pair, path, strict=True):
            axis.set_label_text(formula(labels.density(mean + name)))
            plain_numbers(axis, values)
        axes.locator_params(axis="x", nbins=5)
        legend(figure, keys, 3)
        return finished(figure, f"phase_{pair[0]}_{pair[1]}", caption)


def _add_arrows(axes: Axes, path: Floats, travelled: Floats) -> None:
    if travelled[-1] > 0.05:
        for step in np.unique(np.searchsorted(travelled, travelled[-1] * np.array([0.25, 0.7]))):
            start, move = path[:, step], path[:, step + 1] - path[:, step]
            head = {
                "arrowstyle": "-|>",
                "color": COLOURS[0],
                "shrinkA": 0,
                "shrinkB": 0,
                "mutation_scale": 16,
            }
            axes.annotate("", tuple(start + 0.51 * move), tuple(start + 0.5 * move), arrowprops=head)


def frame(axes: Axes, path: Floats) -> None:
    """Sets the limits to hold a path, which has two rows, with a margin."""
    extents, sizes = np.ptp(path, axis=1), np.abs(path).max(axis=1)
    margins = 0.1 * np.where(extents > 1e-9 * sizes, extents, np.where(sizes > 0, sizes, 1.0))
    across, up = zip(path.min(axis=1) - margins, path.max(axis=1) + margins, strict=True)
    axes.set(xlim=across, ylim=up)


def add_flow(axes: Axes, case: Case, pair: tuple[str, str]) -> bool:
    """Draws the flow and the nullclines, if the plane is the whole state space and the rates never vary."""
    constants = case.parameters.constants
    if len(case.compartments) != 2 or case.couplings or not names_in(*case.sources) <= {*constants, *pair}:
        return False
    limits = axes.get_xlim(), axes.get_ylim()
    if any(high - low < 1e-6 * abs(high) for low, high in limits):
        return False
    x, y = np.meshgrid(*(np.linspace(max(low, 1e-9 * high), high, 200) for low, high in limits))
    values: dict[str, Value] = {**constants, pair[0]: x.ravel(), pair[1]: y.ravel()}
    with np.errstate(all="ignore"):
        rates = [evaluate(case.sources[case.compartments.index(name)], values) for name in pair]
    across, up = (np.ma.masked_invalid(np.broadcast_to(rate, x.size).reshape(x.shape)) for rate in rates)
    axes.streamplot(x, y, across, up, color="#c4c4c4", linewidth=0.6, density=0.6, arrowsize=0.7, zorder=1)
    for rate, line in ((across, "dotted"), (up, "dashdot")):
        if rate.count() and rate.min() < 0 < rate.max():
            axes.contour(x, y, rate, [0], colors=GREY, linewidths=0.9, linestyles=line, zorder=1.5)
    axes.set(xlim=limits[0], ylim=limits[1])
    return True
