"""Branches of cycles that are the same everywhere, of a free oscillation or of the seasons.

The logarithms of the densities are collocated at Radau points, on intervals that follow the orbit (Ascher,
Mattheij and Russell, Numerical Solution of Boundary Value Problems, 1995). Logarithms keep the trough of an
epidemic exact, and Radau's method damps the stiff modes in which Floquet multipliers are also needed.
"""

from functools import lru_cache
from itertools import pairwise

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.interpolate import PPoly
from scipy.sparse.linalg import splu

from fem_epi.analysis.branches.curves import Bordered, Lost, Solve, Step
from fem_epi.analysis.branches.reactions import Reactions
from fem_epi.analysis.branches.records import End, Point
from fem_epi.analysis.branches.steady import absent_groups
from fem_epi.analysis.branches.walking import OWN, Rates, Spectra, Track, approach, by_real_part
from fem_epi.analysis.periodic.grid import first_grid
from fem_epi.analysis.periodic.period import find_period
from fem_epi.arrays import Floats, Mask

_STAGES = 5
_NODES = (np.sort(legendre.legroots([*[0] * (_STAGES - 1), -1, 1])) + 1) / 2
_FITTING = np.linalg.inv(np.vander(np.r_[0, _NODES]))  # from values at 0 and the nodes to coefficients
_POWERS = np.arange(1, _STAGES + 1)
_INTEGRALS = _NODES[:, None] ** _POWERS / _POWERS @ np.linalg.inv(_NODES[:, None] ** (_POWERS - 1))
_ROUGHNESS = 0.14  # the fifth root of the last coefficient that an interval should have
_FEWEST, _MOST = 20, 300  # intervals
_SAMPLES = 200  # of a point's `state`
_SHRUNK = 1.5e-3  # the length of the way that is left to a steady state
_LONGEST_PERIOD = 50  # times the first
_DEEPEST = -200.0  # the logarithm of a density over its first mean, at which it has died out


