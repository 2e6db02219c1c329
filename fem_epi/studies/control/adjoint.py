"""The cost and the limited quantities of a schedule, and their gradient by one sweep back in time.

The sweep needs every stage of the solve. If they do not fit in memory, the solve keeps a state every so many
steps, and the sweep solves each stretch again as it comes to it. Memory then grows as the root of the steps.
"""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.timeline import Timeline, distinct
from fem_epi.studies.control.dynamics import Dynamics
from fem_epi.studies.control.problem import Problem, Solved
from fem_epi.studies.control.scheme import Scheme, Step

STAGE_BYTES = 2**28  # kept at most, without checkpoints
MOST_STEPS = 20_000
_FEWEST_STEPS = 20
_MOST_SWITCHES = 200  # of single sites, at which steps end
_NEGATIVE = 1e-2  # of the largest density; a state further below 0 shows that the steps are unstable
_SAMPLES = np.array([0.25, 0.5, 0.75, 1.0])  # where in each step a total is held to its limit


class Adjoint:
    """Solves a problem with fixed steps. Each `level` halves them.

    Attributes:
        times: those at which the limited totals are sampled.
        stages_kept: the most stages that a gradient has held at once.
    """

    method, least_gap = "adjoint", 0.0

    def __init__(self, problem: Problem, level: int = 0, dynamics: Dynamics | None = None) -> None:
        self.problem, self.level, self._dynamics = problem, level, dynamics or Dynamics(problem)
        self.steps = _steps(problem, level)
        self._sizes = np.array([step.size for step in self.steps])
        self._dynamics.set_controls(problem.by_site(problem.start))
        self._scheme = Scheme(self._dynamics, self._sizes.max())
        begins = np.array([step.begin for step in self.steps])
        self.times = (begins[:, None] + self._sizes[:, None] * _SAMPLES).ravel()
        self._hermite = _hermite(self._scheme.weights)
        stages, start = len(self._scheme.weights), problem.case.start
        fits = len(self.steps) * stages * start.nbytes <= STAGE_BYTES
        self._stretch = len(self.steps) if fits else math.ceil(math.sqrt(len(self.steps) / stages))
        self.stages_kept = self._stretch * stages

    def finer(self) -> "Adjoint | None":
        """Returns the same with half the steps' size; None if they would be too many."""
        return (
            Adjoint(self.problem, self.level + 1, self._dynamics)
            if 2 * len(self.steps) <= MOST_STEPS
            else None
        )

    def solve(self, values: Floats) -> Solved | None:
        """Solves for `values`, which are (controls, intervals, places). Returns None if the steps blow up."""
        with np.errstate(all="ignore"):
            return self._solve(values)

    def _solve(self, values: Floats) -> Solved | None:
        problem, dynamics, scheme = self.problem, self._dynamics, self._scheme
        dynamics.set_controls(problem.by_site(values))
        state, checkpoints, last, sums = problem.case.start, [], list[Floats](), []
        for index, step in enumerate(self.steps):
            if index % self._stretch == 0:
                checkpoints.append(state)
                last = []
            state, stages, summed = scheme.forward(step, state)
            if not state.min() >= -_NEGATIVE * state.max():
                return None
            last.append(stages)
            sums.append(summed)
        rates, summed_rates = np.array(sums) * self._sizes[:, None, None], len(problem.rates)
        gains = np.einsum("s,nsk->nk", scheme.weights, rates)
        totals = gains[:, :summed_rates].sum(axis=0)
        totals[0] += dynamics.at_end(self._end, state)
        before = problem.cap_starts + (np.cumsum(gains, axis=0) - gains)[:, summed_rates:]
        caps = before.T[..., None] + np.einsum("ps,nsk->knp", self._hermite, rates[..., summed_rates:])
        if not np.isfinite(outputs := np.concatenate([totals, caps.ravel()])).all():
            return None

        def gradient(seeds: Floats, keep: Callable[[int, Floats], None] | None = None) -> Floats:
            dynamics.set_controls(problem.by_site(values))
            return self._sweep(state, checkpoints, last, seeds, keep)

        return Solved(outputs, gradient)

    @property
    def _end(self) -> float:
        return self.steps[-1].settled if self._dynamics.steady else float(self.problem.edges[-1])

    def _sweep(
        self,
        final: Floats,
        checkpoints: list[Floats],
        last: list[Floats],
        seeds: Floats,
        keep: Callable[[int, Floats], None] | None,
    ) -> Floats:
        """The gradient of seeds·outputs. `keep` is told the adjoint at the start of each interval."""
        problem, by_sums = self.problem, self._by_sums(seeds)
        gradient = np.zeros((len(problem.edges) - 1, len(final), len(problem.names)))
        adjoint, gradient[-1] = self._dynamics.end_pullback(self._end, final, seeds[0])
        held = np.cumsum(self._by_caps(seeds).sum(axis=2)[:, ::-1], axis=1)[:, ::-1]
        for number, state in reversed(list(enumerate(checkpoints))):
            first = number * self._stretch
            steps = self.steps[first : first + self._stretch]
            stages = last if number == len(checkpoints) - 1 else self._stages(steps, state)
            for at, step in reversed(list(enumerate(steps, first))):
                adjoint, own = self._scheme.backward(step, stages[at - first], adjoint, by_sums[at])
                gradient[step.interval] += own
                if keep and (at == 0 or self.steps[at - 1].interval != step.interval):
                    # A person added now also counts in every later sample of a limited total.
                    direct = problem.cap_weights @ held[:, at]
                    keep(step.interval, adjoint / self._dynamics.system.mass[:, None] + direct)
        return problem.by_place(gradient.transpose(2, 0, 1))

    def _stages(self, steps: list[Step], state: Floats) -> list[Floats]:
        found = []
        for step in steps:
            state, stages, _ = self._scheme.forward(step, state)
            found.append(stages)
        return found

    def _by_caps(self, seeds: Floats) -> Floats:
        return seeds[len(self.problem.rates) :].reshape(-1, len(self.steps), len(_SAMPLES))

    def _by_sums(self, seeds: Floats) -> Floats:
        """(steps, stages, rates): every output is linear in the stages' rates r."""
        by_caps, weights = self._by_caps(seeds), self._scheme.weights
        own = by_caps.sum(axis=2).T
        later = np.cumsum(own[::-1], axis=0)[::-1] - own
        by_gains = np.hstack([np.tile(seeds[: len(self.problem.rates)], (len(own), 1)), later])
        by_sums = by_gains[:, None, :] * weights[:, None]
        by_sums[..., len(self.problem.rates) :] += np.einsum("ps,knp->nsk", self._hermite, by_caps)
        return by_sums * self._sizes[:, None, None]


