"""Where the leading thread posts a kernel's shares for the others, without passing through Python.

Waking a sleeping thread takes as long as a kernel on 10,000 nodes, so between kernels a worker watches
its slot for a moment. A share that no worker has taken is done by the leader, which therefore never
waits for a thread that is asleep or has no core. Compiled code knows a mailbox by its address.
"""

import ctypes
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit
from numba.core import cgutils, types
from numba.extending import intrinsic

from fem_epi.arrays import Indices
from fem_epi.stepping.compiled.native import address_of

_WORD = ir.IntType(64)
_TASK = ir.FunctionType(ir.VoidType(), [_WORD] * 2)  # of its frame's address, and the share
_LINE = 16  # words from one slot to the next, so that each has a cache line to itself
_LEAD, _FUNCTION, _FRAME, _GIVE_WAY = range(4)  # the words of the leader's slot, all addresses
_DONE, _POSTED, _TAKEN = 0, 1, 2
_LOOKS = 4096  # at a slot, a microsecond's worth, before other threads are offered the core
_PATIENCE = 1000  # such offers, after which a worker goes to sleep

# For functions that only compiled code calls. Reference counts would be contended between threads.
NATIVE: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}


def new_mailbox(threads: int) -> Indices:
    if sys.platform == "win32":
        give_way = ctypes.windll.kernel32.SwitchToThread
    else:
        give_way = ctypes.CDLL(None).sched_yield
    mailbox = np.zeros(_LINE * threads, np.int64)
    mailbox[_LEAD], mailbox[_GIVE_WAY] = _address(_lead), ctypes.cast(give_way, ctypes.c_void_p).value or 0
    return mailbox


def server(mailbox: Indices) -> Callable[[int], None]:
    """A worker's part, for its slot. It lets go of Python's lock, and returns once it has long been idle."""
    serve = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64)(_address(_serve))
    return lambda slot: serve(mailbox.ctypes.data, slot)


@cache
def _address(function: Any) -> int:
    return address_of(function, (types.int64,) * function.__code__.co_argcount, _write_plain_entry, set())


def _write_plain_entry(context: Any, module: Any, name: str, callee: Any) -> None:
    entry = ir.Function(module, ir.FunctionType(ir.VoidType(), [_WORD] * len(callee.signature.args)), name)
    builder = ir.IRBuilder(entry.append_basic_block())
    context.call_internal_no_propagate(builder, callee.fndesc, callee.signature, entry.args)
    builder.ret_void()


def write_kernel_entry(context: Any, module: Any, name: str, kernel: Any) -> None:
    """Writes a function of one Python tuple: a mailbox, the spans, and the kernel's further arguments."""
    api_object = context.get_value_type(types.pyobject)
    entry = ir.Function(module, ir.FunctionType(ir.VoidType(), [api_object]), name)
    builder = ir.IRBuilder(entry.append_basic_block())
    api, leading = context.get_python_api(builder), 2 + (kernel.fndesc.args[2] == "share")
    kinds = types.int64[::1], types.uint32[:, ::1], *kernel.signature.args[leading:]
    values = [_unboxed(api, kind, api.tuple_getitem(entry.args[0], k)) for k, kind in enumerate(kinds)]
    mailbox, spans = (context.make_array(kinds[k])(context, builder, values[k]) for k in range(2))
    frame = cgutils.alloca_once_value(
        builder, cgutils.make_anonymous_struct(builder, (spans.data, *values[2:]))
    )
    task = _write_task(context, module, kernel, frame.type, leading)
    lead = builder.load(builder.gep(mailbox.data, [_WORD(_LEAD)]))
    first, *others = (builder.ptrtoint(pointer, _WORD) for pointer in (mailbox.data, task, frame))
    thread = api.save_thread()
    builder.call(
        builder.inttoptr(lead, ir.FunctionType(ir.VoidType(), [_WORD] * 4).as_pointer()),
        [first, builder.extract_value(spans.shape, 0), *others],
    )
    api.restore_thread(thread)
    builder.ret_void()


