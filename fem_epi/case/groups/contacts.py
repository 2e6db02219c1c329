"""A coupling's contact matrix, brought to the case's groups.

C[a, b] is the number of contacts that one person of band a has with all those of band b. So rows are averaged
by their people, and columns are added up. A band that two groups share is divided by its people (Arregui et
al. 2018, PLoS Computational Biology 14, e1006638).
"""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.domain import as_path
from fem_epi.case.groups.grids import Grid, band_starts, read_matrix, read_people
from fem_epi.case.groups.groups import Groups
from fem_epi.errors import InputError, located
from fem_epi.model.expressions import parse, parse_number
from fem_epi.toml_tables import Table, as_list, as_table, as_text, required

FILE_KEYS = ("sheet", "encoding", "decimal")
_FIVE_YEARS, _SINGLE_YEARS = range(15, 22), range(65, 122)  # the sizes of published matrices
_FAR, _NOTICEABLE, _BETTER = 0.2, 0.03, 3  # of `_mismatch`; and how much less it is when transposed


class Contacts:
    """Reads `contacts` and `people` of one coupling.

    Attributes:
        entries: a number or a formula for each pair of groups.
        matrix: their values; NaN for a formula.
    """

    def __init__(self, table: Table, key: str, groups: Groups, folder: Path) -> None:
        self.table, self.key, self.groups, self.folder = table, key, groups, folder
        self.warnings: list[str] = []
        typed, count = table["contacts"], len(groups.names)
        if isinstance(typed, str | os.PathLike | Mapping):
            grid = self._file("contacts", {} if "commuting" in table else table)
        else:
            grid = Grid(_typed_matrix(typed, f"{key}.contacts"), [], [], [])
        with located(f"{key}.contacts"):
            matrix, starts = _in_order(grid, groups)
        if len(matrix) != count or (starts and groups.ages and tuple(starts) != groups.ages):
            matrix = self._averaged(matrix, starts)
        else:
            self._people()  # there is nothing to weigh, but a bad entry is still named
        self.matrix = matrix
        self.entries = [
            [f"({typed[g][h]})" if np.isnan(value) else repr(value) for h, value in enumerate(row)]
            for g, row in enumerate(matrix.tolist())
        ]

    def _file(self, name: str, beside: Table) -> Grid:
        key, entry = f"{self.key}.{name}", self.table[name]
        keys = ("table", *FILE_KEYS, *(["column"] if name == "people" else []))
        entry = as_table(entry, key, keys) if isinstance(entry, Mapping) else {**beside, "table": entry}
        options = {each: as_text(entry[each], f"{key}.{each}") for each in keys[1:] if each in entry}
        path = as_path(required(entry, "table", key, f'"{name}.csv"'), key, self.folder)
        with located(key), located(path):
            grid = (read_people if name == "people" else read_matrix)(path, options)
        self.warnings += [f"{key}: {path}: {warning}" for warning in grid.warnings]
        return grid

    def _averaged(self, matrix: Floats, labelled: list[float] | None) -> Floats:
        key, size, ages = f"{self.key}.contacts", len(matrix), self.groups.ages
        wrong = f"{key}: is {size} by {size}, but there are {len(self.groups.names)} groups."
        if not ages or np.isnan(matrix).any():
            raise InputError(
                f"{wrong} Give a row and a column for each group; or, to average a finer matrix of numbers, "
                "add the age at which each group begins, as in groups.ages = [0, 18, 65]."
            )
        people, bands = self._people()
        starts = labelled or (bands if len(bands or ()) == size else None) or _usual_starts(size)
        if starts is None:
            raise InputError(
                f"{wrong} Give a row and a column for each group; or, to average this matrix, head its rows "
                "with their ages, as in 0-9, 10-19 and 20+."
            )
        if people is None:
            people, bands = np.diff(starts, append=2 * starts[-1] - starts[-2]), starts
            self.warnings.append(
                f"{self.key}: the contacts are averaged as if every year of age had as many people. Add "
                '`people = "ages.csv"`, a table of the people of each age.'
            )
        bands = bands or (starts if len(people) == size else _usual_starts(len(people)))
        if bands is None:
            raise InputError(
                f"{self.key}.people: has {len(people)} numbers, but the matrix has {size} bands. Give one "
                "for each band, or a table with the ages in its first column."
            )
        held = _people_in(ages, starts, people, bands, self.key)
        whole = _people_in([0.0], starts, people, bands, self.key)[0]
        for index in np.flatnonzero(held.sum(axis=1) == 0)[:1]:
            raise InputError(
                f"{self.key}.people: no one is in the group '{self.groups.names[index]}' at the ages that "
                "the matrix covers, so its contacts cannot be averaged. Check groups.ages."
            )
        if _looks_transposed(matrix, whole):
            self.warnings.append(f"{key}: {_TRANSPOSED}")
        averaged = (held / held.sum(axis=1)[:, None]) @ matrix @ (held / np.where(whole > 0, whole, 1)).T
        return np.char.mod("%.12g", averaged).astype(float)  # the same on every machine

    def _people(self) -> tuple[Floats | None, list[float] | None]:
        key, typed = f"{self.key}.people", self.table.get("people")
        if typed is None:
            return None, None
        if isinstance(typed, str | os.PathLike | Mapping):
            grid = self._file("people", {})
            if bands := band_starts(grid.rows):
                return grid.values[np.argsort(bands)], sorted(bands)
            return grid.values, None
        people = np.array([parse_number(count, key) for count in as_list(typed, key)])
        if (people < 0).any():
            raise InputError(f"{key}: {people.min():g} is negative. It must be 0 or more.")
        return people, None


