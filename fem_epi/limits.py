"""Limits, well above real use, that keep a stranger's case from hanging or exhausting a machine."""

import os
import sys

from fem_epi.errors import InputError

CASE_BYTES = 1_000_000
EXPRESSION_LENGTH = 20_000
EXPRESSION_DEPTH = 50
EXPRESSION_TERMS = 20_000  # operations, once every definition is written out
PRODUCT_FACTORS = 100
EXPONENT = 100
COMPARTMENTS = 100
FLOWS = 2_000
NAMED_VALUES = 2_000
OUTPUT_STEPS = 100_000


def memory_bytes() -> int:
    """The memory this process may use: the machine's, or less under a container or ulimit cap."""
    if sys.platform == "win32":
        return 64 * 2**30
    import resource
    from pathlib import Path

    caps = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    caps += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    container = Path("/sys/fs/cgroup/memory.max")
    if container.is_file() and (text := container.read_text().strip()).isdigit():
        caps.append(int(text))
    return min(cap for cap in caps if cap > 0)


def require_memory(nodes: float, dimension: int, compartments: int = 1) -> None:
    """Refuse a mesh that could not be simulated here, before anything of that size is allocated."""
    per_node = {1: 600, 2: 900, 3: 3_000}[dimension] + 250 * compartments + 12 * compartments**2
    needed, available = nodes * per_node, memory_bytes()
    if needed > available:
        raise InputError(
            f"a mesh of about {nodes:.3g} nodes needs about {needed / 2**30:.3g} GB, beyond the memory "
            f"limit of {available / 2**30:.3g} GB here. Use fewer cells, a larger size or less refinement."
        )
