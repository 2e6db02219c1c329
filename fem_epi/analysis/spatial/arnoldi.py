"""The rightmost eigenvalue of A x = μ B x, by short Arnoldi runs about shifts that close in on it.

Weak diffusion crowds the eigenvalues together, and none makes them a continuum. ARPACK about
one fixed shift then does not converge, whereas each new shift here spreads the crowd apart.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from fem_epi.analysis.spatial.linear import Layout, Singular
from fem_epi.analysis.spatial.multigrid import Solve

_STEPS = 36
_MOST_SHIFTS = 7
_UNLUCKY = 1e-4  # a random start holds at least this much of its usual share of any eigenvector


@dataclass(frozen=True, eq=False)
class Ritz:
    """`cut_short` if some places where an eigenvalue might lie further right were not looked at."""

    value: complex
    error: float
    vector: Any
    cut_short: bool = False


@dataclass(frozen=True, eq=False)
class Run:
    """What an Arnoldi run about `shift` leaves: its Ritz values, and the log of its lengths' product."""

    shift: complex
    inverses: Any
    log_lengths: float
    size: int

    def rules_out(self, values: Any) -> Any:
        """For each value, whether an eigenvalue there would have shown.

        The run's next unit vector is p(M) times its start, where p has the Ritz values as roots. So the
        start holds at most 1/|p(z)| of an eigenvector for z, and a random one holds about 1/√size of each.
        """
        with np.errstate(all="ignore"):
            gaps = np.abs(1 / (self.shift - values)[:, None] - self.inverses)
            gaps[gaps < 1e-12 * np.abs(self.inverses)] = 0  # a root, but for rounding
            return np.log(gaps).sum(axis=1) - self.log_lengths > np.log(np.sqrt(self.size) / _UNLUCKY)


@dataclass(frozen=True, eq=False)
class Problem:
    """Eigenvalues within `zero` of 0 are passed over. `runs` has one entry for each shift tried."""

    A: sparse.csr_array
    B: sparse.csr_array
    layout: Layout
    start: Any
    zero: float = 0.0
    runs: list[Run] = field(default_factory=list)

    @property
    def work(self) -> int:
        """The unknowns factored so far; complex ones count twice."""
        return sum(run.size * (2 if run.shift.imag else 1) for run in self.runs)

    def outermost(self, solve: Solve) -> Ritz:
        """A first estimate, where the rightmost eigenvalue is also the largest. `solve` inverts B."""
        values, errors, vector, _ = _arnoldi(lambda x: solve(self.A @ x), self.start, self.layout.weights)
        best = int(np.argmax(values.real))
        return Ritz(values[best], errors[best], vector(best))

    def near(self, shift: complex) -> Ritz | None:
        """The rightmost of the eigenvalues that show about `shift`."""
        shift = shift if shift.imag else shift.real
        solve = self.layout.solver(shift * self.B - self.A)
        start = self.start.astype(type(shift))
        if self.zero:  # into the range of A, which holds none of its null vectors
            start = shift * solve(self.B @ start) - start
        inverses, residuals, vector, logs = _arnoldi(lambda x: solve(self.B @ x), start, self.layout.weights)
        self.runs.append(Run(shift, inverses, logs, len(start)))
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

    def sharpened(self, found: Ritz, tolerance: float, most_work: float = np.inf) -> Ritz:
        """Beyond `most_work`, only until the sign of the real part is beyond doubt."""
        for _ in range(_MOST_SHIFTS):
            wanted = tolerance if self.work < most_work else 0.1
            if found.error <= wanted * abs(found.value.real) + self.zero / 10:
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


def _arnoldi(
    apply: Callable[[Any], Any], start: Any, weights: Any
) -> tuple[Any, Any, Callable[[int], Any], float]:
    """Ritz values, their residuals, a way to get their vectors, and `Run.log_lengths`.

    The inner product is that of `weights`.
    """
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
    logs = float(np.log(np.abs(projected.diagonal(-1)[: step + 1]) + 1e-300).sum())
    return values, length * np.abs(mixes[-1]), lambda which: mixes[:, which] @ basis[: step + 1] / roots, logs
