"""Refits at earlier dates, and scores the forecasts beside two that need no model."""

import math
from dataclasses import dataclass

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.errors import InputError
from fem_epi.fitting.bands import Predictions
from fem_epi.fitting.curvature import curvature_at
from fem_epi.fitting.forecast import forecast
from fem_epi.fitting.periods import SLACK, usual_spacing
from fem_epi.fitting.problem import Problem
from fem_epi.fitting.rows import Rows
from fem_epi.fitting.search import search
from fem_epi.fitting.wis import LEVELS, weighted_interval_score

_ORIGINS = 5
_HORIZONS = 2
_WEEK = 7  # rows, in a long daily series, whose weekdays differ
_LEAST_WEEKS = 6
_COMMON = 0.25  # of the most rows that end at one time


@dataclass(frozen=True)
class Forecast:
    """A forecast of one row, made at the time `origin`. `wis` is its weighted interval score."""

    origin: float
    ahead: int  # weeks for daily rows, and otherwise rows
    row: int
    observed: float
    model: float
    low: float
    high: float
    last_again: float
    trend: float
    converged: bool
    wis: float
    wis_last_again: float


class Backtest:
    """`everything` has all the rows with a value, those after `until` too. These are scored, never fitted."""

    def __init__(self, everything: Problem, until: float) -> None:
        self._everything, self.rows, time = everything, everything.rows, everything.case.require_time()
        times, counts = np.unique(everything.rows.end, return_counts=True)
        times = times[counts >= _COMMON * counts.max()]  # a gap or a falling total moves one district's end
        spacing = usual_spacing(times)
        daily = math.isclose(spacing, 1) and time.unit.lower() in ("", "d", "day", "days")
        fitted = times[times <= until * (1 + SLACK)]
        self._lag = _WEEK if daily and len(fitted) >= _LEAST_WEEKS * _WEEK else 1
        self.period = self._lag * spacing
        possible = fitted[max(2 * self._lag, len(fitted) // 3) :]
        possible = possible[possible + _HORIZONS * self.period <= times[-1] * (1 + SLACK)]
        if not len(possible):
            raise InputError(
                f"--backtest: the data have only {len(times)} times, of which {len(fitted)} are fitted. "
                "It needs at least 5, of which 3 are fitted. Add rows, or raise fit.until."
            )
        self.origins = np.unique(possible[np.linspace(len(possible) - 1, 0, _ORIGINS).round().astype(int)])

    def forecasts(self, starts: int, random: np.random.Generator) -> list[Forecast]:
        """The first refit starts at the typed values and the others at the last, so none sees ahead."""
        found, start = list[Forecast](), self._everything.unknowns.start
        for number, origin in enumerate(map(float, self.origins), 1):
            problem = self._everything.up_to(origin)
            problem.solves.stage = f"backtest {number} of {len(self.origins)}"
            best = search(problem, start, starts if number == 1 else 1, random).best
            predictions = Predictions(problem, best, curvature_at(problem, best), None, random)
            found += self._from(origin, predictions)
            start = problem.carried_on(best.point)
        return found

    def _from(self, origin: float, predictions: Predictions) -> list[Forecast]:
        """A suppressed count is not scored, since its value is not known."""
        rows, simple = self._everything.rows, dict[int, tuple[float, float, Floats]]()
        ahead = np.ceil((rows.end - origin) / self.period - SLACK).astype(int)
        for own in rows.curves().values():
            seen = own[ahead[own] <= 0]
            for number, row in enumerate(own[(ahead[own] > 0) & (ahead[own] <= _HORIZONS)]):
                if len(seen) >= 2 * self._lag and not rows.margin[row]:
                    simple[row] = self._simple(rows, seen, row, number)
        if not simple:
            return []
        outlook, found = forecast(predictions, rows[list(simple)]), []
        bands, converged = outlook.bands, predictions.best.converged
        for at, (row, (again, trend, quantiles)) in enumerate(simple.items()):
            model, observed = (bands.middle[at], bands.low[at], bands.high[at]), rows.value[row]
            wis = weighted_interval_score(np.array([outlook.quantiles[at], quantiles]), observed).tolist()
            found.append(Forecast(origin, ahead[row], row, observed, *model, again, trend, converged, *wis))
        return found

    def _simple(self, rows: Rows, seen: Indices, row: int, number: int) -> tuple[float, float, Floats]:
        """The last period again; that times its ratio to the one before; and quantiles about the first.

        Those are of the curve's past changes with either sign, like the baseline of Cramer et al. (PNAS 119,
        e2113561119, 2022).
        """
        lag = self._lag
        recent: Floats = rows.value[seen] * _lengths(rows, row) / _lengths(rows, seen)
        again = recent[number % lag - lag]
        last, before = np.abs(recent[-lag:]).sum(), np.abs(recent[-2 * lag : -lag]).sum()
        offset = 0.5 if np.all(rows.value[seen] % 1 == 0) else 0.0  # whole counts may be zero by chance
        ratio = (last + offset) / (before + offset) if before + offset else 1.0
        steps = 1 + number // lag
        changes = (recent[lag:] - recent[:-lag]) * math.sqrt(steps)
        quantiles = again + np.quantile([*changes, *-changes], LEVELS)
        return float(again), float(again * ratio**steps), quantiles.clip(0 if recent.min() >= 0 else -np.inf)


def _lengths(rows: Rows, chosen: Indices | int) -> Floats:
    adds_up = np.array([series.adds_up for series in rows.all_series])[rows.series[chosen]]
    return np.where(adds_up, rows.end[chosen] - np.nan_to_num(rows.begin[chosen]), 1.0)


def scores(forecasts: list[Forecast], rows: Rows) -> list[dict[str, object]]:
    """Returns the mean errors, scores and share inside the bands, by series and horizon."""
    groups: dict[tuple[int, int], list[Forecast]] = {}
    for each in forecasts:
        groups.setdefault((rows.series[each.row], each.ahead), []).append(each)
    return [
        {
            "series": rows.all_series[series].name,
            "ahead": int(ahead),
            "forecasts": len(own),
            **{
                name: float(np.mean([abs(getattr(each, name) - each.observed) for each in own]))
                for name in ("model", "last_again", "trend")
            },
            **{
                name: float(np.mean([getattr(each, name) for each in own]))
                for name in ("wis", "wis_last_again")
            },
            "coverage": float(np.mean([each.low <= each.observed <= each.high for each in own])),
        }
        for (series, ahead), own in sorted(groups.items())
    ]
