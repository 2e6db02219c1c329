"""What is followed through a run: a Lyapunov functional, and the bounds on the population.

Each record keeps a few numbers in `memory`, which a checkpoint stores as JSON.
"""

import math
from typing import Any

import numpy as np

from fem_epi.analysis.global_stability.bounds import Bound, pointwise_bounds, total_bound
from fem_epi.analysis.global_stability.functionals import Candidate
from fem_epi.analysis.global_stability.setting import Setting
from fem_epi.analysis.global_stability.statements import NOT_ESTABLISHED, OBSERVED, Report, stated
from fem_epi.arrays import Floats
from fem_epi.fem.integrals import Integrals
from fem_epi.model.program import Program, Value

ZERO = 1e-300  # what stands for 0 inside a logarithm
_RESOLVED = 1e-6  # below this share of its peak, a density is only known to the tolerance of that share


class FunctionalRecord:
    """Follows a functional through a run. A rise counts if errors within the tolerance cannot explain it."""

    def __init__(
        self, candidate: Candidate, setting: Setting, integrals: Integrals, tolerance: float
    ) -> None:
        self.candidate, self.setting, self.integrals, self.tolerance = (
            candidate,
            setting,
            integrals,
            tolerance,
        )
        self._program = Program([candidate.functional.integrand], guarded=False)
        self.memory: dict[str, Any] = dict.fromkeys(("first", "last", "lowest", "ceiling", "rose_at"))
        self.memory |= {"largest_rise": 0.0, "compared": 0, "skipped": 0}

    def _integrand(self, columns: list[Floats]) -> Floats:
        values: dict[str, Value] = {
            **self.candidate.values,
            **dict(zip(self.setting.case.compartments, columns, strict=True)),
        }
        return np.broadcast_to(self._program(values)[0], columns[0].shape)

    def observe(self, t: float, state: Floats) -> float:
        columns, memory = list(np.ascontiguousarray(state.T)), self.memory
        with np.errstate(all="ignore"):
            densities = self._integrand(columns)
            value = float(self.integrals.integrate(densities))
            if not math.isfinite(value):
                memory["skipped"] += 1
                value = float(
                    self.integrals.integrate(self._integrand([np.maximum(u, ZERO) for u in columns]))
                )
                return value if math.isfinite(value) else math.inf
            doubt = self._doubt(columns, densities, self.integrals.maximum(state)) + 1e-12 * abs(value)
        if memory["compared"] == 0:
            memory |= {"first": value, "lowest": value, "ceiling": value + doubt}
        if value - doubt > memory["ceiling"] and memory["rose_at"] is None:
            memory["rose_at"] = float(t)
        memory["largest_rise"] = max(memory["largest_rise"], value - memory["lowest"])
        memory |= {"lowest": min(memory["lowest"], value), "ceiling": min(memory["ceiling"], value + doubt)}
        memory |= {"last": value, "compared": memory["compared"] + 1}
        return value

    def _doubt(self, columns: list[Floats], densities: Floats, peaks: Floats) -> float:
        change = np.zeros(len(densities))
        for index, (column, peak) in enumerate(zip(columns, peaks, strict=True)):
            moved = column + self.tolerance * (column + _RESOLVED * peak)
            change += np.abs(self._integrand([*columns[:index], moved, *columns[index + 1 :]]) - densities)
        return float(self.integrals.integrate(np.where(np.isfinite(change), change, 0.0)))

    def report(self) -> Report:
        memory, candidate = self.memory, self.candidate
        name = f"the {candidate.functional.kind} functional"
        if memory["compared"] < 2:
            verdict = stated(
                NOT_ESTABLISHED, f"{name} was infinite at nearly every output, as with a 0 in a logarithm"
            )
        elif memory["rose_at"] is None:
            course = f"went from {memory['first']:.4g} to {memory['last']:.4g}"
            verdict = stated(
                OBSERVED, f"{name} {course} and never rose by more than the tolerance, which is no proof"
            )
        else:
            rise = f"by up to {memory['largest_rise']:.4g}, first by t = {memory['rose_at']:g}"
            verdict = stated(OBSERVED, f"{name} rose {rise}, so it is no Lyapunov functional for this case")
        return verdict | {
            "recorded": True,
            "kind": candidate.functional.kind,
            "integrand": candidate.functional.text,
            "equilibrium": self.setting.named(candidate.state),
            "constants": self._constants(),
            "rose": memory["rose_at"] is not None,
            **{key: memory[key] for key in ("rose_at", "largest_rise", "first", "last", "skipped")},
        }

    def _constants(self) -> dict[str, float]:
        free, weights = self.candidate.free, self.candidate.weights
        constants = {free["name"]: free["value"]} if free else {}
        return constants | {f"m_{name}": m for name, m in ((weights and weights["M"]) or {}).items()}


