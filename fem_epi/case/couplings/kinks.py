"""The times to which delays carry a jump, at which the solver starts again.

A kink is one derivative smoother each time a delay carries it (Bellen and Zennaro, Numerical Methods for
Delay Differential Equations). With n delays its k-th echo has about nᵏ/k! weak parts. So a start
is spent on every jump of a rate, but on smoother kinks only while they are few. Step control sees to others.
"""

import numpy as np
from numpy.typing import ArrayLike

from fem_epi.arrays import Floats
from fem_epi.case.timeline import SAME_TIME

_ECHOES = 3
_MOST_IN_AN_ECHO = 10  # new times for each jump


def kinks(lags: ArrayLike, jumps: ArrayLike, sharp: ArrayLike, end: float) -> Floats:
    """Returns the `jumps` of the rates, and the times before `end` to which `lags` carry them and the start.

    What the couplings gather jumps at the times `sharp`, so the rates jump again a lag later.
    """
    times = _distinct(np.append(jumps, 0.0), end)
    allowed = _MOST_IN_AN_ECHO * len(times)
    for _ in range(_ECHOES):
        echoed = _distinct(np.append(times, np.add.outer(times, lags)), end)
        if len(echoed) - len(times) > allowed:
            break
        times = echoed
    return _distinct(np.append(times, np.add.outer(sharp, lags)), end)[1:]


def _distinct(times: Floats, end: float) -> Floats:
    """Returns 0 and the times within the run, in order, with the first standing for any that are the same."""
    times = np.unique(times[(end * SAME_TIME**1.5 < times) & (times < end * (1 - 4 * SAME_TIME))])
    return np.append(0.0, times[np.diff(times, prepend=0) > 4 * SAME_TIME * times])
