"""The sum of a fit's districts, whose periods need not be the same."""

import math

import numpy as np

from fem_epi.arrays import Floats, Mask
from fem_epi.fitting.bands import Bands
from fem_epi.fitting.result import Curves
from fem_epi.fitting.rows import WHOLE, Rows


def summed_districts(curves: Curves) -> Curves:
    """Returns a curve, with no band, for each series that has several districts and can be summed.

    The data and the model are summed over the same rows, so a district's gap lowers both.
    """
    rows, found, middles, fitted = curves.rows, [], [], []
    for index, series in enumerate(rows.all_series):
        own = (rows.series == index) & (rows.region != WHOLE)
        if len(set(rows.region[own])) < 2 or series.observed.is_share:
            continue
        ends, counts = np.unique(rows.end[own], return_counts=True)
        ends = ends[2 * counts > counts.max()]
        first = np.nan_to_num(rows.begin[own]).min()
        for begin, end in zip([first, *ends[:-1]], ends, strict=True):
            shares = _shares(rows, own, begin, end) if series.adds_up else 1.0 * (own & (rows.end == end))
            if (used := shares > 0).any():
                value, margin, middle = (
                    shares[used] @ v[used] for v in (rows.value, rows.margin, curves.bands.middle)
                )
                found.append((index, WHOLE, begin if series.adds_up else math.nan, end, value, margin))
                middles.append(middle)
                fitted.append(curves.fitted[used].all())
    none = np.full(len(found), math.nan)
    bands = Bands(np.array(middles), none, none)
    return Curves(Rows.of(rows.all_series, found), np.array(fitted, bool), bands, none, curves.regions)


def _shares(rows: Rows, own: Mask, begin: float, end: float) -> Floats:
    """The part of each row's period that lies between two times."""
    begins = np.nan_to_num(rows.begin)
    overlap = (np.minimum(rows.end, end) - np.maximum(begins, begin)).clip(0)
    return own * overlap / np.where(rows.end > begins, rows.end - begins, 1.0)
