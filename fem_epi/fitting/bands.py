"""Where 95% of reports should fall: about the fit, and past it as a forecast in which rates drift."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.building import vary
from fem_epi.errors import SolverError
from fem_epi.fitting.curvature import Curvature
from fem_epi.fitting.noise import NORMAL, Noise
from fem_epi.fitting.periods import usual_spacing
from fem_epi.fitting.problem import Problem
from fem_epi.fitting.rows import Rows
from fem_epi.fitting.sampling import Draws
from fem_epi.fitting.scoring import Estimate
from fem_epi.fitting.settings import as_time
from fem_epi.fitting.tasks import Means
from fem_epi.model.expressions import words_in

_REPORTS = 2000  # simulated, for each band
_PATHS, _PATHS_ON_MESH = 200, 60  # solves for a forecast
_MOST_KNOTS = 8
_WIDEST = 1.0  # error; along a vaguer direction, the normal's straight line leaves the fits that are good


@dataclass(frozen=True, eq=False)
class Bands:
    middle: Floats
    low: Floats
    high: Floats


@dataclass(frozen=True, eq=False)
class Predictions:
    """`draws` take the place of the normal approximation."""

    problem: Problem
    best: Estimate
    curvature: Curvature
    draws: Draws | None
    random: np.random.Generator

    def about_fit(self) -> Bands:
        link, best = self.problem.link, self.best
        assert best.slopes is not None
        if self.draws:
            means = self.draws.means[self._resampled(self.draws, _REPORTS)]
        else:
            shifts = (
                self.random.normal(size=(_REPORTS, self._root().shape[1])) @ (best.slopes @ self._root()).T
            )
            means = link.inverse(link(best.means) + np.clip(shifts, -30, 30))
        return self._bands(self.problem.rows, best.means, means)

    def forecast(self, rows: Rows) -> tuple[Bands, dict[str, float]]:
        """Also the drift of each rate: the variance that its logarithm gains in a unit of time."""
        problem, unknowns = self.problem, self.problem.unknowns
        drift = _Drift(problem, self.best, rows)
        task = Means(
            f"forecast {rows.checksum} of {problem.name}",
            vary(problem.case, {"parameters": drift.parameters}),
            rows,
            problem.implicit,
        )
        count = _PATHS if problem.in_lanes or not problem.case.mesh else _PATHS_ON_MESH
        paths = zip(self._points(count), drift.paths(count, self.random), strict=True)
        batch = [unknowns.constants(self.best.point), *(unknowns.constants(at) | path for at, path in paths)]
        middle, *outcomes = problem.solves(task, batch)
        means = [outcome for outcome in outcomes if not isinstance(outcome, str)]
        if isinstance(middle, str) or len(means) < 0.9 * count:
            reason = next(outcome for outcome in [middle, *outcomes] if isinstance(outcome, str))
            raise SolverError(reason)
        return self._bands(rows, middle, np.resize(means, (_REPORTS, len(rows)))), drift.variances

    def _root(self) -> Floats:
        directions, errors, _ = np.linalg.svd(self.curvature.posterior.root, full_matrices=False)
        return directions * np.minimum(errors, _WIDEST)

    def _points(self, count: int) -> Floats:
        if self.draws:
            return self.draws.points[self._resampled(self.draws, count)]
        root, unknowns = self._root(), self.problem.unknowns
        shifts = _paired(count, root.shape[1], self.random) @ root.T
        return np.clip(self.best.point + shifts, unknowns.lower, unknowns.upper)

    def _resampled(self, draws: Draws, count: int) -> Any:
        return self.random.choice(len(draws.weights), count, p=draws.weights)

    def _bands(self, rows: Rows, middle: Floats, means: Floats) -> Bands:
        levels, shrinkage = self.problem.noise.levels(self.best.means), self.curvature.shrinkage
        reports = np.full(means.shape, math.nan)
        for group in Noise(rows).groups:
            if group.name in levels:  # residuals are smaller than the noise, so its level is corrected
                level = levels[group.name] + math.log(shrinkage) * (-0.5 if group.kind == NORMAL else 1)
                reports[:, group.rows] = group.draw(means.T, level, self.random).T
        return Bands(middle, *np.quantile(reports, [0.025, 0.975], axis=0))


def _paired(count: int, size: int, random: np.random.Generator) -> Floats:
    """Standard normal draws, each with its opposite, so that few still centre on the estimate."""
    half = random.normal(size=(count // 2, size))
    return np.vstack([half, -half])


class _Drift:
    """Past the last fitted row, a fitted rate with steps keeps its last one, times a random walk.

    The walk moves as fast as the rate's fitted steps did. `parameters` is the table that says so.
    """

    def __init__(self, problem: Problem, best: Estimate, ahead: Rows) -> None:
        self._problem, self._best, self._last = problem, best, float(problem.rows.end.max())
        self._free = {each.constant for each in problem.unknowns}
        span = ahead.end.max() - self._last
        spacing = np.nan_to_num(usual_spacing(np.append(ahead.end, self._last)), nan=span)
        self._knots = np.linspace(0, span, min(math.ceil(span / spacing), _MOST_KNOTS) + 1)
        self.parameters, self.variances = dict(problem.unknowns.parameters), dict[str, float]()
        for name, entry in problem.unknowns.parameters.items():
            times: set[float] = set()
            self.parameters[name] = self._frozen(entry, times)
            if len(times) > 1 and (variance := self._variance(name, sorted(times))):
                self._multiply(name)
                self.variances[name] = variance

    def paths(self, count: int, random: np.random.Generator) -> list[dict[str, float]]:
        paths: list[dict[str, float]] = [{} for _ in range(count)]
        gaps = np.diff(self._knots)
        for name, variance in self.variances.items():
            walks = np.cumsum(
                random.permutation(_paired(count, len(gaps), random)) * np.sqrt(variance * gaps), axis=1
            )
            for path, walk in zip(paths, np.exp(walks), strict=True):
                path |= {f"_drift_{knot}_{name}": float(factor) for knot, factor in enumerate(walk)}
        return paths

    def _frozen(self, entry: Any, times: set[float]) -> Any:
        """With the free steps that no data have seen put off for good. Collects the others' `times`."""
        if not isinstance(entry, Mapping) or not self._is_free(entry):
            return entry
        if "times" not in entry:
            return {key: self._frozen(part, times) for key, part in entry.items()}
        case, values = self._problem.case, entry["values"]
        own = [as_time(time, "times", case) for time in entry["times"]]
        unseen = [at for at in range(1, len(own)) if own[at] >= self._last and self._is_free(values[at])]
        never = max(own[-1], case.require_time().end)
        own = [
            time if at < min(unseen, default=len(own)) else never * (1 + at) for at, time in enumerate(own)
        ]
        times.update(max(time, 0.0) for time in own if time < self._last)
        return {**entry, "times": own, "values": [self._frozen(part, times) for part in values]}

    def _is_free(self, entry: Any) -> bool:
        if isinstance(entry, Mapping | list):
            return any(map(self._is_free, entry.values() if isinstance(entry, Mapping) else entry))
        return not self._free.isdisjoint(words_in(entry))

    def _variance(self, name: str, times: list[float]) -> float:
        """Zero for a rate that is not positive throughout, whose logarithm cannot drift."""
        problem = self._problem
        fitted = vary(
            problem.case,
            {f"parameters.{k}": v for k, v in problem.unknowns.constants(self._best.point).items()},
        )
        means = np.array([np.mean(fitted.parameters.at(time, [name])[name]) for time in times])
        if means.min() <= 0:
            return 0.0
        squares = np.sum(np.diff(np.log(means)) ** 2)
        for tie, spread in zip(problem.priors.ties, self._best.spreads, strict=True):
            if tie.walks == name:  # its fitted steps are smoother than the walk that they estimate
                squares = max(squares, spread**2 * (len(times) - 1))
        return float(squares / (times[-1] - times[0]))

    def _multiply(self, name: str) -> None:
        factors = [f"_drift_{knot}_{name}" for knot in range(len(self._knots) - 1)]
        steps = {"times": [0, *(self._last + self._knots[:-1])], "values": [1, *factors]}
        highest = [
            high
            for each, (_, high) in zip(self._problem.unknowns, self._problem.unknowns.bounds, strict=True)
            if each.parameter == name
        ]
        drifting = f"_steady_{name}*_drift_{name}"
        self.parameters |= dict.fromkeys(factors, 1.0) | {
            f"_steady_{name}": self.parameters[name],
            f"_drift_{name}": steps,
            name: f"min({drifting}, {float(max(highest))!r})"
            if max(highest, default=math.inf) < math.inf
            else drifting,
        }
