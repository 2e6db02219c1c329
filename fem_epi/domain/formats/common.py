"""What the readers share: decoding text, numbers, node labels, and data arrays that are tags or fields."""

import codecs
import re
import warnings
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np

from fem_epi import limits
from fem_epi.arrays import Indices
from fem_epi.domain.raw import RawMesh, grouped, identifier, listed
from fem_epi.errors import InputError
from fem_epi.files import read_text, require_file

# Cell arrays that label parts, the likeliest first.
_TAG_NAMES = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"gmsh:physical|\w+:(ref|tag|index|material|group_ids)|cell_?entity_?ids|cell_tags|name_to_read",
        r"(cell_?)?(region|subdomain|domain|mat|material|physical|tag|marker|label|zone|group|block|part)"
        r"s?_?(ids?|tags?)?_*",
    )
]
_BOOKKEEPING = re.compile(r"(gmsh|skfem|obj|med|netgen):.*|vtk[A-Z].*|point_tags|\w+:ref\d*")
_MOST_UNNAMED_TAGS = 256
_MOST_COMPONENTS = 9


def damaged(cause: object) -> InputError:
    return InputError(f"truncated or damaged: {cause}. Copy or export the file again.")


def unreadable(kind: str, cause: object) -> InputError:
    """For a failure that does not show whether the file or its reader is at fault."""
    detail = " ".join(str(cause).split())[:200] or type(cause).__name__
    return InputError(
        f"cannot be read as {kind} ({detail}). Unless it is truncated, it is of a kind that is not "
        "supported. Export it again, best as a Gmsh or VTU file."
    )


def is_wide_text(head: bytes) -> bool:
    """UTF-16 or UTF-32, with or without a byte-order mark."""
    marked = head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE, codecs.BOM_UTF32_BE))
    return marked or bool(re.match(rb"([\t-~]\0){12}|(\0[\t-~]){12}", head))


def read_bytes(path: Path) -> bytes:
    """A file's content, with text that an editor saved as UTF-16 or with a mark turned into plain bytes."""
    most = limits.memory_bytes() // 3
    if path.stat().st_size > most:
        raise InputError(f"larger than the limit of {most:,} bytes for the memory here. Use a coarser mesh.")
    data = path.read_bytes()
    if is_wide_text(data[:64]):
        return read_text(path, len(data)).encode()
    if b"\r" in data[:200] and b"\n" not in data[:2000] and b"\0" not in data[:2000]:
        data = data.replace(b"\r", b"\n")
    return data.removeprefix(codecs.BOM_UTF8)


def decoded(name: bytes) -> str:
    try:
        return name.decode()
    except UnicodeDecodeError:
        return name.decode("cp1252", errors="replace")


def companion(path: Path, name: str) -> Path:
    """A file that `path` refers to. It must be an ordinary local file, named relative to `path`."""
    if "://" in name or PureWindowsPath(name).anchor:
        raise InputError(
            f"refers to '{name}', which is not followed. Put that file beside the mesh and use a relative "
            "path."
        )
    require_file(found := path.parent / name.replace("\\", "/"))
    return found


def numbers(text: bytes, kind: type, where: str) -> Any:
    """All the numbers in a stretch of text."""
    if not text or text.isspace():
        return np.empty(0, kind)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # older NumPy only warns, and stops early
        try:
            return np.fromstring(text, kind, sep=" ")
        except (ValueError, DeprecationWarning):
            pass
    # Fortran writes exponents with D, and meshio under NumPy 2 wraps values in np.float64().
    if re.search(rb"\d[dD][-+]?\d|np\.", text):
        plain = re.sub(rb"np\.(?:\w+\((.*?)\))?", rb"\1", re.sub(rb"(?<=\d)[dD](?=[-+]?\d)", b"e", text))
        return numbers(plain, kind, where)
    word = next((word[0] for word in re.finditer(rb"\S+", text) if not _is(kind, word[0])), b"")
    raise damaged(
        f"{where} holds {decoded(word[:30])!r} where a {'whole ' * (kind is not float)}number belongs"
    )


def _is(kind: type, word: bytes) -> bool:
    try:
        kind(word)
    except (ValueError, OverflowError):
        return False
    return True