class Cycles(Track):
    """The unknowns are logarithms at all nodes, that of a free cycle's period, and the place.

    Attributes:
        knots: the ends of the intervals, as shares of the period.
        seasons: how many periods of the coefficients one cycle takes; 0 for a free oscillation.
        doublings: how often the period has doubled on the way to this branch.
    """

    kind, longest = "cycle", 0.25
    doublings = 0

    def __init__(
        self, reactions: Reactions, present: Mask, seasons: int, knots: Floats | None = None
    ) -> None:
        self.reactions, self.family, self.present, self.seasons = (
            reactions,
            reactions.family,
            present,
            seasons,
        )
        self.absent, self.width = absent_groups(self.family, present), int(present.sum())
        self._tail = 1 if seasons else 2
        self._year = lru_cache(maxsize=4)(
            lambda place: find_period(reactions.problem(np.array([place])).case)
        )
        self._fixed = np.array([0.0, 1.0])
        if seasons:
            case = self.family.typical.case
            ends = first_grid(case, year := find_period(case) or 1.0).ends / year
            self._fixed = np.unique(np.add.outer(np.arange(seasons), ends).round(14)) / seasons
        self._lay(self._knots(self._fixed, _FEWEST * np.diff(self._fixed)) if knots is None else knots)
        self._first: tuple[float, Floats] | None = None

    def _lay(self, knots: Floats) -> None:
        self.knots, self._lengths = knots, np.diff(knots)
        self.shares = (
            knots[:-1, None] + self._lengths[:, None] * _NODES
        ).ravel()  # of the period, at each node
        self._quadrature = np.outer(self._lengths, _INTEGRALS[-1]).ravel()
        self.weights = np.r_[self._quadrature.repeat(self.width) / self.width, [1.0, 9.0][-self._tail :]]

    def started(self, logs: Floats, period: float, place: float) -> Floats:
        """Returns the unknowns of a guess with `logs` at the nodes, and takes its phase for the cycle's."""
        x = np.r_[logs.ravel(), [np.log(period), place][-self._tail :]]
        self._phase(x)
        return x

    def _phase(self, x: Floats) -> None:
        slopes = self.curve(x).derivative()(self.shares)
        self._reference, self._along = x[: -self._tail], (self._quadrature[:, None] * slopes).ravel()

    def logs(self, x: Floats) -> Floats:
        return x[: -self._tail].reshape(-1, self.width)

    def curve(self, x: Floats) -> PPoly:
        """Returns the logarithms as a function of the share of the period."""
        stages = self.logs(x).reshape(-1, _STAGES, self.width)
        values = np.concatenate([np.roll(stages[:, -1:], 1, axis=0), stages], axis=1)
        scaled = _FITTING @ values / self._lengths[:, None, None] ** np.arange(_STAGES, -1, -1)[:, None]
        return PPoly(scaled.swapaxes(0, 1), self.knots, extrapolate="periodic")

    def period(self, x: Floats) -> float:
        return (
            self.seasons * (self._year(self.places(x)[0]) or np.nan) if self.seasons else float(np.exp(x[-2]))
        )

    def places(self, x: Floats) -> Floats:
        return x[-1:]

    def _states(self, logs: Floats) -> Floats:
        states = np.zeros((len(logs), len(self.present)))
        states[:, self.present] = np.exp(logs)
        return states

    def _times(self, x: Floats) -> Floats | None:
        """A node at the end of an interval must see the rates before a jump there."""
        return (self.shares - 1e-11) * self.period(x) if self.seasons else None

    def field(self, x: Floats, slopes: bool = False) -> Floats:
        """Returns the reactions at the nodes, or their Jacobians."""
        ask = self.reactions.slopes if slopes else self.reactions.rates
        return ask(self.places(x), self._states(self.logs(x)), self._times(x))

    def _drawing(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """Returns the conserved rows, their totals, and the columns along which each is drawn there."""
        laws, totals = self.reactions.laws(self.places(x), self.present)
        shares = laws * np.exp(self.logs(x))[:, None]
        return laws, totals, shares.mT @ np.linalg.inv(shares @ laws.T)

    def _growths(self, x: Floats) -> Floats:
        """Returns the rate at which each logarithm changes, by share of the period."""
        densities, (laws, totals, columns) = np.exp(self.logs(x)), self._drawing(x)
        drawn = (columns @ (totals - densities @ laws.T)[..., None])[..., 0]
        return (self.period(x) * self.field(x)[:, self.present] + drawn) / densities

    def _integrated(self, growths: Floats) -> Floats:
        return (self._lengths[:, None, None] * _INTEGRALS @ growths.reshape(-1, _STAGES, self.width)).ravel()

    def residual(self, x: Floats) -> Floats:
        stages = self.logs(x).reshape(-1, _STAGES, self.width)
        gaps = (stages - np.roll(stages[:, -1:], 1, axis=0)).ravel() - self._integrated(self._growths(x))
        return gaps if self.seasons else np.append(gaps, self._along @ (x[:-2] - self._reference))

    def sizes(self, x: Floats) -> Floats:
        return np.ones(len(x))

    def _relative(self, x: Floats, matrices: Floats, growths: Floats) -> Floats:
        """Returns matrices that act on the densities present as they act on relative changes of them."""
        densities = np.exp(self.logs(x))
        return matrices * densities[:, None] / densities[..., None] - growths[..., None] * np.eye(self.width)

    def _blocks(self, matrices: Floats) -> Floats:
        """Returns each interval's collocation matrix for linear equations with `matrices` at the nodes."""
        *outer, _, size, _ = matrices.shape
        weighted = matrices.reshape(*outer, -1, _STAGES, size, size) * self._lengths[:, None, None, None]
        blocks = np.einsum("kl,...lab->...kalb", _INTEGRALS, weighted)
        return np.eye(_STAGES * size) - blocks.reshape(*outer, -1, _STAGES * size, _STAGES * size)

    def linearised(self, x: Floats) -> Bordered:
        (laws, _, columns), growths = self._drawing(x), self._growths(x)
        slopes = (
            self.period(x) * self.field(x, slopes=True)[:, self.present][:, :, self.present] - columns @ laws
        )
        blocks = self._blocks(self._relative(x, slopes, growths))
        count, side = blocks.shape[:2]
        inner = np.arange(count * side).reshape(count, side)
        starts = np.tile(np.roll(inner[:, -self.width :], 1, axis=0), _STAGES)
        rows = [inner.repeat(side, axis=1).ravel(), inner.ravel()]
        columns_, entries = (
            [np.tile(inner, side).ravel(), starts.ravel()],
            [blocks.ravel(), -np.ones(inner.size)],
        )
        every, last = np.arange(len(x)), len(x) - 1
        borders = [(every[:-1], np.full(last, last), self.by_parameter(x))]
        if not self.seasons:
            borders.append((every[:-2], np.full(last - 1, last - 1), -self._integrated(growths)))
            borders.append((np.full(last - 1, last - 1), every[:-2], self._along))

        def with_row(row: Floats) -> Solve:
            more = zip(*borders, (np.full(len(x), last), every, row), strict=True)
            i, j, values = (
                np.concatenate([*a, *b]) for a, b in zip((rows, columns_, entries), more, strict=True)
            )
            try:
                return splu(sparse.csc_array((values, (i, j))), "NATURAL", 0.01).solve
            except RuntimeError as error:
                raise Lost from error

        return with_row

    def _transfers(self, matrices: Floats) -> Floats:
        """Returns the matrix that carries a small disturbance across each interval."""
        size = matrices.shape[-1]
        return np.linalg.solve(self._blocks(matrices), np.tile(np.eye(size), (_STAGES, 1)))[..., -size:, :]

    def spectra(self, x: Floats) -> Spectra:
        places, states, period = self.places(x), self._states(self.logs(x)), self.period(x)
        whole = (
            period
            * self.reactions.on_modes(places, states, self.reactions.eigenvalues(places), self._times(x))[0.0]
        )
        growths = period * self.field(x)[:, self.present] / states[:, self.present]
        own, *modes = self._transfers(
            self._relative(x, whole[:, :, self.present][..., self.present], growths)
        )
        # Conserved totals and a shift in time have the multiplier 1. These frames leave both out.
        ends = slice(_STAGES - 1, None, _STAGES)
        neutral = self.reactions.laws(places, self.present)[0] * states[ends, None, self.present]
        neutral = neutral if self.seasons else np.concatenate([neutral, growths[ends, None]], axis=1)
        frames = np.linalg.qr(neutral.mT, mode="complete")[0][..., neutral.shape[1] :]
        found: Spectra = {OWN: _exponents((frames.mT @ own @ np.roll(frames, 1, axis=0))[None])[0]}
        for group in self.absent:
            found[tuple(group)] = _exponents(self._transfers(whole[:1, :, group][..., group]))[0][:1]
        return found | dict(enumerate(_exponents(np.array(modes)) if modes else []))

    def point(self, x: Floats, growth: float, judged: bool) -> Point:
        curve, period = self.curve(x), self.period(x)
        extremes = np.array([_extreme(curve, self.shares, sign) for sign in (-1, 1)])
        summaries = self._quadrature @ self._states(self.logs(x)), *self._states(extremes)
        mean, least, largest = (
            dict(zip(self.reactions.names, each.tolist(), strict=True)) for each in summaries
        )
        value, state = self.family.axes[0].value(x[-1]), self._states(curve(np.arange(_SAMPLES) / _SAMPLES))
        multiplier = float(np.exp(min(growth, 700)))
        return Point(
            value,
            bool(growth < 1e-9),
            float(growth / period),
            mean,
            least,
            largest,
            state,
            period,
            multiplier,
        )

    def room(self, step: Step) -> tuple[float, End]:
        logs, change, period = self.logs(step.x), self.logs(step.tangent), self.period(step.x)
        self._first = self._first or (period, self._quadrature @ logs)
        if not self.seasons:
            flat = abs(step.tangent[-1]) < 2e-5 * step.tangent[-2] and period > 3 * self._first[0]
            if flat or period > _LONGEST_PERIOD * self._first[0]:
                return 0.0, End.ENDLESS_PERIOD
        fallen = logs - self._first[1]
        if fallen.min() < _DEEPEST or fallen.max(axis=0).min() < -14:
            return 0.0, End.EMPTY
        if self.seasons and not self.doublings:
            return np.inf, End.RANGE
        if self.doublings:  # a doubled cycle ends where its halves are alike again
            swing, change = (
                self.logs(each) - self.curve(each)(self.shares + 0.5) for each in (step.x, step.tangent)
            )
        else:
            swing = logs - self._quadrature @ logs
        square, slope = (
            np.array([self._quadrature @ (swing * each).sum(axis=1)]) for each in (swing, change)
        )
        return approach(self, step, square, slope, _SHRUNK), End.MEETS if self.doublings else End.SHRINKS

    def rebased(self, step: Step) -> Step:
        x, curve = step.x, self.curve(step.x)
        self.longest = Cycles.longest * max(1.0, np.ptp(self.logs(x), axis=0).max() / 4)
        turning = np.abs(np.linalg.eigvals(self.field(x, slopes=True)[::_STAGES]).imag).max(
            axis=1
        ) * self.period(x)
        density = np.abs(curve.c[0]).max(axis=1) ** (1 / _STAGES) / _ROUGHNESS
        density = np.maximum((np.roll(density, 1) + 2 * density + np.roll(density, -1)) / 4, turning)
        needs = np.maximum(density, _FEWEST) * self._lengths
        needs *= min(1, _MOST / needs.sum())
        if needs.max() < 1.4 and needs.mean() > 0.4:
            if self.seasons:
                return step
            self._phase(x)
            return self.step_at(x, step.tangent)
        heading = self.curve(step.tangent)
        self._lay(self._knots(self.knots, needs))
        x = np.r_[curve(self.shares).ravel(), x[-self._tail :]]
        tangent = np.r_[heading(self.shares).ravel(), step.tangent[-self._tail :]]
        self._phase(x)
        return self.step_at(
            self.corrected(x, self.weights * tangent) if 0 < x[-1] < 1 else self.held(x), tangent
        )

    def _knots(self, knots: Floats, needs: Floats) -> Floats:
        """Returns knots that give each old interval as many new ones as it `needs`, and keep the fixed."""
        counts = np.r_[0, np.cumsum(needs)]
        ends = np.interp(self._fixed, knots, counts)
        marks = [np.linspace(a, b, int(np.ceil(b - a - 1e-9)), endpoint=False) for a, b in pairwise(ends)]
        return np.append(np.interp(np.concatenate(marks), counts, knots), 1.0)


class Easing(Cycles):
    """Brings the seasons in at one `place`. The last unknown is their share beside the rates of time `t`."""

    def __init__(self, reactions: Reactions, present: Mask, place: float, t: float) -> None:
        super().__init__(reactions, present, 1)
        self._place, self._t = np.array([place]), t

    def places(self, x: Floats) -> Floats:
        return self._place

    def field(self, x: Floats, slopes: bool = False) -> Floats:
        ask = self.reactions.slopes if slopes else self.reactions.rates
        return x[-1] * super().field(x, slopes) + (1 - x[-1]) * ask(
            self._place, self._states(self.logs(x)), self._t
        )


def _exponents(transfers: Floats) -> list[Rates]:
    """Returns the logarithms of the multipliers of each (intervals, n, n) sequence along the first axis."""
    product, total = np.eye(transfers.shape[-1]), np.zeros(len(transfers))
    for factors in transfers.swapaxes(0, 1):
        product = factors @ product
        sizes = np.abs(product).max(axis=(1, 2), initial=1e-300)
        product, total = product / sizes[:, None, None], total + np.log(sizes)
    multipliers = np.linalg.eigvals(product).astype(complex)
    lost = np.abs(multipliers) < 1e-12 * np.abs(multipliers).max(axis=1, keepdims=True, initial=0) + 1e-300
    logs = np.where(lost, -1e3, np.log(np.where(lost, 1, multipliers)) + total[:, None])
    return [by_real_part(each) for each in logs]


def _extreme(curve: PPoly, shares: Floats, sign: int) -> Floats:
    """Returns each column's largest value, or with the sign -1 its least."""
    best = (sign * curve(shares)).argmax(axis=0)
    around = np.r_[shares[-1] - 1, shares, shares[0] + 1]
    grids = np.linspace(around[best], around[best + 2], 201)
    return sign * np.einsum("gcc->gc", sign * curve(grids)).max(axis=0)
