"""The arrays of our VTU files: compressed in blocks, and stored as base64 text or appended as raw bytes."""

import binascii
import re
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import numpy as np

from fem_epi import limits
from fem_epi.arrays import Floats, Indices
from fem_epi.errors import InputError

_TYPES = {"Float64": "<f8", "Int32": "<i4", "Int64": "<i8", "UInt8": "u1"}
_BLOCK_BYTES = 2**20
_WORD = 8  # bytes in each number of an array's header: its blocks, their full and last size, and each's own
_APPENDED, _END = b'<AppendedData encoding="raw">\n_', b"</VTKFile>\n"
_AFTER_APPENDED = b"\n</AppendedData>\n" + _END
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_ESCAPES = {ord(mark): f"&#{ord(mark)};" for mark in "&<>\"'\n\r\t"}


class Array(NamedTuple):
    tag: str  # not yet closed
    header: bytes
    blocks: bytes


def attribute(text: str) -> str:
    return _NOT_XML.sub("\ufffd", text).translate(_ESCAPES)


def packed(name: str, values: Floats | Indices, kind: str, level: int = 1) -> Array:
    raw = np.ascontiguousarray(values, _TYPES[kind]).data.cast("B")
    blocks = [zlib.compress(raw[at : at + _BLOCK_BYTES], level) for at in range(0, len(raw), _BLOCK_BYTES)]
    header = np.array([len(blocks), _BLOCK_BYTES, len(raw) % _BLOCK_BYTES, *map(len, blocks)], "<u8")
    components = f' NumberOfComponents="{values.shape[1]}"' if values.ndim > 1 else ""
    tag = f'<DataArray type="{kind}" Name="{attribute(name)}" NumberOfTuples="{len(values)}"{components}'
    return Array(tag, header.tobytes(), b"".join(blocks))


def _as_text(array: Array) -> bytes:
    texts = [binascii.b2a_base64(data, newline=False) for data in (array.header, array.blocks)]
    return b"".join([array.tag.encode(), b' format="binary">', *texts, b"</DataArray>\n"])


def file_chunks(parts: Iterable[bytes | Array], raw: bool) -> list[bytes]:
    """`parts` are the file up to its closing tag. Raw bytes take a quarter less room, but are not XML."""
    if not raw:
        return [*(_as_text(part) if isinstance(part, Array) else part for part in parts), _END]
    xml, appended, offset = [], [], 0
    for part in parts:
        if isinstance(part, Array):
            xml.append(f'{part.tag} format="appended" offset="{offset}"/>\n'.encode())
            appended += [part.header, part.blocks]
            offset += len(part.header) + len(part.blocks)
        else:
            xml.append(part)
    return [*xml, _APPENDED, *appended, _AFTER_APPENDED]


class StoredFile:
    """A file that `file_chunks` made. Damage raises ValueError, SyntaxError, LookupError or zlib.error."""

    def __init__(self, path: Path) -> None:
        xml, is_raw, self._appended = path.read_bytes().partition(_APPENDED)
        if is_raw and not self._appended.endswith(_AFTER_APPENDED):
            raise ValueError("it is incomplete")
        self.grid = ElementTree.fromstring(xml + _END if is_raw else xml)[0]

    def named(self, section: str) -> dict[str, ElementTree.Element]:
        return {element.attrib["Name"]: element for element in self.grid.iterfind(f"{section}/DataArray")}

    def values(self, element: ElementTree.Element) -> Any:
        if "offset" in element.attrib:
            data = memoryview(self._appended)[int(element.attrib["offset"]) :]
        else:
            data = memoryview(_from_text((element.text or "").strip()))
        count = int.from_bytes(data[:_WORD], "little")
        if count * _BLOCK_BYTES > limits.memory_bytes() / 4:
            raise InputError(
                f"claims an array of {count:,} MB, beyond the memory limit here. Use a smaller mesh."
            )
        raw, start = bytearray(), _WORD * (3 + count)
        for size in np.frombuffer(data, "<u8", 3 + count)[3:].tolist():
            inflater = zlib.decompressobj()
            raw += inflater.decompress(data[start : (start := start + size)], _BLOCK_BYTES + 1)
            if not inflater.eof:
                raise ValueError(f"the array '{element.get('Name')}' is incomplete")
        return np.frombuffer(raw, _TYPES[element.attrib["type"]])


def _from_text(text: str) -> bytes:
    """The header and the blocks are encoded apart, each padded to four letters for three bytes."""
    count = int.from_bytes(binascii.a2b_base64(text[:12])[:_WORD], "little")
    header_letters = 4 * -(-_WORD * (3 + count) // 3)
    return binascii.a2b_base64(text[:header_letters]) + binascii.a2b_base64(text[header_letters:])
