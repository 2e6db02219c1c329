"""The remaining formats, through meshio's readers, with guards where those print, hang or stop short."""

import io
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any
from unittest.mock import patch

import meshio
import numpy as np
from meshio._helpers import reader_map  # meshio.read prints its errors and exits

from fem_epi.domain.formats.common import damaged, decoded
from fem_epi.domain.formats.objects import from_meshio
from fem_epi.domain.raw import RawMesh
from fem_epi.errors import InputError

# Formats that announce no counts: only their last word shows that they are whole.
_ENDINGS = {"nastran": b"ENDDATA", "permas": b"$FIN", "netgen": b"endmesh", "mdpa": b"End "}
_MORE_MED_CELLS = {"QU9": "quad9", "P18": "wedge18", "H27": "hexahedron27", "SE4": "line4"}
_SELF_CONTAINED_TEXT = {"obj", "nastran", "su2", "tecplot", "avsucd", "mdpa", "permas", "netgen"}


def format_of(path: Path) -> str | None:
    for ending in ("".join(path.suffixes[-2:]), path.suffix):
        for name in meshio.extension_to_filetypes.get(ending.lower(), []):
            if name in reader_map:
                return str(name)
    return None


def prepared(data: bytes, file_format: str) -> bytes:
    """The content of a file, checked for its ending and freed of what meshio trips over."""
    if data.startswith(b"\x1f\x8b"):
        return data
    if file_format in _ENDINGS and _ENDINGS[file_format] not in data:
        ending = _ENDINGS[file_format].decode().strip()
        raise InputError(f"truncated, it seems: it ends before {ending}. If it is whole, add that line.")
    if file_format == "stl" and len(data) != 84 + 50 * int.from_bytes(data[80:84], "little"):
        return _plain_stl(data)
    if file_format == "nastran" and b"BEGIN BULK" not in data:  # Gmsh leaves it out
        data = b"BEGIN BULK\n" + data
    if file_format == "ugrid":  # meshio's own writer wraps numbers in np.float64() under NumPy 2
        data = re.sub(rb"np\.\w+\((.*?)\)", rb"\1", data)
    if file_format == "obj":  # normals, texture coordinates and colours
        data = re.sub(rb"(?m)^v[nt]\s[^\n]*\n", b"", data)
        data = re.sub(rb"(?m)^(v(?:[ \t]+\S+){3})[ \t]+\S[^\n]*", rb"\1", data)
    if file_format in _SELF_CONTAINED_TEXT and not data.isascii():
        return data.decode(errors="replace").encode()
    return data


def _plain_stl(data: bytes) -> bytes:
    """Binary without padding; or text in lower case, with single spaces and a normal for each facet."""
    size = 84 + 50 * int.from_bytes(data[80:84], "little")
    if b"\0" in data[:400] and 84 < size < len(data) and len(data) - size < 50:
        return data[:size]
    if b"\0" in data[:400] or b"endsolid" not in data[-1000:].lower():
        raise damaged("the file ends before its last facet")
    lines = (b" ".join(line.split()) for line in data.lower().splitlines())
    plain = b"".join(
        line + b"\n" for line in lines if line and not line.startswith((b"solid", b"endsolid", b"color"))
    )
    return b"solid\n" + re.sub(rb"(?m)^facet( normal)?$", b"facet normal 0 0 0", plain)


def read_with_meshio(path: Path, file_format: str, data: bytes) -> RawMesh:
    reader = reader_map[file_format]
    with _guarded(sys.modules[reader.__module__]) as printed:
        source = reader(str(path.resolve()))
    if file_format == "flac3d":  # its sets count the cells of all blocks together
        starts = np.cumsum([0, *map(len, source.cells)])
        source.cell_sets = {
            name.split(":")[1].strip("\"'"): [
                part - start for part, start in zip(parts, starts, strict=False)
            ]
            for name, parts in source.cell_sets.items()
        }
    raw = from_meshio(source)
    _check_count(raw, file_format, data)
    if remarks := " ".join(printed.getvalue().replace("Warning:", "").split()):
        raw.warnings.append(f"The reader, meshio, remarks: {remarks[:300]}")
    if file_format in _SELF_CONTAINED_TEXT:
        raw.ends_abruptly = bool(re.search(rb"\n[ -~]*[\df] ?\Z", data[-300:]))
    return raw


def _check_count(raw: RawMesh, file_format: str, data: bytes) -> None:
    announced = re.search(rb"NELEM *= *(\d+)", data) if file_format == "su2" else None
    if announced and int(announced[1]) > raw.cell_count:
        raise damaged(f"it announces {int(announced[1]):,} cells but holds {raw.cell_count:,}")


def _med_families(stored: Any) -> dict[int, list[str]]:
    """The groups of each family. meshio's own fails on a family with none, and on letters beyond ASCII."""
    rows = {
        family.attrs["NUM"]: family["GRO/NOM"][()] if "GRO" in family else () for family in stored.values()
    }
    return {
        number: [decoded(np.asarray(row).tobytes().partition(b"\0")[0]).strip() for row in names]
        for number, names in rows.items()
    }


class _FiniteFile(io.FileIO):
    """Several readers loop for ever at the end of a truncated file."""

    _reads_at_end = 0

    def readinto(self, buffer: Any, /) -> int | None:
        count = super().readinto(buffer)
        self._reads_at_end = 0 if count else self._reads_at_end + 1
        if self._reads_at_end > 100:
            raise damaged("the file ends before all that it announces")
        return count


def _open_finite(path: Any, mode: str = "r") -> Any:
    stream = io.BufferedReader(_FiniteFile(path))
    return stream if "b" in mode else io.TextIOWrapper(stream, "utf-8", "replace")


@contextmanager
def _guarded(module: Any) -> Iterator[io.StringIO]:
    printed = io.StringIO()
    with ExitStack() as stack:
        for user in (module, sys.modules["meshio._files"]):
            stack.enter_context(patch.object(user, "open", _open_finite, create=True))
        if module.__name__ == "meshio.med._med":
            stack.enter_context(patch.object(module, "_read_families", _med_families))
            stack.enter_context(patch.dict(module.med_to_meshio_type, _MORE_MED_CELLS))
        stack.enter_context(redirect_stdout(printed))
        stack.enter_context(redirect_stderr(printed))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        yield printed
