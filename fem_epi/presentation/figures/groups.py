"""Figures of a run with [groups]: each group's curves, and the contacts between groups."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import matplotlib
import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.groups.groups import Groups
from fem_epi.output.result import Result
from fem_epi.presentation.figures.drawing import Drawing, finished, legend, plain_numbers, set_time_axis, text
from fem_epi.presentation.figures.frames import Scale
from fem_epi.presentation.figures.labels import Labels, groups_of
from fem_epi.presentation.figures.maps import colour_bar
from fem_epi.presentation.outcome import people, summed
from fem_epi.presentation.style import COLOURS, styled_figure, symbol

_MOST_PANELS = 9
_MOST_NAMED = 20  # groups, in a legend or along an axis
_DISTINCT = 7  # colours


def by_group(result: Result, labels: Labels) -> Iterator[Drawing]:
    """Yields nothing for a run without groups."""
    if (groups := groups_of(result)) is None:
        return
    sizes = np.array([summed(result.totals, people(result).names_in(group)) for group in groups.names])
    sizes = np.where(sizes > 0, sizes, np.nan)

    def shares(columns: Mapping[str, Floats], name: str) -> Floats:
        return np.array([columns[member] for member in groups.members(name)]) / sizes

    panels = {name: 100 * shares(result.totals, name) for name in groups.compartments}
    caption = "Each compartment as a share of its group."
    yield _panels(result.times, panels, groups, labels, "% of the group", "groups", caption)
    counts = [name for name in groups.counts if groups.members(name)[0] in result.incidence]
    if counts and len(result.times) > 1:
        rates = {name: 1e5 * shares(result.incidence, name)[:, 1:] / np.diff(result.times) for name in counts}
        middles, unit = (result.times[1:] + result.times[:-1]) / 2, f"per 100,000 per {labels.per_time}"
        caption = "What is counted in each group, per 100,000 of its people."
        yield _panels(middles, rates, groups, labels, unit, "groups_incidence", caption)


def _panels(
    times: Floats,
    panels: Mapping[str, Floats],
    groups: Groups,
    labels: Labels,
    unit: str,
    stem: str,
    caption: str,
) -> Drawing:
    """Draws a panel for each name, whose values have a row for each group."""
    shown = list(panels)[:_MOST_PANELS]
    caption += f" Only the first {_MOST_PANELS} are drawn." * (len(shown) < len(panels))
    columns = 2 if len(shown) == 4 else min(len(shown), 3)
    rows, named = -(-len(shown) // columns), _named(groups)
    across = int(np.clip(80 // (max(len(_spelt(name)) for name in groups.names) + 5), 1, 8))
    with styled_figure(7.2, 0.7 + 2.0 * rows + 0.22 * -(-len(named) // across)) as figure:
        for place, name in enumerate(shown):
            axes = figure.add_subplot(rows, columns, place + 1)
            lines = [
                axes.plot(times, values, linewidth=1.4, marker="o" * (len(times) == 1), color=colour)[0]
                for values, colour in zip(panels[name], _colours(len(groups.names)), strict=True)
            ]
            axes.set_title(symbol(name), loc="left", fontsize=10)
            axes.set_ylabel(text(unit) * (place % columns == 0), fontsize=9)
            axes.set_ylim(bottom=min(0.0, np.nan_to_num(panels[name]).min()))
            axes.tick_params(labelsize=8)
            plain_numbers(axes.yaxis, np.nan_to_num(panels[name]))
            set_time_axis(axes, times, labels)
            axes.xaxis.label.set(visible=place + columns >= len(shown), fontsize=9)
        legend(figure, {_spelt(groups.names[index]): lines[index] for index in named}, across, symbols=False)
        return finished(figure, stem, caption)


def _spelt(group: str) -> str:
    """Returns 0–4 for 0_4 and 75+ for 75_plus, which a name cannot hold."""
    return re.sub(r"^(\d+)_plus$", r"\1+", re.sub(r"^(\d+)_(\d+)$", r"\1–\2", group))


def _named(groups: Groups) -> range:
    return range(0, len(groups.names), -(-len(groups.names) // _MOST_NAMED))


def _colours(count: int) -> Any:
    """Many groups are mostly ages, whose order a ramp shows better than distinct colours would."""
    return (
        COLOURS[:count]
        if count <= _DISTINCT
        else matplotlib.colormaps["viridis"](np.linspace(0, 0.93, count))
    )


def contact_matrices(result: Result) -> Iterator[Drawing]:
    """Yields a picture of each contact matrix that is made of numbers."""
    groups = groups_of(result)
    for name, matrix in groups.contacts.items() if groups else ():
        assert groups is not None
        if not (np.isfinite(matrix).all() and matrix.any()):
            continue
        scale, named = Scale(0.0, float(matrix.max()), False), _named(groups)
        names = [text(_spelt(groups.names[index]), 14) for index in named]
        with styled_figure(4.6, 3.8) as figure:
            axes = figure.subplots()
            axes.imshow(matrix, norm=scale.norm, cmap=scale.colours, interpolation="none")
            axes.set_xticks(named, names, fontsize=8, rotation=90 * (sum(map(len, names)) > 30))
            axes.set_yticks(named, names, fontsize=8)
            axes.set(xlabel="group of the people met", ylabel="group of the person")
            colour_bar(figure, [axes], scale, "contacts")
            caption = f"The contacts in {name}: a row is the person who has them."
            drawing = finished(figure, f"contacts_{name}", caption)
        yield drawing
