"""From a case's tables to a checked Case."""

from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from fem_epi import limits
from fem_epi.case import names
from fem_epi.case.case import Case
from fem_epi.case.couplings import in_use, read_couplings
from fem_epi.case.dates import dates_in, read_before_start
from fem_epi.case.domain import read_domain, with_mixing
from fem_epi.case.entries import read_quantity
from fem_epi.case.groups.cautions import with_group_cautions
from fem_epi.case.groups.groups import Groups
from fem_epi.case.initial import initial_quantities, initial_state
from fem_epi.case.overrides import Overrides, overridden
from fem_epi.case.parameters import Parameters, mesh_quantities
from fem_epi.case.quantities import Formula, Quantity, Sources, formulas
from fem_epi.case.sections import case_keys
from fem_epi.case.shorthand import read_model, written_out
from fem_epi.case.soundness import hold_boundaries, require_sound, term_cautions
from fem_epi.case.terms import sections
from fem_epi.case.terms.term import Term
from fem_epi.case.timeline import read_time
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError, located
from fem_epi.model.expressions import RANDOM, TIME, names_in
from fem_epi.model.lyapunov import read_functionals
from fem_epi.model.model import Model
from fem_epi.toml_tables import FORMAT, Table, as_table, as_text, require_format

_FLAT = 1e-9  # of a mesh's size: an extent below this is rounding


def build_case(document: Table, folder: Path, mesh: Mesh | None = None, model: Model | None = None) -> Case:
    """Returns the checked case. A `mesh` or a `model` that is given stands in for the document's own."""
    require_format(document)
    as_table(document, "", case_keys())
    source = read_model(document, folder, model)
    time = read_time(document["time"]) if "time" in document else None
    if mesh is None and "domain" in document:
        mesh = read_domain(document["domain"], folder)
    mesh = mesh and with_mixing(mesh, document.get("domain"))
    written = written_out(document, folder, mesh, *source)
    model, tables = written.model, written.tables or document
    if mesh is not None:
        with located("domain"):
            limits.require_memory(len(mesh.sites), mesh.dimension, len(model.compartments))
    title = as_text(document.get("title", model.title), "title")
    starts = as_table(tables.get("initial", {}), "initial", model.compartments)
    names.require_free_names(as_table(tables.get("parameters", {}), "parameters"), model)

    sources = Sources(folder, time.calendar, time.end) if time else Sources(folder)
    coupled = list(as_table(tables.get("couplings", {}), "couplings"))
    reader = _Coefficients(tables, model, mesh, sources, coupled)
    for key, expression in (item for each in written.campaigns for item in each.numbers.items()):
        reader.require_known([expression], key, with_compartments=False)
    terms, counts = reader.read_terms(tables), reader.counts(tables.get("counts", {}), written.groups)
    quantities = initial_quantities(starts, model, mesh, sources)
    for name, quantity in quantities.items():
        reader.require_known(formulas(quantity), f"initial.{name}", with_compartments=True)
    warnings = [*(mesh.warnings if mesh else ()), *written.warnings]
    warnings += names.require_used(document, model, written.original, written.groups)
    names.require_model_values(model, [*reader.known, *coupled])
    read_functionals(model, [*reader.known, *coupled])

    parameters = Parameters(reader.quantities, mesh, model.compartments)
    parameters.at(0.0, reader.quantities)
    initial, notes = initial_state(starts, quantities, model, parameters, folder)
    couplings, remarks = read_couplings(tables.get("couplings", {}), model, parameters, folder)
    couplings, idle = in_use(couplings, [*model.reactions, *(model.new_infections or ()), *counts.values()])
    warnings += [*sources.warnings, *notes, *remarks, *idle]
    warnings += [warning for each in written.campaigns for warning in each.check(parameters)]
    parts = counts, couplings, written.tables, written.groups, written.campaigns
    case = Case(title, mesh, initial, (), model, parameters, terms, time, dict(document), folder, *parts)
    hold_boundaries(case)
    require_sound(case)
    return replace(case, warnings=with_group_cautions(case, [*warnings, *term_cautions(case)]))


def vary(case: Case, overrides: Overrides | None = None, mesh: Mesh | None = None) -> Case:
    """Returns `case` with other entries, or on another `mesh`. Only what changes is read again."""
    document = overridden(case.document, overrides)
    changed = {key for key, entry in document.items() if entry is not case.document.get(key)}
    mesh = mesh or (None if "domain" in changed else case.mesh)
    return build_case(document, case.folder, mesh, None if changed & {"model", "define"} else case.model)


