"""A finished figure, and the habits that all of them share."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from fem_epi.arrays import Floats
from fem_epi.presentation.style import literal, rendered

KINDS = ("png", "svg", "pdf")
SMALL = (4.6, 3.4)  # inches: a journal's column, and still legible on a phone
_LONGEST_LABEL = 48


@dataclass(frozen=True)
class Drawing:
    """`name` is the stem of its files, and `files` holds their bytes by kind."""

    name: str
    caption: str
    files: dict[str, bytes]


def finished(figure: Figure, name: str, caption: str) -> Drawing:
    """Call it inside the figure's `styled_figure` block."""
    files = {}
    with warnings.catch_warnings():
        # A letter that the font lacks, or a crowded layout, is plain to see in the figure itself.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not|constrained_layout")
        for kind in KINDS:
            files[kind] = rendered(figure, kind)
            figure.set_layout_engine("none")  # the first layout serves all
    return Drawing(name, caption, files)


def text(words: str, longest: int = _LONGEST_LABEL) -> str:
    """A user's words as a label: one line, not too long, and never a formula."""
    line = "".join(letter if letter.isprintable() else " " for letter in words)
    return literal(line if len(line) <= longest else f"{line[: longest - 1]}…")


def legend(figure: Figure, entries: dict[str, Any], columns: int = 4) -> None:
    """Above the axes, where it hides no curve. Matplotlib would skip a label that starts with _."""
    labels = [f" {text(label, 28)}" for label in entries]
    figure.legend(
        list(entries.values()),
        labels,
        loc="outside upper center",
        ncols=columns,
        columnspacing=1.2,
        handletextpad=0.3,
    )


def set_time_axis(axes: Axes, times: Floats, label: str) -> None:
    axes.set_xlabel(text(label))
    axes.locator_params(axis="x", nbins=6)
    if len(times) > 1:
        axes.set_xlim(times[0], times[-1])


def plain_numbers(axis: Any, values: Floats) -> None:
    """Head counts read as 2,000,000, and nothing is hidden in an offset."""
    if 1e4 <= np.abs(values).max() < 1e10 and np.ptp(values) > 100:
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
    else:
        axis.get_major_formatter().set_useOffset(False)
        axis.get_major_formatter().set_useMathText(True)
