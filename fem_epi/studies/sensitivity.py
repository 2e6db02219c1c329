"""Which uncertain parameters matter to R0 and to each outcome."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.case.outcomes import INFECTIONS, PEAK
from fem_epi.errors import InputError, SolverError
from fem_epi.fitting.result import Fit
from fem_epi.stepping.batch.workers import Cores
from fem_epi.stepping.outcomes import outcomes_of
from fem_epi.strict_json import plain
from fem_epi.studies import indices, wording
from fem_epi.studies.comparison import with_fit
from fem_epi.studies.reproduction import R0, reproduction_numbers
from fem_epi.studies.runs import Runs, Sample, described
from fem_epi.studies.uncertain import Uncertainty, read_ranges, require_sampling, sobol_points
from fem_epi.words import listed

FORMAT = 1  # of sensitivity.json and the folder's tables
MEASURES = ("prcc", "first", "total")
_DRAWS_WELL_MIXED, _DRAWS_ON_MESH, _DRAWS_OF_FIT, _FEWEST_DRAWS = 2048, 256, 1000, 8
_MOMENTS, _COURSE_DRAWS = 40, 1024
_AGAINST, _NOTICEABLE = 0.05, 0.01  # the share against the trend and the total index that earn a warning
_ROUGH = 0.1  # a sampling error


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity:
    """Partial rank correlations and Sobol' indices of each outcome. Get one from `sensitivity`.

    Attributes:
        summary: what `fem-epi sensitivity --json` prints. The properties read it.

    The other attributes may change.
    """

    summary: dict[str, Any]
    case: Case
    columns: dict[str, Floats]  # the independent draws of each parameter
    values: dict[str, Floats]  # each outcome at those
    times: Floats
    courses: dict[str, Floats]  # for a curve, (measures, times, parameters)

    def __repr__(self) -> str:
        return f"<Sensitivity of {self.case.title!r}: {self.summary['headline']}>"

    @property
    def outcomes(self) -> dict[str, dict[str, dict[str, float | None]]]:
        """The `prcc`, `first` and `total` indices by outcome and parameter, each with an `_error`."""
        return self.summary["outcomes"]

    @property
    def warnings(self) -> list[str]:
        """Every warning that `fem-epi sensitivity` prints."""
        return self.summary["warnings"]


def sensitivity(case: Case | Fit, *, draws: int | None = None, seed: int = 0) -> Sensitivity:
    """Rank the parameters of [uncertain] by their effect, as `fem-epi sensitivity` does, but write nothing.

    Args:
        case: a case with an [uncertain] table. A fit without one gives the correlations on its own draws.
        draws: the size of each sample, rounded up to a power of 2. It takes (parameters + 2) times as many
            solves. By default 256 on a mesh and 2,048 well mixed.
        seed: the seed of the draws.

    Returns:
        The indices of R0 and of each outcome, with their sampling errors.

    Raises:
        InputError: a table is unusable. Nothing has been solved by then.
        SolverError: the case cannot be solved at its own values, or at most of the draws.
    """
    plan = SensitivityPlan(case, draws, seed)
    with Cores() as workers:
        return plan.carried_out(Runs(workers))


class SensitivityPlan:
    """A case's outcomes and samples, read and checked.

    The samples are A and B, and A with each column from B. A fit's draws are not independent of each other,
    as Sobol' indices need, so they are the only sample.
    """

    def __init__(self, source: Case | Fit, draws: int | None, seed: int) -> None:
        require_sampling(draws, seed, _FEWEST_DRAWS)
        self.case, futures, doubts = with_fit(source)
        self.case.require_time()
        ranges, self._seed = read_ranges(self.case), int(seed)
        self._uncertainty = uncertainty = Uncertainty(self.case, ranges, None if ranges else futures)
        if not uncertainty.constants:
            raise InputError(
                "uncertain: missing. Add the table, with a line like beta = { range = [0.3, 0.6] } for "
                "each parameter to be ranked."
            )
        self._case, kept, _ = uncertainty.prepared(self.case)
        self._names, labels = (
            [uncertainty.constants[at] for at in kept],
            [uncertainty.labels[at] for at in kept],
        )
        self._shown = [at for at, label in enumerate(labels) if label]
        self._labels, self._outcomes = [labels[at] for at in self._shown], outcomes_of(self._case)
        self.warnings = [*self.case.warnings, *(() if ranges else doubts), *uncertainty.warnings]
        if ranges:
            self._samples = self._crossed(draws or (_DRAWS_ON_MESH if self.case.mesh else _DRAWS_WELL_MIXED))
        else:
            self._samples = uncertainty.draws(int(draws or _DRAWS_OF_FIT), self._seed)[None][..., kept]
            self.warnings.append("A fit's draws depend on each other, so only the correlations are given.")
        if self._samples[:2, :, 0].size < 2 * len(self._shown) + 2:
            raise InputError(
                f"draws: too few for {len(self._shown)} parameters. Give {4 * len(self._shown)} or more."
            )

    def _crossed(self, draws: int) -> Floats:
        count, size = 2 ** math.ceil(math.log2(draws)), len(self._names)
        shares = sobol_points(count, 2 * size, self._seed)
        first, second = map(self._uncertainty.from_shares, np.hsplit(shares, 2))
        return np.array(
            [first, second, *(np.where(np.arange(size) == at, second, first) for at in range(size))]
        )

    def fingerprint(self) -> dict[str, Any]:
        """All on which a solve depends, but the values of the draws."""
        return plain(described(self._case) | {"uncertain": self._names})

    def carried_out(self, runs: Runs) -> Sensitivity:
        sample, shape = Sample(self._case, self._outcomes, by_region=False), self._samples.shape[:2]
        # A draw's samples are adjacent, so that the first solves make whole draws for the course in time.
        points, times = self._samples.swapaxes(0, 1).reshape(-1, len(self._names)), sample.gauge.curve_times
        moments = np.unique(np.linspace(0, len(times) - 1, _MOMENTS + 1).round().astype(int))[1:]
        sample.draw(runs, "outcomes", self._names, points, _COURSE_DRAWS * shape[0], moments)
        numbers, notes = reproduction_numbers(runs, self._case, self._names, points)
        found = {} if numbers is None else {R0: numbers}
        found |= {name: sample.values[:, 0, at] for at, (name, _) in enumerate(sample.gauge.columns)}
        values = {name: column.reshape(shape[::-1]).T for name, column in found.items()}
        warnings = [*self.warnings, *sample.warnings, *notes]
        if np.isnan(values[PEAK]).any(axis=0).mean() > 0.5:
            raise SolverError(f"too many draws fail. Narrow the ranges. {sample.warnings[-1]}")
        outcomes = {name: self._entries(name, own, warnings) for name, own in values.items()}
        curves = sample.curves.reshape(-1, shape[0], *sample.curves.shape[1:]).transpose(2, 1, 0, 3)
        courses = {
            each.name: self._measures(own, self._whole_draws(own))
            for each, own in zip(sample.gauge.curves, curves, strict=True)
        }
        summary = {
            "format": FORMAT,
            "headline": wording.sensitivity_headline(outcomes),
            "draws": shape[1],
            "solves": len(points),
            "failed": sample.failed,
            "seed": self._seed,
            "outcomes": outcomes,
            "warnings": [*warnings, *_roughness(outcomes)],
        }
        columns = dict(zip(self._labels, np.concatenate(self._samples[:2])[:, self._shown].T, strict=True))
        independent = {name: own[:2].ravel() for name, own in values.items()}
        return Sensitivity(summary, self.case, columns, independent, times[moments], courses)

    def _whole_draws(self, runs: Floats) -> Indices:
        """The draws of which no solve failed, some twice if need be: SciPy takes only a power of 2."""
        good = np.flatnonzero(~np.isnan(runs).any(axis=(0, 2)))
        return np.resize(good, runs.shape[1]) if len(good) and len(runs) > 1 else good

    def _measures(self, runs: Floats, draws: Indices) -> Floats:
        """(measures, outputs, parameters), from `runs` that are (samples, draws, outputs)."""
        found = np.full((len(MEASURES), runs.shape[2], len(self._shown)), np.nan)
        if len(draws):
            inputs, outputs = (
                np.concatenate(self._samples[:2, draws])[:, self._shown],
                np.concatenate(runs[:2, draws]),
            )
            found[0] = indices.partial_correlations(indices.ranks(inputs), indices.ranks(outputs))
            found[1:] = indices.sobol(runs[:, draws]) if len(runs) > 1 else np.nan
        return found

    def _entries(self, outcome: str, values: Floats, warnings: list[str]) -> dict[str, Any]:
        runs = values[..., None]
        draws, random = self._whole_draws(runs), np.random.default_rng(self._seed)
        found, errors = self._measures(runs, draws)[:, 0], np.full((len(MEASURES), len(self._shown)), np.nan)
        if not np.isnan(found).all():
            errors = self._errors(runs, draws, random) * math.sqrt(len(draws) / len(set(draws.tolist())))
        if len(runs) > 1 and len(draws):
            against = indices.against_trend(self._samples[:2, draws], runs[:, draws])[0]
            if names := listed(np.array(self._labels)[(against > _AGAINST) & (found[2] > _NOTICEABLE)]):
                warnings.append(
                    f"{outcome} is not monotone in {names}, so its PRCC misleads. Read the Sobol indices."
                )
        columns = {key: found[at] for at, key in enumerate(MEASURES)}
        columns |= {f"{key}_error": errors[at] for at, key in enumerate(MEASURES)}
        return plain(
            {name: {key: own[at] for key, own in columns.items()} for at, name in enumerate(self._labels)}
        )

    def _errors(self, runs: Floats, draws: Indices, random: np.random.Generator) -> Floats:
        """The ranks are taken once, since a resample's are nearly a linear function of them."""
        shape = *runs[:2, draws].shape[:2], -1
        inputs = indices.ranks(np.concatenate(self._samples[:2, draws])[:, self._shown]).reshape(shape)
        outputs, runs = indices.ranks(np.concatenate(runs[:2, draws])).reshape(shape), runs[:, draws]

        def measure(chosen: Indices) -> Floats:
            prcc = indices.partial_correlations(
                np.concatenate(inputs[:, chosen]), np.concatenate(outputs[:, chosen])
            )
            return np.vstack(
                [prcc, *(indices.sobol(runs[:, chosen]) if len(runs) > 1 else [prcc * np.nan] * 2)]
            )

        return indices.sampling_error(measure, len(draws), random)


def _roughness(outcomes: dict[str, Any]) -> Iterator[str]:
    entries = outcomes[INFECTIONS if INFECTIONS in outcomes else PEAK].values()
    worst = max(entry[f"{key}_error"] or 0.0 for entry in entries for key in MEASURES)
    if worst > _ROUGH:
        yield f"The sampling errors reach {worst:.2f}. Four times the --draws would halve them."
