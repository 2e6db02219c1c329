"""The population without infection that a periodic R0 refers to."""

from dataclasses import replace

import numpy as np
import sympy

from fem_epi.analysis.delays.stages import rewritten
from fem_epi.analysis.equilibria.finding import find_roots
from fem_epi.analysis.periodic.grid import Grid
from fem_epi.analysis.periodic.orbit import Orbit, at_rest, feels_the_seasons, find_orbit
from fem_epi.analysis.reproduction.next_generation import without_infection
from fem_epi.analysis.reproduction.numbers import with_hidden_infected
from fem_epi.analysis.spatial.analysis import needs_spatial_analysis
from fem_epi.analysis.spatial.carriers import carriers
from fem_epi.analysis.spatial.disease_free import disease_free_state, imports_infection
from fem_epi.analysis.spatial.frozen import Frozen
from fem_epi.analysis.uniform.kinetics import Kinetics, with_fixed_exponents
from fem_epi.analysis.uniform.routing import has_modes, keeps_constants
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.couplings import as_local
from fem_epi.case.terms.diffusion import Diffusion
from fem_epi.model.expressions import names_in
from fem_epi.model.model import derivatives
from fem_epi.model.structure import conservation_laws

_EMPTY = 1e-8  # of the largest density
_IMPORTS = "infection enters from outside, so no state is disease-free"
_UNSETTLED = "without infection the population was not seen to settle into the period"


class Undefined(Exception):
    """Why there is no periodic R0, as words to follow a colon."""


def well_mixed_parts(case: Case) -> list[Case]:
    """A well-mixed case for each population, if the infection grows fastest when evenly spread; else none."""
    rule = {sympy.Symbol(each.name): as_local(each.local, case.couplings) for each in case.couplings}
    local = replace(rewritten(case, rule), couplings=()) if rule else case
    if case.mesh is None:
        return [local]
    crossing = any(not isinstance(term, Diffusion) for term in case.terms)
    if crossing or not (keeps_constants(case) and has_modes(case)) or needs_spatial_analysis(local):
        return []
    mass, pieces = case.mesh.node_measures, case.mesh.pieces
    means = np.column_stack(
        [np.bincount(pieces, mass * u) / np.bincount(pieces, mass) for u in case.initial.T]
    )
    still = tuple(Diffusion(name, f"diffusion.{name}", sympy.S.Zero) for name in case.compartments)
    return [replace(local, mesh=None, terms=still, start=mean[None]) for mean in np.unique(means, axis=0)]


def settled(case: Case, grid: Grid) -> tuple[Case, Orbit]:
    """The case with all that carries infection counted as infected, and its disease-free orbit."""
    orbit = _orbit(case, grid)
    peaks = orbit(grid.middles).max(axis=(0, 1))
    if peaks[case.model.infected_indices].any():
        raise Undefined(_IMPORTS)
    empty = peaks <= _EMPTY * peaks.max()
    absent = {symbol: sympy.S.Zero for symbol, gone in zip(case.model.symbols, empty, strict=True) if gone}
    slopes = derivatives([as_local(rate, case.couplings) for rate in case.sources], case.model.symbols)
    feeds = np.reshape([slope.xreplace(absent) != 0 for slope in slopes], (len(empty), -1))
    model, hidden = with_hidden_infected(case.model, feeds, empty)
    if hidden:
        case = replace(case, model=with_fixed_exponents(model, case.parameters.constants))
    found = carriers(case)
    if not found.known:
        raise Undefined("the model does not say what a new infection is")
    return found.case, lambda times: orbit(times) * ~empty


def _orbit(case: Case, grid: Grid) -> Orbit:
    if not feels_the_seasons(case):
        return at_rest(_steady(case, grid.middles[0]))
    laws = conservation_laws(case.model.reactions, case.parameters.constants)
    start = without_infection(case.model, case.initial, laws)
    if not case.initial.any():  # it still has the population that its births sustain
        start[:, np.isin(case.compartments, case.model.infected, invert=True) & ~laws.any(axis=0)] = 1.0
    if (orbit := find_orbit(case, start, grid)) is None:
        raise Undefined(_UNSETTLED)
    return orbit


def _steady(case: Case, t: float) -> Floats:
    if case.mesh is not None:
        frozen = Frozen(case, t)
        kinetics, state = frozen.averaged, disease_free_state(frozen)
        if state is not None and imports_infection(frozen, state):
            raise Undefined(_IMPORTS)
    else:
        model = case.model
        names = names_in(*model.reactions, *(model.new_infections or ())).difference(model.compartments)
        kinetics = Kinetics(
            model, {name: float(value) for name, value in case.parameters.at(t, names).items()}
        )
        root = find_roots(kinetics, case.initial[0], endemic=False).disease_free
        state = None if root is None else root.state[None]
    if state is None:
        raise Undefined("there is no disease-free state that the population settles on")
    if kinetics.jumps(state.mean(axis=0)):
        raise Undefined("a rate jumps as soon as there is any infection")
    return state
