"""Newton iterations for one implicit step, until the error left is well below the step's own."""

import math
from typing import NamedTuple, Protocol

from fem_epi.arrays import Floats
from fem_epi.stepping.counts import Counts
from fem_epi.stepping.vectors import Update, Vectors

_MOST_ITERATIONS = 4
_REFRESH_EVERY = 12  # steps
# An old Jacobian shrinks corrections by its stiffness, and would hide that a fast reaction has stopped.
_STIFF = 10.0
_NEW_STEP = 0.05  # the relative change of c that calls for a new Jacobian
_LEFT = 0.1  # the error that the iterations may leave, as a share of the step's tolerance
_FIRST_REDUCTION, _LATER_REDUCTION = 0.1, 0.25  # of the residual, by a linear solve
_MEMORY = 0.3  # a contraction is believed to improve no faster than this, as in CVODE
# The steps for which a measured contraction holds: with an old Jacobian, an exact one, and a fast exact one.
_OLD_HOLDS, _EXACT_HOLDS, _FAST_HOLDS = 4, 12, 36
_FAST, _LONGER = 0.02, 1.5  # a fast contraction; and the growth of c that voids any


class Equation(NamedTuple):
    """u = base + c·(F(t, u) - decay·u), where `decay` has a number for each compartment, or is None for 0."""

    t: float
    c: float
    base: Floats
    decay: Floats | None = None


class Corrector(Protocol):
    """Solves an `Equation` as linearised at a state, for the correction to that state."""

    name: str
    exact_jacobian: bool  # at every iterate, so that one iteration is usually enough
    stiffness: float  # the largest size of c·∂f/∂u on the reactions' diagonal, when last refreshed
    iterations: int
    exchanges: Floats  # the integrals of `System.exchanges` at the last iterate

    def correction(self, equation: Equation, state: Floats, refresh: bool, reduction: float) -> Floats | None:
        """None if that fails. `refresh` renews what is kept; the residual must fall by `reduction`."""

    def rate(self, t: float, state: Floats) -> Floats:
        """F(t, u). It sets `exchanges` too."""


class Newton:
    """Stops after one iteration if the contraction measured in a recent step shows that to be enough."""

    def __init__(self, vectors: Vectors, corrector: Corrector, counts: Counts) -> None:
        self.vectors, self.corrector, self.counts = vectors, corrector, counts
        self.forget()

    def forget(self) -> None:
        self._c, self._decay, self._contraction = 0.0, 0.0, 1.0
        self._since_refresh = self._since_measured = 0

    def doubt(self) -> None:
        """After a jump of the coefficients: what is kept may still serve, but that is measured again."""
        self._contraction = 1.0

    def solve(self, equation: Equation, state: Floats, order: int, tolerance: float) -> Update | None:
        """In place. The last update, with the sizes of all added up; None if the iterations fail."""
        refresh = self._begin(equation, order)
        # What a linear solve leaves is amplified 2^(order+1) times by the next predictions.
        reduction, previous, moved = min(_FIRST_REDUCTION, 2.0**-order), math.inf, 0.0
        for iteration in range(_MOST_ITERATIONS):
            self.counts.newton_iterations += 1
            correction = self.corrector.correction(equation, state, refresh, reduction)
            if correction is None:
                return None
            update = self.vectors.add(state, correction)
            if not update.size < math.inf:
                return None
            if iteration:
                remembered = _MEMORY * self._contraction if iteration > 1 else 0.0
                self._contraction = min(1.0, max(update.change / previous, remembered))
                self._since_measured = 0
            if update.change * self._contraction <= _LEFT * tolerance:
                return update._replace(size=moved + update.change) if iteration else update
            if update.change > 2 * previous:
                return None
            moved += update.change if iteration else update.size
            previous, reduction, refresh = update.change, _LATER_REDUCTION, iteration == 1
        return None

    def _begin(self, equation: Equation, order: int) -> bool:
        """Whether the corrector must renew what it keeps."""
        self._since_refresh += 1
        self._since_measured += 1
        c, decay = equation.c, 0.0 if equation.decay is None else float(equation.decay.sum())
        moved = abs(c - self._c) / c + c * abs(decay - self._decay)
        if self._since_measured >= self._contraction_holds(c, moved, order):
            self._contraction = 1.0
        stale = self._since_refresh >= _REFRESH_EVERY or self.corrector.stiffness > _STIFF
        if refresh := stale or moved > _NEW_STEP:
            self._since_refresh, self._c, self._decay = 0, c, decay
        return refresh

    def _contraction_holds(self, c: float, moved: float, order: int) -> int:
        if not self.corrector.exact_jacobian:
            # An old Jacobian leaves an error too, which the next predictions amplify.
            return _OLD_HOLDS if self._contraction + moved < 2.0 ** -(order + 3) else 0
        if c > _LONGER * self._c:
            return 0
        return _FAST_HOLDS if self._contraction < _FAST else _EXACT_HOLDS
