"""The part of F(t, u) that moves people between sites, and the product of its Jacobian's transpose."""

import numpy as np
from scipy import sparse

from fem_epi.arrays import Floats
from fem_epi.fem.system import System
from fem_epi.fem.transport import Transport


class Motion:
    """Asks the system for any terms. `PlainMotion` is many times faster where it applies."""

    def __init__(self, system: System) -> None:
        self._system = system

    def rate(self, t: float, state: Floats) -> Floats:
        system = self._system
        edges = system.flux_rates(t, state)[0] / system.mass[:, None]
        return system.diffusion(t, state) + edges

    def pullback(self, t: float, state: Floats, weights: Floats) -> Floats:
        """Returns the gradient of Σ weights·rate by the state."""
        return (weights.ravel() @ self._system.transport_jacobian(t, state)).reshape(state.shape)


class PlainMotion(Motion):
    """Steady diffusion alone: one matrix, and the few edges whose negative weight needs the limiter."""

    def __init__(self, system: System) -> None:
        edges, (sites, count) = system.transport, system.shape
        repelling = edges.weights.min(axis=1) < 0
        self._mass, self._limited = system.mass[:, None], _only(edges, repelling) if repelling.any() else None
        plain = _only(edges, ~repelling)
        rates = np.broadcast_to(plain.conductance, (len(plain.rows), count)) / self._mass[plain.rows]
        rows, columns = (np.add.outer(ends * count, np.arange(count)) for ends in (plain.rows, plain.indices))
        matrix = sparse.csr_array((rates.ravel(), (rows.ravel(), columns.ravel())), (sites * count,) * 2)
        self._scales = edges.potential(np.ones(system.shape))
        self._matrix = (matrix - sparse.diags_array(matrix.sum(axis=1))) @ sparse.diags_array(
            self._scales.ravel()
        )
        self._transpose = self._matrix.T.tocsr()
        if self._limited is not None:
            ends = self._limited.indices
            self._to_far_ends = sparse.csr_array(
                (np.ones(len(ends)), (ends, np.arange(len(ends)))), (sites, len(ends))
            )

    def rate(self, t: float, state: Floats) -> Floats:
        rate = (self._matrix @ state.ravel()).reshape(state.shape)
        if (edges := self._limited) is not None:
            differences = edges.differences(state * self._scales)[0]
            rate += edges.summation @ (edges.conductance * differences) / self._mass
        return rate

    def pullback(self, t: float, state: Floats, weights: Floats) -> Floats:
        gradient = (self._transpose @ weights.ravel()).reshape(state.shape)
        if (edges := self._limited) is not None:
            _, by_here, by_there = edges.differences(state * self._scales)
            shares = edges.conductance * (weights[edges.rows] / self._mass[edges.rows])
            ends = edges.summation @ (shares * by_here) + self._to_far_ends @ (shares * by_there)
            gradient += ends * self._scales
        return gradient


def motion_of(system: System) -> Motion | None:
    """Returns the cheapest form of the system's terms in space; None if nobody moves."""
    if system.case.mesh is None:
        return None
    if system.fluxes or system.transport.mobility is not None:
        return Motion(system)
    return PlainMotion(system) if system.transport.conductance.any() else None


def _only(edges: Transport, kept: np.ndarray) -> Transport:
    counts = np.bincount(edges.rows[kept], minlength=len(edges.indptr) - 1)
    return edges.picked(np.flatnonzero(kept), np.append(0, np.cumsum(counts)), edges.indices[kept])
