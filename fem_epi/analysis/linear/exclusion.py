"""Where an operator's eigenvalues can lie, and which of those places Arnoldi runs have ruled out.

A run on T = (σ - J)⁻¹ ends with the unit vector p(T)·v, where v is its start and p has the Ritz values as
roots. If T has the eigenvalue z, with the unit left eigenvector w, then |p(z)|·|w·v| ≤ 1. A random v has
|w·v| < ε/√n with a chance of about ε. So wherever |p(z)| > √n/ε there is no eigenvalue, however far from
normal J is. All runs share their start, so their chances do not add up.
"""

from dataclasses import astuple, dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fem_epi.analysis.linear.arnoldi import Run
from fem_epi.analysis.linear.operators import EPSILON, Operator
from fem_epi.arrays import Floats

CHANCE = 1e-6  # ε
_SOLVED_TO = 1e-10  # of the largest Ritz value: how far inexact solves may have moved any other
_CLEARLY = 1.0  # the margin at a tile's centre from which halving the tile is worth while
_FINEST = 1e-3  # a tile's size over its distance from the left edge
_MOST_TILES = 20_000
_PROBES = 6  # each of which understates a norm tenfold with a chance under 0.1


@dataclass(frozen=True)
class Box:
    """The rates λ with left ≤ Re λ ≤ right and bottom ≤ Im λ ≤ top."""

    left: float
    right: float
    bottom: float
    top: float


def numerical_range(
    operator: Operator, dissipates: bool, resting: Floats | float = 1.0
) -> tuple[float, float]:
    """Bounds on Re λ and |Im λ|, by Gershgorin's discs of the symmetric and the skew part (Bendixson).

    If movement `dissipates`, as a stiffness matrix does, its negative weights add no growth. Its discs are
    tightest when scaled by `resting`, the state that it leaves in place.
    """
    mass = sparse.diags_array(operator.layout.mass)
    local, movement = mass @ operator.local, mass @ operator.movement
    skew = abs(local - local.T) + abs(movement - movement.T)
    scale = sparse.diags_array(resting * np.ones(operator.layout.size))
    movement = scale @ movement @ scale
    reactions, edges = (local + local.T) / 2, (movement + movement.T) / 2
    spreading = _right_ends(edges)
    if dissipates:
        symmetric = edges - edges.multiply(abs(movement - movement.T) > 32 * EPSILON * abs(edges))
        spreading += symmetric.sum(axis=1) - _right_ends(symmetric)
    growth = _right_ends(reactions) + spreading / resting**2
    rounding = 8 * EPSILON * (abs(reactions).sum(axis=1) + abs(edges).sum(axis=1) / resting**2)
    distant = _distant_norm(operator)
    right, top = ((each / operator.layout.mass).max() for each in (growth + rounding, skew.sum(axis=1) / 2))
    return float(right) + distant, float(top) + distant


def _right_ends(matrix: sparse.csr_array) -> Floats:
    diagonal = matrix.diagonal()
    return diagonal + abs(matrix - sparse.diags_array(diagonal)).sum(axis=1)


def _distant_norm(operator: Operator) -> float:
    """Bounds the couplings' norm by random probes.

    Each holds 0.1 of the top singular vector 92 times in 100.
    """
    if operator.distant is None:
        return 0.0
    roots = np.sqrt(operator.layout.weights)
    probes = np.random.default_rng(1).standard_normal((_PROBES, len(roots)))
    return 10 * max(float(np.linalg.norm(roots * (operator.distant @ (probe / roots)))) for probe in probes)


class Unsearched:
    """The tiles of a box in which an eigenvalue may still hide, apart from those within `zero` of 0."""

    def __init__(self, box: Box, size: int, zero: float) -> None:
        self._left, self._zero = box.left, zero
        self._needed = float(np.log(np.sqrt(size) / CHANCE))
        self._tiles = np.array([astuple(box)] if box.left < box.right else []).reshape(-1, 4)

    @property
    def hull(self) -> Box | None:
        if not len(self._tiles):
            return None
        least, most = self._tiles.min(axis=0), self._tiles.max(axis=0)
        return Box(float(least[0]), float(most[1]), float(least[2]), float(most[3]))

    def narrow(self, runs: list[Run]) -> None:
        """Drops the tiles that the runs rule out, and halves those that they rule out in part."""
        tiles, still_open = self._tiles, []
        while len(tiles):
            centres, radii = _discs(tiles)
            left = (np.abs(centres) + radii > self._zero) & ~self._exceeds(runs, centres, radii, 0.0)
            tiles, centres, radii = tiles[left], centres[left], radii[left]
            clear = self._exceeds(runs, centres, np.zeros(len(tiles)), _CLEARLY)
            clear |= np.abs(centres) < self._zero / 2
            clear &= radii > _FINEST * (centres.real - self._left) + _SOLVED_TO * np.abs(centres)
            clear &= len(tiles) <= _MOST_TILES
            still_open.append(tiles[~clear])
            tiles = _halved(tiles[clear])
        self._tiles = np.concatenate([tiles, *still_open])

    def next_shift(self, runs: list[Run]) -> complex:
        """Chooses a shift for the largest tile.

        A real one is cheaper, and reaches far if no eigenvalue is near.
        """
        centres, radii = _discs(self._tiles)
        centre = complex(centres[np.argmax(radii)])
        reach = abs(centre - self._left) / 2
        tried = [(run.shift.real - self._left) / reach for run in runs if not run.shift.imag]
        if all(not 1 / 4 < ratio < 4 for ratio in tried):
            return complex(self._left + reach)
        return centre if centre.imag > 0.1 * reach else complex(centre.real)

    def _exceeds(self, runs: list[Run], centres: Any, radii: Floats, margin: float) -> Any:
        """Tells whether some run's log |p| exceeds what is needed by `margin`, all over each disc."""
        found = np.zeros(len(centres), bool)
        for run in reversed(runs):
            found[~found] = _least_log(run, centres[~found], radii[~found]) > self._needed + margin
        return found


def _least_log(run: Run, centres: Any, radii: Floats) -> Floats:
    """Bounds log |p| from below on each disc, which 1/(σ - λ) maps to a disc or to the outside of one."""
    offsets = run.shift - centres
    noise = _SOLVED_TO * np.abs(run.inverses).max()
    with np.errstate(all="ignore"):
        powers = (np.abs(offsets) ** 2 - radii**2)[:, None]
        distances = np.abs(offsets.conj()[:, None] - powers * run.inverses)
        gaps = (distances - radii[:, None]) / powers - noise
        logs = np.log(np.maximum(gaps, 0)).sum(axis=1) - run.log_lengths
    return np.where(offsets == 0, np.where(radii == 0, np.inf, logs), logs)


def _discs(tiles: Floats) -> tuple[Any, Floats]:
    left, right, bottom, top = tiles.T
    return (left + right + 1j * (bottom + top)) / 2, np.hypot(right - left, top - bottom) / 2


def _halved(tiles: Floats) -> Floats:
    """Across the longer side."""
    rows, side = np.arange(len(tiles)), 2 * (tiles[:, 3] - tiles[:, 2] > tiles[:, 1] - tiles[:, 0])
    lower, upper = tiles.copy(), tiles.copy()
    lower[rows, side + 1] = upper[rows, side] = (tiles[rows, side] + tiles[rows, side + 1]) / 2
    return np.vstack([lower, upper])
