"""Exodus II files, which are netCDF.

meshio ignores the names and IDs of blocks and all side sets, and knows few spellings of the cell types.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import netCDF4
import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.formats.common import add_arrays, damaged, decoded, unreadable
from fem_epi.domain.raw import SHAPES, RawMesh, grouped
from fem_epi.errors import InputError

# The first letters of a cell type decide, as in the Exodus library.
_SHAPES = {
    **dict.fromkeys(("SPH", "CIR", "NOD", "POI"), "vertex"),
    **dict.fromkeys(("BAR", "BEA", "EDG", "ROD", "TRU", "LIN"), "line"),
    **{"TRI": "triangle", "QUA": "quad", "SHE": "quad"},
    **{"TET": "tetra", "PYR": "pyramid", "WED": "wedge", "HEX": "hexahedron"},
}
# Each word lists corners: of side 1, 2, ..., and of the edges whose middles follow the corners in a cell.
_SIDES = {
    "line": "0 1",
    "triangle": "01 12 20",
    "quad": "01 12 23 30",
    "tetra": "013 123 032 021",
    "pyramid": "014 124 234 043 0321",
    "wedge": "0143 1254 0352 021 345",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
}
_EDGES = {
    "triangle": "01 12 02",
    "quad": "01 12 23 03",
    "tetra": "01 12 02 03 13 23",
    "pyramid": "01 12 23 03 04 14 24 34",
    "wedge": "01 12 02 03 14 25 34 45 35",
    "hexahedron": "01 12 23 03 04 15 26 37 45 56 67 47",
}
# The node at the centre of a side, by the cell's shape and number of nodes, and then by the side from 0.
_CENTRES = {
    ("pyramid", 14): {4: 13},
    ("wedge", 18): {0: 15, 1: 16, 2: 17},
    ("hexahedron", 27): {0: 25, 1: 24, 2: 26, 3: 23, 4: 21, 5: 22},
}
_HEADER_CHUNK = 8192  # netCDF reads a header in chunks, and fails if a small file ends inside one


@dataclass
class _Block:
    number: int
    shape: str
    nodes: Indices
    cells: Indices
    faces: int  # a shell's first two sides are its faces, and its edges follow


def read_exodus(data: bytes) -> RawMesh:
    try:
        with netCDF4.Dataset("mesh", memory=data + bytes(_HEADER_CHUNK)) as file:
            arrays = _arrays(file)
            kinds = {name: getattr(file[name], "elem_type", "") for name in arrays}
        with netCDF4.Dataset("mesh", memory=data + b"\1" * _HEADER_CHUNK) as file:
            if any(values.tobytes() != arrays[name].tobytes() for name, values in _arrays(file).items()):
                raise damaged("the file ends inside its arrays")
    except (OSError, RuntimeError) as error:
        raise unreadable("Exodus", error) from error
    if "coord" not in arrays and "coordx" not in arrays:
        raise InputError("a netCDF file, but not an Exodus mesh. Export it as a Gmsh or VTU file.")
    axes = arrays.get("coord", [arrays[key] for key in ("coordx", "coordy", "coordz") if key in arrays])
    raw = RawMesh(np.array(axes, float).T)
    blocks = list(_blocks(raw, arrays, kinds))
    add_arrays(raw, _nodal_data(arrays), _cell_data(raw, arrays, blocks))
    _add_sets(raw, arrays, blocks)
    if len(arrays.get("time_whole", ())) > 1 and (raw.point_data or raw.cell_data):
        raw.warnings.append("Only the data of the first time step are read.")
    return raw


def _arrays(file: Any) -> dict[str, Any]:
    """Of the data in time, only the first step."""
    file.set_auto_maskandscale(False)
    file.set_auto_chartostring(False)
    return {
        name: each[:1] if name.startswith("vals_") else each[...] for name, each in file.variables.items()
    }


def _texts(rows: Any) -> list[str]:
    return [decoded(row.tobytes().partition(b"\0")[0]).strip() for row in rows]


def _label(arrays: dict[str, Any], kind: str, number: int) -> str:
    """The name of a block or a set, or else its ID."""
    names, ids = _texts(arrays.get(f"{kind}_names", ())), arrays.get(f"{kind}_prop1", ())
    return (names[number - 1] if names else "") or str(ids[number - 1] if len(ids) else number)


def _numbered(arrays: dict[str, Any], prefix: str) -> list[int]:
    return sorted(int(match[1]) for name in arrays if (match := re.fullmatch(rf"{prefix}(\d+)", name)))


def _blocks(raw: RawMesh, arrays: dict[str, Any], kinds: dict[str, str]) -> Iterator[_Block]:
    for number in _numbered(arrays, "connect"):
        kind, nodes = kinds[f"connect{number}"].upper(), arrays[f"connect{number}"].astype(np.int64) - 1
        if (shape := _SHAPES.get(kind[:3])) is None:
            raise InputError(f"cells of the kind '{kind}' are not supported. Export triangles or tetrahedra.")
        if kind.startswith("SHE") and nodes.shape[1] < 4:
            shape = "triangle" if nodes.shape[1] == 3 and raw.points.shape[1] == 3 else "line"
        is_shell = kind.startswith(("SHE", "TRI")) and raw.points.shape[1] == 3
        yield _Block(number, shape, nodes, raw.add_cells(shape, nodes), faces=2 * is_shell)


def _nodal_data(arrays: dict[str, Any]) -> dict[str, Floats]:
    data = {}
    for index, name in enumerate(_texts(arrays.get("name_nod_var", ()))):
        steps = (
            arrays["vals_nod_var"][:, index]
            if "vals_nod_var" in arrays
            else arrays[f"vals_nod_var{index + 1}"]
        )
        if len(steps):
            data[name] = steps[0]
    for endings in (("X", "Y", "Z"), ("_R", "_Z")):  # how Exodus spells a vector
        for stem in [name.removesuffix(endings[0]) for name in data if name.endswith(endings[0])]:
            if all(stem + ending in data for ending in endings):
                data.setdefault(stem, np.column_stack([data[stem + ending] for ending in endings]))
    return data


def _cell_data(raw: RawMesh, arrays: dict[str, Any], blocks: list[_Block]) -> dict[str, Floats]:
    """NaN on the blocks that lack a variable."""
    data = {}
    for index, name in enumerate(_texts(arrays.get("name_elem_var", ())), 1):
        data[name] = np.full(raw.cell_count, np.nan)
        for block in blocks:
            for values in arrays.get(f"vals_elem_var{index}eb{block.number}", ()):
                data[name][block.cells] = values
    return data


def _add_sets(raw: RawMesh, arrays: dict[str, Any], blocks: list[_Block]) -> None:
    """Blocks, side sets and node sets are numbered apart, so a name that is taken gets its kind in front."""
    dimension = max((SHAPES[block.shape][0] for block in blocks), default=0)
    tags, boundaries = set(raw.cell_sets), set()
    ids = np.zeros(raw.cell_count)
    for block in blocks:
        name = _label(arrays, "eb", block.number)
        ids[block.cells] = arrays["eb_prop1"][block.number - 1] if "eb_prop1" in arrays else block.number
        if len(blocks) > 1 or name != "0":  # meshio numbers a lone block 0
            raw.add_to_set(f"block_{name}" if name in tags else name, block.cells)
        if SHAPES[block.shape][0] < dimension:
            boundaries.add(name)
    if len(blocks) > 1:
        raw.cell_data.setdefault("block", ids)
    for number in _numbered(arrays, "elem_ss"):
        name = _label(arrays, "ss", number)
        name = f"sideset_{name}" if name in boundaries else name
        boundaries.add(name)
        _add_sides(raw, name, blocks, arrays[f"elem_ss{number}"] - 1, arrays[f"side_ss{number}"] - 1)
    for number in _numbered(arrays, "node_ns"):
        name = _label(arrays, "ns", number)
        raw.node_sets[f"nodeset_{name}" if name in boundaries else name] = arrays[f"node_ns{number}"] - 1
    for name, values in raw.cell_data.items():
        raw.cell_data[name] = np.pad(values, (0, raw.cell_count - len(values)))


def _add_sides(raw: RawMesh, name: str, blocks: list[_Block], cells: Indices, sides: Indices) -> None:
    if len(cells) and not 0 <= cells.min() <= cells.max() < sum(len(block.cells) for block in blocks):
        raise damaged(f"the side set '{name}' names a cell that is not in the mesh")
    for block in blocks:
        inside = np.isin(cells, block.cells)
        for side, members in grouped(sides[inside] - block.faces, cells[inside]).items():
            if not 0 <= side < len(_SIDES.get(block.shape, "").split()):
                raw.warnings.append(
                    f"The side set '{name}' holds faces of surface cells, which are left out."
                )
                continue
            shape, columns = _side(block.shape, side, block.nodes.shape[1])
            raw.add_to_set(name, raw.add_cells(shape, block.nodes[members - block.cells[0]][:, columns]))


def _side(shape: str, side: int, nodes: int) -> tuple[str, list[int]]:
    """Its shape, and which of a cell's nodes it holds."""
    corners, edges = _SIDES[shape].split()[side], _EDGES.get(shape, "").split()
    columns, first_middle = [int(corner) for corner in corners], SHAPES[shape][1]
    if edges and nodes >= first_middle + len(edges):
        ring = corners + corners[0] if len(corners) > 2 else corners
        columns += [first_middle + edges.index("".join(sorted(ends))) for ends in pairwise(ring)]
    if side in (centres := _CENTRES.get((shape, nodes), {})):
        columns.append(centres[side])
    return ("vertex", "line", "triangle", "quad")[len(corners) - 1], columns
