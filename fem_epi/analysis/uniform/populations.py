"""The uniform populations that a case stands for: one, or one for each piece of a closed model's domain."""

from dataclasses import dataclass

import numpy as np

from fem_epi.analysis.equilibria.finding import SECONDS, Roots, find_roots
from fem_epi.analysis.reproduction.next_generation import without_infection
from fem_epi.analysis.spectrum.eigenpairs import Laplacian
from fem_epi.analysis.spectrum.medium import shared_medium
from fem_epi.analysis.uniform.kinetics import Kinetics
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError


@dataclass(frozen=True, eq=False)
class Population:
    """`piece` is None where the equilibria are the same on the whole domain."""

    piece: int | None
    measure: float
    mean: Floats
    found: Roots


class Domains:
    """The spectra of a mesh and of its pieces, which keep their eigenvalues from one case to the next."""

    def __init__(self, mesh: Mesh | None) -> None:
        self.mesh = mesh
        self._known: dict[int | None, Laplacian] = {}

    def of(self, case: Case, piece: int | None = None) -> Laplacian | None:
        """For a case that has modes. A swept value may have changed their tensor."""
        if self.mesh is None:
            return None
        medium, known = shared_medium(case, piece), self._known.get(piece)
        if known is None or not np.array_equal(np.asarray(known.medium.tensor), np.asarray(medium.tensor)):
            self._known[piece] = Laplacian(medium)
        return self._known[piece]


def depends_on_start(kinetics: Kinetics, found: Roots) -> bool:
    return bool(len(kinetics.laws)) or any(root.family and root.infection == 0 for root in found.roots)


def require_population(kinetics: Kinetics, found: Roots) -> None:
    """For a case without initial data."""
    if depends_on_start(kinetics, found) and not any(root.state.any() for root in found.roots):
        first = kinetics.model.compartments[int(np.argmin(kinetics.infected))]
        raise InputError(
            "initial: the population is zero, and this model's R0 and equilibria depend on it because "
            f"nobody is born. Give the starting densities, as in [initial] {first} = 1000."
        )


def populations(case: Case, kinetics: Kinetics, endemic: bool = True) -> list[Population]:
    mesh = case.mesh
    weights = np.ones(1) if mesh is None else mesh.node_measures
    mean = _mean(case.initial, weights)
    whole = Population(None, float(weights.sum()), mean, find_roots(kinetics, mean, endemic=endemic))
    if mesh is None or mesh.components == 1 or not depends_on_start(kinetics, whole.found):
        return [whole]
    nodes = [mesh.pieces == piece for piece in range(mesh.components)]
    means = np.array([_mean(case.initial[each], weights[each]) for each in nodes])
    if np.allclose(
        without_infection(case.model, means, kinetics.laws), whole.found.start, rtol=1e-12, atol=0
    ):
        return [whole]
    share = SECONDS / min(len(means), 10)
    return [
        Population(
            piece, float(weights[nodes[piece]].sum()), mean, find_roots(kinetics, mean, share, endemic)
        )
        for piece, mean in enumerate(means)
    ]


def _mean(densities: Floats, weights: Floats) -> Floats:
    """Exact for a uniform density, so that R0 = 1 stays exactly that."""
    return np.where(np.ptp(densities, axis=0) == 0, densities[0], weights @ densities / weights.sum())
