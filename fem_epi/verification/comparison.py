"""Analysing and running one published set, and comparing each result with what is expected."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import fem_epi
from fem_epi.analysis.global_stability.functionals import prepare
from fem_epi.analysis.global_stability.setting import Setting
from fem_epi.analysis.results import Stability
from fem_epi.case.building import vary
from fem_epi.case.case import Case
from fem_epi.errors import InputError, SolverError, suggestion
from fem_epi.fem.integrals import Integrals
from fem_epi.model.lyapunov import read_functionals
from fem_epi.stepping.integrator import Integrator, Snapshot
from fem_epi.verification.expected import EXPECTED_FILE, Expected, read_expected
from fem_epi.verification.rows import AGREES, FAILURE, MISPRINT, Row, compare

ALGEBRA = 1e-8  # R0, equilibria and theta
SPECTRUM = 1e-6  # growth rates, bands and the modes' reproduction numbers
RUN = 1e-3  # the default tolerance of a simulation
_COMPILED_MODELS = ("si-saturated", "sirs-saturated")  # only these, since each takes seconds to compile


@dataclass(frozen=True)
class Comparison:
    name: str
    title: str
    rows: tuple[Row, ...]

    @property
    def outcome(self) -> str:
        return next(
            (word for word in (FAILURE, MISPRINT) if any(r.outcome == word for r in self.rows)), AGREES
        )


def verify_set(folder: Path) -> Comparison:
    case, expected = fem_epi.load_case(folder), read_expected(folder)
    allowed = ["R0", "limit", "theta", *case.document.get("parameters", {})]
    for key in expected.printed.keys() - set(allowed):
        raise InputError(f"{folder / EXPECTED_FILE}: printed.{key}: unknown key. {suggestion(key, allowed)}")
    rows: list[Row] = []
    try:
        for part in (_analysis, _runs):
            rows.extend(part(case, expected))
    except SolverError as error:
        rows.append(Row("solver", None, None, None, FAILURE, str(error)))
    return Comparison(folder.resolve().name, case.title, tuple(rows))


def _analysis(case: Case, expected: Expected) -> Iterator[Row]:
    def beside_print(key: str, computed: list[float], exact: list[float] | None) -> Row:
        return compare(key, computed, exact, ALGEBRA, expected.printed.get(key), expected.misprints.get(key))

    local = fem_epi.stability(case, k=4)
    for name in (name for name in expected.printed if name not in ("R0", "limit", "theta")):
        yield beside_print(name, [case.parameters.constants.get(name, np.nan)], None)
    yield beside_print("R0", [np.nan if local.R0 is None else local.R0], [expected.R0])
    if expected.R_modes is not None:
        yield compare(
            "R of each mode", local.R_modes[: len(expected.R_modes)].tolist(), expected.R_modes, SPECTRUM
        )
    if expected.theta is not None or "theta" in expected.printed:
        yield beside_print("theta", _interval(case, local), expected.theta)
    stable = [value for each in local.equilibria if each.verdict == "stable" for value in each.state.values()]
    yield beside_print("limit", stable, _limit(case, expected))
    yield compare("equilibria", [len(local.equilibria)], [len(expected.equilibria)], 0)
    for number, (found, rest) in enumerate(zip(local.equilibria, expected.equilibria, strict=False), start=1):
        yield compare(f"state {number}", found.densities.tolist(), _ordered(case, rest.state), ALGEBRA)
        yield compare(
            f"growth {number}",
            [found.modes[0].growth if found.modes else found.growth],
            [rest.growth],
            SPECTRUM,
        )
        if rest.bands is not None:
            yield compare(
                f"bands {number}",
                [end for band in found.unstable_bands for end in band],
                rest.bands,
                SPECTRUM,
            )


def _interval(case: Case, local: Stability) -> list[float]:
    """That of the disease-free functional's free constant; [] if it is empty, and [NaN] if there is none."""
    for functional in read_functionals(case.model):
        if functional.kind != "disease-free" or local.disease_free is None:
            continue
        if free := prepare(functional, Setting(case), local.disease_free.densities, local.R0).free:
            return free["interval"] or []
    return [np.nan]


def _ordered(case: Case, values: dict[str, float]) -> list[float]:
    return [values.get(name, np.nan) for name in case.compartments]


def _limit(case: Case, expected: Expected) -> list[float]:
    return [value for rest in expected.equilibria if rest.growth < 0 for value in _ordered(case, rest.state)]


def _runs(case: Case, expected: Expected) -> Iterator[Row]:
    if expected.totals is not None:
        t = expected.totals["t"]
        shorter = vary(case, {"time.end": t, "time.every": t})
        totals = fem_epi.simulate(shorter).totals
        computed = [float(totals[name][-1]) for name in case.compartments]
        yield compare(f"totals at t = {t:g}", computed, _ordered(case, expected.totals), RUN)
        if case.mesh is not None and case.model.name in _COMPILED_MODELS:
            yield _by_compiled_solver(shorter, _ordered(case, expected.totals))
    result, quantity = fem_epi.simulate(case), "end of the run"
    if expected.restart is not None:
        warned = result.summary["final_state"]["stability"] == "unstable" and any(
            "unstable" in w for w in result.warnings
        )
        note = "it stalls beside an unstable equilibrium, and warns" if warned else "it should stall and warn"
        yield Row(
            quantity, None, None, result.final.mean(axis=0).tolist(), AGREES if warned else FAILURE, note
        )
        keys = {"initial": "initial", "end": "time.end"}
        result = fem_epi.simulate(vary(case, {keys[key]: value for key, value in expected.restart.items()}))
        quantity = "end of a run from nearby"
    yield _arrival(quantity, result.final, _limit(case, expected))
    if (held := result.summary["bounds"]["holds"]) is not None:
        yield Row("population bounds", None, None, None, AGREES if held else FAILURE)


class _CompiledIntegrator(Integrator):
    """The published meshes are so small that no run would reach the compiled solver by itself."""

    def _direct_unknowns(self) -> float:
        return 0


def _by_compiled_solver(case: Case, exact: list[float]) -> Row:
    quantity = "the same by the compiled solver"
    with _CompiledIntegrator(case, Snapshot(0.0, case.start)) as integrator:
        *_, last = integrator.snapshots()
    if last.warnings:  # such as that the kernels failed
        return Row(quantity, None, exact, None, FAILURE, last.warnings[0])
    return compare(quantity, Integrals(case.mesh).integrate(last.state).tolist(), exact, RUN)


def _arrival(quantity: str, final: np.ndarray, limit: list[float]) -> Row:
    """Every node must be there. A density that should vanish is held to the smallest that should not."""
    exact = np.array(limit)
    arrived = len(exact) == final.shape[1] and bool(
        (np.abs(final - exact) <= RUN * np.where(exact > 0, exact, exact[exact > 0].min(initial=1.0))).all()
    )
    note = None if arrived else "the run did not reach the stable equilibrium"
    return Row(quantity, None, limit, final.mean(axis=0).tolist(), AGREES if arrived else FAILURE, note)
