"""Legacy FEniCS's XML meshes, with the markers inside them or in files such as NAME_physical_region.xml.

meshio takes every such file beside the mesh for data on the cells.
"""

import glob
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np

from fem_epi.domain.formats.common import add_arrays, damaged, read_bytes
from fem_epi.domain.raw import SIMPLICES, RawMesh
from fem_epi.errors import InputError

_DIMENSIONS = {"interval": 1, "triangle": 2, "tetrahedron": 3}


def read_dolfin(data: bytes, path: Path) -> RawMesh:
    mesh = _parsed(data, path).find("mesh")
    if mesh is None or mesh.get("celltype") not in _DIMENSIONS:
        raise InputError(
            "holds no DOLFIN mesh of intervals, triangles or tetrahedra. Name the mesh's own file."
        )
    dimension = _DIMENSIONS[mesh.attrib["celltype"]]
    raw = RawMesh(_table(mesh.findall("vertices")[0], "xyz"[: int(mesh.attrib["dim"])]))
    corners = [f"v{corner}" for corner in range(dimension + 1)]
    raw.add_cells(SIMPLICES[dimension], _table(mesh.findall("cells")[0], corners).astype(np.int64))
    raw.any_orientation = True  # DOLFIN sorts each cell's corners
    markers = [("subdomains", each) for each in mesh.iterfind("domains/mesh_value_collection")]
    for beside in sorted(path.parent.glob(f"{glob.escape(path.stem)}_*.xml")):
        content = read_bytes(beside) if beside.is_file() else b""
        if b"<mesh_function" in content[:1000] or b"<mesh_value_collection" in content[:1000]:
            root = _parsed(content, beside)
            found = root.findall(".//mesh_value_collection") or root.findall("mesh_function")
            markers += [(beside.stem.removeprefix(f"{path.stem}_"), each) for each in found]
    _add_markers(raw, markers, dimension)
    return raw


def _parsed(data: bytes, path: Path) -> Element:
    try:
        return fromstring(data.lstrip())
    except ParseError as error:
        raise damaged(f"{path.name} is not well-formed XML ({error})") from error


def _table(parent: Element, keys: Any) -> Any:
    """The children's attributes, in the order of their `index` if they have one."""
    if len(parent) != int(parent.get("size", len(parent))):
        raise damaged(f"<{parent.tag}> announces {parent.get('size')} entries but holds {len(parent):,}")
    children = sorted(parent, key=lambda child: int(child.get("index", 0)))
    return np.array([[child.attrib[key] for key in keys] for child in children], float).reshape(-1, len(keys))


def _add_markers(raw: RawMesh, markers: list[tuple[str, Element]], dimension: int) -> None:
    count, on_cells = raw.cell_count, {}
    on_sides: list[Any] = []
    for name, marker in markers:
        kind = float if marker.get("type") in ("float", "double") else np.int64
        listed, level = marker.tag == "mesh_value_collection", int(marker.attrib["dim"])
        if listed and level == dimension:
            cells, values = _table(marker, ("cell_index", "value")).T
            on_cells[name] = np.zeros(count, kind)
            on_cells[name][cells.astype(np.int64)] = values
        elif listed and level == dimension - 1 and not on_sides:
            on_sides.append(_table(marker, ("cell_index", "local_entity", "value")).astype(np.int64))
        elif level == dimension and len(marker) == count:
            on_cells[name] = _table(marker, ("value",)).ravel().astype(kind)
        else:
            raw.warnings.append(
                f"The markers '{name}' are left out, since they follow a numbering that the mesh's file "
                "does not hold. To keep boundaries, read the Gmsh file that the mesh came from."
            )
    add_arrays(raw, {}, on_cells)
    for table in on_sides:
        cells, opposite, values = table[table[:, 2] != 0].T
        corners = np.sort(raw.blocks[0].nodes[cells], axis=1)
        # A side is numbered by the corner opposite, but an interval's end by itself.
        kept = (np.arange(dimension + 1) == opposite[:, None]) == (dimension == 1)
        raw.add_labelled(
            values, raw.add_cells(SIMPLICES[dimension - 1], corners[kept].reshape(-1, dimension))
        )
