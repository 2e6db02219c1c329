"""Expressions flattened to a list of elementary steps, which NumPy evaluates and kernels compile."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cached_property, reduce
from typing import Any

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.model.folding import Folded
from fem_epi.model.functions import Modulo, Opaque

Value = Floats | float

# Added to denominators, so that S*I/N and its derivatives are 0 on empty land rather than NaN.
EMPTY = 1e-100

# Each operation for NumPy, and as source for a compiled kernel.
OPERATIONS: dict[str, tuple[Callable[..., Any], str]] = {
    "add": (operator.add, "{} + {}"),
    "mul": (operator.mul, "{} * {}"),
    "div": (np.divide, "{} / {}"),
    "pow": (np.power, "{} ** {}"),
    "exp": (np.exp, "math.exp({})"),
    "log": (np.log, "math.log({})"),
    "sqrt": (np.sqrt, "math.sqrt({})"),
    "sin": (np.sin, "math.sin({})"),
    "cos": (np.cos, "math.cos({})"),
    "tan": (np.tan, "math.tan({})"),
    "tanh": (np.tanh, "math.tanh({})"),
    "abs": (np.abs, "abs({})"),
    "floor": (np.floor, "numpy.floor({})"),
    "min": (np.minimum, "min({}, {})"),
    "max": (np.maximum, "max({}, {})"),
    "lt": (lambda a, b: 1.0 * np.less(a, b), "1.0 if {} < {} else 0.0"),
    "le": (lambda a, b: 1.0 * np.less_equal(a, b), "1.0 if {} <= {} else 0.0"),
    "eq": (lambda a, b: 1.0 * np.equal(a, b), "1.0 if {} == {} else 0.0"),
    "where": (np.where, "{1} if {0} != 0.0 else {2}"),
}


class Program:
    """Evaluates several expressions at once, sharing their common parts.

    Every value has a numbered slot. `guarded` treats 0/0 as 0; without it the result is NaN.
    """

    def __init__(self, expressions: Iterable[sympy.Expr], guarded: bool = True) -> None:
        self.inputs: dict[str, int] = {}
        self.constants: dict[int, float] = {}
        self.steps: list[tuple[int, str, tuple[int, ...]]] = []
        self._guarded = guarded
        self._slots: dict[object, int] = {}
        self._known: dict[sympy.Expr, int] = {}
        self.outputs = [self._slot(expression) for expression in expressions]

    def copy(self) -> "Program":
        """Returns a program with the same slots, to which more steps can be added."""
        other = Program((), self._guarded)
        other.inputs, other.constants, other._slots = (
            dict(self.inputs),
            dict(self.constants),
            dict(self._slots),
        )
        other.steps = list(self.steps)
        return other

    def giving(self, outputs: list[int]) -> "Program":
        """Returns a program for the values in these slots, without the steps that they do not need."""
        needed, other = set(outputs), Program((), self._guarded)
        for slot, _, arguments in reversed(self.steps):
            if slot in needed:
                needed.update(arguments)
        other.inputs = {name: slot for name, slot in self.inputs.items() if slot in needed}
        other.constants = {slot: value for slot, value in self.constants.items() if slot in needed}
        other.steps, other.outputs = [step for step in self.steps if step[0] in needed], outputs
        other._slots = self._slots
        return other

    @cached_property
    def _plan(self) -> tuple[list[Value], list[tuple[int, Callable[..., Any], tuple[int, ...]]], list[int]]:
        """The first values, the calls and the outputs' places. A spent value's place is used again."""
        last_use = {argument: slot for slot, _, arguments in self.steps for argument in arguments}
        kept, places, free, calls = set(self.outputs), dict[int, int](), list[int](), []
        for slot, operation, arguments in self.steps:
            read = tuple([places.get(argument, argument) for argument in arguments])
            free += {places[a] for a in arguments if a in places and last_use[a] == slot and a not in kept}
            places[slot] = free.pop() if free else slot
            calls.append((places[slot], OPERATIONS[operation][0], read))
        count = 1 + max([-1, *places.values(), *self.inputs.values(), *self.constants])
        blank: list[Value] = [self.constants.get(slot, 0.0) for slot in range(count)]
        return blank, calls, [places.get(slot, slot) for slot in self.outputs]

    def __call__(self, values: Mapping[str, Value]) -> list[Value]:
        blank, calls, outputs = self._plan
        slots = blank.copy()
        for name, slot in self.inputs.items():
            slots[slot] = values[name]
        with np.errstate(all="ignore"):
            for slot, function, arguments in calls:
                if len(arguments) == 2:  # most are, and small meshes spend their time here
                    slots[slot] = function(slots[arguments[0]], slots[arguments[1]])
                else:
                    slots[slot] = function(*[slots[argument] for argument in arguments])
        return [slots[slot] for slot in outputs]

    def stacked(self, values: Mapping[str, Value], shape: tuple[int, ...] = ()) -> Floats:
        """The results along a last axis, each broadcast to `shape`."""
        if shape == (1,):  # a well-mixed model: arithmetic on numbers is ten times faster than on arrays
            numbers = {name: np.asarray(values[name]).item() for name in self.inputs}
            return np.array([self(numbers)], float)
        found, zero = self(values), self._slots.get(0.0)
        result = (np.empty if zero is None else np.zeros)((*shape, len(found)))
        for column, slot in enumerate(self.outputs):
            if slot != zero:  # as most of a wide Jacobian is
                result[..., column] = found[column]
        return result

    def statements(self) -> Iterator[str]:
        """The steps as Python source, in which slot n is the variable vn."""
        for slot, operation, arguments in self.steps:
            yield f"v{slot} = " + OPERATIONS[operation][1].format(*(f"v{a}" for a in arguments))

    def _slot(self, node: sympy.Expr) -> int:
        if node not in self._known:
            self._known[node] = self._translate(node)
        return self._known[node]

    def _translate(self, node: sympy.Expr) -> int:
        if node.is_Symbol:
            return self.input(node.name)
        if not node.args:
            return self.constant(float(node) if node.is_extended_real else np.nan)
        if isinstance(node, Folded):
            return self._slot(node.unfolded(node.args))
        if node.is_Pow:
            return self._power(*node.args)
        arguments = [self._slot(argument) for argument in node.args]
        if isinstance(node, Modulo):  # by its definition, so that it jumps exactly where floor(a/b) does
            whole = self.step("floor", self.step("div", *arguments))
            taken = self.step("mul", self.constant(-1.0), self.step("mul", arguments[1], whole))
            return self.step("add", arguments[0], taken)
        if node.is_Add or node.is_Mul:
            return reduce(lambda a, b: self.step("add" if node.is_Add else "mul", a, b), arguments)
        return self.step(node.operation if isinstance(node, Opaque) else type(node).__name__, *arguments)

    def _power(self, base: sympy.Expr, exponent: sympy.Expr) -> int:
        slot = self._slot(base)
        if exponent == sympy.S.Half:
            return self.step("sqrt", slot)
        if not exponent.is_Integer:
            return self.step("pow", slot, self._slot(exponent))
        if exponent < 0:
            slot = self.reciprocal(slot)
        if abs(exponent) > 4:
            return self.step("pow", slot, self._slot(abs(exponent)))
        squares, odd = divmod(
            abs(int(exponent)), 2
        )  # interval arithmetic knows that a square is not negative
        factors = [self.step("mul", slot, slot) for _ in range(squares)] + [slot] * odd
        return reduce(lambda a, b: self.step("mul", a, b), factors)

    def reciprocal(self, slot: int) -> int:
        divisor = self.step("add", slot, self.constant(EMPTY)) if self._guarded else slot
        return self.step("div", self.constant(1.0), divisor)

    def input(self, name: str) -> int:
        return self.inputs.setdefault(name, self._reserve(name))

    def constant(self, value: float) -> int:
        slot = self._reserve(value)
        self.constants[slot] = value
        return slot

    def step(self, operation: str, *arguments: int) -> int:
        key = (operation, arguments)
        if key not in self._slots:
            self.steps.append((self._reserve(key), operation, arguments))
        return self._slots[key]

    def _reserve(self, key: object) -> int:
        return self._slots.setdefault(key, len(self._slots))


def evaluate(expression: sympy.Expr, values: Mapping[str, Value], guarded: bool = True) -> Value:
    return Program([expression], guarded)(values)[0]
