"""Solves a case explicitly for a group of members, which all give numbers to the same parameters."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise
from typing import Any

import numba
import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.quantities import Formula
from fem_epi.case.varying import with_values
from fem_epi.model.expressions import names_in
from fem_epi.stepping.batch.assembler import assembled
from fem_epi.stepping.batch.coefficients import Coefficients, Lanes
from fem_epi.stepping.batch.graph import Unsupported
from fem_epi.stepping.batch.lowering import Input, Lowering
from fem_epi.stepping.batch.machine import LANES
from fem_epi.stepping.batch.runge_kutta import MEMBER, STAGES, YOUNG, Plan, advance
from fem_epi.stepping.batch.starts import Starts
from fem_epi.stepping.batch.stops import Schedule
from fem_epi.stepping.compiled.jit import compiled
from fem_epi.stepping.counts import Counts
from fem_epi.stepping.solver import Solution, Solver

_ROW_BYTES = 8 * LANES
_MOST_BYTES = 400e6  # of memory; a mesh that needs more is nearly always stiff too
_MOST_REMEMBERED = 1e6  # numbers of one table that all members share
_YOUNG = 1e-3  # of the smallest compartment at the start
_FIRST_STEP = 0.005  # of the run


class Explicit:
    """Raises Unsupported for a case that needs the implicit stepper, whose `solver` says what is asked."""

    def __init__(self, solver: Solver, varied: Sequence[str]) -> None:
        case, self._names = _with_plain_numbers(solver.case, varied)
        case = replace(case, time=solver.time)
        if (STAGES + 2) * case.start.size * _ROW_BYTES > _MOST_BYTES:
            raise Unsupported("so large a mesh")
        self._solver, self._coefficients = solver, Coefficients(case.parameters, list(self._names))
        self._is_renamed = list(self._names) != list(varied)
        lowering = Lowering(case, self._coefficients)
        integrals, places = lowering.integrals(solver.levels, solver.by_site)
        self._graph, self._order = lowering.graph, lowering.system.order
        self._plan = plan = _laid_out(lowering, len(integrals) * places)
        routines = (
            (lowering.rates, plan.rates, lowering.lengths),
            (integrals, plan.recorded, [places] * len(integrals)),
        )
        self._tape = assembled(self._graph, routines)
        self._shape = LANES, len(solver.times), places, len(integrals)
        self._starts, self._changes = Starts(case, self._coefficients), _changes(lowering.inputs, plan.end)
        self._schedule = Schedule(case, self._coefficients, lowering.read, solver.times, self._changes)
        firsts = np.searchsorted(self._schedule.times, list(self._changes)).tolist()
        self._spans = list(pairwise([*firsts, len(self._schedule.times)]))
        self._remembered: dict[tuple[int, float], Any] = {}
        self._memory = _aligned(self._graph.size)
        for value, node in self._graph.constants.items():
            self._memory[self._graph.addresses[node]] = value
        self._kernel: Any = None

    def solve(self, group: Sequence[Mapping[str, Any]], together: bool) -> list[Solution | None]:
        """None for a member that is stiff or fails; and for all, if they go `together` and one does."""
        if self._is_renamed:
            group = [{name: member[own] for name, own in self._names.items()} for member in group]
        padded = [*group, *[group[0]] * (LANES - len(group))]
        values, sound = self._coefficients.of(padded)
        stops, scheduled = self._schedule.of(padded, values, together)
        sound &= scheduled & self._begin(self._starts.of(padded, values))
        members, found = np.zeros(LANES, MEMBER), np.empty(self._shape)
        members["wanted"], members["error"] = _FIRST_STEP * self._plan.end, 1.0
        members["alive"][: len(group)] = sound.all() if together else sound[: len(group)]
        for (t, inputs), span in zip(self._changes.items(), self._spans, strict=True):
            for each in inputs:
                self._write(each, values, t)
            arguments = self._tape, self._memory.ravel(), self._plan, members, stops, span, together, found
            self._kernel = self._kernel or _kernel(tuple(map(numba.typeof, arguments)))
            self._kernel(*arguments)
        return list(map(self._solution, members[: len(group)], found))

    def _begin(self, start: Floats) -> Any:
        """Writes the (compartments, sites, members) densities, and returns whose are finite."""
        plan, memory = self._plan, self._memory
        state, densities = memory[plan.state : plan.state + plan.size], plan.compartments * plan.sites
        state[:densities], state[densities:] = start[:, self._order].reshape(densities, LANES), 0.0
        memory[plan.trial : plan.trial + plan.size] = state
        memory[plan.peaks : plan.peaks + plan.columns] = 0.0
        largest = start.max(axis=1)
        smallest = np.where(largest > 0, largest, np.inf).min(axis=0)
        memory[YOUNG] = _YOUNG * np.where(smallest < np.inf, smallest, 1.0)
        return np.isfinite(largest).all(axis=0)

    def _write(self, each: Input, values: Lanes, t: float) -> None:
        first, rows = self._graph.addresses[each.node], self._graph.nodes[each.node].rows
        if (value := self._remembered.get((each.node, t))) is None:
            value = each.value(values, t)
            value = value[self._order] if np.ndim(value) == 2 else value
            if not each.own and rows * len(each.times) < _MOST_REMEMBERED:
                self._remembered[each.node, t] = value
        self._memory[first : first + rows] = value

    def _solution(self, member: Any, found: Floats) -> Solution | None:
        if not member["alive"]:
            return None
        solver = self._solver
        levels, counts = found[..., : len(solver.levels)], found[..., len(solver.levels) :]
        regions = slice(1, 1 + len(solver.regions))
        integrals = levels[:, 0], levels[:, regions], counts[:, 0], counts[:, regions]
        effort = Counts(int(member["steps"]), int(member["rejected"]))
        return Solution(*integrals, effort, (), levels[:, regions.stop :] if solver.by_site else None)


def _with_plain_numbers(case: Case, varied: Sequence[str]) -> tuple[Case, dict[str, str]]:
    """A member's number replaces whatever the case holds there, be it a formula or steps.

    Also returns the member's name for each parameter that it sets, which differs where groups split one.
    """
    if case.tables.get("parameters", {}).keys() >= set(varied):
        numbers = {name: _mean(case, [name]) for name in varied if not _is_number(case, name)}
        return with_values(case, numbers) if numbers else case, dict(zip(varied, varied, strict=True))
    if (groups := case.groups) is None:
        raise Unsupported("a name that is no parameter")
    marks = {}  # each name gets a number near its own, by which it is known again
    for count, name in enumerate(varied, 1):
        mean = _mean(case, [name, groups.split(name)[0], *groups.members(name)])
        marks[mean * (1 - count * 2.0**-36) or count * 2.0**-99] = name
    case = with_values(case, {name: mark for mark, name in marks.items()})
    typed = [name for name in case.tables["parameters"] if _is_number(case, name)]
    constants = case.parameters.constants
    return case, {name: marks[constants[name]] for name in typed if constants[name] in marks}


def _is_number(case: Case, name: str) -> bool:
    return isinstance(quantity := case.parameters.quantities[name], Formula) and quantity.expression.is_number


def _mean(case: Case, names: Sequence[str]) -> float:
    """The mean at the start of the first of `names` that the case has."""
    values = case.parameters.at(0.0, names)
    return next((float(np.mean(values[name])) for name in names if name in values), 1.0)


def _laid_out(lowering: Lowering, recorded: int) -> Plan:
    case, reserve, columns = lowering.system.case, lowering.graph.reserve, len(lowering.rates)
    time, unknowns = case.require_time(), sum(lowering.lengths)
    spacing = unknowns | 1  # odd, so that the stages do not compete for the same places in the cache
    # Measured in microseconds: an implicit solve, and one explicit step of a group.
    implicit, step = (30e3 + 8 * unknowns) * max(1e-3 / time.tolerance, 1) ** 0.2, 1 + 0.05 * unknowns
    if case.mesh is None and not case.couplings and not names_in(*lowering.read) & case.parameters.temporal:
        implicit = 3e3  # by LSODA
    return Plan(
        sites=lowering.sites,
        compartments=len(case.compartments),
        columns=columns,
        zones=lowering.zones,
        size=unknowns,
        state=reserve(spacing),
        trial=lowering.trial,
        rates=reserve(STAGES * spacing),
        spacing=spacing,
        peaks=reserve(columns),
        recorded=reserve(recorded),
        end=float(time.end),
        tolerance=float(time.tolerance),
        patience=LANES * implicit / step,
    )


def _changes(inputs: Sequence[Input], end: float) -> dict[float, list[Input]]:
    """The inputs to be written at each time, in order."""
    changes = {0.0: list(inputs)}
    for each in inputs:
        for t in (float(t) for t in each.times if 0 < t <= end):
            changes.setdefault(t, []).append(each)
    return dict(sorted(changes.items()))


def _aligned(rows: int) -> Floats:
    """Zeros, with each row in one line of the cache."""
    numbers = np.zeros((rows + 1) * LANES)
    first = -numbers.ctypes.data % _ROW_BYTES // numbers.itemsize
    return numbers[first : first + rows * LANES].reshape(rows, LANES)


@cache
def _kernel(signature: tuple[Any, ...]) -> Any:
    return compiled(advance, signature)
