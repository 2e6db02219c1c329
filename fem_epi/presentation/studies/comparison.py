"""The page of `compare`: curves with their bands, and the change in space or the phase paths."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.dates import read_moment
from fem_epi.case.outcomes import ALL, PEAK, Outcome, infected_people
from fem_epi.output.apart import on_districts
from fem_epi.presentation.figures.drawing import Drawing, legend, plain_numbers, set_time_axis, text
from fem_epi.presentation.figures.frames import centred
from fem_epi.presentation.figures.labels import Labels, sum_name
from fem_epi.presentation.figures.maps import Atlas
from fem_epi.presentation.figures.space_time import along
from fem_epi.presentation.studies import tables
from fem_epi.presentation.studies.common import (
    MOST_PANELS,
    bare_names,
    drawn,
    labels_of,
    page_files,
    panels,
    pen,
)
from fem_epi.studies.comparison import Comparison, interval
from fem_epi.studies.folders import district_changes
from fem_epi.studies.portraits import Portrait
from fem_epi.studies.runs import Sample
from fem_epi.studies.scenarios import BASELINE
from fem_epi.studies.wording import leading

_MOST_MAPS, _MOST_PROFILES, _PROFILE_POINTS = 6, 4, 600


def comparison_page(found: Comparison, portraits: Mapping[str, Portrait]) -> dict[str, bytes]:
    """Returns the page and its picture, by name."""
    labels, summary = labels_of(found.case), found.summary
    curves, outcome = _curves(found, labels), leading(found.scenarios[BASELINE])
    parts = {key: tables.part_table(summary, key, outcome) for key in ("groups", "regions") if summary[key]}
    context = {"case": found.case, "summary": summary, "tables": tables, "outcome": outcome, "parts": parts}
    pictures = list(_in_space(found, portraits, labels))
    return page_files("compare", curves, context | {"curves": curves, "pictures": pictures})


def infected_name(case: Case) -> str:
    """Returns the name of the sum of the infected, such as E + I."""
    names = (case.groups.split(name)[0] if case.groups else name for name in infected_people(case.model))
    return sum_name(tuple(dict.fromkeys(names)))


def curve_title(outcome: Outcome, case: Case) -> str:
    """Returns what an outcome's course in time is called."""
    if outcome.kind == "sum":
        return f"{outcome.name} so far"
    return f"infected ({infected_name(case)})" if outcome.name == PEAK else outcome.name


def _on_clock(sample: Sample, baseline: Case) -> Floats:
    """The times of a scenario's curves, counted from the baseline's first date."""
    start, time = sample.case.require_time().start, baseline.require_time()
    shift = read_moment(start, "time.start", time.calendar) if start and time.start else 0.0
    return sample.gauge.curve_times + shift


def _curves(found: Comparison, labels: Labels) -> Drawing:
    shown = found.samples[BASELINE].gauge.curves
    shown = sorted(shown, key=lambda outcome: outcome.name != PEAK)[:MOST_PANELS]
    with panels([curve_title(outcome, found.case) for outcome in shown]) as (figure, all_axes):
        entries: dict[str, Any] = {}
        for index, (name, sample) in enumerate(found.samples.items()):
            times, bands = _on_clock(sample, found.case), interval(sample.curves)
            places = {outcome.name: at for at, outcome in enumerate(sample.gauge.curves)}
            for axes, outcome in zip(all_axes, shown, strict=True):
                if (at := places.get(outcome.name)) is not None:
                    axes.fill_between(
                        times, *bands[:, at], color=pen(index)["color"], alpha=0.18, linewidth=0
                    )
                    (entries[name],) = axes.plot(times, sample.own.curves[at], **pen(index))
        every = np.concatenate([_on_clock(sample, found.case) for sample in found.samples.values()])
        for axes in all_axes:
            set_time_axis(axes, np.array([every.min(), every.max()]), labels)
            plain_numbers(axes.yaxis, np.array(axes.get_ylim()))
        legend(figure, entries)
        caption = "Each line is at the case's own parameters."
        caption += " At each time, its band holds 95% of the draws." * bool(found.summary["draws"])
        return drawn(figure, "curves", caption, picture=True)


