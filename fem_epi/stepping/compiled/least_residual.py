"""GMRES's small least-squares problem, in plain floats: NumPy's calls would cost more than the sums."""

import math
from operator import mul


class LeastResidual:
    """For an orthogonal basis in which v[k+1] is A·v[k] less its parts along the others.

    Each v[k] is `share`·v[0] - A·q, with a q in the basis so far. The least residual is thus the mean of
    the v[k]/share, weighted by their inverse squares.

    Attributes:
        left: the norm of that residual, over that of v[0].
    """

    def __init__(self) -> None:
        self._squares, self._shares, self.left = [1.0], [1.0], 1.0
        self._origins: list[list[float]] = []  # for each basis vector, its factor in every q
        self._along: list[float] = []

    def extend(self, products: list[float]) -> list[float]:
        """Takes the products of A·v[k] with the basis and itself, over v[0]². Returns its parts along it."""
        self._along = along = [
            product / square for product, square in zip(products, self._squares, strict=False)
        ]
        square = products[-1] - sum(map(mul, along, products))
        self._squares.append(max(square, 1e-16 * products[-1], 1e-200))
        self._shares.append(-sum(map(mul, along, self._shares)))
        for factors in self._origins:
            factors.append(-sum(map(mul, along, factors)))
        self._origins.append([0.0] * len(along) + [-1.0])
        self._weights = [share / square for share, square in zip(self._shares, self._squares, strict=True)]
        self.left = 1 / math.sqrt(sum(map(mul, self._weights, self._shares)))
        return along

    def solution(self, with_residual: bool) -> list[float]:
        """The factors of the basis, whose last vector is still A·v[k] itself."""
        residual = [weight * self.left**2 for weight in self._weights]
        factors = [sum(map(mul, residual, origin)) for origin in self._origins]
        if not with_residual:
            return [*factors, 0.0]
        terms = zip(factors, residual, self._along, strict=False)
        return [factor + part - residual[-1] * along for factor, part, along in terms] + [residual[-1]]