_TRANSPOSED = (
    "the matrix is far from reciprocal, but its transpose is not, so it may be transposed. A row must be the "
    "person who has the contacts."
)


def reciprocity_warning(matrix: Floats, people: Floats, names: tuple[str, ...]) -> str | None:
    """Returns a warning if two groups with these `people` disagree widely on how often they meet."""
    if np.isnan(matrix).any() or not people.all():
        return None
    if _looks_transposed(matrix, people):
        return _TRANSPOSED
    if _mismatch(matrix, people) <= _FAR:
        return None
    met = people[:, None] * matrix
    g, h = np.unravel_index(np.argmax(met - met.T), met.shape)
    return (
        f"the matrix is far from reciprocal for this population: in all, {names[g]} has {met[g, h]:.3g} "
        f"contacts with {names[h]}, but {names[h]} has {met[h, g]:.3g} with {names[g]}. Check [initial], and "
        "that it is not transposed: a row is the person who has the contacts."
    )


def _looks_transposed(matrix: Floats, people: Floats) -> bool:
    return _mismatch(matrix, people) > max(_NOTICEABLE, _BETTER * _mismatch(matrix.T, people))


def _mismatch(matrix: Floats, people: Floats) -> float:
    """Returns the share of the contacts between groups that the other side does not report."""
    met = people[:, None] * (matrix - np.diag(matrix.diagonal()))
    return float(np.abs(met - met.T).sum() / (2 * met.sum() or 1))


def _typed_matrix(entry: Any, key: str) -> Floats:
    rows = [[parse(cell, key) for cell in as_list(row, key)] for row in as_list(entry, key)]
    if not rows or any(len(row) != len(rows) for row in rows):
        raise InputError(
            f"{key}: must be square, as in [[8, 5], [2, 7]]. Give a row and a column for each group."
        )
    matrix = np.array([[float(cell) if cell.is_number else np.nan for cell in row] for row in rows])
    for g, h in np.argwhere(matrix < 0)[:1]:
        raise InputError(
            f"{key}: row {g + 1}, column {h + 1} is negative ({matrix[g, h]:g}). It must be 0 or more."
        )
    return matrix


def _in_order(grid: Grid, groups: Groups) -> tuple[Floats, list[float] | None]:
    """Returns the matrix in the order of the groups or of age, and the ages that its headings give."""
    (down, starts), (across, others) = (
        _order(headings, groups) for headings in (grid.rows or grid.columns, grid.columns or grid.rows)
    )
    if starts and others and starts != others:
        raise InputError("its rows and its columns are headed by different ages. Give both the same bands.")
    return grid.values[down][:, across], starts or others


def _order(headings: list[str], groups: Groups) -> tuple[Any, list[float] | None]:
    folded, names = [each.casefold() for each in headings], [each.casefold() for each in groups.names]
    if sorted(folded) == sorted(names):
        return [folded.index(name) for name in names], None
    if starts := band_starts(headings):
        return np.argsort(starts), sorted(starts)
    if any(name in folded and not name.isdecimal() for name in names):
        groups.require([each for each in headings if each.casefold() not in names], "a heading")
    return slice(None), None


def _usual_starts(size: int) -> list[float] | None:
    step = 5.0 if size in _FIVE_YEARS else 1.0
    return [step * index for index in range(size)] if size in _FIVE_YEARS or size in _SINGLE_YEARS else None


def _people_in(ages: Any, starts: list[float], people: Floats, bands: list[float], key: str) -> Floats:
    """Returns (groups, bands of the matrix) head counts. People are even within their own `bands`."""
    if (oldest := max(ages[-1], starts[-1])) > bands[-1]:
        raise InputError(
            f"{key}: the people of {bands[-1]:g} and over are one band, which cannot be divided at "
            f"{oldest:g}. Give `people` by finer ages, or lower the last of groups.ages."
        )
    edges, younger = [*bands, bands[-1] + 1], np.append(0, np.cumsum(people))
    low = np.maximum.outer(ages, starts)
    high = np.minimum.outer([*ages[1:], np.inf], [*starts[1:], np.inf])
    return np.maximum(np.interp(high, edges, younger) - np.interp(low, edges, younger), 0)
