"""The page of `optimise`: the schedule, and its run beside doing nothing and sharing by population."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from fem_epi.case.outcomes import ALL, PEAK
from fem_epi.presentation.figures.drawing import Drawing, legend, plain_numbers, set_time_axis, text
from fem_epi.presentation.figures.frames import Scale
from fem_epi.presentation.figures.labels import Labels
from fem_epi.presentation.figures.maps import Atlas, colour_bar
from fem_epi.presentation.figures.space_time import along
from fem_epi.presentation.studies import tables
from fem_epi.presentation.studies.common import MOST_PANELS, drawn, labels_of, page_files, panels, pen
from fem_epi.presentation.studies.comparison import curve_title
from fem_epi.presentation.style import GREY
from fem_epi.studies.control.optimum import OPTIMUM, Optimum
from fem_epi.studies.control.problem import RUNNING
from fem_epi.studies.wording import number

_MOST_CONTROLS, _MOST_NAMED, _MAPS, _COLUMNS = 6, 30, 6, 400
_LIMITS = "control.limits."


def optimum_page(found: Optimum) -> dict[str, bytes]:
    """Returns the page and its picture, by name."""
    labels = labels_of(found.case)
    schedule = [_schedule(found, labels), *_maps(found, labels)]
    context = {"case": found.case, "summary": found.summary, "tables": tables, "schedule": schedule}
    return page_files(
        "optimum", schedule[0], context | {"curves": _curves(found, labels), "spent": _spent(found)}
    )


def _scale(found: Optimum, index: int) -> Scale:
    """Returns the colour scale that all groups of a control share."""
    own = [name == found.problem.controls[index][0] for name, _ in found.problem.controls]
    low, top = float(found.problem.low[index, 0, 0]), float(found.values[own].max())
    return Scale(low, top if top > low else float(found.problem.high[index, 0, 0]), False)


def _schedule(found: Optimum, labels: Labels) -> Drawing:
    problem, mesh = found.problem, found.case.mesh
    places, names = problem.places, problem.names[:_MOST_CONTROLS]
    as_image = places.kind == "region" or (places.kind == "node" and mesh is not None and mesh.dimension == 1)
    height = max(3.0, 0.9 + 0.19 * min(len(places.regions), _MOST_NAMED))
    with panels(names, height, 2) as (figure, all_axes):
        for index, axes in enumerate(all_axes):
            if as_image:
                _image(axes, found, index, labels)
                colour_bar(figure, [axes], _scale(found, index), "")
            else:
                values = found.values[index]
                if values.shape[1] > 1:
                    axes.stairs(
                        values.max(axis=1), problem.edges, baseline=values.min(axis=1), fill=True, alpha=0.2
                    )
                mean = values @ places.measures / places.measures.sum()
                axes.stairs(mean, problem.edges, baseline=None, linewidth=1.8, **pen(0))
            set_time_axis(axes, problem.edges, labels)
        caption = "The value of each control over time"
        more = (
            ", in each place."
            if as_image
            else ": its mean and its range in space."
            if problem.shape[2] > 1
            else "."
        )
        return drawn(figure, "schedule", caption + more, picture=True)


def _image(axes: Axes, found: Optimum, index: int, labels: Labels) -> None:
    problem, scale, values = found.problem, _scale(found, index), found.values[index].T
    look: dict[str, Any] = {"cmap": scale.colours, "norm": scale.norm, "rasterized": True}
    if regions := problem.places.regions:
        axes.pcolormesh(problem.edges, np.arange(len(values) + 1) - 0.5, values, **look)
        step = -(-len(regions) // _MOST_NAMED)
        axes.set_yticks(
            range(0, len(regions), step), [text(name, 22) for name in regions[::step]], fontsize=8
        )
        axes.invert_yaxis()
        return
    assert found.case.mesh is not None
    sites, places, axis = along(found.case.mesh, _COLUMNS)
    between = np.concatenate([places[:1], (places[:-1] + places[1:]) / 2, places[-1:]])
    axes.pcolormesh(problem.edges, between, values[sites], **look)
    axes.set_ylabel(text(labels.length(axis)))


def _maps(found: Optimum, labels: Labels) -> Iterator[Drawing]:
    """Each control at a few times, among those at which any is in use."""
    problem, mesh = found.problem, found.case.mesh
    if mesh is None or mesh.dimension == 1 or problem.shape[2] == 1:
        return
    use = ((found.values - problem.low) / (problem.high - problem.low)).max(axis=(0, 2))
    last = int(np.flatnonzero(use >= use.max() / 20)[-1])
    atlas, count = Atlas.of(mesh, labels), _MAPS if len(problem.names) == 1 else _MAPS // 2
    moments = np.unique(np.linspace(0, last, count, endpoint=last < count).round().astype(int))
    for index, name in enumerate(problem.names[:_MOST_CONTROLS]):
        maps = {
            f"from {labels.brief(float(found.times[at]))}": problem.by_site(found.values[index, at])
            for at in moments
        }
        yield atlas.side_by_side(maps, _scale(found, index), name, f"map_{index}", f"Where {name} is used.")


def _curves(found: Optimum, labels: Labels) -> Drawing:
    limits, curves = found.summary["limits"], found.runs[OPTIMUM].gauge.curves
    titles = {RUNNING: "running cost so far"}
    titles |= {
        f"{_LIMITS}{each.name}": each.name + " so far" * each.is_count for each in found.problem.limits
    }
    usual = sorted((each for each in curves if "." not in each.name), key=lambda each: each.name != PEAK)
    titles |= {each.name: curve_title(each, found.case) for each in usual if each.name not in limits}
    names = list(titles)[:MOST_PANELS]
    with panels([titles[name] for name in names]) as (figure, all_axes):
        entries: dict[str, Any] = {}
        for axes, name in zip(all_axes, names, strict=True):
            for index, (schedule, run) in enumerate(found.runs.items()):
                curve = run.reading.curves[[each.name for each in run.gauge.curves].index(name)]
                (entries[tables.SCHEDULES[schedule]],) = axes.plot(run.gauge.curve_times, curve, **pen(index))
            if name.startswith(_LIMITS):
                limit = limits[name.removeprefix(_LIMITS)]["limit"]
                entries["limit"] = axes.axhline(limit, color=GREY, linestyle=":", linewidth=1.2)
            set_time_axis(axes, found.problem.edges, labels)
            plain_numbers(axes.yaxis, np.array(axes.get_ylim()))
        legend(figure, entries)
        return drawn(figure, "curves", "Each line is a fresh run of that schedule.")


def _spent(found: Optimum) -> list[tuple[str, tables.Table]]:
    """How each limited count falls on the districts and groups."""
    run, spent = found.runs[OPTIMUM], []
    for name in found.summary["limits"]:
        columns = {group: at for at, (outcome, group) in enumerate(run.gauge.columns) if outcome == name}
        if len(columns) * len(run.gauge.places) > 1:
            rows = [
                [
                    place or "all",
                    *(
                        number(own[at] if abs(own[at]) > 1e-6 * abs(found.limits[name]["used"]) else 0.0)
                        for at in columns.values()
                    ),
                ]
                for place, own in zip(run.gauge.places, run.reading.values, strict=True)
            ]
            spent.append(
                (name, (["district", *("all" if group == ALL else group for group in columns)], rows))
            )
    return spent
