"""Pseudo-arclength continuation: follows the solutions of n equations in n + 1 unknowns round their folds.

A step goes along the tangent, and Newton's method returns to the curve at right angles to it (Keller 1977;
Allgower and Georg, Numerical Continuation Methods, 1990). The last unknowns are the swept parameters, each
scaled so that its range is [0, 1].
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import brentq

from fem_epi.analysis.problem.newton import newton
from fem_epi.arrays import Floats
from fem_epi.errors import InputError

Solve = Callable[[Any], Any]
Bordered = Callable[[Floats], Solve]  # from one more row to a solver with the Jacobian and that row

FAILURES = (ArithmeticError, np.linalg.LinAlgError, InputError)  # a trial may leave what a case allows
FIRST_STEP, SHORTEST = 0.01, 1e-7
_SHARPEST = 0.3  # radians, by which the tangent may turn in one step
_CORNER = 1e-4  # the length of the step that leaves a corner
_STALE = 1e-3
_NUDGE = 1e-7  # for a derivative by a parameter


class Lost(ArithmeticError):
    """Newton's method did not return to the curve."""


@dataclass(frozen=True, eq=False)
class Step:
    """A point `x` of a curve, its unit tangent, and the `metric` in which lengths are Σ metric·dx²."""

    x: Floats
    tangent: Floats
    metric: Floats
    bordered: Bordered

    def reversed(self) -> "Step":
        return Step(self.x, -self.tangent, self.metric, self.bordered)

    def length(self, change: Floats) -> float:
        return float(np.sqrt(self.metric @ change**2))


