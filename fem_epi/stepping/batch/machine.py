"""Runs a tape of instructions on eight members at once, so that no model needs compiling.

The memory is one flat array of rows, and a row holds a number for each member: one vector register. An
instruction acts on a block of rows, which spreads the cost of reading it and keeps its result in the cache.
Nothing passes from one lane to another.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.fem.transport import LIMIT
from fem_epi.stepping.compiled.lanes import at, greater, if_negative, lesser, put, zero
from fem_epi.stepping.compiled.mailbox import NATIVE

LANES, BLOCK = 8, 48
ROW = (0.0,) * LANES

# On the operands a, b and c. FUSED is a·b + c; the others are those of `Program`.
POINTWISE = (
    *("fused", "add", "mul", "div", "min", "max", "lt", "le", "where"),
    *("pow", "exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "floor", "eq"),
)
FUSED, ADD, MUL, DIV, MIN, MAX, LT, LE, WHERE, POW, EXP, LOG, SQRT, SIN, COS, TAN, TANH, FLOOR, EQ = range(19)
# With a matrix M: M·a, for a sparse or a full one;  c + b·Σ M_ij (a_j − a_i);  and that with the mean of b
# on each edge, and with the limiter of fem/transport.py.
SPARSE, FULL, DIFFUSE, LIMITED = range(len(POINTWISE), len(POINTWISE) + 4)

# An instruction's columns. The result and each operand have three: the first row, whether that moves on with
# the block, and the step from row to row.
OPERATION, MATRIX, SHIFTED, RESULT, FIRST, SECOND, THIRD, COLUMNS = 0, 1, 2, 3, 6, 9, 12, 15


class Tape(NamedTuple):
    """Several routines, and the rows of all their matrices in the CSR format."""

    routines: Indices  # each one's first segment
    segments: Indices  # the first instruction, the one after the last, and the rows that they act on
    instructions: Indices
    starts: Indices
    columns: Indices
    weights: Floats


def helper(function: Callable[..., Any]) -> Any:
    """Compiles a function for kernels to call. Sums keep their order, so all lanes round alike."""
    return numba.njit(error_model="numpy", **NATIVE)(function)


@helper
def execute(tape: Tape, routine: int, memory: Floats, shift: int) -> None:
    """Runs one routine. Its final results are stored `shift` rows further on."""
    code = tape.instructions
    for segment in range(tape.routines[routine], tape.routines[routine + 1]):
        rows = tape.segments[segment, 2]
        for first in range(0, rows, BLOCK):
            count = min(BLOCK, rows - first)
            for line in range(tape.segments[segment, 0], tape.segments[segment, 1]):
                n = np.uint64(line)
                operation = code[n, OPERATION]
                out = code[n, RESULT] + code[n, RESULT + 1] * first + code[n, SHIFTED] * shift
                a, da = code[n, FIRST] + code[n, FIRST + 1] * first, code[n, FIRST + 2]
                b, db = code[n, SECOND] + code[n, SECOND + 1] * first, code[n, SECOND + 2]
                c, dc = code[n, THIRD] + code[n, THIRD + 1] * first, code[n, THIRD + 2]
                if operation == FUSED:
                    for i in range(count):
                        product = at(memory, a + i * da, ROW) * at(memory, b + i * db, ROW)
                        put(memory, out + i, product + at(memory, c + i * dc, ROW))
                elif operation == MUL:
                    for i in range(count):
                        put(memory, out + i, at(memory, a + i * da, ROW) * at(memory, b + i * db, ROW))
                elif operation == ADD:
                    for i in range(count):
                        put(memory, out + i, at(memory, a + i * da, ROW) + at(memory, b + i * db, ROW))
                elif operation <= WHERE:
                    _in_lanes(operation, memory, count, out, (a, da, b, db, c, dc))
                elif operation <= EQ:
                    _one_by_one(operation, memory, count, out, (a, da, b, db))
                else:
                    starts = tape.starts[code[n, MATRIX] + first :]
                    matrix = starts, tape.columns, tape.weights
                    if operation == SPARSE:
                        _sparse_product(matrix, memory, count, out, code[n, FIRST], da)
                    elif operation == FULL:
                        _full_product(matrix, memory, count, out, code[n, FIRST], da)
                    elif operation == DIFFUSE:
                        _diffuse(matrix, memory, count, out, (code[n, FIRST], a, b, c, dc))
                    else:
                        operands = code[n, FIRST], a, code[n, SECOND], b, db, c, dc
                        _limited(matrix, memory, count, out, operands)


@helper
def _in_lanes(operation: int, memory: Floats, count: int, out: int, operands: Any) -> None:
    a, da, b, db, c, dc = operands
    no = zero(ROW)
    for i in range(count):
        x, y = at(memory, a + i * da, ROW), at(memory, b + i * db, ROW)
        if operation == DIV:
            value = x / y
        elif operation == MIN:
            value = lesser(x, y)
        elif operation == MAX:
            value = greater(x, y)
        elif operation == LT:
            value = if_negative(x - y, no + 1.0, no)
        elif operation == LE:
            value = if_negative(y - x, no, no + 1.0)
        else:
            value = if_negative(lesser(x, no - x), y, at(memory, c + i * dc, ROW))
        put(memory, out + i, value)


@helper
def _one_by_one(operation: int, memory: Floats, count: int, out: int, operands: Any) -> None:
    a, da, b, db = operands
    for number in range(count * LANES):
        i, lane = number // LANES, number % LANES
        x, y = memory[(a + i * da) * LANES + lane], memory[(b + i * db) * LANES + lane]
        memory[out * LANES + number] = _function(operation, x, y)


@helper
def _function(operation: int, x: float, y: float) -> float:
    if operation == POW:
        return math.pow(x, y)
    if operation == EXP:
        return math.exp(x)
    if operation == LOG:
        return math.log(x)
    if operation == SQRT:
        return math.sqrt(x)
    if operation == SIN:
        return math.sin(x)
    if operation == COS:
        return math.cos(x)
    if operation == TAN:
        return math.tan(x)
    if operation == TANH:
        return math.tanh(x)
    if operation == FLOOR:
        return np.floor(x)
    return 1.0 if x == y else 0.0


@helper
def _sparse_product(matrix: Any, memory: Floats, count: int, out: int, a: int, da: int) -> None:
    starts, columns, weights = matrix
    for i in range(count):
        total = zero(ROW)
        for k in range(starts[i], starts[i + 1]):
            total += weights[k] * at(memory, a + columns[k] * da, ROW)
        put(memory, out + i, total)


@helper
def _full_product(matrix: Any, memory: Floats, count: int, out: int, a: int, da: int) -> None:
    """Four rows at a time, which share each load and do not wait for each other's sums."""
    starts, _, weights = matrix
    for i in range(0, count, 4):
        i1, i2, i3 = min(i + 1, count - 1), min(i + 2, count - 1), min(i + 3, count - 1)
        w0, w1 = weights[starts[i] :], weights[starts[i1] :]
        w2, w3 = weights[starts[i2] :], weights[starts[i3] :]
        s0 = s1 = s2 = s3 = zero(ROW)
        for j in range(np.int64(starts[i + 1] - starts[i])):
            x = at(memory, a + j * da, ROW)
            s0, s1, s2, s3 = s0 + w0[j] * x, s1 + w1[j] * x, s2 + w2[j] * x, s3 + w3[j] * x
        put(memory, out + i, s0)
        put(memory, out + i1, s1)
        put(memory, out + i2, s2)
        put(memory, out + i3, s3)


