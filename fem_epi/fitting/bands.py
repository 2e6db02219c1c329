"""Where 95% of reports should fall, given the noise and the uncertainty of the parameters."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.fitting.curvature import Curvature
from fem_epi.fitting.drift import paired
from fem_epi.fitting.noise import NORMAL, Noise
from fem_epi.fitting.problem import Problem
from fem_epi.fitting.rows import Rows
from fem_epi.fitting.sampling import Draws
from fem_epi.fitting.scoring import Estimate

REPORTS = 2000  # simulated, for each band
_BLOCK = 500  # rows
_WIDEST = 1.0  # error; along a vaguer direction, the normal's straight line leaves the fits that are good


def blocks(rows: Indices) -> list[Indices]:
    """Splits rows into parts whose simulated reports take little memory."""
    return np.array_split(rows, -(-len(rows) // _BLOCK))


@dataclass(frozen=True, eq=False)
class Bands:
    middle: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class Predictions:
    """`draws` take the place of the normal approximation."""

    problem: Problem
    best: Estimate
    curvature: Curvature
    draws: Draws | None
    random: np.random.Generator

    def about_fit(self) -> Bands:
        rows, root, ends = self.problem.rows, self._root(), []
        points = self.best.point + self.random.normal(size=(REPORTS, root.shape[1])) @ root.T
        drawn = self._resampled(self.draws, REPORTS) if self.draws else None
        for block in blocks(np.arange(len(rows))):
            means = self.draws.means[:, block][drawn] if self.draws else self.fitted_means(points, block)
            ends.append(np.quantile(self.reports(rows[block], means), [0.025, 0.975], axis=0))
        return Bands(self.best.means, *np.hstack(ends))

    def fitted_means(self, points: Floats, rows: Indices) -> Floats:
        """(points, rows): the means of some fitted rows, as the slopes at the optimum foresee them."""
        link, best = self.problem.link[rows], self.best
        assert best.slopes is not None
        shifts = np.clip((points - best.point) @ best.slopes[rows].T, -30, 30)
        return link.inverse(link(best.means[rows]) + shifts)

    def _root(self) -> Floats:
        directions, errors, _ = np.linalg.svd(self.curvature.posterior.root, full_matrices=False)
        return directions * np.minimum(errors, _WIDEST)

    def points(self, count: int) -> Floats:
        """Draws an even number of points from the posterior."""
        if self.draws:
            return self.draws.points[self._resampled(self.draws, count)]
        root, unknowns = self._root(), self.problem.unknowns
        shifts = paired(count, root.shape[1], self.random) @ root.T
        return np.clip(self.best.point + shifts, unknowns.lower, unknowns.upper)

    def _resampled(self, draws: Draws, count: int) -> Any:
        return self.random.choice(len(draws.weights), count, p=draws.weights)

    def reports(self, rows: Rows, means: Floats) -> Floats:
        """Simulates the reports of `rows` with the fitted noise, once for each row of `means`."""
        levels, shrinkage = self.problem.noise.levels(self.best.means), self.curvature.shrinkage
        reports = np.full(means.shape, math.nan)
        for group in Noise(rows).groups:
            if group.name in levels:  # residuals are smaller than the noise, so its level is corrected
                level = levels[group.name] + math.log(shrinkage) * (-0.5 if group.kind == NORMAL else 1)
                reports[:, group.rows] = group.draw(means.T, level, self.random).T
        return reports
