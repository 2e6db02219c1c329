"""The kernel cache: a folder for each compiled variant, named by all that its machine code depends on.

An entry is built aside and moved in whole, with a checksum, since loading damaged machine code could
crash or give wrong numbers. This module does not need Numba.
"""

import hashlib
import os
import shutil
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import TypeVar

from fem_epi.errors import SolverError
from fem_epi.files import cache_folder, prune_cache
from fem_epi.interrupts import is_the_callers

Built = TypeVar("Built")
_ANCHOR = "k.py"  # Numba caches a function beside the file that it seems to come from
_SEAL = "sha256"


class KernelError(SolverError):
    """A kernel can be neither loaded nor compiled."""


def kernel_folder() -> Path:
    """Made again if it was deleted."""
    try:
        folder = cache_folder("kernels")
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:  # a read-only home: compile afresh in each run
        return Path(_temporary_folder().name)
    return folder


@cache
def _temporary_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="fem_epi-")


def cached(key: str, build: Callable[[Path | None], Built]) -> Built:
    """`build` compiles, or loads what it left beside the given file. With None it keeps nothing."""
    attempts = (lambda: _load(key, build), lambda: _add(key, build), lambda: build(None))
    for attempt in attempts:
        try:
            return attempt()
        except Exception as error:
            if isinstance(error, MemoryError) or is_the_callers(error):
                raise
            failure = error
    cause = " ".join(str(failure).split())[:200]
    raise KernelError(f"{type(failure).__name__}: {cause}") from failure


def _load(key: str, build: Callable[[Path], Built]) -> Built:
    entry = kernel_folder() / key
    if not entry.is_dir():
        raise FileNotFoundError(entry)
    try:
        if (entry / _SEAL).read_bytes() != _checksum(entry):
            raise ValueError(f"{entry} is damaged")
        os.utime(entry)  # in use, so not to be pruned
        return build(entry / _ANCHOR)
    except Exception:
        shutil.rmtree(entry, ignore_errors=True)
        raise


def _add(key: str, build: Callable[[Path], Built]) -> Built:
    folder = kernel_folder()
    _prune(folder)
    fresh = Path(tempfile.mkdtemp(dir=folder))
    try:
        (fresh / _ANCHOR).touch()
        built = build(fresh / _ANCHOR)
        with suppress(OSError):  # another process was first, or the cache has just been deleted
            (fresh / _SEAL).write_bytes(_checksum(fresh))
            fresh.rename(folder / key)
        return built
    finally:
        shutil.rmtree(fresh, ignore_errors=True)


def _checksum(entry: Path) -> bytes:
    contents = (path.read_bytes() for path in sorted(entry.rglob("*.nb[ic]")))
    return hashlib.sha256(b"".join(contents)).digest()


@cache
def _prune(folder: Path) -> None:
    prune_cache(folder, "*")
    prune_cache(folder.parent, "kernels-" + "[0-9a-f]" * 12)  # the layout of version 0.1
