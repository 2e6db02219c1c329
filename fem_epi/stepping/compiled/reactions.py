"""The kernels that depend on the model: its nodal values and derivatives in a single pass, and its counts.

Their source is written from a Program's numbered slots, so no text of the user's ever reaches it.
"""

import hashlib
import math
import sys
from collections.abc import Iterator
from functools import cache
from types import ModuleType

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.fem.system import System
from fem_epi.model.program import Program
from fem_epi.stepping.compiled.jit import Kernel
from fem_epi.stepping.compiled.team import Team
from fem_epi.stepping.incidence import Incidence


class NodalLoop:
    """A Program as the start of a kernel, which must take `state`, `numbers` and `fields`."""

    def __init__(self, system: System, program: Program) -> None:
        self.system, self.program = system, program
        case = system.case
        names = program.inputs.keys() - case.compartments
        spatial = case.parameters.spatial | {coupling.name for coupling in case.couplings}
        self._field_names, self._number_names = sorted(names & spatial), sorted(names - spatial)
        self._fields = np.zeros((len(self._field_names), system.shape[0]))
        self._copied: list[object] = [None] * len(self._field_names)

    def arguments(self, t: float, state: Floats) -> tuple[Floats, Floats, Floats]:
        values = self.system.coefficients(t)
        for row, name in enumerate(self._field_names):
            if self._copied[row] is not values[name]:
                self._fields[row] = self._copied[row] = values[name]
        return state.ravel(), np.array([values[name] for name in self._number_names], float), self._fields

    def source(self) -> Iterator[str]:
        """Opens a loop over the nodes i, in which slot n of the program is the variable vn."""
        program = self.program
        for slot, value in program.constants.items():
            yield f"    v{slot} = {value!r}" if math.isfinite(value) else f"    v{slot} = math.nan"
        reads = {f"v{slot} = {self._read(name)}" for name, slot in program.inputs.items()}
        yield from (f"    {read}" for read in sorted(reads) if "numbers" in read)
        yield "    for i in range(low, high):"
        yield from (f"        {read}" for read in sorted(reads) if "numbers" not in read)
        yield from (f"        {line}" for line in program.statements())

    def _read(self, name: str) -> str:
        compartments = self.system.case.compartments
        if name in compartments:
            return f"state[uint64(i * {len(compartments)} + {compartments.index(name)})]"
        if name in self._field_names:
            return f"fields[{self._field_names.index(name)}, uint64(i)]"
        return f"numbers[{self._number_names.index(name)}]"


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
        arguments = *self._loop.arguments(t, state), *self._arrays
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


class Reactions:
    """After `evaluate`, holds flat arrays for that state. Jacobians are stored column by column.

    Attributes:
        blocks: the sources' Jacobian at each node, times its mass; kept as it was without `derivatives`.
        mobility, slopes: the mobilities and their Jacobian; None where the system has none.
    """

    def __init__(self, system: System, mass: Floats, team: Team) -> None:
        self.system, self.mass, self.team = system, mass, team
        nodes, width = system.shape
        mobility = system.transport.mobility
        self.blocks = np.zeros(nodes * width**2)
        self.mobility = None if mobility is None else np.zeros(nodes * width)
        self.slopes = np.zeros(nodes * width**2) if any(s != 0 for s in system.mobility_derivatives) else None
        self._loop = NodalLoop(system, Program(expression for _, expression in self._stores()))
        self._spans = team.spans(nodes)
        self._kernel = kernel_from("\n".join(self._source()))

    def evaluate(
        self, t: float, state: Floats, decay: Floats | None, sources: Floats, derivatives: bool
    ) -> Floats:
        """Fills in `sources`, as in `Equation` and times the mass. Returns the integrals of the exchanges."""
        inputs = *self._loop.arguments(t, state), self.mass
        outputs = sources, self.blocks, self.mobility, self.slopes, derivatives
        exchanges = np.add.reduce(self.team.gather(self._kernel, self._spans, (3,), *inputs, *outputs))
        if decay is not None:
            arrays = self.mass, state.ravel(), sources, self.blocks, derivatives
            self.team.run(_take_out_decay, self._spans, decay, *arrays)
        return exchanges

    def fastest(self) -> float:
        """The largest size of an entry on the diagonal of the sources' Jacobian."""
        width = self.system.shape[1]
        return float(self.team.gather(_find_fastest, self._spans, (), width, self.mass, self.blocks).max())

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
        for array, value, expressions in (
            ("sources", "weight * {0}", system.case.sources),
            ("blocks", f"weight * {finite}", _by_columns(system.source_derivatives)),
            ("mobility", "{0}", system.transport.mobility or ()),
            ("slopes", finite, _by_columns(system.mobility_derivatives)),
        ):
            for index, expression in enumerate(expressions):
                diagonal = array == "blocks" and index % (system.shape[1] + 1) == 0  # which decay changes
                if expression != 0 or array == "sources" or diagonal:
                    yield f"{array}[uint64(i * {len(expressions)} + {index})] = {value}", expression
        for index, expression in enumerate(system.exchanges):
            if expression != 0:
                yield f"total{index} += weight * {{0}}", expression


@Kernel
def _find_fastest(
    low: int, high: int, share: int, found: Floats, m: int, mass: Floats, blocks: Floats
) -> None:
    fastest = 0.0
    for node in range(low, high):
        for p in range(m):
            size = abs(blocks[np.uint64((node * m + p) * m + p)])
            if size > fastest * mass[node]:
                fastest = size / mass[node]
    found[share] = fastest


@Kernel
def _take_out_decay(
    low: int, high: int, decay: Floats, mass: Floats, state: Floats, sources: Floats, blocks: Floats,
    derivatives: bool,
) -> None:  # fmt: skip
    m = len(decay)
    for node in range(low, high):
        for p in range(m):
            sources[node * m + p] -= mass[node] * decay[p] * state[node * m + p]
            blocks[(node * m + p) * m + p] -= mass[node] * decay[p] * derivatives


def _by_columns(entries: list[sympy.Expr]) -> list[sympy.Expr]:
    size = math.isqrt(len(entries))
    return [entry for column in range(size) for entry in entries[column::size]]


@cache
def kernel_from(source: str) -> Kernel:
    source = f"import math\nimport numpy\nfrom numpy import uint64\n\n{source}\n"
    name = f"fem_epi_model_{hashlib.sha256(source.encode()).hexdigest()[:24]}"
    sys.modules[name] = module = ModuleType(name)
    exec(compile(source, name, "exec"), vars(module))
    return Kernel(module.evaluate, fast_math=False)  # reordering would undo the guard against 0/0
