"""A numerical search for the equilibria on one face, from many seeded starts at once.

It solves log(gains / losses) = 0 for the logarithms of the densities. That keeps them positive, makes
every scale alike, and makes power laws linear, so Newton's method converges from far away.
"""

from functools import lru_cache

import numpy as np
import sympy

from fem_epi.analysis.equilibria.nearby import continuum_dimension, corrected, firmness, is_equilibrium
from fem_epi.analysis.problem.kinetics import WIDE, Kinetics, scales
from fem_epi.arrays import Floats, Mask
from fem_epi.model.model import Model
from fem_epi.model.program import Program
from fem_epi.model.structure import terms

_STARTS, _FEWEST_STARTS = 192, 12
_DIFFERENCE = 1e-5
_BATCH = 4096  # states at once, whose terms then stay in the cache
_MOST_CANDIDATES = 60
LOOSE = 1e-13  # a firmness below which the equations do not fix a state


def search(kinetics: Kinetics, face: Mask, totals: Floats, guides: list[Floats]) -> list[Floats]:
    """Finds equilibria near the size of the `guides`. A continuum is shown by its point nearest the first."""
    if not face.any():
        origin = np.zeros(kinetics.size)
        return [origin] if is_equilibrium(kinetics, origin) and not totals.any() else []
    with np.errstate(all="ignore"):
        ends = _iterate(_Balance(kinetics, face, totals), _starts(face, guides))
        ends = ends[np.argsort(np.abs(ends - np.log(scales(guides[0])[face])).sum(axis=1), kind="stable")]
        found: list[Floats] = []
        loose = 0
        for _ in range(_MOST_CANDIDATES):
            if not len(ends) or loose > 8:
                break
            state = _polished(kinetics, face, totals, np.exp(ends[0]))
            ends = ends[np.abs(ends - ends[0]).max(axis=1) > 1e-6]
            if state is not None and firmness(kinetics, state) < LOOSE:
                loose += 1
                if loose > 1 or continuum_dimension(kinetics, state) == len(kinetics.laws):
                    continue
            if state is not None:
                found.append(state)
    return found


def _polished(kinetics: Kinetics, face: Mask, totals: Floats, densities: Floats) -> Floats | None:
    """Returns the root near `densities`; None if Newton's method drifts to the boundary or to infinity."""
    start = np.zeros(kinetics.size)
    start[face] = densities
    state = corrected(kinetics, start, face, kinetics.laws, totals)
    stayed = (np.abs(np.log(state[face] / densities)) < 0.5).all()
    conserved = (np.abs(kinetics.laws @ state - totals) <= 1e-11 * (np.abs(kinetics.laws) @ state)).all()
    return state if stayed and conserved and is_equilibrium(kinetics, state) else None


def _starts(face: Mask, guides: list[Floats]) -> Floats:
    """Draws starts around the guides: some near, some far, some with all densities shifted together."""
    generator, count = np.random.default_rng(0), int(face.sum())
    centres = np.log([scales(guide)[face] for guide in guides])
    starts = int(np.clip(_STARTS * (WIDE / count) ** 2, _FEWEST_STARTS, _STARTS))  # each costs count² or more
    chosen = centres[np.arange(starts) % len(centres)]
    spread = generator.choice([1.0, 3.0, 8.0], (starts, 1))
    own = spread * generator.uniform(-2, 1, (starts, count))
    shared = spread * generator.uniform(-1.5, 1.5, (starts, 1))
    return np.vstack([centres[:1], chosen + own + shared])


def _iterate(balance: "_Balance", points: Floats) -> Floats:
    """Takes damped Gauss-Newton steps from all points at once, and returns those that reach a root."""
    count = points.shape[1]
    offsets = _DIFFERENCE * np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
    reached = [points[:0]]
    for iteration in range(70):
        values = balance(points[:, None] + offsets)
        alive = np.isfinite(values).all(axis=(1, 2)) & (np.abs(points).max(axis=1) < 150)
        points, values = points[alive], values[alive]
        residual = values[:, 0]
        slopes = (values[:, 1 : count + 1] - values[:, count + 1 :]) / (2 * _DIFFERENCE)
        size = np.abs(residual).max(axis=1, initial=0.0)
        normal = slopes @ slopes.transpose(0, 2, 1)
        damping = 1e-15 * (1 + np.trace(normal, axis1=1, axis2=2)) + 1e-6 * np.minimum(size, 1) ** 2
        step = -np.linalg.solve(normal + damping[:, None, None] * np.eye(count), slopes @ residual[..., None])
        length = np.abs(step[..., 0]).max(axis=1)
        done = (size < 1e-13) | ((size < 1e-7) & ((length < 1e-8) | (iteration == 69)))
        reached.append(points[done])
        # A shrinking limit breaks the cycles that Newton's method falls into on saturating rates.
        limit = 4.0 * 0.95**iteration
        points = (points + step[..., 0] * np.minimum(1, limit / length)[:, None])[~done & (length > 1e-12)]
        if not len(points):
            break
    return np.vstack(reached)


class _Balance:
    """log(gains / losses) of each compartment present, and the like for each conserved total."""

    def __init__(self, kinetics: Kinetics, face: Mask, totals: Floats) -> None:
        self._kinetics, self._face, self._totals = kinetics, face, totals
        self._program, self._owners = _terms(kinetics.model)

    def __call__(self, logarithms: Floats) -> Floats:
        rows = logarithms.reshape(-1, logarithms.shape[-1])
        batches = [self._of_rows(rows[start : start + _BATCH]) for start in range(0, len(rows), _BATCH)]
        return np.concatenate(batches).reshape(*logarithms.shape[:-1], -1)

    def _of_rows(self, logarithms: Floats) -> Floats:
        laws, state = self._kinetics.laws, np.zeros((self._kinetics.size, len(logarithms)))
        state[self._face] = np.exp(logarithms.T)
        gains, losses = np.zeros((2, len(state), len(logarithms)))
        for owner, part in zip(self._owners, self._program(self._kinetics.named(state.T)), strict=True):
            gains[owner] += np.maximum(part, 0)
            losses[owner] -= np.minimum(part, 0)
        gains, losses = (
            np.vstack(
                [
                    flows[self._face],
                    np.maximum(side * laws, 0) @ state + np.maximum(-side * self._totals, 0)[:, None],
                ]
            )
            for side, flows in ((1, gains), (-1, losses))
        )
        return np.where(gains == losses, 0.0, np.log(gains / losses)).T


@lru_cache(maxsize=16)
def _terms(model: Model) -> tuple[Program, list[int]]:
    """Lists every rate's terms, and the compartment of each. A sum like 1 - exp(-I) is better left whole."""
    rows = []
    for rate in model.reactions:
        typed = sympy.Add.make_args(rate)
        whole = [len(typed) > 1 and bool(term.atoms(sympy.Function)) for term in typed]
        rows.append(
            [p for term, keep in zip(typed, whole, strict=True) for p in ([term] if keep else terms(term))]
        )
    owners = np.repeat(np.arange(len(rows)), [len(row) for row in rows])
    return Program(term for row in rows for term in row), owners.tolist()
