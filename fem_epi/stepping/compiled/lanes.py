"""A type for kernels that holds one number for each compartment, in the processor's vector registers.

Numba vectorises only along long loops, and a node has too few edges for that. Lanes have + - * /,
lane by lane; a number, or a single lane, stands for itself in every lane.
`like` is a tuple with an entry for each lane, since Numba knows a tuple's length when compiling.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from fem_epi.arrays import Floats

Row = tuple[float, ...]  # a number for each lane
_DOUBLE, _LANE = ir.DoubleType(), ir.IntType(32)
_FUSED = ("contract",)


def singles(size: int) -> Floats:
    """An array in single precision. Kernels may read one number past its end, so it has one to spare."""
    return np.zeros(size + 1, np.float32)[:size]


class Lanes(types.Type):
    def __init__(self, count: int) -> None:
        self.count = count
        super().__init__(f"Lanes({count})")


@register_model(Lanes)
class _Register(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(manager, lanes, ir.VectorType(_DOUBLE, lanes.count))


def _inline(result: Any, arguments: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """What an intrinsic returns. `emit` gets the builder, then arrays as pointers and indices as int64."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def plain(kind: Any, value: Any) -> Any:
            if isinstance(kind, types.Array):
                return context.make_array(kind)(context, builder, value).data
            return context.cast(builder, value, kind, types.int64) if kind in types.integer_domain else value

        emitted = emit(builder, *map(plain, signature.args, values))
        return context.get_dummy_value() if result is types.none else emitted

    if all(kind.layout == "C" for kind in arguments if isinstance(kind, types.Array)):
        return result(*arguments), generate
    return None


def _repeated(builder: Any, value: Any, count: int, lane: int = 0) -> Any:
    if not isinstance(value.type, ir.VectorType):
        value = builder.insert_element(ir.VectorType(_DOUBLE, 1)(None), value, _LANE(0))
    return builder.shuffle_vector(value, value, ir.VectorType(_LANE, count)([lane] * count))


def _widened(builder: Any, value: Any, count: int) -> Any:
    return value if getattr(value.type, "count", 0) == count else _repeated(builder, value, count)


def _row(builder: Any, numbers: Any, index: Any, count: int) -> Any:
    first = builder.gep(numbers, [builder.mul(index, index.type(count))], inbounds=True)
    return builder.bitcast(first, ir.VectorType(numbers.type.pointee, count).as_pointer())


def _load(builder: Any, numbers: Any, index: Any, count: int, beyond: str = "exact") -> Any:
    """Three lanes take three instructions, but four take one.

    So the number `beyond` them is read too if it is "there", or is "masked" if it might not be.
    """
    number = numbers.type.pointee
    size = count + (count % 4 == 3 and (beyond != "exact" or number != _DOUBLE))
    vector = ir.VectorType(number, size)
    row = builder.bitcast(_row(builder, numbers, index, count), vector.as_pointer())
    if number != _DOUBLE:
        value = builder.fpext(builder.load(row, align=4), ir.VectorType(_DOUBLE, size))
    elif size > count and beyond == "masked":
        mask = ir.VectorType(ir.IntType(1), size)([1] * count + [0])
        value = _call(builder, f"llvm.masked.load.v{size}f64.p0", vector, [row, _LANE(8), mask, vector(None)])
    else:
        value = builder.load(row, align=8)
    return builder.shuffle_vector(value, value, ir.VectorType(_LANE, count)(list(range(count))))


def _call(builder: Any, name: str, result: Any, arguments: list[Any]) -> Any:
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _at(context: Any, array: Any, index: Any, like: Any) -> Any:
    """Row `index` of a flat array of such rows, in single or double precision."""
    return _inline(Lanes(len(like)), (array, index, like), lambda b, a, i, _: _load(b, a, i, len(like)))


def _far(context: Any, array: Any, index: Any, like: Any) -> Any:
    """`at` for the far end of an edge. It is quicker, but the processor does not fetch ahead for it."""
    return _inline(
        Lanes(len(like)), (array, index, like), lambda b, a, i, _: _load(b, a, i, len(like), "masked")
    )


def _put(context: Any, array: Any, index: Any, lanes: Any) -> Any:
    def emit(builder: Any, numbers: Any, index: Any, value: Any) -> None:
        row = _row(builder, numbers, index, lanes.count)
        rounded = value if value.type == row.type.pointee else builder.fptrunc(value, row.type.pointee)
        builder.store(rounded, row, align=4)

    return _inline(types.none, (array, index, lanes), emit)


def _lanes_of(context: Any, numbers: Any) -> Any:
    def emit(builder: Any, entries: Any) -> Any:
        value = ir.VectorType(_DOUBLE, len(numbers))(None)
        for lane in range(len(numbers)):
            value = builder.insert_element(value, builder.extract_value(entries, lane), _LANE(lane))
        return value

    return _inline(Lanes(len(numbers)), (numbers,), emit)


def _zero(context: Any, like: Any) -> Any:
    return _inline(Lanes(len(like)), (like,), lambda *_: ir.VectorType(_DOUBLE, len(like))(None))


