"""VTK allocates whatever a header announces, so headers are compared with the file's size first."""

import binascii
import re
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi import limits
from fem_epi.domain.formats.common import companion, damaged, decoded


def check_xml(data: bytes, path: Path) -> None:
    if b"</VTKFile>" not in data[-4096:] and not data.rstrip().endswith(b"</VTKFile>"):
        raise damaged("the file ends before </VTKFile>")
    for count in re.findall(rb'NumberOf(?:Points|Cells|Polys|Lines|Strips|Verts|Tuples)="\s*(\d+)', data):
        if int(count) > 2000 * len(data):  # beyond any compression
            raise damaged(f"it announces {int(count):,} points or cells in {len(data):,} bytes")
    _check_array_headers(data)
    for extent in re.findall(rb'Extent="([-\d\s]+)"', data):
        _check_grid(np.diff(np.array(extent.split(), float))[::2] + 1)
    for name in re.findall(rb'<Piece[^>]*\sSource="([^"]*)"', data):
        _check_xml_piece(companion(path, decoded(name)))


def _check_array_headers(data: bytes) -> None:
    """A binary array starts with its size or, if compressed, its number of blocks and their sizes."""
    root = data[:2000]
    word = np.dtype(
        (">" if b"BigEndian" in root else "<") + ("u8" if b'header_type="UInt64"' in root else "u4")
    )
    most = np.array([1, 2000, 2000, 1] if b"compressor=" in root else [1]) * len(data) + 2**20
    headers = [_unpacked(text) for text in re.findall(rb'format="binary"[^>]*>\s*([^<]{0,44})', data)]
    if appended := re.search(rb"<AppendedData[^>]*>\s*_", data):
        for offset in re.findall(rb'\soffset="\s*(\d+)', data[: appended.start()]):
            start = data[appended.end() + int(offset) : appended.end() + int(offset) + 44]
            headers.append(_unpacked(start) if b"base64" in appended[0] else start)
    for header in headers:
        sizes = np.frombuffer(header, word, min(len(most), len(header) // word.itemsize))
        if len(sizes) and sizes[0] and (sizes > most[: len(sizes)]).any():
            raise damaged(f"an array announces a size of {sizes.max():,} in a file of {len(data):,} bytes")


def _unpacked(text: bytes) -> bytes:
    letters = re.sub(rb"[^A-Za-z0-9+/]", b"", re.split(rb"[=<]", text)[0])
    return binascii.a2b_base64(letters[: len(letters) - (len(letters) % 4 == 1)] + b"==")


def _check_xml_piece(path: Path) -> None:
    data = path.read_bytes()
    if re.search(rb"\sSource=", data):
        raise damaged(f"its piece {path.name} refers to further pieces")
    check_xml(data, path)


def check_legacy(data: bytes) -> None:
    words = rb"POINTS|CELLS|POLYGONS|LINES|VERTICES|TRIANGLE_STRIPS|CELL_TYPES|\w+_DATA|\w_COORDINATES"
    for word, *counts in re.findall(rb"\n(" + words + rb") +(\d+) *(\d*)", data):
        if (most := max(int(count or 0) for count in counts)) > 8 * len(data):
            raise damaged(f"{word.decode()} announces {most:,} entries in {len(data):,} bytes")
    for sizes in re.findall(rb"\nDIMENSIONS +(\d+) +(\d+) +(\d+)", data):
        _check_grid(np.array(sizes, float))


def _check_grid(sizes: Any) -> None:
    limits.require_memory(float(np.prod(sizes)), max(int(np.sum(sizes > 1)), 1))
