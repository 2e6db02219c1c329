"""The kernels of a model with a handful of compartments: its values, derivatives and counts.

Their source is written from a Program's numbered slots, so no text of the user's ever reaches it.
"""

import hashlib
import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from types import ModuleType

import numpy as np
import sympy

from fem_epi.arrays import Floats, Indices
from fem_epi.fem.system import System
from fem_epi.model.program import Program
from fem_epi.stepping.compiled import operators
from fem_epi.stepping.compiled.blocks import Blocks, DenseBlocks
from fem_epi.stepping.compiled.jit import Kernel
from fem_epi.stepping.compiled.team import Team
from fem_epi.stepping.incidence import Incidence

_IMPORTS = """import math
import numpy
from numpy import uint64
from fem_epi.stepping.compiled.lanes import at, put, rolled, zero
"""


def _decay_names(system: System) -> list[str]:
    return [f"{name}.decay" for name in system.case.compartments]


def less_decay(system: System) -> list[sympy.Expr]:
    """The sources less decay·u, as in `Equation`. `Inputs` supplies each compartment's decay."""
    terms = zip(system.case.sources, _decay_names(system), system.case.model.symbols, strict=True)
    return [source - sympy.Symbol(decay) * symbol for source, decay, symbol in terms]


class Inputs:
    """Gathers the values of some `names` for a kernel. The last of the fields are the caller's `own`.

    Attributes:
        numbers, fields: the names of the values that are the same at every node, and of the others.
    """

    def __init__(self, system: System, names: Iterable[str], own: Sequence[str] = ()) -> None:
        self.system, self.nodes, self.compartments = system, system.shape[0], system.case.compartments
        case, decays = system.case, _decay_names(system)
        names = set(names) - {*case.compartments, *decays}
        spatial = case.parameters.spatial | {coupling.name for coupling in case.couplings}
        self._even, self._uneven = sorted(names - spatial), sorted(names & spatial)
        self.numbers, self.fields = [*decays, *self._even], [*self._uneven, *own]
        self._fields = np.zeros((len(self.fields), self.nodes))
        self._copied: list[object] = [None] * len(self._uneven)

    def at(self, t: float, state: Floats, decay: Floats | None = None) -> tuple[Floats, Floats, Floats]:
        """The flat state, the numbers, and a row for each field."""
        values = self.system.coefficients(t)
        for row, name in enumerate(self._uneven):
            if self._copied[row] is not values[name]:
                self._fields[row] = self._copied[row] = values[name]
        decays = [0.0] * len(self.compartments) if decay is None else decay.tolist()
        return state.ravel(), np.array(decays + [values[name] for name in self._even], float), self._fields


class NodalLoop:
    """A Program as the start of a kernel, which must take the `state`, `numbers` and `fields` of `inputs`."""

    def __init__(self, system: System, program: Program) -> None:
        self.program, self.inputs = program, Inputs(system, program.inputs)

    def source(self) -> Iterator[str]:
        """Opens a loop over the nodes i, in which slot n of the program is the variable vn."""
        program = self.program
        for slot, value in program.constants.items():
            yield f"    v{slot} = {value!r}" if math.isfinite(value) else f"    v{slot} = math.nan"
        reads = {f"v{slot} = {self._read(name)}" for name, slot in program.inputs.items()}
        yield from (f"    {read}" for read in sorted(reads) if "numbers" in read)
        yield "    for i in range(low, high):"
        yield "        rolled()"  # vectorised over the nodes, by gathers, it takes twice as long
        yield from (f"        {read}" for read in sorted(reads) if "numbers" not in read)
        yield from (f"        {line}" for line in program.statements())

    def _read(self, name: str) -> str:
        compartments = self.inputs.compartments
        if name in compartments:
            return f"state[uint64(i * {len(compartments)} + {compartments.index(name)})]"
        if name in self.inputs.fields:
            return f"fields[{self.inputs.fields.index(name)}, uint64(i)]"
        return f"numbers[{self.inputs.numbers.index(name)}]"


