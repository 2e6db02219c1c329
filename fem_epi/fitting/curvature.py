"""The likelihood's curvature at its top: covariance, and the directions in which it is flat."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from fem_epi.arrays import Floats
from fem_epi.fitting.noise import NORMAL, POISSON, SIZES, Group, Noise
from fem_epi.fitting.priors import Z95
from fem_epi.fitting.problem import DIFFERENCE, Problem
from fem_epi.fitting.scoring import Estimate

# A combination of slopes that cancels to this share of their size is zero but for the differences' error.
_CANCELLED = 3e-4
_LEAKED = _CANCELLED / 3  # weaker than any direction that the data are left with
_ROUNDING = 1e-12  # in the means
_INVOLVED = 3e-3  # an unknown's least part in a flat direction
_PROBE = 0.05  # standard errors, for second differences
_MOST_PROBED = 12  # unknowns


@dataclass(frozen=True, eq=False)
class Normal:
    """A normal distribution of points about the optimum.

    Attributes:
        root: root·rootᵀ is the covariance, with the flat directions held still.
        flat: (unknowns, directions), along which nothing changes.
        sizes: how strongly each unknown acts alone.
    """

    root: Floats
    flat: Floats
    sizes: Floats

    @classmethod
    def of(cls, data: Floats, priors: Floats) -> "Normal":
        """From the rows of a least-squares problem: the data's, less what cancels, and the priors'."""
        rows = np.vstack([data, priors])
        sizes = np.linalg.norm(rows, axis=0)
        sizes[sizes == 0] = 1.0
        padded = np.vstack([rows / sizes, np.zeros((max(len(sizes) - len(rows), 0), len(sizes)))])
        _, strengths, directions = np.linalg.svd(padded, full_matrices=False)
        directions = directions.T / sizes[:, None]
        # The slopes' error tilts a flat direction a little, into unknowns that a prior holds. It stays flat.
        seen = np.abs(priors @ directions) / np.linalg.norm(priors, axis=1)[:, None]
        held = seen.max(axis=0, initial=0) > _INVOLVED * np.abs(directions).max(axis=0)
        curved = strengths > np.where(held, _ROUNDING, _LEAKED)
        return cls(directions[:, curved] / strengths[curved], directions[:, ~curved], sizes)

    @property
    def errors(self) -> Floats:
        return np.array([self.error(gradient) for gradient in np.eye(len(self.sizes))])

    def error(self, gradient: Floats) -> float:
        """Of a function of the point; infinite if it changes along a flat direction."""
        if np.linalg.norm(gradient @ self.flat) > _INVOLVED * np.linalg.norm(gradient / self.sizes):
            return math.inf
        return float(np.linalg.norm(gradient @ self.root))

    def along(self, gradient: Floats) -> Floats:
        """The likeliest move of the point that raises the function by one."""
        spread = self.root if math.isfinite(self.error(gradient)) else self.flat
        seen = gradient @ spread
        return spread @ seen / (seen @ seen)


@dataclass(frozen=True, eq=False)
class Curvature:
    """Attributes:
    posterior: with all the priors.
    from_data: without the priors' ranges, though regions are still pooled and steps still walk.
    level_errors: of the noises' levels, by name.
    reach: how many errors a 95% interval spans on each side.
    cutoff: the root of twice the drop in log-likelihood at which a 95% interval ends.
    shrinkage: the share of the noise's variance that is left in the residuals.
    """

    posterior: Normal
    from_data: Normal
    level_errors: dict[str, float]
    reach: float
    cutoff: float
    shrinkage: float


def curvature_at(problem: Problem, best: Estimate) -> Curvature:
    data, priors = _data_rows(problem, best), problem.priors
    count, levels = len(problem.rows), problem.noise.levels(best.means)
    clean = _without_cancelled(data)
    fitted = np.sum((clean @ Normal.of(clean, priors.rows(best.spreads)).root) ** 2)
    spare = max(count - fitted, 0.5)
    scattered = [group for group in problem.noise.groups if has_level(group, levels)]
    for group in scattered:
        if group.kind == NORMAL:  # σ² is the sum of squares over n − p, not n
            data[group.rows] *= math.sqrt(spare / count)
    data = _without_cancelled(data)
    posterior = Normal.of(data, priors.rows(best.spreads))
    level_errors = {group.name: _level_error(group, best.means, levels[group.name]) for group in scattered}
    if all(group.kind != NORMAL for group in problem.noise.groups):
        posterior, level_errors = _observed(problem, best, posterior, level_errors)
    # Student's quantile allows for a noise that was itself estimated, and from residuals that are too small.
    reach = float(special.stdtrit(spare, 0.975)) if scattered else Z95
    if any(group.kind != NORMAL for group in scattered):
        reach *= math.sqrt(count / spare)
    from_data = Normal.of(data, priors.tie_rows(best.spreads))
    known = all(group.kind == POISSON for group in problem.noise.groups)
    cutoff = Z95 if known else _small_sample_cutoff(count, spare)
    return Curvature(posterior, from_data, level_errors, reach, cutoff, spare / count)


def _small_sample_cutoff(count: int, spare: float) -> float:
    """Exact for linear least squares, where twice the drop is n·log(1 + t²/(n − p)) with Student's t."""
    return math.sqrt(count * math.log1p(special.stdtrit(spare, 0.975) ** 2 / spare))


