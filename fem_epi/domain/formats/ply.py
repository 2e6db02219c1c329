"""PLY files. meshio misreads faces with further properties, and VTK drops the data and rounds the points."""

import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_epi.domain.formats.common import add_arrays, damaged, decoded, numbers
from fem_epi.domain.raw import RawMesh
from fem_epi.errors import InputError

_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_TYPES |= {"float": "f4", "double": "f8"}
_SHAPES = {1: "vertex", 2: "line", 3: "triangle", 4: "quad"}
_FIRST_WINDOW = 16


@dataclass
class _Element:
    """`properties` gives each one's type, after the type of its length if it is a list."""

    count: int
    properties: dict[str, list[str]] = field(default_factory=dict)


class _Body:
    """Text is turned into doubles first, and then read as binary data are."""

    def __init__(self, data: bytes, encoding: str) -> None:
        self._text, self._order = encoding == "ascii", ">" if encoding == "binary_big_endian" else "<"
        self._data = numbers(data, float, "the file").astype("<f8").tobytes() if self._text else data
        self._at = 0

    def runs(self, element: _Element) -> list[Any]:
        """Its rows, in stretches whose lists have the same lengths."""
        runs, left, window = [], element.count, _FIRST_WINDOW
        while left and element.properties:
            layout = self._next_row(element)
            rows = self._peek(layout, min(left, window))
            alike = np.ones(len(rows), bool)
            for name in (name for name, types in element.properties.items() if len(types) == 2):
                alike &= rows[f"{name} length"] == rows[f"{name} length"][0]
            runs.append(rows if alike.all() else rows[: alike.argmin()])
            self._at, left = self._at + runs[-1].nbytes, left - len(runs[-1])
            window = _FIRST_WINDOW + 2 * len(runs[-1])
        return runs

    def _next_row(self, element: _Element) -> list[Any]:
        layout: list[Any] = []
        for name, types in element.properties.items():
            stored = ["<f8" if self._text else self._order + code for code in types]
            if len(types) == 1:
                layout.append((name, stored[0]))
            else:
                layout.append((f"{name} length", stored[0]))
                layout.append((name, stored[1], (int(self._peek(layout, 1)[f"{name} length"][0]),)))
        return layout

    def _peek(self, layout: list[Any], most: int) -> Any:
        row = np.dtype(layout)
        if not (fitting := (len(self._data) - self._at) // row.itemsize):
            raise damaged("the file ends before all that it announces")
        return np.frombuffer(self._data, row, min(most, fitting), self._at)


def read_ply(data: bytes) -> RawMesh:
    if not (end := re.search(rb"end_header[ \t]*\r?\n", data)):
        raise damaged("the file ends before end_header")
    encoding, elements = _header(decoded(data[: end.start()]))
    body = _Body(data[end.end() :], encoding)
    runs = {name: body.runs(element) for name, element in elements.items()}
    if not runs.get("vertex") or not runs.get("face"):
        raise InputError("holds no faces. Mesh its points, or save its surface as triangles.")
    on_points, on_cells = (_scalars(elements[name], runs[name]) for name in ("vertex", "face"))
    raw = RawMesh(np.column_stack([on_points.pop(axis) for axis in "xyz" if axis in on_points]))
    corners = "vertex_index" if "vertex_index" in elements["face"].properties else "vertex_indices"
    for rows in runs["face"]:
        raw.add_cells(_SHAPES.get(rows[corners].shape[1], "polygon"), rows[corners].astype(np.int64))
    add_arrays(raw, on_points, on_cells)
    return raw


def _header(text: str) -> tuple[str, dict[str, _Element]]:
    encoding, elements, element = "ascii", {}, _Element(0)
    for line in text.splitlines():
        match line.split():
            case ["format", encoding, _]:
                pass
            case ["element", name, count]:
                element = elements[name] = _Element(max(int(count), 0))
            case ["property", *types, name]:
                element.properties[name] = [np.dtype(_TYPES.get(t, t)).str[1:] for t in types if t != "list"]
    return encoding, elements


def _scalars(element: _Element, runs: list[Any]) -> dict[str, Any]:
    return {
        name: np.concatenate([rows[name] for rows in runs]).astype(types[0])
        for name, types in element.properties.items()
        if len(types) == 1
    }