class CompiledIncidence(Incidence):
    def __init__(self, system: System, team: Team) -> None:
        super().__init__(system)
        self.team, self._spans = team, team.spans(system.shape[0])
        self._loop = NodalLoop(system, self.program)
        self._kernel = kernel_from("\n".join(self._source()))
        weights = self.weights
        self._arrays = weights.indptr.astype(np.uint32), weights.indices.astype(np.uint32), weights.data

    def rates(self, t: float, state: Floats) -> Floats:
        if not self.program.outputs:
            return np.zeros(self.shape)
        arguments = *self._loop.inputs.at(t, state), *self._arrays
        return np.add.reduce(self.team.gather(self._kernel, self._spans, self.shape, *arguments))

    def _source(self) -> Iterator[str]:
        """A node's first weight is that of the whole domain, whose sums stay in registers."""
        outputs = list(enumerate(self.program.outputs))
        yield "def evaluate(low, high, share, totals, state, numbers, fields, starts, rows, weights):"
        yield from (f"    whole{k} = 0.0" for k, _ in outputs)
        yield from self._loop.source()
        yield "        first = starts[uint64(i)]"
        yield from (f"        whole{k} += weights[first] * v{slot}" for k, slot in outputs)
        if self.shape[0] > 1 and outputs:
            yield "        for j in range(uint64(first + 1), uint64(starts[uint64(i + 1)])):"
            yield from (
                f"            totals[share, rows[j], {k}] += weights[j] * v{slot}" for k, slot in outputs
            )
        yield from (f"    totals[share, 0, {k}] = whole{k}" for k, _ in outputs)


class Reactions(ABC):
    """A model's sources and mobilities. The other methods speak of the state of the last `evaluate`.

    Attributes:
        pattern: where the entries of `blocks` lie.
        mobility: flat; None where the system has none.
        mobility_varies: whether it depends on the state.
    """

    pattern: Blocks
    mobility_varies: bool

    def __init__(self, system: System, mass: Floats, team: Team) -> None:
        self.system, self.mass, self.team, self._spans = system, mass, team, team.spans(len(mass))
        self.mobility = None if system.transport.mobility is None else np.zeros(math.prod(system.shape))

    @abstractmethod
    def evaluate(
        self, t: float, state: Floats, decay: Floats | None, sources: Floats, derivatives: bool
    ) -> Floats:
        """Fills in `sources`, as in `Equation` and times the mass. Returns the integrals of the exchanges.

        Only with `derivatives` may the other methods follow.
        """

    @abstractmethod
    def blocks(self) -> Floats:
        """Returns the sources' Jacobian at each node, times its mass."""

    @abstractmethod
    def for_product(self, vector: Floats) -> tuple[Floats | None, Floats | None]:
        """Returns the `blocks` and `reacted` of `operators.product`."""

    @abstractmethod
    def mobility_change(self, vector: Floats, out: Floats) -> None:
        """Fills in the change of the mobilities that comes with a change of the state."""

    def fastest(self) -> float:
        """Returns the largest size of an entry on the diagonal of the sources' Jacobian."""
        diagonal = np.flatnonzero(self.pattern.rows == self.pattern.columns)
        arrays = diagonal, self.mass, self.blocks().reshape(len(self.mass), -1)
        return float(self.team.gather(_find_fastest, self._spans, (), *arrays).max())


