"""The arrays that a run needs to go on besides its last state: the past that its delays still reach."""

import io
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.errors import InputError
from fem_epi.files import require_file, write_atomically

_PATTERN = ".fem-epi-history-{}.npz"  # by the number of outputs, so that the summary always has its own


def write_history(folder: Path, outputs: int, arrays: dict[str, Any]) -> None:
    if arrays:
        np.savez(stream := io.BytesIO(), **arrays)
        write_atomically(folder / _PATTERN.format(outputs), stream.getvalue())


def read_history(folder: Path, outputs: int, names: list[str]) -> dict[str, Floats]:
    if not names:
        return {}
    require_file(path := folder / _PATTERN.format(outputs))
    try:
        with np.load(path, allow_pickle=False) as stored:
            return {name: stored[name] for name in names}
    except (ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(f"{path}: is damaged ({error}). Start again with --overwrite.") from error


def remove_other_histories(folder: Path, outputs: int) -> None:
    for path in folder.glob(_PATTERN.format("*")):
        if path.name != _PATTERN.format(outputs):
            path.unlink()
