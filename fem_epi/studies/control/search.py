"""The search for the best schedule within the limits, from several starts.

Limits enter by the method of multipliers (Nocedal and Wright, Numerical Optimization, chapter 17), so that a
gradient takes one sweep however many there are. The multipliers are the limits' prices. The steps in time are
halved until halving them again changes nothing that matters.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from fem_epi.arrays import Floats
from fem_epi.errors import SolverError
from fem_epi.studies.control.descent import Descent, Solver, descend, outputs_at
from fem_epi.studies.runs import Runs

# All are relative: to the cost, or to a limit.
_GAP, _ROUGH_GAP, _STALLED_GAP = 1e-4, 1e-2, 3e-3  # aimed at; for comparing starts; accepted after a stall
_COST_ERROR, _ROUGH_ERROR = 3e-4, 3e-3  # of the steps. The optimum's cost feels only its square
_COUNT_MISS, _TOTAL_MISS, _ROUGH_MISS = 1e-5, 5e-5, 3e-3  # by which a limit may be missed
_ELSEWHERE, _BARRIER = 2e-2, 2e-3  # between two starts' costs; and of the cost halfway between them
_PENALTY, _MOST_PENALTY, _MOST_UPDATES, _MOST_ITERATIONS = 30.0, 1e9, 25, 1500
_FEW_SITES = 2000


@dataclass(frozen=True, eq=False)
class Found:
    """Where a search ended.

    Attributes:
        multipliers: for each limited output, the cost's fall as the limit rises by its own size.
        times: those of the samples of the limited totals.
    """

    values: Floats
    cost: float
    multipliers: Floats
    times: Floats
    penalty: float = _PENALTY
    converged: bool = False
    gap: float = np.inf


class Unreachable(Exception):
    """No schedule was found that meets the limits. `values` come nearest."""

    def __init__(self, values: Floats) -> None:
        self.values = values


@dataclass(frozen=True, eq=False)
class _Limits:
    """The limits on outputs: each one's most, size, weight in sums, and by how much it may be missed."""

    most: Floats
    size: Floats
    weight: Floats
    miss: Floats

    def excess(self, outputs: Floats) -> Floats:
        """Returns the excess over a point a little inside each limit, so as to end on the right side."""
        return (outputs[1:] - self.most) / self.size + self.miss


@dataclass(frozen=True, eq=False)
class _Lagrangian(_Limits):
    multipliers: Floats
    penalty: float
    scale: float

    def pulls(self, outputs: Floats) -> Floats:
        """The next multipliers."""
        return np.maximum(self.multipliers + self.penalty * self.scale * self.excess(outputs), 0)

    def __call__(self, outputs: Floats) -> tuple[float, Floats]:
        pulls = self.pulls(outputs)
        added = self.weight @ (pulls**2 - self.multipliers**2) / (2 * self.penalty * self.scale)
        return (outputs[0] + added) / self.scale, np.append(1, self.weight * pulls / self.size) / self.scale


@dataclass(frozen=True, eq=False)
class _Excess(_Limits):
    """The largest excess, with its corners rounded. It is flat once all limits are met."""

    sharpness: float

    def __call__(self, outputs: Floats) -> tuple[float, Floats]:
        excess = self.sharpness * np.append(0, self.excess(outputs))
        seeds = special.softmax(excess)[1:] / self.size * (excess.argmax() > 0)
        return float(special.logsumexp(excess)) / self.sharpness, np.append(0, seeds)


