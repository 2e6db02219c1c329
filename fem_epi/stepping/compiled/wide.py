"""The reactions and counts of a model with more than a handful of compartments, however it was typed.

Nothing here grows with the square of their number. Products with the Jacobian are exact, but the
preconditioner only gets its sparse, local part: the mixing of groups is left to GMRES, like a coupling.
"""

from collections.abc import Sequence

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.fem.system import System
from fem_epi.model.differentiation import directional_program, jacobian_program
from fem_epi.model.program import Program
from fem_epi.stepping.compiled.blocks import SparseBlocks
from fem_epi.stepping.compiled.mixing import local_places
from fem_epi.stepping.compiled.reactions import Inputs, Reactions, less_decay
from fem_epi.stepping.compiled.tape import Tape, change_of
from fem_epi.stepping.compiled.team import Team
from fem_epi.stepping.incidence import Incidence


class WideIncidence(Incidence):
    def __init__(self, system: System, team: Team) -> None:
        super().__init__(system)
        self._inputs, self._ones = Inputs(system, self.program.inputs), np.ones(system.shape[0])
        self._tape = Tape(self._inputs, team, self.program)
        self._densities = np.empty((system.shape[0], self.shape[1]))

    def rates(self, t: float, state: Floats) -> Floats:
        self._tape.run(self._inputs.at(t, state), self._ones, self._densities)
        return np.asarray(self.system.comm.total(self._integrals @ self._densities))


class WideReactions(Reactions):
    """Never stores the whole Jacobian: its `blocks` hold only the local part."""

    def __init__(self, system: System, mass: Floats, team: Team) -> None:
        super().__init__(system, mass, team)
        self._ones, self._fresh = np.ones(len(mass)), False
        (nodes, width), names = system.shape, system.case.compartments
        sources, exchanges = Program(less_decay(system)), Program(system.exchanges)
        mobility, places = Program(system.transport.mobility or ()), local_places(sources, names)
        self._coupled = [coupling.name for coupling in system.case.couplings]
        read = sources.inputs | exchanges.inputs | mobility.inputs
        self._inputs = Inputs(system, read, [change_of(name) for name in self._coupled])

        def linearised(program: Program, inputs: Sequence[str]) -> Tape:
            changes = directional_program(program, {name: change_of(name) for name in inputs}, linear=True)
            return Tape(self._inputs, team, changes, finite=True)

        self._sources, self._product = (
            Tape(self._inputs, team, sources),
            linearised(sources, [*names, *self._coupled]),
        )
        self._mobility, self._slopes = Tape(self._inputs, team, mobility), linearised(mobility, names)
        self._exchanges = (
            None if set(system.exchanges) == {sympy.S.Zero} else Tape(self._inputs, team, exchanges)
        )
        jacobian = jacobian_program(sources, names)
        entries = jacobian.giving([jacobian.outputs[p * width + q] for p, q in places])
        self._entries = Tape(self._inputs, team, entries, finite=True)
        self.pattern, self._blocks = SparseBlocks(width, places), np.empty(nodes * len(places))
        self.mobility_varies = not mobility.inputs.keys().isdisjoint(names)
        self._change, self._densities = np.empty(nodes * width), np.empty((nodes, 3))

    def evaluate(
        self, t: float, state: Floats, decay: Floats | None, sources: Floats, derivatives: bool
    ) -> Floats:
        system, self._point, self._fresh = self.system, self._inputs.at(t, state, decay), False
        self._sources.run(self._point, self.mass, sources)
        if self.mobility is not None:
            self._mobility.run(self._point, self._ones, self.mobility)
        if derivatives:
            self._couplings = None if system.couplings is None else system.couplings.linearised(t, state)
        if self._exchanges is None:
            return np.zeros(3)
        return system.comm.total(self.mass @ self._exchanges.run(self._point, self._ones, self._densities))

    def blocks(self) -> Floats:
        if not self._fresh:
            self._entries.run(self._point, self.mass, self._blocks)
            self._fresh = True
        return self._blocks

    def for_product(self, vector: Floats) -> tuple[None, Floats]:
        changes = {} if self._couplings is None else self._couplings(vector)
        for row, name in enumerate(self._coupled, -len(self._coupled)):
            self._point[2][row] = changes.get(name, 0.0)
        self._product.run(self._point, self.mass, self._change, vector)
        return None, self._change

    def mobility_change(self, vector: Floats, out: Floats) -> None:
        self._slopes.run(self._point, self._ones, out, vector)
