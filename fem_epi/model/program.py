"""Expressions flattened to a list of elementary steps, which NumPy evaluates and kernels compile."""

import operator
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import reduce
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
        self._calls = [
            (slot, OPERATIONS[operation][0], arguments) for slot, operation, arguments in self.steps
        ]
        self._blank: list[Value] = [self.constants.get(slot, 0.0) for slot in range(len(self._slots))]

    def __call__(self, values: Mapping[str, Value]) -> list[Value]:
        slots = self._blank.copy()
        for name, slot in self.inputs.items():
            slots[slot] = values[name]
        with np.errstate(all="ignore"):
            for slot, function, arguments in self._calls:
                if len(arguments) == 2:  # most are, and small meshes spend their time here
                    slots[slot] = function(slots[arguments[0]], slots[arguments[1]])
                else:
                    slots[slot] = function(*[slots[argument] for argument in arguments])
        return [slots[slot] for slot in self.outputs]

    def stacked(self, values: Mapping[str, Value], shape: tuple[int, ...] = ()) -> Floats:
        """The results along a last axis, each broadcast to `shape`."""
        if shape == (1,):  # a well-mixed model: arithmetic on numbers is ten times faster than on arrays
            numbers = {name: np.asarray(values[name]).item() for name in self.inputs}
            return np.array([self(numbers)], float)
        result = np.empty((*shape, len(self.outputs)))
        for column, value in enumerate(self(values)):
            result[..., column] = value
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
            return self.inputs.setdefault(node.name, self._reserve(node.name))
        if not node.args:
            return self._constant(float(node) if node.is_extended_real else np.nan)
        if isinstance(node, Folded):
            return self._slot(node.unfolded(node.args))
        if node.is_Pow:
            return self._power(*node.args)
        arguments = [self._slot(argument) for argument in node.args]
        if isinstance(node, Modulo):  # by its definition, so that it jumps exactly where floor(a/b) does
            whole = self._step("floor", self._step("div", *arguments))
            taken = self._step("mul", self._constant(-1.0), self._step("mul", arguments[1], whole))
            return self._step("add", arguments[0], taken)
        if node.is_Add or node.is_Mul:
            return reduce(lambda a, b: self._step("add" if node.is_Add else "mul", a, b), arguments)
        return self._step(node.operation if isinstance(node, Opaque) else type(node).__name__, *arguments)

    def _power(self, base: sympy.Expr, exponent: sympy.Expr) -> int:
        slot = self._slot(base)
        if exponent == sympy.S.Half:
            return self._step("sqrt", slot)
        if not exponent.is_Integer:
            return self._step("pow", slot, self._slot(exponent))
        if exponent < 0:
            divisor = self._step("add", slot, self._constant(EMPTY)) if self._guarded else slot
            slot = self._step("div", self._constant(1.0), divisor)
        if abs(exponent) > 4:
            return self._step("pow", slot, self._slot(abs(exponent)))
        squares, odd = divmod(
            abs(int(exponent)), 2
        )  # interval arithmetic knows that a square is not negative
        factors = [self._step("mul", slot, slot) for _ in range(squares)] + [slot] * odd
        return reduce(lambda a, b: self._step("mul", a, b), factors)

    def _constant(self, value: float) -> int:
        slot = self._reserve(value)
        self.constants[slot] = value
        return slot

    def _step(self, operation: str, *arguments: int) -> int:
        key = (operation, arguments)
        if key not in self._slots:
            self.steps.append((self._reserve(key), operation, arguments))
        return self._slots[key]

    def _reserve(self, key: object) -> int:
        return self._slots.setdefault(key, len(self._slots))


def evaluate(expression: sympy.Expr, values: Mapping[str, Value], guarded: bool = True) -> Value:
    return Program([expression], guarded)(values)[0]
