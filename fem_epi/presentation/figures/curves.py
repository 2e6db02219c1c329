"""Figures against time: the totals, incidence, the districts and the Lyapunov functional."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fem_epi.arrays import Floats
from fem_epi.output.result import Result, named_totals
from fem_epi.presentation.figures.drawing import (
    SMALL,
    Drawing,
    finished,
    legend,
    plain_decades,
    plain_numbers,
    set_time_axis,
    text,
)
from fem_epi.presentation.figures.frames import COLOUR_MAP, evenly, scale_for
from fem_epi.presentation.figures.labels import Labels, bare, groups_of, infected
from fem_epi.presentation.figures.maps import colour_bar
from fem_epi.presentation.outcome import peak_index, people, summed
from fem_epi.presentation.style import COLOURS, GREY, styled_figure

_DASHES = ("-", "--", ":", "-.")
_MOST_CURVES = 28  # that colours and dashes can tell apart
_MOST_DISTRICTS = 30
_DEEPEST = 1e-12  # of the peak, on a log axis


def time_series(result: Result, labels: Labels) -> Iterator[Drawing]:
    where = "" if result.mesh is None else ", summed over the domain"
    if groups := groups_of(result):
        where += " and the groups" if where else ", summed over the groups"
    yield _series(result, bare(result.compartments, groups), labels, "totals", f"Each compartment{where}.")
    names = tuple(name for name in bare(infected(result), groups) if result.totals[name].any())
    if names:
        yield _series(result, names, labels, "infected", f"The infected compartments{where}.")
        values = summed(result.totals, names)
        if values[values > 0].min() < values.max() / 100:
            caption = "The same on a log scale, where exponential growth or decay is a straight line."
            yield _series(result, names, labels, "infected_log", caption, log=True)


def _series(
    result: Result, names: Sequence[str], labels: Labels, stem: str, caption: str, log: bool = False
) -> Drawing:
    if len(names) > _MOST_CURVES:
        largest = sorted(names, key=lambda name: -result.totals[name].max())[:_MOST_CURVES]
        names = [name for name in names if name in largest]
        caption += f" Only the {_MOST_CURVES} largest are drawn."
    order = bare(result.compartments, groups_of(result))
    columns = int(np.clip(48 // (max(map(len, names)) + 6), 1, 6))
    with styled_figure(SMALL[0], SMALL[1] + 0.2 * ((len(names) - 1) // columns)) as figure:
        axes, values = figure.subplots(), np.array([result.totals[name] for name in names])
        lines = {
            name: _plot(axes, result.times, total, log, **_pen(order.index(name)))
            for name, total in zip(names, values, strict=True)
        }
        _set_value_axis(axes, values, labels.total, log)
        set_time_axis(axes, result.times, labels)
        legend(figure, lines, columns)
        return finished(figure, stem, caption)


def incidence(result: Result, labels: Labels) -> Iterator[Drawing]:
    """As rates, since the last interval between outputs may be shorter than the others."""
    names = bare(tuple(result.incidence), groups_of(result))
    counted = {
        name: result.incidence[name][1:] for name in names if np.nan_to_num(result.incidence[name]).any()
    }
    rates = {name: count / np.diff(result.times) for name, count in counted.items()}
    if "new_infections" in rates:
        yield _rates(
            result, {"new infections": rates.pop("new_infections")}, labels, "incidence", "New infections"
        )
    if rates:
        yield _rates(result, rates, labels, "counts", "The case's [counts]")


def _rates(result: Result, rates: Mapping[str, Floats], labels: Labels, stem: str, subject: str) -> Drawing:
    shown = dict(list(rates.items())[:_MOST_CURVES])
    with styled_figure(*SMALL) as figure:
        axes = figure.subplots()
        lines = {
            name: _plot(
                axes, result.times, np.append(rate[0], rate), False, drawstyle="steps-pre", **_pen(index)
            )
            for index, (name, rate) in enumerate(shown.items(), 1)
        }
        _set_value_axis(axes, np.nan_to_num(list(shown.values())), labels.rate, log=False)
        set_time_axis(axes, result.times, labels)
        legend(figure, lines, 3)
        return finished(figure, stem, f"{subject}: the mean rate from each output to the next.")


def effective_number(times: Floats, values: Floats, meaning: str, labels: Labels) -> Drawing:
    with styled_figure(*SMALL) as figure:
        axes = figure.subplots()
        axes.axhline(1, color=GREY, linewidth=0.8, linestyle="--")
        _plot(axes, times, values, False, color="black")
        _set_value_axis(axes, np.append(np.nan_to_num(values), 1), "effective reproduction number", log=False)
        set_time_axis(axes, times, labels)
        return finished(figure, "reproduction", meaning)


def lyapunov_decay(result: Result, labels: Labels) -> Iterator[Drawing]:
    for column in result.totals.keys() - set(named_totals(result)):
        values = result.totals[column]
        finite = values[np.isfinite(values)]
        if len(finite) < 2:
            continue
        # Next to the equilibrium, rounding can take a functional just below 0.
        log = bool(-1e-9 * finite.max() < finite.min() < finite.max() / 100)
        with styled_figure(*SMALL) as figure:
            axes = figure.subplots()
            _plot(axes, result.times, values, log, color=COLOURS[0])
            _set_value_axis(axes, finite, "Lyapunov functional", log)
            set_time_axis(axes, result.times, labels)
            drawing = finished(figure, "lyapunov", "The Lyapunov functional along this run.")
        yield drawing


def district_waves(result: Result, labels: Labels) -> Iterator[Drawing]:
    names, members = people(result).infected, people(result).names
    curves = {region: summed(totals, names) for region, totals in result.regions.items()}
    reached = [region for region, curve in curves.items() if curve.any()]
    if len(reached) < 2 or len(result.times) < 2:
        return
    chosen = sorted(reached, key=lambda region: -curves[region].max())[:_MOST_DISTRICTS]
    chosen.sort(key=lambda region: peak_index(curves[region]))
    steps = evenly(len(result.times), 600)
    everyone = np.array([summed(result.regions[region], members)[steps] for region in chosen])
    shares = 100 * np.array([curves[region][steps] for region in chosen]) / np.maximum(everyone, 1e-300)
    scale = scale_for(shares.T)
    caption = (
        f"The share of {people(result).infection} in each district. Dots mark when their number was highest."
    )
    if len(chosen) < len(reached):
        caption += f" Only the {len(chosen)} districts with the largest peaks are drawn."
    with styled_figure(7.2, max(2.4, 0.8 + 0.19 * len(chosen))) as figure:
        axes, rows = figure.subplots(), np.arange(len(chosen))
        colours: dict[str, Any] = {"norm": scale.norm, "cmap": COLOUR_MAP, "rasterized": True}
        axes.pcolormesh(result.times[steps], rows, scale.clipped(shares), **colours)
        peaks = [result.times[peak_index(curves[region])] for region in chosen]
        axes.plot(peaks, rows, "o", color="white", markeredgecolor="black", markersize=4, clip_on=False)
        axes.set_yticks(rows, [text(region, 28) for region in chosen], fontsize=8)
        axes.invert_yaxis()
        set_time_axis(axes, result.times, labels)
        colour_bar(figure, [axes], scale, f"{people(result).infection} (% of the district)")
        drawing = finished(figure, "districts", caption)
    yield drawing


def _pen(index: int) -> dict[str, Any]:
    """A compartment keeps its look from figure to figure. The palette's yellow is too faint for a line."""
    return {"color": COLOURS[index % 7], "linestyle": _DASHES[index // 7 % len(_DASHES)]}


def _plot(axes: Axes, times: Floats, values: Floats, log: bool, **pen: Any) -> Any:
    shown = np.where(np.isfinite(values) & ((values > 0) | (not log)), values, np.nan)
    return axes.plot(times, shown, marker="o" if len(times) == 1 else "", **pen)[0]


def _set_value_axis(axes: Axes, values: Floats, label: str, log: bool) -> None:
    axes.set_ylabel(text(label))
    axes.grid(axis="y", color="#e6e6e6", linewidth=0.6)
    high = values.max()
    if log:
        axes.set_ylim(max(values[values > 0].min(), _DEEPEST * high) / 2, 2 * high)
        axes.set_yscale("log")
        plain_decades(axes.yaxis)
        return
    if values.min() >= 0:
        axes.set_ylim(-0.01 * high, 1.05 * high or 1.0)
    plain_numbers(axes.yaxis, np.append(values, 0))
