"""The page of `sensitivity`: bar charts of the indices, and their course in time."""

from typing import Any

import numpy as np

from fem_epi.presentation.figures.drawing import Drawing, formula, legend, set_time_axis
from fem_epi.presentation.studies import tables
from fem_epi.presentation.studies.common import MOST_PANELS, drawn, labels_of, page_files, panels, pen
from fem_epi.presentation.studies.comparison import curve_title
from fem_epi.presentation.style import COLOURS, GREY
from fem_epi.stepping.outcomes import outcomes_of
from fem_epi.studies.sensitivity import MEASURES, Sensitivity

_MOST_BARS, _MOST_CURVES, _MOST_COURSES = 15, 7, 3
_ERRORS = " The whiskers are two sampling errors long."


def sensitivity_page(found: Sensitivity) -> dict[str, bytes]:
    """Returns the page and its picture, by name."""
    bars = [
        _bars(
            found,
            ["prcc"],
            "Partial rank correlations: +1 or −1 if an outcome follows the parameter closely.",
        )
    ]
    if has_sobol := found.summary["solves"] > found.summary["draws"]:
        caption = (
            "Sobol indices: the share of the variance from a parameter alone, and with its interactions."
        )
        bars.append(_bars(found, ["first", "total"], caption))
    course = _course(found, ["prcc", "total"] if has_sobol else ["prcc"])
    context = {"case": found.case, "summary": found.summary, "tables": tables, "bars": bars, "course": course}
    return page_files("sensitivity", bars[0], context)


def _weightiest(found: Sensitivity, most: int) -> list[str]:
    """The parameters that matter most to any outcome, in the order in which they were typed."""

    def weight(name: str) -> float:
        return max(own[name]["total"] or (own[name]["prcc"] or 0.0) ** 2 for own in found.outcomes.values())

    kept = sorted(found.columns, key=weight, reverse=True)[:most]
    return [name for name in found.columns if name in kept]


def _bars(found: Sensitivity, keys: list[str], caption: str) -> Drawing:
    names, outcomes = _weightiest(found, _MOST_BARS), list(found.outcomes)[:MOST_PANELS]
    with panels(outcomes, 0.9 + 0.2 * len(names) * (1 + len(keys)) / 2) as (figure, all_axes):
        entries, width = dict[str, Any](), 0.7 / len(keys)
        for axes, outcome in zip(all_axes, outcomes, strict=True):
            for at, key in enumerate(keys):
                own = [found.outcomes[outcome][name] for name in names]
                sizes, errors = (np.array([e[each] or 0.0 for e in own]) for each in (key, f"{key}_error"))
                colours = (
                    [COLOURS[1 * (size > 0)] for size in sizes] if key == "prcc" else COLOURS[5 * (1 - at)]
                )
                places = np.arange(len(names)) + width * (at - (len(keys) - 1) / 2)
                entries[tables.TITLES[key]] = axes.barh(places, sizes, width, xerr=2 * errors, color=colours)
            axes.set_yticks(range(len(names)), [formula(name, 20) for name in names])
            axes.set(xlim=(-1.05 if keys == ["prcc"] else -0.02, 1.05), ylim=(len(names) - 0.5, -0.5))
            axes.axvline(0, color=GREY, linewidth=0.8)
        if len(keys) > 1:
            legend(figure, entries)
        return drawn(figure, keys[-1], caption + _ERRORS, picture=keys == ["prcc"])


def _course(found: Sensitivity, keys: list[str]) -> Drawing:
    names, labels = _weightiest(found, _MOST_CURVES), labels_of(found.case)
    curves = [each for each in outcomes_of(found.case) if each.name in found.courses][:_MOST_COURSES]
    shown = [(key, outcome) for key in keys for outcome in curves]
    titles = [f"{curve_title(outcome, found.case)}: {tables.TITLES[key]}" for key, outcome in shown]
    with panels(titles, 2.6, len(curves)) as (figure, all_axes):
        entries: dict[str, Any] = {}
        for axes, (key, outcome) in zip(all_axes, shown, strict=True):
            course = dict(zip(found.columns, found.courses[outcome.name][MEASURES.index(key)].T, strict=True))
            for index, name in enumerate(names):
                (entries[name],) = axes.plot(found.times, course[name], **pen(index))
            axes.set_ylim(-1.05 if key == "prcc" else -0.02, 1.1)
            axes.axhline(0, color=GREY, linewidth=0.8)
            set_time_axis(axes, np.append(0.0, found.times), labels)
        legend(figure, entries)
        return drawn(figure, "course", "The same measures, of each curve's value at each time.")
