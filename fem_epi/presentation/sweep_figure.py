"""The bifurcation diagram of a sweep: R0 above, and the equilibria with their stability below."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.optimize import linear_sum_assignment

from fem_epi.analysis.results import Equilibrium
from fem_epi.analysis.sweeps.sweep import Sweep
from fem_epi.analysis.sweeps.thresholds import R0_ONE, branch, distance
from fem_epi.case.case import Case
from fem_epi.presentation.style import COLOURS, GREY, literal, rendered, styled_figure

_LINES: dict[str, Any] = {
    "stable": "-",
    "unstable": (0, (4, 2)),
    "unstable to patterns": (0, (1, 1.2)),
    "marginal": "-.",
}
_MARKERS = {
    R0_ONE: "o",
    "fold": "s",
    "Hopf": "D",
    "Turing": "^",
    "wave": "v",
    "Turing band": "<",
    "transcritical": "P",
}


@dataclass
class _Curve:
    label: str
    line: str
    values: list[float]
    heights: list[float]


def bifurcation_diagram(result: Sweep, case: Case) -> tuple[bytes, bytes]:
    """As PNG and as SVG."""
    values = np.array([value for value, _ in result.samples])
    numbers = np.array([point.leading_R0 for _, point in result.samples], float)
    with_R0 = bool((np.isfinite(numbers) & (numbers > 0)).any())
    # Under seasons the equilibria are those of frozen rates, which the periodic threshold does not bear on.
    periodic = with_R0 and any(point.periodic for _, point in result.samples)
    ratios = [1, 2.4] if with_R0 and not periodic else [1]
    with styled_figure(7.0, 2.6 + 1.2 * len(ratios)) as figure:
        panels = figure.subplots(len(ratios), sharex=True, height_ratios=ratios, squeeze=False)[:, 0]
        if with_R0:
            panels[0].axhline(1, color=GREY, linewidth=0.8)
            panels[0].plot(values, numbers, color="black")
            panels[0].set_ylabel("periodic " * periodic + r"$\mathcal{R}_0$")
        handles = [] if periodic else _draw_branches(panels[-1], result, case)
        handles += _draw_thresholds(list(panels), result, case, periodic)
        if handles:
            panels[-1].legend(handles=handles, loc="upper left", bbox_to_anchor=(1.01, 1), handlelength=2.6)
        panels[-1].set(xlabel=literal(result.name), xlim=(values[0], values[-1]))
        panels[0].set_title(literal(case.title), wrap=True)
        figure.align_ylabels()
        return rendered(figure, "png"), rendered(figure, "svg")


def _shown(case: Case) -> tuple[str, ...]:
    return case.model.infected or case.compartments


def _draw_branches(panel: Axes, result: Sweep, case: Case) -> list[Line2D]:
    span = result.samples[-1][0] - result.samples[0][0]
    curves = [curve for curve in _curves(result, case) if np.ptp(curve.values) > 1e-5 * span]
    labels = dict.fromkeys(curve.label for curve in curves)
    colours = {label: COLOURS[index % 7] for index, label in enumerate(sorted(labels))}
    for curve in curves:
        panel.plot(curve.values, curve.heights, color=colours[curve.label], linestyle=_LINES[curve.line])
    spatial = any(point.spatial is not None for _, point in result.samples)
    total = " + ".join(_shown(case)) if len(_shown(case)) <= 4 else "total infected"
    panel.set_ylabel(literal(f"{total} at equilibrium ({'mean ' * spatial}density)"))
    keys = [Line2D([], [], color=colour, label=literal(label)) for label, colour in colours.items()][:12]
    used = {curve.line for curve in curves}
    return keys + [Line2D([], [], color=GREY, linestyle=_LINES[n], label=n) for n in _LINES if n in used]


def _curves(result: Sweep, case: Case) -> list[_Curve]:
    """Each equilibrium continues the nearest one of its branch at the value before."""
    curves: list[_Curve] = []
    ends: list[tuple[Equilibrium, _Curve]] = []
    for value, point in result.samples:
        earlier = dict(_matches(point.equilibria, [each for each, _ in ends]))
        following = []
        for index, each in enumerate(point.equilibria):
            height = sum(each.state[name] for name in _shown(case))
            curve = ends[earlier[index]][1] if index in earlier else None
            if curve is not None:
                curve.values.append(value)
                curve.heights.append(height)
            if curve is None or curve.line != _line(each):
                curves.append(curve := _Curve(_label(each, case), _line(each), [value], [height]))
            following.append((each, curve))
        ends = following
    return curves


def _matches(new: tuple[Equilibrium, ...], old: list[Equilibrium]) -> Iterator[tuple[int, int]]:
    if new and old:
        costs = np.array([[distance(a, b) + 10 * (branch(a) != branch(b)) for b in old] for a in new])
        yield from (pair for pair in zip(*linear_sum_assignment(costs), strict=True) if costs[pair] < 10)


def _line(each: Equilibrium) -> str:
    return "unstable to patterns" if each.instability in ("Turing", "wave") else each.verdict


def _label(each: Equilibrium, case: Case) -> str:
    absent = [name for name, value in each.state.items() if value == 0]
    label: str = each.kind if case.model.infected else "equilibrium"
    if each.kind == "endemic" and absent:
        label += f", no {', '.join(absent[:3])}{', ...' * (len(absent) > 3)}"
    elif not any(each.state.values()):
        label = "no population"
    return label if each.piece is None or each.kind != "endemic" else f"{label}, piece {each.piece}"


def _draw_thresholds(panels: list[Axes], result: Sweep, case: Case, periodic: bool) -> list[Line2D]:
    keys: dict[str, Line2D] = {}
    for each in result.thresholds:
        for panel in panels:
            panel.axvline(each.value, color="#cccccc", linewidth=0.7, zorder=0)
        if each.state is None and each.kind != R0_ONE:
            continue
        height = sum(each.state[name] for name in _shown(case)) if each.state else 0.0
        height = 1.0 if periodic else height
        alike = [other.value for other in result.thresholds if other.kind == each.kind]
        name = r"$\mathcal{R}_0 = 1$" if each.kind == R0_ONE else each.kind
        label = f"{name} at {', '.join(f'{value:.4g}' for value in alike)}" if len(alike) <= 2 else name
        style: dict[str, Any] = {
            "marker": _MARKERS.get(each.kind, "X"),
            "color": "black",
            "markerfacecolor": "white",
        }
        keys[each.kind] = panels[-1].plot(each.value, height, linestyle="", label=label, **style)[0]
    return list(keys.values())
