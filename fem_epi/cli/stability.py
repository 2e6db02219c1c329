"""R0, the equilibria, and whether each is stable on this domain."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from fem_epi.cli.common import add_case_arguments, print_json, print_warnings

if TYPE_CHECKING:
    from fem_epi.analysis.results import Stability
    from fem_epi.arrays import Floats
    from fem_epi.case.case import Case

EXAMPLE = "fem-epi stability outbreak --set parameters.beta=0.4 -k 10"
_MODES = 20


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)
    parser.add_argument("-k", type=int, help="list this many modes; the verdict always covers all")
    parser.add_argument("--details", action="store_true", help="print every mode, check and note")
    add_time_argument(parser)
    parser.add_argument(
        "-o", "--output", type=Path, metavar="FILE.vtu", help="write the risk map and the steady states"
    )
    parser.add_argument(
        "--latex", type=Path, metavar="FILE.tex", help="write the system, R0 and the matrices in LaTeX"
    )


def add_time_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--at",
        type=float,
        default=0.0,
        metavar="TIME",
        help="when to freeze varying coefficients (default 0)",
    )


def execute(arguments: argparse.Namespace) -> None:
    from fem_epi.analysis.global_stability.assessment import assess
    from fem_epi.analysis.stability import stability
    from fem_epi.analysis.wording.json_document import stability_report
    from fem_epi.case.loading import case_file, load_case
    from fem_epi.cli.mesh_fields import mesh_file, require_field_file, write_fields
    from fem_epi.cli.stability_details import print_details
    from fem_epi.cli.stability_global import print_global
    from fem_epi.cli.stability_text import print_stability
    from fem_epi.domain.fields import from_sites, with_fields
    from fem_epi.errors import InputError, located

    case = load_case(arguments.case, arguments.overrides)
    print_warnings(case.warnings)
    if arguments.output:
        if case.mesh is None:
            raise InputError(f"{arguments.case}: a well-mixed model has no map for -o. Add a [domain] table.")
        require_field_file(arguments.output, mesh_file(case))
    if arguments.latex and arguments.latex.suffix.lower() != ".tex":
        raise InputError(
            f"--latex: {arguments.latex} must end in .tex, so that no other file is overwritten."
        )
    with located(case_file(arguments.case)):
        result = stability(case, _MODES if arguments.k is None else arguments.k, arguments.at)
        overall = assess(case, result, arguments.at)
    if arguments.output and case.mesh is not None:
        fields = from_sites(case.mesh, _fields(case, result))
        write_fields(with_fields(case.mesh, fields), arguments.output, fields.on_nodes)
    if arguments.latex:
        _write_latex(case, result, arguments.latex)
    if arguments.json:
        print_json(stability_report(result) | {"global": overall, "warnings": case.warnings})
        return
    if arguments.details:
        print_details(case, result)
        print()
        print_global(overall)
    else:
        print_stability(case, result, overall, all_modes=arguments.k is not None)
    if arguments.output:
        print(f"\nWrote the risk map and the steady states to {arguments.output}.")
        if result.branching.by_site is None:
            print(f"It has no field dying_out. {result.branching.reason}")
    if arguments.latex:
        print(f"\nWrote {arguments.latex}; pdflatex compiles it.")


def _write_latex(case: "Case", result: "Stability", path: Path) -> None:
    from fem_epi.cli.stability_latex import latex_document
    from fem_epi.errors import InputError
    from fem_epi.files import write_atomically

    try:
        write_atomically(path, latex_document(case, result).encode("ascii"))
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}). Choose another place.") from error


def _fields(case: "Case", result: "Stability") -> dict[str, "Floats"]:
    """Returns the maps by site. With constant coefficients they are flat on each piece."""
    import numpy as np

    assert case.sites is not None
    pieces, fields = case.sites.pieces, dict(result.spatial.by_site) if result.spatial else {}
    if result.R0 and not result.spatial:
        leading = [piece.index for piece in result.pieces if np.isclose(piece.R0 or 0, result.R0)]
        fields["risk"] = 1.0 * np.isin(pieces, leading or pieces)
    if result.branching.by_site is not None:
        fields["dying_out"] = result.branching.by_site
    for number, each in enumerate(result.equilibria, 1):
        inside = np.ones(len(pieces)) if each.piece is None else pieces == each.piece
        fields |= each.fields(
            number, np.outer(inside, each.densities) if each.by_site is None else each.by_site
        )
    return fields
