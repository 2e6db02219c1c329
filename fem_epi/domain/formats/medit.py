"""Medit's text format. meshio rounds version 1 to single precision and stops at keywords it does not know."""

import re

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.domain.formats.common import add_tags, damaged, numbers
from fem_epi.domain.formats.lone_boundary import check_dimension
from fem_epi.domain.raw import RawMesh, joined
from fem_epi.errors import InputError

_CELLS = {
    "edges": ("line", 2),
    "edgesp2": ("line", 3),
    "edgesp3": ("line", 4),
    "triangles": ("triangle", 3),
    "trianglesp2": ("triangle", 6),
    "trianglesp3": ("triangle", 10),
    "quadrilaterals": ("quad", 4),
    "quadrangles": ("quad", 4),
    "quadrilateralsq2": ("quad", 9),
    "tetrahedra": ("tetra", 4),
    "tetrahedrap2": ("tetra", 10),
    "tetrahedrap3": ("tetra", 20),
    "pyramids": ("pyramid", 5),
    "prisms": ("wedge", 6),
    "pentahedra": ("wedge", 6),
    "hexahedra": ("hexahedron", 8),
    "hexaedra": ("hexahedron", 8),
    "hexahedraq2": ("hexahedron", 27),
}
_KEYWORD = re.compile(rb"\n[ \t]*(?!(?i:nan|inf)\b)([A-Za-z]\w*)")
_OTHER_CELLS = re.compile(r"(triangles|quadrilaterals|tetrahedra|pyramids|prisms|hexahedra)[pq]\d")


def read_medit(data: bytes) -> RawMesh:
    parts = _KEYWORD.split(b"\n" + re.sub(rb"#[^\n]*", b"", data))
    raw, tags, dimension, ended = RawMesh(np.empty((0, 3))), [], 3, False
    for word, body in zip(parts[1::2], parts[2::2], strict=True):
        keyword = word.decode()
        if ended := keyword.lower() == "end":
            break
        if keyword.lower() == "dimension":
            dimension = int(body)
        elif keyword.lower() == "vertices":
            raw.points = _rows(keyword, body, float, dimension)[:, :dimension]
        elif keyword.lower() in _CELLS:
            shape, width = _CELLS[keyword.lower()]
            rows = _rows(keyword, body, np.int64, width)
            raw.add_cells(shape, rows[:, :width].astype(np.int64, copy=False) - 1)
            tags.append(rows[:, width].copy())
        elif _OTHER_CELLS.fullmatch(keyword.lower()):
            raise InputError(f"cells of the kind {keyword} are not supported. Save the mesh at order 1 or 2.")
        elif not body.strip():
            raise damaged(f"nothing follows the word '{keyword}'")
    raw.ends_abruptly = not ended and dimension == 3 and all(block.dimension < 3 for block in raw.blocks)
    if tags:
        add_tags(raw, joined(tags), {})
    check_dimension(raw, 0, whole_model=False)
    return raw


def _rows(keyword: str, body: bytes, kind: type, width: int) -> Floats:
    """A count, then rows of `width` numbers and a reference."""
    values = numbers(body, kind, keyword)
    if not len(values) or len(values) - 1 != values[0] * (width + 1):
        announced = f"{values[0]:,.0f}" if len(values) else "no"
        held = max(len(values) - 1, 0) / (width + 1)
        raise damaged(f"{keyword} announces {announced} rows of {width + 1} numbers but holds {held:,.6g}")
    return values[1:].reshape(-1, width + 1)
