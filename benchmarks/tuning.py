"""Searches for each peer's fastest settings that meet the accuracy, by CPU time on one core."""

import json
import math
import sys
from dataclasses import dataclass
from pathlib import Path

from benchmarks.peers.job import Settings
from benchmarks.problems import Problem
from benchmarks.processes import Cap, Failure
from benchmarks.references import ACCURACY, error
from benchmarks.solvers import LADDERS, Peer
from fem_epi.files import write_atomically

SETTINGS = Path(__file__).with_name("settings.json")
_WORTHWHILE = 0.95  # a smaller gain is noise
_SLACK = 2.0  # a trial may take this many times the best so far, since a looser rung could still win
_MOST_FAILURES = 3


@dataclass(frozen=True)
class Trial:
    settings: Settings
    seconds: float = math.inf
    error: float = math.inf
    capped: bool = False


def shipped(problem: Problem, peer: Peer) -> Settings:
    """Those found for this problem, or else for the nearest size of it."""
    table = json.loads(SETTINGS.read_text())["settings"]
    kin = [name for name in table if Problem(name).family == problem.family and peer.name in table[name]]
    if not kin:
        return _completed(peer, {name: values[0] for name, values in peer.choices.items()})
    return table[min(kin, key=lambda name: abs(Problem(name).nodes - problem.nodes))][peer.name]


def ship(problem: Problem, peer: Peer, settings: Settings) -> None:
    document = json.loads(SETTINGS.read_text())
    document["settings"].setdefault(problem.name, {})[peer.name] = settings
    write_atomically(SETTINGS, json.dumps(document, indent=2).encode(), b"\n")


def _completed(peer: Peer, settings: Settings) -> Settings:
    """With a rung of the one ladder that these choices use."""
    ladder = peer.ladder(settings)
    return {name: settings[name] for name in peer.choices} | {ladder: (peer.start | settings)[ladder]}


class Search:
    """Changes one choice at a time, and for each finds the cheapest rung that is accurate enough."""

    def __init__(self, problem: Problem, peer: Peer, cap: float) -> None:
        self.problem, self.peer, self.cap = problem, peer, cap
        self.best = Trial(shipped(problem, peer))

    def run(self) -> Trial:
        """Its `seconds` are infinite if nothing accurate finished within the cap."""
        self.walk(self.best.settings)
        for name, values in self.peer.choices.items():
            for value in [value for value in values if value != self.best.settings[name]]:
                self.walk(_completed(self.peer, self.best.settings | {name: value}))
        return self.best

    def walk(self, settings: Settings) -> None:
        ladder, first = self.peer.ladder(settings), self._try(settings)
        rungs = LADDERS[ladder]
        if settings[ladder] not in rungs:  # found by hand, between two of them
            rungs = sorted([*rungs, settings[ladder]], reverse=rungs[0] > rungs[-1])
        here = rungs.index(settings[ladder])
        found = (
            self._loosened(first, [settings | {ladder: rung} for rung in reversed(rungs[:here])])
            if first.error <= ACCURACY
            else self._tightened(first, [settings | {ladder: rung} for rung in rungs[here + 1 :]])
        )
        if found and found.seconds < _WORTHWHILE * self.best.seconds:
            self.best = found

    def _loosened(self, last: Trial, looser: list[Settings]) -> Trial:
        for settings in looser:
            trial = self._try(settings)
            if trial.error > ACCURACY or trial.seconds > last.seconds:
                break
            last = trial
        return last

    def _tightened(self, last: Trial, tighter: list[Settings]) -> Trial | None:
        failures = 0
        for settings in tighter:
            failures += math.isinf(last.seconds)
            if last.capped or failures > _MOST_FAILURES or self.best.seconds < last.seconds < math.inf:
                return None
            if (last := self._try(settings)).error <= ACCURACY:
                return last
        return None

    def _try(self, settings: Settings) -> Trial:
        cap = Cap(min(self.cap, _SLACK * self.best.seconds), by_cpu=True)
        try:
            measured, state = self.peer.solve(self.problem, settings, cap)
        except Failure as failure:
            trial, outcome = Trial(settings), f"failed: {str(failure).splitlines()[-1]}"
        else:
            if state is None:
                trial, outcome = Trial(settings, capped=True), f"> {cap.seconds:.3g} s"
            else:
                kind = "grid" if self.peer.on_grid else "plain"
                trial = Trial(settings, measured["stepping_cpu"], error(self.problem, kind, state))
                outcome = f"{trial.seconds:.3g} s, error {trial.error:.1e}"
        print(self.problem.name, self.peer.name, settings, outcome, file=sys.stderr, flush=True)
        return trial
