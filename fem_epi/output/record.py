"""What is noted at each output time, and the summary that it adds up to."""

import datetime
import platform
from dataclasses import asdict
from itertools import islice
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy
import skfem
import sympy

from fem_epi import __version__
from fem_epi.arrays import Floats
from fem_epi.case.building import resolved
from fem_epi.case.case import Case
from fem_epi.domain.vtu import steps_are_raw
from fem_epi.fem.integrals import Integrals
from fem_epi.output.population import Shifts
from fem_epi.stepping.counts import Counts
from fem_epi.stepping.incidence import counted_rates
from fem_epi.stepping.integrator import Snapshot
from fem_epi.stepping.lsoda import Course
from fem_epi.strict_json import plain


class Monitor(Protocol):
    """Analyses a run as it goes. It adds `columns` to totals.csv, and entries and warnings to the summary."""

    columns: tuple[str, ...]

    def observe(self, t: float, state: Floats) -> tuple[float, ...]: ...

    def finish(self, t: float, state: Floats) -> tuple[dict[str, Any], list[str]]: ...

    def saved(self) -> dict[str, Any]: ...

    def restore(self, saved: dict[str, Any]) -> None: ...


class Row(NamedTuple):
    t: float
    totals: list[float]  # under `Record.columns`
    by_region: Floats
    incidence: Floats  # under `Record.counted`: a row for the whole domain, then one for each region


