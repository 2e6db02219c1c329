"""Gmsh's MSH files, versions 1 to 4.1, as text or binary.

Neither library will do. meshio cannot read SaveAll, parametric or partitioned files, keeps one group for
each entity, and ignores the node numbers of data. Gmsh runs what it takes for a script, and a neighbouring
.opt file too.
"""

from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.formats.common import Labels, add_fields, damaged
from fem_epi.domain.formats.lone_boundary import check_dimension
from fem_epi.domain.formats.msh_sections import Section, sections
from fem_epi.domain.raw import SHAPES, RawMesh, grouped, joined, listed
from fem_epi.errors import InputError

# The number of nodes of each element type.
_NODES = {
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6, 62: 7, 63: 8, 64: 9, 65: 10, 66: 11},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 25: 21, 42: 28, 43: 36, 44: 45, 45: 55, 46: 66},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 41: 20, 47: 49, 48: 64, 49: 81, 50: 100},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 71: 84, 72: 120, 73: 165, 137: 16},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 95: 343, 99: 32, 100: 44},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 107: 196, 111: 24, 112: 33},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 120: 91, 125: 21, 126: 29},
}
_TYPES = {code: (shape, count) for shape, counts in _NODES.items() for code, count in counts.items()}
_ANY_DIMENSION = -1  # format 2.0 names groups by number alone


def read_msh(data: bytes) -> RawMesh:
    content = _Content()
    for section in sections(data):
        content.read(section)
    return content.finish()


class _Content:
    """What the sections have said so far. Groups and entities are keyed by (dimension, number)."""

    def __init__(self) -> None:
        self.raw = RawMesh(np.empty((0, 3)))
        self.names: dict[tuple[int, int], str] = {}
        self.entities: dict[tuple[int, int], list[int]] = {}
        self.groups: dict[tuple[int, int], list[Indices]] = defaultdict(list)
        self.nodes: list[tuple[Indices, Floats]] = []
        self.element_labels: list[Indices] = []
        self.data: dict[tuple[str, str], tuple[int, list[tuple[Indices, Floats]]]] = {}
        self.skipped: list[str] = []

    def read(self, section: Section) -> None:
        modern = section.layout.version >= 4
        match section.name:
            case "PhysicalNames":
                self._read_names(section)
            case "Entities" | "PartitionedEntities" if modern:
                self.entities.update(_entities(section))
            case "Nodes" | "NOD" | "ParametricNodes":
                self.nodes += _node_blocks(section) if modern else _node_list(section)
                section.require_end()
            case "Elements" | "ELM":
                (self._read_element_blocks if modern else self._read_element_list)(section)
                section.require_end()
            case "NodeData" | "ElementData" | "ElementNodeData":
                self._read_data(section)
            case "Periodic":
                self.raw.warnings.append("The file's periodic links are not used: those sides have no flux.")

    def finish(self) -> RawMesh:
        raw = self.raw
        if not self.nodes or not raw.blocks:
            raise InputError(
                f"holds no {'elements' if self.nodes else 'nodes'}: it is truncated, or was saved before "
                "meshing. Generate the mesh (gmsh -2 or -3) and save it again."
            )
        raw.points = joined([points for _, points in self.nodes])
        nodes = Labels(joined([labels for labels, _ in self.nodes]))
        nodes.require_distinct(raw.points)
        for block in raw.blocks:
            block.nodes = nodes.require(block.nodes, "node")
        for key, parts in sorted(self.groups.items()):
            name = self.names.get(key) or self.names.get((_ANY_DIMENSION, key[1])) or str(key[1])
            raw.add_to_set(name, joined(parts))
        self._add_data("NodeData", nodes, len(raw.points), raw.point_data)
        if any(kind == "ElementData" for kind, _ in self.data):
            self._add_data("ElementData", Labels(joined(self.element_labels)), raw.cell_count, raw.cell_data)
        if self.skipped:
            raw.warnings.append(f"Skipped later time steps or per-corner data of {listed(self.skipped)}.")
        drawn = max((dimension for dimension, _ in [*self.entities, *self.names]), default=0)
        check_dimension(raw, drawn, whole_model=bool(self.entities))
        return raw

    def _read_names(self, section: Section) -> None:
        for line in section.lines():
            head, quote, name = line.partition('"')
            words = head.split(maxsplit=2)
            name = name.removesuffix('"') if quote else words.pop()
            dimension = int(words[0]) if len(words) > 1 else _ANY_DIMENSION
            self.names[dimension, int(words[-1])] = name

    def _add_elements(self, code: int, labels: Indices, nodes: Indices) -> tuple[int, Indices]:
        shape = _element_type(code)[0]
        self.element_labels.append(labels.copy())
        return SHAPES[shape][0], self.raw.add_cells(shape, nodes)

    def _read_element_blocks(self, section: Section) -> None:
        old = section.layout.version < 4.1
        for _ in range(section.take("size", 2 if old else 4)[0]):
            *entity, code, count = section.integers("int", "int", "int", "size")
            width = 1 + _element_type(code)[1]
            rows = section.take("int" if old else "size", count * width).reshape(count, width)
            dimension, cells = self._add_elements(code, rows[:, 0], rows[:, 1:])
            for group in self.entities.get((dimension, entity[0 if old else 1]), []):
                self.groups[dimension, abs(group)].append(cells)

    def _read_element_list(self, section: Section) -> None:
        runs = defaultdict(list)
        for code, *columns in _element_runs(section):
            runs[code].append(columns)
        for code, parts in runs.items():
            labels, groups, nodes = (joined(list(column)) for column in zip(*parts, strict=True))
            dimension, cells = self._add_elements(code, labels, nodes)
            for group, members in grouped(np.abs(groups), cells).items():
                if group:
                    self.groups[dimension, group].append(members)

    def _read_data(self, section: Section) -> None:
        name = (section.lines() or ["data"])[0].strip('"')
        section.lines()  # the time
        step, components, count = map(int, section.lines()[:3])
        first_step, parts = self.data.setdefault((section.name, name), (step, []))
        if step == first_step and section.name != "ElementNodeData":
            parts.append(section.labelled_rows(count, components))
        elif name not in self.skipped:
            self.skipped.append(name)

    def _add_data(self, kind: str, labels: Labels, count: int, fields: dict[str, Any]) -> None:
        """NaN where the file gives no value."""
        arrays = {}
        for (section, name), (_, parts) in self.data.items():
            if section == kind and (values := joined([values for _, values in parts])).size:
                found = labels.find(joined([given for given, _ in parts]))
                arrays[name] = np.full((count, min(values.shape[1], 10)), np.nan)
                arrays[name][found[found >= 0]] = values[found >= 0, :10]
        add_fields(self.raw, fields, arrays)


