"""Read and validate a case or a mesh without solving, and describe it."""

import argparse
from textwrap import shorten
from typing import TYPE_CHECKING, Any

from fem_epi.cli.check_groups import group_facts, print_campaigns, print_groups, print_typed_model
from fem_epi.cli.common import add_case_arguments, case_or_mesh, print_json, print_table, print_warnings

if TYPE_CHECKING:
    from fem_epi.case.case import Case
    from fem_epi.domain.mesh import Mesh
    from fem_epi.presentation.notation import Named, Phrase

EXAMPLE = "fem-epi check outbreak"
_LONGEST = 90  # letters of a value


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser, or_mesh=True)


def execute(arguments: argparse.Namespace) -> None:
    from fem_epi.case.cautions import cautions
    from fem_epi.studies import CASE_TABLES

    case, mesh = case_or_mesh(arguments)
    warnings = cautions(case) if case else list(mesh.warnings if mesh else ())
    data: list[dict[str, Any]] = []
    if case and "fit" in case.document:
        from fem_epi.cli.check_data import data_facts, print_data

        data, notes = data_facts(case)
        warnings += notes
    if case and case.document.keys() & CASE_TABLES:
        from fem_epi.studies.checking import check_studies

        warnings += check_studies(case)
    print_warnings(warnings)
    if arguments.json:
        facts = _case_facts(case) | {"data": data} if case else {}
        print_json({**mesh_facts(mesh), **facts, "warnings": warnings})
        return
    if case:
        print(case.title)
    print_mesh(mesh)
    if case:
        _print_case(case)
    if data:
        print_data(data)


def mesh_facts(mesh: "Mesh | None") -> dict[str, Any]:
    """A well-mixed model counts as one node of measure 1."""
    from fem_epi.domain.fields import field_names

    if mesh is None:
        sizes = {"nodes": 1, "cells": 0, "dimension": 0, "measure": 1.0, "components": 1}
        return {**sizes, "regions": [], "boundaries": [], "fields": [], "crs": None, "repairs": []}
    return {
        "nodes": len(mesh.points),
        "cells": len(mesh.cells),
        "dimension": mesh.dimension,
        "measure": mesh.measure,
        "components": mesh.components,
        "regions": list(mesh.regions),
        "boundaries": list(mesh.boundaries),
        "fields": field_names(mesh),
        "crs": mesh.crs,
        "repairs": list(mesh.repairs),
    }


def print_mesh(mesh: "Mesh | None") -> None:
    if mesh is None:
        print("Domain: none; the model is well mixed.")
        return
    facts = mesh_facts(mesh)
    cells, measure = (("segments", "length"), ("triangles", "area"), ("tetrahedra", "volume"))[
        mesh.dimension - 1
    ]
    pieces = "one piece" if mesh.components == 1 else f"{mesh.components} separate pieces"
    size = f"{measure} {mesh.measure:.7g}{' km²' if mesh.crs else ''}"
    print(f"Mesh: {facts['nodes']:,} nodes, {facts['cells']:,} {cells}, {size}, {pieces}.")
    for kind in ("regions", "boundaries", "fields"):
        if facts[kind]:
            print(f"  {kind}: {', '.join(facts[kind])}")
    for repair in mesh.repairs:
        print(f"  repaired: {repair}")


def _case_facts(case: "Case") -> dict[str, Any]:
    from fem_epi.cli.models import model_facts

    listed = {
        key: [{"of": each.subject, "formula": str(each), "meaning": each.meaning} for each in phrases]
        for key, phrases in _phrases(case, typed=False).items()
    }
    facts = {"title": case.title, "model": model_facts(case.model), "totals": _totals(case), **listed}
    return facts | ({"groups": group_facts(case)} if case.groups else {})


def _totals(case: "Case") -> dict[str, float]:
    from fem_epi.fem.integrals import Integrals

    return dict(zip(case.compartments, Integrals(case.mesh).integrate(case.start), strict=True))


def _phrases(case: "Case", typed: bool) -> dict[str, list["Phrase"]]:
    from fem_epi.case.building import resolved
    from fem_epi.case.groups.entries import mixes_groups
    from fem_epi.presentation import notation
    from fem_epi.strict_json import plain

    tables, names = plain(resolved(case)), case.compartments
    if typed and "typed" in tables:  # once for all groups
        tables, names = tables["typed"], tuple(dict.fromkeys([*case.model.typed["compartments"], *names]))
        tables["couplings"] = {
            n: each for n, each in tables.get("couplings", {}).items() if not mixes_groups(each)
        }
    return {
        "terms": [phrase for name in names for phrase in notation.terms(tables, name)],
        "couplings": list(notation.couplings(tables)),
        "counts": list(notation.counts(tables)),
        "conditions": list(notation.boundary_conditions(tables)),
    }


def _print_case(case: "Case") -> None:
    from fem_epi.cli.models import print_model

    if case.expanded is None:
        print_model(case.model)
    else:
        print_typed_model(case)
    phrases = _phrases(case, typed=True)
    if phrases["terms"]:
        terms = (
            [f"{each.subject}'", f"{'' if each.subtracted else '+'}{each}", each.meaning]
            for each in phrases["terms"]
        )
        print("Movement, which adds to those equations:")
        print_table(next(terms), terms)
    for kind in ("couplings", "counts"):
        if phrases[kind]:
            print(
                f"{kind.capitalize()}:", *(f"{each}  ({each.meaning})" for each in phrases[kind]), sep="\n  "
            )
    if case.mesh is not None:
        conditions = [f"{each.subject}: {each}  ({each.meaning})" for each in phrases["conditions"]]
        print(
            f"Boundary{' (nobody crosses it elsewhere):' if conditions else ': nobody crosses it.'}",
            *conditions,
            sep="\n  ",
        )
    _print_values(case, [named for part in phrases.values() for each in part for named in each.named])
    print_groups(case)
    print_campaigns(case)
    if time := case.time:
        dates = " ({} to {})".format(*time.calendar.texts([0, time.end])) if time.start else ""
        span = f"0 to {time.end:g} {time.unit}".strip() + dates
        print(f"Time: {span}, output every {time.every:g}, tolerance {time.tolerance:g}.")


def _print_values(case: "Case", named: list["Named"]) -> None:
    from fem_epi.presentation.notation import written

    rows: list[tuple[str, object]] = []
    for name, entry in case.document.get("parameters", {}).items():
        rows.append((name, case.parameters.constants.get(name, f"{_varies(case, name)}{written(entry)}")))
    rows += [(symbol, written(entry)) for symbol, entry in named]
    print("Values:")
    if rows:
        print_table(
            ["parameter", "value"], ([n, shorten(v, _LONGEST) if isinstance(v, str) else v] for n, v in rows)
        )
    totals: dict[str, float] = {}
    for name, total in _totals(case).items():
        bare = case.groups.split(name)[0] if case.groups else name
        totals[bare] = totals.get(bare, 0.0) + total
    print_table(["compartment", "starting total"], totals.items())


def _varies(case: "Case", name: str) -> str:
    ways = {"space": case.parameters.spatial, "time": case.parameters.temporal}
    found = " and ".join(way for way, names in ways.items() if name in names)
    return found and f"varies in {found}: "
