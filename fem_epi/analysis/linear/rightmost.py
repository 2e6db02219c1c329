"""The search for the rightmost eigenvalue of one large operator, and for proof that none was missed."""

import numpy as np

from fem_epi.analysis.linear.arnoldi import Pencil, Ritz
from fem_epi.analysis.linear.exclusion import Box, Unsearched
from fem_epi.analysis.linear.operators import Operator
from fem_epi.analysis.linear.solving import Singular
from fem_epi.arrays import Floats

MOST_SHARP = 12_000  # unknowns, above which factors are dear and three digits of a growth rate must do
_NEAR, _FAR = 1e-2, 3.0  # of the reactions' pace: the range of the first shift
_SURE = 0.01  # the relative error above which a growing Ritz value is only a hint
_SLACK = 1e-3  # the share by which an eigenvalue that was missed may exceed the growth rate found

# The shifts that a problem may take: so many unknowns factored in all, but within these numbers.
_VERDICT_WORK, _VERDICT_SHIFTS = 2_000_000, (10, 80)
_RATE_WORK, _RATE_SHIFTS = 150_000, (1, 30)


class Rightmost:
    """Shift-invert Arnoldi, until no place is left to the right of 0, and then of the best value found.

    `bounds` are those on the real and the imaginary parts of all eigenvalues.

    Attributes:
        best: the rightmost eigenvalue found, if any beats `known`, which other operators have given.
        unsearched: where one with a positive real part could not be ruled out.
        is_complete: whether none can lie to the right of `best` and `known`.
    """

    def __init__(self, operator: Operator, zero: float, bounds: Floats, known: Ritz) -> None:
        layout = operator.layout
        start = np.random.default_rng(0).standard_normal(layout.size) / np.sqrt(layout.weights)
        self.pencil = Pencil(operator, operator.diagonal_operator(), start, zero)
        self._right, self._top = map(float, bounds)
        self._tolerance = 1e-3 if layout.size > MOST_SHARP and layout.dimension > 1 else 1e-5
        self._size, self._known = layout.size, known
        self.best: Ritz | None = None
        self.unsearched: Box | None = None
        self.is_complete = self._right <= self._line
        if not self.is_complete:
            self._search(_NEAR * operator.pace, _FAR * operator.pace)

    def _search(self, near: float, far: float) -> None:
        self._look(complex(min(max(self._right, 0) + near, far)))
        self.unsearched = self._settle_sign()
        if not self.unsearched:
            if np.isinf(self._line):
                self._look(complex(near))
            self.is_complete = self._settle_rate()

    @property
    def _leader(self) -> Ritz:
        return self.best or self._known

    @property
    def _line(self) -> float:
        """The real part beyond which an eigenvalue would change the result."""
        rate = self._leader.value.real
        return rate + self._leader.error + _SLACK * abs(rate) if np.isfinite(rate) else rate

    def _settle_sign(self) -> Box | None:
        """Searches the right half-plane, and returns what is left of it; None if an eigenvalue lies there."""
        places, most = self._places(0.0), np.clip(_VERDICT_WORK / self._size, *_VERDICT_SHIFTS)
        while self._leader.least <= 0:
            if not self._advance(places, most):
                return places.hull
        return None

    def _settle_rate(self) -> bool:
        most, line = len(self.pencil.runs) + np.clip(_RATE_WORK / self._size, *_RATE_SHIFTS), None
        while np.isfinite(self._line):
            if line != self._line:
                places = self._places(line := self._line)
            if not self._advance(places, most):
                return not places.hull
        return False

    def _places(self, left: float) -> Unsearched:
        return Unsearched(Box(left, self._right, 0.0, self._top), self._size, self.pencil.zero)

    def _advance(self, places: Unsearched, most_runs: float) -> bool:
        """Makes the next run. Returns False once nothing is left to search, or no run can be afforded."""
        runs = self.pencil.runs
        places.narrow(runs)
        return bool(places.hull) and len(runs) < most_runs and self._look(places.next_shift(runs))

    def _look(self, shift: complex) -> bool:
        """Makes one run, and more for an eigenvalue that beats those known. Returns False if it fails."""
        try:
            found = self.pencil.near(shift)
        except Singular:
            return False
        if found and self._leader.least < found.least <= self._right:
            found = self.pencil.sharpened(found, self._tolerance)
            is_hint = found and found.least > 0 and found.error > _SURE * found.least
            if found and not is_hint and self._leader.least < found.least <= self._right:
                self.best = found
        return True
