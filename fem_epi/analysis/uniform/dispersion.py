"""The growth rate of J − λD as a function of λ, and the exact bands on which it is positive."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eigvals, matrix_balance
from scipy.sparse.csgraph import connected_components

from fem_epi.analysis.linear.dense import growth_sign, kernels, shaken, steady_sign, without_zeros
from fem_epi.analysis.remarks import Remarks, Why
from fem_epi.analysis.results import Mode, Verdict
from fem_epi.arrays import Floats, Indices

Spectrum = NDArray[np.inexact[Any]]
_ROUNDING = 1e-12  # of a matrix's entries
_LARGEST_PAIRED = 30  # compartments in one block; the pencil for pairs grows with the square
_SPLIT = 1e-6  # the imaginary part that rounding can give a repeated real eigenvalue
_SCAN = 600
_PER_DECADE = 6  # values of λ, among which the peaks of the growth rate are looked for
_LARGEST_HURWITZ = 20
_GENERIC = (0.7310585786, 2.6854520011)  # no root will happen to lie at both
_DECADES = 4  # of diffusion coefficients that one pencil resolves together


class Dispersion:
    """The linearisation about one constant equilibrium.

    A growth rate counts as zero if its sign does not survive moving each entry of J by `doubt` times
    the `gross` size of its terms. So no absolute tolerance is needed, however far the rates differ.

    `neutral` zero eigenvalues of J only lead to neighbouring equilibria, and are left out. They include
    one for each of the conservation `laws`, which are in reduced echelon form. `diffusion` is D or its
    diagonal.
    """

    def __init__(
        self, jacobian: Floats, gross: Floats, diffusion: Floats, laws: Floats, neutral: int, doubt: float
    ) -> None:
        self._trials = shaken(jacobian, gross, doubt)
        self.jacobian = self._trials[0]
        self.diffusion = np.diag(diffusion) if diffusion.ndim == 1 else diffusion
        self.neutral, self._laws, self._gross = neutral, laws, gross

    @cached_property
    def _lasting(self) -> int:
        """How many of the neutral zeros remain in every mode, as those of people who stay put do."""
        if not (self.neutral and self.diffusion.any()):
            return self.neutral
        # Only whether a compartment moves matters, so each row of D is taken at the size of its reactions.
        rates, largest = (np.abs(each).max(axis=1, keepdims=True) for each in (self._gross, self.diffusion))
        unit = np.where(rates > 0, rates, 1.0) * self.diffusion / np.where(largest > 0, largest, 1.0)
        spreads = [factor * unit for factor in _GENERIC]
        return min(self.neutral, *(len(kernels(self.jacobian - d, self._gross + abs(d))[1]) for d in spreads))

    def _spectra(self, value: float, matrices: Floats) -> Spectrum:
        """Returns the eigenvalues that matter, for each of a stack of Jacobians."""
        if value > 0:
            return self._of_shapes(matrices - value * self.diffusion)
        pivots = np.argmax(self._laws != 0, axis=1)
        free = np.setdiff1d(np.arange(len(self.jacobian)), pivots)
        matrices = (matrices - matrices[:, :, pivots] @ self._laws)[:, free][:, :, free]
        return without_zeros(np.linalg.eigvals(matrices), self.neutral - len(pivots))

    def _of_shapes(self, matrices: Floats) -> Spectrum:
        """Returns the eigenvalues that matter, for each of a stack of J − λD with λ > 0."""
        # With the fastest first, the QR algorithm keeps small eigenvalues exact beside huge ones.
        order = np.argsort(-np.abs(self.diffusion).max(axis=1), kind="stable")
        return without_zeros(np.linalg.eigvals(matrices[:, order][:, :, order]), self._lasting)

    def curve(self) -> tuple[Floats, Floats]:
        """Returns rising values of λ > 0 that span every scale of the problem, and the growth at each."""
        low, high = self._span if self.jacobian.any() and self.diffusion.any() else (1.0, 1.0)
        values = np.geomspace(low, 1e3 * high, int(_PER_DECADE * np.log10(1e3 * high / low)))
        spectra = self._of_shapes(self.jacobian - values[:, None, None] * self.diffusion)
        return values, spectra.real.max(axis=1, initial=-np.inf)

    def rates(self, value: float) -> Spectrum:
        return self._spectra(value, self._trials[:1])[0]

    def growth(self, value: float) -> float:
        return float(self.rates(value).real.max(initial=-np.inf))

    def sign(self, value: float) -> int:
        return steady_sign(self._spectra(value, self._trials))

    @cached_property
    def well_mixed(self) -> Verdict:
        verdicts: dict[int, Verdict] = {-1: "stable", 0: "marginal", 1: "unstable"}
        return verdicts[self.sign(0.0)]

    def oscillates(self, value: float) -> bool:
        return self.mode(0, value, 0.0).frequency > 0

    def mode(self, index: int, value: float, error: float) -> Mode:
        rates = self.rates(value)
        rates = np.concatenate([rates, np.zeros(len(self.jacobian) - len(rates))])
        trace = float(np.trace(self.jacobian - value * self.diffusion))
        with np.errstate(all="ignore"):
            determinant, hurwitz = float(np.prod(rates).real) + 0.0, _hurwitz(rates)
        mode = leading_mode(index, value, error, rates)
        return replace(mode, trace=trace, determinant=determinant, hurwitz=hurwitz)

    @cached_property
    def bands(self) -> tuple[tuple[float, float], ...]:
        if not self.diffusion.any():
            return ((0.0, np.inf),) if self.well_mixed == "unstable" else ()
        signed = [(value, sign) for value in self._probes() if (sign := self.sign(value))]
        if self.well_mixed == "unstable":
            signed.insert(0, (0.0, 1))
        edges = [self._edge(a, b) for (a, before), (b, after) in pairwise(signed) if before != after]
        if signed and signed[0][1] > 0:
            edges.insert(0, 0.0)
        return tuple(zip(edges[::2], [*edges[1::2], np.inf], strict=False))

    def _edge(self, low: float, high: float) -> float:
        """Returns a pencil's root, if the sign does change right there; or else bisects."""
        for root in self._roots[(low < self._roots) & (self._roots < high)]:
            if self.growth(root * (1 - 1e-12)) * self.growth(root * (1 + 1e-12)) < 0:
                return float(root)
        at_high = self.growth(high)
        while high - low > 1e-14 * high > 1e-300:
            middle = np.sqrt(low) * np.sqrt(high) if low else high / 16
            low, high = (low, middle) if self.growth(middle) * at_high > 0 else (middle, high)
        return float(high)

    @cached_property
    def _blocks(self) -> list[Indices]:
        """The diagonal blocks of J's triangular form, which share out its eigenvalues in every mode."""
        count, labels = connected_components(
            (self.jacobian != 0) | (self.diffusion != 0), connection="strong"
        )
        return [np.flatnonzero(labels == label) for label in range(count)]

    @cached_property
    def _roots(self) -> Floats:
        blocks = [np.ix_(block, block) for block in self._blocks]
        return np.concatenate([_crossings(self.jacobian[each], self.diffusion[each]) for each in blocks])

    @property
    def backwards(self) -> bool:
        """Whether D has an eigenvalue with a negative real part, which only cross-diffusion can give it."""
        crossed = np.triu(self.diffusion, 1).any() and np.tril(self.diffusion, -1).any()
        return bool(crossed) and growth_sign(-self.diffusion) > 0

    @property
    def doubts(self) -> Remarks:
        """The reasons why a band may have been missed.

        Equal diffusion, or no negative feedback, opens none.
        """
        for block in (np.ix_(each, each) for each in self._blocks if len(each) > _LARGEST_PAIRED):
            jacobian, diffusion = self.jacobian[block], self.diffusion[block]
            apart = ~np.eye(len(jacobian), dtype=bool)
            if diffusion[apart].any() or (np.ptp(diffusion.diagonal()) and (jacobian[apart] < 0).any()):
                return (Why.NARROW_BANDS(size=_LARGEST_PAIRED, count=_SCAN),)
        return ()

    @property
    def _span(self) -> tuple[float, float]:
        """Values of λ far below and far above those at which diffusion matches a reaction."""
        entries, moving = (np.abs(each[each != 0]) for each in (self.jacobian, self.diffusion))
        return 1e-3 * entries.min() / moving.max(), 1e3 * entries.max() / moving.min()

    def _probes(self) -> Floats:
        """Returns a value of λ between every two at which the sign can change, and a grid as a safeguard."""
        if not self.jacobian.any():
            return np.ones(1)
        low, high = self._span
        grid = np.geomspace(low, high, _SCAN if max(map(len, self._blocks)) > _LARGEST_PAIRED else 8)
        marks = np.unique(np.concatenate([self._roots[(self._roots > 0) & (self._roots < 1e6 * high)], grid]))
        return np.concatenate([marks[:1] / 2, np.sqrt(marks[1:] * marks[:-1]), marks[-1:] * 2])


