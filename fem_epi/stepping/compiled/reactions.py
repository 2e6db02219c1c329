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
    """After `evaluate`, holds flat arrays for that state.

    Attributes:
        sources, blocks: the sources and their Jacobian at each node, both times the node's mass.
        mobility, slopes: the mobilities and their Jacobian; None where the system has none.
    """

    def __init__(self, system: System, team: Team) -> None:
        self.system, self.team = system, team
        nodes, width = system.shape
        mobility = system.transport.mobility
        self.sources, self.blocks = np.zeros(nodes * width), np.zeros(nodes * width**2)
        self.mobility = None if mobility is None else np.zeros(nodes * width)
        self.slopes = np.zeros(nodes * width**2) if any(s != 0 for s in system.mobility_derivatives) else None
        spatial = system.case.parameters.spatial
        self._field_names, self._number_names = sorted(system.names & spatial), sorted(system.names - spatial)
        self._fields = np.zeros((len(self._field_names), nodes))
        self._copied: list[object] = [None] * len(self._field_names)
        self._kernel = _load("\n".join(self._source()) + "\n")

    def evaluate(self, t: float, state: Floats) -> Floats:
        """Returns the integrals of the system's exchanges."""
        values = self.system.coefficients(t)
        for row, name in enumerate(self._field_names):
            if self._copied[row] is not values[name]:
                self._fields[row] = self._copied[row] = values[name]
        numbers = np.array([values[name] for name in self._number_names], float)
        inputs = state.ravel(), numbers, self._fields, self.system.mass
        outputs = self.sources, self.blocks, self.mobility, self.slopes
        return np.sum(self.team.run(self._kernel, len(state), *inputs, *outputs), axis=0)

    def _source(self) -> Iterator[str]:
        stores = list(self._stores())
        program = Program(expression for _, expression in stores)
        yield "import math\nfrom numpy import uint64\n"
        yield "def evaluate(low, high, state, numbers, fields, mass, sources, blocks, mobility, slopes):"
        yield "    total0 = total1 = total2 = 0.0"
        for slot, value in program.constants.items():
            yield f"    v{slot} = {value!r}" if math.isfinite(value) else f"    v{slot} = math.nan"
        reads = {f"v{slot} = {self._read(name)}" for name, slot in program.inputs.items()}
        yield from (f"    {read}" for read in sorted(reads) if "numbers" in read)
        yield "    for i in range(low, high):\n        weight = mass[uint64(i)]"
        yield from (f"        {read}" for read in sorted(reads) if "numbers" not in read)
        for slot, operation, arguments in program.steps:
            yield f"        v{slot} = " + OPERATIONS[operation][1].format(*(f"v{a}" for a in arguments))
        for (store, _), slot in zip(stores, program.outputs, strict=True):
            yield "        " + store.format(f"v{slot}")
        yield "    return total0, total1, total2"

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
            ("blocks", f"weight * {finite}", system.source_derivatives),
            ("mobility", "{0}", system.transport.mobility or ()),
            ("slopes", finite, system.mobility_derivatives),
        ):
            for index, expression in enumerate(expressions):
                if expression != 0:
                    yield f"{array}[uint64(i * {len(expressions)} + {index})] = {value}", expression
        for index, expression in enumerate(system.exchanges):
            if expression != 0:
                yield f"total{index} += weight * {{0}}", expression


@cache
def _load(source: str) -> Kernel:
    """Numba caches only functions that have a file."""
    name = f"fem_epi_model_{hashlib.sha256(source.encode()).hexdigest()[:24]}"
    path = kernel_folder() / f"{name}.py"
    if not path.is_file() or path.read_bytes() != source.encode():
        write_atomically(path, source.encode())
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    sys.modules[name] = module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return Kernel(module.evaluate, fast_math=False)  # reordering would undo the guard against 0/0
