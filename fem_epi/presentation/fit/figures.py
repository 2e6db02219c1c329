"""A fit's figures: data against the model for each district, residuals and profiles."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from fem_epi.arrays import Floats, Indices
from fem_epi.fitting.priors import Z95
from fem_epi.fitting.result import Curves, Fit, r_squared
from fem_epi.fitting.rows import WHOLE
from fem_epi.presentation.figures.drawing import formula, plain_numbers, text
from fem_epi.presentation.fit.whole import summed_districts
from fem_epi.presentation.style import COLOURS, GREY, styled_figure

MOST_PANELS = 15  # in one figure
_WIDTH = 9.6  # inches
_FIT, _FORECAST = COLOURS[:2]
_MANY_POINTS = 1000
_HIGHEST = 3.0  # times the largest value or mean; a forecast's band is cut off there


class Curve(NamedTuple):
    """The rows of one series in one district, with their name and their R²."""

    name: str
    rows: Indices
    score: float | None


def curves_of(fit: Fit) -> list[Curve]:
    """Returns the curves of the whole domain, and then the districts from the worst fitted to the best."""
    rows, found = fit.curves.rows, []
    scores = {(each["series"], each["region"] or ""): each["r_squared"] for each in fit.summary["curves"]}
    for (series, region), own in rows.curves().items():
        name, place = rows.all_series[series].name, fit.curves.place(region)
        title = ", ".join(filter(None, [place, name if len(rows.all_series) > 1 or not place else ""]))
        score = scores.get((name, place))
        rank = -math.inf if region == WHOLE else math.inf if score is None else score
        found.append((rank, Curve(title, own, score)))
    return [curve for _, curve in sorted(found, key=lambda each: each[0])]


def _leading(fit: Fit, curves: list[Curve], count: int) -> list[Curve]:
    """Chooses `count` curves in their order: the first ones, and then those with the most reports."""
    first = count - count // 2
    sizes = np.array([np.nansum(np.abs(fit.curves.rows.value[curve.rows])) for curve in curves[first:]])
    return [*curves[:first], *(curves[first + at] for at in np.sort(np.argsort(-sizes)[: count // 2]))]


def _scored(title: str, score: float | None) -> str:
    return text(title, 24) + ("" if score is None else f"   R² {score:.2f}")


@contextmanager
def _panels(count: int, height: float, columns: int = 3) -> Iterator[tuple[Figure, list[Axes]]]:
    """Margins are fixed, since a layout engine would take longer than a small fit."""
    columns = min(count, columns)
    lines = math.ceil(count / columns)
    tall = lines * height + 0.5
    with styled_figure(_WIDTH, tall) as figure, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
        figure.set_layout_engine("none")
        margins = {"left": 0.07, "right": 0.975, "bottom": 0.5 / tall, "top": 1 - 0.7 / tall}
        grid = figure.add_gridspec(lines, columns, **margins, wspace=0.27, hspace=0.75 / (height - 0.7))
        yield figure, [figure.add_subplot(grid[index]) for index in range(count)]


@contextmanager
def data_figure(fit: Fit, curves: list[Curve]) -> Iterator[Figure]:
    """The sum over the districts of each series, and then as many `curves` as there is room for."""
    shown = list(_sums(fit))[: MOST_PANELS // 2]
    for name, own, score in _leading(fit, curves, MOST_PANELS - len(shown)):
        shown.append((_scored(name, score), fit.curves, own))
    with _panels(len(shown), 4.0 if len(shown) == 1 else 2.3) as (figure, panels):
        entries: dict[str, Any] = {}
        for axes, (title, source, own) in zip(panels, shown, strict=True):
            axes.set_title(title, loc="left", fontsize=10)
            entries |= _draw_curve(axes, replace(fit, curves=source), own)
            _time_axis(axes, fit)
        figure.legend(list(entries.values()), list(entries), loc="upper center", ncols=len(entries))
        yield figure


def _sums(fit: Fit) -> Iterator[tuple[str, Curves, Indices]]:
    whole = summed_districts(fit.curves)
    for (series, _), own in whole.rows.curves().items():
        fitted, names = own[whole.fitted[own]], whole.rows.all_series
        title = "Whole domain" if len(names) == 1 else f"All, {names[series].name}"
        score = r_squared(whole.rows.value[fitted], whole.bands.middle[fitted]) if len(fitted) else None
        yield _scored(title, score), whole, own


def _draw_curve(axes: Axes, fit: Fit, own: Indices) -> dict[str, Any]:
    curves, bands = fit.curves, fit.curves.bands
    times, fitted, scale = _times(fit, own), curves.fitted[own], to_usual_period(fit, own)
    value, middle, low, high = (
        v[own] * scale for v in (curves.rows.value, bands.middle, bands.low, bands.high)
    )
    if (margin := curves.rows.margin[own] * scale).any():
        axes.vlines(times, value - margin, value + margin, color="black", linewidth=1)
    ahead = ~fitted | np.append(~fitted[1:], False)  # with the last fitted row, to join the two
    entries: dict[str, Any] = {}
    for label, part, colour in (("fit", fitted, _FIT), ("forecast", ahead, _FORECAST)):
        if part.any():
            band = axes.fill_between(times[part], low[part], high[part], color=colour, alpha=0.2, linewidth=0)
            entries[f"{label}, with 95% of reports"] = (
                band,
                *axes.plot(times[part], middle[part], color=colour),
            )
    size = 4.5 if len(own) < 40 else 2.5
    for label, part, face in (
        ("data", fitted, "black"),
        ("data not fitted", ~fitted & ~np.isnan(value), "white"),
    ):
        if part.any():
            (entries[label],) = axes.plot(times[part], value[part], "o", color="black", mfc=face, ms=size)
    if (shown := np.nan_to_num([value, middle, np.where(fitted, high, 0)])).min() >= 0 < shown.max():
        axes.set_ylim(0, min(axes.get_ylim()[1], max(_HIGHEST * shown[:2].max(), 1.05 * shown.max())))
    plain_numbers(axes.yaxis, shown)
    axes.locator_params(axis="y", nbins=4)
    return entries


def to_usual_period(fit: Fit, own: Indices) -> Floats:
    """A sum over a shorter or longer period is drawn at its rate for the usual one."""
    rows = fit.curves.rows
    if not rows.all_series[rows.series[own[0]]].adds_up:
        return np.ones(len(own))
    lengths = rows.end[own] - np.nan_to_num(rows.begin[own])
    return np.median(lengths) / np.where(lengths > 0, lengths, np.nan)


def _times(fit: Fit, own: Indices) -> Any:
    calendar, times = fit.case.require_time().calendar, fit.curves.rows.end[own]
    return np.array([calendar.date(t) for t in times]) if calendar.start else times


def _time_axis(axes: Axes, fit: Fit) -> None:
    time = fit.case.require_time()
    if time.calendar.start:
        locator = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False))
    else:
        axes.set_xlabel(text(f"t ({time.unit})" if time.unit else "t"), labelpad=1)


@contextmanager
def residual_figure(fit: Fit, curves: list[Curve]) -> Iterator[Figure]:
    with _panels(2, 2.9) as (figure, (by_time, by_size)):
        residuals, means = fit.curves.residuals, fit.curves.bands.middle
        # One line, which is broken after each curve, is far quicker to draw than many.
        rows = np.concatenate([[*curve.rows, curve.rows[-1]] for curve in curves])
        broken = residuals[rows]
        broken[np.cumsum([len(curve.rows) + 1 for curve in curves]) - 1] = np.nan
        many = len(rows) > _MANY_POINTS
        style: dict[str, Any] = {"color": _FIT, "alpha": 0.6}
        style |= {"alpha": 0.3, "ms": 2, "rasterized": True} if many else {}
        by_time.plot(_times(fit, rows), broken, ".-", linewidth=0.15 if many else 0.6, **style)
        by_size.plot(means, residuals, ".", **style)
        by_size.set_xlabel("fitted value", labelpad=1)
        if (means[fit.curves.fitted] > 0).all():
            by_size.set_xscale("log")
            by_size.xaxis.set_major_formatter("{x:g}")
            by_size.minorticks_off()
        _time_axis(by_time, fit)
        by_time.set_ylabel("residual")
        for axes in (by_time, by_size):
            axes.axhspan(-2, 2, color=GREY, alpha=0.12, linewidth=0)
        yield figure


@contextmanager
def profile_figure(profiles: list[tuple[str, dict[str, Any]]]) -> Iterator[Figure]:
    with _panels(len(profiles), 2.3) as (figure, panels):
        for axes, (name, entry) in zip(panels, profiles, strict=True):
            values, drops = (np.array(entry["profile"][key]) for key in ("values", "drops"))
            logarithmic = values.min() > 0 and values.max() > 20 * values.min()
            places = np.log(values) if logarithmic else values
            # Between its few points a profile is drawn by its signed root, which is nearly straight.
            roots = np.sqrt(np.maximum(drops, 0)) * np.sign(np.arange(len(drops)) - drops.argmin())
            fine = np.union1d(np.linspace(places[0], places[-1], 80), places)
            axes.plot(np.exp(fine) if logarithmic else fine, np.interp(fine, places, roots) ** 2, color=_FIT)
            axes.plot(values, drops, ".", color=_FIT)
            axes.axhline(Z95**2 / 2, color=GREY, linestyle="--", linewidth=1)
            axes.set(ylim=(min(drops.min(), 0) - 0.1, 3), xscale="log" if logarithmic else "linear")
            axes.set_title(formula(name, 30), loc="left", fontsize=10)
            if not logarithmic:
                axes.locator_params(nbins=4)
        yield figure
