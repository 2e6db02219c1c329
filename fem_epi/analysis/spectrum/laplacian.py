"""A mesh's Laplacian, or another diffusion operator, which keeps its matrices and what it has found."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import eigh
from scipy.sparse.csgraph import connected_components
from threadpoolctl import threadpool_limits

from fem_epi import limits
from fem_epi.analysis.spectrum import solvers
from fem_epi.analysis.spectrum.estimate import Estimator
from fem_epi.analysis.spectrum.medium import Medium
from fem_epi.analysis.spectrum.pencil import Pencil
from fem_epi.arrays import Floats
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError
from fem_epi.fem.borders import across_borders

_MOST_QUADRATIC_CELLS = {1: math.inf, 2: 1_000_000, 3: 400_000}
_COARSE = 0.05  # a relative error worth a warning
DISTRICTS = "district"  # the element where each district is one unknown


@dataclass(frozen=True, eq=False, repr=False)
class Eigenpairs:
    """The lowest eigenpairs of -Δ with no flux through the boundary, in rising order.

    Attributes:
        eigenvalues: one exact 0 for each connected piece, and then the positive ones.
        errors: an estimate of each value's absolute error. The true value lies below the computed one.
        modes: (nodes, k) values at the mesh's nodes. Each mode's square has the integral 1.
        coefficients: (unknowns, k) the whole modes; the first rows are `modes`. With `mixed_by_region`
            there is a row for each district.
        mass: the sparse matrix M for which `coefficients.T @ M @ coefficients` is the identity.
        method, element: the eigensolver, and "quadratic", on a very large mesh "linear", or "district".
        warnings: what the user should look at, a sentence each.
    """

    eigenvalues: Floats
    errors: Floats
    modes: Floats
    coefficients: Floats
    mass: sparse.csr_array
    method: str
    element: str
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<Eigenpairs: {len(self.eigenvalues)} by {self.method} on {self.element} elements>"


class Laplacian:
    """Finds and keeps a medium's eigenpairs. With `mixed_by_region` they are those of the districts' graph.

    Attributes:
        zeros: how many eigenvalues are 0.
        known: the longest list of lowest eigenpairs found so far; of a graph, all of them.
    """

    def __init__(self, medium: Mesh | Medium) -> None:
        self.medium = medium if isinstance(medium, Medium) else Medium(medium)
        mesh = self.mesh = self.medium.mesh
        self.zeros = len(self.medium.closed_pieces)
        self.known: Eigenpairs | None = None
        # The solvers see a mesh of about unit size. A power of two rescales it without rounding.
        self._length = 2.0 ** round(math.log2(mesh.measure) / mesh.dimension)
        self._degree = 2 if len(mesh.cells) <= _MOST_QUADRATIC_CELLS[mesh.dimension] else 1
        if mesh.mixed:
            tensor = None if self.medium.tensor is None else np.moveaxis(self.medium.tensor, 0, 2)
            self.known = district_pairs(mesh, across_borders(mesh, tensor), mesh.sites.measures)
            self.zeros = int((self.known.eigenvalues == 0).sum())

    @cached_property
    def _rate(self) -> float:
        """About the harmonic mean of the diffusion, which the solvers see as 1."""
        slowness = np.average(1 / self.medium.principal_rates[:, 0], weights=self.mesh.cell_measures)
        return 2.0 ** -round(math.log2(slowness))

    @property
    def _unit(self) -> float:
        """The unit in which the solvers give eigenvalues."""
        return self._rate / self._length**2

    @cached_property
    def pencil(self) -> Pencil:
        mesh, tensor = Mesh(self.mesh.points / self._length, self.mesh.cells), self.medium.tensor
        scaled = replace(self.medium, mesh=mesh, tensor=None if tensor is None else tensor / self._rate)
        pencil = Pencil(scaled, self._degree)
        if not pencil.size:
            raise InputError("the whole mesh lies on a fixed boundary, so it has no mode. Refine it.")
        return pencil

    def weyl_count(self, value: float) -> float:
        """Estimates how many eigenvalues lie below `value`, by Weyl's law."""
        dimension = self.mesh.dimension
        ball = {1: 2, 2: math.pi, 3: 4 * math.pi / 3}[dimension]
        measure = float(self.mesh.cell_measures @ self.medium.principal_rates.prod(axis=1) ** -0.5)
        return ball * measure * (min(value, 1e150) ** 0.5 / (2 * math.pi)) ** dimension

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self.pencil)

    def lowest(self, k: int) -> Eigenpairs:
        """Returns the k lowest eigenpairs, or all that the mesh has if they are fewer."""
        count = min(require_count(k), len(self.mesh.sites) if self.mesh.mixed else self.pencil.size)
        if self.known is None or len(self.known.eigenvalues) < count:
            self.known = self._solve(count)
        return first_pairs(self.known, k)

    def count_below(self, value: float) -> int:
        return self.pencil.factored_at(value / self._unit)[1]

    def above(self, value: float, count: int) -> tuple[int, Floats, Floats]:
        """Returns the index of the first eigenvalue above `value`, and up to `count` values and errors."""
        first, vectors = solvers.vectors_above(self.pencil, value / self._unit, count)
        return first, *self._measured(vectors, self._estimator)[:2]

    def _found(self, count: int) -> tuple[Floats, Floats, Floats]:
        """Returns the lowest positive eigenvalues, with their errors and vectors."""
        candidates = solvers.lowest_vectors(self.pencil, count)
        estimator = Estimator(self.pencil)
        if not (count and estimator.factorable and solvers.method_for(self.pencil, count) == solvers.LANCZOS):
            *_, vectors = candidates
            return self._measured(vectors, estimator)
        # The errors take as long as the search, so a second thread works on them meanwhile.
        with threadpool_limits(1, "blas"), ThreadPoolExecutor(1) as beside:
            beside.submit(estimator.prepared)
            try:
                return [beside.submit(self._measured, each, estimator) for each in candidates][-1].result()
            finally:
                beside.submit(estimator.release)

    def _measured(self, vectors: Floats, estimator: Estimator) -> tuple[Floats, Floats, Floats]:
        """Returns the eigenvalues of `vectors` in rising order, with their errors and the vectors."""
        squares = np.ascontiguousarray((vectors * (self.pencil.mass @ vectors)).T).sum(axis=1)
        values = self.pencil.space.energies(vectors) / squares
        order = np.argsort(values, kind="stable")
        values, vectors = values[order], vectors[:, order]
        errors = estimator.errors(values, vectors) if len(values) else values
        return values * self._unit, errors * self._unit, vectors

    def _solve(self, count: int) -> Eigenpairs:
        pencil, zeros = self.pencil, min(count, self.zeros)
        method = solvers.method_for(pencil, count - zeros)
        _require_memory(pencil.size, count, method if count > zeros else solvers.LANCZOS)
        values, errors, vectors = self._found(count - zeros)
        # The top of a discrete spectrum is spurious, even where the richer space happens to share a mode.
        top = slice(pencil.size // 3, None)
        errors[top] = np.maximum.accumulate(errors / values)[top] * values[top]
        volume, nodes = self._length**self.mesh.dimension, pencil.space.nodes
        vectors = np.hstack([pencil.constants[:, :zeros].toarray(), vectors])
        peaks = vectors[np.abs(vectors[: len(nodes) or None]).argmax(axis=0), np.arange(count)]
        vectors *= np.where(peaks < 0, -1, 1) / math.sqrt(volume)
        modes = np.zeros((len(self.mesh.points), count))
        modes[nodes] = vectors[: len(nodes)]
        return Eigenpairs(
            np.pad(values, (zeros, 0)),
            np.pad(errors, (zeros, 0)),
            modes,
            vectors,
            pencil.mass * volume,
            method,
            ("linear", "quadratic")[self._degree - 1],
            (),
        )


def require_count(k: int) -> int:
    """Returns a number of eigenvalues that a user asked for, or refuses it."""
    if isinstance(k, bool) or not isinstance(k, int | np.integer) or k < 1:
        raise InputError(f"k: the number of eigenvalues must be a whole number above 0, not {k!r}.")
    return int(k)


def first_pairs(pairs: Eigenpairs, k: int) -> Eigenpairs:
    """Returns the first k of `pairs`, with the warnings that apply to them."""
    values, errors, warnings = pairs.eigenvalues[:k], pairs.errors[:k], []
    if len(values) < k and pairs.element != DISTRICTS:
        warnings.append(f"This mesh has only {len(values)} eigenvalues, not {k}. Refine it for more.")
    if (coarse := errors > _COARSE * values).any():
        warnings.append(
            f"The mesh is too coarse for mode {np.argmax(coarse)} and above: errors exceed "
            f"{_COARSE:.0%}. Refine it."
        )
    modes, whole = pairs.modes[:, :k], pairs.coefficients[:, :k]
    return Eigenpairs(values, errors, modes, whole, pairs.mass, pairs.method, pairs.element, tuple(warnings))


def district_pairs(mesh: Mesh, stiffness: sparse.csr_array, masses: Floats) -> Eigenpairs:
    """Returns all eigenpairs of a graph of well-mixed districts. Districts of no mass are left out."""
    kept = np.flatnonzero(masses > 0)
    _require_memory(len(kept), len(kept), solvers.DENSE)
    matrix, vectors = stiffness[kept][:, kept], np.zeros((len(masses), len(kept)))
    values, vectors[kept] = eigh(matrix.toarray(), np.diag(masses[kept]))
    values[: connected_components(matrix != 0, directed=False)[0]] = 0.0
    vectors *= np.sign(vectors[np.abs(vectors).argmax(axis=0), np.arange(len(kept))])
    errors, mass = 1e-14 * values[-1] * (values > 0), sparse.diags_array(masses, format="csr")
    return Eigenpairs(
        values, errors, mesh.sites.on_nodes(vectors), vectors, mass, solvers.DENSE, DISTRICTS, ()
    )


def _require_memory(unknowns: int, count: int, method: str) -> None:
    columns = {solvers.DENSE: 6 * unknowns, solvers.LANCZOS: 6 * count, solvers.LOBPCG: 16 * count}[method]
    needed, available = 8 * unknowns * columns, limits.memory_bytes()
    if needed > available:
        raise InputError(
            f"k: {count:,} modes of {unknowns:,} unknowns need about {needed / 2**30:.3g} GB, beyond the "
            f"memory limit of {available / 2**30:.3g} GB here. Ask for fewer."
        )
