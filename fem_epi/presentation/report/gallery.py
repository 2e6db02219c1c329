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
from fem_epi.presentation.figures.labels import Labels, infected
from fem_epi.presentation.figures.maps import Atlas
from fem_epi.presentation.figures.panels import is_interval, panels_of
from fem_epi.presentation.figures.phase_plane import phase_planes
from fem_epi.presentation.figures.space_time import risk_profile, surface
from fem_epi.presentation.report.animation import map_animation, profile_animation
from fem_epi.presentation.report.findings import Findings

_MOST_MAPPED = 12  # compartments
_MOST_DISPERSIONS = 4


@dataclass(frozen=True)
class Gallery:
    sections: dict[str, list[Drawing]]
    animation: dict[str, Any] | None


def draw(result: Result, findings: Findings, labels: Labels, mapped: str) -> Gallery:
    """The slider opens on the compartment `mapped`, which also gets the figure of maps."""
    effective, mesh = findings.effective, result.mesh
    curves = [
        *time_series(result, labels),
        *incidence(result, labels),
        *([] if effective is None else [effective_number(*effective, labels)]),
    ]
    sections = {
        "curves": curves,
        "districts": list(district_waves(result, labels)),
        "lyapunov": list(lyapunov_decay(result, labels)),
    }
    atlas = None if mesh is None or is_interval(mesh) else Atlas(panels_of(mesh, labels), labels)
    spatial, animation = ({}, None) if mesh is None else _in_space(result, atlas, findings, labels, mapped)
    findings.wait()  # all that follows shows the analysis
    local = findings.local
    # Equilibria of frozen coefficients say nothing about a path along which they change.
    equilibria = local.equilibria if local and not local.frozen else ()
    curves += phase_planes(result, labels, findings.case, equilibria)
    sections |= {"dispersion": list(_dispersions(local, labels)) if local and mesh else [], **spatial}
    if mesh and local and local.spatial and (risk := local.spatial.risk) is not None:
        sections["risk"] = [atlas.risk(risk) if atlas else risk_profile(mesh, risk, labels)]
    taken: set[str] = set()
    return Gallery({key: [_named(each, taken) for each in part] for key, part in sections.items()}, animation)


def _in_space(
    result: Result, atlas: Atlas | None, findings: Findings, labels: Labels, mapped: str
) -> tuple[dict[str, list[Drawing]], dict[str, Any]]:
    """An interval has no `atlas`."""
    order, read = list(dict.fromkeys([mapped, *infected(result), *result.compartments])), findings.frames
    frames = Frames(read.times, {name: read.values[name] for name in order[:_MOST_MAPPED]})
    if atlas is not None:
        return {"maps": [atlas.snapshots(frames, mapped)]}, map_animation(atlas, frames)
    assert result.mesh is not None
    names = [name for name in result.compartments if name in frames.values and len(frames.times) > 1]
    surfaces = [surface(result.mesh, frames, name, labels) for name in names]
    return {"surfaces": surfaces}, profile_animation(result.mesh, frames, labels)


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
    name = re.sub(r"\W", "_", drawing.name)[:50]
    while name.casefold() in taken:
        name += "_"
    taken.add(name.casefold())
    return replace(drawing, name=name)
