"""Compiling kernels, and keeping them in our cache.

A kernel takes the first and last node of its share, then flat arrays. It learns the number of
compartments from the length of a tuple, which Numba knows when compiling, so its inner loops unroll.
"""

import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from fem_epi import __version__
from fem_epi.files import cache_folder

# Not "nnan" or "ninf": a failed step is recognised by its NaN.
_FAST_MATH = {"contract", "reassoc", "nsz"}


@cache
def kernel_folder() -> Path:
    try:
        folder = cache_folder(f"kernels-{__version__}")  # Numba sees no change outside a kernel's own file
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:  # a read-only home: compile afresh in each run
        return Path(_temporary_folder().name)
    return folder


@cache
def _temporary_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="fem_epi-")


class Kernel:
    """Each variant has a cache folder of its own: Numba's index of variants is not safe between processes."""

    def __init__(self, function: Callable[..., Any], fast_math: bool = True) -> None:
        self._function, self._fast_math = function, fast_math
        self._variants: dict[tuple[int, ...], Callable[..., Any]] = {}

    def variant(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        key = tuple([len(a) if type(a) is tuple else 0 for a in arguments if a is None or type(a) is tuple])
        if key not in self._variants:
            self._variants[key] = self._compiled(kernel_folder() / "-".join(["variant", *map(str, key)]))
        return self._variants[key]

    def _compiled(self, folder: Path) -> Callable[..., Any]:
        config: Any = numba.config
        options: dict[str, Any] = {
            "fastmath": _FAST_MATH if self._fast_math else False,
            "error_model": "numpy",
        }
        users_folder, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            return numba.njit(cache=True, nogil=True, **options)(self._function)
        finally:
            config.CACHE_DIR = users_folder


def _on_stack(like: Any, size: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers = cgutils.alloca_once(builder, ir.ArrayType(ir.DoubleType(), size), zfill=True)
        return builder.bitcast(numbers, ir.DoubleType().as_pointer())

    return types.CPointer(types.float64)(like), generate


@intrinsic
def _zeros(context: Any, like: Any) -> Any:
    return _on_stack(like, len(like))


@intrinsic
def _square(context: Any, like: Any) -> Any:
    return _on_stack(like, len(like) ** 2)


# Inside a kernel: as many zeros as a tuple is long, or that many squared. They live in registers.
zeros_like: Any = _zeros
square_like: Any = _square
