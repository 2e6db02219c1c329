"""Exact derivatives of a Program, step by step in forward mode (Griewank and Walther, 2008).

SymPy takes minutes over the Jacobian of a few hundred compartments. Here each slot keeps only the slots of
its derivatives that are not zero, so the cost is about their number. The rules are those of `functions.py`.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np

from fem_epi.arrays import Mask
from fem_epi.model.program import OPERATIONS, Program

Tangent = dict[int, int]  # by variable, the slot of the derivative
_FLAT = ("lt", "le", "eq", "floor")


def jacobian_program(program: Program, names: Sequence[str]) -> Program:
    """Returns a program for the derivative of each output by each of `names`, row after row."""
    chain = _Chain(program)
    rows = chain.tangents({name: {column: chain.one} for column, name in enumerate(names)})
    return chain.result.giving([row.get(column, chain.zero) for row in rows for column in range(len(names))])


def directional_program(program: Program, changes: Mapping[str, str], linear: bool = False) -> Program:
    """Returns a program for each output's change, when each input changes by the one that `changes` names.

    A Krylov method needs it to be `linear`: then a kink takes one fixed side, and an infinite slope is 0.
    """
    chain = _Chain(program, linear)
    rows = chain.tangents({name: {0: chain.result.input(change)} for name, change in changes.items()})
    return chain.result.giving([row.get(0, chain.zero) for row in rows])


def vanishing(program: Program, zeros: Sequence[str]) -> Mask:
    """Returns which outputs are 0 once the inputs `zeros` are, whatever the other inputs."""
    known = program.constants | {program.inputs[name]: 0.0 for name in zeros if name in program.inputs}
    with np.errstate(all="ignore"):
        for slot, operation, arguments in program.steps:
            values = [known.get(argument) for argument in arguments]
            if None not in values:
                known[slot] = float(OPERATIONS[operation][0](*values))
            elif operation == "where":
                value = values[1 if values[0] else 2]
                if value is not None and (values[0] is not None or values[1] == values[2]):
                    known[slot] = value
            elif (operation == "mul" and 0 in values) or (operation == "div" and values[0] == 0):
                known[slot] = 0.0
    return np.array([known.get(slot) == 0 for slot in program.outputs], bool)


class _Chain:
    """Adds the steps of the chain rule to a copy of a program."""

    def __init__(self, program: Program, linear: bool = False) -> None:
        self.program, self.result, self.linear = program, program.copy(), linear
        self.step, self.constant = self.result.step, self.result.constant
        self.zero, self.one = self.constant(0.0), self.constant(1.0)

    def tangents(self, seeds: Mapping[str, Tangent]) -> list[Tangent]:
        program = self.program
        found = {slot: seeds[name] for name, slot in program.inputs.items() if name in seeds}
        last_use = {argument: slot for slot, _, arguments in program.steps for argument in arguments}
        outputs = set(program.outputs)
        for slot, operation, arguments in program.steps:
            inner = [found.get(argument, {}) for argument in arguments]
            if any(inner) and operation not in _FLAT:
                found[slot] = self._tangent(slot, operation, arguments, inner)
            for argument in arguments:
                if last_use[argument] == slot and argument not in outputs:
                    found.pop(argument, None)
        return [found.get(slot, {}) for slot in program.outputs]

    def _tangent(
        self, slot: int, operation: str, arguments: tuple[int, ...], inner: list[Tangent]
    ) -> Tangent:
        if operation == "add":
            return self._sum(*inner)
        if operation == "where":
            return self._paired(partial(self.step, "where", arguments[0]), *inner[1:])
        if operation in ("min", "max"):
            return self._extreme(operation, arguments[0], arguments[1], *inner)
        if operation == "abs":
            opposite = self._scaled(inner[0], self.constant(-1.0))
            return self._extreme("max", arguments[0], self._negative(arguments[0]), inner[0], opposite)
        total: Tangent = {}
        for index, tangent in enumerate(inner):
            if tangent:
                slope = self._partial(slot, operation, arguments, index)
                if self.linear and operation in ("pow", "sqrt"):
                    finite = self.step("lt", self.step("abs", slope), self.constant(1e300))
                    slope = self.step("where", finite, slope, self.zero)
                total = self._sum(total, self._scaled(tangent, slope))
        return total

    def _partial(self, slot: int, operation: str, arguments: tuple[int, ...], index: int) -> int:
        """Returns the derivative of one smooth step, whose value is in `slot`, by one of its arguments."""
        step, times, first = self.step, self._times, arguments[0]
        match operation, index:
            case "mul", _:
                return arguments[1 - index]
            case "div", 0:
                return step("div", self.one, arguments[1])
            case "div", _:
                return self._negative(step("div", slot, arguments[1]))
            case "pow", 0:
                lower = step("add", arguments[1], self.constant(-1.0))
                return times(arguments[1], step("pow", first, lower))
            case "pow", _:
                return times(slot, step("log", first))
            case "exp", _:
                return slot
            case "log", _:
                return self.result.reciprocal(first)
            case "sqrt", _:
                return step("div", self.constant(0.5), slot)
            case "sin", _:
                return step("cos", first)
            case "cos", _:
                return self._negative(step("sin", first))
            case "tan", _:
                return step("add", self.one, times(slot, slot))
            case "tanh", _:
                return step("add", self.one, self._negative(times(slot, slot)))
        raise NotImplementedError(operation)

    def _extreme(self, operation: str, left: int, right: int, first: Tangent, second: Tangent) -> Tangent:
        tied = self.step("eq", left, right)
        takes_left = self.step("lt", *((left, right) if operation == "min" else (right, left)))

        def chosen(a: int, b: int) -> int:
            plain = self.step("where", takes_left, a, b)
            return plain if self.linear else self.step("where", tied, self.step(operation, a, b), plain)

        return self._paired(chosen, first, second)

    def _paired(self, join: Callable[[int, int], int], first: Tangent, second: Tangent) -> Tangent:
        return {key: join(first.get(key, self.zero), second.get(key, self.zero)) for key in first | second}

    def _sum(self, first: Tangent, second: Tangent) -> Tangent:
        both = sorted(first.keys() & second.keys())
        return first | second | {key: self.step("add", first[key], second[key]) for key in both}

    def _scaled(self, tangent: Tangent, factor: int) -> Tangent:
        return {key: self._times(factor, slot) for key, slot in tangent.items()}

    def _negative(self, slot: int) -> int:
        return self._times(self.constant(-1.0), slot)

    def _times(self, first: int, second: int) -> int:
        return (
            second if first == self.one else first if second == self.one else self.step("mul", first, second)
        )
