"""Who travels where: a table of trips between the mesh's regions."""

import difflib
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from fem_epi.domain.counts import mesh_places
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError, located
from fem_epi.tables.places import Places
from fem_epi.tables.spelling import Names, is_total, unmatched
from fem_epi.tables.table import Table, read_table

Trip = tuple[str, str, float]  # origin, destination, count
_ORIGIN = ("origin", "from", "source", "home", "residence", "orig")
_DESTINATION = ("destination", "to", "target", "work", "workplace", "dest")
_COUNT = ("count", "trips", "commuters", "flow", "people", "number")
_MISSPELT = 0.75  # difflib's likeness


def read_trips(
    path: Path, mesh: Mesh, options: dict[str, Any]
) -> tuple[tuple[str, ...], sparse.csr_array, list[str]]:
    """`Coupling.regions`, `Coupling.trips` and warnings."""
    _require_regions(mesh)
    known, places = list(mesh.regions), mesh_places(mesh)
    table, place = read_table(path, (), names=places.names, **options), _place_finder(places)
    with located(path):
        is_matrix = _is_matrix([place(head) in mesh.regions for head in table.header])
        trips = _as_matrix(table, place) if is_matrix else _as_list(table, place)
        totals = {name for name in _outside(trips, known) if is_total(name)}
        trips = [trip for trip in trips if totals.isdisjoint(trip[:2])]
        _require_no_misspelling(trips, known, places.left_out)
    inside = [trip for trip in trips if trip[0] in mesh.regions and trip[1] in mesh.regions]
    regions, warnings = separate_regions(mesh, [name for trip in inside for name in trip[:2]])
    number = {name: index for index, name in enumerate(regions)}
    origins, destinations = [number[trip[0]] for trip in inside], [number[trip[1]] for trip in inside]
    counts = sparse.csr_array(
        ([trip[2] for trip in inside], (origins, destinations)), (len(regions) + 1,) * 2
    )
    notes = [*_on_outside(trips, known), *_on_staying(counts[:-1, :-1], regions)]
    counts = (counts + sparse.diags_array(1.0 * (counts.sum(axis=1) == 0))).tocsr()
    counts.data /= np.repeat(counts.sum(axis=1), np.diff(counts.indptr))
    warnings += [*table.warnings, *(f"{path}: {note}" for note in notes)]
    return regions, counts, warnings


def separate_regions(mesh: Mesh, wanted: Sequence[str]) -> tuple[tuple[str, ...], list[str]]:
    """The `wanted` regions, which must not overlap, and the others that fit beside them. And warnings."""
    _require_regions(mesh)
    owner = np.full(len(mesh.cells), -1)
    regions, required = list[str](), set(wanted)
    for name in dict.fromkeys([*wanted, *mesh.regions]):
        other = owner[mesh.regions[name]].max(initial=-1)
        if other < 0:
            owner[mesh.regions[name]] = len(regions)
            regions.append(name)
        elif name in required:
            raise InputError(
                f"the regions '{regions[other]}' and '{name}' overlap, so some people would live in both. "
                "Use regions that do not."
            )
    if (owner >= 0).all():
        return tuple(regions), []
    share = mesh.cell_measures[owner < 0].sum() / mesh.measure
    return tuple(regions), [f"{100 * share:.2g}% of the domain is in no region, and counts as one more."]


def _require_regions(mesh: Mesh) -> None:
    if not mesh.regions:
        raise InputError("needs regions, but the mesh has none. Use a mesh that has named regions.")


def _place_finder(places: Places) -> Callable[[str], str]:
    """From a name or a code to the mesh's region. Any other place keeps its name."""
    districts = {**places.codes, **{name: name for name in (*places.left_out, *places.districts)}}
    names = Names(districts)

    @cache
    def place(text: str) -> str:
        district = districts[names.match(text)] if text and names.candidates(text) else text
        return places.dropped.get(district, district)

    return place


def _is_matrix(regions_in_header: list[bool]) -> bool:
    if regions_in_header == [True, True, False]:
        raise InputError("has no header. Add the line origin,destination,count at the top.")
    if regions_in_header[0]:
        raise InputError("a matrix needs the origins in its first column, under an empty cell. Add them.")
    return any(regions_in_header)


def _as_list(table: Table, place: Callable[[str], str]) -> list[Trip]:
    """Rows of the same trip, as by purpose or means of travel, add up."""
    found = [_column(table, words) for words in (_ORIGIN, _DESTINATION, _COUNT)]
    others = [position for position in range(len(table.header)) if position not in found]
    if None in found and len(others) != found.count(None):
        raise InputError(
            "needs the columns origin, destination and count, or must be a square matrix with the "
            f"mesh's regions along its top and side. Its header is: {', '.join(table.header[:8])}."
        )
    origin, destination, count = (others.pop(0) if position is None else position for position in found)
    if found[:2] == [None, None]:
        table.warn(f"'{table.header[origin]}' is taken as the origin. To be sure, call it origin.")
    places = (map(place, table.texts(column)) for column in (origin, destination))
    return list(zip(*places, table.counts(count).tolist(), strict=True))