class CompiledReactions(Reactions):
    """Finds the values and the whole Jacobian in one pass."""

    def __init__(self, system: System, mass: Floats, team: Team) -> None:
        super().__init__(system, mass, team)
        nodes, width = system.shape
        self.pattern, self._blocks = DenseBlocks(width), np.zeros(nodes * width**2)
        self.mobility_varies = any(slope != 0 for slope in system.mobility_derivatives)
        self._slopes = np.zeros(nodes * width**2) if self.mobility_varies else None
        self._loop = NodalLoop(system, Program(expression for _, expression in self._stores()))
        self._kernel = kernel_from("\n".join(self._source()))

    def evaluate(
        self, t: float, state: Floats, decay: Floats | None, sources: Floats, derivatives: bool
    ) -> Floats:
        inputs = *self._loop.inputs.at(t, state, decay), self.mass
        outputs = sources, self._blocks, self.mobility, self._slopes, derivatives
        if derivatives:
            self._coupling = self.system.coupling_product(t, state)
        return np.add.reduce(self.team.gather(self._kernel, self._spans, (3,), *inputs, *outputs))

    def blocks(self) -> Floats:
        return self._blocks

    def for_product(self, vector: Floats) -> tuple[Floats, Floats | None]:
        if self._coupling is None:
            return self._blocks, None
        return self._blocks, (self.mass[:, None] * self._coupling(vector)).ravel()

    def mobility_change(self, vector: Floats, out: Floats) -> None:
        like = (0.0,) * self.system.shape[1]
        self.team.run(operators.block_product, self._spans, like, self._slopes, vector.ravel(), out)

    def _source(self) -> Iterator[str]:
        stores, program = list(self._stores()), self._loop.program
        yield "def evaluate(low, high, share, totals, state, numbers, fields, mass,"
        yield "             sources, blocks, mobility, slopes, derivatives):"
        yield "    total0 = total1 = total2 = 0.0"
        yield from self._loop.source()
        yield "        weight = mass[uint64(i)]"
        lines = [store.format(f"v{slot}") for (store, _), slot in zip(stores, program.outputs, strict=True)]
        yield from (f"        {line}" for line in lines if not line.startswith("blocks"))
        yield "        if not derivatives:\n            continue"
        yield from (f"        {line}" for line in lines if line.startswith("blocks"))
        yield "    totals[share, 0], totals[share, 1], totals[share, 2] = total0, total1, total2"

    def _stores(self) -> Iterator[tuple[str, sympy.Expr]]:
        """Each result with the statement that stores it. As in `System.blocks`, an infinite slope is 0."""
        system, finite = self.system, "({0} if abs({0}) < math.inf else 0.0)"
        blocks, width = _by_columns(system.source_derivatives), system.shape[1]
        for p, decay in enumerate(_decay_names(system)):
            blocks[p * (width + 1)] -= sympy.Symbol(decay)
        for array, value, expressions in (
            ("sources", "weight * {0}", less_decay(system)),
            ("blocks", f"weight * {finite}", blocks),
            ("mobility", "{0}", system.transport.mobility or ()),
            ("slopes", finite, _by_columns(system.mobility_derivatives)),
        ):
            for index, expression in enumerate(expressions):
                if expression != 0:
                    yield f"{array}[uint64(i * {len(expressions)} + {index})] = {value}", expression
        for index, expression in enumerate(system.exchanges):
            if expression != 0:
                yield f"total{index} += weight * {{0}}", expression


@Kernel
def _find_fastest(
    low: int, high: int, share: int, found: Floats, diagonal: Indices, mass: Floats, blocks: Floats
) -> None:
    fastest = 0.0
    for node in range(low, high):
        for p in range(len(diagonal)):
            size = abs(blocks[node, np.uint64(diagonal[p])])
            if size > fastest * mass[node]:
                fastest = size / mass[node]
    found[share] = fastest


def _by_columns(entries: list[sympy.Expr]) -> list[sympy.Expr]:
    size = math.isqrt(len(entries))
    return [entry for column in range(size) for entry in entries[column::size]]


@cache
def kernel_from(source: str) -> Kernel:
    source = f"{_IMPORTS}\n{source}\n"
    name = f"fem_epi_model_{hashlib.sha256(source.encode()).hexdigest()[:24]}"
    sys.modules[name] = module = ModuleType(name)
    exec(compile(source, name, "exec"), vars(module))
    return Kernel(module.evaluate, fast_math=False)  # reordering would undo the guard against 0/0
