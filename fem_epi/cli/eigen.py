"""The lowest eigenvalues of the Laplacian with no flux through the boundary, with error estimates."""

import argparse
import math
from pathlib import Path
from typing import TYPE_CHECKING

from fem_epi.cli.common import add_case_arguments, case_or_mesh, print_json, print_table, print_warnings

if TYPE_CHECKING:
    from fem_epi.analysis.spectrum.eigenpairs import Eigenpairs
    from fem_epi.domain.mesh import Mesh

EXAMPLE = "fem-epi eigen meshes/lombardy.vtu -k 50 -o modes.vtu"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser, or_mesh=True)
    parser.add_argument("-k", type=int, default=20, help="how many, zeros included (default 20)")
    parser.add_argument("-o", "--output", type=Path, metavar="FILE.vtu", help="write the modes for ParaView")


def execute(arguments: argparse.Namespace) -> None:
    from fem_epi.analysis.spectrum.eigenpairs import neumann_eigenpairs
    from fem_epi.cli.mesh_fields import require_field_file, write_fields

    mesh, source, warnings = _read(arguments)
    if arguments.output:
        require_field_file(arguments.output, source)
    pairs = neumann_eigenpairs(mesh, arguments.k)
    warnings += pairs.warnings
    print_warnings(warnings)
    if arguments.output:
        digits = len(str(len(pairs.eigenvalues) - 1))
        write_fields(mesh, arguments.output, {f"mode_{j:0{digits}}": u for j, u in enumerate(pairs.modes.T)})
    if arguments.json:
        keys = ("eigenvalues", "errors", "method", "element")
        print_json({key: getattr(pairs, key) for key in keys} | {"warnings": warnings})
    else:
        _print(mesh, pairs, arguments.output)


def _read(arguments: argparse.Namespace) -> tuple["Mesh", Path | None, tuple[str, ...]]:
    """The mesh, the file that it came from, and any warnings."""
    from fem_epi.cli.mesh_fields import mesh_file
    from fem_epi.errors import InputError

    case, mesh = case_or_mesh(arguments)
    if mesh is None:
        raise InputError(f"{arguments.case}: a well-mixed model has no eigenvalues. Add a [domain] table.")
    return mesh, mesh_file(case) if case else arguments.case, mesh.warnings


def _print(mesh: "Mesh", pairs: "Eigenpairs", output: Path | None) -> None:
    pieces = f" in {mesh.components} pieces" if mesh.components > 1 else ""
    print(f"Neumann eigenvalues{' (per km²)' if mesh.crs else ''} of {len(mesh.points):,} nodes{pieces}")
    print(f"{pairs.element.capitalize()} elements, {len(pairs.coefficients):,} unknowns; {pairs.method}.")
    rows = [
        (
            j,
            f"{value:.10g}",
            f"{error:.1e}" if value else "0",
            f"{math.tau / value**0.5:.4g}" if value else "",
        )
        for j, (value, error) in enumerate(zip(pairs.eigenvalues, pairs.errors, strict=True))
    ]
    print_table(("mode", "eigenvalue", "error", "wavelength"), rows)
    if output:
        print(f"Wrote the modes to {output}.")
