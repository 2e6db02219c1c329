"""Keeps totals right when a step is solved inexactly, or dips below zero by less than its tolerance."""

import numpy as np
import sympy
from scipy.linalg import qr

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.model.structure import conservation_laws


class Conservation:
    """Totals have a row for each connected piece, and a column for each compartment.

    The mend is one factor for each of those, so it never puts anyone where there is no one.
    """

    def __init__(self, case: Case, initial_totals: Floats) -> None:
        self.laws = _separated(conservation_laws(_changes(case), case.parameters.constants))
        self._targets = initial_totals @ self.laws.T
        self._sizes = np.abs(self._targets)

    def holds(self, signed: Floats, positive: Floats, slack: float) -> bool:
        """Whether nothing was cut off, and each conserved total is within a share `slack` of its own."""
        if signed.tobytes() != positive.tobytes():
            return False
        return not np.count_nonzero(np.abs(signed.dot(self.laws.T) - self._targets) > slack * self._sizes)

    def factors(self, signed: Floats, positive: Floats) -> tuple[Floats, float]:
        """Factors for the positive part of a state, and the largest relative drift that they undo."""
        totals = np.maximum(signed, 0)
        repaid = np.divide(totals, positive, out=np.ones_like(totals), where=positive > 0)
        if not len(self.laws):
            return repaid, 0.0
        defect = self._targets - totals @ self.laws.T
        defect[np.abs(defect) <= 2e-15 * (totals @ np.abs(self.laws.T))] = 0
        if not defect.any():
            return repaid, 0.0
        # The least relative change, in the mean over people, that restores every conserved total.
        gram = (self.laws * totals[:, None]) @ self.laws.T
        size = np.sqrt(np.diagonal(gram, axis1=1, axis2=2)) + 1e-150
        scaled = gram / size[:, :, None] / size[:, None, :] + 1e-12 * np.eye(len(self.laws))
        drift = (np.linalg.solve(scaled, (defect / size)[..., None])[..., 0] / size) @ self.laws
        drift[totals == 0] = 0
        return repaid * np.maximum(1 + drift, 0), float(np.abs(drift).max())


def _changes(case: Case) -> list[sympy.Expr]:
    """All that changes each compartment's total. A term that is no source stands in as an unknown."""
    changes = dict(zip(case.compartments, case.sources, strict=True))
    for term in case.terms:
        if term.balance and not term.plain:
            changes[term.compartment] += sympy.Symbol(f"{term.key}.net")
    return list(changes.values())


def _separated(laws: Floats) -> Floats:
    """The same laws in echelon form, so that rounding in a large population stays out of a small one."""
    if not len(laws):
        return laws
    pivots = qr(laws, mode="r", pivoting=True)[1][: len(laws)]
    echelon = np.linalg.solve(laws[:, pivots], laws)
    return np.where(np.abs(echelon - echelon.round()) < 1e-13, echelon.round(), echelon)
