"""The search for steady states with infection in them."""

from collections.abc import Iterator
from concurrent.futures import Future
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from fem_epi.analysis.beside import beside, finished
from fem_epi.analysis.equilibria.disease_free import mean_roots
from fem_epi.analysis.equilibria.settling import Settler
from fem_epi.analysis.findings import Growth
from fem_epi.analysis.linear.solving import Singular
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.spatial.growth import direction, rightmost
from fem_epi.arrays import Floats
from fem_epi.model.program import Program

_TRACE = 1e-9  # of the population; less infection than this is none
_SAME = 1e-5
_STEPS_OF_A_RUN, _STEPS_OF_NEWTON = 300, 25
_STEPS_TO_SETTLE = 30  # with fewer left, a run from afar would be given up before its end
_WORK = 6e6  # unknowns times steps, after which no further start is tried
_MOST_STATES = 8


@dataclass(frozen=True, eq=False)
class Steady:
    state: Floats
    judging: Future[Growth]
    family: bool = False  # whether it stands for a continuum

    @property
    def growth(self) -> Growth:
        return self.judging.result()

    @property
    def unstable(self) -> bool:
        return self.growth.verdict == "unstable"


class Search:
    """The states `found` so far, the disease-free one first. `unsettled` counts the runs that gave up."""

    def __init__(self, problem: Problem, disease_free: Steady | None) -> None:
        self.problem, self.disease_free = problem, disease_free
        self.found = [disease_free] if disease_free else []
        self.unsettled, self.cut_short = 0, False
        self._settler = Settler(problem, range(problem.width))
        self._budget = int(np.clip(_WORK / problem.start.size, 30, 1200))

    def explore(self) -> None:
        initial = self.problem.start
        base = initial if self.disease_free is None else self.disease_free.state
        dropped = False
        for start in self._starts(base):
            if self._budget - self._settler.steps < _STEPS_TO_SETTLE and self._has_outcome():
                dropped = True
            elif self._affordable():
                self._run(start)
        for start, growth in self._beside_unstable_states():
            self._run(start, growth)
        for start in self._between_states(base):
            self._keep(self._settler.newton(start, _STEPS_OF_NEWTON))
        for start in self._averaged_states():
            self._keep(self._settler.newton(start, _STEPS_OF_NEWTON))
        self.cut_short |= dropped

    def _has_outcome(self) -> bool:
        """Tells whether a stable state with infection is known."""
        return any(not each.unstable and is_infected(self.problem, each.state) for each in self.found)

    def _averaged_states(self) -> Iterator[Floats]:
        """Yields the endemic equilibria for the mean coefficients, if there are several: no run ends at a
        saddle.
        """
        problem, initial = self.problem, self.problem.start
        mixes = (
            problem.system.piece_count == 1
            and problem.evaluated(Program(problem.case.diffusion), initial).all()
        )
        if self.cut_short or (
            len(problem.kinetics.laws) and not mixes
        ):  # even totals would be the wrong ones
            return
        endemic = [root for root in mean_roots(problem).roots if root.infection > 0 and not root.family]
        for root in endemic if len(endemic) > 1 else ():
            if self._affordable():
                yield np.tile(root.state, (len(initial), 1))

    def _starts(self, base: Floats) -> Iterator[Floats]:
        """Yields the starts of the runs, with the quickest to settle first."""
        half, initial = _seeded(self.problem, base, 0.5), self.problem.start
        yield half
        if initial.any():  # with a trace of infection everywhere, no front need cross the domain
            yield 0.99 * initial + 0.01 * half
        if self.disease_free is not None:
            yield _seeded(self.problem, base, 0.02 if self.disease_free.unstable else 0.9)

    def _affordable(self) -> bool:
        self.cut_short |= self._settler.steps >= self._budget or len(self.found) >= _MOST_STATES
        return not self.cut_short

    def _beside_unstable_states(self) -> Iterator[tuple[Floats, float]]:
        for steady in self.found[:]:
            if steady is self.disease_free or not steady.unstable or not self._affordable():
                continue
            if (value := steady.growth.value).imag:  # it leads to a cycle
                continue
            try:
                push = direction(self.problem, steady.state, value.real)
            except Singular:
                continue
            push *= 0.05 / np.abs(push / (self.problem.peaks(steady.state) + 1e-290)).max()
            for sign in (1, -1):
                if self._affordable():
                    yield self._settler.not_negative(steady.state + sign * push), value.real

    def _between_states(self, base: Floats) -> Iterator[Floats]:
        """Yields starts for Newton's method: near the disease-free state, and where a saddle may lie."""
        others = [steady.state for steady in self.found if steady is not self.disease_free]
        bistable = self.disease_free is not None and not self.disease_free.unstable
        for state in others[:2] if bistable else ():
            # The least outbreak that takes hold may be a local one, where the endemic state is densest.
            infected = state[:, self.problem.infected].sum(axis=1, keepdims=True)
            focus = (infected - infected.min()) / (np.ptp(infected) or 1.0)
            known = len(self.found)
            for shape, share in product((1.0, focus**2, focus**8), (0.5, 0.25, 0.12, 0.75, 0.06, 0.02)):
                if len(self.found) == known and self._affordable():
                    yield self._settler.not_negative(
                        base + share * _conserving(self.problem, shape, state - base)
                    )
        if self.disease_free is not None and not bistable and not others and self._affordable():
            yield _seeded(self.problem, base, 0.1)

    def _run(self, start: Floats, growth: float = 0.0) -> None:
        first = self._settler.steps == 0
        most = _STEPS_OF_A_RUN if first else min(_STEPS_OF_A_RUN, self._budget - self._settler.steps)
        state = self._settler.run(start, most, growth, self._is_caught)
        self.unsettled += state is None and (first or self._affordable())
        if state is not None and not self._is_caught(state):
            self._keep(state)

    def _is_caught(self, state: Floats) -> bool:
        """Tells whether a run has come so near to a known stable state that it will end there."""
        return any(self._distance(state, known.state) < 5e-3 and not known.unstable for known in self.found)

    def _distance(self, state: Floats, known: Floats) -> float:
        peaks = known.max(axis=0)
        scale = np.where(peaks > _TRACE * peaks.max(), peaks, 1e-2 * peaks.max()) + 1e-290
        return float((np.abs(state - known) / scale).max())

    def _are_joined(self, one: Floats, other: Floats) -> bool:
        """Tells whether the state midway is steady too, as on a continuum."""
        middle = (one + other) / 2
        try:
            change = self._settler.linearised(middle, self._settler.longest_step(middle))(
                self.problem.rate(middle)
            )
        except Singular:
            return False
        return self._distance(middle + change, middle) < _SAME * self._distance(one, middle)

    def _keep(self, state: Floats | None) -> None:
        if state is None:
            return
        peaks = self.problem.peaks(state)
        state = np.where(peaks < 1e-3 * _TRACE * max(peaks.max(), self.problem.start.max()), 0.0, state)
        if any(self._distance(state, known.state) < _SAME for known in self.found):
            return
        if not is_infected(self.problem, state):
            state[:, self.problem.infected] = 0.0
            if self.disease_free is not None and len(self.problem.laws):  # one of its continuum
                return
        for index, known in enumerate(self.found):
            if known is not self.disease_free and self._are_joined(state, known.state):
                self.found[index] = replace(known, family=True)
                return
        self.found.append(Steady(state, self._judging(state)))

    def _judging(self, state: Floats) -> Future[Growth]:
        """Judges a state on a second thread, unless couplings act: they keep the last state they saw."""
        work = partial(rightmost, self.problem, state)
        return finished(work()) if self.problem.case.couplings else beside(work)


def is_infected(problem: Problem, state: Floats) -> bool:
    return bool(state[:, problem.infected].max(initial=0) > _TRACE * state.max())


def _conserving(problem: Problem, shape: Floats | float, change: Floats) -> Floats:
    """Returns `change` times `shape`, but for the part that moves conserved totals from place to place."""
    moved = change @ problem.laws.T @ problem.laws
    return moved + shape * (change - moved)


def _seeded(problem: Problem, base: Floats, share: float) -> Floats:
    """Returns `base` with a share of its people infected, and every conserved total as it was."""
    state, laws = base.copy(), problem.reaction_laws
    if not base.any():
        state[:, problem.infected] = share
        return state if not len(laws) else base
    for source in problem.uninfected:
        targets = [index for index in problem.infected if np.allclose(laws[:, index], laws[:, source])]
        if targets:
            state[:, source] -= share * base[:, source]
            state[:, targets] += share * base[:, [source]] / len(targets)
    return state
