"""The largest growth rate among all of a domain's modes, however few of them are tabulated.

The fastest mode lies next to a peak of the dispersion relation, so only the eigenvalues there are needed.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import minimize_scalar

from fem_epi.analysis.spectrum.bands import neighbours
from fem_epi.analysis.spectrum.laplacian import Laplacian
from fem_epi.analysis.uniform.dispersion import Dispersion
from fem_epi.arrays import Floats

_GAIN = 1e-7  # the relative rise in a growth rate that is worth a search
_FLAT = 1e-3  # the relative fall from a peak to the next mode, below which the peak stands for that mode


def largest_growth(dispersion: Dispersion, domain: Laplacian, known: float, covered: float) -> float:
    """Returns the largest rate, given the largest `known` one, which covers every λ up to `covered`.

    If ever shorter waves are ever faster, it is their limit. Its sign is that of `known`, as the bands have
    settled that.
    """
    (values, rates), level, largest = dispersion.curve(), known + _GAIN * abs(known), known
    # The curve can jump at λ = 0, as where a closed population evens out ever more slowly.
    if not covered and rates[0] >= rates[1] and (rates[0] > level or dispersion.neutral):
        largest = max(known, dispersion.growth(float(domain.lowest(domain.zeros + 1).eigenvalues[-1])))
    for peak in _peaks(dispersion, values, rates, level, covered):
        if (top := dispersion.growth(peak)) > largest and peak > covered:
            is_reached = top * known > 0 and _is_flat(dispersion, domain, peak)
            beside = [] if is_reached else list(map(dispersion.growth, neighbours(domain, peak)))
            largest = max([largest, *(rate for rate in beside or [top] if rate * known > 0)])
    return largest


def _peaks(
    dispersion: Dispersion, values: Floats, rates: Floats, level: float, covered: float
) -> Iterator[float]:
    """Yields the λ of each local maximum that may exceed `level` and lie beyond `covered`."""
    if rates[-1] > level:
        yield float(values[-1])
    before, middle, after = rates[:-2], rates[1:-1], rates[2:]
    with np.errstate(invalid="ignore"):
        reach = 2 * middle - np.minimum(before, after)
    for i in np.flatnonzero((before < middle) & (middle >= after) & (reach > level) & (values[2:] > covered)):
        bounds = np.log(values[[i, i + 2]])
        yield float(np.exp(minimize_scalar(lambda x: -dispersion.growth(np.exp(x)), bounds=bounds).x))


def _is_flat(dispersion: Dispersion, domain: Laplacian, peak: float) -> bool:
    """Tells whether the modes lie so close, by Weyl's law, that one of them is as fast as the peak."""
    if (count := domain.weyl_count(peak)) < 1:
        return False
    spacing, top = (1 + 1 / count) ** (2 / domain.mesh.dimension), dispersion.growth(peak)
    return all(
        top - dispersion.growth(value) < _FLAT * abs(top) for value in (peak / spacing, peak * spacing)
    )
