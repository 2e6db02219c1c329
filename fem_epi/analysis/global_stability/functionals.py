"""A functional at one equilibrium: its constants, its conditions, and the search for a counterexample."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import sympy

from fem_epi.analysis.global_stability import conditions as checks
from fem_epi.analysis.global_stability.region import Region
from fem_epi.analysis.global_stability.sampling import StateSpace
from fem_epi.analysis.global_stability.setting import Setting
from fem_epi.analysis.global_stability.statements import NOT_ESTABLISHED, THEOREM, Report, point, stated
from fem_epi.analysis.global_stability.volterra_lyapunov import NONE, STRICT, Weights, find_weights
from fem_epi.arrays import Floats
from fem_epi.model.lyapunov import Functional, supplied
from fem_epi.model.lyapunov_sources import citation_fault
from fem_epi.model.model import derivatives
from fem_epi.model.program import Program
from fem_epi.model.structure import conservation_laws


@dataclass(frozen=True, eq=False)
class Candidate:
    """A functional with a number for each of its constants.

    Attributes:
        when: the findings on whether it is meant for this case. If not, the rest is left empty.
        free, weights: the findings on its free constant and on its Volterra-Lyapunov weights.
    """

    functional: Functional
    state: Floats
    values: dict[str, float]
    when: list[Report]
    free: Report | None = None
    weights: Report | None = None

    @property
    def applies(self) -> bool:
        return all(each["holds"] for each in self.when)

    def can_be_evaluated(self, setting: Setting) -> bool:
        integrand = self.functional.integrand
        if integrand is None or not self.applies:
            return False
        if self.functional.parameters & setting.case.parameters.temporal - setting.used:
            return False
        nearby = setting.named(1.1 * self.state + 0.1 * (self.state.max() or 1.0))
        return math.isfinite(setting.value(integrand, self.values | nearby))


def prepare(functional: Functional, setting: Setting, state: Floats, reproduction: float | None) -> Candidate:
    values = setting.supplied_values(state, reproduction)
    when = [checks.check_numbers(condition, values) for condition in functional.when]
    if not all(each["holds"] for each in when):
        return Candidate(functional, state, values, when)
    free = weights = None
    if functional.free is not None:
        name = functional.free.name
        is_set = name in setting.case.document.get("parameters", {}) and name not in setting.model.parameters
        free = checks.interval(functional.free, values, values[name] if is_set else None)
        values[supplied(name)] = free["value"]
    if functional.matrix is not None:
        found = find_weights(*setting.matrix(functional.matrix, state, values))
        diagonal = np.full(len(state), np.nan) if found.diagonal is None else found.diagonal
        values |= {supplied(f"m_{name}"): value for name, value in setting.named(diagonal).items()}
        held = "".join(f", with {name} held at {text}" for name, text in functional.held.items())
        condition = f"M*P + P'*M is negative definite, P being the Jacobian{held}"
        numbers = weights_report(found, setting)
        weights = checks.finding(
            condition, found.result == STRICT, checks.COMPUTED, _found(numbers), **numbers
        )
    return Candidate(functional, state, values, when, free, weights)


def weights_report(found: Weights, setting: Setting) -> Report:
    diagonal = None if found.diagonal is None else setting.named(found.diagonal)
    return {
        "result": found.result,
        "M": diagonal,
        "margin": found.margin,
        "relative_margin": found.relative_margin,
    }


def _found(numbers: Report) -> str:
    if numbers["result"] == NONE:
        return "no M was found"
    if numbers["result"] == STRICT:
        return f"M has {point(numbers['M'])}, and the margin is {numbers['margin']:.4g}"
    return f"only semidefinite, with largest eigenvalue 0 to rounding; the best M has {point(numbers['M'])}"


def examine(candidate: Candidate, setting: Setting, region: Region, by_conditions: Report | None) -> Report:
    """Reports on one functional. `by_conditions` is the report on the Castillo-Chavez conditions."""
    functional, space = candidate.functional, StateSpace(setting.model.compartments, candidate.state)
    findings, counterexample = list(candidate.when), None
    if candidate.applies:
        findings += [checks.check(condition, candidate.values, space) for condition in functional.conditions]
        findings += filter(None, (candidate.free, candidate.weights))
    if candidate.applies and functional.castillo_chavez:
        parts = [each["holds"] for each in by_conditions["conditions"]] if by_conditions else [None]
        holds = False if False in parts else None if None in parts else True
        findings.append(checks.finding("the Castillo-Chavez conditions", holds, checks.COMPUTED, "see below"))
    searched = candidate.can_be_evaluated(setting)
    if searched:
        counterexample = _counterexample(candidate, setting, space, region)
    uncited = citation_fault(setting.model)
    return _verdict(candidate, setting, findings, counterexample, uncited) | {
        "source": functional.source,
        "cited": uncited is None,
        "integrand": functional.text,
        "applies": candidate.applies,
        "conditions": findings,
        "free": candidate.free,
        "weights": candidate.weights,
        "searched": searched,
        "counterexample": counterexample,
        "note": functional.note,
    }


def _verdict(
    candidate: Candidate,
    setting: Setting,
    findings: list[Report],
    counterexample: Report | None,
    uncited: str | None,
) -> Report:
    failed = [each["condition"] for each in findings if each["holds"] is False]
    unproved = [each["condition"] for each in findings if each["holds"] is None]
    if not candidate.applies:
        reason = f'the argument is for "{failed[0]}", which is not so here'
    elif setting.faults:
        reason = f"{' and '.join(setting.faults)}, which the argument does not allow"
    elif failed:
        reason = f'the condition "{failed[0]}" fails'
    elif counterexample:
        met = "the stated conditions hold, but " if findings and not unproved else ""
        reason = f"{met}the functional is no Lyapunov functional here: {counterexample['detail']}"
    elif unproved:
        reason = f'the condition "{unproved[0]}" was neither proved nor refuted'
    elif candidate.functional.integrand is not None and not candidate.can_be_evaluated(setting):
        reason = "the functional is not a finite function of the state alone near this equilibrium"
    elif uncited:
        reason = f"{uncited}; a search that finds no counterexample is no proof"
    else:
        return stated(THEOREM, _claim(candidate.functional))
    return stated(NOT_ESTABLISHED, reason)


def _claim(functional: Functional) -> str:
    starts = "" if functional.kind == "disease-free" else " with infection on each connected piece"
    caveat = "; but see the note on its proof" if functional.note else ""
    return f"the equilibrium attracts every start{starts} ({functional.source}){caveat}"


def _counterexample(
    candidate: Candidate, setting: Setting, space: StateSpace, region: Region
) -> Report | None:
    """Looks for a state where reactions or diffusion raise the functional, or it is below its rest."""
    model, values, integrand = setting.model, candidate.values, candidate.functional.integrand
    assert integrand is not None
    slopes = derivatives([integrand], model.symbols)
    derivative = sympy.Add(*(slope * rate for slope, rate in zip(slopes, model.reactions, strict=True)))
    resting = {symbol: sympy.Symbol(supplied(f"{symbol}_rest")) for symbol in model.symbols}
    values = values | dict(zip((symbol.name for symbol in resting.values()), candidate.state, strict=True))
    if setting.case.mesh is None:  # on a domain, a conserved total still varies from place to place
        space = replace(space, laws=conservation_laws(model.reactions, setting.constants))
    tests = [
        ("derivative", derivative, "its reaction derivative is +{value:.4g} at {state}"),
        (
            "minimum",
            integrand.xreplace(resting) - integrand,
            "it is {value:.4g} below its value at rest at {state}",
        ),
    ]
    for kind, expression, words in tests:
        inside = space.find_positive(region.restricted(expression), values) if region.bounds else None
        if witness := inside or space.find_positive(expression, values):
            detail = words.format(value=witness.value, state=point(witness.state))
            if region.bounds and not inside:
                detail += f" (none was found where {region}, as all solutions end up)"
            return {"kind": kind, "state": witness.state, "value": witness.value, "detail": detail}
    return None if setting.case.mesh is None else _raised_by_diffusion(slopes, values, setting, space)


def _raised_by_diffusion(
    slopes: list[sympy.Expr], values: Mapping[str, float], setting: Setting, space: StateSpace
) -> Report | None:
    """Diffusion changes the functional by -∫ ∇uᵀ·H·D·∇u, H being the integrand's Hessian."""
    symbols, states = setting.model.symbols, space.sample(200)
    hessians = Program(derivatives(slopes, symbols), guarded=False).stacked(
        {**values, **dict(zip(space.names, states.T, strict=True))}, (len(states),)
    )
    for state, hessian in zip(states, hessians.reshape(len(states), len(symbols), -1), strict=True):
        form = hessian * setting.diffusion
        if not np.isfinite(form).all():
            continue
        units = np.sqrt(np.where(form.diagonal() == 0, np.abs(form).max() or 1.0, np.abs(form.diagonal())))
        least = float(np.linalg.eigvalsh((form + form.T) / 2 / np.outer(units, units))[0])
        if least < -1e-6:
            at = setting.named(state)
            detail = f"diffusion raises it for some steep gradients about {point(at)}"
            return {"kind": "diffusion", "state": at, "value": -least, "detail": detail}
    return None
