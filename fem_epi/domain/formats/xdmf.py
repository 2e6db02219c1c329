"""XDMF files with several grids: a time series, or a mesh with its tags and functions as FEniCSx saves them.

meshio reads a file of one plain grid, so it is given each in turn.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, ParseError, SubElement, fromstring

import numpy as np
from meshio.xdmf.common import xdmf_to_meshio_type
from meshio.xdmf.main import XdmfReader

from fem_epi.domain.formats.common import companion, damaged
from fem_epi.domain.formats.objects import from_meshio, shape_of
from fem_epi.domain.raw import RawMesh, listed
from fem_epi.errors import InputError

_TOPOLOGIES = {name.lower(): name for name in (*xdmf_to_meshio_type, "Mixed")}


def read_xdmf(data: bytes, path: Path) -> RawMesh:
    try:
        root = fromstring(data)
    except ParseError as error:
        raise damaged(f"it is not well-formed XML ({error})") from error
    _check_references(root, path)
    warnings: list[str] = []
    grids = [grid for domain in root.iterfind("Domain") for grid in _first_steps(domain, warnings)]
    whole = next((grid for grid in grids if grid.findall("Geometry") and grid.findall("Topology")), None)
    if whole is None:
        raise InputError("holds no grid with both a Topology and a Geometry. Name the mesh's own file.")
    mesh, tagged = _read_grid(whole, whole, path, warnings), []
    for other in (_read_grid(grid, whole, path, warnings) for grid in grids if grid is not whole):
        if not np.array_equal(other.points, mesh.points):
            raise InputError("holds several meshes. Merge them in ParaView, or save one alone, as .vtu.")
        mesh.point_data |= other.point_data
        if [block.data.tobytes() for block in other.cells] == [block.data.tobytes() for block in mesh.cells]:
            mesh.cell_data |= other.cell_data
        else:
            tagged.append(other)
    raw = from_meshio(mesh)
    for other in tagged:
        _add_tagged(raw, other)
    raw.warnings += warnings
    return raw


def _first_steps(parent: Element, warnings: list[str]) -> Iterator[Element]:
    grids = parent.findall("Grid")
    if parent.get("CollectionType") == "Temporal" and len(grids) > 1:
        warnings.append("Only the data of the first time step are read.")
        del grids[1:]
    for grid in grids:
        yield from _first_steps(grid, warnings) if grid.findall("Grid") else [grid]


def _read_grid(grid: Element, whole: Element, path: Path, warnings: list[str]) -> Any:
    """What a grid lacks, it includes from the `whole` one."""
    root = Element("Xdmf")
    plain = SubElement(SubElement(root, "Domain"), "Grid")
    topology, geometry = ((grid.findall(tag) or whole.findall(tag))[0] for tag in ("Topology", "Geometry"))
    kind = topology.get("TopologyType") or topology.get("Type", "")
    if kind.lower() not in _TOPOLOGIES:
        raise InputError(f"the topology '{kind}' is not supported. Save the mesh from ParaView as .vtu.")
    topology.attrib = {"Type": _TOPOLOGIES[kind.lower()]}
    geometry.attrib = {"Type": geometry.get("GeometryType") or geometry.get("Type", "XYZ")}
    plain.extend([topology, geometry, *(each for each in grid.iterfind("Information") if each.text)])
    skipped = []
    for attribute in grid.iterfind("Attribute"):
        if attribute.attrib.setdefault("Center", "Node") in ("Node", "Cell") and len(attribute) == 1:
            plain.append(attribute)
        else:
            skipped.append(attribute.get("Name", ""))
    if skipped:
        warnings.append(f"Skipped data that lie on neither the nodes nor the cells: {listed(skipped)}.")
    return XdmfReader(path).read_xdmf3(root)


def _add_tagged(raw: RawMesh, part: Any) -> None:
    """A grid of some of the mesh's cells or sides, with a tag for each."""
    for tags in list(part.cell_data.values())[:1]:
        for block, labels in zip(part.cells, tags, strict=True):
            raw.add_labelled(np.ravel(labels), raw.add_cells(shape_of(block.type), block.data))


def _check_references(root: Element, path: Path) -> None:
    for item in root.iter():
        text = (item.text or "").strip()
        if item.tag.endswith("include") and item.get("href"):
            raise InputError("XInclude of another file is not followed. Save the mesh alone, or as .vtu.")
        if item.tag == "DataItem" and item.attrib.setdefault("Format", "XML") == "HDF":
            companion(path, text.rpartition(":")[0])
        elif item.tag == "DataItem" and item.get("Format") == "Binary":
            item.text = str(companion(path, text))  # meshio would look in the working folder
