"""The times at which a run's coefficients jump, the same on every rank, and the nodes where they do."""

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.case.couplings.coupling import total_lags
from fem_epi.case.couplings.kinks import kinks
from fem_epi.case.timeline import SAME_TIME, Timeline, distinct
from fem_epi.fem.system import System
from fem_epi.stepping.incidence import counted_rates

_SWEEP_SWITCHES, _SWEEP_WINDOW = 10, 1 / 50  # so many within this share of the run


class Events:
    """A step must end at a stop. It may pass the others, which are switches of single nodes' reactions.

    Attributes:
        times, stops: in order, and ending with the end of the run.
        lags: those at which the couplings look back within the run.
        doubts: warnings, if some may have been missed.
    """

    def __init__(self, system: System, end: float) -> None:
        case, self._comm = system.case, system.comm
        nodal = Timeline(case.parameters, [*case.sources, *counted_rates(case).values()], end)
        in_terms = [part for term in case.terms if term.source == 0 for part in term.expressions]
        others, gathered = Timeline(case.parameters, in_terms, end), _in_couplings(case, end)
        with self._comm.together():
            own = (
                _all_jumps([others]),
                _all_jumps(gathered),
                nodal.local_switches[0],
                np.concatenate([each.landmarks for each in (nodal, others)]),
                np.concatenate([each.landmarks for each in gathered]),
            )
        stops, sharp, switches, landmarks, pulses = (self._comm.joined(np.unique(times)) for times in own)
        stops = np.concatenate([nodal.jumps, stops, sharp])
        self.lags = np.array(sorted(total_lags(case.couplings, case.parameters.constants, end)))
        if system.couplings is not None and system.couplings.history is not None:
            starts = [0.0] * any(coupling.history is not None for coupling in case.couplings)
            stops = kinks(self.lags, np.append(stops, switches), np.append(sharp, starts), end)
        self._landmarks = np.union1d(landmarks, np.add.outer(pulses, [0.0, *self.lags]))
        self.stops = np.append(distinct(stops, end), end)
        self.times = np.append(distinct(np.append(stops, switches), end), end)
        self.has_local = len(self.times) > len(self.stops)
        self._when, self._where, self._previous = _by_node(system, *nodal.local_switches)
        unsearched = [text for each in (nodal, others, *gathered) for text in each.unsearched]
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


def _in_couplings(case: Case, end: float) -> list[Timeline]:
    """Returns the timelines of what the couplings gather, and of each history as its delay brings it in."""
    found = [Timeline(case.parameters, [part for each in case.couplings for part in each.inputs], end)]
    for coupling in case.couplings:
        if coupling.history is not None and (lag := coupling.lag(case.parameters.constants)):
            found.append(Timeline(case.parameters, [coupling.history], min(lag, end), lag))
    return found


def _all_jumps(timelines: list[Timeline]) -> Floats:
    return np.concatenate([times for each in timelines for times in (each.jumps, each.local_switches[0])])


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
