"""Our stored mesh and result format: an ordinary VTU file, plus a description that makes it exact.

VTU has no place for overlapping regions, named boundaries or a projection, so these go in FieldData,
which viewers carry along and ignore. docs/reference/meshes.md describes the layout.
"""

import json
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.fields import BY_CELL, Fields, with_fields
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.vtu_arrays import Array, StoredFile, attribute, file_chunks, packed
from fem_epi.errors import InputError, located, suggestion
from fem_epi.files import require_file, write_atomically

FORMAT = 1
DESCRIPTION, PARTS = "fem_epi", "fem_epi_parts"
SIDES = "fem_epi_sides:"  # before a field's name: its values on the sites that lie on borders
# Other programs drop the comment when they save, so a file that starts like this has our exact layout.
_OPENING = (
    b'<?xml version="1.0" encoding="UTF-8"?>\n<!-- written by fem_epi -->\n'
    b'<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" header_type="UInt64" '
    b'compressor="vtkZLibDataCompressor">\n<UnstructuredGrid>\n'
)
_CELL_TYPES = {1: 3, 2: 5, 3: 10}
_RAW_FROM = 10_000  # nodes; a smaller step stays plain XML, which more programs read


def steps_are_raw(mesh: Mesh | None) -> bool:
    return mesh is not None and len(mesh.points) >= _RAW_FROM


class VtuEncoder:
    """Encodes a mesh and its fields once, so that each time step costs only its own arrays."""

    def __init__(self, mesh: Mesh, as_text: bool = False) -> None:
        self._raw = steps_are_raw(mesh) and not as_text
        self._static = _packed(Fields(mesh.point_fields, mesh.cell_fields, mesh.border_values), 1)
        self._description, self._geometry = list(_description(mesh)), list(_geometry(mesh))
        name = _label_name(mesh)
        self._labels = [packed(name, region_labels(mesh.regions, len(mesh.cells)), "Int32")] if name else []

    def encode(self, fields: Fields, active: str | None = None) -> list[bytes]:
        """The chunks of a file. `fields` replace the mesh's namesakes, and `active` is shown first."""
        on_nodes, on_cells, on_borders = (
            [*own.values(), *(array for name, array in static.items() if name not in own)]
            for own, static in zip(_packed(fields, 0), self._static, strict=True)
        )
        node_scalars, cell_scalars = "" if active is None else f' Scalars="{attribute(active)}"', ""
        if active is not None and active + BY_CELL in fields.on_cells:
            node_scalars, cell_scalars = "", f' Scalars="{attribute(active + BY_CELL)}"'
        parts: list[bytes | Array] = [_OPENING, b"<FieldData>\n", *self._description, *on_borders]
        parts += [b"</FieldData>\n", *self._geometry]
        parts += [f"<CellData{cell_scalars}>\n".encode(), *self._labels, *on_cells, b"</CellData>\n"]
        parts += [f"<PointData{node_scalars}>\n".encode(), *on_nodes, b"</PointData>\n"]
        parts += [b"</Piece>\n</UnstructuredGrid>\n"]
        return file_chunks(parts, self._raw)


def _packed(fields: Fields, level: int) -> list[dict[str, Array]]:
    """Arrays on the cells are always compressed, since they repeat a value for each district."""
    return [
        {name: packed(prefix + name, values, "Float64", squeeze) for name, values in arrays.items()}
        for arrays, prefix, squeeze in zip(fields, ("", "", SIDES), (level, 1, level), strict=True)
    ]


def write_mesh(mesh: Mesh, path: Path | str, point_arrays: Mapping[str, Floats] | None = None) -> None:
    """Store the whole of `mesh`, so that `read_mesh` gives it back exactly."""
    added = {name: np.broadcast_to(v, len(mesh.points)) for name, v in (point_arrays or {}).items()}
    encoder = VtuEncoder(with_fields(mesh, Fields(added)), as_text=True)  # Git cannot spoil text's line ends
    chunks = encoder.encode(Fields({}), next(iter(added or mesh.point_fields), None))
    try:
        write_atomically(Path(path), *chunks)
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another place.") from error


