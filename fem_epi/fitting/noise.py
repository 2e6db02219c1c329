"""How data scatter about the model's means: likelihoods, Fisher's weights and random draws.

A `level` is the logarithm of a noise's own parameter: the negative binomial's size, or the normal's σ.
"""

import math
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy import optimize, special

from fem_epi.arrays import Floats, Indices
from fem_epi.fitting.rows import Rows

KINDS = NEGATIVE_BINOMIAL, POISSON, NORMAL = "negative-binomial", "poisson", "normal"
SIZES = (1e-3, 1e6)  # at the largest, counts are Poisson's
LEAST_MEAN = 1e-12  # keeps a count's likelihood finite where the model has nobody
_LEAST_SIGMA = 1e-10  # of the data's size, for data without noise
_LEAST_INFORMATION = 1e-12  # of an exact report's, for a range that the model is sure of
_LOG_ROOT_TAU = 0.5 * math.log(math.tau)

Levels = Mapping[str, float]


class Misfit(Protocol):
    """What the optimiser minimises. Near `means` it is ½·Σ(residual − weight·change)², but for a constant."""

    def cost(self, means: Floats) -> float: ...

    def working(self, means: Floats) -> tuple[Floats, Floats]:
        """Returns the residuals and the weights."""


@dataclass(frozen=True, eq=False)
class Group:
    """Rows that share one noise. `name` is that of its parameter, which Poisson noise does not have.

    Each report lies between its entries of `values` and `highs`, which are equal unless it is suppressed.
    """

    kind: str
    name: str
    rows: Indices
    values: Floats
    highs: Floats

    def positive(self, means: Floats) -> Floats:
        """The group's own means, kept above zero for counts."""
        own = means[self.rows]
        return own if self.kind == NORMAL else np.maximum(own, 0) + LEAST_MEAN

    def variances(self, means: Floats, level: float) -> Floats:
        mean = self.positive(means)
        if self.kind == NORMAL:
            return np.full(len(mean), math.exp(2 * level))
        return mean if self.kind == POISSON else mean + mean**2 / math.exp(level)

    def log_likelihood(self, means: Floats, level: float) -> float:
        """A suppressed report adds the log-probability of its whole range."""
        mean = self.positive(means)
        if self.kind != NORMAL:
            return float(self._counts.log_sums(self._log_masses(mean, level)).sum())
        terms = -0.5 * ((self.values - mean) / math.exp(level)) ** 2 - level - _LOG_ROOT_TAU
        terms[self._ranged] = _log_normal_mass(*self._standard_ranges(mean, level))
        return float(terms.sum())

    def best_level(self, means: Floats) -> float:
        """The level at which the likelihood of these means is highest."""
        if self.kind != NEGATIVE_BINOMIAL:
            return self._best_log_sigma(means) if self.kind == NORMAL else 0.0
        counts, own = self._counts, self.positive(means)
        y, mean = counts.each, own[counts.row]

        def score(level: float) -> float:
            size = math.exp(level)
            rising = (special.digamma(counts.distinct + size) - special.digamma(size))[counts.which]
            terms = rising - np.log1p(mean / size) + (mean - y) / (size + mean)
            return float(
                counts.shares(self._log_masses(own, level)) @ terms if counts.several else terms.sum()
            )

        low, high = np.log(SIZES)
        above = next((level for level in np.linspace(low, high, 8) if score(level) < 0), None)
        if above is None or above == low:
            return float(high if above is None else low)
        return float(optimize.brentq(score, low, above, xtol=1e-8))

    def working(self, means: Floats, level: float) -> tuple[Floats, Floats]:
        """Pearson's residuals and their weights, whose product is the slope of the log-likelihood.

        A range stands at the report that is expected within it, and weighs as much as it lowers the
        variance: Louis's missing information (J. R. Statist. Soc. B 44, 226, 1982).
        """
        mean, variances, ranged = self.positive(means), self.variances(means, level), self._ranged
        weights = variances**-0.5
        residuals = (self.values - mean) * weights
        if len(ranged):
            shift, left = self._standard_moments(mean, weights, level)
            # A long tail can leave more variance than there was. The floor keeps the residual bounded.
            kept = np.sqrt(np.maximum(1 - left, shift**2 / (1 + shift**2)).clip(_LEAST_INFORMATION, 1))
            residuals[ranged], weights[ranged] = shift / kept, weights[ranged] * kept
        return residuals, weights

    @cached_property
    def _ranged(self) -> Indices:
        return np.flatnonzero(self.highs > self.values)

    @cached_property
    def _counts(self) -> "_Counts":
        return _Counts(self.values, self.highs)

    def _log_masses(self, mean: Floats, level: float) -> Floats:
        """The log-probability of each count that a report could be."""
        counts = self._counts
        y, mean = counts.each, mean[counts.row]
        if self.kind == POISSON:
            return y * np.log(mean) - mean - special.gammaln(counts.distinct + 1)[counts.which]
        size = math.exp(level)
        ways = -np.log(size + counts.distinct) - special.betaln(size, counts.distinct + 1)
        return ways[counts.which] - size * np.log1p(mean / size) - y * np.log1p(size / mean)

    def _standard_ranges(self, mean: Floats, level: float) -> tuple[Floats, Floats]:
        """The ranges in σ from the mean. Normal reports can be negative, so "<5" is open below."""
        low, high, mean = (each[self._ranged] for each in (self.values, self.highs, mean))
        return (np.where(low == 0, -np.inf, low) - mean) / math.exp(level), (high - mean) / math.exp(level)

    def _standard_moments(self, mean: Floats, weights: Floats, level: float) -> tuple[Floats, Floats]:
        """The mean and the variance of the Pearson residual within each range."""
        if self.kind == NORMAL:
            return _truncated_normal_moments(*self._standard_ranges(mean, level))
        counts = self._counts
        shares = counts.shares(self._log_masses(mean, level))
        expected = np.add.reduceat(shares * counts.each, counts.starts)
        spread = np.add.reduceat(shares * (counts.each - expected[counts.row]) ** 2, counts.starts)
        return ((expected - mean) * weights)[self._ranged], (spread * weights**2)[self._ranged]

    def _best_log_sigma(self, means: Floats) -> float:
        mean, least = self.positive(means), _LEAST_SIGMA * (np.abs([self.values, self.highs]).max() or 1.0)
        farthest = np.maximum((self.values - mean) ** 2, (self.highs - mean) ** 2)
        if not len(self._ranged):
            return 0.5 * math.log(np.mean(farthest) + least**2)
        # The log-likelihood is concave in 1/σ, so it has one top.
        limits = math.log(least), 0.5 * math.log(farthest.max() + least**2) + 1
        return optimize.minimize_scalar(
            lambda level: -self.log_likelihood(means, level), bounds=limits, options={"xatol": 1e-8}
        ).x

    def draw(self, means: Floats, level: float, random: np.random.Generator) -> Floats:
        mean = self.positive(means)
        if self.kind == NORMAL:
            return random.normal(mean, math.exp(level))
        if self.kind == NEGATIVE_BINOMIAL:
            mean = random.gamma(math.exp(level), mean / math.exp(level))
        return random.poisson(np.minimum(mean, 1e18)).astype(float)


