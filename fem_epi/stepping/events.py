"""The times at which a run's coefficients jump, the same on every rank, and the nodes where they do."""

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.case.couplings.coupling import kinks, total_lags
from fem_epi.case.timeline import SAME_TIME, Timeline, distinct
from fem_epi.fem.system import System
from fem_epi.stepping.incidence import counted_rates

_SWEEP_SWITCHES, _SWEEP_WINDOW = 10, 1 / 50  # so many within this share of the run


class Events:
    """A step must end at a stop. It may pass the others, which are switches of single nodes' reactions.

    Attributes:
        times, stops: in order, and ending with the end of the run.
        doubts: warnings, if some may have been missed.
    """

    def __init__(self, system: System, end: float) -> None:
        case, self._comm = system.case, system.comm
        nodal = Timeline(case.parameters, [*case.sources, *counted_rates(case).values()], end)
        in_terms = [part for term in case.terms if term.source == 0 for part in term.expressions]
        in_couplings = [part for coupling in case.couplings for part in coupling.expressions]
        others = Timeline(case.parameters, [*in_terms, *in_couplings], end)
        with self._comm.together():
            landmarks = np.append(nodal.landmarks, others.landmarks)
            own = others.local_switches[0], nodal.local_switches[0], landmarks
        other_switches, switches, landmarks = (self._comm.joined(np.unique(times)) for times in own)
        stops = np.concatenate([nodal.jumps, others.jumps, other_switches])
        if lags := total_lags(case.couplings, case.parameters.constants):  # these repeat all that happens
            stops = np.array(kinks(case.couplings, case.parameters.constants, [*stops, *switches], end))
        self._landmarks = np.unique(np.add.outer(landmarks, [0.0, *lags]))
        self.stops = np.append(distinct(stops, end), end)
        self.times = np.append(distinct(np.append(stops, switches), end), end)
        self.has_local = len(self.times) > len(self.stops)
        self._when, self._where, self._previous = _by_node(system, *nodal.local_switches)
        unsearched = [*nodal.unsearched, *others.unsearched]
        self.doubts = [_doubt(text) for text in self._comm.at_largest(len(unsearched), unsearched)[:1]]

    def after(self, t: float) -> float:
        return _first_after(self.times, t)

    def is_sweeping(self, t: float) -> bool:
        """Whether many switches of nodes lie just ahead."""
        window = [t, t + _SWEEP_WINDOW * self.times[-1]]
        events, stops = (np.ptp(np.searchsorted(times, window)) for times in (self.times, self.stops))
        return bool(events - stops >= _SWEEP_SWITCHES)

    def second_landmark(self, t: float) -> float:
        """A step that ends by then cannot hide a smooth pulse."""
        index = np.searchsorted(self._landmarks, t, side="right") + 1
        return float(self._landmarks[index]) if index < len(self._landmarks) else np.inf

    def furthest(self, t: float, wanted: float) -> float:
        """The last event up to `wanted` that a step from `t` can reach, with one switch for each node."""
        limit = min(wanted, _first_after(self.stops, t))
        if self.has_local:
            begin = t * (1 + 4 * SAME_TIME)
            passed = self._between(begin, limit)
            repeats = self._when[passed][self._previous[passed] > begin]
            limit = -self._comm.largest(-repeats.min(initial=limit))
        last = int(np.searchsorted(self.times, limit * (1 + SAME_TIME), side="right")) - 1
        return max(float(self.times[max(last, 0)]), self.after(t))

    def switches(self, begin: float, end: float) -> tuple[Floats, Indices]:
        """The times and the nodes of this rank's switches after `begin` and up to `end`."""
        passed = self._between(begin, end)
        nodes, first = np.unique(self._where[passed], return_index=True)
        return self._when[passed][first], nodes

    def _between(self, begin: float, end: float) -> slice:
        return slice(*np.searchsorted(self._when, [begin, end], side="right"))


def _first_after(times: Floats, t: float) -> float:
    index = int(np.searchsorted(times, t * (1 + 4 * SAME_TIME), side="right"))
    return float(times[min(index, len(times) - 1)])


def _by_node(system: System, times: Floats, mesh_nodes: Indices) -> tuple[Floats, Indices, Floats]:
    """In order of time: each switch, its node in the system, and the time of that node's previous one."""
    numbers = np.full(len(system.case.start), -1)
    numbers[system.order] = np.arange(system.shape[0])
    nodes = numbers[mesh_nodes]
    order = np.lexsort([times, nodes])
    times, nodes = times[order], nodes[order]
    previous = np.where(np.diff(nodes, prepend=-1) == 0, np.roll(times, 1), -np.inf)
    kept = np.flatnonzero((nodes >= 0) & (times > previous * (1 + SAME_TIME)))  # no ghosts, and none twice
    kept = kept[np.argsort(times[kept], kind="stable")]
    return times[kept], nodes[kept], previous[kept]


def _doubt(expression: str) -> str:
    return (
        f"The search for switches and pulses in {expression} gave up, so the run may step over a short one. "
        "Write it with t in as few places as you can, or compare with a run at a smaller tolerance."
    )
