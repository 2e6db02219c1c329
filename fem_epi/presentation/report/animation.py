"""What the page's time slider shows, packed small. page/player.js unpacks and draws it.

A density becomes one of 256 levels of its colour scale at each vertex. Levels change little from one
time to the next, so their differences compress far better than pictures would.
"""

import base64
import zlib
from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.ticker import MaxNLocator

from fem_epi.arrays import Floats
from fem_epi.domain.mesh import Mesh
from fem_epi.presentation.figures.frames import Frames, Scale, evenly, scale_for, ticks
from fem_epi.presentation.figures.labels import Labels
from fem_epi.presentation.figures.maps import Atlas
from fem_epi.presentation.figures.panels import Panel, coarsened
from fem_epi.presentation.figures.space_time import along

_MOST_VERTICES = 50_000
_MOST_BYTES = 3_500_000  # of levels, once packed
_FEWEST_FRAMES = 8
_UNITS = 10_000  # along a panel's longer side


def map_animation(atlas: Atlas, frames: Frames, legends: Mapping[str, str]) -> dict[str, Any]:
    """`legends` has the words on the colour bar of each of the frames' names."""
    panels = [coarsened(panel, _MOST_VERTICES // len(atlas.panels)) for panel in atlas.panels]
    scales = {name: scale_for(values) for name, values in frames.values.items()}
    levels, blanks = zip(
        *(_levels(panels, frames.values[n], scale) for n, scale in scales.items()), strict=True
    )
    count = len(frames.times)
    while True:
        steps = evenly(len(frames.times), max(count, 2))
        packed = [_packed(np.diff(each[steps], axis=0, prepend=np.uint8(0)), "u1") for each in levels]
        if sum(map(len, packed)) <= _MOST_BYTES * 4 / 3 or count <= _FEWEST_FRAMES:
            break
        count = count * 2 // 3
    return {
        "moments": [atlas.labels.moment(t) for t in frames.times[steps]],
        "times": frames.times[steps].tolist(),
        "colours": {scale.colours: _ramp(scale) for scale in scales.values()},
        "coarsened": any(len(a.points) < len(b.points) for a, b in zip(panels, atlas.panels, strict=True)),
        "panels": [_panel(*each, atlas.labels) for each in zip(panels, atlas.lines, strict=True)],
        "fields": [
            _field(name, scale, legends[name]) | {"levels": data, "blank": blank}
            for (name, scale), data, blank in zip(scales.items(), packed, blanks, strict=True)
        ],
    }


def profile_animation(
    mesh: Mesh, frames: Frames, labels: Labels, legends: Mapping[str, str]
) -> dict[str, Any]:
    """For an interval. A curve needs finer levels than a colour does."""
    sites, places, axis = along(mesh, 501)
    span = Scale(float(places[0]), float(places[-1]), False)
    fields = []
    for name, values in frames.values.items():
        scale = scale_for(values)
        levels = np.round(np.nan_to_num(scale.fractions(values[:, sites])) * 4095)
        fields.append(_field(name, scale, legends[name]) | {"levels": _packed(levels, "<u2")})
    return {
        "moments": [labels.moment(t) for t in frames.times],
        "times": frames.times.tolist(),
        "line": {"places": span.fractions(places).round(5).tolist(), "ticks": ticks(span)},
        "axis": labels.length(axis),
        "fields": fields,
    }


def _levels(panels: list[Panel], values: Floats, scale: Scale) -> tuple[Any, str | None]:
    """Returns each vertex's level at each time, and packs which vertices never have a value, if any."""
    seen = scale.fractions(np.concatenate([panel.weights @ values.T for panel in panels]).T)
    blank = np.isnan(seen)
    seen[blank], never = 0, blank.all(axis=0)
    return np.round(seen * 255).astype(np.uint8), _packed(never, "u1") if never.any() else None


def _ramp(scale: Scale) -> Any:
    return matplotlib.colormaps[scale.colours](np.arange(256), bytes=True)[:, :3].tolist()


def _panel(panel: Panel, lines: Floats, labels: Labels) -> dict[str, Any]:
    unit = panel.size.max() / _UNITS
    top_left = np.array([panel.low[0], panel.low[1] + panel.size[1], panel.points[:, 2].min()])
    bar = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(0, panel.size[0])[1]
    ruler = {"share": bar / panel.size[0], "label": f"{bar:g} {labels.length_unit}".strip()}
    return {
        "title": panel.title,
        "size": (panel.size / unit).tolist(),
        "vertices": len(panel.points),
        "points": _packed(np.round((panel.points - top_left) / unit * [1, -1, 1]), "<f4"),
        "triangles": _packed(panel.triangles, "<u2"),
        "light": _packed(np.round(255 * panel.light), "u1"),
        "lines": _packed(_distinct(np.round((lines - top_left[:2]) / unit * [0.5, -0.5]) * 2), "<i2"),
        "ruler": ruler if panel.axes else None,
        "axes": panel.axes,
    }


def _distinct(segments: Floats) -> Floats:
    return segments[(segments[:, 0] != segments[:, 1]).any(axis=1)]


def _field(name: str, scale: Scale, legend: str) -> dict[str, Any]:
    return {"name": name, "label": legend, "ticks": ticks(scale), "colours": scale.colours, **vars(scale)}


def _packed(values: Any, kind: str) -> str:
    # Seeking only runs is five times faster, and levels have few longer repeats to find.
    packer = zlib.compressobj(strategy=zlib.Z_RLE if kind == "u1" else zlib.Z_DEFAULT_STRATEGY)
    data = packer.compress(np.ascontiguousarray(values, kind).tobytes()) + packer.flush()
    return base64.b64encode(data).decode()
