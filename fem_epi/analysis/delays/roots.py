"""The rightmost roots s of det(s - A - Σ B·exp(-s·τ)) = 0.

They are the eigenvalues of the operator that shifts a solution's history, and those near 0 are found by
collocation at Chebyshev points. Substituting s + centre gives an equation of the same kind, so one small
matrix serves for any window of the plane. Windows are laid upward until a bound shows that no root is above.
"""

from collections.abc import Mapping
from functools import cache, lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components

from fem_epi.arrays import Floats, Indices

Roots = NDArray[np.complexfloating[Any, Any]]

# Lengths in the plane are in units of 1/τ, for the longest delay.
_POINTS = 24  # which give about ten digits within a window
_HEIGHT = 16.0
_DEPTH = 8.0  # how far a window reaches to the left
_MOST_WINDOWS = 200
_WINDOWS_FOR_DECAY = 6  # above these, only roots that grow are looked for
_MOST_MOVES = 8
_NEARLY = 0.999  # fast diffusion lines up many roots of almost the same decay; any of them will do
_SHORT = 1e-2  # a delay times the fastest rate, below which no window is needed
_SEAM = 0.0137  # moves the borders between windows off round numbers


class Found(NamedTuple):
    """The roots, which are `complete` if none to the right of the imaginary axis can be missing."""

    roots: Roots
    complete: bool


def characteristic_roots(instant: Floats, delayed: Mapping[float, Floats], zero: float = 0.0) -> Found:
    """Finds the rightmost roots, given A and the B of each τ. Those below `zero` in size do not count."""
    links = sum(map(np.abs, delayed.values()), np.abs(instant))
    found = [
        _Equation(instant[block], {lag: b[block] for lag, b in delayed.items() if b[block].any()}).roots(zero)
        for block in _blocks(tuple(map(tuple, (links != 0).tolist())))
    ]
    return Found(np.concatenate([each.roots for each in found]), all(each.complete for each in found))


@lru_cache(maxsize=64)
def _blocks(links: tuple[tuple[bool, ...], ...]) -> list[tuple[Indices, ...]]:
    """Returns the sets of compartments that all feed each other, which share out the roots."""
    count, labels = connected_components(np.array(links), connection="strong")
    return [np.ix_(labels == label, labels == label) for label in range(count)]


