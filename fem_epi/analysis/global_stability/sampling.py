"""Looking for a state at which an expression is positive. Finding none proves nothing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.model.program import OPERATIONS, Program, Value

_STEP_ERROR = 4 * np.finfo(float).eps
_INPUT_ERROR = 1e-13  # equilibria come from Newton's method, and are not exact to the last bit
_CLEAR = 10.0  # a value counts as positive once it is this many times its error
_WORK = 4e7  # steps times states in one search, which keeps that of a large model short


def with_errors(program: Program, values: Mapping[str, Value]) -> list[tuple[Value, Value]]:
    """Evaluates each output with a bound on its error, so that rounding is never taken for a sign."""
    slots: dict[int, tuple[Value, Value]] = {
        slot: (values[n], _INPUT_ERROR * np.abs(values[n])) for n, slot in program.inputs.items()
    }
    slots |= {slot: (value, _STEP_ERROR * abs(value)) for slot, value in program.constants.items()}
    with np.errstate(all="ignore"):
        for slot, name, places in program.steps:
            operation, arguments = OPERATIONS[name][0], [slots[place][0] for place in places]
            value = operation(*arguments)
            error = _STEP_ERROR * np.abs(value)
            for index, place in enumerate(places):
                moved = [*arguments[:index], arguments[index] + slots[place][1], *arguments[index + 1 :]]
                error = error + np.abs(operation(*moved) - value)
            slots[slot] = value, error
    return [slots[slot] for slot in program.outputs]


@dataclass(frozen=True)
class Witness:
    state: dict[str, float]
    value: float


@dataclass(frozen=True, eq=False)
class StateSpace:
    """Positive states from far below to far above `centre`, an equilibrium, and close around it.

    With `laws`, whose rows are conserved totals, only states with the same totals as `centre`.
    """

    names: Sequence[str]
    centre: Floats
    laws: Floats | None = None

    @cached_property
    def scale(self) -> Floats:
        return np.where(self.centre > 0, self.centre, self.centre.max() or 1.0)

    def _states(self, random: np.random.Generator, count: int) -> Floats:
        shape = (count, len(self.centre))
        wide = self.scale * 10 ** (random.normal(size=shape) * random.choice([0.3, 1, 3], (count, 1)))
        close = self.centre * np.exp(random.normal(size=shape) * 10 ** random.uniform(-3, 0, (count, 1)))
        close = np.where(self.centre > 0, close, self.scale * 10 ** random.uniform(-12, 0, shape))
        return np.where(random.random(shape) < random.choice([0, 0.5, 1], (count, 1)), close, wide)

    def _conserving(self, states: Floats) -> Floats:
        """Rescales states to the conserved totals, giving NaN for one that does not get there."""
        if self.laws is None or not len(self.laws):
            return states
        with np.errstate(all="ignore"):
            for _ in range(20):
                slopes = (self.laws * states[:, None]) @ self.laws.T
                slopes += 1e-14 * self.scale.max() * np.eye(len(self.laws))
                excess = (states - self.centre) @ self.laws.T
                step = np.linalg.solve(slopes, excess[..., None])[..., 0] @ self.laws
                states = states * np.exp(-np.clip(step, -2, 2))
        missed = np.abs((states - self.centre) @ self.laws.T).max(axis=1, keepdims=True)
        return np.where(missed <= 1e-14 * self.scale.max(), states, np.nan)

    def sample(self, count: int) -> Floats:
        return self._states(np.random.default_rng(0), count)

    def find_positive(self, expression: sympy.Expr, values: Mapping[str, float]) -> Witness | None:
        """Finds a state, in short decimals if possible, where `expression` is positive beyond rounding."""
        program, random = Program([expression], guarded=False), np.random.default_rng(0)
        count = int(np.clip(_WORK / 10 / (len(program.steps) + 1), 600, 12_000))
        states = self._states(random, count)
        for reach in 0.7 ** np.arange(14):
            states = self._conserving(states)
            clearness = self._evaluate(program, values, states)[1]
            if (clearness > _CLEAR).any():
                return self._plainest(program, values, states, clearness)
            # A derivative vanishes at the equilibrium; without this the search would only home in on it.
            offset = (((states - self.centre) / self.scale) ** 2).sum(axis=1)
            best = states[np.argsort(-clearness / np.clip(offset, 1e-12, 1))[: count // 100]]
            best = np.repeat(best, 15, axis=0)
            stride = np.minimum(1, np.abs(best / self.scale - 1).max(axis=1, keepdims=True))
            moved = best * np.exp(reach * stride * random.normal(size=best.shape))
            states = np.concatenate([best[::15], moved])
        return None

    def _evaluate(
        self, program: Program, values: Mapping[str, float], states: Floats
    ) -> tuple[Floats, Floats]:
        """Returns the values, and the ratio of each to its error."""
        ((value, error),) = with_errors(program, {**values, **dict(zip(self.names, states.T, strict=True))})
        with np.errstate(all="ignore"):
            clearness = np.broadcast_to(np.divide(value, error + 1e-290), len(states))
        valid = np.isfinite(clearness) & np.isfinite(states).all(axis=1)
        return np.broadcast_to(value, len(states)), np.where(valid, clearness, -np.inf)

    def _plainest(
        self, program: Program, values: Mapping[str, float], states: Floats, clearness: Floats
    ) -> Witness:
        states = states[clearness > max(_CLEAR, clearness.max() / 100)]
        states = states[np.argsort(np.abs(np.log(states / self.scale)).sum(axis=1))[:50]]
        for digits in (2, 3, 5, 7, 17):
            short = np.array([[float(f"{value:.{digits}g}") for value in state] for state in states])
            short = self._conserving(short)
            value, clearness = self._evaluate(program, values, short)
            if (clearness > _CLEAR).any():
                break
        best = int(np.argmax(clearness))
        return Witness(dict(zip(self.names, short[best].tolist(), strict=True)), float(value[best]))
