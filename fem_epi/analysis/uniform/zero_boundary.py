"""A disease-free state in which all that moves is absent, under a boundary that holds those at zero.

It is constant, so the modes that vanish on that boundary decide it, and R0 is the lowest one's number.
"""

from dataclasses import dataclass, replace

import numpy as np

from fem_epi.analysis.equilibria.finding import Root
from fem_epi.analysis.reproduction.numbers import Reproduction, reproduction
from fem_epi.analysis.results import Stability
from fem_epi.analysis.spectrum.eigenpairs import Laplacian
from fem_epi.analysis.uniform.linearisation import Linearisation
from fem_epi.analysis.uniform.mode_check import judge
from fem_epi.analysis.uniform.populations import Domains, depends_on_start, populations
from fem_epi.analysis.uniform.routing import has_modes
from fem_epi.arrays import Floats
from fem_epi.case.case import Case

_SAME_STATE = 1e-6  # of the largest density


@dataclass(frozen=True, eq=False)
class ZeroBoundary:
    linearisation: Linearisation
    root: Root
    numbers: Reproduction
    domain: Laplacian

    def numbers_of(self, eigenvalues: Floats) -> Floats:
        diffusion = self.linearisation.about(self.root).diffusion
        return self.numbers.of_modes(self.linearisation.case, eigenvalues, diffusion)

    def R0(self) -> tuple[float, float] | None:
        """With its error; None where a mode has no number of its own."""
        lowest = self.domain.lowest(1)
        if not len(numbers := self.numbers_of(lowest.eigenvalues[0] - np.array([0, lowest.errors[0]]))):
            return None
        return float(numbers[0]), float(np.ptp(numbers)) if np.isfinite(numbers).all() else 0.0

    def laid_over(self, result: Stability, k: int) -> Stability:
        """`result` is that of the spatial analysis, which has found the other steady states."""
        free, state = result.disease_free, self.root.state
        if (
            free is None
            or free.profile is None
            or np.abs(free.profile - state).max() > _SAME_STATE * state.max()
        ):
            return result
        judged = judge(self.linearisation, self.root, self.domain, k)
        judged = replace(judged, well_mixed=judged.verdict, profile=free.profile)
        result = result._each_replaced(lambda each: judged if each is free else each)
        if result.R0 is None or (found := self.R0()) is None:
            return result
        return replace(
            result,
            R0=found[0],
            R_modes=self.numbers_of(np.array([mode.eigenvalue for mode in judged.modes])),
            notes=tuple(
                note for note in result.notes if not note.startswith(("R0 changes by", "R0 is that of"))
            ),
            spatial=replace(result.spatial, R0=found[0], R0_error=found[1]),
        )


def zero_boundary(case: Case, t: float, domains: Domains) -> ZeroBoundary | None:
    """None unless the case is of this kind."""
    if case.symbol is None or not case.symbol.zeroed or not has_modes(case):
        return None
    linearisation = Linearisation(case, t)
    kinetics = linearisation.kinetics
    group, *others = populations(linearisation.local, kinetics, endemic=False)
    root, held = group.found.disease_free, np.isin(case.compartments, case.symbol.zeroed)
    if others or root is None or root.state[held].any() or (domain := domains.of(case)) is None:
        return None
    if depends_on_start(kinetics, group.found) and np.ptp(case.initial, axis=0).any():
        return None
    return ZeroBoundary(linearisation, root, reproduction(kinetics, root.state, group.found.start), domain)
