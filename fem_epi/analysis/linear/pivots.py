"""The principal eigenvalue of a cooperative problem, however far from normal a strong flow makes it.

Along a river the eigenfunction grows like exp(v·x/2d), and Krylov methods find values that are no
eigenvalues. But μB - A is an M-matrix exactly when μ exceeds the principal eigenvalue, and then all its
pivots are positive. Pivots do not feel the scale of the unknowns.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fem_epi.analysis.linear.arnoldi import Pencil, Ritz
from fem_epi.analysis.linear.operators import EPSILON, Operator
from fem_epi.analysis.linear.solving import Singular, is_factorable
from fem_epi.arrays import Floats

_SHARP = 1e-7  # the relative error that bisection leaves
_BESIDE = 1e-3  # how far from an eigenvalue, relatively, the adjoint's is looked for
_ILL_CONDITIONED = 1e6
_MOST_DOUBLINGS = 60
_RINGS = 3  # of nodes around a negative weight


def is_well_conditioned(pencil: Pencil, found: Ritz) -> bool:
    """Tells whether the adjoint has the same eigenvalue, with an eigenvector that is not orthogonal."""
    adjoint = Pencil(pencil.A.adjoint(), pencil.B.adjoint(), pencil.start, pencil.zero)
    distance = 2 * found.error + _BESIDE * abs(found.value)
    try:
        left = adjoint.near(found.value + distance)
        left = left and adjoint.sharpened(left, _BESIDE**2)
    except Singular:
        return False
    if left is None or abs(left.value - found.value) > distance / 10 + 2 * (left.error + found.error):
        return False
    weights = pencil.A.layout.weights
    sizes = [np.sqrt(weights @ np.abs(vector) ** 2) for vector in (left.vector, found.vector)]
    return bool(_ILL_CONDITIONED * abs(weights @ (left.vector * found.vector)) > sizes[0] * sizes[1])


def is_cooperative(operator: Operator, strictly: bool = False) -> bool:
    """Tells whether no compartment lowers another, and `strictly` no node its neighbour."""
    columns, local, movement = operator.layout.columns, operator.local.tocoo(), operator.movement.tocoo()
    lowered = (local.data < 0) & (local.row != local.col)
    crossing = (movement.data != 0) & (columns[movement.row] != columns[movement.col])
    repelling = strictly and ((movement.data < 0) & (movement.row != movement.col)).any()
    return not (lowered.any() or crossing.any() or repelling)


def by_pivots(A: Operator, B: Operator, scale: float) -> Ritz | None:
    """Returns the least μ for which μB - A is an M-matrix, to `_SHARP` of itself or rounding of `scale`.

    It may be infinite, and is None if there are no factors to be had.
    """
    if A.distant is not None or B.distant is not None or not is_factorable(A):
        return None

    def exceeds(value: float) -> bool:
        return _has_positive_pivots(B.matrix * value - A.matrix)

    low, high = 0.0, -scale if exceeds(0.0) else scale
    for _ in range(_MOST_DOUBLINGS):
        if exceeds(high) == (high > 0):
            break
        low, high = high, 2 * high
    else:
        return Ritz(np.copysign(np.inf, high), 0.0)
    low, high = sorted((low, high))
    while high - low > _SHARP * abs(high) + EPSILON * scale:
        middle = (low + high) / 2
        low, high = (low, middle) if exceeds(middle) else (middle, high)
    return Ritz(high, high - low)


def only_evens_out(operator: Operator, density: Floats) -> bool:
    """Tells whether diffusion relative to `density` dissipates.

    Between dense nodes a negative weight may not.
    """
    weights = sparse.diags_array(operator.layout.mass) @ operator.movement @ sparse.diags_array(density)
    links = sparse.triu(weights, 1, "csr")
    links = links + links.T
    if not (near := (links < 0).sum(axis=1) > 0).any():
        return True
    for _ in range(_RINGS):  # the links further out are positive, and can only help
        near |= abs(links) @ near > 0
    links = links[near][:, near]
    sizes = abs(links).sum(axis=1)
    own = links.sum(axis=1) + np.where(sizes > 0, 8 * EPSILON * sizes, 1.0)
    return is_factorable(operator) and _has_positive_pivots(sparse.diags_array(own) - links)


def _has_positive_pivots(matrix: sparse.csr_array) -> bool:
    try:
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, 1, 8, {"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())
