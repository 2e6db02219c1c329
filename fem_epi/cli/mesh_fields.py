"""The `-o FILE.vtu` of the commands that write fields on a mesh."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.vtu import write_mesh
from fem_epi.errors import InputError


def mesh_file(case: Case) -> Path | None:
    source = case.document.get("domain", {}).get("mesh")
    return case.folder / source if isinstance(source, str) else None


def require_field_file(output: Path, source: Path | None) -> None:
    """Refuse, before the work is done, a file that cannot be written or is the mesh that was read."""
    if output.suffix.lower() != ".vtu" or output.is_dir():
        raise InputError(f"{output}: -o writes one VTU file. Give a file name that ends in .vtu.")
    if not output.parent.is_dir():
        raise InputError(f"{output}: there is no folder {output.parent}. Create it, or choose another.")
    if source is not None and output.exists() and output.samefile(source):
        raise InputError(f"{output}: this is the mesh that was read. Give -o another name.")


def write_fields(mesh: Mesh, output: Path, fields: Mapping[str, Floats]) -> None:
    """The mesh with `fields` in place of its own fields on the nodes."""
    write_mesh(replace(mesh, point_fields={}), output, fields)
