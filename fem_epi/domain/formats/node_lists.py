"""Plain lists of nodes and simplices: FreeFEM's .msh, and the .node and .ele of Triangle and TetGen."""

import re
from pathlib import Path

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.formats.common import (
    Labels,
    add_arrays,
    add_tags,
    companion,
    damaged,
    numbers,
    read_bytes,
)
from fem_epi.domain.raw import SIMPLICES, RawMesh, grouped
from fem_epi.errors import InputError

_SIDE_FILES = {2: (".edge", ".poly"), 3: (".face",)}


def read_freefem(data: bytes) -> RawMesh:
    """Three counts; then nodes, triangles and boundary edges, each row ending in its label."""
    values = numbers(data, float, "the file")
    sizes = values[:3].astype(np.int64) * (3, 4, 3)
    if len(values) != 3 + sizes.sum():
        raise damaged(f"as a FreeFEM mesh it announces {sizes.sum():,} numbers but holds {len(values) - 3:,}")
    nodes, triangles, edges = np.split(values[3:], np.cumsum(sizes)[:2])
    triangles, edges = triangles.reshape(-1, 4).astype(np.int64), edges.reshape(-1, 3).astype(np.int64)
    raw = RawMesh(nodes.reshape(-1, 3)[:, :2])
    raw.add_cells("triangle", triangles[:, :3] - 1)
    raw.add_cells("line", edges[:, :2] - 1)
    add_tags(raw, np.concatenate([triangles[:, 3], edges[:, 2]]), {})
    return raw


def read_node_and_ele(path: Path) -> RawMesh:
    """A cell's first attribute is its region."""
    (count, dimension, attributes, markers), text = _first_line(_text(path, ".node"), (0, 3, 0, 0))
    nodes = _rows(text, count, 1 + dimension + attributes + markers, ".node")
    raw, labels = RawMesh(nodes[:, 1 : 1 + dimension]), Labels(nodes[:, 0].astype(np.int64))
    (count, width, cell_attributes), text = _first_line(_text(path, ".ele"), (0, dimension + 1, 0))
    cells = _rows(text, count, 1 + width + cell_attributes, ".ele")
    if width not in {2: (3, 6), 3: (3, 4, 6, 10)}.get(dimension, ()):
        raise InputError(
            f"cells of {width} nodes in {dimension} dimensions are not supported. Use simplices."
        )
    shape = "tetra" if width in (4, 10) else "triangle"
    raw.add_cells(shape, labels.require(cells[:, 1 : 1 + width].astype(np.int64), "node"))
    on_points = {f"tetgen:attr{n}": nodes[:, dimension + n] for n in range(1, attributes + 1)}
    on_cells = {f"tetgen:attr{n}": cells[:, width + n] for n in range(1, cell_attributes + 1)}
    if cell_attributes and (cells[:, width + 1] % 1 == 0).all():
        on_cells["tetgen:ref"] = on_cells.pop("tetgen:attr1")
    add_arrays(raw, on_points, on_cells)
    sides = _marked_sides(path, dimension) if width == dimension + 1 else None  # at order 2 they lack nodes
    if sides is not None:
        corners = labels.require(sides[:, :-1], "node")
        raw.add_labelled(sides[:, -1], raw.add_cells(SIMPLICES[dimension - 1], corners))
    elif markers:
        _add_marked_nodes(raw, nodes[:, 1 + dimension + attributes].astype(np.int64))
    return raw


def _text(path: Path, suffix: str) -> bytes:
    beside = companion(path, path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix).name)
    return re.sub(rb"#[^\n]*", b"", read_bytes(beside)).replace(b",", b" ")


def _first_line(text: bytes, defaults: tuple[int, ...]) -> tuple[list[int], bytes]:
    """Its numbers, with defaults for those left out, and the text after it."""
    line, _, rest = text.lstrip().partition(b"\n")
    given = numbers(line, np.int64, "a line of counts").tolist()
    return [*given, *defaults[len(given) :]][: len(defaults)], rest


def _rows(text: bytes, count: int, width: int, suffix: str) -> Floats:
    values = numbers(text, float, f"the {suffix} file")
    if suffix == ".poly":  # its holes follow
        values = values[: count * width]
    if len(values) != count * width:
        held = len(values) / max(width, 1)
        raise damaged(f"{suffix} announces {count:,} rows of {width} numbers but holds {held:,.6g}")
    return values.reshape(count, width)


def _marked_sides(path: Path, dimension: int) -> Indices | None:
    """Rows of a side's nodes and its marker, from the first file beside the mesh that has them."""
    for suffix in (each for each in _SIDE_FILES[dimension] if path.with_suffix(each).is_file()):
        (count, markers), text = _first_line(_text(path, suffix), (0, 0))
        if suffix == ".poly" and count:  # it has nodes of its own, so it is Triangle's input
            continue
        if suffix == ".poly":
            (count, markers), text = _first_line(text, (0, 0))
        if count and markers:
            width = len(text.lstrip().partition(b"\n")[0].split())  # TetGen may add the neighbouring cells
            sides = _rows(text, count, width, suffix)[:, 1 : dimension + 2].astype(np.int64)
            return sides[sides[:, dimension] != 0]
    return None


def _add_marked_nodes(raw: RawMesh, markers: Indices) -> None:
    marked = np.flatnonzero(markers)
    raw.node_sets = {str(marker): nodes for marker, nodes in grouped(markers[marked], marked).items()}
    if len(raw.node_sets) > 1:
        raw.warnings.append(
            "The boundaries come from the nodes' markers, so the sides between two markers are in neither. "
            "To have them whole, keep the .edge, .poly or .face file beside a mesh of order 1."
        )
