"""A step that several MPI ranks wrote: a VTU file from each, and a PVTU file that lists them.

Every cell is in one piece. Nodes on a border are in several, with the same values. Reading needs no MPI.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.sites import Sites
from fem_epi.domain.vtu import read_fields, read_stored_mesh
from fem_epi.domain.vtu_arrays import StoredFile
from fem_epi.errors import InputError
from fem_epi.files import read_text, write_atomically

# Arrays of each one's number in the whole mesh.
NODE_NUMBER, CELL_NUMBER, SITE_NUMBER = "fem_epi_node", "fem_epi_cell", "fem_epi_site"
_OPENING = (
    b'<?xml version="1.0" encoding="UTF-8"?>\n<!-- written by fem_epi -->\n'
    b'<VTKFile type="PUnstructuredGrid" version="1.0" byte_order="LittleEndian">\n'
    b'<PUnstructuredGrid GhostLevel="0">\n'
)
_CLOSING = "</PUnstructuredGrid>\n</VTKFile>\n"


def piece_path(listing: Path, rank: int) -> Path:
    return listing.with_name(f"{listing.stem}_{rank:04d}.vtu")


def declarations(piece: Path) -> bytes:
    """The arrays of a piece, as a PVTU file declares them."""
    stored, lines = StoredFile(piece).grid.findall("Piece")[0], []
    for section in (each for each in stored if each.tag != "Cells"):
        declared = ElementTree.Element(f"P{section.tag}", section.attrib)
        for array in section:
            kept = {k: v for k, v in array.attrib.items() if k in ("type", "Name", "NumberOfComponents")}
            ElementTree.SubElement(declared, "PDataArray", kept)
        lines.append(ElementTree.tostring(declared) + b"\n")
    return b"".join(lines)


def write_listing(listing: Path, declared: bytes, ranks: Iterable[int]) -> None:
    sources = "".join(f'<Piece Source="{piece_path(listing, rank).name}"/>\n' for rank in ranks)
    write_atomically(listing, _OPENING, declared, (sources + _CLOSING).encode())


def is_our_listing(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(len(_OPENING) + 8).replace(b"\r\n", b"\n").startswith(_OPENING)


def read_joined_state(listing: Path, names: Sequence[str], sites: Sites) -> Floats:
    """The (sites, names) densities of a step."""
    with _pieces(listing) as paths:
        parts = [read_fields(path, [NODE_NUMBER, *names]) for path in paths]
        numbers = [part.on_nodes[NODE_NUMBER].astype(np.int64) for part in parts]
        means = [np.column_stack([part.on_nodes[name] for name in names]) for part in parts]
        state = sites.from_nodes(_joined(numbers, means))
        for sides in (part.on_borders for part in parts if SITE_NUMBER in part.on_borders):
            state[sides[SITE_NUMBER].astype(np.int64)] = np.column_stack([sides[name] for name in names])
        return state


def read_joined_mesh(listing: Path) -> Mesh:
    """The mesh that was split, with its own numbering."""
    with _pieces(listing) as paths:
        parts = [read_stored_mesh(path) for path in paths]
        nodes = [part.point_fields.pop(NODE_NUMBER).astype(np.int64) for part in parts]
        cells = [part.cell_fields.pop(CELL_NUMBER).astype(np.int64) for part in parts]

        def renumbered(numbers: Sequence[Indices], local: Iterable[Indices]) -> list[Indices]:
            return [whole[own] for whole, own in zip(numbers, local, strict=True)]

        def named(numbers: Sequence[Indices], kind: str) -> dict[str, Indices]:
            return {
                name: np.unique(
                    np.concatenate(renumbered(numbers, (getattr(p, kind)[name] for p in parts))), axis=0
                )
                for name in getattr(parts[0], kind)
            }

        mesh = Mesh(
            _joined(nodes, [part.points for part in parts]),
            _joined(cells, renumbered(nodes, (part.cells for part in parts))),
            named(cells, "regions"),
            named(nodes, "boundaries"),
            {n: _joined(nodes, [part.point_fields[n] for part in parts]) for n in parts[0].point_fields},
            {n: _joined(cells, [part.cell_fields[n] for part in parts]) for n in parts[0].cell_fields},
            parts[0].crs,
            provenance=parts[0].provenance,
        )
        return replace(mesh, border_values=_joined_sides(mesh, [part.border_values for part in parts]))


def _joined_sides(mesh: Mesh, parts: Sequence[Mapping[str, Floats]]) -> dict[str, Floats]:
    """Returns the whole mesh's `border_values`, from those of its pieces."""
    parts = [part for part in parts if SITE_NUMBER in part]
    if not parts:
        return {}
    places = [np.searchsorted(mesh.sites.on_borders, part[SITE_NUMBER]) for part in parts]
    return {name: _joined(places, [part[name] for part in parts]) for name in parts[0] if name != SITE_NUMBER}


def _joined(numbers: Sequence[Indices], values: Sequence[np.ndarray]) -> np.ndarray:
    places = np.concatenate(numbers)
    if places.max() >= len(places) or not np.bincount(places).all():
        raise ValueError("its pieces do not cover the mesh")
    whole = np.empty((places.max() + 1, *values[0].shape[1:]), values[0].dtype)
    for own, part in zip(numbers, values, strict=True):
        whole[own] = part
    return whole


@contextmanager
def _pieces(listing: Path) -> Iterator[list[Path]]:
    """Only files with our own names are opened, whatever the listing says."""
    text = read_text(listing, 10**8)
    ranks = re.findall(rf'<Piece Source="{listing.stem}_([0-9]{{4,9}})\.vtu"/>', text)
    try:
        if not text.endswith(_CLOSING):
            raise ValueError("it is incomplete")
        yield [piece_path(listing, int(rank)) for rank in ranks]
    except InputError:
        raise
    except (ValueError, LookupError) as error:
        raise InputError(f"{listing}: truncated or damaged ({error}). Copy it or make it again.") from error