def _write_task(context: Any, module: Any, kernel: Any, frame_type: Any, leading: int) -> Any:
    """Writes a function that calls the kernel on one share, with the arguments in a frame."""
    task = ir.Function(module, _TASK, "task")
    task.linkage, builder = "internal", ir.IRBuilder(task.append_basic_block())
    frame, share = task.args
    spans, *arguments = cgutils.unpack_tuple(builder, builder.load(builder.inttoptr(frame, frame_type)))
    row = builder.gep(spans, [builder.add(share, share)])
    bounds = [builder.load(row), builder.load(builder.gep(row, [_WORD(1)])), share][:leading]
    context.call_internal_no_propagate(builder, kernel.fndesc, kernel.signature, [*bounds, *arguments])
    builder.ret_void()
    return task


def _unboxed(api: Any, kind: Any, given: Any) -> Any:
    """The native value of a Python object that is known to be of this kind."""
    context, builder = api.context, api.builder
    if isinstance(kind, types.Array):
        array = cgutils.alloca_once(builder, context.get_value_type(kind))
        api.numba_array_adaptor(given, builder.bitcast(array, cgutils.voidptr_t))
        return builder.load(array)
    if isinstance(kind, types.BaseTuple):
        kinds: Any = kind
        items = [_unboxed(api, each, api.tuple_getitem(given, k)) for k, each in enumerate(kinds)]
        return context.make_tuple(builder, kind, items)
    if isinstance(kind, types.NoneType):
        return context.get_dummy_value()
    # Whole numbers are counts and indices, which a double holds exactly.
    return context.cast(builder, api.float_as_double(given), types.float64, kind)


def _on_word(result: Any, count: int, emit: Any) -> Any:
    """What an intrinsic of a mailbox, a word's index and further whole numbers returns."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = builder.inttoptr(values[0], _WORD.as_pointer())
        return emit(builder, builder.gep(words, [values[1]]), *values[2:])

    return result(*[types.int64] * count), generate


def _read_word(context: Any, mailbox: Any, index: Any) -> Any:
    return _on_word(types.int64, 2, lambda builder, word: builder.load_atomic(word, "acquire", 8))


def _write_word(context: Any, mailbox: Any, index: Any, value: Any) -> Any:
    def emit(builder: Any, word: Any, value: Any) -> Any:
        builder.store_atomic(value, word, "release", 8)
        return value

    return _on_word(types.int64, 3, emit)


def _take_word(context: Any, mailbox: Any, index: Any) -> Any:
    def emit(builder: Any, word: Any) -> Any:
        return builder.extract_value(builder.cmpxchg(word, _WORD(_POSTED), _WORD(_TAKEN), "acquire"), 1)

    return _on_word(types.boolean, 2, emit)


def _call_address(context: Any, function: Any, frame: Any, share: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.call(builder.inttoptr(values[0], _TASK.as_pointer()), values[1:])
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), generate


_read: Any = intrinsic(_read_word)
_write: Any = intrinsic(_write_word)
_take: Any = intrinsic(_take_word)
_call: Any = intrinsic(_call_address)
_native: Any = njit(**NATIVE)


@_native
def _becomes(mailbox: int, slot: int, state: int) -> bool:
    for _ in range(_LOOKS):
        if _read(mailbox, slot * _LINE) == state:
            return True
    _call(_read(mailbox, _GIVE_WAY), 0, 0)
    return False


def _lead(mailbox: int, shares: int, function: int, frame: int) -> None:
    _write(mailbox, _FUNCTION, function)
    _write(mailbox, _FRAME, frame)
    for slot in range(1, shares):
        _write(mailbox, slot * _LINE, _POSTED)
    _call(function, frame, 0)
    for slot in range(1, shares):
        if _take(mailbox, slot * _LINE):
            _call(function, frame, slot)
            _write(mailbox, slot * _LINE, _DONE)
    for slot in range(1, shares):
        while not _becomes(mailbox, slot, np.int64(_DONE)):
            pass


def _serve(mailbox: int, slot: int) -> None:
    idle = 0
    while idle < _PATIENCE:
        idle += 1
        if _becomes(mailbox, slot, np.int64(_POSTED)):
            idle = 0
            if _take(mailbox, slot * _LINE):
                _call(_read(mailbox, _FUNCTION), _read(mailbox, _FRAME), slot)
                _write(mailbox, slot * _LINE, _DONE)
