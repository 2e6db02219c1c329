"""Limits, well above real use, that keep a stranger's case from hanging or exhausting a machine."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fem_epi import cgroups
from fem_epi.errors import InputError

CASE_BYTES = 1_000_000
EXPRESSION_LENGTH = 20_000
EXPRESSION_DEPTH = 50
EXPRESSION_TERMS = 20_000  # operations, once every definition is written out
PRODUCT_FACTORS = 100
EXPONENT = 100
COMPARTMENTS = 400
FLOWS = 8_000
NAMED_VALUES = 8_000
OUTPUT_STEPS = 100_000

# Bytes for each node, by the mesh's dimension.
_OPERATOR_BYTES = {1: 600, 2: 900, 3: 3_000}  # the mesh, its assembly and the preconditioner
_PARTITION_BYTES = {1: 250, 2: 400, 3: 900}  # the whole mesh, which rank 0 holds and cuts
_MOST_THREADS = 8  # memory bandwidth runs out before more would help
_ranks = ContextVar("ranks", default=1)


def usable_cores() -> int:
    """Returns the cores that this process may run on, or fewer under a quota of CPU time."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *map(math.ceil, cgroups.core_quotas())])


def available_threads() -> int:
    """Returns how many threads or worker processes to start: FEM_EPI_THREADS, or else by the usable cores."""
    if typed := os.environ.get("FEM_EPI_THREADS"):
        if not typed.isdecimal() or int(typed) < 1:
            raise InputError(f"FEM_EPI_THREADS: is {typed!r}. Set it to a whole number of at least 1.")
        return int(typed)
    return min(usable_cores(), _MOST_THREADS)


def memory_bytes() -> int:
    """Returns the memory that this process may use: the machine's, or less under a cgroup or ulimit cap."""
    import psutil

    caps = [psutil.virtual_memory().total, *cgroups.memory_caps()]
    if sys.platform != "win32":
        import resource

        caps += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return int(min(cap for cap in caps if cap > 0))


@contextmanager
def shared_among(ranks: int) -> Iterator[None]:
    """Makes `require_memory` count what the first of `ranks` MPI ranks holds, not a serial run."""
    token = _ranks.set(ranks)
    try:
        yield
    finally:
        _ranks.reset(token)


def require_memory(nodes: float, dimension: int, compartments: int = 1) -> None:
    """Refuse a mesh that could not be simulated here, before anything of that size is allocated."""
    # Wide models keep no block of the Jacobian for each node, but a few more vectors.
    vectors, jacobian_blocks = 250 * compartments, 12 * compartments * min(compartments, 8)
    serial = _OPERATOR_BYTES[dimension] + vectors + jacobian_blocks
    initial_state = 16 * compartments
    first_rank = _PARTITION_BYTES[dimension] + initial_state + serial / _ranks.get()
    needed, available = nodes * min(serial, first_rank), memory_bytes()
    if needed > available:
        raise InputError(
            f"a mesh of about {nodes:.3g} nodes needs about {needed / 2**30:.3g} GB, beyond the memory "
            f"limit of {available / 2**30:.3g} GB here. Use fewer cells, a larger size or less refinement"
            f"{', or fewer groups' if compartments > 8 else ''}."
        )
