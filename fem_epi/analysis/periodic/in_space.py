"""One period of a rare infection on a mesh, whose largest Floquet multiplier Arnoldi's method finds."""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np

from fem_epi.analysis.linear.arnoldi import arnoldi
from fem_epi.analysis.linear.multigrid import Solve
from fem_epi.analysis.linear.operators import Operator, node_blocks
from fem_epi.analysis.linear.solving import solver
from fem_epi.analysis.periodic.grid import Grid
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.reproduction.principal import infection_slopes, operators
from fem_epi.arrays import Floats, Indices

# exp(z) ≈ Σ weight_k/(1 - pole·z)^k for k = 1 to 5: L-stable, of order 5 for this pole, with one real matrix.
_POLE = 0.27805384113645232
_WEIGHTS = np.linalg.solve(
    [[math.comb(k + n - 1, n) * _POLE**n for k in range(1, 6)] for n in range(5)],
    [1 / math.factorial(n) for n in range(5)],
)
_MOST_STEPS = 4000  # in a period, that a fast decay may ask for
_KEPT_UNKNOWNS = 1_500_000  # over all intervals, whose factors are kept from one period to the next
_MOST_ASSEMBLED = 160  # unknowns, up to which a dense matrix of the couplings is cheaper than GMRES
_RESTARTS = 3
_SEED = 1e-3  # of its peak, added everywhere to the last eigenvector so that no other place is overlooked


class SeasonsInSpace:
    """A period on one grid, with the disease-free `states` at its middles.

    Rates are sought to `tolerance`.
    """

    def __init__(self, problem: Problem, grid: Grid, states: Floats, tolerance: float) -> None:
        moments = [(problem.at(t), u) for t, u in zip(grid.middles, states, strict=True)]
        self.new = np.array([infection_slopes(*moment, np.inf) for moment in moments])
        pairs = [operators(*moment) for moment in moments]
        self._groups = []
        for group in pattern(pairs).groups():
            kept = pairs[0][0].layout.having(group)
            self._groups.append(_Group(grid, pairs, kept, tolerance))
        self.error = 0.0

    def growth(self, share: float, recurring: bool) -> float:
        """Returns the growth rate with that share of the new infections."""
        found = [group.growth(share) for group in self._groups if group.recurs == recurring]
        rate, error = max(found, default=(-np.inf, 0.0))
        self.error = max(self.error, error) if not recurring else error
        return rate


def pattern(pairs: list[tuple[Operator, Operator]]) -> Operator:
    """Returns an operator with an entry wherever F or V has one at some time."""
    total = pairs[0][0]
    for new, transitions in pairs:
        total = total - transitions - new * -np.e  # a factor with which no entries cancel
    return total


class _Group:
    """Infected compartments that feed each other."""

    def __init__(
        self, grid: Grid, pairs: list[tuple[Operator, Operator]], kept: Indices, tolerance: float
    ) -> None:
        self._grid, self._tolerance = grid, tolerance
        self._pairs = [(new.restricted(kept), transitions.restricted(kept)) for new, transitions in pairs]
        self._assembled = None
        if len(kept) <= _MOST_ASSEMBLED and any(part.distant for pair in self._pairs for part in pair):
            self._assembled = [(new.assembled(), transitions.assembled()) for new, transitions in self._pairs]
        self._layout = self._pairs[0][0].layout
        self._vector: Floats = np.ones(len(kept))
        self.recurs = any((new @ self._vector).any() for new, _ in self._pairs)
        self._reach = (tolerance / 1e-4) ** 0.2  # a rate times a step, whose fifth power sets the error

    def growth(self, share: float) -> tuple[float, float]:
        """Returns the growth rate with that share of the new infections."""
        rates, lengths = [new * share - transitions for new, transitions in self._pairs], self._grid.lengths
        steps = np.ceil(lengths * _swing(rates) / self._reach + 1e-9)
        if self._assembled:
            rates = [new * share - transitions for new, transitions in self._assembled]
        while True:
            period = _Period(rates, lengths, steps)
            self._vector = period(np.abs(self._vector) + _SEED * np.abs(self._vector).max())[0]
            needed = np.minimum(np.abs(period.logs) / self._reach, _MOST_STEPS * lengths / lengths.sum())
            if (needed <= steps).all():
                log_multiplier, residual = self._dominant(period)
                return log_multiplier / self._grid.period, residual / self._grid.period
            steps = np.maximum(steps, np.ceil(1.5 * needed))

    def _dominant(self, period: "_Period") -> tuple[float, float]:
        """Returns the log of the largest multiplier, and its relative residual."""
        offset = None

        def scaled(vector: Floats) -> Floats:
            nonlocal offset
            image, log_size = period(vector)
            offset = log_size if offset is None else offset
            return image * np.exp(min(log_size - offset, 300))

        for _ in range(_RESTARTS):
            values, residuals, vector, _ = arnoldi(
                scaled, self._vector, self._layout.weights, self._tolerance
            )
            best = int(np.argmax(np.abs(values)))
            self._vector, residual = vector(best).real, residuals[best] / abs(values[best])
            if residual < self._tolerance:
                break
        return float(np.log(abs(values[best])) + (offset or 0.0)), float(residual)


def _swing(rates: list[Operator]) -> float:
    """Returns the most that a node's own growth rate reaches, or varies by over the period."""
    local = np.array([_local_rates(rate) for rate in rates])
    return float(max(local.max(), np.ptp(local, axis=0).max()))


def _local_rates(rate: Operator) -> Floats:
    blocks, places = node_blocks(rate.local, rate.layout)
    own = np.linalg.eigvals(blocks).real.max(axis=1)[places // blocks.shape[1]]
    return own if rate.distant is None else own + np.abs(rate.distant @ np.ones(len(own)))


class _Period:
    """Takes a vector through the period. `logs` has what each interval added to the log of its size."""

    def __init__(self, rates: list[Operator], lengths: Floats, steps: Floats) -> None:
        keep = len(rates) * rates[0].layout.size <= _KEPT_UNKNOWNS
        solvers = (partial(_implicit, *each) for each in zip(rates, _POLE * lengths / steps, strict=True))
        self._solvers: list[Callable[[], Solve]] = [cache(each) if keep else each for each in solvers]
        self._steps, self.logs = steps.astype(int), np.zeros(len(rates))

    def __call__(self, vector: Floats) -> tuple[Floats, float]:
        """Returns the image with a peak of 1, and the log of its own peak."""
        start = np.abs(vector).max()
        vector, self.logs = vector / start, np.zeros_like(self.logs)
        for interval, (solving, steps) in enumerate(zip(self._solvers, self._steps, strict=True)):
            solve = solving()
            for _ in range(steps):
                image = np.zeros_like(vector)
                for weight in _WEIGHTS[::-1]:
                    image = solve(image + weight * vector)
                peak = np.abs(image).max() + 1e-300
                vector = image / peak
                self.logs[interval] += np.log(peak)
        return vector, float(np.log(start) + self.logs.sum())


def _implicit(rate: Operator, length: float) -> Solve:
    solve = solver(rate.diagonal_operator(1 / length) - rate)
    return lambda load: solve(load / length)
