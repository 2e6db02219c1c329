"""R0 as the principal eigenvalue of F φ = R0 V φ, where V includes the movement of the infected."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import sympy
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_epi.analysis.linear.arnoldi import Pencil, Ritz
from fem_epi.analysis.linear.operators import EPSILON, Operator
from fem_epi.analysis.linear.pivots import by_pivots, is_cooperative, is_well_conditioned
from fem_epi.analysis.linear.solving import Singular, solver
from fem_epi.analysis.problem.next_generation import mend, split, without_infection
from fem_epi.analysis.problem.problem import BOUNDLESS, Problem
from fem_epi.analysis.remarks import Undefined, Why
from fem_epi.analysis.reproduction.carriers import counted
from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.errors import SolverError

_SOUGHT, _ACCEPTED = 1e-10, 1e-6  # relative errors of R0
_CHEAP = 3000  # unknowns, up to which factors cost too little to be worth avoiding


class _Multiplies(Exception):
    """The infected multiply without any new infection."""


@dataclass(frozen=True, eq=False)
class Principal:
    """R0 on each piece, each piece's own eigenvector, and the left eigenvector of the largest."""

    by_piece: Floats
    right: Floats | None
    left: Floats | None
    steep: bool = False  # whether the incidence has an infinite slope

    @property
    def value(self) -> float:
        return float(self.by_piece.max())


def new_infections(problem: Problem) -> list[sympy.Expr]:
    """Returns the rate of new infections into each compartment."""
    rates = dict(zip(problem.infected, split(problem.case.model).new_infections, strict=True))
    return [rates.get(index, sympy.S.Zero) for index in range(problem.width)]


def operators(problem: Problem, state: Floats) -> tuple[Operator, Operator]:
    """Returns the operators F and V on the infected unknowns."""
    new = new_infections(problem)
    others = [rate - part for rate, part in zip(problem.case.sources, new, strict=True)]
    transitions = problem.linearised(others, state, problem.infected) * -1.0
    return problem.linearised(new, state, problem.infected, moving=False), transitions


def principal(problem: Problem, state: Floats, with_left: bool = False) -> Principal:
    """Solves for R0 at a state without infection. Raises `Undefined` if no eigenvalue need be principal."""
    new, transitions = operators(problem, state)
    blocks = infection_slopes(problem, state, np.inf)
    if blocks.min() < -1e-12 * np.abs(blocks).max(where=blocks < BOUNDLESS, initial=0):
        raise Undefined(Why.NEGATIVE())
    steep = (blocks.max(axis=(1, 2)) > BOUNDLESS)[new.layout.nodes] | (
        new @ np.ones(new.layout.size) > BOUNDLESS
    )
    pieces = problem.by_piece(new.layout)
    values, right = np.zeros(len(pieces)), np.zeros(new.layout.size)

    def on_piece(kept: Indices, adjoint: bool = False) -> tuple[float, Floats | float]:
        gains, losses = new.restricted(kept), transitions.restricted(kept)
        if not problem.drifts(gains.layout):
            return _perron(gains, losses, adjoint, None if adjoint else problem.resting_density(gains.layout))
        with suppress(SolverError):
            return _perron(gains, losses, adjoint, checked=True)
        return _against_a_flow(gains, problem.upwinded(losses * -1.0, state) * -1.0)

    for piece, kept in enumerate(pieces):
        if steep[kept].any():
            values[piece] = np.inf
        elif len(kept):
            try:
                values[piece], right[kept] = on_piece(kept)
            except _Multiplies:
                raise Undefined(Why.MULTIPLIES(mend=mend(problem.case.model))) from None
    if not 0 < values.max() < np.inf or not right[pieces[np.argmax(values)]].any():
        return Principal(values, None, None, bool(steep.any()))
    if not with_left:
        return Principal(values, right, None)
    kept, left = pieces[np.argmax(values)], np.zeros_like(right)
    left[kept] = on_piece(kept, adjoint=True)[1]
    return Principal(values, right, left * new.layout.weights)


def at_the_start(problem: Problem, rest: Floats) -> float | None:
    """Returns the same number for the initial population; None if that is the state `rest` already."""
    start = without_infection(problem.case.model, problem.start, problem.reaction_laws)
    if start.any() and not np.allclose(start, rest, rtol=1e-6, atol=0):
        with suppress(SolverError, Undefined):
            counting, start, _ = counted(problem, np.maximum(start, 0))
            return value if np.isfinite(value := principal(counting, start).value) else None
    return None


def is_washed_out(problem: Problem, state: Floats) -> bool:
    """Tells whether a flow carries the infected, who would multiply somewhere if they stayed."""
    if not any(
        term.carries and term.compartment in problem.case.model.infected for term in problem.case.terms
    ):
        return False
    blocks = problem.slopes(problem.as_local(problem.case.model.reactions), state)
    return bool(np.linalg.eigvals(blocks[:, problem.infected][:, :, problem.infected]).real.max() > 0)