def _as_matrix(table: Table, place: Callable[[str], str]) -> list[Trip]:
    """Each row is an origin. An empty cell is 0."""
    heads = table.header[1:]
    cells = [(line, row[0], *pair) for line, row in table.rows for pair in zip(heads, row[1:], strict=True)]
    cells = [cell for cell in cells if cell[3] not in ("", "-")]
    # As one column, since all cells share a decimal mark. A cell's place is its line and its head.
    column = [(f"{line}, under '{head}'", [text]) for line, _, head, text in cells]
    counts = replace(table, header=["count"], rows=column).counts(0).tolist()  # type: ignore[arg-type]
    return [(place(cell[1]), place(cell[2]), count) for cell, count in zip(cells, counts, strict=True)]


def _column(table: Table, words: Sequence[str]) -> int | None:
    names = Names(words)
    return next((at for at, head in enumerate(table.header) if head and names.candidates(head)), None)


def _outside(trips: list[Trip], known: list[str]) -> list[str]:
    places = dict.fromkeys(place for trip in trips for place in trip[:2])
    regions = set(known)
    return [place for place in places if place not in regions]


def _require_no_misspelling(trips: list[Trip], known: list[str], left_out: Sequence[str]) -> None:
    """A place that the mesh lacks lies outside it, unless it has trips that a region is missing.

    An unknown origin that no one goes to is a mistake too, unless the table covers more than the mesh.
    """
    pairs, outside = {trip[:2] for trip in trips}, _outside(trips, known)
    origins, destinations = map(set, zip(*pairs, strict=True)) if pairs else (set(), set())
    if not any(map(set(known).issuperset, pairs)):
        raise InputError(
            f"has no trip between regions of the mesh. It names {unmatched(outside, known)}. Use the "
            "mesh's names, which `fem-epi mesh` lists."
        )
    covers_more = origins.issuperset(known) and (origins & destinations).intersection(outside)
    for place in (place for place in outside if place not in left_out):
        stray = place not in destinations and not covers_more
        if stray or any(_fills_a_gap(place, region, pairs) for region in _alike(place, known)):
            raise InputError(
                f"the mesh has no region {unmatched([place], known)}. Correct the name, or if the place "
                "lies outside the mesh, delete its rows."
            )


def _alike(place: str, known: list[str]) -> list[str]:
    """Codes all look alike, so only words count."""
    typed = place.casefold()
    if not any(map(str.isalpha, typed)):
        return []
    folded = {name.casefold(): name for name in known}
    longer = [name for name in folded if name.startswith(f"{typed} ") or typed.startswith(f"{name} ")]
    return [folded[name] for name in (*longer, *difflib.get_close_matches(typed, folded, 1, _MISSPELT))]


def _fills_a_gap(place: str, region: str, pairs: set[tuple[str, str]]) -> bool:
    """A true neighbour with a like name, as Lecce has to Lecco, shares some trip with that region."""
    own = [pair for pair in pairs if place in pair]
    return pairs.isdisjoint(tuple(region if each == place else each for each in pair) for pair in own)


def _on_outside(trips: list[Trip], known: list[str]) -> list[str]:
    regions, outside = set(known), Counter[str]()
    for origin, destination, count in trips:
        if count and (origin in regions) != (destination in regions):
            outside[destination if origin in regions else origin] += round(count) or 1
    if not outside:
        return []
    left_out = sum(count for *pair, count in trips if (pair[0] in regions) != (pair[1] in regions))
    kept = sum(count for *pair, count in trips if regions.issuperset(pair))
    return [
        f"{left_out:,.6g} trips ({left_out / (left_out + kept):.1%}) lead to or from places outside the "
        f"mesh, and are left out: {_listed([place for place, _ in outside.most_common()])}."
    ]


def _on_staying(counts: sparse.csr_array, regions: Sequence[str]) -> list[str]:
    travels, notes = counts.sum(axis=1) > 0, []
    if idle := [name for name, moving in zip(regions, travels, strict=True) if not moving]:
        notes.append(f"no trips start in {_listed(idle)}, so people there stay at home.")
    if away := [regions[index] for index in np.flatnonzero(travels & (counts.diagonal() == 0)).tolist()]:
        notes.append(
            f"no trip stays inside {_listed(away)}, so everyone there meets others only elsewhere. If some "
            "stay at home, add them as trips from the region to itself."
        )
    return notes


def _listed(names: Sequence[str]) -> str:
    return ", ".join(names[:10]) + (f" and {len(names) - 10} more" if names[10:] else "")
