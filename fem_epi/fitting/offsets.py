"""How far each curve stands from the model of late.

Where a model misses a district's own wave, the next reports will lie on the same side of it as the last.
So a curve gets an offset that walks at random, beside the noise of single reports. For counts it is the
logarithm of a factor, filtered as in West, Harrison and Migon (J. Am. Stat. Assoc. 80, 73, 1985). For normal
noise it is added, and the filter is Kalman's.

Residuals return to zero, because the model was fitted through them. So the walk's pace is estimated as that
of an autoregression. But the reports to come have had no such say, and in the forecast the offset stays.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from scipy import special

from fem_epi.arrays import Floats, Indices
from fem_epi.fitting.noise import LEAST_MEAN, NORMAL, SIZES
from fem_epi.fitting.periods import usual_spacing
from fem_epi.fitting.rows import Rows

_STRIDES = (2, 2, 1, 1, 1, 0.5, 0.5, 0.25, 0.12, 0.06, 0.03, 0.015)  # of the pattern search, in logarithms
_LEAST_VARIANCE = 1 / SIZES[1]
_WIDEST = 4.0  # the variance of a count's offset, however far ahead


@dataclass(frozen=True)
class Scatter:
    """The variances of reports about the model. Each may have a row for each of several trials.

    Attributes:
        lasting: what the offset gains in one usual spacing.
        memory: the share of the offset that outlasts it.
        passing: that of single reports.
        clumping: what that gains, over the mean count, because cases come in clusters.
    """

    lasting: Any
    memory: Any
    passing: Any
    clumping: Any


class Offsets:
    """The offsets of one series. `scatter` is None unless its residuals come in runs."""

    def __init__(self, rows: Rows, means: Floats, evidence: float) -> None:
        """`means` are the model's for the fitted `rows`. Offsets must gain `evidence` in log-likelihood."""
        self._rows, self._additive = rows, rows.all_series[rows.series[0]].noise == NORMAL
        self._curves = {region: own for (_, region), own in rows.curves().items()}
        spacings = [usual_spacing(rows.end[own]) for own in self._curves.values() if len(own) > 1]
        self._spacing = float(np.median(spacings)) if spacings else math.nan
        self.scatter = self._likeliest(means, evidence) if spacings else None

    def expected(self, means: Floats, ahead: Rows, future: Floats) -> Floats:
        """The model's `future` means of the rows `ahead`, moved by each curve's offset."""
        offset, _ = self._carried(means[None], ahead)
        return future + offset[0] if self._additive else future * np.exp(offset[0])

    def reports(self, means: Floats, ahead: Rows, future: Floats, random: np.random.Generator) -> Floats:
        """Simulates the rows `ahead`, once for each row of `future`.

        Each path has its own fitted `means`, taken in turn, so its offset makes up for its own level.
        """
        assert self.scatter is not None
        offset, variance = (np.resize(each, future.shape) for each in self._carried(means, ahead))
        passing = self._passing(self.scatter, future, offset)
        if self._additive:
            return random.normal(future + offset, np.sqrt(variance + passing))
        factors = random.lognormal(offset, np.sqrt(np.minimum(variance, _WIDEST)))
        rates = random.gamma(1 / passing, np.maximum(future, 0) * factors * passing)
        return random.poisson(np.minimum(rates, 1e18)).astype(float)

    def _likeliest(self, means: Floats, evidence: float) -> Scatter | None:
        misses = self._rows.value - means
        if not self._additive:
            misses = np.log((np.maximum(self._rows.value, 0) + 1) / (np.maximum(means, 0) + 1))
        if not (guess := float(np.mean(misses**2))):
            return None
        start, clumps = np.log([guess / 4, 2, guess / 2, 0.3]), not self._additive
        plain = self._climbed(means, start - [np.inf, 0, 0, 0], [False, False, True, clumps])[1]
        point, likelihood = self._climbed(means, start, [True, True, True, clumps])
        return replace(self._at(point), memory=1.0) if likelihood > plain + evidence else None

    def _at(self, point: Floats) -> Scatter:
        lasting, odds, passing, clumping = np.exp(point)
        return Scatter(lasting, odds / (1 + odds), passing + _LEAST_VARIANCE * (not self._additive), clumping)

    def _climbed(self, means: Floats, point: Floats, moving: list[bool]) -> tuple[Floats, float]:
        """Returns the likeliest logarithms and their log-likelihood. All neighbours are filtered at once."""
        moves = np.array(list(product(*([0, -1, 1] if free else [0] for free in moving))))
        repeated, values = np.broadcast_to(means, (len(moves), len(means))), self._rows.value
        for stride in _STRIDES:
            points, likelihoods = point + stride * moves, np.zeros(len(moves))
            for rows, offset, variance, _ in self._filtered(repeated, self._at(points.T[:, :, None])):
                likelihoods += self._log_likelihood(values[rows], means[rows], offset, variance).sum(axis=1)
            point = points[likelihoods.argmax()]
        return point, float(likelihoods.max())

    def _passing(self, scatter: Scatter, means: Floats, offset: Floats) -> Floats:
        if self._additive:
            return scatter.passing
        return scatter.passing + scatter.clumping / (np.maximum(means, 0) * np.exp(offset) + 1)

    def _log_likelihood(self, values: Floats, means: Floats, offset: Floats, variance: Floats) -> Floats:
        """The log-likelihood of each report given those before it, but for a constant."""
        if self._additive:
            return -0.5 * (np.log(variance) + (values - means - offset) ** 2 / variance)
        size, mean = 1 / variance, (np.maximum(means, 0) + LEAST_MEAN) * np.exp(offset)
        ways = special.gammaln(size + values) - special.gammaln(size)
        return ways - size * np.log1p(mean / size) - values * np.log1p(size / mean)

    def _filtered(
        self, means: Floats, scatter: Scatter
    ) -> Iterator[tuple[Indices, Floats, Floats, tuple[Floats, Floats]]]:
        """Steps through all curves at once, for each row of `means`.

        Yields the rows of a step, their offsets and variances as foreseen, and every curve's state after it.
        """
        curves, ends = list(self._curves.values()), self._rows.end
        offset, variance = np.zeros((2, len(means), len(curves)))
        before = np.array([ends[own[0]] for own in curves]) - self._spacing
        for step in range(max(map(len, curves))):
            live = [at for at, own in enumerate(curves) if step < len(own)]
            rows = np.array([curves[at][step] for at in live])
            gaps = (ends[rows] - before[live]) / self._spacing
            kept = scatter.memory**gaps
            prior, doubt = kept * offset[:, live], kept**2 * variance[:, live] + scatter.lasting * gaps
            whole = doubt + self._passing(scatter, means[:, rows], prior)
            seen, left = self._seen(self._rows.value[rows], means[:, rows], prior, whole)
            offset[:, live] = prior + doubt / whole * (seen - prior)
            variance[:, live], before[live] = doubt - (doubt / whole) ** 2 * (whole - left), ends[rows]
            yield rows, prior, whole, (offset, variance)

    def _seen(self, values: Floats, means: Floats, prior: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The mean and the variance of a report's whole departure from the model, once it is known."""
        if self._additive:
            return values - means, np.zeros(1)
        shape = 1 / variance + values
        return np.log(shape / (np.exp(-prior) / variance + np.maximum(means, 0))), 1 / shape

    def _carried(self, means: Floats, ahead: Rows) -> tuple[Floats, Floats]:
        """The offset of each row ahead, and its variance. A region that had no rows has no offset yet."""
        assert self.scatter is not None
        *_, (*_, state) = self._filtered(means, self.scatter)
        offset, variance = np.pad(state, ((0, 0), (0, 0), (0, 1)))
        numbers = {region: at for at, region in enumerate(self._curves)}
        curve = [numbers.get(region, -1) for region in ahead.region.tolist()]
        last = np.array([*(self._rows.end[own[-1]] for own in self._curves.values()), 0.0])[curve]
        return offset[:, curve], variance[:, curve] + self.scatter.lasting * (
            ahead.end - last
        ) / self._spacing