class Search:
    """Seeks a problem's optimum with a `solver`, which it replaces by finer ones.

    Attributes:
        iterations: of L-BFGS-B, in all.
        resolved: whether the steps in time became as short as they should.
    """

    def __init__(self, solver: Solver, runs: Runs) -> None:
        self.solver, self.problem, self._runs = solver, solver.problem, runs
        self.iterations, self.resolved, self._finer = 0, True, list[Any]()
        self._errors = np.zeros(len(self.problem.limits))  # of the steps, in each limited count
        case, self._middle = self.problem.case, self._even(0.5)
        # On a large mesh, no more is asked of the search than of a run.
        self._least_miss = case.require_time().tolerance / 3 * (len(case.start) > _FEW_SITES)
        self._least_miss = max(self._least_miss, solver.least_gap / 20)
        outputs = self._resolve(self.problem.start, _ROUGH_ERROR, None)
        self._usual = np.abs(outputs)
        if not self._usual.all() and (solved := self.solver.solve(self._middle)) is not None:
            self._usual = np.maximum(self._usual, np.abs(solved.outputs))
        sums = len(self.problem.rates)
        totals = self._usual[sums:].reshape(-1, len(self.solver.times)).max(axis=1)
        self._usual = np.append(self._usual[:sums], totals)
        self._usual[self._usual == 0] = 1.0

    def _even(self, share: Any) -> Floats:
        problem = self.problem
        return np.broadcast_to(problem.low + share * (problem.high - problem.low), problem.shape).copy()

    def best(self, starts: int, random: np.random.Generator) -> tuple[Found, list[float]]:
        """Returns the best schedule, and the costs at which other starts ended elsewhere."""
        own = 0.9 * self.problem.start + 0.1 * self._middle if starts == 1 else self.problem.start
        shape = *self.problem.shape[:2], 1  # even in space, so that it is the same on a finer mesh
        far = self._even(np.where(own.mean(axis=(1, 2), keepdims=True) < self._middle, 0.8, 0.2))
        points = [own, far, *(self._even(random.random(shape)) for _ in range(starts - 2))][:starts]
        self._require_reachable(points)
        if starts == 1:
            return self._polished(self._from(own, "searching")), []
        ends = [self._from(point, f"start {at} of {starts}") for at, point in enumerate(points, 1)]
        ends.sort(key=lambda end: (not end.converged, end.cost))
        best = self._polished(ends[0])
        return best, [end.cost for end in ends[1:] if end.converged and self._is_elsewhere(end, ends[0])]

    @property
    def budgets(self) -> Floats:
        """The limits on the counts, less the error of the present steps."""
        return self._limits().most[: len(self.problem.rates) - 1]

    def prices(self, found: Found) -> Floats:
        """Returns, for each limit, by how much the cost falls if it is one higher."""
        pulls = self.seeds(found)[1:]
        counts = len(self.problem.rates) - 1
        return np.append(pulls[:counts], pulls[counts:].reshape(-1, len(found.times)).sum(axis=1))

    def seeds(self, found: Found) -> Floats:
        """Returns the weight of each output in the Lagrangian."""
        limits = self._limits()
        return np.append(1, limits.weight * self._multipliers(found) / limits.size)

    def _limits(self) -> _Limits:
        limits, times = self.problem.limits, self.solver.times
        repeats = [1 if limit.is_count else len(times) for limit in limits]
        most = np.array([limit.most for limit in limits])
        size = np.where(most != 0, np.abs(most), self._usual[1:])
        most = most - self._errors
        weights = [[1.0] if limit.is_count else np.diff(times, prepend=0) / times[-1] for limit in limits]
        miss = [max(_COUNT_MISS if limit.is_count else _TOTAL_MISS, self._least_miss) for limit in limits]
        most, size, misses = (np.repeat(each, np.array(repeats, int)) for each in (most, size, miss))
        return _Limits(most, size, np.concatenate([[], *weights]), misses)

    def _multipliers(self, found: Found) -> Floats:
        """On the present steps, which may be finer than those of `found`."""
        counts = len(self.problem.rates) - 1
        nearest = np.minimum(
            np.searchsorted(found.times, self.solver.times * (1 - 1e-9)), len(found.times) - 1
        )
        return np.append(
            found.multipliers[:counts], found.multipliers[counts:].reshape(-1, len(found.times))[:, nearest]
        )

    def _scale(self, cost: float) -> float:
        return float(abs(cost) if abs(cost) > 1e-6 * self._usual[0] else self._usual[0])

    def _descend(self, merit: Any, values: Floats, gap: float, stage: str) -> Descent | None:
        gap = max(gap, self.solver.least_gap)
        if found := descend(self.solver, merit, values, gap, _MOST_ITERATIONS, self._runs, stage):
            self.iterations += found.iterations
        return found

    def _from(self, values: Floats, stage: str) -> Found:
        """A rough search. A start that cannot be solved is drawn toward the case's own values."""
        while (solved := self.solver.solve(values)) is None:
            near = np.allclose(values, self.problem.start)
            values = self.problem.start if near else self.problem.start + (values - self.problem.start) / 4
        start = Found(values, float(solved.outputs[0]), 0 * solved.outputs[1:], self.solver.times)
        return self._settled(start, True, stage)

    def _polished(self, found: Found) -> Found:
        """Searches on ever shorter steps, until those are accurate at the schedule that it finds."""
        self._resolve(found.values, _COST_ERROR, found)
        for _ in range(_MOST_UPDATES):
            found, solver, before = self._settled(found, False, "refining"), self.solver, self._limits()
            self._resolve(found.values, _COST_ERROR, found)
            if (
                self.solver is solver
                and (abs(self._limits().most - before.most) <= before.miss * before.size / 2).all()
            ):
                return found
        return replace(found, converged=False)

    def _settled(self, found: Found, rough: bool, stage: str) -> Found:
        """Moves the multipliers, with a descent for each, until the limits hold."""
        aim, missed = max(_ROUGH_GAP if rough else self._aim(found), self.solver.least_gap), np.inf
        gap = max(aim, _ROUGH_GAP / 10) if self.problem.limits else aim
        for _ in range(_MOST_UPDATES):
            limits, scale = self._limits(), self._scale(found.cost)
            merit = _Lagrangian(
                **vars(limits), multipliers=self._multipliers(found), penalty=found.penalty, scale=scale
            )
            end = self._descend(merit, found.values, gap, f"{stage}, cost {found.cost:.6g}")
            if (end is None or (end.blew_up and end.gap > max(gap, _STALLED_GAP))) and self._halve():
                found = replace(found, values=end.values) if end else found
                continue
            if end is None:
                return replace(found, converged=False)
            excess, pulls = limits.excess(end.outputs), merit.pulls(end.outputs)
            allowed = np.maximum(limits.miss, _ROUGH_MISS * rough)
            cost, new_scale = float(end.outputs[0]), self._scale(end.outputs[0])
            slack = (limits.weight * pulls) @ (np.maximum(-excess, 0) / allowed) / new_scale
            before, missed = missed, max(float((excess / allowed).max(initial=0)), float(slack))
            left = end.gap * scale / new_scale
            slow = missed > max(before / 4, 1) and (end.iterations > 0 or gap <= aim)
            penalty = min(found.penalty * (6 if slow else 1), _MOST_PENALTY)
            near = left <= max(aim, _STALLED_GAP, 3 * self.solver.least_gap)
            found = Found(
                end.values, cost, pulls, self.solver.times, penalty, bool(near and missed <= 1), left
            )
            aim = aim if rough else max(self._aim(found), self.solver.least_gap)
            if missed <= 1 and (left <= 1.5 * aim or (end.gap > gap and new_scale > scale / 1.5)):
                break
            gap = max(gap / 3, aim)
        return found

    def _aim(self, found: Found) -> float:
        """The gap to reach. A small budget moves the cost little, so it is judged by what it buys."""
        bought = found.multipliers[: len(self.problem.rates) - 1].sum() / self._scale(found.cost)
        return _GAP * float(np.clip(10 * bought, 1e-3, 1)) if bought else _GAP

    def _halve(self) -> bool:
        finer = self._next()
        if finer is not None:
            self.solver, self._finer = finer, []
        return finer is not None

    def _next(self) -> Solver | None:
        self._finer = self._finer or [self.solver.finer()]
        return self._finer[0]

    def _resolve(self, values: Floats, error: float, found: Found | None) -> Floats:
        """Halves the steps until the outputs at `values` are accurate, and returns those."""
        outputs = outputs_at(self.solver, values)
        while (finer := self._next()) is not None:
            better = outputs_at(finer, values)
            if outputs is not None and better is not None and self._agree(outputs, better, error, found):
                counts = len(self.problem.rates) - 1
                self._errors[:counts] = better[1 : counts + 1] - outputs[1 : counts + 1]
                self._errors *= 16 / 15  # by Richardson, for steps of order 4
                return outputs
            outputs = better
            self._halve()
        if outputs is None:
            raise SolverError(
                "the search cannot solve this case: its steps blow up, however short. Narrow control.free."
            )
        self.resolved = self.solver.method != "adjoint"
        return outputs

    def _agree(self, coarse: Floats, fine: Floats, error: float, found: Found | None) -> bool:
        sums, samples = len(self.problem.rates), len(self.solver.times)
        fine = np.append(fine[:sums], fine[sums:].reshape(-1, 2 * samples)[:, 1::2])
        changes, error = np.abs(fine - coarse), max(error, self._least_miss)
        if found is None:
            sizes = np.append(
                np.abs(fine[:sums]), np.full(len(fine) - sums, np.abs(fine[sums:]).max(initial=0))
            )
            return bool((changes <= error * sizes).all())
        limits = self._limits()
        # A limit that is far away needs no accuracy.
        allowed = np.maximum(limits.miss, -limits.excess(fine) / 2)
        allowed[: sums - 1] = np.maximum(
            allowed[: sums - 1], error
        )  # and a count's error is taken off its limit
        return bool(
            changes[0] <= error * self._scale(fine[0]) and (changes[1:] <= allowed * limits.size).all()
        )

    def _require_reachable(self, points: list[Floats]) -> None:
        """Raises Unreachable unless some schedule meets all limits."""
        if not self.problem.limits:
            return
        trials = [*points, self._even(0.0), self._even(1.0)]
        excesses = []
        for values in trials:
            outputs = outputs_at(self.solver, values)
            excesses.append(np.inf if outputs is None else self._worst(outputs))
            if excesses[-1] <= 0:
                return
        nearest = []
        for values in (trials[at] for at in np.argsort(excesses)[: len(points)] if excesses[at] < np.inf):
            for sharpness in (30.0, 300.0, 3000.0):
                merit = _Excess(**vars(self._limits()), sharpness=sharpness)
                if end := self._descend(merit, values, 1 / sharpness, "seeking a schedule within the limits"):
                    values, worst = end.values, self._worst(end.outputs)
                    if worst <= _ROUGH_MISS:
                        return
                    nearest.append((worst, values))
        if nearest:
            raise Unreachable(min(nearest, key=lambda pair: pair[0])[1])

    def _worst(self, outputs: Floats) -> float:
        limits = self._limits()
        return float((limits.excess(outputs) - limits.miss).max())

    def _is_elsewhere(self, other: Found, best: Found) -> bool:
        """Whether two ends differ in cost, or have higher ground between them."""
        scale = self._scale(best.cost)
        if other.cost - best.cost > _ELSEWHERE * scale:
            return True
        if (halfway := self.solver.solve((other.values + best.values) / 2)) is None:
            return False
        limits, weights = self._limits(), self.seeds(best)[1:]
        cost = halfway.outputs[0] + weights @ (halfway.outputs[1:] - limits.most)
        return bool(cost - other.cost > (_BARRIER + _ROUGH_MISS * bool(len(weights))) * scale)
