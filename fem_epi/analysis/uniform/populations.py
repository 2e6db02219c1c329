"""The uniform populations that a case stands for: one, or one for each piece of a closed model's domain."""

from dataclasses import dataclass

import numpy as np

from fem_epi.analysis.equilibria.finding import SECONDS, Roots, find_roots, require_population
from fem_epi.analysis.problem.next_generation import without_infection
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.spectrum.eigenpairs import Laplacian
from fem_epi.analysis.spectrum.medium import shared_medium
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.domain.mesh import Mesh


@dataclass(frozen=True, eq=False)
class Population:
    """A uniform population. `piece` is None where the equilibria are the same on the whole domain."""

    piece: int | None
    measure: float
    density: float
    found: Roots


class Domains:
    """The spectra of a mesh and of its pieces, which keep their eigenvalues from one case to the next."""

    def __init__(self, mesh: Mesh | None) -> None:
        self.mesh = mesh
        self._known: dict[int | None, Laplacian] = {}

    def of(self, case: Case, piece: int | None = None) -> Laplacian | None:
        """Returns the Laplacian of a case that has modes. A swept value may have changed their tensor."""
        if self.mesh is None:
            return None
        medium, known = shared_medium(case, piece), self._known.get(piece)
        if known is None or not np.array_equal(np.asarray(known.medium.tensor), np.asarray(medium.tensor)):
            self._known[piece] = Laplacian(medium)
        return self._known[piece]


def populations(problem: Problem, endemic: bool = True) -> list[Population]:
    """Returns each population with its constant equilibria; unless `endemic`, only the disease-free ones."""
    kinetics, start, mass, sites = problem.kinetics, problem.start, problem.mass, problem.case.sites
    found = find_roots(kinetics, mean := _mean(start, mass), endemic=endemic)
    if endemic and not start.any():
        require_population(kinetics, found)
    whole = [Population(None, float(mass.sum()), float(mean.sum()), found)]
    if sites is None or sites.components == 1 or not found.depends_on_start:
        return whole
    parts = [sites.pieces == piece for piece in range(sites.components)]
    means = np.array([_mean(start[each], mass[each]) for each in parts])
    if np.allclose(without_infection(kinetics.model, means, kinetics.laws), found.start, rtol=1e-12, atol=0):
        return whole
    share = SECONDS / min(len(means), 10)
    return [
        Population(
            piece, float(mass[parts[piece]].sum()), float(u.sum()), find_roots(kinetics, u, share, endemic)
        )
        for piece, u in enumerate(means)
    ]


def _mean(densities: Floats, weights: Floats) -> Floats:
    """Returns the mean, exactly for a uniform density, so that R0 = 1 stays exactly that."""
    return np.where(np.ptp(densities, axis=0) == 0, densities[0], weights @ densities / weights.sum())
