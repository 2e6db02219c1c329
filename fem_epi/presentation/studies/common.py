"""What the pages of the studies share: labels, panels of curves, and the page with its picture."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fem_epi.case.case import Case
from fem_epi.presentation.figures.drawing import Drawing, text
from fem_epi.presentation.figures.labels import Labels
from fem_epi.presentation.fonts import use_installed_fonts
from fem_epi.presentation.pages import render_page
from fem_epi.presentation.style import COLOURS, lay_out, saved, styled_figure
from fem_epi.words import listed

MOST_PANELS = 12
_WIDTH = 9.6  # inches
_DASHES = ("-", "--", "-.", ":")


def labels_of(case: Case) -> Labels:
    mesh, time = case.mesh, case.require_time()
    unit = time.unit or ("days" if time.start else "")
    return Labels(mesh.dimension if mesh else 0, unit, "km" if mesh and mesh.crs else "", time.calendar)


def pen(index: int) -> dict[str, Any]:
    """Returns the colour and dashes of the curve with that number. Yellow is too pale for a line."""
    colours = COLOURS[:-1]
    return {
        "color": colours[index % len(colours)],
        "linestyle": _DASHES[index // len(colours) % len(_DASHES)],
    }


@contextmanager
def panels(titles: Sequence[str], height: float = 3.0, most: int = 3) -> Iterator[tuple[Figure, list[Axes]]]:
    """Yields a figure as wide as the page, with axes under each title and at `most` so many in a row."""
    columns = 2 if len(titles) == 4 else min(len(titles), most)
    rows = math.ceil(len(titles) / columns)
    with styled_figure(_WIDTH, rows * height + 0.4) as figure:
        found = [figure.add_subplot(rows, columns, at + 1) for at in range(len(titles))]
        for axes, title in zip(found, titles, strict=True):
            axes.set_title(text(title, 40), loc="left", fontsize=10)
        yield figure, found


def drawn(figure: Figure, name: str, caption: str, picture: bool = False) -> Drawing:
    """Finishes a figure for the page, and with `picture` as a PNG too. Call it inside the figure's block."""
    boxes = use_installed_fonts(figure)
    lay_out(figure)
    files = {"svg": saved(figure, "svg")}
    return Drawing(name, caption, files | {"png": saved(figure, "png")} if picture else files, boxes)


def bare_names(case: Case) -> list[str]:
    """Returns the compartments, without their groups."""
    return [*case.groups.compartments, *case.groups.shared] if case.groups else list(case.compartments)


def _title(case: Case) -> str:
    return case.title if case.title != "custom" else f"A model of {listed(bare_names(case), 8, ' and ')}"


def page_files(command: str, first: Drawing, context: Mapping[str, Any]) -> dict[str, bytes]:
    """Returns a study's page, and its `first` figure as a picture."""
    page = render_page(
        Path(__file__).with_name(f"{command}.html"), {**context, "title": _title(context["case"])}
    )
    return {f"{command}.html": page, f"{command}.png": first.files["png"]}
