"""How a fitted rate with steps goes on after the data.

Steps that the user placed are rare events, such as a lockdown. The rate keeps its last value, and may step
again, as often and as far as it did before.

The many steps of a random walk also follow the noise of the reports, and the last ones most. So the rate goes
on from a moving average of them, as in exponential smoothing (Muth, J. Am. Stat. Assoc. 55, 299, 1960), and
strays from it as far as its recent steps did.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.varying import with_values
from fem_epi.fitting.periods import usual_spacing
from fem_epi.fitting.problem import Problem
from fem_epi.fitting.scoring import Estimate
from fem_epi.fitting.settings import as_time
from fem_epi.model.expressions import words_in

_MOST_KNOTS = 8
_GAINS = np.linspace(0.2, 1, 9)  # the weights that a moving average may give to the newest step
# Fitted steps have seen later data, so they seem to foresee each other better than they could. Forecasts of
# real and simulated epidemics were best near this gain, and the steps must argue against it.
_USUAL_GAIN, _GAIN_SPREAD = 0.3, 0.1
_HALF_LIFE = 3  # steps, after which a change counts half toward the size of those to come
_WIDEST_JUMP = math.log(2)  # as a spread; the fall from free mixing to a lockdown happens only once
_CEILING = 2.0  # times its highest fitted step; a walk has no limit, but contacts have
_NEGLIGIBLE = 0.02  # a weight in that average


def paired(count: int, size: int, random: np.random.Generator) -> Floats:
    """Standard normal draws, each with its opposite, so that few still centre on the estimate."""
    half = random.normal(size=(count // 2, size))
    return np.vstack([half, -half])


@dataclass(frozen=True)
class _Jumps:
    """Changes of a logarithm at random, `frequency` times a unit of time, with a spread `size`."""

    frequency: float
    size: float
    gain = 1.0

    @classmethod
    def like(cls, logarithms: Floats, duration: float) -> "_Jumps":
        changes = np.diff(logarithms)
        size = math.sqrt(np.average(changes**2, weights=_recency(len(changes))))
        return cls(len(changes) / duration, min(size, _WIDEST_JUMP))

    @property
    def variance(self) -> float:
        return self.frequency * self.size**2

    def paths(self, count: int, gaps: Floats, random: np.random.Generator) -> Floats:
        jumps = np.tile(random.poisson(self.frequency * gaps, (count // 2, len(gaps))), (2, 1))
        return np.cumsum(self.size * np.sqrt(jumps) * paired(count, len(gaps), random), axis=1)


@dataclass(frozen=True)
class _Walk:
    """A logarithm that misses its moving average by `size` at each step, which lasts for `length`.

    The average takes up the share `gain` of each miss. The rest passes with the step.
    """

    gain: float
    size: float
    length: float

    @classmethod
    def like(cls, logarithms: Floats, length: float, least: float) -> "_Walk":
        """Returns a walk whose gain is the mean of all, each weighed by how well it foresaw the steps."""
        misses = np.abs([_misses(logarithms, gain) for gain in _GAINS])
        typical = np.maximum(misses.mean(axis=1), np.finfo(float).tiny)
        fit = -misses.shape[1] * np.log(typical) - ((_GAINS - _USUAL_GAIN) / _GAIN_SPREAD) ** 2 / 2
        gain = float(np.average(_GAINS, weights=np.exp(fit - fit.max())))
        size = math.sqrt(np.average(_misses(logarithms, gain) ** 2, weights=_recency(misses.shape[1])))
        return cls(gain, max(size, least), length)

    @property
    def variance(self) -> float:
        return (self.gain * self.size) ** 2 / self.length

    def paths(self, count: int, gaps: Floats, random: np.random.Generator) -> Floats:
        misses, steps = self.size * paired(count, len(gaps), random), gaps / self.length
        lasting = np.cumsum(self.gain * misses * np.sqrt(steps), axis=1)
        return lasting + (1 - self.gain) * misses / np.sqrt(steps.clip(1))


def _misses(values: Floats, gain: float) -> Floats:
    """How far each value lies from the moving average of those before it."""
    average, misses = values[0], []
    for value in values[1:]:
        misses.append(value - average)
        average += gain * misses[-1]
    return np.array(misses)


def _recency(count: int) -> Floats:
    return 0.5 ** (np.arange(count)[::-1] / _HALF_LIFE)


class Drift:
    """The rates of a fit after its last row.

    Attributes:
        parameters: the [parameters] table in which they drift. Each factor of the drift is a constant.
        variances: by rate, what the variance of its logarithm gains in a unit of time.
    """

    def __init__(self, problem: Problem, best: Estimate, ends: Floats) -> None:
        """`ends` are the times that are forecast."""
        self._problem, self._best, self._last = problem, best, float(problem.rows.end.max())
        self._free = {each.constant for each in problem.unknowns}
        self._fitted = with_values(problem.case, problem.unknowns.constants(best.point))
        span = ends.max() - self._last
        spacing = np.nan_to_num(usual_spacing(np.append(ends, self._last)), nan=span)
        self._knots = np.linspace(0, span, min(math.ceil(span / spacing), _MOST_KNOTS) + 1)
        self.parameters, self._laws = dict(problem.unknowns.parameters), dict[str, _Jumps | _Walk]()
        self._room: dict[str, float] = {}  # how far each rate's logarithm may rise
        for name, entry in problem.unknowns.parameters.items():
            times: set[float] = set()
            self.parameters[name] = self._carried_on(entry, times, gain=1.0)
            if len(times) > 1 and (law := self._law(name, np.array(sorted(times)))) and law.variance:
                self._laws[name] = law
                self._multiply(name, self._carried_on(entry, times, law.gain))
        self.variances = {name: law.variance for name, law in self._laws.items()}

    def paths(self, count: int, random: np.random.Generator) -> list[dict[str, float]]:
        """Draws the factors for an even number of futures."""
        paths: list[dict[str, float]] = [{} for _ in range(count)]
        for name, law in self._laws.items():
            walks = random.permutation(law.paths(count, np.diff(self._knots), random))
            for path, walk in zip(paths, np.exp(np.minimum(walks, self._room[name])), strict=True):
                path |= {f"_drift_{knot}_{name}": float(factor) for knot, factor in enumerate(walk)}
        return paths

    def _carried_on(self, entry: Any, times: set[float], gain: float) -> Any:
        """Puts off for good the free steps that no data have seen, and collects the `times` of the others.

        With a `gain` under 1, their moving average follows them.
        """
        if not isinstance(entry, Mapping) or not self._is_free(entry):
            return entry
        if "times" not in entry:
            return {key: self._carried_on(part, times, gain) for key, part in entry.items()}
        case, values = self._problem.case, [self._carried_on(part, times, gain) for part in entry["values"]]
        own = [as_time(time, "times", case) for time in entry["times"]]
        unseen = [at for at in range(1, len(own)) if own[at] >= self._last and self._is_free(values[at])]
        kept, never = min(unseen, default=len(own)), max(own[-1], case.require_time().end)
        own = [time if at < kept else never * (1 + at) for at, time in enumerate(own)]
        times.update(max(time, 0.0) for time in own if time < self._last)
        if gain < 1 and own[kept - 1] < self._last:
            own.insert(kept, self._last)
            values.insert(kept, self._average(values[:kept], gain))
        return {**entry, "times": own, "values": values}

    def _average(self, steps: list[Any], gain: float) -> str:
        """A formula for the moving geometric mean of `steps`, which follows each draw's own values."""
        weights = gain * (1 - gain) ** np.arange(len(steps))
        weights[-1] /= gain
        weights = weights[np.cumsum(weights[::-1])[::-1] > _NEGLIGIBLE]
        factors = []
        for step, weight in zip(reversed(steps), (weights / weights.sum()).tolist(), strict=False):
            self.parameters[name := f"_step_{len(self.parameters)}"] = step
            factors.append(f"{name}^{weight!r}")
        return "*".join(factors)

    def _is_free(self, entry: Any) -> bool:
        if isinstance(entry, Mapping | list):
            return any(map(self._is_free, entry.values() if isinstance(entry, Mapping) else entry))
        return not self._free.isdisjoint(words_in(entry))

    def _law(self, name: str, times: Floats) -> _Jumps | _Walk | None:
        """None for a rate that is not positive throughout, whose logarithm cannot drift."""
        groups = self._fitted.groups
        names = groups.members(name) if groups and name in groups.parameters else [name]
        values = [self._fitted.parameters.at(time, names) for time in times.tolist()]
        means = np.array([np.mean([np.mean(own[each]) for each in names]) for own in values])
        if means.min() <= 0 or min(np.min(own[each]) for own in values for each in names) < 0:
            return None
        self._room[name] = math.log(_CEILING * means.max() / means[-1])
        for tie in (tie for tie in self._problem.priors.ties if tie.walks == name):
            return _Walk.like(np.log(means), usual_spacing(times), tie.given or 0.0)
        # The time since the last step shows that steps are rarer, once it is longer than the usual wait.
        return _Jumps.like(np.log(means), max(times[-1], self._last - np.diff(times).mean()))

    def _multiply(self, name: str, steady: Any) -> None:
        factors = [f"_drift_{knot}_{name}" for knot in range(len(self._knots) - 1)]
        steps = {"times": [0, *(self._last + self._knots[:-1])], "values": [1, *factors]}
        unknowns = self._problem.unknowns
        highs = [
            high for each, (_, high) in zip(unknowns, unknowns.bounds, strict=True) if each.parameter == name
        ]
        drifting, highest = f"_steady_{name}*_drift_{name}", float(max(highs, default=math.inf))
        self.parameters |= dict.fromkeys(factors, 1.0) | {
            f"_steady_{name}": steady,
            f"_drift_{name}": steps,
            name: f"min({drifting}, {highest!r})" if highest < math.inf else drifting,
        }
