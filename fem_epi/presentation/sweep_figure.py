"""The bifurcation diagram of a sweep: R0, the states and their stability, and what is shown."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from scipy.optimize import linear_sum_assignment

from fem_epi.analysis.branches.records import R0_ONE, SEASONAL, Branch, Point
from fem_epi.analysis.results import Equilibrium
from fem_epi.analysis.sweeps.sweep import Sweep
from fem_epi.analysis.sweeps.thresholds import branch, distance
from fem_epi.case.case import Case
from fem_epi.presentation.figures.drawing import text
from fem_epi.presentation.style import COLOURS, GREY, styled_figure
from fem_epi.presentation.sweep_style import (
    R0,
    figure_files,
    kind_name,
    mark,
    set_axis,
    shown_label,
    shown_names,
)

LINES: dict[str, Any] = {
    "stable": "-",
    "unstable": (0, (4, 2)),
    "unstable to patterns": (0, (1, 1.2)),
    "marginal": "-.",
}
_PALETTE = [colour for colour in COLOURS[:7] if colour != "#000000"]


@dataclass
class _Curve:
    label: str
    line: str
    values: list[float]
    heights: list[float]


def bifurcation_diagram(result: Sweep, case: Case) -> dict[str, bytes]:
    """Returns the figure's files by name."""
    numbers = _numbers(result)
    with_R0 = bool((np.isfinite(numbers[1]) & (numbers[1] > 0)).any())
    # Under seasons the equilibria are those of frozen rates, which the periodic threshold does not bear on.
    periodic = any(point.periodic for _, point in result.samples)
    with_states = not (periodic and with_R0) or bool(result.branches)
    ratios = [1] * with_R0 + [2.4] * with_states + [1] * len(result.shown)
    with styled_figure(7.0, max(3.6, 1.0 + 1.1 * sum(ratios))) as figure:
        panels = list(figure.subplots(len(ratios), sharex=True, height_ratios=ratios, squeeze=False)[:, 0])
        main = panels[int(with_R0 and with_states)]
        if with_R0:
            panels[0].axhline(1, color=GREY, linewidth=0.8)
            panels[0].plot(*numbers, color="black")
            panels[0].set_ylabel("periodic " * periodic + R0)
        handles = _draw_states(main, result, case, periodic) if with_states else []
        handles += _draw_thresholds(main, result, case, with_states)
        for panel, (name, column) in zip(panels[::-1], [*result.shown.items()][::-1], strict=False):
            rows = np.array(sorted(zip(result.axis.values, np.array(column, float), strict=True)))
            panel.plot(*rows.T, ".-", color="black")
            panel.set_ylabel(text(name, 18))
        for panel, each in ((panel, each) for panel in panels for each in result.thresholds[:20]):
            panel.axvline(each.value, color="#dddddd", linewidth=0.7, zorder=0)
        if handles:
            main.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.01, 1), handlelength=2.6)
        set_axis(panels[-1], "x", result.axis)
        figure.align_ylabels()
        return figure_files(figure, "bifurcation", case)


def _numbers(result: Sweep) -> Any:
    """Returns the values and R0 at each, with the places where it is 1."""
    ones = {each.value: 1.0 for each in result.thresholds if each.kind == R0_ONE}
    return np.array(sorted((result.R0_by_value | ones).items()), float).T


def colours(labels: list[str]) -> dict[str, str]:
    """Gives each label a colour: black to disease-free states, and the others in turn."""
    others = [label for label in dict.fromkeys(labels) if label != "disease-free"]
    found = {label: _PALETTE[index % len(_PALETTE)] for index, label in enumerate(others)}
    return {label: found.get(label, "#000000") for label in labels}


