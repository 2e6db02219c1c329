"""Choosing the reader for a file, by its name and by how it starts."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fem_epi.domain.formats.abaqus import read_abaqus
from fem_epi.domain.formats.common import damaged, decoded, read_bytes, unreadable
from fem_epi.domain.formats.dolfin import read_dolfin
from fem_epi.domain.formats.medit import read_medit
from fem_epi.domain.formats.msh import read_msh
from fem_epi.domain.formats.node_lists import read_freefem, read_node_and_ele
from fem_epi.domain.formats.ply import read_ply
from fem_epi.domain.formats.surfaces import read_off, read_tin
from fem_epi.domain.raw import RawMesh
from fem_epi.errors import InputError

_VTK_SUFFIXES = {".vtk", ".vtu", ".vtp", ".vts", ".vtr", ".vti", ".pvtu", ".pvtp"}
_EXODUS_SUFFIXES = {".e", ".exo", ".ex2", ".exii", ".g", ".gen"}
_GIS_SUFFIXES = {".geojson", ".json", ".topojson", ".shp", ".gpkg", ".zip", ".kml", ".kmz"}
_CONVERT = "Export it as a Gmsh or VTU file"
_GMSH = re.compile(rb"\s*\$(MeshFormat|Comments|NOD)\s")
_MEDIT = re.compile(rb"(\s*#[^\n]*\n)*\s*(?i:MeshVersionFormatted|Dimension\s+\d\s+Vertices)")
_FREEFEM = re.compile(rb"\s*\d+[ \t]+\d+[ \t]+\d+\s*\n\s*[-+.\d]")
_NETCDF = re.compile(rb"CDF[\1\2\5]")
_FLUENT = re.compile(rb"\s*\(\s*\d+\s")
_VTK = re.compile(rb"\s*(?i:# vtk DataFile)|\s*(<[?!][^>]*>\s*)*<VTKFile")
# What turns up under the wrong name, and the mend.
_FOREIGN: list[tuple[bytes | re.Pattern[bytes], str, str]] = [
    (_GMSH, "a Gmsh mesh", "Rename it to .msh"),
    (_MEDIT, "a Medit mesh", "Rename it to .mesh"),
    (_VTK, "a VTK file", "Rename it to .vtk, or to .vtu if it is XML"),
    (_FLUENT, "an ANSYS Fluent mesh", _CONVERT),
    (rb"\s*MFEM ", "an MFEM mesh", "Save it with MFEM's PrintVTK or PrintVTU"),
    (rb"(?is)(\s*#[^\n]*\n)*\s*MESH\s[^\n]*dimension", "a GiD mesh", _CONVERT),
    (_FREEFEM, "a FreeFEM mesh", "Rename it to .msh"),
    (rb"\s*(areamesh2|mesh3d|\d+\s*\n\s*[-\d])", "a Netgen mesh", "Save it as .vol or in Gmsh's format"),
    (rb"\s*\*+\s*(?i:heading|node|part)", "an Abaqus deck", "Rename it to .inp"),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the real file with `git lfs pull`"),
    (rb"(?i)\s*<(!doctype html|html)", "a web page", "Download the raw file"),
    (rb"\x1f\x8b|PK\x03\x04", "a compressed archive", "Unpack it first"),
    (rb"(?s).*?\b(Point\s*\(|SetFactory|Merge\s*\")", "a Gmsh script", "Mesh it first: gmsh -2 FILE.geo"),
]


def read_raw(path: Path) -> RawMesh:
    suffix, data = path.suffix.lower(), read_bytes(path)
    head = data[:4000]
    if not data or data.isspace():
        raise InputError("the file is empty. Export the mesh again.")
    if suffix not in (".mesh", *_VTK_SUFFIXES) and _GMSH.match(head):
        return read_msh(data)
    if suffix == ".mesh" and _MEDIT.match(head):
        return read_medit(data)
    if suffix in _VTK_SUFFIXES and _VTK.match(head):
        from fem_epi.domain.formats.vtk_data import read_vtk

        data = _plain_xml(data)
        with _file_holding(data, path) as plain:
            return read_vtk(plain, data, path)
    if suffix == ".inp" and re.search(rb"(?m)^\s*\*", head):
        return read_abaqus(path)
    if suffix == ".msh" and _FREEFEM.match(head):
        return read_freefem(data)
    if suffix in (".node", ".ele"):
        return read_node_and_ele(path)
    if suffix == ".xml" and b"<dolfin" in head:
        return read_dolfin(_plain_xml(data), path)
    if suffix == ".ply" and head.startswith(b"ply"):
        return read_ply(data)
    if suffix in (".off", ".wkt"):
        return read_off(data) if suffix == ".off" else read_tin(data)
    if _NETCDF.match(head) or (suffix in _EXODUS_SUFFIXES and head.startswith(b"\x89HDF")):
        from fem_epi.domain.formats.exodus import read_exodus

        return read_exodus(data)
    return _read_other(path, data)


def _plain_xml(data: bytes) -> bytes:
    """Parsers want the first line first, and believe a declared encoding that `read_bytes` has undone."""
    data = data.lstrip()
    if declared := re.match(rb"<\?xml[^>]*(?i:utf-?(16|32))[^>]*>", data):
        return data[declared.end() :].lstrip()
    return data


def _read_other(path: Path, data: bytes) -> RawMesh:
    from fem_epi.domain.formats.through_meshio import format_of, prepared, read_with_meshio
    from fem_epi.domain.formats.xdmf import read_xdmf

    suffix, file_format = path.suffix.lower(), format_of(path)
    # meshio writes .msh in Fluent's syntax with whole cells. Fluent's own files give only faces (section 13).
    lists_cells = suffix == ".msh" and _FLUENT.match(data) and not re.search(rb"\(\s*([23]0)?13\s*\(", data)
    known_by_its_start = suffix in (".msh", ".mesh", ".xml", ".ply", *_VTK_SUFFIXES, *_EXODUS_SUFFIXES)
    if not file_format or (known_by_its_start and not lists_cells):
        raise _unrecognised(suffix, data[:4000])
    file_format = {".inp": "avsucd", ".msh": "ansys"}.get(suffix, file_format)
    data = prepared(data, file_format)
    try:
        if file_format == "xdmf":
            return read_xdmf(_plain_xml(data), path)
        with _file_holding(data, path) as plain:
            return read_with_meshio(plain, file_format, data)
    except (InputError, MemoryError):
        raise
    except ImportError as error:
        raise InputError(f"this format needs a further package: pip install {error.name}") from error
    except Exception as error:  # meshio's readers fail in every way there is
        raise unreadable(file_format, error) from error


def _unrecognised(suffix: str, head: bytes) -> InputError:
    expected = {".msh": "a Gmsh mesh", ".mesh": "a Medit mesh"}.get(suffix, "a mesh in a known format")
    if suffix in _GIS_SUFFIXES:
        return InputError(
            "an outline, not a mesh. Mesh it with `fem-epi mesh`, or name it as `region` in a case."
        )
    if suffix == ".pvd":
        return InputError("a series of files, not a mesh. Name one of its .vtu files.")
    for pattern, what, mend in _FOREIGN:
        if re.match(pattern, head):
            return InputError(f"its format is that of {what}, not {expected}. {mend}.")
    if len(head) < 30 and any(start.startswith(head) for start in (b"$MeshFormat", b"MeshVersionFormatted")):
        return damaged("the file ends in its first line")
    if suffix in _VTK_SUFFIXES and re.fullmatch(rb"\s*(<[?!][^>]*>\s*)*(<[^>]*)?", head):
        return damaged("the file ends before <VTKFile>")
    start = decoded(head.strip()[:40]).splitlines()[:1]
    return InputError(f"not {expected}: it starts with {''.join(start)!r}. {_CONVERT} (.msh, .vtu).")


@contextmanager
def _file_holding(data: bytes, path: Path) -> Iterator[Path]:
    """`path` itself, unless its content had to be changed for a library that reads only files."""
    if len(data) == path.stat().st_size and data == path.read_bytes():
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="fem_epi-") as folder:
        (copy := Path(folder, path.name)).write_bytes(data)
        yield copy