def leading_mode(index: int, value: float, error: float, rates: Spectrum) -> Mode:
    leading = rates[np.argmax(rates.real)]
    frequency = abs(leading.imag) if abs(leading.imag) > _SPLIT * abs(leading) else 0.0
    return Mode(index, value, error, float(leading.real), float(frequency), np.nan, np.nan, ())


def _crossings(jacobian: Floats, diffusion: Floats) -> Floats:
    """Returns the λ at which an eigenvalue is 0 or two add up to 0: the roots of the last two Hurwitz
    determinants.

    Both are eigenvalues of a pencil, which is far better conditioned than the polynomials.
    """
    if not diffusion.any():
        return np.zeros(0)
    jacobian, (units, _) = matrix_balance(jacobian, permute=False, separate=True)
    diffusion = diffusion * units / units[:, None]
    pencils = [(jacobian, diffusion)]
    if 2 <= len(jacobian) <= _LARGEST_PAIRED:
        pencils.append((_pair_sums(jacobian), _pair_sums(diffusion)))
    with np.errstate(all="ignore"):
        roots = np.concatenate([eigvals(*each) for pencil in pencils for each in _rescaled(*pencil)])
    roots = roots[np.isfinite(roots)]
    return roots[np.abs(roots.imag) <= 1e-3 * np.abs(roots.real)].real