class _Equation:
    def __init__(self, instant: Floats, delayed: Mapping[float, Floats]) -> None:
        self.instant, self.delayed = instant, delayed
        self.span = max(delayed, default=0.0)

    def roots(self, zero: float) -> Found:
        if not self.delayed:
            return Found(np.linalg.eigvals(self.instant).astype(complex), True)
        sizes = sum(map(np.abs, self.delayed.values()), np.abs(self.instant))
        if (shortness := self.span * np.abs(np.linalg.eigvals(sizes)).max()) < _SHORT:
            return Found(self._of_short_delays(shortness), True)
        roots, centre = self._lowest(zero)
        complete = False
        for window in range(1, _MOST_WINDOWS):
            edge = min(roots.real[np.abs(roots) > zero].max(initial=centre - _DEPTH / self.span), 0.0)
            edge = _NEARLY * edge if window <= _WINDOWS_FOR_DECAY else 0.0
            if complete := self._none_beyond(edge, (window - 0.5) * _HEIGHT / self.span):
                break
            above = self._window(complex(centre, window * _HEIGHT / self.span))
            roots = np.concatenate([roots, above, above.conj()])
        return Found(self._polished(roots), complete)

    def _of_short_delays(self, shortness: float) -> Roots:
        """Returns the eigenvalues of the M with M = A + Σ B·exp(-M·τ), which collocation would blur by 1/τ.

        All other roots lie left of -1/τ (Driver, J. Differential Equations 21, 1976). Each pass shrinks the
        error by about `shortness`, the longest delay times the fastest rate.
        """
        matrix = sum(self.delayed.values(), self.instant)
        for _ in range(int(np.log(1e-17) / np.log(shortness))):
            matrix = sum((gain @ expm(-lag * matrix) for lag, gain in self.delayed.items()), self.instant)
        return np.linalg.eigvals(matrix).astype(complex)

    def _lowest(self, zero: float) -> tuple[Roots, float]:
        """Returns the roots in the window on the real axis, which moves left until it holds the rightmost
        well.
        """
        roots, centre = self._window(0.0), 0.0
        zeros = roots[np.abs(roots) <= zero]
        for _ in range(_MOST_MOVES):
            # In a window that has moved, the zeros lie far to the right and have lost their digits.
            roots = roots[np.argsort(np.abs(roots))[len(zeros) :]]
            rightmost = roots.real.max(initial=centre - _DEPTH / self.span)
            if rightmost > centre - _DEPTH / 2 / self.span:
                break
            centre = float(rightmost)
            roots = self._window(centre)
        else:
            roots = roots[np.argsort(np.abs(roots))[len(zeros) :]]
        return np.concatenate([zeros, roots]), centre

    def _window(self, centre: complex) -> Roots:
        """Returns the roots near `centre`.

        The unknowns are the state now and the delayed part of its history.
        """
        size, read = len(self.instant), np.flatnonzero(np.any(list(self.delayed.values()), axis=(0, 1)))
        history = np.zeros((_POINTS + 1, len(read)), int)
        history[0], history[1:] = read, size + np.arange(_POINTS * len(read)).reshape(_POINTS, -1)
        matrix = np.zeros((size + _POINTS * len(read),) * 2, type(centre))
        matrix[:size, :size] = self.instant - centre * np.eye(size)
        for lag, gain in self.delayed.items():
            weights = _interpolation(lag / self.span) * np.exp(-centre * lag)
            matrix[:size, history.ravel()] += np.kron(weights, gain[:, read])
        matrix[size:, history.ravel()] = np.kron(_differentiation()[1:] / self.span, np.eye(len(read)))
        found = np.linalg.eigvals(matrix).astype(complex) * self.span
        top = _HEIGHT / 2 + _SEAM
        bottom = top - _HEIGHT if centre.imag else -top
        return (
            centre + found[(found.real > -_DEPTH) & (bottom < found.imag) & (found.imag <= top)] / self.span
        )

    def _none_beyond(self, real: float, imaginary: float) -> bool:
        """Tells whether the matrix is diagonally dominant, in some scaling, for all s above and right of
        there.
        """
        diagonal = self.instant.diagonal()
        others = np.abs(self.instant - np.diag(diagonal))
        others += sum(np.abs(gain) * np.exp(-real * lag) for lag, gain in self.delayed.items())
        least = np.hypot(np.maximum(real - diagonal, 0), imaginary)
        return bool(np.abs(np.linalg.eigvals(others / least[:, None])).max() < 1 + 1e-9)

    def _determinants(self, s: Roots) -> Roots:
        matrices = s[:, None, None] * np.eye(len(self.instant)) - self.instant
        for lag, gain in self.delayed.items():
            matrices -= np.exp(-s * lag)[:, None, None] * gain
        return np.linalg.det(matrices)

    def _polished(self, roots: Roots) -> Roots:
        """Restores by Newton's method the digits that a short delay or a very fast growth has cost."""
        with np.errstate(all="ignore"):
            for _ in range(2):
                value, nudge = self._determinants(roots), 1e-7 * np.abs(roots) + 1e-13 / self.span
                step = value * nudge / (self._determinants(roots + nudge) - value)
                small = np.abs(step) < 1e-3 * np.abs(roots) + 1e-10 / self.span
                better = small & (np.abs(self._determinants(roots - step)) < np.abs(value))
                roots = np.where(better, roots - step, roots)
        return roots


@cache
def _cardinal() -> BarycentricInterpolator:
    """Returns the polynomials that are 1 at one Chebyshev point of [-1, 0]. The first point is 0."""
    points = (np.cos(np.pi * np.arange(_POINTS + 1) / _POINTS) - 1) / 2
    weights = (-1.0) ** np.arange(_POINTS + 1)
    weights[[0, -1]] /= 2
    return BarycentricInterpolator(points, np.eye(_POINTS + 1), wi=weights)


@lru_cache(maxsize=64)
def _interpolation(back: float) -> Floats:
    return _cardinal()(-back)


@cache
def _differentiation() -> Floats:
    return _cardinal().derivative(_cardinal().xi)
