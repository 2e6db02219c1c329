"""The lowest eigenvalues of the Laplacian with no flux, or of one compartment's diffusion."""

import argparse
import math
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from fem_epi.cli.common import add_case_arguments, case_or_mesh, print_json, print_table, print_warnings
from fem_epi.errors import InputError

if TYPE_CHECKING:
    from fem_epi.analysis.spectrum.eigenpairs import Eigenpairs
    from fem_epi.case.case import Case
    from fem_epi.domain.mesh import Mesh

EXAMPLE = "fem-epi eigen meshes/lombardy.vtu -k 50 -o modes.vtu"
_PLAIN = (
    "These are the eigenvalues of the plain Laplacian with no flux, which is not how this case moves. "
    "For a compartment's own diffusion and fixed boundaries, add --compartment NAME."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser, or_mesh=True)
    parser.add_argument("-k", type=int, default=20, help="how many, zeros included (default 20)")
    parser.add_argument(
        "--compartment", metavar="NAME", help="use its own diffusion, with its tensor and fixed boundaries"
    )
    parser.add_argument("-o", "--output", type=Path, metavar="FILE.vtu", help="write the modes for ParaView")


def execute(arguments: argparse.Namespace) -> None:
    from fem_epi.analysis.spectrum.eigenpairs import compartment_eigenpairs, neumann_eigenpairs
    from fem_epi.cli.mesh_fields import mesh_file, require_field_file
    from fem_epi.domain.fields import from_sites, with_fields
    from fem_epi.domain.vtu import write_mesh

    case, mesh = _read(arguments)
    if arguments.output:
        require_field_file(arguments.output, mesh_file(case) if case else arguments.case)
    if case and arguments.compartment is not None:
        pairs = compartment_eigenpairs(case, arguments.compartment, arguments.k)
    else:
        pairs = neumann_eigenpairs(mesh, arguments.k)
    warnings = (*mesh.warnings, *pairs.warnings)
    if case and arguments.compartment is None and not all(term.plain for term in case.terms):
        warnings += (_PLAIN,)
    print_warnings(warnings)
    if arguments.output:
        digits = len(str(len(pairs.eigenvalues) - 1))
        modes = pairs.coefficients if mesh.mixed else mesh.sites.from_nodes(pairs.modes)
        fields = from_sites(mesh, {f"mode_{j:0{digits}}": u for j, u in enumerate(modes.T)})
        write_mesh(with_fields(replace(mesh, point_fields={}), fields), arguments.output)
    if arguments.json:
        keys = ("eigenvalues", "errors", "method", "element")
        print_json({key: getattr(pairs, key) for key in keys} | {"warnings": warnings})
    else:
        _print(mesh, pairs, arguments.compartment, arguments.output)


def _read(arguments: argparse.Namespace) -> tuple["Case | None", "Mesh"]:
    case, mesh = case_or_mesh(arguments)
    if mesh is None:
        raise InputError(f"{arguments.case}: a well-mixed model has no eigenvalues. Add a [domain] table.")
    if case is None and arguments.compartment is not None:
        raise InputError(f"--compartment: {arguments.case} is a mesh, which has none. Name a case instead.")
    return case, mesh


def _print(mesh: "Mesh", pairs: "Eigenpairs", compartment: str | None, output: Path | None) -> None:
    nodes = f"{len(mesh.points):,} nodes" + (f" in {mesh.components} pieces" if mesh.components > 1 else "")
    if compartment is None:
        print(f"Neumann eigenvalues{' (per km²)' if mesh.crs else ''} of {nodes}")
    else:
        print(f"The rates at which diffusion damps the modes of {compartment}, on {nodes}")
    print(f"{pairs.element.capitalize()} elements, {len(pairs.coefficients):,} unknowns; {pairs.method}.")
    rows = [
        (j, f"{value:.10g}", f"{error:.1e}", f"{math.tau / value**0.5:.4g}") if value else (j, "0", "0", "")
        for j, (value, error) in enumerate(zip(pairs.eigenvalues, pairs.errors, strict=True))
    ]
    header = ("mode", "eigenvalue", "error", "wavelength")[: 4 if compartment is None else 3]
    print_table(header, [row[: len(header)] for row in rows])
    if output:
        print(f"Wrote the modes to {output}.")
