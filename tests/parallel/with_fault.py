"""`fem-epi`, with the fault that FAULT names on rank 1 alone."""

import errno
import os
import sys

from fem_epi.cli import launched
from fem_epi.cli.main import main


def failing_after(calls, function, error):
    left = iter(range(calls))

    def failing(*arguments):
        if next(left, None) is None:
            raise error
        return function(*arguments)

    return failing


def take_part(arguments, ranks, original=launched._take_part):
    from fem_epi.parallel import newton, store

    if ranks.rank == 1 and os.environ["FAULT"] == "disk":
        full = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), "a piece")
        store.write_atomically = failing_after(2, store.write_atomically, full)
    if ranks.rank == 1 and os.environ["FAULT"] == "memory":
        newton.PetscCorrector.product = failing_after(5, newton.PetscCorrector.product, MemoryError())
    original(arguments, ranks)


if __name__ == "__main__":
    launched._take_part = take_part
    sys.exit(main())
