"""A family's reactions at one site, and how each spatial mode of a constant state feels them."""

from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from fem_epi.analysis.branches.family import LENGTH, Family
from fem_epi.analysis.delays.linearisation import linearised_with
from fem_epi.analysis.problem.kinetics import programs
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.spectrum.laplacian import Eigenpairs, Laplacian
from fem_epi.analysis.spectrum.medium import shared_medium
from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.model.expressions import names_in
from fem_epi.model.program import Program, Value, evaluate

_MODES = (8, 60)  # the fewest and the most that are watched
_DELAYED_MODES = 12


class Reactions:
    """States have the compartments along their last axis, and `t` is one time or one for each state."""

    def __init__(self, family: Family) -> None:
        self.family, case = family, family.typical.case
        self.names, self.size = case.compartments, len(case.compartments)
        self._diffusion = Program(case.symbol.matrix) if case.mesh and case.symbol else None
        self._read = names_in(*case.expressions, *family.typical.kinetics.model.reactions) - set(self.names)
        self._read -= case.parameters.spatial
        typical, other, self._count = family.typical, family.other, 0
        self._fixed_laws = np.array_equal(typical.kinetics.laws, other.kinetics.laws)
        self._fixed_totals = self._fixed_laws and np.array_equal(typical.start, other.start)
        self._laws: dict[bytes, tuple[Floats, Floats]] = {}
        # Where the swept values enter the rates directly, no case need be built for each.
        swept = family.swept(np.zeros(len(family.axes))).keys() - {LENGTH}
        self._direct = (
            swept <= case.parameters.constants.keys()
            and swept.isdisjoint(case.parameters.needed_by(self._read - swept))
            and typical.kinetics.model.reactions == other.kinetics.model.reactions
        )
        self._programs = programs(typical.kinetics.model)

    def along(self, line: Family) -> "Reactions":
        """Returns the same reactions and modes on a line through the family."""
        self.modes  # noqa: B018, so that they are found once
        other = copy(self)
        other.family = line
        return other

    def problem(self, places: Floats) -> Problem:
        return self.family.problem(places, meshed=False)

    def values(self, places: Floats, state: Floats, t: Value | None = None) -> dict[str, Value]:
        """Returns all that a rate may read, but the couplings."""
        problem = self.family.typical if self._direct else self.problem(places)
        known = problem.case.parameters.at(self.family.t if t is None else t, self._read)
        return known | self.family.swept(places) | dict(zip(self.names, state.T, strict=True))

    def _program(self, places: Floats, order: int) -> Program:
        return (self._programs if self._direct else programs(self.problem(places).kinetics.model))[order]

    def rates(self, places: Floats, state: Floats, t: Value | None = None) -> Floats:
        """Returns rates without delays, which vanish at the same constant states as the case's own."""
        program = self._program(places, 0)
        return program.stacked(self.values(places, state, t), state.shape[:-1])

    def slopes(self, places: Floats, state: Floats, t: Value | None = None) -> Floats:
        """Returns the Jacobian of `rates`."""
        program = self._program(places, 1)
        entries = program.stacked(self.values(places, state, t), state.shape[:-1])
        return np.where(np.isfinite(entries), entries, 0.0).reshape(*state.shape, self.size)

    def laws(self, places: Floats, present: Mask) -> tuple[Floats, Floats]:
        """Returns orthonormal rows for the conserved totals of the compartments present, and the totals."""
        if not self._fixed_totals or present.tobytes() not in self._laws:
            self._laws[present.tobytes()] = self._restricted(self.problem(places), present)
        return self._laws[present.tobytes()]

    def _restricted(self, problem: Problem, present: Mask) -> tuple[Floats, Floats]:
        laws = (self.family.typical if self._fixed_laws else problem).kinetics.laws
        if not len(laws) or not present.any():
            return np.zeros((0, present.sum())), np.zeros(0)
        left, sizes, rows = np.linalg.svd(laws[:, present], full_matrices=False)
        kept = sizes > 1e-10
        return rows[kept], (left.T @ laws @ problem.mean(problem.start))[kept] / sizes[kept]

    def on_modes(
        self, places: Floats, state: Floats, eigenvalues: Floats, t: Value | None = None
    ) -> dict[float, Floats]:
        """Returns, by delay, the matrices that act on modes with those eigenvalues, along a first axis."""
        case, values = self.family.typical.case, self.values(places, state, t)
        if case.couplings or not self._direct:
            case = self.problem(places).case
        for coupling in case.couplings:
            values[coupling.name] = evaluate(coupling.local, values)
        local, parts = linearised_with(case, lambda _: values, state.shape[:-1])
        spreading = 0 * local
        if self._diffusion is not None and eigenvalues.any():
            spreading = self._diffusion.stacked(values, state.shape[:-1]).reshape(local.shape)
        found: dict[float, Any] = {0.0: local - np.multiply.outer(eigenvalues, spreading)}
        for part in parts:
            found[part.delay] = found.get(part.delay, 0) + np.array(
                [part.on_mode(each) for each in eigenvalues]
            )
        return found

    @cached_property
    def laplacian(self) -> Laplacian | None:
        case = self.family.typical.case
        return None if case.mesh is None else Laplacian(shared_medium(case))

    def watch(self, places: Floats, state: Floats) -> None:
        """Makes `modes` reach towards the shortest waves that the reactions at `state` can drive."""
        if self._count or self.laplacian is None or self._diffusion is None:
            return
        moving = np.abs(self._diffusion.stacked(self.values(places, state)))
        rate = np.abs(np.linalg.eigvals(np.abs(self.slopes(places, state)))).max()
        longest = max(self.family.stretch(np.full(len(places), end)) for end in (0.0, 1.0))
        count = self.laplacian.weyl_count(2 * rate * longest**2 / moving[moving > 0].min(initial=np.inf))
        most = _DELAYED_MODES if self.family.delayed else _MODES[1]
        self._count = int(np.clip(count + 4, _MODES[0], most))

    @cached_property
    def pairs(self) -> Eigenpairs:
        assert self.laplacian is not None
        return self.laplacian.lowest(self.laplacian.zeros + (self._count or _MODES[0]))

    @cached_property
    def modes(self) -> list[Indices]:
        """The watched modes. Those whose eigenvalues are equal, within their errors, form one set."""
        if self.laplacian is None:
            return []
        values, errors = self.pairs.eigenvalues, self.pairs.errors
        apart = np.diff(values) > np.minimum(errors[1:] + errors[:-1], 1e-2 * values[1:]) + 1e-8 * values[1:]
        sets = np.split(np.arange(len(values)), np.flatnonzero(apart) + 1)
        return [each for each in sets if values[each[0]] > 0]

    def eigenvalues(self, places: Floats) -> Floats:
        """Returns 0, and then the eigenvalue of each of `modes`."""
        found = np.array([0.0, *(self.pairs.eigenvalues[each[0]] for each in self.modes)])
        return found / self.family.stretch(places) ** 2