def _element_type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise InputError(f"element type {code} is not supported. Save the mesh at order 2.")
    return _TYPES[code]


def _entities(section: Section) -> Iterator[tuple[tuple[int, int], list[int]]]:
    """The physical groups of each entity."""
    old, partitioned = section.layout.version < 4.1, section.name == "PartitionedEntities"
    if partitioned:
        section.take("int", 2 * section.integers("size", "size")[1])  # ghosts
    for dimension, count in enumerate(section.take("size", 4)):
        for _ in range(count):
            number, parent_dimension = section.integers("int")[0], dimension
            if partitioned:
                parent_dimension, _, partitions = section.integers("int", "int", "size")
                section.take("int", partitions)
            section.take("real", 6 if dimension or old else 3)
            groups = section.take("int", *section.integers("size")).tolist()
            if dimension:
                section.take("int", *section.integers("size"))  # what bounds it
            # The interface between two partitions inherits the groups of what it cuts.
            yield (dimension, number), groups if parent_dimension == dimension else []


def _node_blocks(section: Section) -> Iterator[tuple[Indices, Floats]]:
    old = section.layout.version < 4.1
    for _ in range(section.take("size", 2 if old else 4)[0]):
        *entity, parametric, count = section.integers("int", "int", "int", "size")
        width = 3 + (entity[1 if old else 0] if parametric else 0)
        if old:
            labels, rows = section.labelled_rows(count, width)
        else:
            labels, rows = (
                section.take("size", count),
                section.take("real", count * width).reshape(count, width),
            )
        yield labels, rows[:, :3].copy()


def _node_list(section: Section) -> Iterator[tuple[Indices, Floats]]:
    count = int(section.line())
    if section.name != "ParametricNodes":
        yield section.labelled_rows(count, 3)
        return
    for _ in range(count):
        yield section.labelled_rows(1, 3)
        section.take("real", section.integers("int", "int")[0] % 3)  # none on points and in volumes


def _element_runs(section: Section) -> Iterator[tuple[int, Indices, Indices, Indices]]:
    """Stretches of like elements in formats 1 and 2: their type, labels, physical groups and nodes."""
    left, layout = int(section.line()), section.layout
    while left > 0:
        rest = section.peek("int")
        if len(rest) < 5:
            raise damaged(f"${section.name} holds less than its counts announce")
        if layout.binary:  # a header of type, count and tags, then rows; Gmsh gives each element a header
            (code, count, tags), header, same = rest[:3].tolist(), 3, [0, 1, 2]
        elif layout.version < 2:  # label, type, group, entity, number of nodes
            code, count, tags, header, same = int(rest[1]), 1, 3, 0, [1]
        else:  # label, type, number of tags, tags
            code, count, tags, header, same = int(rest[1]), 1, int(rest[2]), 0, [1, 2]
        lead = 1 if layout.binary else 2 if layout.version < 2 else 3
        nodes = _element_type(code)[1]
        if count < 1 or tags < 0:
            raise damaged(f"${section.name} holds a negative count")
        width = header + count * (lead + tags + nodes)
        records = _run_length(rest, width, same, left // count)
        rows = section.take("int", records * width).reshape(records, width)[:, header:]
        rows = rows.reshape(records * count, -1)
        yield code, rows[:, 0], rows[:, lead] if tags else np.zeros(len(rows), int), rows[:, -nodes:]
        left -= len(rows)


def _run_length(values: Indices, width: int, same: list[int], most: int) -> int:
    """How many records from the first on agree with it in the columns `same`."""
    most, window = min(most, len(values) // width), 16
    while most:
        heads = values[: min(window, most) * width].reshape(-1, width)[:, same]
        differs = (heads != heads[0]).any(axis=1)
        if differs.any() or window >= most:
            return int(differs.argmax()) or len(heads)
        window *= 16
    return 1
