"""Opening a stored run from Python."""

import os
from pathlib import Path

from fem_epi.interrupts import callers_errors_unchanged
from fem_epi.output.result import Result
from fem_epi.output.stored import stored_result


def load_result(folder: str | os.PathLike[str]) -> Result:
    """Reads the output folder of a run, finished or not.

    Args:
        folder: where `fem-epi run` or `simulate` wrote, such as "outbreak/output".

    Returns:
        The run up to its last output. Its tables are read now, and its densities when they are asked for.

    Raises:
        InputError: if the folder holds no run, a damaged one, or one from a later release.
    """
    with callers_errors_unchanged():
        return stored_result(Path(folder), None)