def infection_slopes(problem: Problem, state: Floats, infinite: float) -> Floats:
    """Returns the entries of F at each site, with couplings taken on the spot; 0 where nobody can be."""
    slopes = problem.slopes(problem.as_local(new_infections(problem)), state, infinite=infinite)
    return np.where(problem.live[:, :, None] & problem.live[:, None], slopes, 0)[:, :, problem.infected]


def _perron(
    new: Operator, transitions: Operator, adjoint: bool, density: Floats | None = None, checked: bool = False
) -> tuple[float, Floats | float]:
    """Returns R0 and its eigenvector, which is 0 if R0 is 0 or infinite."""
    recurring, trapped = _recurring(new, transitions), _trapped(transitions)
    if not recurring.any():
        return 0.0, 0.0
    if (recurring & trapped).any():
        return np.inf, 0.0
    transitions = _with_exits(transitions, trapped)
    if adjoint:
        new, transitions = new.adjoint(), transitions.adjoint()
    pencil = Pencil(new, transitions, np.ones(new.layout.size))
    try:
        found = None if checked else _unmoved(pencil, pencil.start if density is None else density)
        if found is None:
            solve = solver(transitions)
            stay = solve(pencil.start)
            if stay.min() < -0.1 * np.abs(stay).max():
                if checked:
                    raise Singular("a flow hides the signs")
                raise _Multiplies
            found = None if density is None else pencil.shaped_like(density, solve, _SOUGHT / 10)
            found = found or pencil.sharpened(pencil.outermost(solve, _SOUGHT / 10), _SOUGHT)
    except Singular as error:
        raise SolverError(f"R0 could not be computed ({error}). Try a coarser mesh.") from error
    if found is None or found.error > _ACCEPTED * found.value.real:
        raise SolverError("R0 did not converge. Try another mesh.")
    if checked and not is_well_conditioned(pencil, found):
        raise SolverError("R0 is too sensitive to rounding.")
    return float(found.value.real), (found.vector / found.vector[np.argmax(np.abs(found.vector))]).real


def _unmoved(pencil: Pencil, density: Floats) -> Ritz | None:
    """Returns the eigenpair of the reactions alone, if it is positive and movement leaves it in place.

    It is then the principal one of the whole problem, found without factoring movement.
    """
    layout, movement = pencil.B.layout, pencil.B.movement
    if layout.size <= _CHEAP or pencil.B.distant is not None:
        return None
    apart = replace(layout, dimension=1, mesh=None)
    try:
        solve = solver(replace(pencil.B, layout=apart, movement=sparse.csr_array(movement.shape)))
        found = pencil.shaped_like(density, solve, _SOUGHT / 10) if solve(density).min() > 0 else None
    except Singular:
        return None
    if found is None:
        return None
    vector = (found.vector / found.vector[np.argmax(np.abs(found.vector))]).real
    if (vector / density).min() < 1e-9 * (vector / density).max():
        return None
    return found if (np.abs(movement @ vector) <= 1e-13 * (abs(movement) @ vector)).all() else None


def _against_a_flow(new: Operator, transitions: Operator) -> tuple[float, float]:
    """Finds R0 by pivots. Its eigenvector spans too many powers of ten to make a map."""
    transitions = _with_exits(transitions, _trapped(transitions))
    # R0·V - F is an M-matrix for every large enough R0 and no other, unless V is none.
    root = is_cooperative(transitions * -1.0) and by_pivots(new, transitions, 1.0)
    if not root:
        raise SolverError(
            "R0 could not be computed: the flow is so strong beside diffusion that it is too sensitive to "
            "rounding. Try a shorter domain, or more diffusion."
        )
    return max(root.value.real, 0.0), 0.0


def _with_exits(transitions: Operator, trapped: Mask) -> Operator:
    """Gives the trapped an exit. Where infection does not recur, that only lets V be inverted."""
    return transitions - transitions.diagonal_operator(-transitions.pace * trapped)


def _recurring(new: Operator, transitions: Operator) -> Mask:
    """Returns the unknowns on a chain of infection that leads back to where it began."""
    births = new.links()
    groups = connected_components(births + transitions.links(), connection="strong")[1]
    rows, columns = births[: new.layout.size].nonzero()
    return np.isin(groups, groups[rows][groups[rows] == groups[columns]])[: new.layout.size]


def _trapped(transitions: Operator) -> Mask:
    """Returns the unknowns from which the infected have no way out, but to others of the kind."""
    links = abs(transitions.local) + abs(transitions.movement)
    links.eliminate_zeros()
    groups, size = connected_components(links, connection="strong")[1], transitions.layout.size
    leaving = np.zeros(size, bool)
    for part in (transitions.local.tocoo(), transitions.movement.tocoo()):
        flows = transitions.layout.mass[part.row] * part.data * (groups[part.row] == groups[part.col])
        net, gross = (np.bincount(part.col, each, size) for each in (flows, np.abs(flows)))
        leaving |= np.abs(net) > 32 * EPSILON * gross
    if transitions.distant is not None:
        leaving |= transitions.distant @ np.ones(size) > 0
    return ~np.isin(groups, groups[leaving])
