"""A one-step method for crowded jumps, since a multistep method must start again at each.

ESDIRK4(3)6L[2]SA, the implicit half of Kennedy and Carpenter's additive Runge–Kutta pair: order 4,
L-stable, with an embedded estimate of order 3. Stage j solves

    U_j = u + h·Σ_k a_jk·K_k,    K_k = F(t + c_k·h, U_k),

which is an `Equation` with the same c = γ·h for all. The last stage is the new solution.
"""

import math

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.timeline import inside
from fem_epi.stepping.accuracy import horizon
from fem_epi.stepping.events import Events
from fem_epi.stepping.multistep import interpolation
from fem_epi.stepping.newton import Equation
from fem_epi.stepping.stepper import Stepper
from fem_epi.stepping.switches import Switches
from fem_epi.stepping.vectors import Update

GAMMA = 1 / 4
A = np.array([
    [0, 0, 0, 0, 0, 0],
    [GAMMA, GAMMA, 0, 0, 0, 0],
    [8611 / 62500, -1743 / 31250, GAMMA, 0, 0, 0],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108, GAMMA, 0, 0],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912, GAMMA, 0],
    [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211, GAMMA],
])  # fmt: skip
C = np.array([0, 1 / 2, 83 / 250, 31 / 50, 17 / 20, 1])
EMBEDDED = np.array([
    4586570599 / 29645900160, 0, 178811875 / 945068544, 814220225 / 1159782912, -3700637 / 11593932,
    61727 / 225920,
])  # fmt: skip
ORDER = 4
_SAFETY = 5.0  # the embedded estimate understates the error on u' = λu, λ < 0, by up to this
# It is also nearly blind to a kink early in the step. At a node that switches, the distance from the
# trapezoidal rule is the estimate, which exceeds the error wherever the kink lies.
_TRAPEZOID = np.array([1 / 2, 0, 0, 0, 0, 1 / 2])
_LASTING = 3.0  # divides the tolerance where nodes switch, since those errors never fade
_FADING_ALLOWED = 20.0  # times the tolerance, for an error that dies within a step
_ROUGHLY = 0.1  # the reduction of a residual that an estimate needs
_AIM, _MOST_GROWTH, _MOST_SHRINKING = 0.5, 4.0, 0.1
_GUESS_FROM = 3  # earlier stages' slopes


def dense_weights(theta: float) -> Floats:
    """b(θ) such that u + h·Σ b_k(θ)·K_k is of order 3 at t + θ·h.

    It is a combination of the stages' values, which stay bounded however stiff the system is. The second
    stage is left out, as it is from the solution.
    """
    conditions = [C**0, C, C**2, C**3, A @ C**2, np.eye(len(C))[1]]
    return np.linalg.solve(conditions, [1, theta, theta**2, theta**3, theta**3 / 3, 0]) @ A


