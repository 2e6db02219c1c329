"""From the [couplings] table to checked Couplings."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from fem_epi import limits
from fem_epi.case.couplings.commuting import read_trips, separate_regions
from fem_epi.case.couplings.coupling import DISTANCE, KEYS, REACHES, Coupling, as_local, delayed_losses
from fem_epi.case.couplings.kernels import check_kernel
from fem_epi.case.names import require_known
from fem_epi.case.parameters import Parameters
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError, located, suggestion
from fem_epi.model.expressions import TIME, names_in, parse, require_name
from fem_epi.model.model import Model
from fem_epi.tables.table import TABLE_KEYS, table_options
from fem_epi.toml_tables import Table, as_table, as_text, required

_NEEDS = {"history": "delay", "people": "contacts", "among": "commuting"} | dict.fromkeys(
    TABLE_KEYS, "commuting"
)
_MOST = limits.COMPARTMENTS


def read_couplings(
    entry: Any, model: Model, parameters: Parameters, folder: Path
) -> tuple[tuple[Coupling, ...], list[str]]:
    """The couplings, each after those it uses, and any warnings."""
    tables = as_table(entry, "couplings")
    if len(tables) > _MOST:
        raise InputError(f"couplings: more than the limit of {_MOST}. Use fewer.")
    reader = _Reader(model, parameters, folder, list(tables))
    found = {name: reader.coupling(name, table) for name, table in tables.items()}
    ordered: dict[str, Coupling] = {}
    for name in found:
        _add_in_order(name, found, ordered, ())
    couplings = tuple(ordered.values())
    return couplings, [*reader.warnings, *_on_fixed_periods(model, couplings, parameters)]


def _on_fixed_periods(model: Model, couplings: Sequence[Coupling], parameters: Parameters) -> Iterator[str]:
    for index, (name, _) in delayed_losses(model, couplings, parameters.constants).items():
        own = model.symbols[index]
        past = sympy.Symbol(name)
        in_contact = model.reactions[index].diff(past).has(*model.symbols)  # a delay in the incidence
        if not in_contact and as_local(past, couplings).xreplace({own: sympy.S.Zero}) == 0:
            yield (
                f"couplings.{name}: {own} is what entered it less what left after the delay, so it is right "
                "only to about time.tolerance times its peak. A wave that follows a deeper trough needs a "
                "smaller tolerance."
            )


def in_use(
    couplings: Sequence[Coupling], expressions: Iterable[sympy.Expr]
) -> tuple[tuple[Coupling, ...], list[str]]:
    """Those that the expressions need, and a warning for each other."""
    needed = set(names_in(*expressions))
    for coupling in reversed(couplings):
        if coupling.name in needed:
            needed |= names_in(*coupling.inputs)
    return tuple(each for each in couplings if each.name in needed), [
        f"couplings.{each.name} has no effect: no reaction or count uses it. Put it in a flow, or for a "
        "built-in model in a definition under [define]."
        for each in couplings
        if each.name not in needed
    ]


def _add_in_order(
    name: str, found: dict[str, Coupling], ordered: dict[str, Coupling], users: tuple[str, ...]
) -> None:
    if name in users:
        circle = " -> ".join((*users[users.index(name) :], name))
        raise InputError(
            f"couplings.{name}: uses itself, in a circle ({circle}). Write one of these with "
            "compartments in place of the coupling."
        )
    if name not in ordered:
        for used in sorted(names_in(*found[name].inputs) & found.keys()):
            _add_in_order(used, found, ordered, (*users, name))
        ordered[name] = found[name]


class _Reader:
    def __init__(self, model: Model, parameters: Parameters, folder: Path, names: list[str]) -> None:
        self.model, self.parameters, self.folder, self.names = model, parameters, folder, names
        self.known = [*parameters.quantities, TIME, *model.compartments]
        self.warnings: list[str] = []
        self.trips: dict[tuple[Path, str], tuple[Any, Any, list[str]]] = {}

    def coupling(self, name: str, entry: Any) -> Coupling:
        key = f"couplings.{name}"
        self._require_free(name, key)
        table = as_table(entry, key, KEYS)
        _require_fitting_keys(table, key)
        coupling = Coupling(name, self._field(required(table, "of", key, '"I"'), f"{key}.of"))
        if "delay" in table:
            coupling = replace(coupling, delay=self._number(table["delay"], f"{key}.delay"))
        if "history" in table:
            coupling = replace(coupling, history=self._history(table["history"], f"{key}.history"))
        if "range" in table:
            return replace(coupling, kind="range", range=self._number(table["range"], f"{key}.range"))
        if "kernel" in table:
            return self._with_kernel(coupling, table["kernel"], f"{key}.kernel")
        if "over" in table:
            return self._with_mean(coupling, table["over"], f"{key}.over")
        return self._with_trips(coupling, table, key) if "commuting" in table else coupling

    def _require_free(self, name: str, key: str) -> None:
        require_name(name, key)
        taken = {
            "a compartment": self.model.compartments,
            "a definition": self.model.definitions,
            "a parameter, or a field of the mesh": self.parameters.quantities,
        }
        for what, names in taken.items():
            if name in names:
                raise InputError(f"{key}: '{name}' is already {what}. Give the coupling another name.")

    def _field(self, entry: Any, key: str) -> sympy.Expr:
        expression = self.model.parse(entry, key)
        require_known([expression], key, [*self.known, *self.names], self.model)
        return expression

    def _history(self, entry: Any, key: str) -> sympy.Expr:
        expression = self._field(entry, key)
        for name in sorted(names_in(expression).intersection(self.names)):
            raise InputError(
                f"{key}: uses the coupling {name}. Write it with t, parameters and compartments, which "
                "stand for their values at the start."
            )
        return expression

    def _number(self, entry: Any, key: str) -> sympy.Expr:
        expression = self._field(entry, key)
        self._require_constant(names_in(expression), key, "Give a number, or a parameter that is one.")
        value = float(self.parameters.evaluate(expression))
        if not 0 <= value < np.inf:
            raise InputError(f"{key}: is {value:g}. Give a finite number that is 0 or more.")
        return expression

    def _require_constant(self, names: frozenset[str], key: str, mend: str) -> None:
        for name in sorted(names - self.parameters.constants.keys()):
            raise InputError(f"{key}: must be the same everywhere and at all times, but uses {name}. {mend}")

    def _with_kernel(self, coupling: Coupling, entry: Any, key: str) -> Coupling:
        mesh = self._mesh(key)
        kernel = parse(entry, key, {**self.model.definitions, "r": DISTANCE})
        if "r" not in self.known:  # then a definition's r is the distance too
            kernel = kernel.xreplace({sympy.Symbol("r"): DISTANCE})
        require_known([kernel], key, [*self.known, *self.names, DISTANCE.name], self.model)
        mend = "Write it with the distance r and numbers, and move other factors to `of` or the reaction."
        self._require_constant(names_in(kernel) - {DISTANCE.name}, key, mend)
        coupling = replace(coupling, kind="kernel", kernel=kernel)
        with located(key):
            warnings = check_kernel(coupling.profile(self.parameters.constants), mesh)
        self.warnings += [f"{key}: {warning}" for warning in warnings]
        return coupling

    def _with_mean(self, coupling: Coupling, entry: Any, key: str) -> Coupling:
        over = as_text(entry, key)
        if over == "domain":
            return replace(coupling, kind="domain")
        if over != "region":
            raise InputError(f"{key}: is '{over[:50]}'. {suggestion(over, ('domain', 'region', 'groups'))}")
        mesh = self._mesh(key)
        with located(key):
            regions, warnings = separate_regions(mesh, list(mesh.regions))
        self.warnings += [f"{key}: {warning}" for warning in warnings]
        return replace(coupling, kind="region", regions=regions)

    def _with_trips(self, coupling: Coupling, table: Table, key: str) -> Coupling:
        among = self._field(required(table, "among", key, '"S + I + R"'), f"{key}.among")
        options, key = table_options(table, key), f"{key}.commuting"
        path, mesh = self.folder / as_text(table["commuting"], key), self._mesh(key)
        with located(key):
            if (source := (path, repr(options))) not in self.trips:  # every group reads the same table
                self.trips[source] = read_trips(path, mesh, options)
            regions, trips, warnings = self.trips[source]
        self.warnings += [f"{key}: {warning}" for warning in warnings]
        return replace(coupling, kind="commuting", among=among, regions=regions, trips=trips)

    def _mesh(self, key: str) -> Mesh:
        if self.parameters.mesh is None:
            raise InputError(f"{key}: needs a mesh, but the case is well mixed. Add a [domain].")
        return self.parameters.mesh


def _require_fitting_keys(table: Table, key: str) -> None:
    if "contacts" in table or table.get("over") == "groups":  # else [groups] would have written it out
        raise InputError(
            f"{key}: mixes the groups, so it cannot stand inside {{ groups = ... }}. Write one coupling, and "
            "give its keys by group, as in of = { groups = ... }."
        )
    reaches = [name for name in REACHES if name in table]
    if len(reaches) > 1:
        raise InputError(
            f"{key}: has both {reaches[0]} and {reaches[1]}. Keep one. To apply both, let a second "
            "coupling take this one as its `of`."
        )
    for name, needed in _NEEDS.items():
        if name in table and needed not in table:
            raise InputError(f"{key}.{name}: has no effect without `{needed}`. Add that, or delete this.")
    if not reaches and "delay" not in table:
        raise InputError(
            f"{key}: needs one of {', '.join(REACHES)} or delay. A value that is taken here and now "
            "belongs under [define]."
        )
