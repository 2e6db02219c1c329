"""The initial densities of eight members at once."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.initial import initial_state
from fem_epi.case.quantities import Formula, Quantity, formulas
from fem_epi.case.varying import start_quantities, with_values
from fem_epi.errors import InputError
from fem_epi.model.expressions import TIME, evaluation_order, names_in
from fem_epi.stepping.batch.coefficients import Coefficients, Lanes, evaluated
from fem_epi.stepping.batch.graph import Unsupported

_ONE = Formula(sympy.S.One)
_ROUNDING = 1e-14  # of a density's largest value; as much below zero counts as zero


class Starts:
    """Each entry of [initial] is a shape that all members share, times a quantity that is their own.

    That is tried once against the case's own way. Where they differ, each member's case is built in full.
    """

    def __init__(self, case: Case, coefficients: Coefficients) -> None:
        self._case, self._coefficients, self._is_quick = case, coefficients, False
        self._summands: dict[str, list[tuple[Floats, Quantity]]] = {}
        base, random = case.parameters.constants, np.random.default_rng(0)
        probe = {name: base[name] * random.uniform(0.9, 1) or 1e-9 for name in coefficients.varied}
        with suppress(InputError, Unsupported, KeyError):  # a KeyError is a name that is no steady parameter
            self._shared = with_values(case, probe).start
            self._find_summands()
            found = self._quickly(coefficients.of([probe])[0], 1)[..., 0].T
            self._is_quick = np.allclose(found, self._shared, rtol=1e-11, atol=0)

    def of(self, members: Sequence[Mapping[str, Any]], values: Lanes) -> Floats:
        """(compartments, sites, members), with NaN for a member that has no start."""
        if self._is_quick:
            return self._quickly(values, len(members))
        state = np.full((*self._case.start.T.shape, len(members)), np.nan)
        for lane, member in enumerate(members):
            with suppress(InputError):
                is_padding = lane and member is members[0]
                state[..., lane] = state[..., 0] if is_padding else with_values(self._case, member).start.T
        return state

    def _find_summands(self) -> None:
        case, quantities, own = self._case, start_quantities(self._case), set(self._coefficients.own)
        entries = {
            name: {f"{name}[{number}]": part for number, part in enumerate(entry, 1)}
            if isinstance(entry, list | tuple)
            else {name: entry}
            for name, entry in case.tables.get("initial", {}).items()
        }
        for part in (part for parts in entries.values() for part in parts.values()):
            if isinstance(part, Mapping) and part.get("like") in own:
                raise Unsupported("head counts that each member spreads in its own way")
        needs = {
            name: names_in(*(each for label in parts for each in formulas(quantities.get(label, _ONE))))
            - {name}
            for name, parts in entries.items()
        }
        for name in evaluation_order(needs, "initial"):
            if needs[name] & own:
                own.add(name)
                typed = (each for label in entries[name] for each in formulas(quantities.get(label, _ONE)))
                if not all(map(self._keeps_means, typed)):
                    raise Unsupported("a formula whose mean over a district is not that of its parts")
                self._coefficients.require(needs[name])
                self._summands[name] = [
                    (self._shape(name, entry, label in quantities), quantities.get(label, _ONE))
                    for label, entry in entries[name].items()
                ]

    def _keeps_means(self, expression: sympy.Expr) -> bool:
        """Whether it is linear in all that varies within a well-mixed district."""
        varying = [part for part in expression.args if self._case.parameters.needs_means(names_in(part))]
        if expression.is_Add or (expression.is_Mul and len(varying) == 1):
            return all(map(self._keeps_means, varying))
        return not varying

    def _shape(self, name: str, entry: Any, has_quantity: bool) -> Floats:
        """The density that an entry gives when its quantity is 1."""
        case, unit = self._case, {name: _ONE} if has_quantity else {}
        state = initial_state({name: entry}, unit, case.model, case.parameters, case.folder)[0]
        return state[:, [case.compartments.index(name)]]

    def _quickly(self, values: Lanes, count: int) -> Floats:
        state = self._shared.T[..., None].repeat(count, axis=2)
        if self._summands:
            values = values | dict(zip(self._case.compartments, state, strict=True)) | {TIME: 0.0}
        for name, summands in self._summands.items():
            values[name][:] = sum(
                shape * _density(evaluated(quantity, values)) for shape, quantity in summands
            )
        return state


def _density(value: Any) -> Any:
    value = np.atleast_2d(value)
    return np.where(value < -_ROUNDING * np.maximum(value.max(axis=0), 0), np.nan, np.maximum(value, 0))
