"""The conditions of Castillo-Chavez, Feng and Huang (2002) for a disease-free equilibrium.

Write X for the uninfected compartments and Z for the infected, with Z' = G(X, Z) and A = ∂G/∂Z at the
equilibrium. If G <= A·Z, and some w > 0 has wᵀ·A < 0, then the integral of w·Z decays exponentially
whatever the diffusion. Those weights w are the certificate.
"""

from collections.abc import Mapping

import numpy as np
import sympy

from fem_epi.analysis.global_stability import conditions as checks
from fem_epi.analysis.global_stability.conditions import finding
from fem_epi.analysis.global_stability.region import Region
from fem_epi.analysis.global_stability.sampling import StateSpace
from fem_epi.analysis.global_stability.setting import Setting
from fem_epi.analysis.global_stability.signs import TooHardError, exact, proves_positive, rational
from fem_epi.analysis.global_stability.statements import CERTIFICATE, NOT_ESTABLISHED, Report, point, stated
from fem_epi.arrays import Floats

_H1 = "H1: without infection, the equilibrium attracts every start"
_H2 = "H2: A*Z - G(X, Z) >= 0"
_SIGNS = "A has no negative entry off its diagonal"
_DECAY = "A is stable (R0 < 1)"
_LEEWAY = sympy.Rational(1_000_001, 1_000_000)  # solutions may only approach a ceiling, but do pass this


def castillo_chavez(setting: Setting, state: Floats, region: Region) -> Report:
    try:
        findings = _findings(setting, state, region)
    except TooHardError:
        findings = [finding(_H2, None, checks.COMPUTED, "the reactions are too large, or not smooth enough")]
    unmet = sorted((each for each in findings if not each["holds"]), key=lambda each: each["holds"] is None)
    if setting.faults:
        verdict = stated(NOT_ESTABLISHED, f"the conditions do not apply, as {' and '.join(setting.faults)}")
    elif unmet:
        how = "was neither proved nor refuted" if unmet[0]["holds"] is None else "fails"
        verdict = stated(NOT_ESTABLISHED, f'the condition "{unmet[0]["condition"]}" {how}')
    else:
        claim = "the infection dies out from every start, on every domain"
        verdict = stated(CERTIFICATE, f"the Castillo-Chavez conditions hold in exact arithmetic, so {claim}")
    return verdict | {"conditions": findings}


def _findings(setting: Setting, state: Floats, region: Region) -> list[Report]:
    model, infected = setting.model, setting.model.infected_indices
    returns, rest = _without_infection(setting, state)
    block = model.jacobian.extract(infected, infected)
    matrix = at_rest = _at(block, {**setting.constants, **rest})
    if all(proves_positive(gap, setting.constants) for gap in _gaps(setting, matrix)):
        bounded = finding(_H2, True, checks.PROVED, "at all positive states")
    else:
        capped = {n: v * _LEEWAY for n, v in rest.items() if v > 0 and region.ceiling(n) <= v * (1 + 1e-9)}
        wider = _at(block, {**setting.constants, **rest, **capped})
        below = {name: top / (1 + sympy.Symbol(name)) for name, top in capped.items()}
        if capped and all(proves_positive(g, {**setting.constants, **below}) for g in _gaps(setting, wider)):
            where = " and ".join(f"{name} <= {float(rest[name]):.7g}" for name in capped)
            matrix, bounded = (
                wider,
                finding(_H2, True, checks.PROVED, f"where {where}, as all solutions end up"),
            )
        else:
            bounded = _sampled(setting, _gaps(setting, matrix), StateSpace(model.compartments, state), region)
    least = _least_coupling(matrix)
    signs = finding(_SIGNS, bool(least >= 0), checks.COMPUTED, f"the least is {float(least):.7g}")
    if len(infected) == 1:
        signs["detail"] = "it has one entry"
    return [returns, bounded, signs, _decay(matrix, _growth(at_rest), model.infected)]