def resolved(case: Case) -> dict[str, Any]:
    """Returns the case as plain data, with the model, groups and campaigns written out, and the defaults.

    With either of the last two, `typed` holds the tables as they were typed.
    """
    document = {"format": FORMAT, **case.tables, "title": case.title, "model": case.model.table}
    if case.time is not None:
        document["time"] = case.time.table
    if case.expanded is not None:
        document["typed"] = {**case.document, "model": case.model.typed}
    if case.groups is not None:
        document["groups"] = case.groups.stored
    return _described(document)


def _described(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _described(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    if isinstance(value, str | int | float | Path | np.generic | date) or (
        np.size(value) < 10 and hasattr(value, "tolist")
    ):
        return value
    return f"<{type(value).__name__} given in Python>"


class _Coefficients:
    """Reads the parameters, and then the entries that may use them."""

    def __init__(
        self, document: Table, model: Model, mesh: Mesh | None, sources: Sources, coupled: list[str]
    ) -> None:
        self.model, self.mesh, self.axes = model, mesh, _axes(mesh)
        self.sources, self.coupled = sources, coupled
        self.terms: list[Term] = []
        typed, dates = document.get("parameters", {}), dates_in(document, model, sources.calendar)
        self.known = [
            *typed,
            TIME,
            *(n for n in mesh_quantities(mesh) if n not in model.compartments),
            *dates,
        ]
        self.quantities: dict[str, Quantity] = {name: Formula(time) for name, time in dates.items()}
        past = read_before_start(document, model)
        for name, entry in typed.items():
            own = replace(sources, keeps_past=name in past)
            self.quantities[name] = read_quantity(entry, f"parameters.{name}", model.parse, mesh, own)
            self.require_known(formulas(self.quantities[name]), f"parameters.{name}", with_compartments=False)

    def require_known(self, expressions: list[sympy.Expr], key: str, with_compartments: bool) -> None:
        known = [*self.known, *self.model.compartments] if with_compartments else self.known
        if key.startswith("initial."):
            known = [*known, *(name for name in names_in(*expressions) if name.startswith(RANDOM))]
        if key.startswith("counts."):
            known = [*known, *self.coupled]
        for name in sorted(names_in(*expressions).intersection(self.coupled).difference(known)):
            raise InputError(
                f"{key}: uses the coupling {name}, which only reactions and counts can. Move that part there."
            )
        names.require_known(expressions, key, known, self.model)

    def coefficient(self, entry: Any, key: str) -> sympy.Expr:
        """An entry as an expression. A table or an array becomes a parameter named by its key."""
        quantity = read_quantity(entry, key, self.model.parse, self.mesh, self.sources)
        self.require_known(formulas(quantity), key, with_compartments=isinstance(quantity, Formula))
        if isinstance(quantity, Formula):
            return quantity.expression
        return self.field(key, quantity)

    def field(self, key: str, quantity: Quantity) -> sympy.Symbol:
        self.quantities[key] = quantity
        return sympy.Symbol(key)

    def read_terms(self, document: Table) -> tuple[Term, ...]:
        for section, read in sections().items():
            self.terms.extend(list(read(document.get(section, {}), self)))
        if self.mesh is not None and self.mesh.mixed:
            for term in (term for term in self.terms if not term.joins_districts):
                raise InputError(
                    f"{term.key}: does not go with domain.mixed_by_region, since it acts on the places "
                    "within a district. Remove one of the two."
                )
        return tuple(self.terms)

    def counts(self, entry: Any, groups: Groups | None) -> dict[str, sympy.Expr]:
        table = as_table(entry, "counts")
        for name in table:
            names.require_count_name(name, groups)
        return {name: self.coefficient(rate, f"counts.{name}") for name, rate in table.items()}


def _axes(mesh: Mesh | None) -> int:
    """How many coordinates it needs: 1 along x, 2 on a plane of constant z, and else 3."""
    if mesh is None:
        return 0
    extent = np.ptp(np.ascontiguousarray(mesh.points.T), axis=1)
    return max(mesh.dimension, int(np.flatnonzero(extent > _FLAT * extent.max()).max()) + 1)
