"""One case solved for many values of its parameters, with no reading, cautions or analysis in between."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import chain, pairwise

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.initial import initial_quantities, initial_state
from fem_epi.case.parameters import Parameters, mesh_quantities
from fem_epi.case.quantities import Formula, Quantity, Sources, formulas
from fem_epi.case.soundness import hold_boundaries
from fem_epi.errors import InputError, suggestion
from fem_epi.fem.integrals import Integrals
from fem_epi.fem.system import System
from fem_epi.model.arithmetic import number
from fem_epi.model.expressions import names_in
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

    totals: Floats  # (times, compartments)
    region_totals: Floats  # (times, regions, compartments)
    counts: Floats  # (times, counts)
    region_counts: Floats  # (times, regions, counts)
    effort: Counts
    warnings: tuple[str, ...]


class Solver:
    """Solves from t = 0 to the last of `times`. A solution depends on its own values alone."""

    def __init__(self, case: Case, times: Sequence[float] | Floats) -> None:
        self.times = [float(t) for t in times]
        if not self.times or self.times[0] < 0 or self.times[-1] <= 0 or not _rising(self.times):
            raise InputError("times: must rise, from 0 or later to a time above 0.")
        self.case = case
        self._time = replace(case.require_time(), end=self.times[-1])
        self._integrals = Integrals(case.mesh)
        self.regions, self.count_names = tuple(self._integrals.regions), tuple(counted_rates(case))
        sources = Sources(case.folder, self._time.calendar, self._time.end)
        self._starts = initial_quantities(case.document.get("initial", {}), case.model, case.mesh, sources)
        self._system = System(case, renumber=True)
        self._system.rate(0.0, case.start[self._system.order])  # builds the programs, which its copies share

    def case_at(self, values: Values) -> Case:
        """The case with these parameters replaced, and its start worked out again if that uses them.

        Only for stepping: its `document` is the old one, from which the analysis would rebuild finer cases.
        """
        case, known = self.case, self.case.parameters
        on_mesh = mesh_quantities(case.mesh).keys() - case.document.get("parameters", {}).keys()
        quantities = {name: q for name, q in known.quantities.items() if name not in on_mesh}
        for name, value in values.items():
            if name not in quantities:
                raise InputError(f"'{name}' is not a parameter. {suggestion(name, list(quantities))}")
            quantities[name] = value if isinstance(value, Quantity) else Formula(number(value))
        parameters, initial = Parameters(quantities, case.mesh, case.compartments), case.start
        if self._reads([e for start in self._starts.values() for e in formulas(start)], values):
            table = case.document["initial"]
            initial = initial_state(table, self._starts, case.model, parameters, case.folder)[0]
        changed = replace(case, parameters=parameters, start=initial.copy())
        hold_boundaries(changed)
        return changed

    def solve(self, values: Values) -> Solution:
        """Raises InputError or SolverError where the values allow no solution."""
        case = replace(self.case_at(values), time=self._time)
        if course := lsoda.course(case, Snapshot(0.0, case.start), self.times):
            return self._well_mixed(case, course)
        rows = []
        with _PreparedIntegrator(self._system.revalued(case)) as integrator:
            start = Snapshot(0.0, case.start, counted=np.zeros(integrator.stepper.incidence.shape))
            for snapshot in chain([start] * (self.times[0] == 0), integrator.snapshots(self.times)):
                state, integrals = snapshot.state, self._integrals
                rows.append((integrals.integrate(state), integrals.by_region(state), snapshot.counted))
        totals, region_totals, counted = map(np.array, zip(*rows, strict=True))
        return Solution(
            totals, region_totals, counted[:, 0], counted[:, 1:], snapshot.counts, snapshot.warnings
        )

    def _well_mixed(self, case: Case, course: lsoda.Course) -> Solution:
        totals, counts = course.states, course.integrals[:, EXCHANGES:]
        if self.times[0] == 0:
            totals, counts = np.vstack([case.start, totals]), np.pad(counts, ((1, 0), (0, 0)))
        return Solution(totals, totals[:, None][:, :0], counts, counts[:, None][:, :0], course.counts, ())

    def _reads(self, expressions: Sequence[sympy.Expr], values: Values) -> bool:
        return not values.keys().isdisjoint(self.case.parameters.needed_by(names_in(*expressions)))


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
