"""Sentences that tell the user how the mesh differs from the file it was made from."""

from collections.abc import Sequence

import numpy as np
import shapely

from fem_epi.arrays import Floats
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.regions.attributes import UNNAMED
from fem_epi.domain.regions.census import Census, describe
from fem_epi.domain.regions.districts import Districts
from fem_epi.domain.regions.flattening import Flat, distortion
from fem_epi.domain.regions.options import option
from fem_epi.domain.regions.partition import Partition
from fem_epi.domain.regions.spreading import Cells
from fem_epi.tables.spelling import shortlist

_NOISE = 1e-7  # of the whole area
_NOTABLE_DISTORTION = 0.05
_MOST_NAMED = 30
_AREA_PROMISE = 0.002
_NOTABLE_CROWDING = 1.1


def repairs(flat: Flat, parted: Partition) -> list[str]:
    notes, noise = [], _NOISE * parted.area
    if len(flat.mended):
        notes.append(
            f"Mended {len(flat.mended)} invalid polygon(s), keeping all that they enclose; the first is "
            f"feature {flat.mended[0]}."
        )
    if parted.overlaps > noise:
        notes.append(f"Districts overlapped on {parted.overlaps:,.4g} km², which went to the smaller one.")
    if parted.gaps > noise:
        notes.append(f"Closed thin gaps between polygons, {parted.gaps:,.4g} km² in all.")
    if len(holes := parted.holes[parted.holes > noise]):
        notes.append(f"Filled {len(holes)} hole(s) too small for this size, {holes.sum():,.4g} km² in all.")
    if len(exclaves := shapely.area(parted.exclaves)[shapely.area(parted.exclaves) > noise]):
        notes.append(
            f"Gave {len(exclaves)} small part(s) of districts, {exclaves.sum():,.4g} km² in all, to their "
            "neighbours. Their people still count in their own district."
        )
    return notes


def dropped_islands(parted: Partition, censuses: Sequence[Census]) -> list[str]:
    if not len(parted.islands):
        return []
    area = shapely.area(parted.islands).sum()
    people = describe({name: n for census in censuses for name, n in census.within(parted.islands).items()})
    moved = (
        f", with {people}. These people now count in the rest of their district, or nearby" if people else ""
    )
    return [
        f"Dropped {len(parted.islands)} island(s) too small for this size, {area:,.4g} km² in all "
        f"({100 * area / parted.area:.2g}% of the area){moved}. A smaller {option('size')} keeps more."
    ]


def dropped_districts(hosts: dict[int, int], districts: Districts, censuses: Sequence[Census]) -> list[str]:
    """`hosts` gives the district that took in each of those with no cells."""
    names, lost = districts.names, [number for number in hosts if districts.outlines[number].area > 0]
    if not lost:
        return []

    def with_people(numbers: list[int]) -> str:
        people = {
            name: counts[np.isin(census.districts, numbers)].sum()
            for census in censuses
            for name, counts in census.counts.items()
        }
        return f" ({describe(people)})" if people else ""

    listed = "; ".join(f"{names[n]}{with_people([n])}, now in {names[hosts[n]]}" for n in lost[:_MOST_NAMED])
    rest = (
        f"; and {len(lost) - _MOST_NAMED} more{with_people(lost[_MOST_NAMED:])}"
        if len(lost) > _MOST_NAMED
        else ""
    )
    return [
        f"Dropped {len(lost)} district(s) too small for this size or hidden under others: {listed}{rest}. "
        f"Their people and their rows in tables count there. A smaller {option('size')} keeps more."
    ]


def crowding(field: str, cells: Cells, amounts: Floats, peaks: Floats, names: list[str]) -> list[str]:
    """`amounts` is the count in each cell, and `peaks` the density of the densest source that touches it."""
    counts, room = cells.sums(amounts), cells.sums(peaks * cells.mesh.cell_measures)
    crowded = [
        f"{names[n]} ({counts[n] / room[n]:.3g} times)"
        for n in np.flatnonzero((counts > _NOTABLE_CROWDING * room) & (room > 0))
    ]
    if not crowded:
        return []
    return [
        f"'{field}': {len(crowded)} district(s) are denser than their sources, as they hold the people of "
        f"land that was dropped or overlapped: {shortlist(crowded, _MOST_NAMED)}. The total is right. "
        f"A smaller {option('size')} helps."
    ]


def cautions(mesh: Mesh, parted: Partition) -> list[str]:
    notes = []
    if (distorted := distortion(mesh.points)) > _NOTABLE_DISTORTION:
        notes.append(
            f"The region is so wide that the flat map distorts distances by up to {distorted:.1%} at "
            "its rim. Areas are right. Mesh a smaller part if speeds of spread matter there."
        )
    if abs(mesh.measure / parted.area - 1) > _AREA_PROMISE:
        notes.append(
            f"The mesh covers {mesh.measure:,.6g} km² but the region {parted.area:,.6g} km². "
            f"Use a smaller {option('size')}."
        )
    if UNNAMED in mesh.regions:
        notes.append(f"Features with no value for {option('name_field')} form the region '{UNNAMED}'.")
    return notes
