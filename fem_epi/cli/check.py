"""Read and validate a case or a mesh without solving, and describe it."""

import argparse
from typing import TYPE_CHECKING, Any

from fem_epi.cli.common import add_case_arguments, case_or_mesh, print_json, print_table, print_warnings

if TYPE_CHECKING:
    from fem_epi.case.case import Case
    from fem_epi.domain.mesh import Mesh

EXAMPLE = "fem-epi check outbreak"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser, or_mesh=True)


def execute(arguments: argparse.Namespace) -> None:
    from fem_epi.case.cautions import cautions

    case, mesh = case_or_mesh(arguments)
    warnings = cautions(case) if case else list(mesh.warnings if mesh else ())
    print_warnings(warnings)
    if arguments.json:
        print_json({**mesh_facts(mesh), **(_case_facts(case) if case else {}), "warnings": warnings})
        return
    if case:
        print(case.title)
    print_mesh(mesh)
    if case:
        _print_case(case)


def mesh_facts(mesh: "Mesh | None") -> dict[str, Any]:
    """A well-mixed model counts as one node of measure 1."""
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
        "fields": list({**mesh.point_fields, **mesh.cell_fields}),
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
    from fem_epi.fem.integrals import Integrals

    totals = dict(zip(case.compartments, Integrals(case.mesh).integrate(case.initial), strict=True))
    return {"title": case.title, "model": model_facts(case.model), "totals": totals}


def _print_case(case: "Case") -> None:
    from fem_epi.cli.models import print_model

    print_model(case.model)
    parameters, totals = case.parameters, _case_facts(case)["totals"]
    if names := list(case.document.get("parameters", {})):
        print_table(
            ["parameter", "value"],
            ([name, parameters.constants.get(name, _varies(case, name))] for name in names),
        )
    diffusion = [float(d) if d.is_number else d for d in case.diffusion]
    print_table(
        ["compartment", "diffusion", "starting total"], zip(totals, diffusion, totals.values(), strict=True)
    )
    if time := case.time:
        print(f"Time: 0 to {time.end:g}, output every {time.every:g}, tolerance {time.tolerance:g}.")


def _varies(case: "Case", name: str) -> str:
    ways = {"space": case.parameters.spatial, "time": case.parameters.temporal}
    return "varies in " + " and ".join(way for way, names in ways.items() if name in names)
