"""A wide model's expressions as a table of instructions, which one kernel runs for every model.

Compiling them would take time and memory that grow faster than the square of the compartments. Each
instruction works on a batch of nodes at once, so that reading it costs little beside its arithmetic.
"""

from collections.abc import Iterator, Mapping
from functools import cache

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.model.program import OPERATIONS, Program
from fem_epi.stepping.compiled.jit import Kernel
from fem_epi.stepping.compiled.reactions import Inputs, kernel_from
from fem_epi.stepping.compiled.team import Team

_BATCH = 32  # nodes
_LINE = 8  # numbers in a cache line
_IN_LANES = {
    "scale": "numbers[b] * {0}",
    "add": "{0} + {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "number": "zero(batch) + numbers[a]",
}
_ONE_BY_ONE = {name: source for name, (_, source) in OPERATIONS.items() if name not in _IN_LANES}
_CODES = {
    name: code for code, name in enumerate([*_IN_LANES, "state", "change", "field", "store", *_ONE_BY_ONE])
}


def change_of(name: str) -> str:
    """The name of the input that holds the change of a compartment or a coupling."""
    return f"{name}.change"


class Tape:
    """Evaluates a Program. With `finite`, a result of ±∞ or NaN is stored as 0."""

    def __init__(self, inputs: Inputs, team: Team, program: Program, finite: bool = False) -> None:
        self.team, self._spans, self._finite = team, team.spans(inputs.nodes), finite
        self._shape = inputs.nodes, len(program.outputs)
        self._constants = np.array(list(program.constants.values()), float)
        self._code, registers = _assembled(_instructions(inputs, program))
        # Each share's registers start on a cache line.
        room = np.zeros(len(self._spans) * registers * _BATCH + _LINE)
        first = -room.ctypes.data // 8 % _LINE
        self._registers = room[first : first + len(room) - _LINE].reshape(len(self._spans), -1)

    def run(
        self,
        arguments: tuple[Floats, Floats, Floats],
        weights: Floats,
        out: Floats,
        change: Floats | None = None,
    ) -> Floats:
        """Fills `out` with each node's outputs times its weight. `arguments` are those of `Inputs`."""
        state, numbers, fields = arguments
        states = (each.reshape(self._shape[0], -1) for each in (state, state if change is None else change))
        given = *states, np.concatenate([numbers, self._constants]), fields, weights
        code = self._registers, (0.0,) * _BATCH, self._code, self._finite
        self.team.run(_interpreter(), self._spans, *code, *given, rows := out.reshape(self._shape))
        return rows


# The operation, the slot that it fills, the slots that it reads, and numbers for its further operands.
_Instruction = tuple[str, int | None, tuple[int, ...], tuple[int, ...]]


def _instructions(inputs: Inputs, program: Program) -> list[_Instruction]:
    """Each value is found just before its first use, which keeps few of them alive at once."""
    origins = {slot: ("number", len(inputs.numbers) + k) for k, slot in enumerate(program.constants)}
    for kind, names in (
        ("state", inputs.compartments),
        ("change", map(change_of, inputs.compartments)),
        ("number", inputs.numbers),
        ("field", inputs.fields),
    ):
        origins |= {program.inputs[name]: (kind, k) for k, name in enumerate(names) if name in program.inputs}
    found: list[_Instruction] = []
    done, steps = set[int](), {step[0]: step[1:] for step in program.steps}
    for column, output in enumerate(program.outputs):
        waiting = [output]
        while waiting:
            instruction = _instruction(waiting[-1], steps, origins)
            if missing := [slot for slot in instruction[2] if slot not in done]:
                waiting += reversed(missing)
            elif (slot := waiting.pop()) not in done:
                done.add(slot)
                found.append(instruction)
        found.append(("store", None, (output,), (column,)))
    return found


def _instruction(
    slot: int, steps: Mapping[int, tuple[str, tuple[int, ...]]], origins: Mapping[int, tuple[str, int]]
) -> _Instruction:
    if slot in origins:
        return origins[slot][0], slot, (), (origins[slot][1],)
    operation, arguments = steps[slot]
    if operation == "mul":
        for factor, other in (arguments, arguments[::-1]):
            if factor in origins and origins[factor][0] == "number":
                return "scale", slot, (other,), (origins[factor][1],)
    return operation, slot, arguments, ()


def _assembled(instructions: list[_Instruction]) -> tuple[np.ndarray, int]:
    """Rows of a code, a target and three operands; and how many registers they use in turn."""
    last_use = {slot: index for index, instruction in enumerate(instructions) for slot in instruction[2]}
    code, count = np.zeros((len(instructions), 5), np.uint32), 1
    held: dict[int, int] = {}
    free = [0]
    for index, (operation, slot, reads, numbers) in enumerate(instructions):
        operands = [held[each] for each in reads] + list(numbers)
        free += [held.pop(each) for each in dict.fromkeys(reads) if last_use[each] == index]
        if slot is not None:
            held[slot], count = (free.pop(), count) if free else (count, count + 1)
        code[index, : 2 + len(operands)] = _CODES[operation], 0 if slot is None else held[slot], *operands
    return code, count


@cache
def _interpreter() -> Kernel:
    return kernel_from("\n".join(_source()))


def _source() -> Iterator[str]:
    """Written from the table of operations, so that it has every one that a Program may use."""
    by_node = {
        "state": "r[to + j] = state[first + j, a]",
        "change": "r[to + j] = change[first + j, a]",
        "field": "r[to + j] = fields[a, first + j]",
        "store": "x = r[a * size + j]; "
        "out[first + j, b] = 0.0 if finite and x - x != 0 else weights[first + j] * x",
    }
    yield "def evaluate(low, high, share, registers, batch, code, finite, state, change, numbers, fields,"
    yield "             weights, out):"
    yield "    r, size = registers[share], uint64(len(batch))"
    yield "    for start in range(low, high, len(batch)):"
    yield "        first, count = uint64(start), uint64(high - start)"
    yield "        count = count if count < size else size"
    yield "        for k in range(len(code)):"
    yield "            kind, target, a, b, c = code[k, 0], code[k, 1], code[k, 2], code[k, 3], code[k, 4]"
    yield "            to = target * size"
    for name, source in _IN_LANES.items():
        yield f"            {'elif' if _CODES[name] else 'if'} kind == {_CODES[name]}:"
        yield f"                put(r, target, {source.format('at(r, a, batch)', 'at(r, b, batch)')}, batch)"
    for name, source in by_node.items():
        yield f"            elif kind == {_CODES[name]}:"
        yield "                for j in range(count):"
        yield f"                    rolled(); {source}"
    yield "            else:"
    yield "                for j in range(count):"
    yield "                    rolled()"
    yield "                    x, y, z = r[a * size + j], r[b * size + j], r[c * size + j]"
    for index, (name, source) in enumerate(_ONE_BY_ONE.items()):
        yield f"                    {'elif' if index else 'if'} kind == {_CODES[name]}:"
        yield f"                        x = {source.format('x', 'y', 'z')}"
    yield "                    r[to + j] = x"
