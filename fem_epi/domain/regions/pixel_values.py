"""What a raster's numbers mean: people in a pixel, people per area, or an undeclared mark for no data."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.domain.regions.geotiff import Band
from fem_epi.errors import InputError

_MOST_PEOPLE = 2e9  # in a pixel
_MARKS = (*(2**bits - 1 for bits in (15, 16)), *(10**digits - 1 for digits in range(4, 10)), 1e9)
_APART = 2  # a mark is over so many times any other value
_PER_PIXEL = re.compile(r"pixel|\bpx\b|cell|\bppp\b")
_HEADS = re.compile(r"(number of )?(people|persons?|inhabitants|population|individuals|counts?|1|none)?")
_LENGTHS = {r"km|kilomet(?:er|re)s?": 1.0, r"mi|miles?": 1.609344, r"m|met(?:er|re)s?": 1e-3}  # in km
_AREAS = {  # in km²
    r"(per|/) ?(1 ?)?(ha|hectares?)\b|\bha ?\^?-1": 0.01,
    r"(per|/) ?acres?\b": 0.0040468564224,
    **{
        rf"(per|/) ?(1 ?)?((sq\.?|square) ?({name})\b|({name}) ?(\^?2|sq))|\b({name}) ?\^?-2": length**2
        for name, length in _LENGTHS.items()
    },
}
_SET_UNIT = 'gdal_edit -units "people per km2"'


def unit_area(band: Band) -> float | None:
    """Returns the km² that a value is counted over, if the band's unit or description names an area."""
    words = _plain(band.unit if _names_a_unit(band) else band.description)
    if _PER_PIXEL.search(words):
        return None
    return next((area for pattern, area in _AREAS.items() if re.search(pattern, words)), None)


def unit_notes(band: Band, path: Path, people: float, pixel_area: float) -> Iterator[str]:
    """Says how the values were read, where the file gives cause for doubt. `pixel_area` is in km²."""
    unit, label = _plain(band.unit), _plain(f"{band.description} {path.stem}")
    if unit_area(band) is not None:
        said = band.unit if _names_a_unit(band) else band.description
        yield f"holds densities ('{said}'), so each value was multiplied by its pixel's area."
    elif _PER_PIXEL.search(unit):
        return
    elif _names_a_unit(band) or re.search(r"\b(densi|dens\b|popdens|dichte|pd\b)", label):
        doubt = f"has the unit '{band.unit}'" if _names_a_unit(band) else "is named like a density"
        yield (
            f"{doubt}, but was read as people per pixel: {people:,.0f} in the region. As people per km² it "
            f"would hold about {people * pixel_area:,.0f}. Set its unit ({_SET_UNIT}, or per pixel)."
        )


def _names_a_unit(band: Band) -> bool:
    return not _HEADS.fullmatch(_plain(band.unit))


def _plain(words: str) -> str:
    return words.lower().replace("**", "^").translate(str.maketrans("²¹⁻−_", "21-- ")).strip()


def two_largest(values: Floats) -> Floats:
    """Returns the largest value and the next different one. NaN and what is not there count as 0."""
    first = np.max(values, initial=0, where=values > 0)
    return np.array([first, np.max(values, initial=0, where=values < first)])


def mark_notes(band: Band, largest: float, following: float) -> Iterator[str]:
    """Refuses a largest stored value that is surely a mark for no data, and notes one that may be."""
    kind = np.dtype(band.source.dtypes[0])
    marked = largest in _MARKS or (kind.kind in "iu" and largest == np.iinfo(kind).max)
    doubt = f"has pixels of {largest:.10g}"
    mend = f"If that means no data, declare it (gdal_edit -a_nodata {largest:.10g})."
    if largest * band.scale > _MOST_PEOPLE or largest in (2**31 - 1, 2**32 - 1):
        raise InputError(f"{doubt} people. {mend}")
    if marked and largest > _APART * following and not band.no_data:
        raise InputError(
            f"{doubt}, and no other is above {following:.6g}. {mend} If it is a count, declare another value."
        )
    if marked:
        yield f"{doubt}, which were counted as people. {mend}"