def has_level(group: Group, levels: dict[str, float]) -> bool:
    """A negative binomial whose size has no limit is Poisson's noise."""
    return group.kind == NORMAL or (group.kind != POISSON and levels[group.name] < math.log(SIZES[1]))


def _data_rows(problem: Problem, best: Estimate) -> Floats:
    assert best.slopes is not None
    acts = np.abs(best.slopes).max(axis=0) > _ROUNDING / DIFFERENCE
    return np.where(acts, best.weighted_slopes(problem), 0.0)


def _without_cancelled(rows: Floats) -> Floats:
    sizes = np.linalg.norm(rows, axis=0)
    _, strengths, directions = np.linalg.svd(rows / np.where(sizes > 0, sizes, 1.0), full_matrices=False)
    return (strengths[:, None] * directions * sizes)[strengths > _CANCELLED]


def _level_error(group: Group, means: Floats, level: float) -> float:
    step = 0.01
    low, middle, high = (group.log_likelihood(means, level + shift) for shift in (-step, 0, step))
    bend = (2 * middle - low - high) / step**2
    return bend**-0.5 if bend > 0 else math.inf


def _observed(
    problem: Problem, best: Estimate, expected: Normal, level_errors: dict[str, float]
) -> tuple[Normal, dict[str, float]]:
    """The likelihood's own second derivatives in place of their expectation, where solves are cheap."""
    size, unknowns = len(best.point), problem.unknowns
    errors = np.concatenate([expected.errors, list(level_errors.values())])
    room = np.minimum(best.point - unknowns.lower, unknowns.upper - best.point)
    exact = (errors[:size] < 1e3 * problem.accuracy / _PROBE).any()
    if (
        problem.case.mesh
        or size > _MOST_PROBED
        or exact
        or (errors > 2).any()
        or (room < errors[:size]).any()
    ):
        return expected, level_errors
    axes = np.diag(errors)
    axes[:size, :size] = expected.root
    levels = problem.noise.levels(best.means)

    def cost(offset: Floats) -> float:
        shift = _PROBE * axes @ offset
        point = best.point + shift[:size]
        (means,) = problem.means([point]) if shift[:size].any() else [best.means]
        held = {name: levels[name] + by for name, by in zip(level_errors, shift[size:], strict=True)}
        if isinstance(means, str):
            return math.nan
        return Noise(problem.rows, held).cost(means) + problem.priors.cost(point, best.spreads)

    unit, middle = np.eye(len(axes)), cost(np.zeros(len(axes)))
    hessian = np.diag([cost(axis) + cost(-axis) - 2 * middle for axis in unit])
    for i, j in combinations(range(len(axes)), 2):
        along = cost(unit[i] + unit[j]) + cost(-unit[i] - unit[j]) - 2 * middle
        hessian[i, j] = hessian[j, i] = (along - hessian[i, i] - hessian[j, j]) / 2
    if not np.isfinite(hessian).all() or np.linalg.eigvalsh(hessian).min() < 0.1 * _PROBE**2:
        return expected, level_errors
    covariance = _PROBE**2 * axes @ np.linalg.inv(hessian) @ axes.T
    root = np.linalg.cholesky(covariance[:size, :size])
    found = dict(zip(level_errors, np.sqrt(np.diag(covariance)[size:]), strict=True))
    return Normal(root, expected.flat, expected.sizes), found
