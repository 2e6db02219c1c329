"""The stability analysis of a case whose coefficients and equilibria are constant in space."""

from dataclasses import replace

import numpy as np

from fem_epi.analysis.reproduction.formula import formula
from fem_epi.analysis.reproduction.invasion import absent_strains
from fem_epi.analysis.reproduction.numbers import Reproduction, invasion_number, reproduction
from fem_epi.analysis.reproduction.radius import whole_cycle
from fem_epi.analysis.results import Equilibrium, Piece, Stability
from fem_epi.analysis.uniform.kinetics import Kinetics
from fem_epi.analysis.uniform.linearisation import Linearisation
from fem_epi.analysis.uniform.mode_check import judge
from fem_epi.analysis.uniform.populations import (
    Domains,
    Population,
    depends_on_start,
    populations,
    require_population,
)
from fem_epi.analysis.wording import remarks
from fem_epi.case.case import Case


def analyse_constant(case: Case, k: int, t: float, domains: Domains, explained: bool = True) -> Stability:
    """Unless `explained`, there is no formula, no elasticity and no remark. The summary is left empty."""
    linearisation = Linearisation(case, t)
    case, kinetics = linearisation.local, linearisation.kinetics
    groups = populations(case, kinetics)
    closed = depends_on_start(kinetics, groups[0].found)
    if not case.initial.any():
        require_population(kinetics, groups[0].found)
    ranked = [(group, _reproduction(linearisation, group)) for group in groups]
    ranked.sort(key=lambda pair: (-float(f"{pair[1].value or 0:.12g}"), -pair[0].measure))
    (main, numbers), equilibria, disease_free = ranked[0], [], None
    for group, _ in ranked:
        for root in group.found.roots:
            judged = judge(linearisation, root, domains.of(case, group.piece), k)
            equilibria.append(
                replace(judged, piece=group.piece, invasion=_invasion(numbers, judged) if k else {})
            )
            if root is main.found.disease_free:
                disease_free = equilibria[-1]
    result = Stability(
        summary="",
        R0=numbers.value,
        equilibria=tuple(sorted(equilibria, key=lambda each: each.densities[kinetics.infected].sum())),
        complete=all(group.found.complete for group in groups),
        disease_free=disease_free,
        pieces=_pieces(ranked),
        notes=numbers.notes,
    )
    if not explained:
        return result
    notes = [*numbers.notes, *remarks.on_equilibria(groups, result)]
    if closed and numbers.value is not None:
        local = remarks.local_numbers(case, numbers)
        notes += remarks.on_population(case, main, numbers, local)
        result = replace(result, initial_R=float(local.max()) if len(local) else None)
    if (domain := domains.of(case, main.piece)) is not None:
        notes += domain.lowest(k).warnings
    return _with_reproduction(linearisation.case, replace(result, notes=tuple(notes)), numbers)


def constant_R0(case: Case, t: float) -> float | None:
    """The R0 of `analyse_constant`, and nothing else."""
    linearisation = Linearisation(case, t)
    groups = populations(linearisation.local, linearisation.kinetics, endemic=False)
    values = (_reproduction(linearisation, group).value for group in groups)
    return max((value for value in values if value is not None), default=None)


def _invasion(numbers: Reproduction, equilibrium: Equilibrium) -> dict[str, float]:
    if equilibrium.jacobian is None or numbers.value is None:
        return {}
    values, state = numbers.kinetics.values, equilibrium.densities
    strains = absent_strains(numbers.kinetics.typed, equilibrium.state)
    found = {name: invasion_number(Kinetics(model, values), state) for name, model in strains.items()}
    return {name: number for name, number in found.items() if number is not None}


def _reproduction(linearisation: Linearisation, group: Population) -> Reproduction:
    kinetics, root, start = linearisation.kinetics, group.found.disease_free, group.found.start
    if any(note.startswith("R0 is not given") for note in linearisation.notes):
        return Reproduction(kinetics, start, None, linearisation.notes)
    numbers = reproduction(kinetics, None if root is None else root.state, start)
    return replace(numbers, notes=(*numbers.notes, *linearisation.notes))


def _with_reproduction(case: Case, result: Stability, numbers: Reproduction) -> Stability:
    free = result.disease_free
    if numbers.value is None or free is None or free.diffusion_matrix is None:
        return result
    eigenvalues = np.array([mode.eigenvalue for mode in free.modes])
    return replace(
        result,
        formula=formula(numbers),
        elasticities=numbers.elasticities(case),
        R0_cycle=whole_cycle(numbers.value, *numbers.matrices),
        R_modes=numbers.of_modes(case, eigenvalues, free.diffusion_matrix),
    )


def _pieces(ranked: list[tuple[Population, Reproduction]]) -> tuple[Piece, ...]:
    pieces = (
        Piece(group.piece, group.measure, float(group.mean.sum()), numbers.value)
        for group, numbers in ranked
        if group.piece is not None
    )
    return tuple(sorted(pieces, key=lambda piece: piece.index))
