"""One case solved for many values of its parameters, with no reading, cautions or analysis in between."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, pairwise

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.quantities import Quantity
from fem_epi.case.varying import with_values
from fem_epi.errors import InputError
from fem_epi.fem.integrals import Integrals
from fem_epi.fem.system import System
from fem_epi.model.program import Program, Value
from fem_epi.stepping import lsoda
from fem_epi.stepping.counts import Counts
from fem_epi.stepping.incidence import counted_rates
from fem_epi.stepping.integrator import Integrator, Snapshot
from fem_epi.stepping.stepper import EXCHANGES

_DIRECT_UNKNOWNS = 1000  # fewer than in a single run, since compiling is paid for once

Values = Mapping[str, float | Quantity]


@dataclass(frozen=True)
class Solution:
    """Each array has a row for each time. Counts are cumulative since t = 0."""

    totals: Floats  # (times, levels)
    region_totals: Floats  # (times, regions, levels)
    counts: Floats  # (times, counts)
    region_counts: Floats  # (times, regions, counts)
    effort: Counts
    warnings: tuple[str, ...]
    site_levels: Floats | None = None  # (times, sites, levels), if they were asked for


class Solver:
    """Solves from t = 0 to the last of `times`. A solution depends on its own values alone.

    `levels` are the densities that are integrated over the domain at those times: by default the
    compartments, or any expressions in them and the parameters.
    """

    def __init__(
        self,
        case: Case,
        times: Sequence[float] | Floats,
        levels: Sequence[sympy.Expr] | None = None,
        by_site: bool = False,
    ) -> None:
        self.by_site = by_site
        self.times = [float(t) for t in times]
        if not self.times or self.times[0] < 0 or self.times[-1] <= 0 or not _rising(self.times):
            raise InputError("times: must rise, from 0 or later to a time above 0.")
        self.case, self.levels = case, tuple(case.model.symbols if levels is None else levels)
        self._levels = Program(self.levels)
        self.time = replace(case.require_time(), end=self.times[-1])
        self._integrals = Integrals(case.mesh)
        self.regions, self.count_names = tuple(self._integrals.regions), tuple(counted_rates(case))

    @cached_property
    def _system(self) -> System:
        system = System(self.case, renumber=True)
        system.rate(0.0, self.case.start[system.order])  # builds the programs, which its copies share
        return system

    def solve(self, values: Values) -> Solution:
        """Raises InputError or SolverError where the values allow no solution."""
        case = replace(with_values(self.case, values), time=self.time)
        if course := lsoda.course(case, Snapshot(0.0, case.start), self.times):
            return self._well_mixed(case, course)
        rows, states = [], []
        is_rebuilt = case.terms is not self.case.terms or case.model is not self.case.model
        system = System(case, renumber=True) if is_rebuilt else self._system.revalued(case)
        with _PreparedIntegrator(system) as integrator:
            start = Snapshot(0.0, case.start, counted=np.zeros(integrator.stepper.incidence.shape))
            for snapshot in chain([start] * (self.times[0] == 0), integrator.snapshots(self.times)):
                state, integrals = self._densities(case, snapshot.t, snapshot.state), self._integrals
                rows.append((integrals.integrate(state), integrals.by_region(state), snapshot.counted))
                states += [state] * self.by_site
        totals, region_totals, counted = map(np.array, zip(*rows, strict=True))
        integrated = totals, region_totals, counted[:, 0], counted[:, 1:]
        return Solution(*integrated, snapshot.counts, snapshot.warnings, np.array(states) if states else None)

    def _levels_along(self, case: Case, states: Floats) -> Floats:
        """The (times, levels) values of a well-mixed case, from its (times, compartments) states."""
        return self._densities(case, np.array(self.times), states)

    def _densities(self, case: Case, t: Value, state: Floats) -> Floats:
        values = case.parameters.at(t, self._levels.inputs.keys() - case.compartments)
        return self._levels.stacked(
            values | dict(zip(case.compartments, state.T, strict=True)), (len(state),)
        )

    def _well_mixed(self, case: Case, course: lsoda.Course) -> Solution:
        totals, counts = course.states, course.integrals[:, EXCHANGES:]
        if self.times[0] == 0:
            totals, counts = np.vstack([case.start, totals]), np.pad(counts, ((1, 0), (0, 0)))
        totals = self._levels_along(case, totals)
        integrated = totals, totals[:, None][:, :0], counts, counts[:, None][:, :0]
        return Solution(*integrated, course.counts, (), totals[:, None] if self.by_site else None)


class _PreparedIntegrator(Integrator):
    _resumable = False

    def __init__(self, system: System) -> None:
        self._prepared = system
        super().__init__(system.case, Snapshot(0.0, system.case.start))

    def _system(self, case: Case) -> System:
        return self._prepared

    def _direct_unknowns(self) -> float:
        usual = super()._direct_unknowns()
        return usual if self.system.case.mesh is None else min(usual, _DIRECT_UNKNOWNS)


def _rising(times: Sequence[float]) -> bool:
    return all(earlier < later for earlier, later in pairwise(times))
