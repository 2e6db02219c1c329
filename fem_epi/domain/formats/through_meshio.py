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
from xml.etree import ElementTree

import meshio
import numpy as np
from meshio._helpers import reader_map  # meshio.read prints its errors and exits

from fem_epi.domain.formats.common import companion, damaged
from fem_epi.domain.formats.objects import from_meshio
from fem_epi.domain.raw import RawMesh
from fem_epi.errors import InputError

# Formats that announce no counts: only their last word shows that they are whole.
_ENDINGS = {"nastran": b"ENDDATA", "permas": b"$FIN", "netgen": b"endmesh", "mdpa": b"End "}
_COUNTS = {"ply": rb"\nelement face (\d+)", "su2": rb"NELEM *= *(\d+)"}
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
        raise damaged(f"the file ends before {_ENDINGS[file_format].decode().strip()}")
    if file_format == "stl" and len(data) != 84 + 50 * int.from_bytes(data[80:84], "little"):
        if b"\0" in data[:400] or b"endsolid" not in data[-1000:].lower():
            raise damaged("the file ends before its last facet")
        return data.strip() + b"\n"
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


def read_with_meshio(path: Path, file_format: str, data: bytes) -> RawMesh:
    if file_format == "xdmf":
        _check_xdmf(path)
    if file_format == "tetgen":
        for suffix in (".node", ".ele"):
            companion(path, path.with_suffix(suffix).name)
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
    if file_format == "exodus" and len(source.cells) > 1:
        source.cell_data["block"] = [np.full(len(block), n) for n, block in enumerate(source.cells, 1)]
    raw = from_meshio(source)
    _check_count(raw, file_format, data)
    if remarks := " ".join(printed.getvalue().replace("Warning:", "").split()):
        raw.warnings.append(f"The reader, meshio, remarks: {remarks[:300]}")
    if file_format in _SELF_CONTAINED_TEXT | {"ply", "tetgen"}:
        raw.ends_abruptly = bool(re.search(rb"\n[ -~]*[\df] ?\Z", data[-300:]))
    return raw


def _check_count(raw: RawMesh, file_format: str, data: bytes) -> None:
    announced = re.search(_COUNTS[file_format], data) if file_format in _COUNTS else None
    if announced and int(announced[1]) > raw.cell_count:
        raise damaged(f"it announces {int(announced[1]):,} cells but holds {raw.cell_count:,}")


def _check_xdmf(path: Path) -> None:
    for item in ElementTree.parse(path).iter():
        if item.tag.endswith("include"):
            raise InputError("XInclude is not followed. Save the mesh alone in one XDMF grid, or as .vtu.")
        if item.tag == "DataItem" and item.get("Format") == "HDF":
            companion(path, (item.text or "").strip().rpartition(":")[0])
        elif item.tag == "DataItem" and item.get("Format") == "Binary":
            name = (item.text or "").strip()
            if companion(path, name).resolve() != Path(name).resolve():  # meshio looks in the working folder
                raise InputError(
                    "raw binary XDMF is read only from its own folder. Save it with HDF5 or as .vtu."
                )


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
        stack.enter_context(redirect_stdout(printed))
        stack.enter_context(redirect_stderr(printed))
        stack.enter_context(warnings.catch_warnings(action="ignore"))
        yield printed
