"""R0, the steady states and their verdicts, for a case whose steady states vary in space."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np
from threadpoolctl import threadpool_limits

from fem_epi.analysis.beside import finished
from fem_epi.analysis.delays.stand_in import holds_people
from fem_epi.analysis.reproduction.next_generation import without_infection
from fem_epi.analysis.reproduction.numbers import JUMP, NEGATIVE
from fem_epi.analysis.results import Equilibrium, Piece
from fem_epi.analysis.spatial.accuracy import Refinement
from fem_epi.analysis.spatial.burning_out import burns_out
from fem_epi.analysis.spatial.carriers import at_rest
from fem_epi.analysis.spatial.delayed import delayed_growth, longest_lag
from fem_epi.analysis.spatial.disease_free import disease_free_state, imports_infection
from fem_epi.analysis.spatial.elasticity import elasticities
from fem_epi.analysis.spatial.frozen import Frozen
from fem_epi.analysis.spatial.growth import rightmost
from fem_epi.analysis.spatial.reproduction import is_negative, is_washed_out, operators, principal
from fem_epi.analysis.spatial.search import Search, Steady
from fem_epi.analysis.spatial.verdicts import judged, undecided, with_threshold
from fem_epi.analysis.uniform.switches import ON_A_JUMP
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.soundness import at_start
from fem_epi.errors import SolverError
from fem_epi.model.expressions import names_in
from fem_epi.model.structure import conservation_laws

_COARSE = 0.01  # a relative error of R0 worth a note


@dataclass(frozen=True, eq=False)
class SpatialAnalysis:
    """What takes the place of the per-mode check when the Laplacian's modes do not decouple.

    Attributes:
        R0: None if it is not defined, and `notes` then says why. It may be infinite.
        R0_error: an estimate of the mesh's share in it; None if the mesh is too large to refine.
        risk: at each node, the infected density of R0's eigenfunction, with a peak of 1; or None.
            Every other connected piece shows its own, with its share of the largest R0 as the peak.
        new_infections: at each node, the new infections that it causes, with a peak of 1; or None.
        elasticities: (p / R0) ∂R0/∂p; a parameter that varies is scaled everywhere alike.
        pieces: each connected piece with its own R0, if there are several.
        equilibria: in rising order of infection, each with its `profile`. They come from a search.
        disease_free: the one of `equilibria` to which R0 refers.
        initial_R: if R0 < 1, the same number for a closed population that has yet to settle.
    """

    R0: float | None
    R0_error: float | None = None
    risk: Floats | None = None
    new_infections: Floats | None = None
    elasticities: dict[str, float] = field(default_factory=dict)
    pieces: tuple[Piece, ...] = ()
    equilibria: tuple[Equilibrium, ...] = ()
    disease_free: Equilibrium | None = None
    notes: tuple[str, ...] = ()
    initial_R: float | None = None

    @property
    def fields(self) -> dict[str, Floats]:
        """The maps and the steady states by name, as `stability -o` writes them."""
        maps = {"risk": self.risk, "new_infections": self.new_infections}
        found = {name: values for name, values in maps.items() if values is not None}
        for number, each in enumerate(self.equilibria, 1):
            assert each.profile is not None
            label = f"{number}_{each.kind.replace('-', '_')}"
            found |= {f"{name}_{label}": u for name, u in zip(each.state, each.profile.T, strict=True)}
        return found


def needs_spatial_analysis(case: Case, t: float = 0.0) -> bool:
    """Whether coefficients vary in space, or an uneven population stays so for want of diffusion."""
    if case.mesh is None:
        return False
    if case.symbol is None or names_in(*case.sources, *case.symbol.matrix) & case.parameters.spatial:
        return True
    model = case.model
    uninfected = [index for index, name in enumerate(case.compartments) if name not in model.infected]
    if at_start(case, case.diffusion, t)[:, uninfected].all():
        return False
    laws = conservation_laws(model.reactions, case.parameters.constants)
    if not np.ptp(without_infection(model, case.initial, laws), axis=0).any():
        return False
    frozen = Frozen(case, t)
    if (state := disease_free_state(frozen)) is None:
        return False
    acting = [name in names_in(*case.sources, *case.diffusion) for name in case.compartments]
    return any(
        np.ptp(state[nodes][:, acting], axis=0).max(initial=0) > 1e-8 * state.max()
        for nodes in frozen.piece_nodes
    )


def spatial_R0(case: Case, t: float = 0.0) -> float | None:
    """The R0 of `analyse_spatial`, and nothing else."""
    carriers, frozen, state = at_rest(case, t)
    if state is None or not carriers.known or imports_infection(frozen, state) or is_negative(frozen, state):
        return None
    return float(Refinement(frozen).extrapolated(principal(frozen, state).by_piece)[0].max())


def analyse_spatial(case: Case, t: float = 0.0, with_elasticities: bool = True) -> SpatialAnalysis:
    with threadpool_limits(1, "blas"):  # its idle threads spin, and starve ours
        return _analysed(case, t, with_elasticities)


def _analysed(case: Case, t: float, with_elasticities: bool) -> SpatialAnalysis:
    carriers, frozen, state = at_rest(case, t)
    jumps = state is not None and frozen.averaged.jumps(frozen.mean(state))
    imports = state is not None and imports_infection(frozen, state)
    search = cache(partial(_steady_states, case, frozen, None if imports else state))
    if state is None:
        note = "Without infection the population was not seen to settle, so R0 is not defined."
        result = SpatialAnalysis(None, notes=(note,))
    elif jumps or not carriers.known:
        result = SpatialAnalysis(None, notes=(JUMP,) * jumps)
    else:
        result = _reproduction(frozen, state, with_elasticities, meanwhile=search)
    if imports:
        result, state = _with_imports(result), None
    steady_states, note = search()
    equilibria = [judged(frozen, steady) for steady in steady_states]
    if state is not None:
        first = equilibria[0]
        equilibria[0] = (
            undecided(first, ON_A_JUMP)
            if jumps
            else with_threshold(frozen, first, result.R0, result.R0_error)
        )
    return replace(
        result,
        equilibria=tuple(sorted(equilibria, key=lambda each: each.densities[frozen.infected].sum())),
        disease_free=None if state is None else equilibria[0],
        notes=(*carriers.notes, *result.notes, note),
    )


def _reproduction(
    frozen: Frozen, state: Floats, with_elasticities: bool, meanwhile: Callable[[], object]
) -> SpatialAnalysis:
    """`meanwhile` is called while a second thread finds R0 on the finer mesh."""
    if is_negative(frozen, state):
        return SpatialAnalysis(None, notes=(f"R0 is not defined, because {NEGATIVE}.",))
    refinement = Refinement(frozen)
    found = principal(frozen, state, with_left=with_elasticities)
    slopes = elasticities(frozen, state, found)
    meanwhile()
    by_piece, error = refinement.extrapolated(found.by_piece)
    value, notes = float(by_piece.max()), []
    if error is not None and error > _COARSE * value:
        notes.append(f"R0 changes by {error:.2g} when the cells are halved. Refine the mesh.")
    if error is None and 0 < value < np.inf:
        notes.append("R0 is that of this mesh. To see its error, compare with --set domain.refine=1.")
    if found.right is None and 0 < value < np.inf:
        notes.append("The flow is too strong for a risk map: the eigenfunction spans too many powers of ten.")
    if value < 1 and is_washed_out(frozen, state):
        notes.append(
            "R0 tells whether infection holds on in place. Here it can grow while the flow carries it "
            "along, so a few cases may cause an outbreak downstream before they are washed away."
        )
    if np.isinf(value):
        notes.append(
            "R0 is infinite: the infected never stop being infectious, or multiply without what counts as "
            "new infections, or the incidence is infinitely steep at zero infection."
        )
    risk = new_infections = None
    if found.right is not None:
        new = operators(frozen, state)[0]
        risk, new_infections = (
            _map(frozen, by_piece, new.layout.spread(v, state.shape))
            for v in (found.right, new @ found.right)
        )
    return SpatialAnalysis(
        value,
        error,
        risk,
        new_infections,
        slopes,
        _pieces(frozen, by_piece) if len(by_piece) > 1 else (),
        notes=tuple(notes),
        initial_R=_at_the_start(frozen, state) if with_elasticities and value < 1 else None,
    )


def _at_the_start(frozen: Frozen, state: Floats) -> float | None:
    """The same number for a closed model's initial population, if that has yet to settle."""
    start = without_infection(frozen.case.model, frozen.case.initial, frozen.reaction_laws)
    if not len(frozen.laws) or np.allclose(start, state, rtol=1e-6, atol=0) or is_negative(frozen, start):
        return None
    try:
        return principal(frozen, start).value
    except SolverError:  # it is only a remark
        return None