def _at(matrix: sympy.Matrix, values: Mapping[str, object]) -> sympy.Matrix:
    return sympy.Matrix(*matrix.shape, [exact(entry, values) for entry in matrix])


def _gaps(setting: Setting, matrix: sympy.Matrix) -> list[sympy.Expr]:
    model = setting.model
    linear = matrix * sympy.Matrix([model.symbols[index] for index in model.infected_indices])
    return [row - model.reactions[i] for row, i in zip(linear, model.infected_indices, strict=True)]


def _without_infection(setting: Setting, state: Floats) -> tuple[Report, dict[str, sympy.Expr]]:
    """Checks condition H1, for linear equations only, and returns the equilibrium in exact numbers too."""
    model = setting.model
    others = [index for index, name in enumerate(model.compartments) if name not in model.infected]
    symbols = [model.symbols[index] for index in others]
    healthy = {**setting.constants, **dict.fromkeys(model.infected, sympy.S.Zero)}
    rates = sympy.Matrix([exact(model.reactions[index], healthy) for index in others])
    rest = {name: rational(value) for name, value in setting.named(state).items()}
    if not others:
        return finding(_H1, True, checks.PROVED, "every compartment is infected"), rest
    slopes = rates.jacobian(symbols)
    if slopes.free_symbols or rates.has(sympy.Function) or _least_coupling(slopes) < 0:
        return finding(_H1, None, checks.COMPUTED, "not decided, as these are not linear flows"), rest
    if _decay_weights(slopes) is None:
        return finding(_H1, False, checks.COMPUTED, "some total of the uninfected does not decay"), rest
    solved = slopes.LUsolve(-rates.xreplace(dict.fromkeys(symbols, sympy.S.Zero)))
    rest |= {symbol.name: value for symbol, value in zip(symbols, solved, strict=True)}
    detail = f"the equations are then linear, and decay at the rate {-_growth(slopes):.7g} or faster"
    return finding(_H1, True, checks.PROVED, detail), rest


def _sampled(setting: Setting, gaps: list[sympy.Expr], space: StateSpace, region: Region) -> Report:
    for name, gap in zip(setting.model.infected, gaps, strict=True):
        if witness := space.find_positive(region.restricted(-gap), setting.constants):
            detail = f"the row of {name} is {-witness.value:.4g} at {point(witness.state)}"
            return finding(_H2, False, checks.COUNTEREXAMPLE, detail, state=witness.state)
    return finding(_H2, None, checks.SAMPLED, checks.UNPROVED)


def _least_coupling(matrix: sympy.Matrix) -> sympy.Expr:
    size = range(matrix.rows)
    return min((matrix[i, j] for i in size for j in size if i != j), default=sympy.S.Zero)


def _growth(matrix: sympy.Matrix) -> float:
    return float(np.linalg.eigvals(np.array(matrix, float)).real.max())


def _decay(matrix: sympy.Matrix, growth: float, names: tuple[str, ...]) -> Report:
    weights = _decay_weights(matrix)
    holds = True if weights is not None else None if growth < 0 else False
    named = None if weights is None else dict(zip(names, weights.tolist(), strict=True))
    detail = f"its rightmost eigenvalue is {growth:.7g}"
    return finding(_DECAY, holds, checks.COMPUTED, detail, growth=growth, weights=named)


def _decay_weights(matrix: sympy.Matrix) -> Floats | None:
    """Finds w > 0 with wᵀ·A < 0 in floating point, and verifies it in fractions."""
    try:
        weights = np.linalg.solve(np.array(matrix, float).T, -np.ones(matrix.rows))
    except np.linalg.LinAlgError:
        return None
    if not (np.isfinite(weights).all() and (weights > 0).all()):
        return None
    weights /= weights.max()
    rates = sympy.Matrix([list(map(sympy.Rational, weights.tolist()))]) * matrix
    return weights if all(rate < 0 for rate in rates) else None
