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
from fem_epi.domain.raw import SIMPLICES, RawMesh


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
    """A cell's first attribute is its region. Boundaries come from a .face, .edge or .poly file."""
    (_, dimension, attributes, markers), rest = _header(path, ".node", (0, 3, 0, 0))
    nodes = _rows(".node", rest, 1 + dimension + attributes + markers)
    raw, labels = RawMesh(nodes[:, 1 : 1 + dimension]), Labels(nodes[:, 0].astype(np.int64))
    (_, width, cell_attributes), rest = _header(path, ".ele", (0, dimension + 1, 0))
    cells = _rows(".ele", rest, 1 + width + cell_attributes)
    shape = "tetra" if width in (4, 10) else "triangle"
    raw.add_cells(shape, labels.require(cells[:, 1 : 1 + width].astype(np.int64), "node"))
    on_points = {f"tetgen:attr{n}": nodes[:, dimension + n] for n in range(1, attributes + 1)}
    on_cells = {f"tetgen:attr{n}": cells[:, width + n] for n in range(1, cell_attributes + 1)}
    if cell_attributes and (cells[:, width + 1] % 1 == 0).all():
        on_cells["tetgen:ref"] = on_cells.pop("tetgen:attr1")
    add_arrays(raw, on_points, on_cells)
    _add_boundaries(raw, path, labels)
    return raw


def _header(path: Path, suffix: str, defaults: tuple[int, ...]) -> tuple[list[int], tuple[int, bytes]]:
    """The numbers of the first line, with defaults for those left out; and the count and text of the rows."""
    text = re.sub(rb"#[^\n]*", b"", read_bytes(_beside(path, suffix))).replace(b",", b" ")
    return _first_line(text, suffix, defaults)


def _first_line(text: bytes, suffix: str, defaults: tuple[int, ...]) -> tuple[list[int], tuple[int, bytes]]:
    line, _, rest = text.lstrip().partition(b"\n")
    given = numbers(line, np.int64, f"the first line of {suffix}").tolist()
    header = [*given, *defaults[len(given) :]][: len(defaults)]
    return header, (header[0], rest)


def _rows(suffix: str, rest: tuple[int, bytes], width: int) -> Floats:
    count, values = rest[0], numbers(rest[1], float, f"the {suffix} file")
    if len(values) < count * width or (len(values) > count * width and suffix in (".node", ".ele")):
        raise damaged(
            f"{suffix} announces {count:,} rows of {width} numbers but holds {len(values) / width:,.6g}"
        )
    return values[: count * width].reshape(count, width)


def _beside(path: Path, suffix: str) -> Path:
    return companion(path, path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix).name)


def _add_boundaries(raw: RawMesh, path: Path, labels: Labels) -> None:
    dimension = raw.blocks[0].dimension if raw.blocks else 0
    suffixes = [
        each
        for each in {2: (".edge", ".poly"), 3: (".face",)}.get(dimension, ())
        if path.with_suffix(each).is_file()
    ]
    if not suffixes:
        return
    (count, markers), rest = _header(path, suffixes[0], (0, 0))
    if suffixes[0] == ".poly":
        if count:  # it has nodes of its own, so it is Triangle's input and not this mesh's segments
            return
        (count, markers), rest = _first_line(rest[1], ".poly", (0, 0))
    if not (count and markers):
        return
    if raw.blocks[0].nodes.shape[1] > dimension + 1:
        raw.warnings.append(f"The markers in {path.stem}{suffixes[0]} are not read for a mesh of order 2.")
        return
    width = len(rest[1].lstrip().partition(b"\n")[0].split())  # TetGen may add the neighbouring cells
    rows: Indices = _rows(suffixes[0], rest, width).astype(np.int64)
    rows = rows[rows[:, dimension + 1] != 0]
    sides = raw.add_cells(SIMPLICES[dimension - 1], labels.require(rows[:, 1 : dimension + 1], "node"))
    raw.add_labelled(rows[:, dimension + 1], sides)
