"""Eigenvectors of a pencil. Each function leaves out the constants, which are known exactly."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import ArpackError, LinearOperator, eigsh, lobpcg

from fem_epi.analysis.linear.exclusion import CHANCE
from fem_epi.analysis.spectrum.pencil import Pencil
from fem_epi.arrays import Floats
from fem_epi.errors import SolverError

DENSE, LANCZOS, LOBPCG = "dense", "shift-invert Lanczos", "LOBPCG with multigrid"
_ALWAYS_DENSE = 500  # unknowns
_ROUNDS, _STEPS = 40, 12  # of LOBPCG
_ALGEBRAIC = 1e-11  # the relative error at which LOBPCG stops
_MARGIN = 1e-6  # by how much, relatively, an eigenvalue that LOBPCG missed may lie below its last
_MOST_CHECKING_STEPS = 1000


def method_for(pencil: Pencil, count: int) -> str:
    if pencil.size <= _ALWAYS_DENSE or 6 * (count + pencil.zeros + 5) > pencil.size:
        return DENSE
    return LANCZOS if pencil.factorable else LOBPCG


def lowest_vectors(pencil: Pencil, count: int) -> Iterator[Floats]:
    """Yields M-orthonormal vectors of the `count` lowest positive eigenvalues. The last set is checked."""
    if count == 0:
        yield np.zeros((pencil.size, 0))
    elif (method := method_for(pencil, count)) == LANCZOS:
        yield from (_orthonormal(pencil, vectors) for vectors in _counted_lanczos(pencil, count))
    else:
        yield _orthonormal(pencil, (_dense if method == DENSE else _lobpcg)(pencil, count))


def vectors_above(pencil: Pencil, value: float, count: int) -> tuple[int, Floats]:
    """Counts the eigenvalues below `value`, and finds the eigenvectors of up to `count` next above it."""
    factors, below = pencil.factored_at(value)
    count = min(count, pencil.size - below - 1)
    if count < 1:
        return below, np.zeros((pencil.size, 0))
    return below, _lanczos(pencil, factors.solve, value, count, np.zeros((pencil.size, 0)))[1]


def _orthonormal(pencil: Pencil, vectors: Floats) -> Floats:
    vectors = pencil.without_constants(vectors)
    factor = linalg.cholesky(vectors.T @ (pencil.mass @ vectors), lower=True)
    return np.ascontiguousarray(linalg.solve_triangular(factor, vectors.T, lower=True).T)


def _dense(pencil: Pencil, count: int) -> Floats:
    # Inverted, so that tiny cells, whose eigenvalues are huge, cost the low ones no accuracy.
    mass = pencil.mass.toarray()
    last = pencil.size - pencil.zeros - 1
    shifted = pencil.stiffness.toarray() + pencil.shift * mass
    vectors = linalg.eigh(mass, shifted, overwrite_a=True, overwrite_b=True)[1]
    return vectors[:, last - count + 1 : last + 1][:, ::-1]


def _lanczos(
    pencil: Pencil, solve: Callable[[Floats], Floats], shift: float, count: int, known: Floats
) -> tuple[Floats, Floats]:
    """Finds the eigenpairs next above `shift` among those M-orthogonal to `known`."""
    weighted = pencil.mass @ known

    def inverse(load: Floats) -> Floats:
        solution = pencil.without_constants(solve(load))
        return solution - known @ (weighted.T @ solution)

    start = inverse(pencil.mass @ np.random.default_rng(known.shape[1]).standard_normal(pencil.size))
    operator = LinearOperator(pencil.mass.shape, inverse, dtype=float)
    try:
        return eigsh(pencil.stiffness, count, pencil.mass, shift, "LA", start, tol=1e-10, OPinv=operator)
    except ArpackError as error:
        raise SolverError(f"the eigenvalues did not converge ({error}). Try another -k.") from error


def _counted_lanczos(pencil: Pencil, count: int) -> Iterator[Floats]:
    """Lanczos can skip members of a multiple eigenvalue. Count by inertia, and look again for any missed."""
    values, vectors = _lanczos(pencil, pencil.inverse, -pencil.shift, count, np.zeros((pencil.size, 0)))
    while True:
        order = np.argsort(values)[:count]
        values, vectors = values[order], vectors[:, order]
        yield vectors
        rounding = 1e-15 * pencil.stiffness.diagonal() @ vectors[:, -1] ** 2
        level = values[-1] * (1 - 1e-9) - rounding
        missing = pencil.factored_at(level)[1] - pencil.zeros - int((values < level).sum())
        if missing <= 0:
            return
        more_values, more = _lanczos(pencil, pencil.inverse, -pencil.shift, min(missing, count), vectors)
        if more_values.min() >= level:  # the count was upset by rounding
            return
        values, vectors = np.concatenate([values, more_values]), np.hstack([vectors, more])


def _lobpcg(pencil: Pencil, count: int) -> Floats:
    """A block method from a random start, which converges on all members of a multiple eigenvalue alike."""

    def precondition(loads: Floats) -> Floats:
        return pencil.without_constants(pencil.inverse(loads))

    block: Floats = np.random.default_rng(0).standard_normal((pencil.size, count + max(4, count // 6)))
    block = _orthonormal(pencil, precondition(pencil.mass @ block))
    for _ in range(_ROUNDS):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # it warns of its own stopping rule, in place of which is ours
            values, block = lobpcg(
                pencil.stiffness, block, pencil.mass, precondition, tol=1e-300, maxiter=_STEPS, largest=False
            )
        order = np.argsort(values)
        values, block = values[order][:count], pencil.without_constants(block[:, order])
        residuals = pencil.stiffness @ block[:, :count] - pencil.mass @ block[:, :count] * values
        if (np.einsum("ij,ij->j", residuals, pencil.inverse(residuals)) < _ALGEBRAIC * values).all():
            missed = _missed(pencil, block[:, :count], values[-1] * (1 - _MARGIN))
            if missed is None:
                return block[:, :count]
            block = _orthonormal(pencil, np.hstack([block, missed]))
    raise SolverError("the eigenvalues did not converge. Improve the mesh's flattest cells, or coarsen it.")


def _missed(pencil: Pencil, known: Floats, level: float) -> Floats | None:
    """Finds a vector orthogonal to `known` with a Rayleigh quotient below `level`; None if there is none.

    Conjugate gradients on K - level·M never shrink the residual's share in a direction of negative
    curvature before they meet one. A random load has less than ε/√n of it with a chance of ε.
    """
    weighted = pencil.mass @ known

    def precondition(load: Floats) -> Floats:
        load = (
            load
            - weighted @ (known.T @ load)
            - pencil.mass @ (pencil.constants @ (pencil.constants.T @ load))
        )
        solution = pencil.without_constants(pencil.inverse(load))
        return solution - known @ (weighted.T @ solution)

    noise = np.random.default_rng(1).standard_normal(pencil.size)
    residual = (np.sqrt(pencil.stiffness.diagonal()) * noise)[:, None]
    direction = precondition(residual)
    size = first = np.vdot(residual, direction)
    for _ in range(_MOST_CHECKING_STEPS):
        image = pencil.stiffness @ direction - level * (pencil.mass @ direction)
        if (curvature := np.vdot(direction, image)) <= 0:
            return direction
        residual = residual - size / curvature * image
        smoothed = precondition(residual)
        size, previous = np.vdot(residual, smoothed), size
        if size < CHANCE**2 / pencil.size * first:
            return None
        direction = smoothed + size / previous * direction
    raise SolverError("it could not be made sure that no eigenvalue was missed. Try another -k.")