class Record:
    """It keeps no state but the latest, however many outputs there are.

    Attributes:
        entries: further keys of the summary.
        dated: whether the case has a `time.start`.
    """

    def __init__(
        self, case: Case, integrals: Integrals, warnings: list[str], monitor: Monitor | None = None
    ) -> None:
        self.case, self.integrals, self.warnings, self.monitor = case, integrals, warnings, monitor
        self.columns = (*case.compartments, *(monitor.columns if monitor else ()))
        self.counted = tuple(counted_rates(case))
        time = case.require_time()
        self._calendar, self.dated = time.calendar, time.start is not None
        within_a_day = (t for t in time.outputs if self._calendar.date(t).time() != datetime.time())
        self._with_clock = list(islice(within_a_day, 1)) if self.dated else []
        self.latest = Snapshot(0.0, case.start)
        self.outputs = 0
        self.entries: dict[str, Any] = {}
        self.method = ""
        self._given_before: dict[str, float] = {}  # the doses up to a resume, when the counts begin again
        self._minimum = integrals.minimum(case.start)
        self._totals = self._initial_totals = integrals.integrate(case.start)
        self._shifts = Shifts(case, integrals)
        self.fixed = plain({"versions": _versions(), "case": resolved(case)})

    def observe(self, snapshot: Snapshot) -> Row:
        state, integrals = snapshot.state, self.integrals
        extra = self.monitor.observe(snapshot.t, state) if self.monitor else ()
        self._shifts.observe(snapshot)
        incidence = self._counted(snapshot) - self._counted(self.latest)
        self._minimum = np.minimum(self._minimum, integrals.minimum(state))
        self.latest, self._totals = snapshot, integrals.integrate(state)
        self.outputs += 1
        return Row(snapshot.t, [*self._totals.tolist(), *extra], integrals.by_region(state), incidence)

    def observe_course(self, course: Course) -> None:
        """As if each of its snapshots were observed, for a record without a monitor."""
        self._minimum = np.minimum(self._minimum, course.states.min(axis=0))
        self.latest, self._totals = course.snapshot(-1), course.states[-1]
        self.outputs += len(course.times)

    def date(self, t: float) -> str:
        """With the time of day if any output needs it, so that a column is written in one way."""
        return self._calendar.texts([t, *self._with_clock])[0]

    def _counted(self, snapshot: Snapshot) -> Floats:
        nobody = np.zeros((1 + len(self.integrals.regions), len(self.counted)))
        return nobody if snapshot.counted is None else snapshot.counted

    def finish(self) -> None:
        if self.monitor:
            entries, warnings = self.monitor.finish(self.latest.t, self.latest.state)
            self.entries |= entries
            self.warnings += warnings

    def summary(self, status: str) -> dict[str, Any]:
        names = self.case.compartments
        changing = {
            "format": self._format(),
            "status": status,
            "title": self.case.title,
            "t": self.latest.t,
            **({"date": self.date(self.latest.t)} if self.dated else {}),
            "outputs": self.outputs,
            "totals": dict(zip(names, self._totals, strict=True)),
            "minimum": dict(zip(names, self._minimum, strict=True)),
            "balance": self._balance(),
            **({"campaigns": self._campaigns()} if self.case.campaigns else {}),
            **self.entries,
            "warnings": [*self.warnings, *self.latest.warnings, *self._shifts.warnings()],
            "solver": {"method": self.method, **asdict(self.latest.counts)},
        }
        return {**plain(changing), **self.fixed}

    def _campaigns(self) -> dict[str, dict[str, float | None]]:
        """Returns the doses of each campaign so far. A shortfall within the tolerance is the steps' error."""
        case, found = self.case, {}
        counted = dict(zip(self.counted, self._counted(self.latest)[0].tolist(), strict=True))
        for each in case.campaigns:
            names = (
                [each.count] if each.count in counted or not case.groups else case.groups.members(each.count)
            )
            given = self._given_before.get(each.name, 0.0) + sum(counted[name] for name in names)
            unused = offered = each.offered(case.parameters, self.latest.t)
            if offered is not None:
                unused = offered - given if given < offered * (1 - case.require_time().tolerance) else 0.0
            found[each.name] = {"offered": offered, "given": given, "unused": unused}
        return found

    def _format(self) -> int:
        if self.case.sites is not None and not self.case.sites.are_nodes:
            return 3
        return 2 if self.dated or steps_are_raw(self.case.mesh) else 1

    def _balance(self) -> dict[str, float]:
        """The flows are integrated beside the solution, so `imbalance` is a real check on it."""
        inflow, outflow, boundary = self.latest.exchanged
        initial, final = self._initial_totals.sum(), self._totals.sum()
        turnover = initial + abs(inflow) + abs(boundary)
        imbalance = (final - initial - inflow + outflow - boundary) / turnover if turnover else 0.0
        flows = {"inflow": inflow, "outflow": outflow, "boundary": boundary}
        return {"initial": initial, **flows, "final": final, "imbalance": imbalance}

    def saved(self) -> dict[str, Any]:
        """What `restore` needs beyond the summary and the state."""
        monitor = self.monitor.saved() if self.monitor else None
        latest = self.latest
        return {
            "lost": latest.lost,
            "warnings": latest.warnings,
            "monitor": monitor,
            "history": list(latest.memory),
            "shifts": self._shifts.saved(),
        }

    def restore(self, summary: dict[str, Any], saved: dict[str, Any], state: Floats) -> None:
        names = self.case.compartments
        exchanged = np.array([summary["balance"][key] for key in ("inflow", "outflow", "boundary")], float)
        zeros = asdict(Counts()).items()
        counts = Counts(**{key: type(zero)(summary["solver"].get(key, zero)) for key, zero in zeros})
        lost = None if saved["lost"] is None else np.array(saved["lost"], float)
        self.latest = Snapshot(float(summary["t"]), state, exchanged, counts, lost, tuple(saved["warnings"]))
        self.outputs, self._totals = int(summary["outputs"]), self.integrals.integrate(state)
        self._minimum = np.array([summary["minimum"][name] for name in names], float)
        self._given_before = {
            name: float(each["given"]) for name, each in summary.get("campaigns", {}).items()
        }
        self._shifts.restore(saved.get("shifts", {}), self.latest)
        if self.monitor:
            self.monitor.restore(saved["monitor"])


def _versions() -> dict[str, str]:
    libraries = {"numpy": np, "scipy": scipy, "scikit-fem": skfem, "sympy": sympy}
    versions = {name: library.__version__ for name, library in libraries.items()}
    return {"fem_epi": __version__, "python": platform.python_version(), **versions}
