"""Eigenvalues of A x = μ B x, by short Arnoldi runs about shifts that close in on them.

Weak diffusion crowds the eigenvalues together, and none makes them a continuum. ARPACK about
one fixed shift then does not converge, whereas each new shift here spreads the crowd apart.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fem_epi.analysis.linear.multigrid import Solve
from fem_epi.analysis.linear.operators import Operator
from fem_epi.analysis.linear.solving import Singular, solver
from fem_epi.arrays import Floats

_STEPS = 40
_MOST_RESTARTS = 12
_MOST_SHIFTS = 7  # that close in on one eigenvalue
_SHOWN = 0.03  # the relative residual below which a Ritz value is taken to hint at an eigenvalue
_DROWNED = 1e-7  # of the largest Ritz value: a smaller one has too few digits
_EXHAUSTED = 1e-13  # the share of a new vector below which the Krylov space is invariant


@dataclass(frozen=True, eq=False)
class Ritz:
    value: complex
    error: float
    vector: Any = None

    @property
    def least(self) -> float:
        """The least that its real part can be."""
        return self.value.real - self.error


@dataclass(frozen=True, eq=False)
class Run:
    """An Arnoldi run on (shift·B - A)⁻¹B: its Ritz values, and the log of the product of its lengths."""

    shift: complex
    inverses: Any
    log_lengths: float


@dataclass(frozen=True, eq=False)
class Pencil:
    """The problem A x = μ B x, less its eigenvalues within `zero` of 0. `runs` has each shift tried."""

    A: Operator
    B: Operator
    start: Floats
    zero: float = 0.0
    runs: list[Run] = field(default_factory=list)

    def outermost(self, solve: Solve, enough: float) -> Ritz:
        """Estimates the rightmost eigenvalue, where that is also the largest. `solve` inverts B."""
        start = self.start
        # Only in A, a coupling costs one product here, but dozens in each solve about a shift.
        for _ in range(_MOST_RESTARTS if self.A.distant is not None and self.B.distant is None else 1):
            found = self._rightmost_from(start, self.A.layout.weights, solve, enough, _STEPS)
            if found.error < enough * abs(found.value) or found.value.imag:
                break
            start = found.vector.real
        return found

    def shaped_like(self, density: Floats, solve: Solve, enough: float) -> Ritz | None:
        """Returns `outermost` if each compartment's part of its vector is a multiple of `density`.

        Residuals are measured against the density, so that a hot spot on thinly peopled land shows.
        """
        layout = self.A.layout
        steps = 2 * len(np.unique(layout.columns)) + 1  # empty land may react in its own way
        found = self._rightmost_from(density, layout.weights / density**2, solve, enough, steps)
        return found if found.error < enough * found.value.real else None

    def _rightmost_from(
        self, start: Floats, weights: Floats, solve: Solve, enough: float, steps: int
    ) -> Ritz:
        values, errors, vector, _ = arnoldi(lambda x: solve(self.A @ x), start, weights, enough, steps)
        best = int(np.argmax(values.real))
        return Ritz(values[best], errors[best], vector(best))

    def near(self, shift: complex) -> Ritz | None:
        """Returns the rightmost of the eigenvalues that show about `shift`."""
        shift = shift if shift.imag else shift.real
        solve, start = solver(self.B * shift - self.A), self.start.astype(type(shift))
        inverses, residuals, vector, logs = arnoldi(lambda x: solve(self.B @ x), start, self.A.layout.weights)
        self.runs.append(Run(shift, inverses, logs))
        sizes = np.abs(inverses)
        with np.errstate(all="ignore"):
            values, errors = shift - 1 / inverses, (residuals + _EXHAUSTED * sizes.max()) / sizes**2
        shown = (residuals < _SHOWN * sizes) & (sizes > _DROWNED * sizes.max())
        shown &= np.abs(values) > self.zero + errors
        if not shown.any():
            return None
        # One that is still rough must lie to the right by more than its error, or it may be an artefact.
        best = int(np.argmax(np.where(shown, values.real - errors, -np.inf)))
        value, mode = complex(values[best]), vector(best)
        return (
            Ritz(value, errors[best], mode)
            if value.imag >= 0
            else Ritz(value.conjugate(), errors[best], mode.conj())
        )

    def sharpened(self, found: Ritz, tolerance: float) -> Ritz | None:
        """Refines an eigenvalue until its real part has that relative error; None if it is an artefact."""
        for _ in range(_MOST_SHIFTS):
            if found.error <= tolerance * abs(found.value.real) + self.zero:
                break
            oscillates = abs(found.value.imag) > found.error
            try:
                closer = self.near(complex(found.value.real + 2 * found.error, found.value.imag * oscillates))
            except Singular:
                break
            if closer is None:
                return None
            found = closer
        return found


def arnoldi(
    apply: Callable[[Any], Any], start: Any, weights: Any, enough: float = 0.0, most_steps: int = _STEPS
) -> tuple[Any, Any, Callable[[int], Any], float]:
    """Returns the Ritz values, their residuals, a way to get their vectors, and `Run.log_lengths`.

    The inner product is that of `weights`. It ends early once the largest has a relative residual `enough`.
    """
    steps, roots = min(most_steps, len(start)), np.sqrt(weights)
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
        if length <= _EXHAUSTED * np.abs(projected[:, step]).max():
            break
        if enough:
            values, mixes = np.linalg.eig(projected[: step + 1, : step + 1])
            if length * abs(mixes[-1, np.argmax(np.abs(values))]) < enough * np.abs(values).max():
                break
        basis[step + 1] = image / length
    values, mixes = np.linalg.eig(projected[: step + 1, : step + 1])
    logs = float(np.log(np.abs(projected.diagonal(-1)[: step + 1]) + 1e-300).sum())
    return values, length * np.abs(mixes[-1]), lambda which: mixes[:, which] @ basis[: step + 1] / roots, logs
