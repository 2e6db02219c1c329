"""When the preconditioner is so nearly exact that one Richardson step can take the place of GMRES.

Predictions of order 6 amplify what a solve leaves. They stay stable if it overshoots by less than 1/62,
or falls short by less than 1/127. The first must hold for any correction, since a front's leading edge shows
in no norm; the factorisation bounds it. The second is measured, by a GMRES step every so often.
"""

_OVERSHOOT, _SHORTFALL = 1 / 62, 1 / 127
_MILD = 0.25  # the stiffness of reactions that could not hide much of a correction if they stopped
_STEADY = 3  # solves in a row with the same c
_UNCHECKED = 12  # solves between two measurements
_KEPT = 4  # solves before the reactions in the preconditioner are renewed


class Richardson:
    def __init__(self) -> None:
        self._age, self._c, self._same_c, self._left = 0, 0.0, 0, 0
        self._bounded = False

    @property
    def steady(self) -> bool:
        return self._same_c >= _STEADY

    @property
    def suffices(self) -> bool:
        return self._left > 0

    def begin(self, c: float, refresh: bool) -> bool:
        """Before each solve. Returns whether to renew the preconditioner, in place of Newton's `refresh`."""
        self._age += 1
        self._c, self._same_c = c, self._same_c + 1 if abs(c - self._c) < 2e-3 * c else 0
        left = self._left if self._same_c else 0
        self._left = max(left - 1, 0)
        if left:  # the last one is measured, with the reactions at their oldest
            return self._age >= _KEPT and left > 1
        return refresh or self._same_c == _STEADY

    def renewed(self, bound: float, stiffness: float) -> None:
        """Takes the preconditioner's bound on its error for any correction, and its reactions' stiffness."""
        self._age, self._bounded = 0, bound < _OVERSHOOT and stiffness < _MILD
        self._left *= self._bounded

    def measured(self, squared_defect: float) -> None:
        if self._bounded and squared_defect < _SHORTFALL**2 and self._age >= _KEPT - 1:
            self._left = _UNCHECKED + 1
