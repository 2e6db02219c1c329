"""Which region each row of a table is about: by name or by code, and never by guessing."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress, product
from typing import Any

from fem_epi.errors import InputError, located
from fem_epi.tables.spelling import Names, is_number, shortlist, unmatched
from fem_epi.tables.table import Table
from fem_epi.toml_tables import as_text, as_texts

PLACE_KEYS = ("name_column", "id_column")
_CODE = re.compile(r"[A-Z]{0,5}[-._]?\d[\dA-Z._-]*")
_MOST_CODE_COLUMNS = 4


@dataclass(frozen=True)
class Places:
    """All that the rows of a table may refer to.

    Attributes:
        regions: the names of the mesh's regions.
        codes: the district of each code.
        left_out: the names of the features that `where` did not keep.
        dropped: for each district too small for the mesh, the region that it became part of.
    """

    regions: Sequence[str]
    codes: Mapping[str, str] = field(default_factory=dict)
    left_out: Sequence[str] = ()
    dropped: Mapping[str, str] = field(default_factory=dict)

    @property
    def districts(self) -> list[str]:
        return [*self.regions, *self.dropped]

    @property
    def names(self) -> list[str]:
        """For `read_table`."""
        return [*self.districts, *self.left_out, *self.codes]


@dataclass(frozen=True)
class Join:
    """For each row, what it calls its place, and the known name or code which that is, or None."""

    table: Table
    places: Places
    keys: list[str]
    matches: list[str | None]
    by_code: bool

    @property
    def districts(self) -> list[str | None]:
        codes = self.places.codes if self.by_code else {}
        return [None if match is None else codes.get(match, match) for match in self.matches]

    def keep(self, mask: Sequence[bool]) -> "Join":
        keys, matches = list(compress(self.keys, mask)), list(compress(self.matches, mask))
        return Join(self.table.keep(mask), self.places, keys, matches, self.by_code)

    def inside(self) -> "Join":
        """Without the rows that are plainly about other places. Any other unmatched row is an error."""
        strangers = [key for key, district in zip(self.keys, self.districts, strict=True) if district is None]
        if len(strangers) == len(self.keys) and self.by_code:
            raise InputError(
                f"{self.table.path}: none of its codes, such as '{self.keys[0]}', is one of the regions', "
                f"such as '{next(iter(self.places.codes or self.places.regions))}'. Choose other columns."
            )
        left_out = Names(self.places.left_out)
        codes = self._codes_among(set(strangers))
        unknown = {key for key in set(strangers) - codes if not left_out.candidates(key)}
        if unknown or len(strangers) == len(self.keys):
            raise InputError(self._unmatched(unknown or set(strangers)))
        if strangers:
            self.table.warn(
                f"passed over {len(strangers):,} row(s) for places outside the mesh: "
                f"{shortlist(list(dict.fromkeys(strangers)), 5)}."
            )
        return self.keep([district is not None for district in self.districts])

    def _codes_among(self, strangers: set[str]) -> set[str]:
        """In a column of names, a code is one only if it is written like a row that did match."""
        if self.by_code:
            return strangers - {""}
        shapes = {_shape(key) for key in set(self.keys) - strangers}
        return {key for key in strangers if _CODE.fullmatch(key) and _shape(key) in shapes}

    def _unmatched(self, unknown: set[str]) -> str:
        line = next(line for (line, _), key in zip(self.table.rows, self.keys, strict=True) if key in unknown)
        names = [key for key in dict.fromkeys(self.keys) if key in unknown]
        return (
            f"{self.table.path}: from line {line} on, there is no region for {len(names)} name(s): "
            f"{unmatched(names, self.places.districts)}. Correct them, or leave out their rows with `where` "
            f"(--table-where for `fem-epi mesh`).{self.table.encoding_doubt}"
        )


def place_options(entry: Mapping[str, Any], key: str) -> dict[str, Any]:
    """Those of PLACE_KEYS that an entry of a case has, as arguments of `join`."""
    options: dict[str, Any] = {}
    if "name_column" in entry:
        options["name_column"] = as_text(entry["name_column"], f"{key}.name_column")
    if "id_column" in entry:
        typed = entry["id_column"]
        options["id_column"] = as_texts([typed] if isinstance(typed, str) else typed, f"{key}.id_column")
    return options


def join(
    table: Table,
    places: Places,
    *,
    name_column: str | None = None,
    id_column: Sequence[str] = (),
    besides: Sequence[int] = (),
) -> Join:
    """With no column given, the one that names most regions is used, of those not in `besides`."""
    with located(table.path):
        if id_column and name_column is not None:
            raise InputError("`name_column` and `id_column` both say where a row belongs. Keep one.")
        if id_column:
            return _by_code(table, places, [table.position(column) for column in id_column])
        if name_column is not None:
            return _by_name(table, places, table.position(name_column))
        return _by_best_column(table, places, besides)


def _shape(code: str) -> str:
    return re.sub(r"[A-Za-z]+", "a", re.sub(r"\d+", "0", code))


def _by_name(table: Table, places: Places, position: int) -> Join:
    """A name that `where` left out is that place, even if a kept one differs only by an accent."""
    inside = set(places.districts)
    found = table.regions(position, [*places.districts, *places.left_out])
    return Join(table, places, table.texts(position), [n if n in inside else None for n in found], False)


def _by_code(table: Table, places: Places, positions: Sequence[int]) -> Join:
    if len(positions) > _MOST_CODE_COLUMNS:
        raise InputError(f"at most {_MOST_CODE_COLUMNS} columns can form a code. Give fewer.")
    known = Names(places.codes or places.districts)
    parts = list(zip(*map(table.texts, positions), strict=True))
    keys = _joined(parts, known) if len(positions) > 1 else [code for (code,) in parts]
    matched = {key: known.match(key, "code") for key in set(keys) if key and known.candidates(key)}
    return Join(table, places, keys, [matched.get(key) for key in keys], True)


def _joined(parts: Sequence[tuple[str, ...]], known: Names) -> list[str]:
    """Each column is padded with zeros to the width with which most codes match."""
    distinct, longest = set(parts), max(map(len, known))
    narrowest = [max(len(row[at].lstrip("0")) for row in distinct) for at in range(len(parts[0]))]

    def codes(widths: Sequence[int]) -> dict[tuple[str, ...], str]:
        return {row: "".join(map(_padded, row, widths)) if any(row) else "" for row in distinct}

    spare = range(max(longest - sum(narrowest[1:]), 0) + 1)
    paddings = (extra for extra in product(spare, repeat=len(narrowest)) if sum(extra) in spare)
    tried = [codes([width + n for width, n in zip(narrowest, extra, strict=True)]) for extra in paddings]
    best = max(tried, key=lambda joined: sum(bool(known.candidates(code)) for code in joined.values()))
    return [best[row] for row in parts]


def _padded(part: str, width: int) -> str:
    return part.lstrip("0").zfill(width) if part.isdigit() else part


def _by_best_column(table: Table, places: Places, besides: Sequence[int]) -> Join:
    """Codes come first if the mesh has them, since names repeat from state to state."""
    positions = [at for at in range(len(table.header)) if at not in besides]
    if not positions:
        raise InputError("has no column of names. It needs the names of the regions beside their values.")
    coded = _best_column(table, places.codes, positions, len(places.codes) // 2) if places.codes else None
    if coded is None:
        wordy = (at for at in positions if not is_number(table.texts(at)[0]))  # for the error to be about
        named = _best_column(table, places.districts, positions, 0)
        return _by_name(table, places, next(wordy, positions[0]) if named is None else named)
    joined, names = _by_code(table, places, [coded]), Names(places.districts)
    for at in positions:  # row numbers can pass for codes
        pairs = [
            (d, names.candidates(t)) for d, t in zip(joined.districts, table.texts(at), strict=True) if d
        ]
        if not is_number(table.texts(at)[0]) and any(found and d not in found for d, found in pairs):
            raise _rivals(table, coded, at)
    return joined


def _best_column(table: Table, known: Iterable[str], positions: Sequence[int], least: int) -> int | None:
    """The one that holds most of the known names, if that is over `least`."""
    names = Names(known)
    found = {at: [tuple(names.candidates(t)) if t else () for t in table.texts(at)] for at in positions}
    scores = {at: len(set(matches) - {()}) for at, matches in found.items()}
    best, *others = (at for at in positions if scores[at] == max(scores.values()))
    if scores[best] <= least:
        return None
    for rival in (at for at in others if found[at] != found[best]):
        raise _rivals(table, best, rival)
    return best


def _rivals(table: Table, first: int, second: int) -> InputError:
    return InputError(
        f"the columns '{table.header[first]}' and '{table.header[second]}' could both name the regions. "
        "Choose with `name_column` or `id_column` (--name-column or --id-column for `fem-epi mesh`)."
    )
