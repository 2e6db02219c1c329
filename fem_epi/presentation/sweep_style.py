"""What the figures of a sweep share: a paper's symbols, axes and marks."""

import re
from typing import Any

from matplotlib.figure import Figure

from fem_epi.analysis.branches.family import LENGTH, Axis
from fem_epi.analysis.branches.records import R0_ONE
from fem_epi.case.case import Case
from fem_epi.presentation.figures.drawing import finished, formula, plain_decades, text

R0 = r"$\mathcal{R}_0$"
_MARKERS = {
    R0_ONE: "o",
    "fold": "s",
    "Hopf": "D",
    "Turing": "^",
    "wave": "v",
    "Turing band": "<",
    "transcritical": "P",
    "branch point": "p",
    "cycle fold": "h",
    "period doubling": "*",
}


def symbol(name: str) -> str:
    """Writes a parameter or a compartment as a paper would, and a diffusion as d with a subscript."""
    name = name.removeprefix("parameters.")
    if name == LENGTH:
        return "length of the domain"
    moving = re.fullmatch(r"diffusion\.(\w+)(\.rate)?", name)
    return formula(f"d_{moving[1]}" if moving else name)


def kind_name(kind: str) -> str:
    return r"$\mathcal{R}_0 = 1$" if kind == R0_ONE else kind


def mark(kind: str) -> dict[str, Any]:
    """Returns the style in which a threshold of that kind is plotted."""
    return {
        "marker": _MARKERS.get(kind, "X"),
        "color": "black",
        "markerfacecolor": "white",
        "linestyle": "",
        "zorder": 5,
    }


def set_axis(panel: Any, which: str, axis: Axis) -> None:
    """Makes the "x" or "y" axis of a panel that of a swept parameter."""
    log = axis.log and axis.ends[1] > 20 * axis.ends[0]
    panel.set(**{f"{which}scale": "log" if log else "linear"})
    panel.set(**{f"{which}label": symbol(axis.name), f"{which}lim": axis.ends})
    if log:
        plain_decades(getattr(panel, f"{which}axis"))


def shown_names(case: Case) -> tuple[str, ...]:
    """Returns the compartments whose sum a figure shows."""
    return case.model.infected or case.compartments


def shown_label(case: Case) -> str:
    names = shown_names(case)
    return " + ".join(map(symbol, names)) if len(names) <= 4 else "total infected"


def figure_files(figure: Figure, stem: str, case: Case) -> dict[str, bytes]:
    """Returns the figure's files by name. It has a title only if the user gave the case one."""
    if "title" in case.document:
        figure.suptitle(text(case.title, 70), fontsize=11)
    return {f"{stem}.{kind}": data for kind, data in finished(figure, stem, "").files.items()}