def _hermite(weights: Floats) -> Floats:
    """(samples, stages): a total's gain within a step, by the cubic with its slopes at both ends."""
    gains = np.outer(_SAMPLES**2 * (3 - 2 * _SAMPLES), weights)
    gains[:, 0] += _SAMPLES * (1 - _SAMPLES) ** 2
    gains[:, -1] -= _SAMPLES**2 * (1 - _SAMPLES)
    return gains


def _steps(problem: Problem, level: int) -> list[Step]:
    """Even steps between the times at which a control changes, a coefficient jumps or a pulse could hide."""
    case, edges = problem.case, problem.edges
    end = float(edges[-1])
    timeline = Timeline(case.parameters, [*case.expressions, *problem.rates], end)
    switches = np.unique(timeline.local_switches[0])
    stops: list[Any] = [
        edges,
        timeline.jumps,
        timeline.landmarks,
        switches[: len(switches) * (len(switches) <= _MOST_SWITCHES)],
    ]
    steps = []
    for begin, stop in pairwise([0.0, *distinct(np.concatenate(stops), end).tolist(), end]):
        count, middle = math.ceil((stop - begin) / end * _FEWEST_STEPS - 1e-9) or 1, (begin + stop) / 2
        count, interval = count * 2**level, int(np.searchsorted(edges, middle)) - 1
        size = float(f"{(stop - begin) / count:.13g}")  # equal sizes share their factors
        steps += [Step(begin + index * size, size, interval, middle) for index in range(count)]
    return steps
