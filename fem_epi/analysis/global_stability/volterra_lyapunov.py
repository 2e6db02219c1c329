"""The search for a positive diagonal M that makes M·J + Jᵀ·M negative definite.

The problem is convex: maximise t subject to -(M·J + Jᵀ·M) ⪰ t·I with a fixed trace of M. A barrier
method solves it. Nothing it returns is trusted: `judge` looks only at M and J.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import numpy as np
from scipy.linalg import matrix_balance
from scipy.sparse.csgraph import connected_components

from fem_epi.arrays import Floats

STRICT, SEMIDEFINITE, NONE = "strict", "semidefinite", "none"
ROUNDING = 1e-9  # a relative margin this near to zero cannot be told from it
_ROUNDS = 4


@dataclass(frozen=True)
class Weights:
    """The outcome for one matrix.

    Attributes:
        diagonal: that of M, whose largest entry is 1; None if there is no M.
        margin: minus the largest eigenvalue of M·J + Jᵀ·M.
        relative_margin: the same once that matrix is scaled to a unit diagonal, so free of units.
    """

    result: str
    diagonal: Floats | None = None
    margin: float | None = None
    relative_margin: float | None = None


def find_weights(matrix: Floats, errors: Floats | None = None) -> Weights:
    """Searches for the diagonal M. An entry of `matrix` within its bound in `errors` counts as zero."""
    errors = np.zeros_like(matrix) if errors is None else errors
    if not np.isfinite(matrix).all():
        return Weights(NONE)
    errors = np.where(np.isfinite(errors), errors, 0.0)
    matrix = np.where(np.abs(matrix) > errors, matrix, 0.0)
    if (matrix.diagonal() > 0).any():
        return Weights(NONE)
    best = Weights(NONE)
    with np.errstate(all="ignore"):
        diagonal, groups = _tied(matrix, _first_guess(matrix))
        for _ in range(_ROUNDS):  # each round starts in the units that the last one found
            diagonal = _improved(matrix, diagonal, groups)
            found = judge(matrix, diagonal, errors)
            if found.result == STRICT:
                short = judge(matrix, np.array([float(f"{m:.4g}") for m in diagonal]), errors)
                return short if short.result == STRICT else found
            best = found if best.result == NONE else best
    return best


def judge(matrix: Floats, diagonal: Floats, errors: Floats | None = None) -> Weights:
    """Says what a given M shows. `strict` is confirmed in exact arithmetic, with room for the errors."""
    if not (np.isfinite(diagonal).all() and (diagonal > 1e-150).all()) or (matrix.diagonal() > 0).any():
        return Weights(NONE)
    form, kept = -_symmetrised(diagonal, matrix), matrix.diagonal() < 0
    if (np.abs(form[~kept]) > ROUNDING * _symmetrised(diagonal, np.abs(matrix))[~kept]).any():
        return Weights(NONE)  # a zero on the diagonal of a semidefinite form needs a row of zeros
    if not kept.any():
        return Weights(SEMIDEFINITE, diagonal, 0.0, 0.0)
    root, block = np.sqrt(form.diagonal()[kept]), np.ix_(kept, kept)
    units = np.outer(root, root)
    scaled = form[block] / units
    if not np.isfinite(scaled).all():
        return Weights(NONE)
    least, doubt = float(np.linalg.eigvalsh(scaled)[0]), ROUNDING
    if errors is not None:
        doubt = max(doubt, float((_symmetrised(diagonal, errors)[block] / units).sum(axis=1).max()))
    if least < -doubt:
        return Weights(NONE)
    if least > doubt and kept.all():
        congruence = np.linalg.inv(np.linalg.cholesky(scaled)).T / root[:, None]
        if _exactly_definite(matrix, diagonal, congruence):
            # By way of the inverse, a tiny eigenvalue is not lost beside a huge one.
            return Weights(STRICT, diagonal, 1 / float(np.linalg.norm(congruence, 2)) ** 2, least)
    return Weights(SEMIDEFINITE, diagonal, 0.0, min(least, 0.0))


def _symmetrised(diagonal: Any, matrix: Any) -> Any:
    product = diagonal[:, None] * matrix
    return product + product.T


def _exactly_definite(matrix: Floats, diagonal: Floats, congruence: Floats) -> bool:
    """Q is positive definite if Tᵀ·Q·T has a dominant positive diagonal, for any T. Integers only."""
    turn = _integers(congruence)
    turned = turn.T @ -_symmetrised(_integers(diagonal), _integers(matrix)) @ turn
    return all(2 * row[index] > sum(map(abs, row)) for index, row in enumerate(turned))


def _integers(values: Floats) -> Any:
    """Returns the doubles times one power of two, as Python integers."""
    exact = [Fraction(value) for value in values.ravel().tolist()]
    common = max(value.denominator for value in exact)
    return np.array([int(value * common) for value in exact], object).reshape(values.shape)


def _first_guess(matrix: Floats) -> Floats:
    """Guesses weights that make the off-diagonal entries small, the best for a Metzler matrix."""
    rates = np.where(matrix.diagonal() < 0, -matrix.diagonal(), 1.0)
    coupling = np.abs(matrix) / rates[:, None]
    np.fill_diagonal(coupling, 0)
    if not np.isfinite(coupling).all():
        return np.ones(len(matrix))
    coupling, (units, _) = matrix_balance(coupling, permute=False, separate=True)
    coupling /= 1.05 * np.abs(np.linalg.eigvals(coupling)).max() + 0.05
    right = left = np.ones(len(matrix))
    for _ in range(100 + len(matrix)):
        right, left = 1 + coupling @ right, 1 + coupling.T @ left
    return left / right / units**2 / rates


def _tied(matrix: Floats, guess: Floats) -> tuple[Floats, Floats]:
    """Returns weights that clear the rows with a zero diagonal, and the groups that must move together."""
    idle = matrix.diagonal() == 0
    links = (idle[:, None] | idle[None, :]) & (np.sign(matrix) * np.sign(matrix.T) < 0)
    rows, columns = np.nonzero(np.triu(links))
    if len(rows):
        identity = np.eye(len(matrix))
        wanted = np.log(-matrix[columns, rows] / matrix[rows, columns] * guess[columns] / guess[rows])
        guess = guess * np.exp(np.linalg.lstsq(identity[rows] - identity[columns], np.nan_to_num(wanted))[0])
    count, labels = connected_components(links, directed=False)
    return guess, np.eye(count)[labels]


def _improved(matrix: Floats, diagonal: Floats, groups: Floats) -> Floats:
    kept = matrix.diagonal() < 0
    moving = groups[:, groups[kept].any(axis=0)]
    if kept.any():
        root = np.sqrt(-(diagonal * matrix.diagonal())[kept])
        scaled = (diagonal[:, None] * matrix)[np.ix_(kept, kept)] / np.outer(root, root)
        factors = moving @ _central_path(scaled, moving[kept])
        diagonal = diagonal * np.where(moving.any(axis=1), factors, 1.0)
    return diagonal / diagonal.max()


def _central_path(matrix: Floats, groups: Floats) -> Floats:
    """Finds the factor for each group of weights that maximises t, by damped Newton steps on the barrier."""
    point = np.ones(groups.shape[1] + 1)  # the factors, then t
    try:
        lowest = np.linalg.eigvalsh(-matrix - matrix.T)[0]
        point[-1] = lowest - 1 - abs(lowest)
        for weight in 10.0 ** np.arange(14) / (1 + abs(lowest)):
            for _ in range(50):
                step, decrement = _newton_step(matrix, groups, point, weight)
                if not (point + step / (1 + decrement))[:-1].min() > 0:
                    return point[:-1]
                point = point + step / (1 + decrement)
                if decrement < 0.05:
                    break
            if point[-1] * weight > 100 * len(matrix):  # within a few per cent of the best margin
                break
    except np.linalg.LinAlgError:
        pass  # rounding has ended the path; the last point is judged like any other
    return point[:-1]


def _newton_step(matrix: Floats, groups: Floats, point: Floats, weight: float) -> tuple[Floats, float]:
    """Steps on -weight·t - log det(-(M·A + Aᵀ·M) - t·I) - Σ log factor, with the factors' sum fixed."""
    factors, size = point[:-1], len(point)
    slack = -_symmetrised(groups @ factors, matrix) - point[-1] * np.eye(len(matrix))
    half = np.linalg.inv(np.linalg.cholesky(slack))
    inverse = half.T @ half
    mixed = matrix @ inverse
    gradient = np.append(2 * mixed.diagonal() @ groups - 1 / factors, np.trace(inverse) - weight)
    hessian = np.empty((size, size))
    hessian[:-1, :-1] = 2 * groups.T @ (mixed * mixed.T + inverse * (mixed @ matrix.T)) @ groups
    hessian[:-1, :-1] += np.diag(factors**-2)
    hessian[-1, :-1] = hessian[:-1, -1] = 2 * (mixed * inverse).sum(axis=1) @ groups
    hessian[-1, -1] = (inverse**2).sum()
    free = np.eye(size)[:, 1:]
    free[0, :-1] = -1
    step = free @ np.linalg.solve(free.T @ hessian @ free, -gradient @ free)
    return step, float(np.sqrt(abs(gradient @ step)))
