"""The serial system and integrals on a rank's part of the mesh, kept to the nodes that it owns."""

from dataclasses import replace
from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.errors import InputError
from fem_epi.fem.integrals import Integrals
from fem_epi.fem.system import System
from fem_epi.fem.transport import Transport
from fem_epi.model.program import Value
from fem_epi.parallel.halo import Halo
from fem_epi.parallel.partition import Part
from fem_epi.parallel.ranks import Ranks


class PartSystem(System):
    """States have a row for each owned node. Edges lead from those to owned nodes and to ghosts.

    Every cell around an owned node is in the part, so its row is that of the whole system.
    """

    comm: Halo

    def __init__(self, part: Part, halo: Halo) -> None:
        self._numbering = numbering = part.numbering
        ranks, owned = halo.ranks, numbering.owned
        with ranks.together():
            super().__init__(part.case, renumber=True)
        self.order = order = np.asarray(self.order)[:owned]
        self.mass, self.shape = self.mass[:owned], (owned, self.shape[1])
        self.pieces, self.piece_count = numbering.pieces[order], numbering.piece_count
        self._edges = _on_one_scale(_first_rows(self._edges, owned), ranks)
        self._require_alike(ranks)
        self.comm = self._renumbered(halo, order)
        self._varies, self._time = bool(self.names & part.case.parameters.temporal), np.nan

    def _require_alike(self, ranks: Ranks) -> None:
        mobility = [sorted(flux.names) for flux in self.fluxes], str(self._edges.mobility)
        if any(other != mobility for other in ranks.world.allgather(mobility)):
            raise InputError(
                "diffusion: a factor changes sign in space while another depends on time or the state, "
                "which parts of a mesh cannot treat alike. Write it as a product of factors of 0 or more."
            )

    def renumber(self, order: Indices) -> None:
        """Collective."""
        super().renumber(order)
        self.comm = self._renumbered(self.comm, order)

    def in_mesh_order(self, state: Floats) -> Floats:
        """Collective, and with the ghosts, which are fetched first: the halo knows the system's order."""
        whole = self.comm.with_ghosts(state)
        whole[: len(state)] = super().in_mesh_order(state)
        return whole

    def _renumbered(self, halo: Halo, order: Indices) -> Halo:
        """Tells each ghost its new number on the rank that owns it."""
        numbers = halo.with_ghosts(np.argsort(order).astype(float))[halo.owned :].astype(np.int64)
        return Halo(halo.ranks, halo.owned, np.column_stack([self._numbering.sources[:, 0], numbers]))

    def _compact_order(self) -> Indices:
        numbering, order = self._numbering, super()._compact_order()
        own = order[order < numbering.owned]
        ghosts = np.arange(numbering.owned, len(order))
        return np.concatenate([own[np.argsort(numbering.pieces[own], kind="stable")], ghosts])

    def coefficients(self, t: float) -> dict[str, Value]:
        """Collective at each new time, when a coefficient may turn out to be undefined in one part."""
        if self._varies and t != self._time:
            with self.comm.together():
                super().coefficients(t)
            self._time = t
        return super().coefficients(t)


def _first_rows(edges: Transport, rows: int) -> Transport:
    count = edges.indptr[rows]
    return edges.picked(np.arange(count), edges.indptr[: rows + 1], edges.indices[:count])


def _on_one_scale(edges: Transport, ranks: Ranks) -> Transport:
    """Each part has scaled diffusion by its own largest value, but multigrid needs one scale for all."""
    scale = ranks.largest(edges.scale)
    weights = edges.weights * np.divide(edges.scale, scale, out=np.zeros_like(scale), where=scale > 0)
    moving = weights[:, scale > 0] if scale.any() else weights
    if not ranks.largest(not np.allclose(moving, moving[:, :1], rtol=1e-13, atol=0)):
        weights = moving[:, :1].copy()
    return replace(edges, weights=weights, scale=scale)


class PartIntegrals(Integrals):
    """Over the whole mesh, from values on a part's nodes. Collective."""

    def __init__(self, part: Part, ranks: Ranks) -> None:
        self._owned, self._ranks = part.numbering.owned, ranks
        super().__init__(part.mesh, self._owned)
        self.measure = ranks.total(self.measure)

    def integrate(self, values: Floats) -> Any:
        return self._ranks.total(super().integrate(values[: self._owned]))

    def by_region(self, values: Floats) -> Floats:
        return self._ranks.total(super().by_region(values[: self._owned]))

    def maximum(self, values: Floats) -> Any:
        return self._ranks.largest(super().maximum(values[: self._owned]))

    def minimum(self, values: Floats) -> Any:
        return -self._ranks.largest(-super().minimum(values[: self._owned]))