class Esdirk:
    """The slopes K are kept in the stepper's slots after the state from which they start.

    Attributes:
        t: the time reached.
        step: the length of step that the last error suggests.
    """

    def __init__(self, stepper: Stepper, events: Events, step: float) -> None:
        self.stepper, self.vectors, self.scales, self.events = (
            stepper,
            stepper.vectors,
            stepper.scales,
            events,
        )
        self.t, self.step = 0.0, step
        self._switches = Switches(stepper)

    def start(self, t: float) -> None:
        self.t, self._spent = t, 0.0
        self._accumulated = np.zeros(self.stepper.system.shape) if self.events.has_local else None
        self.stepper.newton.forget()

    def attempt(self, to: float, t: float, longest: float) -> bool:
        """Try a step to the time `to`, whose coefficients are those of `t`, and choose the next step."""
        stepper, step = self.stepper, to - self.t
        times = [inside(self.t + c * step, self.t, to) for c in C]
        self._switches.find(self.events, times[0], t)
        update = self._stages(times, step)
        error, maxima = (math.inf, self.scales.maxima) if update is None else self._judge(update, step)
        growth = (_AIM / max(error, 1e-30)) ** (1 / ORDER) if math.isfinite(error) else 0.0
        wanted = step * min(max(growth, _MOST_SHRINKING), _MOST_GROWTH)
        self.step = max(wanted, self.step) if growth > _MOST_GROWTH else wanted  # an event cut it short
        if not error <= 1:
            stepper.reject()
            return False
        if self._accumulated is not None:
            self._accumulated, self._spent = self._pending
        self._last, self.t = (self.t, step), to
        stepper.accept(t, maxima)
        return True

    def interpolate(self, t: float) -> tuple[Floats, Floats]:
        """The state and the integrals at a time within the last step."""
        stepper, (begin, step) = self.stepper, self._last
        if t >= self.t:
            return stepper.mended(stepper.state), stepper.integrals[stepper.slots[0]].copy()
        weights = [1.0, *step * dense_weights((t - begin) / step)]
        integrals = self._combine(stepper.slots[1:], weights, t, stepper.scratch)
        return stepper.mended(stepper.scratch), integrals

    def _combine(self, slots: list[int], weights: list[float], t: float, out: Floats) -> Floats:
        """Of the start and the slopes, with what the switches have added by `t`. Returns the integrals."""
        stepper = self.stepper
        self.vectors.combine(stepper.history, slots[: len(weights)], weights, out)
        integrals = np.dot(weights, stepper.integrals[slots[: len(weights)]])
        self._switches.add(self._switches.elapsed(t), out, integrals)
        return integrals

    def _stages(self, times: list[float], step: float) -> Update | None:
        """Returns the last stage's update, with what all of them cut off."""
        stepper, slots = self.stepper, self.stepper.slots
        stepper.impose(times[0])
        self.scales.start(self.scales.maxima)
        stepper.history[slots[1]] = stepper.corrector.rate(times[0], stepper.state)
        stepper.integrals[slots[1]] = stepper.flows(times[0], stepper.state)
        self._prepare(times[-1], step)
        cut_off = 0.0
        for stage in range(1, len(C)):
            if (update := self._stage(stage, times[stage], step)) is None:
                return None
            cut_off += update.cut_off
        assert update is not None
        return update._replace(cut_off=cut_off)

    def _prepare(self, t: float, step: float) -> None:
        """Sets the error norm and the tolerance from an Euler step."""
        stepper = self.stepper
        self._combine(stepper.slots, [1.0, step], t, stepper.scratch)
        self._weigh(self.vectors.copy_positive(stepper.scratch, stepper.trial))
        change = self.vectors.norm(np.subtract(stepper.scratch, stepper.state, out=stepper.scratch))
        movement = change / step * horizon(step, stepper.reaction_time)
        stepper.renew_tolerance(movement, False, 1.0 if self._accumulated is None else _LASTING)
        stepper.newton.doubt()

    def _weigh(self, maxima: Floats) -> None:
        sizes = self.scales.shift_and_floor(maxima, plain=self._accumulated is not None)
        self.vectors.weigh(self.stepper.trial, self.stepper.state, *sizes)

    def _stage(self, stage: int, t: float, step: float) -> Update | None:
        stepper, switches, c = self.stepper, self._switches, GAMMA * step
        slots, weights, switched = stepper.slots, np.append(1.0, step * A[stage, :stage]), switches.passed(t)
        recent = C[:stage][-_GUESS_FROM:].tolist()
        guess = weights + c * np.append(np.zeros(stage + 1 - len(recent)), interpolation(recent, C[stage]))
        self._combine(slots, guess.tolist(), t, stepper.trial)
        maxima = self.vectors.copy_positive(stepper.trial, stepper.trial)
        if np.count_nonzero(maxima > 2 * self.scales.maxima):
            self._weigh(maxima)
        integrals = self._combine(slots, weights.tolist(), t, stepper.base)
        switches.add(-c * switched, stepper.base, integrals)
        self._equation = Equation(t, c, stepper.base)
        update = stepper.newton.solve(self._equation, stepper.trial, ORDER + 1, stepper.step_tolerance)
        if update is not None:
            slope, flows = stepper.history[slots[stage + 1]], stepper.flows(t, stepper.trial)
            stepper.integrals[slots[-1]] = integrals + c * flows
            np.divide(np.subtract(stepper.trial, stepper.base, out=slope), c, out=slope)
            switches.add(-switched, slope, flows)
            stepper.integrals[slots[stage + 1]] = flows
        return update

    def _judge(self, update: Update, step: float) -> tuple[float, Floats]:
        """The error as a share of the allowed, and the maxima of the trial solution."""
        stepper, slots, error = self.stepper, self.stepper.slots, self.stepper.scratch
        weights = _SAFETY * step * (A[-1] - EMBEDDED)
        self.vectors.combine(stepper.history, slots[1:-1], weights.tolist(), error)
        if len(nodes := self._switches.nodes):
            slopes = stepper.history[:, nodes][slots[1:-1]]
            error[nodes] = np.tensordot(step * (A[-1] - _TRAPEZOID), slopes, 1)
        if stepper.system.fixed is not None:  # they are exact, but their first slope was taken as 0
            error[stepper.system.fixed] = 0
        integrals = stepper.integrals[slots]
        miscount = stepper.count_error(weights @ integrals[1:-1], integrals[-1], integrals[-2])
        size = self._added(error, update.cut_off)
        if self._accumulated is None and size > _AIM * stepper.step_tolerance:
            size = max(size / _FADING_ALLOWED, min(size, self._lasting(error, update.cut_off)))
        size = max(size, miscount)
        share = stepper.settle(update, size / stepper.step_tolerance)
        return share, self.vectors.copy_positive(stepper.trial, stepper.trial)

    def _lasting(self, error: Floats, cut_off: float) -> float:
        """The size of the part of `error` that outlives a step, which is about (1 − c·J)⁻⁴·error.

        A jump that differs by district starts short waves along the borders. Their error dies with them,
        and so does not add up. At the solution, a change of the base is corrected by (1 − c·J)⁻¹ times it.
        """
        stepper, (t, c, base, _) = self.stepper, self._equation
        for _ in range(round(1 / GAMMA)):
            damped = stepper.corrector.correction(
                Equation(t, c, base + error), stepper.trial, False, _ROUGHLY
            )
            if damped is None:
                return math.inf
            error = damped.copy()
        return self._added(error, cut_off)

    def _added(self, error: Floats, cut_off: float) -> float:
        """What a step's error adds to the run's.

        A switch that sweeps across the mesh errs at other nodes in each step. So the errors are summed
        node by node, and the step is charged the growth of the norm of that sum.
        """
        stepper, vectors = self.stepper, self.vectors
        if self._accumulated is None:
            return max(vectors.norm(error), stepper.peak(error), cut_off)
        accumulated = self._accumulated + np.abs(error) * vectors.weights
        np.divide(accumulated, vectors.weights, out=error)
        norm = vectors.norm(error)
        spent = max(norm, stepper.peak(error))
        self._pending = accumulated, spent
        return max(spent - self._spent, math.hypot(norm, cut_off) - norm)