def is_ours(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(len(_OPENING) + 8).replace(b"\r\n", b"\n").startswith(_OPENING)


def read_fields(path: Path | str, names: Iterable[str]) -> Fields:
    """The named arrays on the nodes of a file that we wrote, and any sides that they have, bit for bit."""
    with _opened(Path(path)) as file:
        nodes = int(file.grid.findall("Piece")[0].attrib["NumberOfPoints"])
        stored, wanted = file.named("Piece/PointData"), list(names)
        for name in wanted:
            if name not in stored:
                raise InputError(f"holds no array '{name}'. {suggestion(name, stored)}")
        on_cells = file.named("Piece/CellData")
        return Fields(
            {name: file.values(stored[name]).reshape(nodes) for name in wanted},
            {n + BY_CELL: file.values(on_cells[n + BY_CELL]) for n in wanted if n + BY_CELL in on_cells},
            _sides(file),
        )


def _sides(file: StoredFile) -> dict[str, Floats]:
    extra = file.named("FieldData")
    return {key.removeprefix(SIDES): file.values(extra[key]) for key in extra if key.startswith(SIDES)}


def read_stored_mesh(path: Path) -> Mesh:
    """The mesh in a file that we wrote. Its node and cell numbers are still to be checked."""
    with _opened(path) as file:
        extra = file.named("FieldData")
        description = parse_description(file.values(extra[DESCRIPTION]))
        points = file.values(file.named("Piece/Points")["Points"]).reshape(-1, 3)
        cells = file.values(file.named("Piece/Cells")["connectivity"]).astype(np.int64)
        regions, boundaries = unpack_parts(description, file.values(extra[PARTS]))
        on_points, on_cells = file.named("Piece/PointData"), file.named("Piece/CellData")
        on_cells.pop(description["labels"], None)
        return Mesh(
            points,
            cells.reshape(-1, description["dimension"] + 1),
            regions,
            boundaries,
            {name: file.values(element) for name, element in on_points.items()},
            {name: file.values(element) for name, element in on_cells.items()},
            description["crs"],
            warnings=tuple(description["provenance"].get("warnings", ())),
            provenance=description["provenance"],
            border_values=_sides(file),
        )


def parse_description(text: Indices) -> dict[str, Any]:
    description: dict[str, Any] = json.loads(text.astype(np.uint8).tobytes())
    if description["format"] > FORMAT:
        raise InputError(
            f"saved in mesh format {description['format']} by a newer fem_epi; this one reads format "
            f"{FORMAT}. Upgrade fem_epi."
        )
    provenance = description.setdefault("provenance", {})
    warnings = provenance.get("warnings", []) if isinstance(provenance, dict) else None
    if not isinstance(warnings, list) or not all(isinstance(warning, str) for warning in warnings):
        raise ValueError("its provenance is not as it was written")
    return description


def unpack_parts(description: dict[str, Any], steps: Indices) -> tuple[dict[str, Indices], ...]:
    """The regions and the boundaries."""
    numbers, start = np.cumsum(steps, dtype=np.int64), 1
    regions: dict[str, Indices] = {}
    boundaries: dict[str, Indices] = {}
    for name, count in description["regions"]:
        regions[str(name)] = numbers[start : (start := start + count)].reshape(count)
    for name, count in description["boundaries"]:
        shape = (count, description["dimension"])
        boundaries[str(name)] = numbers[start : (start := start + count * shape[1])].reshape(shape)
    return regions, boundaries


def region_labels(regions: Mapping[str, Indices], cells: int) -> Indices:
    """Each cell's region, counted from 1, or 0. Of overlapping regions the smallest stays visible."""
    labels = np.zeros(cells, np.int32)
    for number, members in sorted(enumerate(regions.values(), 1), key=lambda item: -len(item[1])):
        labels[members] = number
    return labels


def checksum(values: Floats | Indices) -> int:
    """Tells whether another program changed the points or the cells under our description."""
    return zlib.crc32(np.ascontiguousarray(values, "<f8").data)


def _description(mesh: Mesh) -> Iterator[Array]:
    description = {
        "format": FORMAT,
        "dimension": mesh.dimension,
        "crs": mesh.crs,
        "labels": _label_name(mesh),
        "regions": [[name, len(cells)] for name, cells in mesh.regions.items()],
        "boundaries": [[name, len(facets)] for name, facets in mesh.boundaries.items()],
        "checksums": {"points": checksum(mesh.points), "cells": checksum(mesh.cells)},
        **({"provenance": mesh.provenance} if mesh.provenance else {}),
    }
    parts = [np.ravel(part).astype(np.int64) for part in (*mesh.regions.values(), *mesh.boundaries.values())]
    # Differences compress to almost nothing. The leading 0 is there because meshio rejects empty arrays.
    steps = np.diff(np.concatenate([[0], *parts]), prepend=0)
    yield packed(DESCRIPTION, np.frombuffer(json.dumps(description).encode(), np.uint8), "UInt8")
    yield packed(PARTS, steps, "Int64")


def _geometry(mesh: Mesh) -> Iterator[bytes | Array]:
    count, corners = mesh.cells.shape
    integer = "Int32" if mesh.cells.size < 2**31 else "Int64"
    yield f'<Piece NumberOfPoints="{len(mesh.points)}" NumberOfCells="{count}">\n<Points>\n'.encode()
    yield packed("Points", mesh.points, "Float64")
    yield b"</Points>\n<Cells>\n"
    yield packed("connectivity", mesh.cells.ravel(), integer)
    yield packed("offsets", corners * np.arange(1, count + 1), integer)
    yield packed("types", np.full(count, _CELL_TYPES[mesh.dimension], np.uint8), "UInt8")
    yield b"</Cells>\n"


def _label_name(mesh: Mesh) -> str | None:
    name = "region"
    while name in mesh.cell_fields:
        name += "_"
    return name if mesh.regions else None


@contextmanager
def _opened(path: Path) -> Iterator[StoredFile]:
    require_file(path)
    with located(path):
        try:
            if not is_ours(path):
                raise ValueError("it does not start as our files do")
            yield StoredFile(path)
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"cannot be read ({error.strerror}). Check its permissions.") from error
        except (SyntaxError, ValueError, LookupError, TypeError, RecursionError, zlib.error) as error:
            raise InputError(f"truncated or damaged ({error}). Copy it or make it again.") from error