def _draw_states(panel: Axes, result: Sweep, case: Case, periodic: bool) -> list[Line2D]:
    span, names = np.ptp(result.axis.ends), shown_names(case)
    curves = [curve for each in result.branches for curve in _along(each, names)]
    if periodic and result.branches:
        curves += _free_under_seasons(result)
    elif not any(each.label == SEASONAL for each in result.branches):
        followed = {label.split()[0] for label in (each.label for each in result.branches)}
        sampled = (each for each in _sampled(result, case) if np.ptp(each.values) > 1e-5 * span)
        curves += [
            each
            for each in sampled
            if not followed or each.label.split(",")[0] not in {*followed, "no population"}
        ]
    chosen = colours([curve.label for curve in curves])
    for curve in curves:
        width = 1.8 if curve.line == "stable" else 1.2
        panel.plot(
            curve.values,
            curve.heights,
            color=chosen[curve.label],
            linestyle=LINES[curve.line],
            linewidth=width,
        )
    uneven = any(not each.uniform for each in result.branches) or any(p.spatial for _, p in result.samples)
    cycles = any(each.kind == "cycle" for each in result.branches)
    panel.set_ylabel("mean " * uneven + shown_label(case) + " (a cycle's least and largest)" * cycles)
    keys = [Line2D([], [], color=colour, label=f" {text(label, 30)}") for label, colour in chosen.items()][:9]
    used = {curve.line for curve in curves}
    return keys + [Line2D([], [], color=GREY, linestyle=LINES[n], label=f" {n}") for n in LINES if n in used]


def _along(each: Branch, names: tuple[str, ...]) -> Iterator[_Curve]:
    """Yields a branch's stretches of one stability; for cycles, their least and their largest."""

    def heights(point: Point) -> list[float]:
        if each.kind == "steady":
            return [sum(point.mean[name] for name in names if name in point.mean)]
        if len(names) == 1:
            return [point.least[names[0]], point.largest[names[0]]]
        sums = point.state[:, np.isin(list(point.mean), names)].sum(axis=1)
        return [sums.min(), sums.max()]

    def is_stable(pair: tuple[Point, Point]) -> bool:
        """At a threshold the growth is 0, so the other end decides."""
        return max(pair, key=lambda point: abs(point.growth)).stable

    for stable, group in groupby(pairwise(each.path), is_stable):
        pairs = list(group)
        points = [pairs[0][0], *(second for _, second in pairs)]
        for row in np.transpose([heights(point) for point in points]):
            yield _Curve(
                each.label,
                "stable" if stable else "unstable",
                [point.value for point in points],
                row.tolist(),
            )


def _free_under_seasons(result: Sweep) -> Iterator[_Curve]:
    for stable, group in groupby(pairwise(_numbers(result).T), lambda pair: pair[0][1] + pair[1][1] < 2):
        pairs = list(group)
        yield _Curve(
            "disease-free", "stable" if stable else "unstable", [pairs[0][0][0], pairs[-1][1][0]], [0, 0]
        )


def _sampled(result: Sweep, case: Case) -> list[_Curve]:
    """Joins each equilibrium to the nearest one of its kind at the value before."""
    curves: list[_Curve] = []
    ends: list[tuple[Equilibrium, _Curve]] = []
    for value, point in result.samples:
        earlier = dict(_matches(point.equilibria, [each for each, _ in ends]))
        following = []
        for index, each in enumerate(point.equilibria):
            height = sum(each.state[name] for name in shown_names(case))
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


def _draw_thresholds(panel: Axes, result: Sweep, case: Case, on_states: bool) -> list[Line2D]:
    keys: dict[str, Line2D] = {}
    cycles = {p.value: p for each in result.branches if each.kind == "cycle" for p in each.path}
    for each in (each for each in result.thresholds if each.state is not None or each.kind == R0_ONE):
        state = cycles[each.value].largest if each.value in cycles else each.state or {}
        height = sum(state.get(name, 0.0) for name in shown_names(case)) if on_states else 1.0
        alike = [f"{other.value:.4g}" for other in result.thresholds if other.kind == each.kind]
        label = f" {kind_name(each.kind)}" + f" at {', '.join(alike)}" * (len(alike) <= 2)
        keys[each.kind] = panel.plot(each.value, height, label=label, **mark(each.kind))[0]
    return list(keys.values())
