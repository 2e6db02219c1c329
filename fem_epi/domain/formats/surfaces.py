"""Two plain lists of faces: OFF and the TIN of well-known text."""

import re

import numpy as np

from fem_epi.domain.formats.common import damaged, numbers
from fem_epi.domain.raw import RawMesh
from fem_epi.errors import InputError


def read_off(data: bytes) -> RawMesh:
    """meshio takes triangles only, and no colours."""
    text = re.sub(rb"\A\s*(ST)?C?N?OFF", b"", re.sub(rb"#[^\n]*", b"", data))
    header, *rows = [words for line in text.splitlines() if (words := line.split())]
    nodes, faces = int(header[0]), int(header[1])
    if len(rows) != nodes + faces:
        raise damaged(f"it announces {nodes:,} nodes and {faces:,} faces but holds {len(rows):,} lines")
    raw = RawMesh(np.array([row[:3] for row in rows[:nodes]], float))
    for corners in sorted({int(row[0]) for row in rows[nodes:]} - {0, 1, 2}):
        alike = [row[1 : corners + 1] for row in rows[nodes:] if int(row[0]) == corners]
        if any(len(face) < corners for face in alike):
            raise damaged("a face lacks some of its corners")
        raw.add_cells({3: "triangle", 4: "quad"}.get(corners, "polygon"), np.array(alike, np.int64))
    return raw


def read_tin(data: bytes) -> RawMesh:
    """meshio's pattern for a WKT TIN takes exponential time on a file that does not match it."""
    if not re.match(rb"\s*TIN\b", data):
        raise InputError("holds no TIN. To mesh an outline, save it as GeoJSON and use `fem-epi mesh`.")
    if data.count(b"(") != data.count(b")") or b"(" not in data:
        raise damaged("its brackets are not closed")
    rings = re.findall(rb"\(([^()]*)\)", data)
    corners = numbers(b" ".join(rings).replace(b",", b" "), float, "the TIN").reshape(len(rings), 4, -1)
    points, nodes = np.unique(np.concatenate(corners[:, :3, :3]), axis=0, return_inverse=True)
    raw = RawMesh(points)
    raw.add_cells("triangle", nodes.reshape(-1, 3))
    return raw
