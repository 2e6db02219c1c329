"""Finds outbreaks that grow on the spot from a trace too faint for the error norm.

Far ahead of a front, a town may grow faster than the front feeds it, and so become a peak of its own. If that
happens below what the norm follows, nothing controlled the trace that sets the time of its outbreak.
"""

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.parameters import place
from fem_epi.stepping.accuracy import DEEP_EDGE, Scales

_SURFACED = 1e-2  # of the infection's maximum
DOUBT = "may miss `tolerance`"


class HotSpots:
    """`look` is collective."""

    def __init__(self, scales: Scales) -> None:
        self.scales, self.system = scales, scales.system
        self._followed: dict[int, Floats] = {}  # for each group, 1 at the peaks that began that faint

    def look(self, t: float, state: Floats) -> str | None:
        """A warning, once such a peak has come up to a size that counts."""
        for index, group in enumerate(self.scales.groups):
            if self.scales.deep[group].any() or index in self._followed:
                level = self._level(state, group)
                followed = self._followed.pop(index, np.zeros(len(state)))
                began = (level < DEEP_EDGE) | (followed + self._beside(followed) > 0)
                peaks = began & (level > self._beside(level))
                if self.system.comm.largest(peaks.any()):
                    self._followed[index] = 1.0 * peaks
                if self.system.comm.largest((peaks * level).max()) > _SURFACED:
                    return self._warning(t, peaks * level)
        return None

    def _level(self, state: Floats, group: list[int]) -> Floats:
        maxima = self.scales.maxima[:, group].sum(axis=1)[self.system.pieces]
        return state[:, group].sum(axis=1) / (maxima + 1e-300)

    def _beside(self, values: Floats) -> Floats:
        """The largest at each node's neighbours. It is infinite for a node that has none."""
        edges = self.system.transport
        around = np.append(self.system.comm.with_ghosts(values)[edges.indices], 0.0)
        return np.where(np.diff(edges.indptr) > 0, np.maximum.reduceat(around, edges.indptr[:-1]), np.inf)

    def _warning(self, t: float, levels: Floats) -> str:
        node = int(levels.argmax())
        own = place(self.system.case.mesh, self.system.mesh_node(node))
        where = self.system.comm.at_largest(levels[node], own)
        return (
            f"By t = {t:.4g} an outbreak began{where}, ahead of the front, from under {DEEP_EDGE:g} of the "
            "infection's maximum. Step control does not follow so faint a trace, so from then on the run "
            f"{DOUBT}; --estimate-error measures that. Such a trace is also far less than one person, and "
            "need not start a real outbreak."
        )