def _excess(ratio: float) -> str:
    return f"by {100 * (ratio - 1):.2g}%" if ratio < 2 else "more than twice over"


class BoundsRecord:
    def __init__(self, setting: Setting, integrals: Integrals, tolerance: float) -> None:
        self.integrals, self.tolerance, self.names = integrals, tolerance, setting.case.compartments
        self.total, self.pointwise = total_bound(setting, integrals), pointwise_bounds(setting, integrals)
        self._mean = float(integrals.integrate(setting.case.start).sum()) / integrals.measure
        self._highest = integrals.maximum(setting.case.start)
        count = len(self.pointwise) + (self.total is not None)
        self.memory: dict[str, Any] = {"ratios": [0.0] * count, "times": [0.0] * count}

    def _limit(self, bound: Bound) -> float:
        return max(bound.ceiling, float(self._highest[self.names.index(bound.members[0])]))

    def observe(self, t: float, state: Floats) -> None:
        pairs = [
            (self.integrals.maximum(state[:, self.names.index(b.members[0])]), self._limit(b))
            for b in self.pointwise
        ]
        if self.total is not None:
            mean = self.integrals.integrate(state).sum() / self.integrals.measure
            pairs.append((mean, self.total.after(self._mean, t)))
        for index, (value, limit) in enumerate(pairs):
            # A population that dies out altogether is not resolved for ever.
            ratio = float(value) / max(limit, _RESOLVED * self._mean, ZERO)
            if ratio > self.memory["ratios"][index]:
                self.memory["ratios"][index], self.memory["times"][index] = min(ratio, 1e300), float(t)

    def report(self) -> tuple[Report, list[str]]:
        texts = [f"{bound.members[0]} <= {self._limit(bound):.7g} everywhere" for bound in self.pointwise]
        if self.total is not None:
            inflow, rate = self.total.inflow, self.total.rate
            change = f"{inflow:.7g} {'-' if rate > 0 else '+'} {abs(rate):.7g}*N" if rate else f"{inflow:.7g}"
            texts.append(f"N' <= {change} for the mean density N of the whole population")
        checks = [
            {"bound": text, "holds": ratio <= 1 + self.tolerance, "largest_ratio": ratio, "t": t}
            for text, ratio, t in zip(texts, self.memory["ratios"], self.memory["times"], strict=True)
        ]
        warnings = [
            f"The bound {check['bound']}, which the equations guarantee, was exceeded "
            f"{_excess(check['largest_ratio'])} at t = {check['t']:g}. "
            "Use a finer mesh or a smaller time.tolerance."
            for check in checks
            if not check["holds"]
        ]
        if not checks:
            verdict = stated(NOT_ESTABLISHED, "no bound on the population follows from the form of this case")
        else:
            verdict = stated(
                OBSERVED, "a bound was exceeded" if warnings else f"the bounds held: {'; '.join(texts)}"
            )
        return verdict | {"holds": not warnings if checks else None, "checks": checks}, warnings
