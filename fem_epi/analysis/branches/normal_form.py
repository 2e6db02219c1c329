"""The normal form z' = iω·z + c·z·|z|² of a Hopf point, with or without delays, and the shapes of patterns.

The formula for c is that of Kuznetsov (Elements of Applied Bifurcation Theory, 2004), which holds with delays
once Δ(s) replaces s - J (Bosschaert, Janssens and Kuznetsov, SIAM J. Appl. Dyn. Syst. 19, 2020). Its second
and third derivatives are read off as the harmonics of the rates along small oscillations.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize

from fem_epi.analysis.branches.curves import Solve
from fem_epi.arrays import Floats

History = Callable[[float], Floats]  # from a lag to (oscillations, unknowns)

_AMPLITUDES = 0.04 / np.array([1, 1.5, 2.5, 5])  # relative; four of them leave an error of order 6
_PHASES = np.exp(2j * np.pi * np.arange(12) / 12)
_SWELLING = 1e-5  # of the frequency


class Oscillator(NamedTuple):
    """A steady `state` at a Hopf point.

    Attributes:
        rates: takes several histories to their rates.
        solver: takes s, and whether to transpose, to a solver with the characteristic matrix Δ(s).
        slope: takes s and a vector to Δ'(s) times it.
    """

    state: Floats
    rates: Callable[[History], Floats]
    solver: Callable[..., Solve]
    slope: Callable[[complex, Any], Any]
    delayed: bool


def eigenvector(solve: Solve, size: int) -> Any:
    """Returns the vector that a nearly singular solver magnifies, by inverse iteration."""
    vector = np.random.default_rng(0).normal(size=size) + 0j
    for _ in range(3):
        vector = solve(vector)
        vector /= np.abs(vector).max()
    return vector


def lyapunov_coefficient(system: Oscillator, frequency: float) -> float:
    """Returns Re c/ω for oscillations of relative size 1. Cycles are born stable where it is negative."""
    rest, near = system.state, 1j * frequency * (1 + 1e-9)
    right, left = (eigenvector(system.solver(near, transposed), len(rest)) for transposed in (False, True))
    right /= np.abs(right / np.maximum(rest, 1e-6 * rest.max())).max()
    # People held in a delay leave Δ(0) singular, and only a slowly swelling oscillation shifts them rightly.
    s = complex(_SWELLING * frequency * system.delayed, frequency)

    def harmonics(double: Any, shift: Any) -> Any:
        """Returns the terms of order 2 in harmonics 0 and 2, and of order 3 in harmonic 1."""
        z = np.outer(_AMPLITUDES, _PHASES).reshape(-1, 1)

        def history(lag: float) -> Floats:
            then = z * np.exp(-s * lag)
            return rest + (2 * then * right + then**2 * double).real + np.abs(then) ** 2 * shift

        rates = system.rates(history).reshape(len(_AMPLITUDES), len(_PHASES), -1)
        parts = np.fft.fft(rates, axis=1)[:, :3] / len(_PHASES)
        parts[:, 1] /= _AMPLITUDES[:, None]
        return np.tensordot(np.linalg.inv(np.vander(_AMPLITUDES**2, increasing=True))[1], parts, 1)

    mean, _, second = harmonics(0.0, 0.0)
    shift = system.solver(max(2 * s.real, 1e-9 * frequency))(mean.real).real
    third = harmonics(system.solver(2 * s)(2 * second), shift)[1]
    return float((left @ third / (left @ system.slope(s, right))).real / frequency)


def shapes(basis: Floats, mass: Floats) -> list[tuple[Floats, str]]:
    """Returns the combinations of modes, which are columns, along which patterns branch off, with a word.

    They are the critical points of ∫φ³ and ∫φ⁴ among those with ∫φ² = 1, which include every shape that a
    symmetry singles out (Golubitsky, Stewart and Schaeffer, Singularities and Groups II, 1988).
    """
    basis = basis @ np.linalg.inv(np.linalg.cholesky(basis.T * mass @ basis)).T
    count, found = basis.shape[1], dict[tuple[float, float], Floats]()

    def shape(weights: Floats) -> Floats:
        return basis @ weights / np.linalg.norm(weights)

    def moment(weights: Floats, power: int, sign: int) -> float:
        return float(sign * mass @ shape(weights) ** power)

    for start in np.random.default_rng(0).normal(size=(1 if count == 1 else 2 * count, count)):
        for aim in ((4, 1), (4, -1), (3, 1)):
            best = start if count == 1 else minimize(moment, start, aim).x
            for side in (best, -best):
                skew, peak = moment(side, 3, 1), moment(side, 4, 1)
                if aim == (3, 1) and abs(skew) < 0.01:
                    continue
                if all(abs(skew - a) > 2e-3 or abs(peak - b) > 0.03 for a, b in found):
                    found[skew, peak] = shape(side)
    peaks = [peak for _, peak in found]
    words = {min(peaks): "stripes", max(peaks): "spots"} if np.ptp(peaks) > 0.03 else {}
    return [
        (each, words.get(peak, "")) for (_, peak), each in sorted(found.items(), key=lambda item: item[0][1])
    ]
