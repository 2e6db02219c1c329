"""The reports to come: rates drift, and a curve that stands off the model stays off it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.building import vary
from fem_epi.errors import SolverError
from fem_epi.fitting.bands import REPORTS, Bands, Predictions, blocks
from fem_epi.fitting.drift import Drift
from fem_epi.fitting.offsets import Offsets
from fem_epi.fitting.rows import Rows
from fem_epi.fitting.tasks import Means
from fem_epi.fitting.wis import LEVELS

_PATHS, _SLOW_PATHS = 200, 60  # solves
# For offsets, in log-likelihood. Fitted steps have evened the residuals out, so a slight sign is enough.
# Without them, the forecast stays a run of the fitted case unless the data plainly speak against that.
_SLIGHT_EVIDENCE, _FIRM_EVIDENCE = 1.0, 7.0


@dataclass(frozen=True, eq=False)
class Outlook:
    """A forecast of some rows.

    Attributes:
        middle: the model's mean at the estimates, with each curve's offset.
        quantiles: (rows, LEVELS), those of the reports.
        drift: by rate, what the variance of its logarithm gains in a unit of time.
        offsets: by series that has them, their typical change from one row to the next.
    """

    middle: Floats
    quantiles: Floats
    drift: dict[str, float]
    offsets: dict[str, float]

    @property
    def bands(self) -> Bands:
        return Bands(self.middle, *self.quantiles[:, np.isin(LEVELS, [0.025, 0.975])].T)


def forecast(predictions: Predictions, rows: Rows) -> Outlook:
    """Forecasts `rows`, which follow the fitted ones. Raises SolverError if too many of its solves fail."""
    problem, best = predictions.problem, predictions.best
    drift = Drift(problem, best, rows.end)
    points, middle, paths = _paths(predictions, drift, rows)
    evidence = _SLIGHT_EVIDENCE if drift.variances else _FIRM_EVIDENCE
    quantiles, spreads = np.empty((len(rows), len(LEVELS))), {}
    for series in np.unique(rows.series):
        own, seen = np.flatnonzero(rows.series == series), np.flatnonzero(problem.rows.series == series)
        offsets = Offsets(problem.rows[seen], best.means[seen], evidence) if len(seen) else None
        if offsets and offsets.scatter:
            middle[own] = offsets.expected(best.means[seen], rows[own], middle[own])
            spreads[rows.all_series[series].name] = float(offsets.scatter.lasting) ** 0.5
            simulated = partial(
                offsets.reports, predictions.fitted_means(points, seen), random=predictions.random
            )
        else:
            simulated = partial(predictions.reports)
        for block in blocks(own):
            reports = simulated(rows[block], np.resize(paths[:, block], (REPORTS, len(block))))
            quantiles[block] = np.quantile(reports, LEVELS, axis=0).T
    return Outlook(middle, quantiles, drift.variances, spreads)


def _paths(predictions: Predictions, drift: Drift, rows: Rows) -> tuple[Floats, Floats, Floats]:
    """The points that were drawn, the means at the estimates, and those of each point as rates drift."""
    problem, constants = predictions.problem, predictions.problem.unknowns.constants
    case = vary(problem.case, {"parameters": drift.parameters})
    task = Means(f"forecast {rows.checksum} of {problem.name}", case, rows, problem.implicit)
    count = _PATHS if problem.in_lanes or not case.mesh else _SLOW_PATHS
    points, walks = predictions.points(count), drift.paths(count, predictions.random)
    batch = [constants(point) | walk for point, walk in zip(points, walks, strict=True)]
    middle, *outcomes = problem.solves(task, [constants(predictions.best.point), *batch])
    solved = [at for at, outcome in enumerate(outcomes) if not isinstance(outcome, str)]
    if isinstance(middle, str) or len(solved) < 0.9 * count:
        raise SolverError(next(outcome for outcome in [middle, *outcomes] if isinstance(outcome, str)))
    return points[solved], middle.copy(), np.array([outcomes[at] for at in solved])
