"""Which disease-free state counts: the one on which the population settles without infection."""

from contextlib import suppress

import numpy as np

from fem_epi.analysis.equilibria.nearby import corrected, is_equilibrium, is_nearly_at_rest
from fem_epi.analysis.linear.dense import growth_sign, kernels
from fem_epi.analysis.problem.kinetics import Kinetics
from fem_epi.arrays import Floats, Mask
from fem_epi.stepping.odes import by_lsoda

_MOST_STEPS = 5_000
_SPANS = np.logspace(1, 11, 11)  # of the fastest rate's time scale; longer steps would drown in rounding


def relaxed(kinetics: Kinetics, state: Floats) -> Floats:
    """Returns the disease-free equilibrium next to `state`, keeping every total that is conserved there."""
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
    """Returns the state on which the uninfected come to rest from `start`, if they do."""
    block = np.ix_(~kinetics.infected, ~kinetics.infected)
    state = relaxed(kinetics, start)
    before, after = (kinetics.jacobian(each)[block] for each in (start, state))
    if not np.allclose(before, after, rtol=1e-12, atol=0):  # not linear, so the path matters
        state = relaxed(kinetics, _integrated(kinetics, start))
    return state if (state >= 0).all() and is_nearly_at_rest(kinetics, state) else None


@np.errstate(all="ignore")
def _integrated(kinetics: Kinetics, start: Floats) -> Floats:
    """Follows the uninfected over ever longer spans, until they rest or grow without bound."""
    free, size, state = ~kinetics.infected, start.max() or 1.0, start

    def rates(u: Floats, _: float) -> Floats:
        if not np.abs(u).max() < 1e30 * size:
            raise OverflowError
        return np.nan_to_num(kinetics.rates(u)) * free

    def jacobian(u: Floats, _: float) -> Floats:
        return kinetics.jacobian(u) * np.outer(free, free)

    with suppress(ArithmeticError):
        for span in _SPANS / (np.abs(kinetics.jacobian(start)).max() or 1.0):
            if is_nearly_at_rest(kinetics, state, 1e-8):
                break
            run = by_lsoda(
                rates,
                state,
                [0, span],
                rtol=1e-9,
                atol=1e-12 * size,
                most_steps=_MOST_STEPS,
                jacobian=jacobian,
            )
            state = run[0][-1]
    return np.where(free & (state > 1e-10 * state.max()), state, 0.0)


def counting(kinetics: Kinetics, candidates: list[Floats], start: Floats) -> int:
    """Returns the index of the disease-free state that persists when there is no infection.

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
    """Tells whether a disturbance of these compartments alone grows, by more than rounding can explain."""
    block = np.ix_(among, among)
    return growth_sign(kinetics.jacobian(state)[block], kinetics.gross_jacobian(state)[block]) > 0