class _Counts:
    """Every count that the reports could be, row after row.

    Attributes:
        each, row: a count, and the report that could be it.
        starts: where each report's counts begin.
        distinct, which: `each` is distinct[which], so that costly functions are taken once for a count.
        several: whether any report could be more than one count.
    """

    def __init__(self, lows: Floats, highs: Floats) -> None:
        lengths = np.floor(highs - lows + 1e-9).astype(int) + 1
        self.starts, self.row = np.cumsum(lengths) - lengths, np.repeat(np.arange(len(lows)), lengths)
        self.each = lows[self.row] + (np.arange(len(self.row)) - self.starts[self.row])
        self.distinct, self.which = np.unique(self.each, return_inverse=True)
        self.several = len(self.row) > len(lows)

    def log_sums(self, log_masses: Floats) -> Floats:
        """The log-probability of each report."""
        if not self.several:
            return log_masses
        top = np.maximum.reduceat(log_masses, self.starts)
        return top + np.log(np.add.reduceat(np.exp(log_masses - top[self.row]), self.starts))

    def shares(self, log_masses: Floats) -> Floats:
        """The probability of each count, given its report."""
        return np.exp(log_masses - self.log_sums(log_masses)[self.row])


def _log_normal_mass(low: Floats, high: Floats) -> Floats:
    """log(Φ(high) − Φ(low)), taken in the lower tail, where Φ keeps its digits."""
    near = special.log_ndtr(np.minimum(high, -low))
    far = special.log_ndtr(np.minimum(low, -high))
    return near + np.log(np.maximum(-np.expm1(far - near), np.finfo(float).tiny))