def _map(frozen: Frozen, by_piece: Floats, infected: Floats) -> Floats:
    """Each piece peaks at its share of the largest R0, so that an islet cannot blank the mainland."""
    total = np.maximum(infected.sum(axis=1), 0)
    peaks = frozen.peaks(total)
    return total / np.where(peaks > 0, peaks, 1) * (by_piece / by_piece.max())[frozen.pieces]


def _pieces(frozen: Frozen, by_piece: Floats) -> tuple[Piece, ...]:
    mass, pieces = frozen.mesh.node_measures, frozen.pieces
    measures = np.bincount(pieces, mass)
    densities = np.bincount(pieces, mass * frozen.case.initial.sum(axis=1)) / measures
    return tuple(
        Piece(i, *map(float, row)) for i, row in enumerate(zip(measures, densities, by_piece, strict=True))
    )


def _with_imports(result: SpatialAnalysis) -> SpatialAnalysis:
    note = "Infection enters from outside, so no state is disease-free and R0 is not defined."
    if result.R0 is not None:
        note += f" Without that inflow it would be {result.R0:.6g}."
    return SpatialAnalysis(None, notes=(note,))


def _steady_states(case: Case, frozen: Frozen, free: Floats | None) -> tuple[list[Steady], str]:
    """The disease-free state comes first. The search leaves out the delays, and the verdicts have them."""
    start = None if free is None else Steady(free, finished(rightmost(frozen, free)))
    if not longest_lag(case):
        return _searched(frozen, start)
    if holds_people(frozen.case):
        note = "With these delays the endemic states depend on the history, so none were looked for."
        found = [start] if start else []
    else:
        found, note = _searched(frozen, start)
    whole = Frozen(case, frozen.t)
    return [replace(each, judging=finished(delayed_growth(whole, each.state))) for each in found], note


def _searched(frozen: Frozen, start: Steady | None) -> tuple[list[Steady], str]:
    if start is not None and burns_out(frozen, start.state):
        return [start], "Nobody enters and the infected leave for good, so no steady state is endemic."
    search = Search(frozen, start)
    search.explore()
    note = (
        "The steady states come from a numerical search, by long runs and Newton's method; there may be more."
    )
    if search.unsettled:
        note += f" {search.unsettled} of the runs did not settle."
    if search.cut_short:
        note += " The search was cut short to save time."
    return search.found, note
