"""Gathers what is known about an optimum, with a warning wherever it should not be trusted."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fem_epi.case.building import vary
from fem_epi.case.case import Case
from fem_epi.case.cautions import cautions
from fem_epi.errors import SolverError
from fem_epi.fitting import intervals, undetermined
from fem_epi.fitting.backtest import Backtest, Forecast, scores
from fem_epi.fitting.bands import Bands, Predictions
from fem_epi.fitting.basic_number import FittedNumber
from fem_epi.fitting.curvature import curvature_at
from fem_epi.fitting.doubts import doubts, few_rows, lopsided, rivals
from fem_epi.fitting.forecast import forecast
from fem_epi.fitting.futures import futures_of
from fem_epi.fitting.noise import POISSON
from fem_epi.fitting.problem import Problem
from fem_epi.fitting.profiles import TEXTBOOK, Profile, Profiler, ends_only
from fem_epi.fitting.result import FORMAT, Curves, Fit, r_squared
from fem_epi.fitting.rows import Rows
from fem_epi.fitting.sampling import TRUSTED, Draws, sample
from fem_epi.fitting.scoring import Estimate
from fem_epi.fitting.search import LARGE, Found, enough_for
from fem_epi.fitting.undetermined import listed

_BETTER = 0.1  # a gain in log-likelihood which shows that the search stopped short
_NEARLY_LINEAR = 0.005  # over such errors a profile would only add the solver's own
_CHEAP_UNKNOWNS, _CHEAP_WELL_MIXED = 5, 12


def _is_cheap(problem: Problem) -> bool:
    """Whether profiles would take no more than a few times as long as the search."""
    mesh, most = problem.case.mesh, _CHEAP_WELL_MIXED if problem.cheap else _CHEAP_UNKNOWNS
    return len(problem.unknowns) <= most and (mesh is None or len(mesh.sites) <= LARGE)


class Findings:
    """`better` holds the fits that profiles met and that beat the search's."""

    def __init__(self, problem: Problem, found: Found, notes: list[str]) -> None:
        self._problem, self._found, self._best, self._notes = problem, found, found.best, notes
        self._curvature = curvature_at(problem, found.best)
        self._converged, self._warnings = found.best.converged, doubts(problem, found.best, self._curvature)
        self._profiles, self._noise_profiles = dict[int, Profile](), dict[str, Profile]()
        self._method, self.better = "curvature", list[Estimate]()
        self._draws: Draws | None = None
        self._backtest: tuple[Rows, list[Forecast]] | None = None
        self._entries: dict[str, Any] = {
            "R0": None,
            "drift": {},
            "offsets": {},
            "posterior": None,
            "backtest": None,
        }

    def add_intervals(self, profile: bool) -> None:
        """Along a curved ridge the curvature misleads, so profiles are followed wherever they cost little."""
        problem, curvature = self._problem, self._curvature
        profiler = Profiler(problem, self._best, curvature, TEXTBOOK if profile else ends_only(curvature))
        errors, every = curvature.posterior.errors, range(len(problem.unknowns))
        nearly_linear = np.all(errors[np.isfinite(errors)] < _NEARLY_LINEAR)
        if profile:
            self._method = "profile"
            self._add_profiles(profiler, every)
            self._add_noise_profiles(profiler)
            self._warnings += few_rows(problem, curvature)
        elif self._converged and not nearly_linear and _is_cheap(problem):
            self._method = "adjusted profile"
            self._add_profiles(profiler, [index for index in every if math.isfinite(errors[index])])
        elif self._converged and not nearly_linear:
            problem.solves.stage = "checking the intervals"
            self._warnings += lopsided(problem, self._best, curvature)
        self._add_basic_number(profiler)

    def _add_profiles(self, profiler: Profiler, chosen: Sequence[int]) -> None:
        for number, index in enumerate(chosen, 1):
            name = self._problem.unknowns.names[index]
            self._problem.solves.stage = f"profile of {name} ({number} of {len(chosen)})"
            self._profiles[index] = self._checked(name, profiler.of_unknown(index))

    def _add_noise_profiles(self, profiler: Profiler) -> None:
        for group in (group for group in self._problem.noise.groups if group.kind != POISSON):
            self._problem.solves.stage = f"profile of the noise's {group.name}"
            self._noise_profiles[group.name] = self._checked(group.name, profiler.of_noise(group))

    def _add_basic_number(self, profiler: Profiler) -> None:
        """The number that `stability` leads with and, where that is another, R0 at t = 0 too."""
        self._problem.solves.stage = "R0"
        number = FittedNumber(self._problem, self._best.point, leading=True)
        entry = self._number_entry(number, profiler)
        self._entries["headline_R0"] = entry and {"name": number.name, **entry}
        if number.name != "R0":
            entry = self._number_entry(FittedNumber(self._problem, self._best.point, leading=False), profiler)
        self._entries["R0"] = entry

    def _number_entry(self, number: FittedNumber, profiler: Profiler) -> intervals.Entry | None:
        entry = number.from_curvature(self._curvature)
        if self._profiles and entry and number.gradient is not None and 0 < entry["error"] < math.inf:
            own = self._checked(number.name, profiler.of_combination(number.gradient))
            known = [
                *number.interval(own, self._profiles.values()),
                *([] if own.reliable else entry["interval"]),
            ]
            entry["interval"] = [min(known), max(known)]
        return entry

    def _checked(self, name: str, profile: Profile) -> Profile:
        if min(profile.drops) < -max(_BETTER, 2 * enough_for(self._problem)):
            self._converged = False
            self.better.append(profile.lowest)
            self._warnings.append(
                f"The profile of {name} found a fit better by {-min(profile.drops):.3g} in log-likelihood. "
                "Start nearer to its lowest point, or raise fit.starts."
            )
        elif not profile.reliable:
            self._warnings.append(
                f"The profile of {name} did not converge, or met values at which the case fails. "
                "Its interval may be too narrow."
            )
        return profile

    def add_draws(self, random: np.random.Generator) -> None:
        problem, normal = self._problem, self._curvature.posterior
        if normal.flat.size:
            flat = np.array(problem.unknowns.names)[np.isinf(normal.errors)]
            self._warnings.append(
                f"No draws were made: nothing limits {listed(flat)}, so there is no posterior. Give a prior."
            )
            return
        problem.solves.stage = "sampling"
        self._draws = sample(problem, self._best, self._curvature, random)
        self._entries["posterior"] = intervals.posterior_entry(problem, self._draws)
        if len(vague := undetermined.vague(problem, self._best, normal)):
            names = listed(np.array(problem.unknowns.names)[vague])
            self._warnings.append(f"The draws may miss a long tail of {names}. Give a prior to bound it.")
        if self._draws.effective < TRUSTED:
            self._warnings.append(
                f"The draws are worth only {self._draws.effective:.0f} independent ones, too few to trust. "
                "The posterior is far from normal: free fewer parameters, give priors, or use --profile."
            )

    def add_bands(self, data: Rows, random: np.random.Generator) -> None:
        problem, best = self._problem, self._best
        draws = self._draws if self._draws and self._draws.effective >= TRUSTED else None
        predictions = Predictions(problem, best, self._curvature, draws, random)
        rows = data.continued(problem.case.require_time().end)
        fitted = rows.seen_by(problem.rows.end.max())
        columns = np.full((4, len(rows)), math.nan)
        columns[:, fitted] = *vars(predictions.about_fit()).values(), problem.noise.working(best.means)[0]
        if not fitted.all():
            problem.solves.stage = "forecast"
            try:
                outlook = forecast(predictions, rows[~fitted])
                self._entries |= {"drift": outlook.drift, "offsets": outlook.offsets}
                columns[:3, ~fitted] = list(vars(outlook.bands).values())
            except SolverError as error:
                self._warnings.append(f"There is no forecast, since too many of its runs fail: {error}")
        regions = list(problem.case.mesh.regions) if problem.case.mesh else []
        self._curves = Curves(rows, fitted, Bands(*columns[:3]), columns[3], regions)
        self._futures = futures_of(predictions, rows[~fitted])

    def add_backtest(self, backtest: Backtest, starts: int, random: np.random.Generator) -> None:
        try:
            forecasts = backtest.forecasts(starts, random)
        except SolverError as error:
            self._warnings.append(f"There is no backtest, since one of its forecasts fails: {error}")
            return
        self._backtest = backtest.rows, forecasts
        if stuck := {each.origin for each in forecasts if not each.converged}:
            self._warnings.append(f"{len(stuck)} of the backtest's refits did not converge; all are scored.")
        self._entries["backtest"] = {
            "origins": backtest.origins.tolist(),
            "period": backtest.period,
            "scores": scores(forecasts, backtest.rows),
        }

    def fit(self, case: Case, seed: int) -> Fit:
        problem, best, unknowns = self._problem, self._best, self._problem.unknowns
        around = problem, best, self._curvature
        bounds = undetermined.on_bounds(problem, best)
        vague, reasons = self._undetermined(bounds)
        fitted = vary(case, {"parameters": unknowns.fitted_parameters(best.point)})
        ties = zip(problem.priors.ties, best.spreads.tolist(), strict=True)
        skill = problem.rows.skill(best.means)
        if skill is not None and skill < 0 and len(problem.rows) > 2:
            reasons.append(
                "The fit is no closer to the data than a flat line through each curve's mean. If the data do "
                "rise or fall, the model misses it: free more parameters, or give a rate steps."
            )
        summary = {
            "format": FORMAT,
            "headline": self._headline(bounds, vague),
            "converged": self._converged,
            "log_likelihood": -problem.noise.cost(best.means),
            "r_squared": r_squared(problem.rows.value, best.means),
            "skill": skill,
            "undetermined": vague,
            "on_bound": [unknowns.names[index] for index in bounds],
            "intervals": self._method,
            "parameters": intervals.parameter_entries(*around, self._profiles, self._method == "profile"),
            "noise": intervals.noise_entries(*around, self._noise_profiles),
            "spreads": {tie.name: spread for tie, spread in ties},
            **self._entries,
            "curves": self._curve_entries(),
            "rows": len(problem.rows),
            "solves": problem.solves.count,
            "seed": int(seed),
            "warnings": [*reasons, *self._warnings, *cautions(fitted)],
            "notes": self._notes,
        }
        if (draws := self._draws) is None:
            return Fit(fitted, summary, self._curves, None, None, self._backtest, self._futures)
        columns = dict(zip(unknowns.names, unknowns.values(draws.points).T, strict=True))
        return Fit(fitted, summary, self._curves, columns, draws.weights, self._backtest, self._futures)

    def _undetermined(self, bounds: dict[int, float]) -> tuple[list[str], list[str]]:
        """The names, and sentences that explain them."""
        problem, best, names = self._problem, self._best, np.array(self._problem.unknowns.names)
        faded = [
            index for index, bound in bounds.items() if bound == 0 and problem.unknowns.logarithmic[index]
        ]
        vague = np.setdiff1d(undetermined.vague(problem, best, self._curvature.from_data), faded).astype(int)
        unknowns = problem.unknowns
        sentences = undetermined.explained(problem, best, self._curvature, vague)
        wide = [
            index
            for index, profile in self._profiles.items()
            if unknowns.logarithmic[index]
            and np.ptp(np.clip(profile.interval, unknowns.lower[index], unknowns.upper[index]))
            > 2 * math.log(10)
        ]
        if wide := sorted({*wide} - {*vague, *faded}):
            sentences.append(f"By their profiles, the data leave {listed(names[wide])} open a hundredfold.")
        torn, told = rivals(problem, self._found, self._curvature, self._profiles)
        return names[sorted({*vague, *wide, *torn})].tolist(), sentences + told

    def _headline(self, bounds: dict[int, float], vague: list[str]) -> str:
        names = self._problem.unknowns.names
        ends = listed([f"{names[index]} = {bound:g}" for index, bound in bounds.items()] or [""])
        if not self._converged:
            opening = "The fit did not converge, so its values and intervals cannot be trusted"
            return f"{opening}; it ended on a bound: {ends}." if bounds else f"{opening}."
        opening = f"The fit ended on a bound: {ends}" if bounds else "The fit converged"
        return f"{opening}, but the data do not determine {listed(vague)}." if vague else f"{opening}."

    def _curve_entries(self) -> list[dict[str, Any]]:
        rows, means = self._problem.rows, self._best.means
        return [
            {
                "series": rows.all_series[series].name,
                "region": self._curves.place(region) or None,
                "rows": len(own),
                "r_squared": r_squared(rows.value[own], means[own]),
            }
            for (series, region), own in rows.curves().items()
        ]
