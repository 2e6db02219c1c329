"""A well-mixed model with constant rates, by SciPy's LSODA, since our steps would all be Python's overhead.

It is solved twice, at two tolerances, and kept only if both agree and no guarantee is in question.
Otherwise the caller's own stepper takes over, and with it the warnings and the account of a failure.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import count
from typing import Any

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.timeline import SAME_TIME
from fem_epi.interrupts import is_the_callers
from fem_epi.model.model import Model
from fem_epi.model.program import Program
from fem_epi.model.structure import inflow_and_outflow
from fem_epi.stepping.accuracy import EXTINCT, NEGLIGIBLE
from fem_epi.stepping.counts import Counts
from fem_epi.stepping.incidence import counted_rates
from fem_epi.stepping.integrator import Snapshot
from fem_epi.stepping.negative_flows import named_rates
from fem_epi.stepping.odes import by_lsoda
from fem_epi.stepping.stepper import EXCHANGES

METHOD = "LSODA"
_LOOSER, _TIGHTER = 1e-2, 1e-4  # the two solutions' tolerances, as shares of the user's
_ROUNDING = 1e-13  # the least that LSODA accepts
_MOST_RATES = 50_000  # evaluations in a solve, a fifth of a second
_MOST_GROWTH = 1e9  # over the largest start. Nearer a blow-up, LSODA would print to the terminal
_NUDGE = 1e-7  # of a compartment, for the Jacobian by differences
_SWITCHES = {"lt", "le", "eq", "floor"}

# Given a bound on the compartments and a budget of calls, the right-hand side that raises beyond either.
Rates = Callable[[float, Iterator[int]], Callable[[Floats, float], tuple[float, ...]]]


@dataclass(frozen=True)
class Course:
    """Each array has a row for each of `times`. `counts` are those of the whole solve."""

    times: list[float]
    states: Floats
    integrals: Floats  # as in `Stepper`
    counts: Counts

    def snapshot(self, index: int) -> Snapshot:
        exchanged, counted = self.integrals[index, :EXCHANGES], self.integrals[index, None, EXCHANGES:]
        return Snapshot(self.times[index], self.states[index, None], exchanged, self.counts, counted=counted)

    def snapshots(self) -> Iterator[Snapshot]:
        return map(self.snapshot, range(len(self.times)))


def course(case: Case, start: Snapshot, times: Sequence[float]) -> Course | None:
    """At those of `times` after the start; None if this method does not apply, or is in doubt."""
    tolerance, later = case.require_time().tolerance, [t for t in times if t > start.t * (1 + SAME_TIME)]
    if case.mesh is not None or case.couplings or not later or _TIGHTER * tolerance < _ROUNDING:
        return None
    if start.warnings or (start.lost is not None and not np.isnan(start.lost).all()):
        return None
    if (rates := _rates(case)) is None:
        return None
    width, counted = len(case.compartments), np.zeros(len(counted_rates(case)))
    first = np.hstack(
        [start.state[0], start.exchanged, counted if start.counted is None else start.counted[0]]
    )
    try:
        rough, _ = _solved(rates, first, width, [start.t, *later], _LOOSER * tolerance)
        fine, steps = _solved(rates, first, width, [start.t, *later], _TIGHTER * tolerance)
        states, integrals = fine[1:, :width], fine[1:, width:]
        sound = (
            (np.abs(rough - fine) <= tolerance * np.abs(fine)).all()
            and (states >= EXTINCT * fine[:, :width].max(axis=0)).all()
            and not _runs_backwards(case, fine[:, :width])
            and not _is_poised(rates, states[-1], later[-1] - start.t, tolerance)
        )
    except (ArithmeticError, StopIteration, ValueError, TypeError, Warning) as error:
        if is_the_callers(error):
            raise
        return None
    counts = replace(start.counts, steps=start.counts.steps + steps)
    return Course(later, states, integrals, counts) if sound else None


def _runs_backwards(case: Case, states: Floats) -> bool:
    """Whether a flow is negative in one of the `states`, of which the stepper would warn."""
    program = _flows(case.model)
    values = case.parameters.at(0.0, program.inputs) | dict(zip(case.compartments, states.T, strict=True))
    return bool((program.stacked(values, (len(states),)) < 0).any())


@lru_cache(maxsize=32)
def _flows(model: Model) -> Program:
    return Program(rate for _, rate in named_rates(model))


def _is_poised(rates: Rates, state: Floats, duration: float, tolerance: float) -> bool:
    """Whether it rests on an unstable equilibrium, where both solves may have damped a small disturbance."""
    shifts, checked = _NUDGE * np.where(state > 0, state, state.max()), rates(math.inf, count())
    at_rest, *nudged = (checked(each, 0.0)[: len(state)] for each in (state, *(state + np.diag(shifts))))
    values, vectors = np.linalg.eig(np.subtract(nudged, at_rest).T / shifts)
    if not (unstable := values.real * duration > 1).any():
        return False
    distances = np.abs(vectors * np.linalg.solve(vectors, at_rest))[:, unstable] / np.abs(values[unstable])
    return bool((distances <= tolerance * state[:, None]).all(axis=0).any())


def _solved(rates: Rates, first: Floats, width: int, times: list[float], rtol: float) -> tuple[Floats, int]:
    """Errors are relative, but for what starts at 0. The first `width` unknowns are the compartments."""
    present = first[:width][first[:width] > 0]
    checked = rates(_MOST_GROWTH * float(present.max()), iter(range(_MOST_RATES)))
    atol = rtol * np.where(first == 0, NEGLIGIBLE * present.min(), EXTINCT * np.abs(first))
    return by_lsoda(checked, first, times, rtol=rtol, atol=atol, most_steps=_MOST_RATES)


def _rates(case: Case) -> Rates | None:
    """Of the compartments, the exchanges and the counts; None if they switch or change in time."""
    exchanges = (*inflow_and_outflow(case.model), sympy.S.Zero)
    names, function = _function((*case.sources, *exchanges, *counted_rates(case).values()), case.compartments)
    if function is None or case.parameters.temporal.intersection(names):
        return None
    values = case.parameters.at(0.0, names)
    return partial(function, [float(values[name]) for name in names])


@lru_cache(maxsize=32)
def _function(expressions: tuple[sympy.Expr, ...], compartments: tuple[str, ...]) -> tuple[list[str], Any]:
    """The names that they read, and a function that takes their values and then acts as `Rates`."""
    program = Program(expressions)
    names = sorted(program.inputs.keys() - compartments)
    if any(operation in _SWITCHES for _, operation, _ in program.steps):
        return names, None
    scope: dict[str, Any] = {"math": math} | {f"v{slot}": value for slot, value in program.constants.items()}
    exec("\n".join(_source(program, names, compartments)), scope)
    return names, scope["given"]


def _source(program: Program, names: list[str], compartments: tuple[str, ...]) -> Iterator[str]:
    """Written from numbered slots, so no text of the user's ever reaches it."""
    slots = program.inputs
    state = [f"v{slots[name]}" if name in slots else f"u{k}" for k, name in enumerate(compartments)]
    yield "def given(values, top, budget):"
    yield f"    [{', '.join(f'v{slots[name]}' for name in names)}] = values"
    yield "    def rates(unknowns, t):"
    yield "        next(budget)"
    yield f"        [{', '.join(state)}] = unknowns.tolist()[:{len(state)}]"
    yield f"        if not ({' and '.join(f'0.0 <= {each} < top' for each in state)}):"
    yield "            raise ArithmeticError"
    yield from (f"        {line}" for line in program.statements())
    yield f"        return {', '.join(f'v{slot}' for slot in program.outputs)}"
    yield "    return rates"
