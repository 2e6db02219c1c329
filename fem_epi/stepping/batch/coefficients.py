"""A case's parameters for eight members at once, without building a case for each.

A value is an array that broadcasts to (sites, members), with the sites in the mesh's order.
"""

from bisect import bisect_right
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from fem_epi.case.parameters import Parameters
from fem_epi.case.quantities import ByRegion, Field, Formula, Quantity, Steps, formulas, walk
from fem_epi.model.expressions import TIME, names_in
from fem_epi.stepping.batch.graph import Unsupported

Lanes = dict[str, Any]  # the value of each name


class Coefficients:
    """Tells what the members change from what they share.

    Attributes:
        varied: the names to which members give numbers.
        own: those, and all that use them.
        timed: the names that read the time, and so do more than step.
    """

    def __init__(self, parameters: Parameters, varied: Sequence[str]) -> None:
        self.parameters, self.varied = parameters, varied
        self.own, self.timed = self._users(varied), self._users([TIME])
        self._shared: Lanes = {}
        self._derived: dict[str, Quantity] = {}

    def require(self, names: Iterable[str]) -> None:
        """Makes `of` hold these names and all that they use, but for those that change in time."""
        parameters, varied = self.parameters, set(self.varied)
        for name in parameters.needed_by(names):
            if name not in self.own and name not in parameters.temporal:
                self._shared[name] = _column(parameters.at(0.0, [name])[name])
            elif parameters.needs_means([name]):
                raise Unsupported(f"{name}, a mean over districts that changes")
            elif name not in parameters.temporal and name not in varied:
                self._derived[name] = parameters.quantities[name]

    def of(self, members: Sequence[Mapping[str, Any]]) -> tuple[Lanes, Any]:
        """The values of the required names, and which members' are all finite."""
        numbers = np.array([[member[name] for member in members] for name in self.varied], float)
        values = self._shared | dict(zip(self.varied, numbers, strict=True))
        sound = np.isfinite(numbers.reshape(-1, len(members))).all(axis=0)
        for name, quantity in self._derived.items():
            values[name] = evaluated(quantity, values)
            sound &= np.isfinite(np.atleast_2d(values[name])).all(axis=0)
        return values, sound

    def inlined(self, expression: sympy.Expr, names: Collection[str]) -> sympy.Expr:
        """Returns `expression` with each of `names` that has a formula replaced by it."""
        for name in reversed(self.parameters.needed_by(names_in(expression))):
            if name in names and isinstance(formula := self.parameters.quantities[name], Formula):
                expression = expression.xreplace({sympy.Symbol(name): formula.expression})
        return expression

    def is_straight(self, expression: sympy.Expr) -> bool:
        """Whether it has the form a + b·t, where neither a nor b changes in time."""
        changing = [part for part in expression.args if names_in(part) & self.parameters.temporal]
        if expression.is_Symbol:
            return expression.name == TIME or expression.name not in self.parameters.temporal
        if expression.is_Add or (expression.is_Mul and len(changing) == 1):
            return all(map(self.is_straight, changing))
        return not changing

    def _users(self, names: Iterable[str]) -> set[str]:
        found, quantities = set(names), self.parameters.quantities
        for name in self.parameters.needed_by(quantities):
            if not found.isdisjoint(names_in(*formulas(quantities[name]))):
                found.add(name)
        return found


def evaluated(
    quantity: Quantity, values: Lanes, t: float = 0.0, leaf: Callable[[Quantity, Lanes], Any] | None = None
) -> Any:
    """A quantity with the steps that hold at `t`. `leaf` replaces the value of each formula and field."""
    if isinstance(quantity, Steps):
        return evaluated(quantity.parts[bisect_right(quantity.times, t, lo=1) - 1], values, t, leaf)
    if not isinstance(quantity, ByRegion):
        return (leaf or leaf_value)(quantity, values)
    table, fields = np.zeros((len(quantity.parts), 1)), {}
    for index, part in enumerate(quantity.parts):
        shape = getattr(value := evaluated(part, values, t, leaf), "shape", ())
        if shape and shape[-1] > table.shape[1]:
            table = table.repeat(shape[-1], axis=1)
        if len(shape) == 2:
            fields[index] = value
        else:
            table[index] = value
    result = table[quantity.site_owner]
    for index, value in fields.items():
        np.copyto(result, value, where=quantity.site_owner[:, None] == index)
    return result


def leaf_value(quantity: Quantity, values: Lanes) -> Any:
    """The value of a formula or a field."""
    if isinstance(quantity, Formula):
        is_name = quantity.expression.is_Symbol
        return values[quantity.expression.name] if is_name else quantity.evaluate(values, False)
    if isinstance(quantity, Field):
        return _column(quantity.evaluate({}, False))
    raise Unsupported(type(quantity).__name__)


def step_times(quantity: Quantity) -> set[float]:
    """The times at which any part of a quantity steps."""
    return {time for part in walk(quantity) if isinstance(part, Steps) for time in part.times[1:]}


def _column(value: Any) -> Any:
    return value[:, None] if np.ndim(value) else value
