"""A finished figure, and the habits that all of them share."""

from dataclasses import dataclass
from datetime import UTC
from typing import Any

import numpy as np
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from fem_epi.arrays import Floats
from fem_epi.presentation.figures.frames import tick_label
from fem_epi.presentation.figures.labels import Labels
from fem_epi.presentation.fonts import use_installed_fonts
from fem_epi.presentation.style import lay_out, literal, saved, symbol
from fem_epi.tables.dates import Calendar

KINDS = ("png", "svg", "pdf")
SMALL = (4.6, 3.4)  # inches: a journal's column, and still legible on a phone
_LONGEST_LABEL = 48
# For ticks that are years, months, days, hours, minutes or seconds apart,
# and for the first of a larger unit.
_DATE_FORMATS = ["%Y", "%b", "%d %b", "%H:%M", "%H:%M", "%H:%M:%S"]
_ROUND_DATE_FORMATS = ["%Y", "%Y", "%d %b", "%d %b", "%H:%M", "%H:%M:%S"]


@dataclass(frozen=True)
class Drawing:
    """`name` is the stem of its files, `files` their bytes by kind, and `boxes` the letters with no font."""

    name: str
    caption: str
    files: dict[str, bytes]
    boxes: set[str]


def finished(figure: Figure, name: str, caption: str) -> Drawing:
    """Call it inside the figure's `styled_figure` block."""
    boxes = use_installed_fonts(figure)
    lay_out(figure)
    return Drawing(name, caption, {kind: saved(figure, kind) for kind in KINDS}, boxes)


def text(words: str, longest: int = _LONGEST_LABEL) -> str:
    """A user's words as a label: one line, not too long, and never a formula."""
    return literal(_one_line(words, longest))


def formula(words: str, longest: int = _LONGEST_LABEL) -> str:
    """Returns a label of a model's names, such as "beta (per day)", with each name set as a symbol."""
    return symbol(_one_line(words, longest))


def _one_line(words: str, longest: int) -> str:
    line = "".join(letter if letter.isprintable() else " " for letter in words)
    return line if len(line) <= longest else f"{line[: longest - 1]}…"


def legend(figure: Figure, entries: dict[str, Any], columns: int = 4, symbols: bool = True) -> None:
    """Puts a legend above the axes, where it hides no curve. With `symbols`, the keys are a model's names."""
    write = formula if symbols else text
    labels = [f" {write(label, 28)}" for label in entries]  # Matplotlib would skip one that starts with _
    figure.legend(
        list(entries.values()),
        labels,
        loc="outside upper center",
        ncols=columns,
        columnspacing=1.2,
        handletextpad=0.3,
    )


def set_time_axis(axes: Axes, times: Floats, labels: Labels) -> None:
    axes.locator_params(axis="x", nbins=6)
    mark_times(axes.xaxis, times, labels)
    if len(times) > 1:
        axes.set_xlim(times[0], times[-1])


def mark_times(axis: Any, times: Floats, labels: Labels) -> None:
    """With a calendar the ticks are round dates, though the axis still measures t."""
    if labels.calendar.start and labels.calendar.date(times[-1]) > labels.calendar.date(times[0]):
        axis.set_ticks(*_date_ticks(labels.calendar, times[0], times[-1]))
        axis.set_label_text(f"date, from {labels.date(times[0])}")
    else:
        axis.set_label_text(text(labels.time))


def _date_ticks(calendar: Calendar, first: float, last: float) -> tuple[list[float], list[str]]:
    locator: Any = dates.AutoDateLocator(UTC, minticks=3, maxticks=7)
    span = (calendar.date(t).replace(tzinfo=UTC) for t in (first, last))
    days = np.asarray(locator.tick_values(*span))
    gaps = np.diff(days, append=np.inf)
    apart = days[gaps > 0.6 * np.median(gaps[:-1])]  # or the 29th would crowd the 1st
    places = {day: calendar.time(dates.num2date(day, UTC), "") for day in apart}
    inside = {day: t for day, t in places.items() if first <= t <= last}
    formatter: Any = dates.ConciseDateFormatter(locator, UTC, _DATE_FORMATS, zero_formats=_ROUND_DATE_FORMATS)
    return list(inside.values()), formatter.format_ticks(list(inside))


def plain_numbers(axis: Any, values: Floats) -> None:
    """Head counts read as 2,000,000, and nothing is hidden in an offset."""
    if 1e4 <= np.abs(values).max() < 1e10 and np.ptp(values) > 100:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}".replace("-", "−")))
    else:
        axis.get_major_formatter().set_useOffset(False)
        # For a common power of ten. It makes every label a formula, which is slow to set.
        axis.get_major_formatter().set_useMathText(not 1e-3 < np.abs(values).max() < 1e5)


def plain_decades(axis: Any) -> None:
    """For a log axis: 0.01 and 1,000, with powers of ten only beyond."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: tick_label(value)))
