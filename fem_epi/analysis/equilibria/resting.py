"""Which disease-free state counts: the one on which the population settles without infection."""

import warnings

import numpy as np

from fem_epi.analysis.equilibria.nearby import corrected, is_equilibrium, is_nearly_at_rest
from fem_epi.analysis.linear.dense import growth_sign, kernels
from fem_epi.analysis.problem.kinetics import Kinetics
from fem_epi.arrays import Floats, Mask

_MOST_STEPS = 5_000
_LONGEST = 1e11  # times the fastest rate's time scale; beyond it, implicit steps drown in rounding


def relaxed(kinetics: Kinetics, state: Floats) -> Floats:
    """The disease-free equilibrium next to `state`, keeping every total that is conserved there."""
    free, block = ~kinetics.infected, np.ix_(~kinetics.infected, ~kinetics.infected)
    if not free.any() or is_equilibrium(kinetics, state):
        return state
    kept = kernels(kinetics.jacobian(state)[block], kinetics.gross_jacobian(state)[block])[0]
    rows = np.zeros((len(kept), kinetics.size))
    rows[:, free] = kept
    reached = corrected(kinetics, state, free, rows, rows @ state)
    emptied = np.where(np.abs(reached) < 1e-12 * np.abs(reached).max(), 0.0, reached)
    return emptied if is_equilibrium(kinetics, emptied) else reached


def settled(kinetics: Kinetics, start: Floats) -> Floats | None:
    """Where the uninfected compartments come to rest from `start`, if they do."""
    block = np.ix_(~kinetics.infected, ~kinetics.infected)
    state = relaxed(kinetics, start)
    before, after = (kinetics.jacobian(each)[block] for each in (start, state))
    if not np.allclose(before, after, rtol=1e-12, atol=0):  # not linear, so the path matters
        state = relaxed(kinetics, _integrated(kinetics, start))
    return state if (state >= 0).all() and is_nearly_at_rest(kinetics, state) else None


@np.errstate(all="ignore")
def _integrated(kinetics: Kinetics, start: Floats) -> Floats:
    from scipy.integrate import LSODA

    free, size = ~kinetics.infected, start.max() or 1.0
    solver = LSODA(
        lambda _, state: np.nan_to_num(kinetics.rates(state)) * free,
        0.0,
        start,
        _LONGEST / (np.abs(kinetics.jacobian(start)).max() or 1.0),
        rtol=1e-9,
        atol=1e-12 * size,
        jac=lambda _, state: kinetics.jacobian(state) * np.outer(free, free),
    )
    for step in range(_MOST_STEPS):
        if solver.status != "running" or np.abs(solver.y).max() > 1e30 * size:
            break
        if step % 20 == 0 and is_nearly_at_rest(kinetics, solver.y, 1e-8):
            break
        with warnings.catch_warnings(action="ignore"):  # a failure shows in the status
            solver.step()
    return np.where(free & (solver.y > 1e-10 * solver.y.max()), solver.y, 0.0)


def counting(kinetics: Kinetics, candidates: list[Floats], start: Floats) -> int:
    """Among several disease-free states, the one that persists when there is no infection.

    If none does, it is one that no absent species can invade: the population then cycles around it.
    """
    everyone, free = range(len(candidates)), ~kinetics.infected
    indices = [i for i in everyone if not grows(kinetics, candidates[i], free)]
    indices = indices or [
        i for i in everyone if not grows(kinetics, candidates[i], free & (candidates[i] == 0))
    ]
    populated = [i for i in indices or everyone if candidates[i].any()]
    if len(indices) > 1 and start.any() and (end := settled(kinetics, start)) is not None and end.any():
        return min(populated or indices, key=lambda i: np.abs(candidates[i] - end).max())
    return max(populated or indices or [0], key=lambda i: candidates[i].sum())


def grows(kinetics: Kinetics, state: Floats, among: Mask) -> bool:
    """Whether a disturbance of these compartments alone grows, by more than rounding can explain."""
    block = np.ix_(among, among)
    return growth_sign(kinetics.jacobian(state)[block], kinetics.gross_jacobian(state)[block]) > 0