def _truncated_normal_moments(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of a standard normal variable that lies between `low` and `high`."""
    ends = np.array([low, high])
    densities = np.exp(np.minimum(-(ends**2) / 2 - _LOG_ROOT_TAU - _log_normal_mass(low, high), 100))
    mean = np.clip(densities[0] - densities[1], low, high)
    below, above = np.where(np.isfinite(ends), ends, 0.0) * densities
    return mean, np.clip(1 + below - above - mean**2, 0, 1)


class Noise:
    """The likelihood of some rows. Each level is at its best for the means, unless it is `held`."""

    def __init__(self, rows: Rows, held: Levels | None = None) -> None:
        self.rows, self._held = rows, held or {}
        several = sum(series.noise == NEGATIVE_BINOMIAL for series in rows.all_series) > 1
        members: dict[tuple[str, str], list[int]] = {}
        for index, series in enumerate(rows.all_series):
            size = f"size[{series.name}]" if several else "size"
            name = {NEGATIVE_BINOMIAL: size, POISSON: "", NORMAL: "sigma"}[series.noise]
            members.setdefault((series.noise, name), []).append(index)
        chosen = {key: np.flatnonzero(np.isin(rows.series, own)) for key, own in members.items()}
        self.groups = [
            Group(*key, own, rows.low[own], rows.high[own]) for key, own in chosen.items() if len(own)
        ]

    def levels(self, means: Floats) -> dict[str, float]:
        held = self._held
        return {g.name: held[g.name] if g.name in held else g.best_level(means) for g in self.groups}

    def cost(self, means: Floats) -> float:
        levels = self.levels(means)
        return -sum(group.log_likelihood(means, levels[group.name]) for group in self.groups)

    def working(self, means: Floats) -> tuple[Floats, Floats]:
        levels, weights, residuals = self.levels(means), np.empty(len(means)), np.empty(len(means))
        for group in self.groups:
            residuals[group.rows], weights[group.rows] = group.working(means, levels[group.name])
        return residuals, weights


class Link:
    """asinh(mean/knee), a logarithm that also passes through zero. Epidemics are nearly linear in it."""

    def __init__(self, rows: Rows, share: float) -> None:
        """Puts the knee at `share` times the mean of each series."""
        sizes = np.bincount(rows.series, np.abs(rows.value)) / np.maximum(np.bincount(rows.series), 1)
        self._knee = share * np.where(sizes > 0, sizes, 1.0)[rows.series]

    def __getitem__(self, rows: Indices) -> "Link":
        """The link of some of the rows."""
        part = copy(self)
        part._knee = self._knee[rows]
        return part

    def __call__(self, means: Floats) -> Floats:
        return np.arcsinh(means / self._knee)

    def inverse(self, linked: Floats) -> Floats:
        return self._knee * np.sinh(linked)

    def stretch(self, means: Floats) -> Floats:
        """The change of a mean for a unit change of its link."""
        return np.hypot(means, self._knee)


class Rough:
    """Least squares on a log scale, which leads from a poor start to where the likelihood is of use."""

    def __init__(self, rows: Rows) -> None:
        self._link = Link(rows, share=1e-2)
        self._low, self._high = self._link(rows.low), self._link(rows.high)

    def cost(self, means: Floats) -> float:
        return len(means) * math.log(self._spread(means))

    def working(self, means: Floats) -> tuple[Floats, Floats]:
        spread, misses = self._spread(means), self._misses(means)
        pulls = (misses != 0) | (self._low == self._high)
        return misses / spread, pulls / (spread * self._link.stretch(means))

    def _misses(self, means: Floats) -> Floats:
        """The distance to each report, or to the nearer end of its range."""
        linked = self._link(means)
        return np.clip(linked, self._low, self._high) - linked

    def _spread(self, means: Floats) -> float:
        """The typical miss, but at least a tenth, so as not to polish what the likelihood will move."""
        return math.hypot(math.sqrt(np.mean(self._misses(means) ** 2)), 0.1)