def _times(context: Any, blocks: Any, index: Any, lanes: Any) -> Any:
    """The product with square block `index` of a flat array of blocks, each stored column by column."""

    def emit(builder: Any, numbers: Any, index: Any, vector: Any) -> Any:
        count = lanes.count
        first = builder.mul(index, index.type(count))
        columns = [
            _load(
                builder,
                numbers,
                builder.add(first, index.type(q)),
                count,
                "there" if q < count - 1 else "exact",
            )
            for q in range(count)
        ]
        terms = [
            builder.fmul(column, _repeated(builder, vector, count, q), flags=_FUSED)
            for q, column in enumerate(columns)
        ]
        return reduce(partial(builder.fadd, flags=_FUSED), terms)

    return _inline(lanes, (blocks, index, lanes), emit)


def _total(context: Any, lanes: Any) -> Any:
    def emit(builder: Any, value: Any) -> Any:
        return reduce(builder.fadd, [builder.extract_element(value, _LANE(p)) for p in range(lanes.count)])

    return _inline(types.float64, (lanes,), emit)


def _if_negative(context: Any, test: Any, then: Any, otherwise: Any) -> Any:
    def emit(builder: Any, value: Any, first: Any, second: Any) -> Any:
        value = _widened(builder, value, then.count)
        return builder.select(builder.fcmp_ordered("<", value, value.type(None)), first, second)

    return _inline(then, (test, then, otherwise), emit)


def _rolled(context: Any) -> Any:
    """Keeps the loop it is in from being unrolled, which costs more than it gains on a few edges."""

    def emit(builder: Any) -> None:
        nothing = ir.InlineAsm(ir.FunctionType(ir.VoidType(), []), "", "", side_effect=True)
        builder.call(nothing, [], attrs=("convergent", "nounwind"))

    return _inline(types.none, (), emit)


def _fetch(context: Any, array: Any, index: Any, like: Any) -> Any:
    """Starts to bring a row into the cache. It may lie outside the array."""

    def emit(builder: Any, numbers: Any, index: Any, _: Any) -> None:
        address = builder.gep(numbers, [builder.mul(index, index.type(len(like)))])
        arguments = [builder.bitcast(address, cgutils.voidptr_t), _LANE(0), _LANE(2), _LANE(1)]
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), arguments)

    return _inline(types.none, (array, index, like), emit)


def _tiled(context: Any, lanes: Any, like: Any) -> Any:
    """Repeated until there are as many as in `like`: the lanes of several nodes at once."""

    def emit(builder: Any, value: Any, _: Any) -> Any:
        picked = [lane % lanes.count for lane in range(len(like))]
        return builder.shuffle_vector(value, value, ir.VectorType(_LANE, len(like))(picked))

    return _inline(Lanes(len(like)), (lanes, like), emit)


def _square(context: Any, like: Any) -> Any:
    """Room for a square block, on the stack."""

    def emit(builder: Any, _: Any) -> Any:
        numbers = cgutils.alloca_once(builder, ir.ArrayType(_DOUBLE, len(like) ** 2))
        return builder.bitcast(numbers, _DOUBLE.as_pointer())

    return _inline(types.CPointer(types.float64), (like,), emit)


def _define(operation: Any, emit: Callable[[Any, Any, Any], Any]) -> None:
    def typed(a: Any, b: Any) -> Lanes | None:
        counts = [kind.count for kind in (a, b) if isinstance(kind, Lanes)]
        known = all(isinstance(kind, Lanes) or kind == types.float64 for kind in (a, b))
        return Lanes(max(counts)) if counts and known else None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *(_widened(builder, value, signature.return_type.count) for value in values))

    type_callable(operation)(lambda context: typed)
    for kinds in ((Lanes, Lanes), (Lanes, types.float64), (types.float64, Lanes)):
        lower_builtin(operation, *kinds)(generate)


for _name, _instruction in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    for _operation in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(_operation, partial(getattr(ir.IRBuilder, _instruction), flags=_FUSED))


def _choice(comparison: str) -> Any:
    """As in `first if first < second else second`, so a NaN in `second` comes through."""

    def choose(context: Any, first: Any, second: Any) -> Any:
        def emit(builder: Any, a: Any, b: Any) -> Any:
            a = _widened(builder, a, second.count)
            return builder.select(builder.fcmp_ordered(comparison, a, b), a, b)

        return _inline(second, (first, second), emit)

    return intrinsic(choose)


at: Any = intrinsic(_at)
far: Any = intrinsic(_far)
put: Any = intrinsic(_put)
lanes_of: Any = intrinsic(_lanes_of)
zero: Any = intrinsic(_zero)
times: Any = intrinsic(_times)
total: Any = intrinsic(_total)
if_negative: Any = intrinsic(_if_negative)
rolled: Any = intrinsic(_rolled)
fetch: Any = intrinsic(_fetch)
tiled: Any = intrinsic(_tiled)
square: Any = intrinsic(_square)
lesser, greater = _choice("<"), _choice(">")
