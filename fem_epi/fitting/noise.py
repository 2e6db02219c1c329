"""How data scatter about the model's means: likelihoods, Fisher's weights and random draws.

A `level` is the logarithm of a noise's own parameter: the negative binomial's size, or the normal's σ.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import optimize, special

from fem_epi.arrays import Floats, Indices
from fem_epi.fitting.rows import Rows

KINDS = NEGATIVE_BINOMIAL, POISSON, NORMAL = "negative-binomial", "poisson", "normal"
SIZES = (1e-3, 1e6)  # at the largest, counts are Poisson's
LEAST_MEAN = 1e-12  # keeps a count's likelihood finite where the model has nobody
_LEAST_SIGMA = 1e-10  # of the data's size, for data without noise

Levels = Mapping[str, float]


class Misfit(Protocol):
    """What the optimiser minimises. Near `means` it is ½·Σ(residual − weight·change)², but for a constant."""

    def cost(self, means: Floats) -> float: ...

    def working(self, means: Floats) -> tuple[Floats, Floats]:
        """The residuals and the weights."""


@dataclass(frozen=True, eq=False)
class Group:
    """Rows that share one noise. `name` is that of its parameter, which Poisson noise does not have."""

    kind: str
    name: str
    rows: Indices
    values: Floats

    def positive(self, means: Floats) -> Floats:
        own = means[self.rows]
        return own if self.kind == NORMAL else np.maximum(own, 0) + LEAST_MEAN

    def variances(self, means: Floats, level: float) -> Floats:
        mean = self.positive(means)
        if self.kind == NORMAL:
            return np.full(len(mean), math.exp(2 * level))
        return mean if self.kind == POISSON else mean + mean**2 / math.exp(level)

    def log_likelihood(self, means: Floats, level: float) -> float:
        y, mean = self.values, self.positive(means)
        if self.kind == NORMAL:
            terms = -0.5 * ((y - mean) / math.exp(level)) ** 2 - level - 0.5 * math.log(2 * math.pi)
        elif self.kind == POISSON:
            terms = y * np.log(mean) - mean - special.gammaln(y + 1)
        else:
            size = math.exp(level)
            ways = -np.log(size + y) - special.betaln(size, y + 1)
            terms = ways - size * np.log1p(mean / size) - y * np.log1p(size / mean)
        return float(terms.sum())

    def best_level(self, means: Floats) -> float:
        y, mean = self.values, self.positive(means)
        if self.kind == POISSON:
            return 0.0
        if self.kind == NORMAL:
            least = _LEAST_SIGMA * (np.abs(y).max() or 1.0)
            return 0.5 * math.log(np.mean((y - mean) ** 2) + least**2)

        def score(level: float) -> float:
            size = math.exp(level)
            rising = special.digamma(y + size) - special.digamma(size)
            return float(np.sum(rising - np.log1p(mean / size) + (mean - y) / (size + mean)))

        low, high = np.log(SIZES)
        above = next((level for level in np.linspace(low, high, 8) if score(level) < 0), None)
        if above is None or above == low:
            return float(high if above is None else low)
        return float(optimize.brentq(score, low, above, xtol=1e-8))

    def draw(self, means: Floats, level: float, random: np.random.Generator) -> Floats:
        mean = self.positive(means)
        if self.kind == NORMAL:
            return random.normal(mean, math.exp(level))
        if self.kind == NEGATIVE_BINOMIAL:
            mean = random.gamma(math.exp(level), mean / math.exp(level))
        return random.poisson(np.minimum(mean, 1e18)).astype(float)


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
        self.groups = [Group(*key, own, rows.value[own]) for key, own in chosen.items() if len(own)]

    def levels(self, means: Floats) -> dict[str, float]:
        held = self._held
        return {g.name: held[g.name] if g.name in held else g.best_level(means) for g in self.groups}

    def cost(self, means: Floats) -> float:
        levels = self.levels(means)
        return -sum(group.log_likelihood(means, levels[group.name]) for group in self.groups)

    def working(self, means: Floats) -> tuple[Floats, Floats]:
        levels, weights, residuals = self.levels(means), np.empty(len(means)), np.empty(len(means))
        for group in self.groups:
            weights[group.rows] = group.variances(means, levels[group.name]) ** -0.5
            residuals[group.rows] = group.values - group.positive(means)
        return residuals * weights, weights


class Link:
    """asinh(mean/knee), a logarithm that also passes through zero. Epidemics are nearly linear in it."""

    def __init__(self, rows: Rows, share: float) -> None:
        """The knee is that `share` of each series' mean."""
        sizes = np.bincount(rows.series, np.abs(rows.value)) / np.maximum(np.bincount(rows.series), 1)
        self._knee = share * np.where(sizes > 0, sizes, 1.0)[rows.series]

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
        self._linked = self._link(rows.value)

    def cost(self, means: Floats) -> float:
        return len(means) * math.log(self._spread(means))

    def working(self, means: Floats) -> tuple[Floats, Floats]:
        spread = self._spread(means)
        return (self._linked - self._link(means)) / spread, 1 / (spread * self._link.stretch(means))

    def _spread(self, means: Floats) -> float:
        """Never below a tenth, so that it does not polish what the likelihood will move."""
        return math.hypot(math.sqrt(np.mean((self._linked - self._link(means)) ** 2)), 0.1)
