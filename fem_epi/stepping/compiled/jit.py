"""Compiling kernels, and keeping them in our cache.

A kernel takes the first node of its share and the one after its last, then flat arrays. If its third
parameter is called `share`, that is the share's number. It must neither allocate nor raise.
"""

import hashlib
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba

from fem_epi.arrays import Indices
from fem_epi.fem import transport
from fem_epi.files import cache_folder
from fem_epi.stepping.compiled.board import NATIVE, lead, task_for

# Not "nnan" or "ninf": a failed step is recognised by its NaN.
_FAST_MATH = {"contract", "reassoc", "nsz"}
_INNER: dict[str, Any] = {"error_model": "numpy", **NATIVE}
_ENTRY: dict[str, Any] = {"cache": True, "nogil": True, "no_cfunc_wrapper": True}
_task: Any = None  # each kernel's copy of `_entry` has its own


@cache
def kernel_folder() -> Path:
    """Named after the kernels' sources, since Numba sees no change outside a function's own file."""
    paths = [*sorted(Path(__file__).parent.glob("*.py")), Path(transport.__file__)]  # for its LIMIT
    sources = b"".join(path.read_bytes() for path in paths)
    try:
        folder = cache_folder(f"kernels-{hashlib.sha256(sources).hexdigest()[:12]}")
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:  # a read-only home: compile afresh in each run
        return Path(_temporary_folder().name)
    return folder


@cache
def _temporary_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="fem_epi-")


def compiled(function: Callable[..., Any], signature: tuple[Any, ...], name: str) -> Callable[..., Any]:
    """Each variant has a cache folder of its own: Numba's index of variants is not safe between processes."""
    config: Any = numba.config
    users_folder, config.CACHE_DIR = config.CACHE_DIR, str(kernel_folder() / name)
    try:
        return numba.njit([signature], **_ENTRY)(function)
    finally:
        config.CACHE_DIR = users_folder


def inlined(function: Callable[..., Any]) -> Any:
    """A helper that kernels call."""
    return numba.njit(forceinline=True, fastmath=_FAST_MATH, **_INNER)(function)


def _entry(board: Indices, spans: Indices, *arguments: Any) -> None:
    function, frame = _task(spans, arguments)
    lead(board, len(spans), function, frame)


class Kernel:
    """Calling it takes a board, the spans of the shares, and the function's arguments after its bounds."""

    def __init__(self, function: Callable[..., None], fast_math: bool = True) -> None:
        self._function, self._fast_math = function, fast_math
        self._variants: dict[str, Any] = {}
        self._latest: Callable[..., None] = _refuse

    def __call__(self, *arguments: Any) -> None:
        try:
            self._latest(*arguments)
        except TypeError:  # it was compiled for other types
            self._latest = variant = self._variant(arguments)
            variant(*arguments)

    def _variant(self, arguments: tuple[Any, ...]) -> Callable[..., None]:
        signature = tuple(map(numba.typeof, (*arguments[:2], arguments[2:])))
        kinds = hashlib.sha256(repr(signature).encode()).hexdigest()[:12]
        if kinds not in self._variants:
            inner = numba.njit(fastmath=_FAST_MATH if self._fast_math else False, **_INNER)(self._function)
            task = task_for(inner, self._function.__code__.co_varnames[2] == "share")
            entry = FunctionType(_entry.__code__, {**globals(), "_task": task})
            entry.__qualname__ = self._function.__name__  # or two models' machine code would share a name
            self._variants[kinds] = compiled(entry, signature, f"{self._function.__name__}-{kinds}")
        return self._variants[kinds]


def _refuse(*arguments: Any) -> None:
    raise TypeError