def _in_space(found: Comparison, portraits: Mapping[str, Portrait], labels: Labels) -> Iterator[Drawing]:
    base, mesh = portraits[BASELINE], found.case.mesh
    alike = {name: each for name, each in portraits.items() if each.is_like(base)}
    if mesh is None:
        yield from _phase_paths(portraits)
    elif mesh.dimension == 1:
        yield _profiles(portraits, labels)
    elif others := [name for name in alike if name != BASELINE][:_MOST_MAPS]:
        atlas, outcome = Atlas.of(mesh, labels), leading(found.scenarios[BASELINE])
        if mesh.regions:
            maps = {name: on_districts(mesh, _percent(found, name, outcome)) for name in others}
            caption = f"The change of {outcome} in each district, as a percentage of the baseline's there."
            scale = centred(np.array(list(maps.values())))
            yield atlas.side_by_side(maps, scale, f"change of {outcome} (%)", "change", caption)
        changes = np.array([alike[name].infected - base.infected for name in others])
        at = int((np.abs(changes) @ mesh.sites.measures).sum(axis=0).argmax())
        label = f"change of {labels.density(infected_name(found.case))}"
        caption = f"The infected, less the baseline's, at {labels.moment(base.times[at])}."
        maps = dict(zip(others, changes[:, at], strict=True))
        yield atlas.side_by_side(maps, centred(changes[:, at]), label, "difference", caption)


def _percent(found: Comparison, scenario: str, outcome: str) -> Any:
    sample = found.samples[BASELINE]
    before = sample.own.values[1:, sample.gauge.columns.index((outcome, ALL))]
    change = 100 * district_changes(found, scenario, outcome)
    return np.divide(change, before, out=np.full(len(before), np.nan), where=before > 0)


def _profiles(portraits: Mapping[str, Portrait], labels: Labels) -> Drawing:
    """Each compartment along the line, at the baseline's peak and at the end."""
    base = portraits[BASELINE]
    assert base.case.sites is not None
    peak = int((base.infected @ base.case.sites.measures).argmax())
    times = sorted(
        {base.times[peak if 0 < peak < len(base.times) - 1 else len(base.times) // 2], base.times[-1]}
    )
    shown = [(t, name) for t in times for name in bare_names(base.case)[:_MOST_PROFILES]]
    titles = [f"{name} at {labels.brief(t)}" for t, name in shown]
    with panels(titles, 2.6, len(shown) // len(times)) as (figure, all_axes):
        entries: dict[str, Any] = {}
        for index, (scenario, each) in enumerate(portraits.items()):
            if each.case.mesh is None or each.case.mesh.dimension != 1:
                continue
            sites, places, axis = along(each.case.mesh, _PROFILE_POINTS)
            for axes, (t, name) in zip(all_axes, shown, strict=True):
                for at in np.flatnonzero(each.times == t) if name in each.densities else ():
                    (entries[scenario],) = axes.plot(places, each.densities[name][at, sites], **pen(index))
                axes.set_xlabel(text(labels.length(axis)))
                plain_numbers(axes.yaxis, np.array(axes.get_ylim()))
        legend(figure, entries)
        return drawn(figure, "profiles", "The densities along the line, at the case's own parameters.")


def _phase_paths(portraits: Mapping[str, Portrait]) -> Iterator[Drawing]:
    """The infected against the first compartment that is not."""
    case = portraits[BASELINE].case
    infected = {case.groups.split(name)[0] if case.groups else name for name in infected_people(case.model)}
    for across in [name for name in bare_names(case) if name not in infected][:1]:
        with panels([""], 3.8) as (figure, (axes,)):
            entries: dict[str, Any] = {}
            for index, (name, each) in enumerate(portraits.items()):
                if each.case.mesh is None and across in each.densities:
                    path = each.densities[across][:, 0], each.infected[:, 0]
                    (entries[name],) = axes.plot(*path, marker="o", markevery=[0], **pen(index))
            axes.set(xlabel=text(across), ylabel=text(infected_name(case)))
            plain_numbers(axes.xaxis, np.array(axes.get_xlim()))
            plain_numbers(axes.yaxis, np.array(axes.get_ylim()))
            legend(figure, entries)
            yield drawn(figure, "phase_paths", "Each scenario's path from its start, which is the dot.")
