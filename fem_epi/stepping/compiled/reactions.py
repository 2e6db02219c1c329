"""The one kernel that depends on the model: all its nodal values and derivatives in a single pass.

The source is written from a Program's numbered slots, so no text of the user's ever reaches it.
"""

import hashlib
import importlib.util
import math
import sys
from collections.abc import Iterator
from functools import cache

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.fem.system import System
from fem_epi.files import write_atomically
from fem_epi.model.program import OPERATIONS, Program
from fem_epi.stepping.compiled.jit import Kernel, kernel_folder
from fem_epi.stepping.compiled.team import Team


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
        spatial = system.case.parameters.spatial
        self._field_names, self._number_names = sorted(system.names & spatial), sorted(system.names - spatial)
        self._fields = np.zeros((len(self._field_names), nodes))
        self._copied: list[object] = [None] * len(self._field_names)
        self._spans = team.spans(nodes)
        self._kernel = _load("\n".join(self._source()) + "\n")

    def evaluate(
        self, t: float, state: Floats, decay: Floats | None, sources: Floats, derivatives: bool
    ) -> Floats:
        """Fills in `sources`, as in `Equation` and times the mass. Returns the integrals of the exchanges."""
        values = self.system.coefficients(t)
        for row, name in enumerate(self._field_names):
            if self._copied[row] is not values[name]:
                self._fields[row] = self._copied[row] = values[name]
        numbers = np.array([values[name] for name in self._number_names], float)
        inputs = state.ravel(), numbers, self._fields, self.mass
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
        stores = list(self._stores())
        program = Program(expression for _, expression in stores)
        yield "import math\nimport numpy\nfrom numpy import uint64\n"
        yield "def evaluate(low, high, share, totals, state, numbers, fields, mass,"
        yield "             sources, blocks, mobility, slopes, derivatives):"
        yield "    total0 = total1 = total2 = 0.0"
        for slot, value in program.constants.items():
            yield f"    v{slot} = {value!r}" if math.isfinite(value) else f"    v{slot} = math.nan"
        reads = {f"v{slot} = {self._read(name)}" for name, slot in program.inputs.items()}
        yield from (f"    {read}" for read in sorted(reads) if "numbers" in read)
        yield "    for i in range(low, high):\n        weight = mass[uint64(i)]"
        yield from (f"        {read}" for read in sorted(reads) if "numbers" not in read)
        for slot, operation, arguments in program.steps:
            yield f"        v{slot} = " + OPERATIONS[operation][1].format(*(f"v{a}" for a in arguments))
        lines = [store.format(f"v{slot}") for (store, _), slot in zip(stores, program.outputs, strict=True)]
        yield from (f"        {line}" for line in lines if not line.startswith("blocks"))
        yield "        if not derivatives:\n            continue"
        yield from (f"        {line}" for line in lines if line.startswith("blocks"))
        yield "    totals[share, 0], totals[share, 1], totals[share, 2] = total0, total1, total2"

    def _read(self, name: str) -> str:
        compartments = self.system.case.compartments
        if name in compartments:
            return f"state[uint64(i * {len(compartments)} + {compartments.index(name)})]"
        if name in self._field_names:
            return f"fields[{self._field_names.index(name)}, uint64(i)]"
        return f"numbers[{self._number_names.index(name)}]"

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
def _load(source: str) -> Kernel:
    """Numba needs a file to point to."""
    name = f"fem_epi_model_{hashlib.sha256(source.encode()).hexdigest()[:24]}"
    path = kernel_folder() / f"{name}.py"
    if not path.is_file() or path.read_bytes() != source.encode():
        write_atomically(path, source.encode())
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.evaluate.__name__ = name  # that of its cache folder
    return Kernel(module.evaluate, fast_math=False)  # reordering would undo the guard against 0/0
