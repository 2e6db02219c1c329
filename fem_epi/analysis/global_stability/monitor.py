"""The observer that gives a run its Lyapunov column, its bounds and its nearest equilibrium."""

import math
from copy import deepcopy
from typing import Any

from fem_epi.analysis.global_stability.functionals import Candidate, prepare
from fem_epi.analysis.global_stability.records import BoundsRecord, FunctionalRecord
from fem_epi.analysis.global_stability.setting import Setting
from fem_epi.analysis.global_stability.statements import NOT_ESTABLISHED, Report, stated
from fem_epi.analysis.problem.next_generation import split
from fem_epi.analysis.problem.tallies import acting_part
from fem_epi.analysis.reproduction.radius import spectral_radius
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.fem.integrals import Integrals
from fem_epi.model.lyapunov import read_functionals
from fem_epi.strict_json import plain


class RunMonitor:
    """Follows a run's states, which are sites by compartments, through `integrals` alone.

    Attributes:
        columns: the extra columns of totals.csv, for which `observe` returns the values.
    """

    def __init__(self, case: Case, integrals: Integrals | None = None) -> None:
        self._case, self._integrals = case, integrals or Integrals(case.mesh)
        setting, tolerance = Setting(case), case.require_time().tolerance
        totals = self._integrals.integrate(case.start)
        self._peak = float(totals[case.model.infected_indices].sum())
        self._bounds = BoundsRecord(setting, self._integrals, tolerance)
        self._acting = acting_part(case)
        kept = [case.compartments.index(name) for name in self._acting.compartments]
        self._kept = slice(None) if self._acting is case else kept  # a slice copies nothing
        setting = Setting(self._acting)
        chosen = _choose(setting, totals[self._kept] / self._integrals.measure)
        self._unrecorded = chosen if isinstance(chosen, str) else ""
        self._functional = (
            None if isinstance(chosen, str) else FunctionalRecord(chosen, setting, self._integrals, tolerance)
        )
        name = "lyapunov"
        while name in case.compartments:
            name += "_"
        self.columns: tuple[str, ...] = (name,) if self._functional else ()

    def observe(self, t: float, state: Floats) -> tuple[float, ...]:
        self._bounds.observe(t, state)
        infected = self._integrals.integrate(state)[self._case.model.infected_indices].sum()
        self._peak = max(self._peak, float(infected))
        return (self._functional.observe(t, state[:, self._kept]),) if self._functional else ()

    def saved(self) -> dict[str, Any]:
        functional = self._functional.memory if self._functional else None
        return plain({"peak": self._peak, "bounds": self._bounds.memory, "functional": functional})

    def restore(self, saved: dict[str, Any]) -> None:
        # The first format noted only whether there had been any infection. An unknown peak is infinite.
        peak = saved["peak"] if "peak" in saved else None if saved["infected"] else 0.0
        self._peak = math.inf if peak is None else peak
        self._bounds.memory = deepcopy(saved["bounds"])
        if self._functional and saved["functional"]:
            self._functional.memory = dict(saved["functional"])

    def finish(self, t: float, state: Floats) -> tuple[dict[str, Report], list[str]]:
        """Returns entries for summary.json, each with a `sentence` fit to print, and warnings."""
        from fem_epi.analysis.global_stability.ending import describe_ending

        unrecorded = stated(NOT_ESTABLISHED, self._unrecorded) | {"recorded": False, "rose": None}
        bounds, exceeded = self._bounds.report()
        ending, unstable = describe_ending(
            Setting(self._acting, t), state[:, self._kept], self._integrals, self._peak
        )
        entries = {"bounds": bounds, "final_state": ending}
        if self._case.model.table.get("lyapunov"):
            entries["lyapunov"] = self._functional.report() if self._functional else unrecorded
        return plain(entries), exceeded + unstable


def _choose(setting: Setting, mean: Floats) -> Candidate | str:
    """Chooses the functional to record, a stable equilibrium's first, or says why there is none."""
    if not setting.model.table.get("lyapunov"):
        return "the model gives no Lyapunov functional to record"
    if not (setting.uniform and setting.steady and setting.case.plain):
        return f"no Lyapunov functional was recorded, as {' and '.join(setting.faults)}"
    functionals = [
        each for each in read_functionals(setting.model, setting.constants) if each.integrand is not None
    ]
    if not functionals:
        return "the model gives no Lyapunov functional to record"
    from fem_epi.analysis.global_stability.nearby import EquilibriumSearch

    search, infected = EquilibriumSearch(setting), setting.model.infected_indices
    found = search.around(mean)
    reproduction = _reproduction_number(setting, [state for state in found if not state[infected].any()])
    for state in sorted(found, key=lambda each: search.sign(each) > 0):
        kind = "endemic" if state[infected].any() else "disease-free"
        for functional in (each for each in functionals if each.kind == kind):
            candidate = prepare(functional, setting, state, reproduction)
            if candidate.can_be_evaluated(setting):
                return candidate
    return "none of the model's Lyapunov functionals applies to this case; `fem-epi stability` says why"


def _reproduction_number(setting: Setting, healthy: list[Floats]) -> float | None:
    parts = split(setting.model)
    if not healthy or not parts.known:
        return None
    state = max(healthy, key=lambda each: float(f"{each.sum():.6g}"))
    return spectral_radius(*parts.matrices(setting.constants | setting.named(state)))
