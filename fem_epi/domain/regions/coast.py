"""The people of a raster's pixels along an outline.

A pixel that a land border cuts is shared by area. At a coast that would drown the people of its seaward
part, so it counts whole. The sea may be no data, zeros, or the specks that resampling leaves.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter

from fem_epi.arrays import Floats, Mask

SLIVER = 1e-3  # of a pixel: with less inside the region, it is outside
_SPECK = 0.01  # a pixel with under this share of its neighbour's people, and under one person, is empty


class Shore(NamedTuple):
    """Arrays by pixel.

    Attributes:
        values: what to integrate over the region, so that coastal pixels count whole.
        guessed: the people gained where the sea is only inferred from empty pixels.
        lost: the people just outside the outline and beside the sea, who are probably the region's own.
    """

    values: Floats
    guessed: Floats
    lost: Floats


def ashore(values: Floats, blank: Mask, rim: Mask, coverage: Floats, reach: int) -> Shore:
    """Finds the coast in a grid of pixels.

    Args:
        values: the people in each pixel, 0 where it is `blank`, that is, has no data.
        rim: the pixels at the edge of a cropped raster, beyond which nothing is known.
        coverage: the share of each pixel that lies in the region.
        reach: how far an outline may be from the true coast, in pixels.
    """
    outside = coverage < SLIVER
    beyond, speck = values * outside, np.minimum(1, _SPECK * values)
    certain = _near(outside & blank, 1) & (_near(beyond, 1) < speck)
    inferred = _near(outside, 1) & (_near(beyond, reach) < speck)
    whole = ~outside & (certain | inferred)
    seaward = values * (1 - coverage) * (coverage < 1 - SLIVER)
    empty = outside & (values <= np.minimum(1, _SPECK * _near(values, reach)))
    sea = ~_near(~empty, 1)  # a lone empty pixel is no sea
    stranded = (_near(sea, reach + 1) & _near(coverage > 1e-9, reach)) | (rim & ~outside)
    return Shore(
        values / np.where(whole, coverage, 1), seaward * (whole & ~certain), seaward * (stranded & ~whole)
    )


def _near(values: Any, pixels: int) -> Any:
    """Returns the largest value within so many `pixels` of each."""
    return maximum_filter(values, 2 * pixels + 1, mode="nearest")
