"""The same case with other values of its parameters, for sweeps, fits and derivatives.

A fit asks for thousands of these. So a new number for a parameter reads no file and parses nothing: only the
parameters, and the start if it uses them, are worked out again.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any
from weakref import WeakKeyDictionary

from fem_epi.case.building import vary
from fem_epi.case.case import Case
from fem_epi.case.initial import initial_quantities, initial_state
from fem_epi.case.parameters import Parameters, mesh_quantities
from fem_epi.case.quantities import Formula, Quantity, Sources, formulas
from fem_epi.case.soundness import hold_boundaries
from fem_epi.errors import InputError, suggestion
from fem_epi.model.arithmetic import number
from fem_epi.model.expressions import names_in
from fem_epi.model.program import Value

_STARTS: WeakKeyDictionary[Case, dict[str, Quantity]] = WeakKeyDictionary()


@dataclass(frozen=True, eq=False)
class _Scaled:
    """A quantity times a factor."""

    parts: tuple[Quantity]
    factor: float

    def evaluate(self, *where: Any) -> Value:
        return self.factor * self.parts[0].evaluate(*where)


def with_values(case: Case, values: Mapping[str, Any], *, checked: bool = False) -> Case:
    """Returns `case` with some entries replaced, as if they had been typed so.

    Args:
        values: the new entry for each parameter's name, or for a key such as "diffusion.S". With groups,
            gamma_old is that group's own gamma. An entry is a
            number, or anything else that a case may hold there.
        checked: whether to check the whole case again, as for a negative diffusion, and renew its warnings.
            That takes as long as building it. It is always done unless parameters get plain numbers.
    """
    typed, known = case.tables.get("parameters", {}), list(case.document.get("parameters", {}))
    known += [full for name in known for full in case.groups.members(name)] if case.groups else []
    for name in values:
        if "." not in name and name not in known:
            raise InputError(f"'{name}' is not a parameter. {suggestion(name, known)}")
    changes = {name if "." in name else f"parameters.{name}": value for name, value in values.items()}
    if checked or not all(name in typed and isinstance(v, Real | Quantity) for name, v in values.items()):
        return vary(case, changes)
    changed = _with_parameters(case, values)
    return _restarted(case, changed) if _start_uses(case, values) else _held(changed)


def scaled(case: Case, name: str, factor: float) -> Case:
    """Returns `case` with a parameter multiplied by `factor` everywhere and at all times, for derivatives.

    The start stays as it is. The result cannot be refined or varied by key.
    """
    names = case.groups.members(name) if case.groups and name in case.groups.parameters else [name]
    return _with_parameters(case, {n: _Scaled((case.parameters.quantities[n],), factor) for n in names})


def start_quantities(case: Case) -> dict[str, Quantity]:
    """Returns the entries of the case's [initial] as quantities. They are parsed once for each case."""
    if case not in _STARTS:
        sources = (
            Sources(case.folder, case.time.calendar, case.time.end) if case.time else Sources(case.folder)
        )
        _STARTS[case] = initial_quantities(case.tables.get("initial", {}), case.model, case.mesh, sources)
    return _STARTS[case]


def _with_parameters(case: Case, changes: Mapping[str, Any]) -> Case:
    """Sets numbers or quantities, also in the document, from which finer cases are built."""
    on_mesh = mesh_quantities(case.mesh).keys() - case.tables.get("parameters", {}).keys()
    quantities = {name: q for name, q in case.parameters.quantities.items() if name not in on_mesh}
    quantities |= {
        name: Formula(number(float(v))) if isinstance(v, Real) else v for name, v in changes.items()
    }
    parameters = Parameters(quantities, case.mesh, case.compartments)
    # The mesh's fields stay the very same objects, by which a system sees that it need not assemble again.
    parameters.quantities |= {
        name: q for name, q in case.parameters.quantities.items() if name not in quantities
    }
    document, tables = (
        each | {"parameters": {**each.get("parameters", {}), **changes}}
        for each in (case.document, case.tables)
    )
    return replace(case, parameters=parameters, document=document, expanded=case.expanded and tables)


def _start_uses(case: Case, values: Mapping[str, Any]) -> bool:
    read = names_in(*(each for start in start_quantities(case).values() for each in formulas(start)))
    needed = case.parameters.needed_by([*read, *_shapes(case.tables.get("initial", {}))])
    return not values.keys().isdisjoint(needed)


def _shapes(initial: Mapping[str, Any]) -> Iterator[str]:
    """Yields the fields by which head counts from tables are spread."""
    for entry in initial.values():
        for part in entry if isinstance(entry, list | tuple) else [entry]:
            if isinstance(part, Mapping) and "like" in part:
                yield part["like"]


def _restarted(case: Case, changed: Case) -> Case:
    table, starts = case.tables["initial"], start_quantities(case)
    initial = initial_state(table, starts, case.model, changed.parameters, case.folder)[0]
    return _held(replace(changed, start=initial))


def _held(case: Case) -> Case:
    case = replace(case, start=case.start.copy())
    hold_boundaries(case)
    return case
