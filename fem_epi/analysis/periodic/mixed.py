"""One period of a rare infection in a well-mixed population, as a product of matrix exponentials."""

import numpy as np
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components

from fem_epi.analysis.periodic.grid import Grid
from fem_epi.analysis.problem.next_generation import split
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.model.expressions import names_in


class MixedSeasons:
    """A period on one grid, with the disease-free `states` at its middles."""

    error = 0.0  # of a growth rate, beyond what the grid leaves

    def __init__(self, case: Case, grid: Grid, states: Floats) -> None:
        parts, self._grid = split(case.model), grid
        values = case.parameters.at(grid.middles, names_in(*parts.entries))
        values |= dict(zip(case.compartments, states[:, 0].T, strict=True))
        self.new, transitions = parts.matrices(values, grid.middles.shape)
        self._transitions = np.nan_to_num(transitions, posinf=0.0, neginf=0.0)
        labels = connected_components(self.new.any(axis=0) | transitions.any(axis=0), connection="strong")[1]
        self._groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]

    def growth(self, share: float, recurring: bool) -> float:
        """Returns the growth rate with that share of the new infections, where they recur or elsewhere."""
        rates = []
        for group in self._groups:
            new, transitions = (each[:, group][:, :, group] for each in (self.new, self._transitions))
            if new.any() == recurring:
                rates.append(_log_radius((share * new - transitions) * self._grid.lengths[:, None, None]))
        return max(rates, default=-np.inf) / self._grid.period


def _log_radius(exponents: Floats) -> float:
    """Returns the log of the spectral radius of the exponentials' product, which may itself overflow."""
    logs = np.linalg.eigvals(exponents).real.max(axis=1)
    factors, total = expm(exponents - logs[:, None, None] * np.eye(exponents.shape[1])), logs.sum()
    while len(factors) > 1:
        paired = len(factors) // 2 * 2
        factors = np.concatenate([factors[1:paired:2] @ factors[:paired:2], factors[paired:]])
        sizes = np.abs(factors).max(axis=(1, 2)) + 1e-300
        factors, total = factors / sizes[:, None, None], total + np.log(sizes).sum()
    return float(total + np.log(np.abs(np.linalg.eigvals(factors[0])).max() + 1e-300))
