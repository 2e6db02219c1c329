"""Machine code for a function that never allocates, behind an entry point that we write ourselves.

`numba.njit` would wrap each kernel in code that checks its arguments and counts references, and optimise and
assemble it twice. That took two thirds of a first run's compiling. Here Numba only translates the function,
LLVM sees it once, and a later run loads the result without setting up Numba's compiler.
"""

import gc
import hashlib
import pickle
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from llvmlite import binding
from numba.core import codegen, compiler, registry
from numba.core.compiler_lock import global_compiler_lock

from fem_epi.stepping.compiled import lanes
from fem_epi.stepping.compiled.cache import cached
from fem_epi.stepping.compiled.dependencies import described, source_of

# Takes Numba's context, an empty LLVM module, the entry point's name, and the function's compile result.
EntryWriter = Callable[[Any, Any, str, Any], None]
_loaded: dict[str, Any] = {}  # by key, since LLVM takes each name only once


def address_of(
    function: Any, arguments: tuple[Any, ...], write_entry: EntryWriter, fast_math: set[str], more: str = ""
) -> int:
    """The address of an entry point to `function`, compiled for these Numba types. Raises KernelError.

    `more` describes whatever else `write_entry` depends on.
    """
    key = key_of(described(function), arguments, source_of(write_entry.__module__), sorted(fast_math), more)

    def build(anchor: Path | None) -> Any:
        stored = anchor and anchor.with_suffix(".nbc")
        if stored and stored.exists():
            return _context().codegen().unserialize_library(pickle.loads(stored.read_bytes()))
        with without_collections():
            library = _compile(function, arguments, write_entry, fast_math, f"k{key}")
        if stored:
            stored.write_bytes(pickle.dumps(library.serialize_using_object_code()))
        return library

    with global_compiler_lock:
        if key not in _loaded:
            _loaded[key] = cached(key, build)
        return int(_loaded[key].get_pointer_to_function(f"k{key}"))


def key_of(*parts: object) -> str:
    """The name in the cache of machine code that depends on these parts."""
    return hashlib.sha256(repr((_shared_dependencies(), parts)).encode()).hexdigest()[:16]


@contextmanager
def without_collections() -> Iterator[None]:
    """Numba makes millions of objects, and each collection of garbage would walk all of SymPy's too."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@cache
def _shared_dependencies() -> str:
    """A home folder may serve several Pythons, and a cluster's several processors."""
    settings = [getattr(numba.config, name, None) for name in ("CPU_NAME", "CPU_FEATURES", "BOUNDSCHECK")]
    processor = binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()
    sources = [source_of(module) for module in (__name__, lanes.__name__)]
    return hashlib.sha256(
        repr((sys.version, numba.__version__, processor, settings, sources)).encode()
    ).hexdigest()


def _context() -> Any:
    return registry.cpu_target.target_context


class _Library(codegen.JITCodeLibrary):
    """Exports only the function that has its own name."""

    def _optimize_functions(self, module: Any) -> None:
        """Numba's pass over each function only drops reference counts, and there are none."""
        module.data_layout = str(_context().target_data)

    def _optimize_final_module(self: Any) -> None:
        for function in self._final_module.functions:
            if not function.is_declaration and function.name != self.name:
                function.linkage = "internal"  # so it is dropped once it has been inlined
        super()._optimize_final_module()


def _compile(
    function: Any, arguments: tuple[Any, ...], write_entry: EntryWriter, fast_math: set[str], name: str
) -> Any:
    context, flags = _context(), compiler.Flags()
    options = {"no_compile": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "nrt": False}
    for option, value in (options | {"error_model": "numpy", "fastmath": fast_math or False}).items():
        setattr(flags, option, value)
    library = _Library(context.codegen(), name)
    library.enable_object_caching()
    copy = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
    copy.__qualname__ = name  # or two kernels' machine code could share a name
    result = compiler.compile_extra(
        context.typing_context, context, copy, arguments, numba.none, flags, {}, library=library
    )
    module = library.create_ir_module(name)
    with context.push_code_library(library):
        write_entry(context, module, name, result)
    library.add_ir_module(module)
    library.finalize()
    return library
