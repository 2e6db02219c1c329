"""What is believed of a point before the data: ranges, pooling of regions, and random walks of steps.

Each belief says that some differences are normal about zero, so all add rows to a least-squares problem.
"""

import math
from dataclasses import dataclass

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.errors import InputError
from fem_epi.fitting.settings import Settings
from fem_epi.fitting.unknowns import Unknowns, prior_of

Z95 = 1.959963984540054
# A spread that is estimated also counts one made-up difference of this size, which keeps it off zero.
_USUAL_SPREAD = 0.5


@dataclass(frozen=True, eq=False)
class Tie:
    """`differences @ point` is normal about zero, with a spread that is `given` or else estimated."""

    name: str
    differences: Floats
    given: float | None = None
    walks: str | None = None  # the parameter, if this is its random walk


class Priors:
    def __init__(self, unknowns: Unknowns, settings: Settings) -> None:
        self._identity = np.eye(len(unknowns))
        self._ranges, self._centres = self._from_ranges(unknowns, settings)
        self.ties = [self._pooling(unknowns, name) for name in settings.by_region]
        self.ties += [self._walk(unknowns, name, spread) for name, spread in settings.random_walk.items()]
        self.first_spreads = np.array([tie.given or _USUAL_SPREAD for tie in self.ties])

    def tie_rows(self, spreads: Floats) -> Floats:
        scaled = [tie.differences / spread for tie, spread in zip(self.ties, spreads, strict=True)]
        return np.vstack([self._identity[:0], *scaled])

    def rows(self, spreads: Floats) -> Floats:
        return np.vstack([self._ranges, self.tie_rows(spreads)])

    def residuals(self, point: Floats, spreads: Floats) -> Floats:
        return np.concatenate([self._centres - self._ranges @ point, -self.tie_rows(spreads) @ point])

    def cost(self, point: Floats, spreads: Floats) -> float:
        return 0.5 * float(np.sum(self.residuals(point, spreads) ** 2))

    def likelier_spreads(self, point: Floats, covariance: Floats, spreads: Floats) -> Floats:
        """Empirical Bayes: squared differences, over how many of them the data rather than the tie settle."""
        found = spreads.copy()
        for index, tie in enumerate(self.ties):
            if tie.given is None:
                rows = tie.differences
                settled = len(rows) - np.sum(rows @ covariance * rows) / spreads[index] ** 2
                squares = np.sum((rows @ point) ** 2) + _USUAL_SPREAD**2
                found[index] = math.sqrt(squares / (max(settled, 0.0) + 1))
        return found

    def _from_ranges(self, unknowns: Unknowns, settings: Settings) -> tuple[Floats, Floats]:
        ranges = np.array([prior_of(each, settings) or (math.nan, math.nan) for each in unknowns])
        if np.isinf(ranges).any():
            raise InputError("fit.prior: a 95% range has two finite ends. For a one-sided limit, use bounds.")
        low, high = unknowns.point(ranges[:, 0]), unknowns.point(ranges[:, 1])
        has, spread = ~np.isnan(low), (high - low) / (2 * Z95)
        return self._identity[has] / spread[has, None], ((low + high) / 2 / spread)[has]

    def _pooling(self, unknowns: Unknowns, name: str) -> Tie:
        pairs = [(at, each.common) for at, each in enumerate(unknowns) if each.parameter == name]
        return Tie(f"{name} between regions", self._differences(pairs))

    def _walk(self, unknowns: Unknowns, name: str, spread: float | None) -> Tie:
        pairs = [(at, each.previous) for at, each in enumerate(unknowns) if each.parameter == name]
        differences = self._differences(pairs)
        if not len(differences):
            raise InputError(
                f"fit.random_walk: '{name}' has no steps in time. Write it as "
                f"{name} = {{ times = [0, 7, 14], values = [0.5, 0.5, 0.5] }}."
            )
        if spread is not None and not unknowns.logarithmic[pairs[0][0]]:
            spread /= unknowns.slopes(unknowns.start)[pairs[0][0]]
        return Tie(f"{name} from step to step", differences, spread, name)

    def _differences(self, pairs: list[tuple[int, int | None]]) -> Floats:
        rows = [self._identity[at] - self._identity[other] for at, other in pairs if other is not None]
        return np.reshape(rows, (len(rows), len(self._identity)))
