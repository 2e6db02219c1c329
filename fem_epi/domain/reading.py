"""Getting a sound Mesh from a file or from another library's object."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from weakref import WeakSet

import numpy as np

from fem_epi.arrays import Indices
from fem_epi.domain import vtu
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError, located
from fem_epi.files import require_file
from fem_epi.interrupts import callers_errors_unchanged

_CHECKED: WeakSet[Mesh] = WeakSet()


def read_mesh(path: str | os.PathLike[str], weld: bool = True) -> Mesh:
    """Read a mesh file, split its cells into simplices and mend what can be mended.

    Args:
        path: a Gmsh, VTK, Medit or Abaqus file, or any other that meshio reads.
        weld: join the coincident nodes of touching parts. With False, such a cut stays a barrier.

    Returns:
        The mesh. Its `repairs` and `warnings` say what was changed and what deserves a look.

    Raises:
        InputError: the file is missing, damaged or ambiguous; the message gives the cause and the mend.
    """
    path = Path(path)
    require_file(path)
    mend = "Unless it is truncated, it is of a kind that is not supported. Export it as a Gmsh or VTU file"
    with callers_errors_unchanged(), located(path), _as_input_errors("cannot be read", mend):
        if vtu.is_ours(path):
            mesh = vtu.read_stored_mesh(path)
            return _checked(mesh) if _is_sound(mesh) else as_mesh(mesh)
        from fem_epi.domain.formats.dispatch import read_raw
        from fem_epi.domain.repair.build import build_mesh

        return _checked(build_mesh(read_raw(path), weld))


def as_mesh(source: Any, weld: bool = True) -> Mesh:
    """A sound Mesh from a path, a Mesh built by hand, or a mesh of scikit-fem, meshio or PyVista."""
    if isinstance(source, str | os.PathLike):
        return read_mesh(source, weld)
    if isinstance(source, Mesh) and source in _CHECKED:
        return source
    from fem_epi.domain.formats import objects
    from fem_epi.domain.repair.build import build_mesh

    with _as_input_errors("the mesh's arrays do not fit together", "Check their shapes and numbers"):
        if isinstance(source, Mesh):
            raw = objects.from_mesh(source)
        elif hasattr(source, "doflocs") and hasattr(source, "t"):
            raw = objects.from_skfem(source)
        elif hasattr(source, "cell_sets"):
            raw = objects.from_meshio(source)
        elif hasattr(source, "IsA"):
            from fem_epi.domain.formats.vtk_data import from_vtk

            raw = from_vtk(source.combine() if hasattr(source, "combine") else source)
        else:
            raise InputError(
                f"a {type(source).__name__} is not a mesh. Pass a path, a fem_epi.Mesh, or a mesh of "
                "scikit-fem, meshio or PyVista."
            )
        mesh = build_mesh(raw, weld)
    if isinstance(source, Mesh):  # sides that a repair has put out of step no longer count
        mesh = replace(mesh, mixed=source.mixed, border_values=dict(source.border_values))
    return _checked(mesh)


def _checked(mesh: Mesh) -> Mesh:
    _CHECKED.add(mesh)
    return mesh


def _is_sound(mesh: Mesh) -> bool:
    """The promises of the Mesh type that are cheap to check: enough for a file that we wrote."""
    nodes, cells = len(mesh.points), len(mesh.cells)

    def below(numbers: Indices, count: int) -> bool:
        return numbers.min(initial=0) >= 0 and numbers.max(initial=0) < count

    return bool(
        cells
        and 1 <= mesh.dimension <= 3
        and all(below(numbers, nodes) for numbers in (mesh.cells, *mesh.boundaries.values()))
        and all(below(numbers, cells) for numbers in mesh.regions.values())
        and all(values.shape == (nodes,) for values in mesh.point_fields.values())
        and all(values.shape == (cells,) for values in mesh.cell_fields.values())
        and np.abs(mesh.points).max() < 1e50
        and mesh.cell_measures.min() > 0
        and np.bincount(mesh.cells.ravel(), minlength=nodes).all()
    )


@contextmanager
def _as_input_errors(cause: str, mend: str) -> Iterator[None]:
    """Broken counts and numbers surface as these errors wherever they are first used."""
    try:
        with np.errstate(all="ignore"):
            yield
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot be read ({error.strerror or error}). Check its permissions.") from error
    except MemoryError as error:
        raise InputError(
            "too large for the memory here, or a count in it is wrong. Use a coarser mesh."
        ) from error
    except (ValueError, LookupError, OverflowError, TypeError) as error:
        raise InputError(f"{cause} ({' '.join(str(error).split())[:200]}). {mend}.") from error
