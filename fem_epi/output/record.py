"""What is noted at each output time, and the summary that it adds up to."""

import platform
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
import scipy
import skfem
import sympy

from fem_epi import __version__
from fem_epi.analysis.global_stability.monitor import RunMonitor
from fem_epi.arrays import Floats
from fem_epi.case.building import resolved
from fem_epi.case.case import Case
from fem_epi.fem.integrals import Integrals
from fem_epi.output.folder import FORMAT
from fem_epi.stepping.counts import Counts
from fem_epi.stepping.integrator import Snapshot
from fem_epi.strict_json import plain


class Row(NamedTuple):
    t: float
    totals: list[float]  # under `Record.columns`
    by_region: Floats


class Record:
    """Of a fixed size, however many outputs there are.

    Attributes:
        entries: further keys of the summary.
    """

    def __init__(self, case: Case, integrals: Integrals, warnings: list[str]) -> None:
        self.case, self.integrals, self.warnings = case, integrals, warnings
        self.monitor = RunMonitor(case, integrals)
        self.columns = (*case.compartments, *self.monitor.columns)
        self.latest = Snapshot(0.0, case.initial)
        self.outputs = 0
        self.entries: dict[str, Any] = {}
        self.method = ""
        self._minimum = integrals.minimum(case.initial)
        self._totals = self._initial_totals = integrals.integrate(case.initial)
        self._fixed = plain({"versions": _versions(), "case": resolved(case)})

    def observe(self, snapshot: Snapshot) -> Row:
        state, integrals = snapshot.state, self.integrals
        extra = self.monitor.observe(snapshot.t, state)
        self._minimum = np.minimum(self._minimum, integrals.minimum(state))
        self.latest, self._totals = snapshot, integrals.integrate(state)
        self.outputs += 1
        return Row(snapshot.t, [*self._totals.tolist(), *extra], integrals.by_region(state))

    def finish(self) -> None:
        entries, warnings = self.monitor.finish(self.latest.t, self.latest.state)
        self.entries |= entries
        self.warnings += warnings

    def summary(self, status: str) -> dict[str, Any]:
        names = self.case.compartments
        changing = {
            "format": FORMAT,
            "status": status,
            "title": self.case.title,
            "t": self.latest.t,
            "outputs": self.outputs,
            "totals": dict(zip(names, self._totals, strict=True)),
            "minimum": dict(zip(names, self._minimum, strict=True)),
            "balance": self._balance(),
            **self.entries,
            "warnings": [*self.warnings, *self.latest.warnings],
            "solver": {"method": self.method, **asdict(self.latest.counts)},
        }
        return {**plain(changing), **self._fixed}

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
        latest = self.latest
        return {"lost": latest.lost, "warnings": latest.warnings, "monitor": self.monitor.saved()}

    def restore(self, summary: dict[str, Any], saved: dict[str, Any], state: Floats) -> None:
        names = self.case.compartments
        exchanged = np.array([summary["balance"][key] for key in ("inflow", "outflow", "boundary")], float)
        counts = Counts(**{key: type(zero)(summary["solver"][key]) for key, zero in asdict(Counts()).items()})
        lost = None if saved["lost"] is None else np.array(saved["lost"], float)
        self.latest = Snapshot(float(summary["t"]), state, exchanged, counts, lost, tuple(saved["warnings"]))
        self.outputs, self._totals = int(summary["outputs"]), self.integrals.integrate(state)
        self._minimum = np.array([summary["minimum"][name] for name in names], float)
        self.monitor.restore(saved["monitor"])


def _versions() -> dict[str, str]:
    libraries = {"numpy": np, "scipy": scipy, "scikit-fem": skfem, "sympy": sympy}
    versions = {name: library.__version__ for name, library in libraries.items()}
    return {"fem_epi": __version__, "python": platform.python_version(), **versions}
