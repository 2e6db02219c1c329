"""A type for kernels that holds one number for each compartment, in the processor's vector registers.

Numba vectorises only along long loops, and a node has too few edges for that. Lanes have + - * /,
lane by lane; a number, or a single lane, stands for itself in every lane.

A `Row` tells a kernel how many compartments there are. Up to a handful it is a tuple, whose length Numba
knows when compiling. A wider one is an array, which kernels take in `tiles` of a fixed size, so that one
kernel serves every width. `like` is such a tile, or a tuple, which is its own only tile.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from fem_epi.arrays import Floats

Row = tuple[float, ...] | Floats  # a number for each compartment
HANDFUL = 8  # the longest row that is a tuple, and the lanes in a tile of a longer one
_DOUBLE, _LANE, _INDEX = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
_FUSED = ("contract",)


def row_of(numbers: Sequence[float] | Floats) -> Row:
    return np.array(numbers, float) if len(numbers) > HANDFUL else tuple(map(float, numbers))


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


class _Tile(types.Type):
    """Holds a wide row's numbers, the first that is in the tile, and the row's length."""

    def __len__(self) -> int:
        return HANDFUL


_TILE, _TILE_PARTS = _Tile("Tile"), ir.LiteralStructType([_DOUBLE.as_pointer(), _INDEX, _INDEX])


@register_model(_Tile)
class _TileModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Tile) -> None:
        super().__init__(manager, kind, _TILE_PARTS)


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


def _in_tile(builder: Any, numbers: Any, index: Any, like: Any) -> tuple[Any, Any, str]:
    """A tile's place in row `index`, the mask of its lanes within the row, and LLVM's name for its type."""
    _, first, width = cgutils.unpack_tuple(builder, like, 3)
    place = builder.gep(numbers, [builder.add(builder.mul(index, width), first)])
    lanes, left = ir.VectorType(_LANE, HANDFUL), builder.trunc(builder.sub(width, first), _LANE)
    ends = _repeated(builder, builder.insert_element(lanes(None), left, _LANE(0)), HANDFUL)
    mask, number = builder.icmp_signed("<", lanes(list(range(HANDFUL))), ends), numbers.type.pointee
    kind = f"v{HANDFUL}f{64 if number == _DOUBLE else 32}.p0"
    return builder.bitcast(place, ir.VectorType(number, HANDFUL).as_pointer()), mask, kind


def _load_tile(builder: Any, numbers: Any, index: Any, like: Any) -> Any:
    """The lanes past the end of the row are 0."""
    place, mask, kind = _in_tile(builder, numbers, index, like)
    vector = place.type.pointee
    value = _call(builder, f"llvm.masked.load.{kind}", vector, [place, _LANE(4), mask, vector(None)])
    return value if vector.element == _DOUBLE else builder.fpext(value, ir.VectorType(_DOUBLE, HANDFUL))


def _tiles(context: Any, row: Any) -> Any:
    """How many tiles a row has."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not isinstance(row, types.Array):
            return _INDEX(1)
        width = context.make_array(row)(context, builder, values[0]).nitems
        return builder.udiv(builder.add(width, _INDEX(HANDFUL - 1)), _INDEX(HANDFUL))

    return types.int64(row), generate


def _tile(context: Any, row: Any, number: Any) -> Any:
    """The tile of a row that has this number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if not isinstance(row, types.Array):
            return values[0]
        whole = context.make_array(row)(context, builder, values[0])
        first = builder.mul(values[1], _INDEX(HANDFUL))
        return cgutils.make_anonymous_struct(builder, (whole.data, first, whole.nitems))

    return (_TILE if isinstance(row, types.Array) else row)(row, types.int64), generate


def _reader(beyond: str) -> Any:
    def read(context: Any, array: Any, index: Any, like: Any) -> Any:
        emit = _load_tile if like == _TILE else lambda b, a, i, _: _load(b, a, i, len(like), beyond)
        return _inline(Lanes(len(like)), (array, index, like), emit)

    return intrinsic(read)


def _put(context: Any, array: Any, index: Any, lanes: Any, like: Any = None) -> Any:
    """Stores a whole row, or with `like` that tile of it."""

    def emit(builder: Any, numbers: Any, index: Any, value: Any, parts: Any) -> None:
        if numbers.type.pointee != _DOUBLE:
            value = builder.fptrunc(value, ir.VectorType(numbers.type.pointee, lanes.count))
        if like == _TILE:
            place, mask, kind = _in_tile(builder, numbers, index, parts)
            _call(builder, f"llvm.masked.store.{kind}", ir.VoidType(), [value, place, _LANE(4), mask])
        else:
            builder.store(value, _row(builder, numbers, index, lanes.count), align=4)

    return _inline(types.none, (array, index, lanes, types.none if like is None else like), emit)


def _lanes_of(context: Any, like: Any) -> Any:
    """The numbers that a tile itself holds."""

    def emit(builder: Any, entries: Any) -> Any:
        if like == _TILE:
            return _load_tile(builder, builder.extract_value(entries, 0), _INDEX(0), entries)
        value = ir.VectorType(_DOUBLE, len(like))(None)
        for lane in range(len(like)):
            value = builder.insert_element(value, builder.extract_value(entries, lane), _LANE(lane))
        return value

    return _inline(Lanes(len(like)), (like,), emit)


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


at: Any = _reader("exact")  # a tile of row `index` of a flat array of rows, in single or double precision
far: Any = _reader("masked")  # for the far end of an edge: quicker, but the processor does not fetch ahead
put: Any = intrinsic(_put)
lanes_of: Any = intrinsic(_lanes_of)
zero: Any = intrinsic(_zero)
times: Any = intrinsic(_times)
total: Any = intrinsic(_total)
if_negative: Any = intrinsic(_if_negative)
rolled: Any = intrinsic(_rolled)
tiles: Any = intrinsic(_tiles)
tile: Any = intrinsic(_tile)
square: Any = intrinsic(_square)
lesser, greater = _choice("<"), _choice(">")
