"""What the two methods share: the solution, the integrals beside it, and how a step is judged and mended."""

from dataclasses import dataclass

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.fem.system import BOUNDARY, System
from fem_epi.stepping.accuracy import EDGE, NEGLIGIBLE, Scales, step_tolerance
from fem_epi.stepping.conservation import Conservation
from fem_epi.stepping.control import MAX_ORDER
from fem_epi.stepping.counts import Counts
from fem_epi.stepping.newton import Corrector, Newton
from fem_epi.stepping.vectors import Update, Vectors

EXCHANGES = 3  # the integrals start with those of `System.exchanges`, and go on with the counts
_IDLE_DRIFT = 1e-11  # of a conserved total, which is left to be mended later, or in the next output
_IDLE_SHARE = 1e-5  # the same, of the step's tolerance
_DRIFT_ALLOWED = 10.0  # times the step's tolerance, since it is mended
_PEAK_ALLOWED = 4.0  # times the step's tolerance, at a single node
_COUNT_HORIZON = 1e-3  # of the run. A count that has only just begun is measured by what it adds in this time


@dataclass
class Stepper:
    """`history` holds whole states, and `integrals` a row for each. `slots` orders both, the present first.

    Attributes:
        step_tolerance: the error that the present step may make.
        cut_off: the norm of what was negative in the last solution.
        reaction_time: the time in which the reactions change the fastest node.
    """

    system: System
    vectors: Vectors
    corrector: Corrector
    scales: Scales
    conservation: Conservation
    counts: Counts
    step_tolerance: float = 0.0
    cut_off: float = 0.0
    reaction_time: float = np.inf

    def __post_init__(self) -> None:
        self.time = self.system.case.require_time()
        self.newton = Newton(self.vectors, self.corrector, self.counts)
        self.incidence = self.vectors.incidence(self.system)
        self.slots = list(range(MAX_ORDER + 2))
        self.history = np.zeros((len(self.slots), *self.system.shape))
        self.integrals = np.zeros((len(self.slots), EXCHANGES + np.prod(self.incidence.shape)))
        self.base, self.scratch = np.zeros(self.system.shape), np.zeros(self.system.shape)
        self._people = 0.0

    @property
    def state(self) -> Floats:
        return self.history[self.slots[0]]

    @property
    def trial(self) -> Floats:
        """Where the next solution is worked out."""
        return self.history[self.slots[-1]]

    def load(self, state: Floats, exchanged: Floats, counted: Floats | None) -> None:
        self.vectors.copy_positive(state, self.state)
        counted = np.zeros(self.incidence.shape) if counted is None else counted
        self.integrals[self.slots[0]] = np.append(exchanged, counted)
        self._people = float(self.vectors.totals(self.state).sum())

    def split(self, integrals: Floats) -> tuple[Floats, Floats]:
        """The exchanges and the counts."""
        return integrals[:EXCHANGES], integrals[EXCHANGES:].reshape(self.incidence.shape)

    def impose(self, t: float) -> None:
        """At a jump: sets the fixed unknowns, and counts whom that adds as crossing the boundary."""
        self.integrals[self.slots[0], BOUNDARY] += self.system.impose(t, self.state)

    def flows(self, t: float, state: Floats) -> Floats:
        """The rates of the integrals, at the state that the corrector has just solved for."""
        return np.append(self.corrector.exchanges, self.incidence.rates(t, state))

    def renew_tolerance(self, movement: float, strict: bool, divisor: float = 1.0) -> None:
        aim = self.time.tolerance / divisor
        self.step_tolerance = step_tolerance(aim, self.counts.steps, strict, self.scales.foldings, movement)

    def peak(self, error: Floats) -> float:
        """What the worst node's error counts as, since a mean over the nodes would hide a small town."""
        return self.vectors.peak(error) / _PEAK_ALLOWED

    def count_error(self, error: Floats, integrals: Floats, flows: Floats) -> float:
        """The largest error in one of the user's counts, whose rates need not be as smooth as the state."""
        if not self.system.case.counts:
            return 0.0
        sizes = self.split(np.abs(integrals) + _COUNT_HORIZON * self.time.end * np.abs(flows))[1]
        sizes = sizes + EDGE * sizes[0] + NEGLIGIBLE * self._people + 1e-300
        return float((np.abs(self.split(error)[1]) / sizes).max())

    def settle(self, update: Update, error: float) -> float:
        """Restores the totals of the trial solution. Its `error`, a share of the allowed, may rise."""
        totals, self.cut_off = (update.signed_totals, update.positive_totals), update.cut_off
        if self.conservation.holds(*totals, min(_IDLE_SHARE * self.step_tolerance, _IDLE_DRIFT)):
            return error
        factors, drift = self.conservation.factors(*totals)
        error = max(error, drift / _DRIFT_ALLOWED / self.step_tolerance)
        if error <= 1:
            self._restore(self.trial, factors, drift)
        return error

    def accept(self, t: float, maxima: Floats) -> None:
        """Makes the trial solution the present one."""
        self.slots = [self.slots[-1], *self.slots[:-1]]
        self.counts.steps += 1
        if (dead := self.scales.accept(t, maxima)) is not None:
            self.history[:, dead[self.vectors.pieces]] = 0

    def reject(self) -> None:
        self.counts.rejected_steps += 1
        self.newton.forget()

    def mended(self, signed: Floats) -> Floats:
        """An interpolated state, not negative and on its conserved totals."""
        state = np.zeros_like(signed)
        update = self.vectors.add(state, signed)
        self._restore(state, *self.conservation.factors(update.signed_totals, update.positive_totals))
        return state

    def _restore(self, state: Floats, factors: Floats, drift: float) -> None:
        if (factors != 1).any():
            self.vectors.rescale(state, factors)
            self.counts.largest_drift_corrected = max(self.counts.largest_drift_corrected, drift)