class Curve(ABC):
    """Equations in the unknowns x, of which the last `axes` are parameters."""

    axes = 1
    tolerance = 1e-9  # of a last Newton step, which leaves an error a thousand times smaller
    weights: Floats | float = 1.0  # of each unknown in a length
    longest = 0.08  # step

    @abstractmethod
    def residual(self, x: Floats) -> Floats:
        """Returns the n equations' values, which may be NaN where they are not defined."""

    @abstractmethod
    def linearised(self, x: Floats) -> Bordered:
        """Returns the solvers with the Jacobian at x."""

    @abstractmethod
    def sizes(self, x: Floats) -> Floats:
        """Returns the size of each unknown, in which its changes are measured."""

    def metric(self, x: Floats) -> Floats:
        """Returns the weights that give about the length 1 to a change of everything by its own size."""
        return self.weights / self.sizes(x) ** 2

    def by_parameter(self, x: Floats, index: int = -1) -> Floats:
        """Returns the residual's derivative by one parameter, from a difference taken into the range."""
        moved, nudge = x.copy(), _NUDGE if x[index] < 0.5 else -_NUDGE
        moved[index] += nudge
        return (self.residual(moved) - self.residual(x)) / nudge

    def corrected(self, guess: Floats, row: Floats, bordered: Bordered | None = None) -> Floats:
        """Returns the point of the curve with row·(x - guess) = 0, or raises Lost."""
        sizes, taken = self.sizes(guess), guess
        solve = None

        def solver(x: Floats) -> Solve:
            """A Jacobian serves until x has moved on from where it was taken."""
            nonlocal solve, taken
            if np.abs((x - guess) / sizes).max() > 2:
                raise Lost
            if solve is None or np.abs((x - taken) / sizes).max() > _STALE:
                solve, taken = (bordered if solve is None and bordered else self.linearised(x))(row), x
            return solve

        def residual(x: Floats) -> Floats:
            return np.append(self.residual(x), row @ (x - guess))

        with np.errstate(all="ignore"), suppress(*FAILURES):
            found = newton(
                residual,
                solver,
                guess,
                scale=lambda _: sizes,
                tolerance=self.tolerance,
                most_steps=10,
                damped=False,
            )
            if found.converged:
                return found.x
        raise Lost

    def held(self, guess: Floats, index: int = -1, bordered: Bordered | None = None) -> Floats:
        """Returns the point of the curve with the same unknown `index` as `guess`."""
        x = self.corrected(guess, unit(len(guess), index), bordered)
        x[index] = guess[index]
        return x

    def step_at(self, x: Floats, heading: Floats) -> Step:
        """Returns the step at a point of the curve, with the tangent that points the way of `heading`."""
        metric = self.metric(x)
        try:
            with np.errstate(all="ignore"):
                bordered = self.linearised(x)
                tangent = bordered(metric * heading)(unit(len(x), -1))
        except FAILURES as error:
            raise Lost from error
        if not np.isfinite(tangent).all():
            raise Lost
        return Step(x, tangent / np.sqrt(metric @ tangent**2), metric, bordered)

    def advanced(self, step: Step, length: float) -> tuple[Step, float]:
        """Takes a step of at most `length`, and returns it with the length for the next. Raises Lost."""
        while length > SHORTEST:
            with suppress(Lost):
                following = self._stepped(step, length)
                chord = following.x - step.x
                turn = max(_angle(step, following.tangent), 2 * _angle(step, chord))
                if turn < _SHARPEST:
                    return following, min(length * min(2, 0.6 * _SHARPEST / (turn + 1e-9)), self.longest)
            length /= 2.5
        return self._round_corner(step), _CORNER

    def _stepped(self, step: Step, length: float) -> Step:
        """A step that would leave the range lands on its end."""
        places, rates = step.x[-self.axes :], step.tangent[-self.axes :]
        room = np.where(rates > 0, 1 - places, places) / np.maximum(np.abs(rates), 1e-300)
        guess = step.x + min(length, room.min()) * step.tangent
        if room.min() <= 1.01 * length:
            index = int(room.argmin()) - self.axes
            guess[index] = float(rates[index] > 0)
            return self.step_at(self.held(guess, index), step.tangent)
        x = self.corrected(guess, step.metric * step.tangent, step.bordered)
        if (np.abs(x[-self.axes :] - 0.5) > 0.5).any():
            raise Lost
        return self.step_at(x, step.tangent)

    def _round_corner(self, step: Step) -> Step:
        """Where a rate has a kink, the curve goes on along the tangent that holds beyond it."""
        beyond = self.step_at(step.x + 100 * SHORTEST * step.tangent, step.tangent)
        for side in (beyond, beyond.reversed()) if _angle(step, beyond.tangent) > 0.01 else ():
            with suppress(Lost):
                following = self._stepped(side, _CORNER)
                if _angle(side, following.tangent) < 0.005:
                    return following
        raise Lost

    def leaves(self, step: Step, margin: float = 1e-7) -> bool:
        """Whether the step is within `margin` of an end of the range, and heads out of it."""
        offsets = step.x[-self.axes :] - 0.5
        return bool(((np.abs(offsets) > 0.5 - margin) & (offsets * step.tangent[-self.axes :] > 0)).any())

    def between(self, first: Step, second: Step, share: float) -> Floats:
        """Returns the point of the curve that lies that share of the way between two neighbouring steps."""
        if share in (0, 1):
            return second.x if share else first.x
        row, nearer = first.metric * (second.x - first.x), second if share > 0.5 else first
        return self.corrected(interpolated(first, second, share), row, nearer.bordered)

    def located(self, first: Step, second: Step, test: Callable[[Floats], float]) -> tuple[float, Floats]:
        """Returns the share of the way, and the point, at which `test` changes sign between two steps."""
        points: dict[float, Floats] = {}

        def along(share: float) -> float:
            try:
                points[share] = self.between(first, second, share)
            except Lost:  # where two curves cross, Newton's matrix is singular
                points[share] = interpolated(first, second, share)
            return test(points[share])

        try:
            share = brentq(along, 0.0, 1.0, xtol=1e-9, maxiter=40, disp=False)
        except ValueError as error:
            raise Lost from error
        return share, points[share] if share in points else self.between(first, second, share)


def interpolated(first: Step, second: Step, share: float) -> Floats:
    """Returns a point of the cubic that joins two steps along their tangents."""
    chord = second.x - first.x
    early, late = (each.tangent * each.length(chord) - chord for each in (first, second))
    return first.x + share * chord + share * (1 - share) * ((1 - share) * early - share * late)


def dense(matrix: Floats) -> Bordered:
    """Returns the solvers with a small Jacobian."""

    def with_row(row: Floats) -> Solve:
        whole = np.vstack([matrix, row])
        sizes = np.abs(whole).max(axis=1) + 1e-300
        return (np.linalg.inv(whole / sizes[:, None]) / sizes).__matmul__

    return with_row


def unit(size: int, index: int) -> Floats:
    vector = np.zeros(size)
    vector[index] = 1.0
    return vector


def _angle(step: Step, other: Floats) -> float:
    return float(
        np.arccos(np.clip(step.metric * step.tangent @ other / (step.length(other) + 1e-300), -1, 1))
    )
