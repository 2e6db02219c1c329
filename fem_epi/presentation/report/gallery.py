"""Which figures a run gets, by the section of the page that shows them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from fem_epi.analysis.results import Stability
from fem_epi.output.result import Result
from fem_epi.presentation.figures.curves import (
    district_waves,
    effective_number,
    incidence,
    lyapunov_decay,
    time_series,
)
from fem_epi.presentation.figures.dispersion import dispersion
from fem_epi.presentation.figures.drawing import Drawing
from fem_epi.presentation.figures.frames import Frames
from fem_epi.presentation.figures.groups import by_group, contact_matrices
from fem_epi.presentation.figures.labels import Labels, bare, groups_of, infected
from fem_epi.presentation.figures.maps import Atlas
from fem_epi.presentation.figures.panels import is_interval
from fem_epi.presentation.figures.phase_plane import phase_planes
from fem_epi.presentation.figures.shown import Shown, shown, usual
from fem_epi.presentation.figures.space_time import risk_profile, surface
from fem_epi.presentation.report.animation import map_animation, profile_animation
from fem_epi.presentation.report.findings import Findings

_MOST_MAPPED = 12  # compartments
_MOST_GROUPS_MAPPED = 4
_MOST_DISPERSIONS = 4


@dataclass(frozen=True)
class Gallery:
    sections: dict[str, list[Drawing]]
    animation: dict[str, Any] | None


def draw(result: Result, findings: Findings, labels: Labels, mapped: Shown) -> Gallery:
    """The slider opens on `mapped`, which also gets the figure of maps."""
    effective, mesh = findings.effective, result.mesh
    curves = [
        *time_series(result, labels),
        *incidence(result, labels),
        *([] if effective is None else [effective_number(*effective, labels)]),
    ]
    sections = {
        "curves": curves,
        "districts": list(district_waves(result, labels)),
        "groups": list(by_group(result, labels)),
        "contacts": list(contact_matrices(result)),
        "lyapunov": list(lyapunov_decay(result, labels)),
    }
    atlas = None if mesh is None or is_interval(mesh) else Atlas.of(mesh, labels)
    spatial, animation = ({}, None) if mesh is None else _in_space(result, atlas, findings, labels, mapped)
    findings.wait()  # all that follows shows the analysis
    local = findings.local
    # Equilibria of frozen coefficients say nothing about a path along which they change.
    equilibria = local.equilibria if local and not local.frozen else ()
    if not result.groups:  # of which no plane shows more than one
        curves += phase_planes(result, labels, findings.case, equilibria)
    sections |= {"dispersion": list(_dispersions(local, labels)) if local and mesh else [], **spatial}
    if mesh and local and local.spatial and (risk := local.spatial.by_site.get("risk")) is not None:
        sections["risk"] = [atlas.risk(risk) if atlas else risk_profile(mesh, risk, labels)]
    taken: set[str] = set()
    return Gallery({key: [_named(each, taken) for each in part] for key, part in sections.items()}, animation)


def _in_space(
    result: Result, atlas: Atlas | None, findings: Findings, labels: Labels, mapped: Shown
) -> tuple[dict[str, list[Drawing]], dict[str, Any]]:
    """An interval has no `atlas`."""
    groups = groups_of(result)
    names = list(dict.fromkeys(bare((*infected(result), *result.compartments), groups)))
    if groups and len(groups.names) <= _MOST_GROUPS_MAPPED and names[0] in groups.compartments:
        names += groups.members(names[0])
    plain = [shown(result, name) for name in names[:_MOST_MAPPED]]
    offered, read = {each.title: each for each in [mapped, *plain, *usual(result)]}, findings.frames
    frames = Frames(read.times, read.steps, {title: each.over(read) for title, each in offered.items()})
    legends = {title: each.label(labels) for title, each in offered.items()}
    own = {title: "" if each.is_density else legends[title] for title, each in offered.items()}
    partial = {"partial": len(names) > _MOST_MAPPED}
    if atlas is not None:
        maps = atlas.snapshots(frames, mapped.title, own[mapped.title])
        return {"maps": [maps]}, map_animation(atlas, frames, legends) | partial
    assert result.mesh is not None
    drawn = [
        name for name in dict.fromkeys([*bare(result.compartments, groups), mapped.title]) if name in offered
    ]
    surfaces = [
        surface(result.mesh, frames, name, labels, own[name]) for name in drawn if len(read.times) > 1
    ]
    return {"surfaces": surfaces}, profile_animation(result.mesh, frames, labels, legends) | partial


def _dispersions(local: Stability, labels: Labels) -> Iterator[Drawing]:
    leading = local.disease_free and local.disease_free.piece
    drawable = [
        (number, each)
        for number, each in enumerate(local.equilibria, 1)
        if each.modes and each.jacobian is not None and each.piece in (None, leading)
    ]
    for number, each in drawable[:_MOST_DISPERSIONS]:
        yield dispersion(each, number, labels)


def _named(drawing: Drawing, taken: set[str]) -> Drawing:
    """With a file name that is short, and distinct even where a file system takes I and i as one."""
    name = re.sub(r"\W+", "_", re.sub(r"(?<=\d),(?=\d)", "", drawing.name))[:50]
    while name.casefold() in taken:
        name += "_"
    taken.add(name.casefold())
    return replace(drawing, name=name)
