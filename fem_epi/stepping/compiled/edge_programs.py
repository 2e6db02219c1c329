"""A term's flux, or its derivatives, on every edge: `fem.fluxes.on_edges` as a kernel.

The source is written from a Program's numbered slots, so no text of the user's ever reaches it.
"""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.fem.transport import Transport
from fem_epi.model.program import Program
from fem_epi.stepping.compiled.edges import edges_of
from fem_epi.stepping.compiled.jit import Kernel
from fem_epi.stepping.compiled.reactions import kernel_from
from fem_epi.stepping.compiled.team import Team

_READS = {"here": "nodal[{}, node]", "there": "nodal[{}, others[edge]]", "weights": "entries[{}, edge]"}


def on_edges(team: Team, program: Program, edges: Transport, nodal: Floats, entries: Floats) -> Floats:
    starts, others, _ = edges_of(edges.indptr, edges.indices, edges.weights)
    out = np.empty((len(program.outputs), len(others)))
    team.run(_kernel(program), team.spans(len(starts) - 1), starts, others, nodal, entries, out)
    return out


@lru_cache(maxsize=64)
def _kernel(program: Program) -> Kernel:
    return kernel_from("\n".join(_source(program)) + "\n")


def _source(program: Program) -> Iterator[str]:
    yield "def evaluate(low, high, starts, others, nodal, entries, out):"
    yield from (f"    v{slot} = {value!r}" for slot, value in program.constants.items())
    yield "    for node in range(low, high):"
    yield "        for edge in range(starts[node], starts[node + 1]):"
    for name, slot in program.inputs.items():
        kind, _, row = name.partition(".")
        yield f"            v{slot} = {_READS[kind].format(int(row))}"
    yield from (f"            {line}" for line in program.statements())
    yield from (f"            out[{row}, edge] = v{slot}" for row, slot in enumerate(program.outputs))
