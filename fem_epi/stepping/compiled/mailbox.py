"""Where the leading thread posts a kernel's shares for the others, without passing through Python.

Waking a sleeping thread takes as long as a kernel on 10,000 nodes, so between kernels a worker watches
its slot for a moment. A share that no worker has taken is done by the leader, which therefore never
waits for a thread that is asleep or has no core.
"""

import ctypes
import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import njit
from numba.core import cgutils, types
from numba.extending import intrinsic

from fem_epi.arrays import Indices

_WORD = ir.IntType(64)
_TASK = ir.FunctionType(ir.VoidType(), [_WORD, _WORD])  # of its frame's address, and the share
_LINE = 16  # words from one slot to the next, so that each has a cache line to itself
_FUNCTION, _FRAME, _GIVE_WAY = 0, 1, 2  # the words of the leader's slot, all addresses
_DONE, _POSTED, _TAKEN = 0, 1, 2
_LOOKS = 4096  # at a slot, a microsecond's worth, before other threads are offered the core
_PATIENCE = 1000  # such offers, after which a worker goes to sleep

# For functions that only compiled code calls. Reference counts would be contended between threads.
NATIVE: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
_native: Any = njit(**NATIVE)


def new_mailbox(threads: int) -> Indices:
    if sys.platform == "win32":
        give_way = ctypes.windll.kernel32.SwitchToThread
    else:
        give_way = ctypes.CDLL(None).sched_yield
    mailbox = np.zeros(_LINE * threads, np.int64)
    mailbox[_GIVE_WAY] = ctypes.cast(give_way, ctypes.c_void_p).value or 0
    return mailbox


def _on_slot(result: Any, arguments: tuple[Any, ...], emit: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        words = context.make_array(signature.args[0])(context, builder, values[0]).data
        return emit(builder, builder.gep(words, [builder.mul(values[1], _WORD(_LINE))]), *values[2:])

    return result(arguments[0], *[types.int64] * (len(arguments) - 1)), generate


def _read_slot(context: Any, mailbox: Any, slot: Any) -> Any:
    return _on_slot(
        types.int64, (mailbox, slot), lambda builder, word: builder.load_atomic(word, "acquire", 8)
    )


def _write_slot(context: Any, mailbox: Any, slot: Any, state: Any) -> Any:
    def emit(builder: Any, word: Any, state: Any) -> Any:
        builder.store_atomic(state, word, "release", 8)
        return state

    return _on_slot(types.int64, (mailbox, slot, state), emit)


def _take_slot(context: Any, mailbox: Any, slot: Any) -> Any:
    def emit(builder: Any, word: Any) -> Any:
        return builder.extract_value(builder.cmpxchg(word, _WORD(_POSTED), _WORD(_TAKEN), "acquire"), 1)

    return _on_slot(types.boolean, (mailbox, slot), emit)


def _call_address(context: Any, function: Any, frame: Any, share: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.call(builder.inttoptr(values[0], _TASK.as_pointer()), values[1:])
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), generate


_read: Any = intrinsic(_read_slot)
_write: Any = intrinsic(_write_slot)
_take: Any = intrinsic(_take_slot)
_call: Any = intrinsic(_call_address)


def task_for(kernel: Any, numbered: bool) -> Any:
    """An intrinsic that gives the addresses of a function and its frame, which last until the caller ends.

    The function calls `kernel` with a row of `spans`, that row's number if `numbered`, and the arguments.
    """

    def task(typing: Any, spans: Any, arguments: Any) -> Any:
        leading = (types.uint32, types.uint32, types.int64)[: 2 + numbered]
        call: Any = types.Dispatcher(kernel).get_call_type(typing, (*leading, *arguments), {})

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            bounds = context.make_array(spans)(context, builder, values[0]).data
            frame = cgutils.alloca_once_value(
                builder, cgutils.make_anonymous_struct(builder, (bounds, values[1]))
            )
            function = ir.Function(builder.module, _TASK, builder.module.get_unique_name("share"))
            function.linkage, inside = "internal", ir.IRBuilder(function.append_basic_block())
            address, share = function.args
            bounds, packed = cgutils.unpack_tuple(inside, inside.load(inside.inttoptr(address, frame.type)))
            row = inside.gep(bounds, [inside.add(share, share)])
            given = [inside.load(row), inside.load(inside.gep(row, [_WORD(1)])), share][: len(leading)]
            compiled = kernel.overloads[call.args]
            context.add_linking_libs([compiled.library])
            context.call_internal_no_propagate(
                inside, compiled.fndesc, call, [*given, *cgutils.unpack_tuple(inside, packed)]
            )
            inside.ret_void()
            addresses = [builder.ptrtoint(pointer, _WORD) for pointer in (function, frame)]
            return context.make_tuple(builder, signature.return_type, addresses)

        return types.UniTuple(types.int64, 2)(spans, arguments), generate

    return intrinsic(task)


@_native
def _becomes(mailbox: Indices, slot: int, state: int) -> bool:
    for _ in range(_LOOKS):
        if _read(mailbox, slot) == state:
            return True
    _call(mailbox[_GIVE_WAY], 0, 0)
    return False


@_native
def _do_if_free(mailbox: Indices, slot: int) -> None:
    if _take(mailbox, slot):
        _call(mailbox[_FUNCTION], mailbox[_FRAME], slot)
        _write(mailbox, slot, _DONE)


@_native
def lead(mailbox: Indices, shares: int, function: int, frame: int) -> None:
    mailbox[_FUNCTION], mailbox[_FRAME] = function, frame
    for slot in range(1, shares):
        _write(mailbox, slot, _POSTED)
    _call(function, frame, 0)
    for slot in range(1, shares):
        _do_if_free(mailbox, slot)
    for slot in range(1, shares):
        while not _becomes(mailbox, slot, np.int64(_DONE)):
            pass


def serve(mailbox: Indices, slot: int) -> None:
    """A worker's part. Returns once nothing has been posted for a while."""
    idle = 0
    while idle < _PATIENCE:
        idle += 1
        if _becomes(mailbox, slot, np.int64(_POSTED)):
            _do_if_free(mailbox, slot)
            idle = 0
