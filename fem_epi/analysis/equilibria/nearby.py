"""Newton's method near one equilibrium, and what it tells of the equilibria around it."""

import numpy as np

from fem_epi.analysis.linear.dense import kernels
from fem_epi.analysis.linear.solving import Singular
from fem_epi.analysis.problem.kinetics import Kinetics, scales
from fem_epi.analysis.problem.newton import Map, newton
from fem_epi.arrays import Floats, Mask

_ROUNDING = 1e-13


@np.errstate(all="ignore")
def corrected(kinetics: Kinetics, state: Floats, free: Mask, rows: Floats, targets: Floats) -> Floats:
    """Runs Newton's method on the `free` compartments, in least squares, keeping rows @ state = targets."""

    def residual(x: Floats) -> Floats:
        return np.concatenate([kinetics.rates(x), rows @ x - targets])

    def solver(x: Floats) -> Map:
        units = np.diag(scales(np.abs(x)))[:, free]
        matrix = np.vstack([kinetics.jacobian(x), rows]) @ units
        if not (np.isfinite(matrix).all() and np.isfinite(residual(x)).all()):
            raise Singular("a rate is not finite")
        weights = np.abs(matrix).max(axis=1, initial=0)
        weights[weights == 0] = np.inf
        return lambda load: units @ np.linalg.lstsq(matrix / weights[:, None], load / weights, rcond=1e-14)[0]

    return newton(
        residual,
        solver,
        state,
        scale=lambda x: scales(np.abs(x)),
        tolerance=1e-15,
        most_steps=60,
        damped=False,
    ).x


def is_equilibrium(kinetics: Kinetics, state: Floats) -> bool:
    rates = kinetics.rates(state)
    return bool(np.isfinite(rates).all() and (np.abs(rates) <= _ROUNDING * kinetics.gross_rates(state)).all())


@np.errstate(all="ignore")
def is_nearly_at_rest(kinetics: Kinetics, state: Floats, tolerance: float = 1e-11) -> bool:
    """Tells whether the rates vanish, forgiving a trace in a compartment that should be empty."""
    sizes = np.maximum(np.abs(state), 1e-3 * np.abs(state).max())
    allowed = tolerance * (kinetics.gross_jacobian(state) @ sizes + kinetics.gross_rates(state))
    return bool(np.isfinite(allowed).all() and (np.abs(kinetics.rates(state)) <= allowed).all())


def firmness(kinetics: Kinetics, state: Floats) -> float:
    """Returns the reciprocal condition number of the equations for the densities that are present."""
    face = state > 0
    if not face.any():
        return 1.0
    matrix = np.vstack([kinetics.jacobian(state)[face], kinetics.laws]) * state
    sizes = np.concatenate([kinetics.gross_rates(state)[face], np.abs(kinetics.laws) @ state])
    scaled = matrix[:, face] / np.where(sizes > 0, sizes, np.inf)[:, None]
    return float(np.linalg.svd(np.nan_to_num(scaled, posinf=0, neginf=0), compute_uv=False)[-1])


def continuum_dimension(kinetics: Kinetics, state: Floats) -> int:
    """Returns the dimension of the set of equilibria through `state`, conserved totals included.

    A zero eigenvalue belongs to such a set only if equilibria go on in its direction. At R0 = 1 or at
    a fold they do not.
    """
    laws = len(kinetics.laws)
    directions = kernels(kinetics.jacobian(state), kinetics.gross_jacobian(state))[1]
    if len(directions) <= laws or not kinetics.is_smooth(state):
        return laws
    sizes = scales(state)
    basis = np.linalg.qr((directions / sizes).T)[0].T
    heading = np.random.default_rng(0).uniform(0.5, 1, len(basis)) @ basis
    for side in (0.05, -0.05):
        start = state + side * sizes * heading / np.abs(heading).max()
        moving = (state > 0) | (np.abs(heading) > 1e-12)
        start[~moving] = 0.0
        reached = corrected(kinetics, start, moving, basis / sizes, basis / sizes @ start)
        held = np.abs(basis @ ((reached - start) / sizes)).max() < 1e-9
        if held and is_nearly_at_rest(kinetics, reached):
            return len(basis)
    return laws
