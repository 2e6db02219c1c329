"""The sections of a Gmsh file, and the numbers in them, whether as text or binary."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_epi.domain.formats.common import damaged, decoded, numbers
from fem_epi.errors import InputError

_OPENING = re.compile(rb"^[ \t]*\$(\w+)[ \t]*\r?\n", re.MULTILINE)


@dataclass(frozen=True)
class Layout:
    version: float = 1.0
    binary: bool = False
    size_bytes: int = 8
    byte_order: str = "<"


class Section:
    """A cursor. Kinds are "int", "size" (the writer's size_t) and "real"."""

    def __init__(self, name: str, body: memoryview, layout: Layout) -> None:
        self.name, self.layout, self._body = name, layout, body
        self._at = 0  # bytes read
        self._numbers: Any = None  # what is left of a text section, once its lines of words are past

    def line(self) -> str:
        match = re.compile(rb"\s*([^\n]+)\n").match(self._body, self._at)
        if not match:
            raise self._short()
        self._at = match.end()
        return decoded(match[1]).strip()

    def lines(self) -> list[str]:
        """A count, then as many lines."""
        return [self.line() for _ in range(int(self.line()))]

    def peek(self, kind: str) -> Any:
        """All that is left, as numbers of one kind."""
        if self.layout.binary:
            dtype = self._dtype(kind)
            return np.frombuffer(self._body, dtype, (len(self._body) - self._at) // dtype.itemsize, self._at)
        if self._numbers is None:
            whole = self.name in ("Elements", "ELM")
            self._numbers = numbers(
                bytes(self._body[self._at :]), np.int64 if whole else float, f"${self.name}"
            )
        return self._numbers

    def take(self, kind: str, count: int) -> Any:
        values = self.peek(kind)[:count]
        if len(values) != count:
            raise self._short()
        if self.layout.binary:
            self._at += values.nbytes
        else:
            self._numbers = self._numbers[count:]
        return values.astype(float if kind == "real" else np.int64, copy=False)

    def integers(self, *kinds: str) -> list[int]:
        return [int(self.take(kind, 1)[0]) for kind in kinds]

    def labelled_rows(self, count: int, width: int) -> tuple[Any, Any]:
        """Rows of one int and `width` reals."""
        if not self.layout.binary:
            rows = self.take("real", count * (1 + width)).reshape(count, 1 + width)
            return rows[:, 0].astype(np.int64), rows[:, 1:]
        if not 0 <= count * (4 + 8 * width) <= len(self._body) - self._at:
            raise self._short()
        dtype = np.dtype([("label", self._dtype("int")), ("values", self._dtype("real"), (width,))])
        rows = np.frombuffer(self._body, dtype, count, self._at)
        self._at += rows.nbytes
        return rows["label"].astype(np.int64), rows["values"].astype(float)

    def require_end(self) -> None:
        """A count that is too low would silently lose a part of the mesh."""
        if len(self.peek("int")):
            raise damaged(f"${self.name} holds more than its counts announce")

    def _dtype(self, kind: str) -> np.dtype[Any]:
        code = {"int": "i4", "size": f"i{self.layout.size_bytes}", "real": "f8"}[kind]
        return np.dtype(self.layout.byte_order + code)

    def _short(self) -> InputError:
        return damaged(f"${self.name} holds less than its counts announce")


def sections(data: bytes) -> Iterator[Section]:
    layout, at = Layout(), 0
    while opening := _OPENING.search(data, at):
        name = opening[1].decode()
        closing = f"$END{name}" if name in ("NOD", "ELM") else f"$End{name}"
        end = data.find(closing.encode(), opening.end())
        if end < 0:
            raise damaged(f"the file ends inside ${name}, before {closing}")
        body, at = memoryview(data)[opening.end() : end], end + len(closing)
        if name == "MeshFormat":
            layout = _layout(bytes(body))
        else:
            yield Section(name, body, layout)
    if data[at:].lstrip().startswith(b"$"):
        raise damaged("the file ends inside the name of a section")


def _layout(header: bytes) -> Layout:
    line, _, one = header.strip(b" \r\n").partition(b"\n")
    version, binary, size_bytes = (float(word) for word in line.split())
    if not 1 <= version < 4.2:
        raise InputError(
            f"Gmsh format {version:g} is not known. Save it in format 4.1: gmsh -save -format msh41"
        )
    return Layout(version, bool(binary), int(size_bytes), ">" if one.startswith(b"\0") else "<")