@helper
def _diffuse(matrix: Any, memory: Floats, count: int, out: int, operands: Any) -> None:
    starts, columns, weights = matrix
    everywhere, a, b, c, dc = operands
    scale = at(memory, b, ROW)
    for i in range(count):
        here, total = at(memory, a + i, ROW), zero(ROW)
        for k in range(starts[i], starts[i + 1]):
            total += weights[k] * (at(memory, everywhere + columns[k], ROW) - here)
        put(memory, out + i, scale * total + at(memory, c + i * dc, ROW))


@helper
def _limited(matrix: Any, memory: Floats, count: int, out: int, operands: Any) -> None:
    starts, columns, weights = matrix
    potentials, a, mobilities, b, db, c, dc = operands
    for i in range(count):
        here, total = at(memory, a + i, ROW), at(memory, c + i * dc, ROW)
        for k in range(starts[i], starts[i + 1]):
            there = at(memory, potentials + columns[k], ROW)
            difference = there - here
            if weights[k] < 0:
                most, size = LIMIT * lesser(here, there), greater(difference, 0.0 - difference)
                bend = lesser(1.0, greater(0.0, size / (greater(most, 0.5 * size) + 1e-307) - 0.5))
                held = 0.5 * most * bend * (1.0 + bend)
                difference = (1.0 - bend) * difference + if_negative(difference, 0.0 - held, held)
            mobility = at(memory, b + i * db, ROW) + at(memory, mobilities + columns[k] * db, ROW)
            total += 0.5 * weights[k] * mobility * difference
        put(memory, out + i, total)
