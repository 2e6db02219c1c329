"""The rightmost eigenvalue of A x = μ B x, by short Arnoldi runs about shifts that close in on it.

Weak diffusion crowds the eigenvalues together, and none makes them a continuum. ARPACK about
one fixed shift then does not converge, whereas each new shift here spreads the crowd apart.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fem_epi.analysis.spatial.linear import Layout, Singular
from fem_epi.analysis.spatial.multigrid import Solve

_STEPS = 36
_MOST_SHIFTS = 7


@dataclass(frozen=True, eq=False)
class Ritz:
    value: complex
    error: float
    vector: Any


@dataclass(frozen=True, eq=False)
class Problem:
    """Eigenvalues within `zero` of 0 are passed over."""

    A: sparse.csr_array
    B: sparse.csr_array
    layout: Layout
    start: Any
    zero: float = 0.0

    def outermost(self, solve: Solve) -> Ritz:
        """A first estimate, where the rightmost eigenvalue is also the largest. `solve` inverts B."""
        values, errors, vector = _arnoldi(lambda x: solve(self.A @ x), self.start, self.layout.weights)
        best = int(np.argmax(values.real))
        return Ritz(values[best], errors[best], vector(best))

    def near(self, shift: complex) -> Ritz | None:
        """The rightmost of the eigenvalues that show about `shift`."""
        shift = shift if shift.imag else shift.real
        solve = self.layout.solver(shift * self.B - self.A)
        start = self.start.astype(type(shift))
        if self.zero:  # into the range of A, which holds none of its null vectors
            start = shift * solve(self.B @ start) - start
        inverses, residuals, vector = _arnoldi(lambda x: solve(self.B @ x), start, self.layout.weights)
        with np.errstate(all="ignore"):
            values, errors = shift - 1 / inverses, residuals / np.abs(inverses) ** 2
        shown = (residuals < 0.03 * np.abs(inverses)) & (np.abs(inverses) > 1e-7 * np.abs(inverses).max())
        if self.zero:
            shown &= np.abs(values) > self.zero
        if not shown.any():
            return None
        # One that is still rough must lie to the right by more than its error, or it may be an artefact.
        best = int(np.argmax(np.where(shown, values.real - errors, -np.inf)))
        return Ritz(values[best], errors[best], vector(best))

    def sharpened(self, found: Ritz, tolerance: float) -> Ritz:
        for _ in range(_MOST_SHIFTS):
            if found.error <= tolerance * abs(found.value.real) + self.zero / 10:
                break
            oscillates = abs(found.value.imag) > found.error
            try:
                closer = self.near(complex(found.value.real + 2 * found.error, found.value.imag * oscillates))
            except Singular:
                break
            if closer is None:
                break
            found = closer
        return found


def _arnoldi(apply: Callable[[Any], Any], start: Any, weights: Any) -> tuple[Any, Any, Callable[[int], Any]]:
    """Ritz values, their residuals and a way to get their vectors, in the inner product of `weights`."""
    steps, roots = min(_STEPS, len(start)), np.sqrt(weights)
    basis = np.zeros((steps + 1, len(start)), start.dtype)
    projected = np.zeros((steps + 1, steps), start.dtype)
    basis[0] = roots * start / (np.linalg.norm(roots * start) or 1.0)
    for step in range(steps):
        image = roots * apply(basis[step] / roots)
        for _ in range(2):  # the second pass removes what rounding left of the first
            parts = (basis[: step + 1] @ image.conj()).conj()
            image -= parts @ basis[: step + 1]
            projected[: step + 1, step] += parts
        projected[step + 1, step] = length = np.linalg.norm(image)
        if not np.isfinite(length):
            raise Singular("the iteration overflowed")
        if length <= 1e-13 * np.abs(projected[:, step]).max():
            break
        basis[step + 1] = image / length
    values, mixes = np.linalg.eig(projected[: step + 1, : step + 1])
    return values, length * np.abs(mixes[-1]), lambda which: mixes[:, which] @ basis[: step + 1] / roots