class Labels:
    """Finds nodes or cells by the numbers that a file gives them, which may be sparse and in any order."""

    def __init__(self, labels: Indices) -> None:
        self._order = np.argsort(labels, kind="stable")
        self._sorted = labels[self._order].astype(np.int64)
        self._consecutive = bool((np.diff(self._sorted) == 1).all())

    def find(self, labels: Indices) -> Indices:
        """-1 where a label is unknown."""
        if not len(self._sorted):
            return np.full(labels.shape, -1)
        at = labels - self._sorted[0] if self._consecutive else np.searchsorted(self._sorted, labels)
        unknown = self._sorted.take(at, mode="clip") != labels
        found = self._order.take(at, mode="clip")
        found[unknown] = -1
        return found

    def require(self, labels: Indices, noun: str) -> Indices:
        found = self.find(labels)
        if found.min(initial=0) < 0:
            raise damaged(f"{noun} {labels[found < 0][0]} is used but never defined")
        return found

    def require_distinct(self, points: Any) -> None:
        repeats = np.flatnonzero(np.diff(self._sorted) == 0)
        differs = (points[self._order[repeats]] != points[self._order[repeats + 1]]).any(axis=1)
        if differs.any():
            raise damaged(f"node {self._sorted[repeats[differs]][0]} is defined twice, at different places")


def add_tags(raw: RawMesh, tags: Any, names: Mapping[tuple[int, int], str], prefix: str = "") -> None:
    """Cells with one tag become a set, called by its name for their dimension or else by its number."""
    dimensions = np.full(raw.cell_count, -1, np.int8)
    for block in raw.blocks:
        dimensions[block.origin] = block.dimension
    for dimension in range(4):
        cells = np.flatnonzero(dimensions == dimension)
        groups = grouped(tags[cells], cells)
        for tag, members in groups.items():
            # Files with nothing to say label every cell 0 or -1.
            if (dimension, tag) in names or len(groups) > 1 or tag not in (0, -1):
                raw.add_to_set(names.get((dimension, tag)) or f"{prefix}{tag}", members)


def add_arrays(
    raw: RawMesh,
    on_points: Mapping[str, Any],
    on_cells: Mapping[str, Any],
    names: Mapping[tuple[int, int], str] | None = None,
) -> None:
    """Cell arrays that label parts become sets. Every array of numbers that is data becomes a field."""
    on_cells = {name: _squeezed(values) for name, values in on_cells.items()}
    for number, name in enumerate(_tag_arrays(on_cells, guess=not raw.cell_sets)):
        tags = on_cells[name].astype(np.int64) if on_cells[name].dtype.kind != "U" else on_cells[name]
        if name == "gmsh:physical":
            add_tags(raw, tags, {**{(dimension, 0): "" for dimension in range(4)}, **(names or {})})
            raw.cell_sets.pop("0", None)
        else:
            add_tags(raw, tags, {} if number else names or {}, f"{identifier(name)}_" if number else "")
        raw.cell_sets.pop("", None)
        if ":" in name or tags.dtype.kind == "U":
            del on_cells[name]
    add_fields(raw, raw.point_data, on_points)
    add_fields(raw, raw.cell_data, on_cells)


def add_fields(raw: RawMesh, fields: dict[str, Any], arrays: Mapping[str, Any]) -> None:
    skipped = []
    for name, array in arrays.items():
        if _BOOKKEEPING.fullmatch(name):
            continue
        values = _squeezed(array)
        if values.dtype.kind not in "biuf" or not 0 < values[:1].size <= _MOST_COMPONENTS:
            skipped.append(name)
            continue
        spelt = identifier(name)
        while spelt in fields or (spelt != name and spelt in arrays):
            spelt += "_"
        columns = values.reshape(len(values), -1).T.astype(float, order="C")
        spellings = [spelt] if len(columns) == 1 else [f"{spelt}_{number}" for number in range(len(columns))]
        for spelling, column in zip(spellings, columns, strict=True):
            if spelling == spelt or spelling not in arrays:
                fields[spelling] = column
        if spellings != [name]:
            raw.repairs.append(f"The data '{name}' go by {listed(spellings)} in expressions.")
    if skipped:
        raw.repairs.append(
            f"Skipped data that are not a few real numbers per node or cell: {listed(skipped)}."
        )


def _squeezed(array: Any) -> Any:
    values = np.asarray(array)
    return values.reshape(len(values)) if values.size == len(values) else values


def _tag_arrays(arrays: Mapping[str, Any], guess: bool) -> list[str]:
    """Those named like tags; failing that, the first whose few whole values repeat as labels do."""
    labels = {name: values for name, values in arrays.items() if values.ndim == 1}
    named = [name for pattern in _TAG_NAMES for name in labels if pattern.fullmatch(name)]
    named = [name for name in dict.fromkeys(named) if _whole(labels[name]) and (guess or ":" not in name)]
    if named or not guess:
        return sorted(named, key=lambda name: labels[name].dtype.kind != "U")
    for name, values in labels.items():
        most = min(_MOST_UNNAMED_TAGS, max(len(values) // 2, 4))
        if values.dtype.kind in "iuU" and not _BOOKKEEPING.fullmatch(name) and len(np.unique(values)) <= most:
            return [name]
    return []


def _whole(values: Any) -> bool:
    if values.dtype.kind == "f":
        return bool(((values == values.round()) & (np.abs(values) < 2**53)).all())
    return values.dtype.kind in "iuU"
