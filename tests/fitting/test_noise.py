"""Suppressed counts in the likelihood, against SciPy's distributions."""

import math

import numpy as np
import pytest
from scipy import optimize, stats

from fem_epi.fitting.noise import KINDS, NORMAL, POISSON, Noise, Rough
from fem_epi.fitting.rows import WHOLE, Rows, Series

LOW = np.array([0, 0, 0, 1, 12, 7, 30, 0, 100.0])
HIGH = np.array([4, 4, 4, 4, 20, 7, 30, 0, 100.0])
MEANS = np.array([0.01, 3, 40, 0.2, 9, 15, 11, 2, 160.0])


def rows_of(kind, low=LOW, high=HIGH, regions=None):
    regions = [WHOLE] * len(low) if regions is None else regions
    rows = zip(regions, (low + high) / 2, (high - low) / 2, strict=True)
    return Rows.of((Series("n", None, kind, True),), [(0, r, t, t + 1, *v) for t, (r, *v) in enumerate(rows)])


def by_scipy(kind, level, means=MEANS):
    if kind == NORMAL:
        law = stats.norm(means, math.exp(level))
        within = law.cdf(HIGH) - law.cdf(np.where(LOW == 0, -np.inf, LOW))
        return np.log(np.where(HIGH > LOW, within, law.pdf(LOW))).sum()
    size = math.exp(level)
    law = stats.poisson(means) if kind == POISSON else stats.nbinom(size, size / (size + means))
    return np.log(np.where(HIGH > LOW, law.cdf(HIGH) - law.cdf(LOW - 1), law.pmf(LOW))).sum()


@pytest.mark.parametrize("kind", KINDS)
def test_a_range_enters_with_its_whole_probability(kind):
    noise = Noise(rows_of(kind))
    best = optimize.minimize_scalar(lambda level: -by_scipy(kind, level), bounds=(-1, 4))
    assert noise.cost(MEANS) == pytest.approx(best.fun, rel=1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_residuals_times_weights_are_the_slopes_of_the_likelihood(kind):
    noise = Noise(rows_of(kind))
    (level,) = noise.levels(MEANS).values()
    steps = np.diag(1e-5 * MEANS)
    slopes = [(by_scipy(kind, level, MEANS + h) - by_scipy(kind, level, MEANS - h)) / 2 for h in steps]
    residuals, weights = noise.working(MEANS)
    assert residuals * weights == pytest.approx(slopes / steps.diagonal(), rel=1e-5, abs=1e-7)


def test_the_weight_of_a_normal_range_is_the_curvature_of_its_likelihood():
    weights = Noise(rows_of(NORMAL), {"sigma": 2.5}).working(MEANS)[1]
    bends = [
        2 * by_scipy(NORMAL, 2.5) - by_scipy(NORMAL, 2.5, MEANS + h) - by_scipy(NORMAL, 2.5, MEANS - h)
        for h in 0.01 * np.eye(len(MEANS))
    ]
    assert weights**2 == pytest.approx(np.array(bends) / 0.01**2, rel=1e-5)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mean", [0, 1e-300, 1e15])
def test_a_model_far_from_the_ranges_has_a_finite_likelihood(kind, mean):
    noise, means = Noise(rows_of(kind)), np.full(len(LOW), float(mean))
    assert np.isfinite([noise.cost(means), *np.concatenate(noise.working(means))]).all()


def test_the_rough_search_is_content_anywhere_in_a_range():
    residuals, weights = Rough(rows_of(POISSON)).working(MEANS)
    assert list(np.sign(residuals[:5])) == [0, 0, -1, 1, 1]
    assert list(weights[:3] > 0) == [False, False, True]


def test_knowing_which_district_is_large_is_no_skill():
    values = np.array([1.0, 3, 100, 104])
    rows = rows_of(POISSON, values, values, regions=[0, 0, 1, 1])
    assert rows.skill(np.array([2.0, 2, 102, 102])) == 0
    assert rows.skill(np.array([3.0, 1, 102, 102])) == pytest.approx(1 - 16 / 10)
