"""A kernel between two boxes as a polynomial in the place within each."""

import itertools
import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre
from scipy.spatial.distance import cdist

from fem_epi.arrays import Floats, Indices


class Basis:
    """Products of Legendre polynomials on [-1, 1]^d up to a total degree, the lowest first.

    They are orthonormal, so the leading part of an expansion is the best one of a lower degree. And its
    error has no bias: it cancels over a smooth density.
    """

    def __init__(self, dimension: int, degree: int) -> None:
        self.dimension, self.degree = dimension, degree
        powers = itertools.product(range(degree + 1), repeat=dimension)
        self.powers = np.array(sorted((each for each in powers if sum(each) <= degree), key=sum))
        self._number = np.zeros((degree + 1,) * dimension, int)
        self._number[tuple(self.powers.T)] = np.arange(len(self.powers))
        nodes, weights = _gauss_lobatto(degree + 2)
        self.grid = np.array(list(itertools.product(nodes, repeat=dimension)))
        self._on_grid = self.at(self.grid)
        self._projection = self._on_grid.T * np.prod(
            list(itertools.product(weights, repeat=dimension)), axis=1
        )

    def at(self, places: Floats) -> Floats:
        """(places, terms)."""
        values = np.ones((len(places), len(self.powers)))
        for axis, powers in zip(places.T, self.powers.T, strict=True):
            values *= (legendre.legvander(axis, self.degree) * np.sqrt(np.arange(self.degree + 1) + 0.5))[
                :, powers
            ]
        return values

    def in_child(self, position: Indices) -> Floats:
        """Takes a polynomial's coefficients in a box to those in the child at `position` (0 or 1 by axis)."""
        return self._projection @ self.at((self.grid + 2 * position - 1) / 2)

    def distances(self, offset: tuple[int, ...]) -> Floats:
        """Between the grids of two boxes of side 1. Their nearest and farthest points are among them."""
        return cdist(self.grid / 2 + offset, self.grid / 2)

    def expansion(self, values: Floats, allowed: Floats) -> Floats | None:
        """Of the lowest degree that is within `allowed` of `values` on the two grids; None if none is."""
        coefficients = self._projection @ values @ self._projection.T

        def leading(degree: int) -> Floats:
            terms = math.comb(degree + self.dimension, degree)
            return coefficients[:terms, :terms]

        def fits(degree: int) -> bool:
            part = leading(degree)
            on_grid = self._on_grid[:, : len(part)]
            return bool((np.abs(on_grid @ part @ on_grid.T - values) <= allowed).all())

        return leading(_least(fits, self.degree)).copy() if fits(self.degree) else None

    def turned(self, expansion: Floats, offset: Indices) -> Floats:
        """The expansion for `offset`, from that for its absolute values in rising order."""
        powers = self.powers[: len(expansion)]
        terms = self._number[tuple(powers[:, np.argsort(np.abs(offset))].T)]
        signs = (-1.0) ** (powers @ (offset < 0))
        return expansion[np.ix_(terms, terms)] * np.outer(signs, signs)


def _least(holds: Callable[[int], bool], high: int) -> int:
    """By bisection, from a `high` at which it holds."""
    low = -1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def _gauss_lobatto(count: int) -> tuple[Floats, Floats]:
    last = legendre.Legendre.basis(count - 1)
    nodes = np.r_[-1.0, last.deriv().roots().real, 1.0]
    return nodes, 2 / (count * (count - 1) * last(nodes) ** 2)