def _rescaled(matrix: Floats, weights: Floats) -> Iterator[tuple[Floats, Floats]]:
    """Yields the same pencil once for each size of its weights, with larger rows scaled down to that size."""
    sizes = np.abs(weights).max(axis=1, keepdims=True)
    steps = np.unique(np.floor(np.log10(sizes.max() / sizes[sizes > 0]) / _DECADES))
    for level in sizes.max() * 10 ** (-_DECADES * steps):
        rows = np.maximum(sizes / level, 1.0)
        yield matrix / rows, weights / rows


def _pair_sums(matrix: Floats) -> Floats:
    """Returns the second additive compound, whose eigenvalues are the sums of two of the matrix's."""
    p, q = np.triu_indices(len(matrix), 1)
    identity = np.eye(len(matrix))
    first, second = (
        a[np.ix_(p, p)] * b[np.ix_(q, q)] - a[np.ix_(p, q)] * b[np.ix_(q, p)]
        for a, b in ((matrix, identity), (identity, matrix))
    )
    return first + second


def _hurwitz(rates: Spectrum) -> tuple[float, ...]:
    size = len(rates)
    if size > _LARGEST_HURWITZ:
        return ()
    coefficients = np.concatenate([np.poly(rates).real, np.zeros(2 * size)])
    rows, columns = np.indices((size, size))
    matrix = coefficients[2 * columns - rows + 1]  # negative positions wrap round to the zeros
    minors = np.array([np.linalg.det(matrix[:order, :order]) for order in range(1, size + 1)])
    gross = np.cumprod(np.poly(-np.abs(rates))[1:])
    return tuple(np.where(np.abs(minors) > 1e-2 * _ROUNDING * gross, minors, 0.0).tolist())
