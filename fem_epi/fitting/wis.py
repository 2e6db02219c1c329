"""The weighted interval score of Bracher, Ray, Gneiting and Reich (PLOS Comput. Biol. 17, e1008618, 2021)."""

import numpy as np

from fem_epi.arrays import Floats

LEVELS = np.array([0.01, 0.025, *np.linspace(0.05, 0.95, 19), 0.975, 0.99])  # a median and 11 intervals


def weighted_interval_score(quantiles: Floats, observed: Floats | float) -> Floats:
    """Scores forecasts, whose quantiles at LEVELS lie along the last axis. Lower is better.

    It is twice the mean quantile loss. So it is in the data's units, and for a forecast of one number it is
    the absolute error.
    """
    misses = np.asarray(observed)[..., None] - quantiles
    return 2 * np.mean(misses * (LEVELS - (misses < 0)), axis=-1)
