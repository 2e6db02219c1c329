"""A mesh as a file or another library holds it: any cells, unchecked. Readers fill it; `repair` uses it."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices

# Dimension and corners of each shape. Corners come first in a cell's nodes, in the order of Gmsh and VTK.
SHAPES = {
    "vertex": (0, 1),
    "line": (1, 2),
    "triangle": (2, 3),
    "quad": (2, 4),
    "polygon": (2, 3),
    "tetra": (3, 4),
    "pyramid": (3, 5),
    "wedge": (3, 6),
    "hexahedron": (3, 8),
}
SIMPLICES = ("vertex", "line", "triangle", "tetra")


@dataclass
class Block:
    """Cells of one shape. `origin` numbers the file's cell that each is, or is a part of."""

    shape: str
    nodes: Indices
    origin: Indices

    @property
    def dimension(self) -> int:
        return SHAPES[self.shape][0]


@dataclass
class RawMesh:
    """`cell_sets` and `cell_data` count all `cell_count` cells, of every dimension, in the order added."""

    points: Floats
    blocks: list[Block] = field(default_factory=list)
    cell_count: int = 0
    cell_sets: dict[str, Indices] = field(default_factory=dict)
    node_sets: dict[str, Indices] = field(default_factory=dict)
    point_data: dict[str, Any] = field(default_factory=dict)
    cell_data: dict[str, Any] = field(default_factory=dict)
    crs: str | None = None
    provenance: dict[str, Any] = field(default_factory=dict)
    keeps_cuts: bool = False  # coincident nodes are known to be apart on purpose
    any_orientation: bool = False  # flipped cells are normal in the source, and not worth a report
    ends_abruptly: bool = False  # in a format whose counts cannot show whether the file is whole
    repairs: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def add_cells(self, shape: str, nodes: Indices) -> Indices:
        """Returns the numbers that the cells get."""
        origin = np.arange(self.cell_count, self.cell_count + len(nodes))
        self.cell_count += len(nodes)
        if len(nodes):
            self.blocks.append(Block(shape, nodes, origin))
        return origin

    def add_to_set(self, name: str, cells: Indices) -> None:
        known = self.cell_sets.get(name)
        self.cell_sets[name] = cells if known is None else np.concatenate([known, cells])

    def add_labelled(self, labels: Any, cells: Indices) -> None:
        """A set for each label, for cells that were added after the data and so have none."""
        for label, members in grouped(labels, cells).items():
            self.add_to_set(f"{label:.15g}", members)
        for name, values in self.cell_data.items():
            self.cell_data[name] = np.pad(values, (0, self.cell_count - len(values)))

    def add_nodes(self, sources: Indices, weights: Floats) -> Indices:
        """A node for each row of `sources`, at their weighted sum. Data never leave the sources' range."""
        numbers = len(self.points) + np.arange(len(sources))
        weights = np.broadcast_to(weights, sources.shape)

        def blend(values: Floats) -> Floats:
            return np.einsum("ij,ij...->i...", weights, values[sources])

        self.points = np.concatenate([self.points, blend(self.points)])
        for name, values in self.point_data.items():
            added = np.clip(blend(values), values[sources].min(axis=1), values[sources].max(axis=1))
            self.point_data[name] = np.concatenate([values, added])
        for name, members in self.node_sets.items():
            self.node_sets[name] = np.concatenate([members, numbers[np.isin(sources, members).all(axis=1)]])
        return numbers


def merged(blocks: list[Block]) -> list[Block]:
    """One block for each shape and number of nodes."""
    alike = defaultdict(list)
    for block in blocks:
        alike[block.shape, block.nodes.shape[1]].append(block)
    return [
        Block(shape, joined([part.nodes for part in parts]), joined([part.origin for part in parts]))
        for (shape, _), parts in alike.items()
    ]


def joined(arrays: list[Any]) -> Any:
    """Concatenation that does not copy a lone array."""
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def grouped(labels: Any, members: Indices) -> dict[Any, Indices]:
    """The members that bear each label, by rising label."""
    order = np.argsort(labels, kind="stable")
    values, starts = np.unique(labels[order], return_index=True)
    return dict(zip(values.tolist(), np.split(members[order], starts[1:]), strict=False))


def counted(number: int | np.integer[Any], noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def place(point: Floats) -> str:
    return f"({', '.join(f'{value + 0.0:.7g}' for value in point[: 3 if point[2] else 2])})"


def listed(names: list[str]) -> str:
    return ", ".join(f"'{name}'" for name in names[:8]) + (", ..." if len(names) > 8 else "")


def identifier(name: str) -> str:
    """The name as an expression can spell it."""
    spelt = re.sub(r"\W+", "_", name).strip("_") or "field"
    return name if name.isidentifier() else f"_{spelt}" if spelt[0].isdigit() else spelt
