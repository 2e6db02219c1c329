"""Problems as plain arrays for the peers. Nodes are renumbered as ours are, so they get the same locality."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

import fem_epi
from benchmarks.problems import FAMILIES, Problem
from fem_epi.fem.forms import stiffness
from fem_epi.files import write_atomically


def exported(problem: Problem, on_grid: bool = False) -> Path:
    path = problem.folder / ("grid.npz" if on_grid else "mesh.npz")
    if not path.exists():
        case = fem_epi.load_case(problem.case)
        matrix, arrays = _on_grid(problem, case) if on_grid else _on_mesh(case)
        arrays |= {"family": problem.family, "diffusion": [float(d) for d in case.diffusion]}
        indices, indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        np.savez(stream := io.BytesIO(), data=matrix.data, indices=indices, indptr=indptr, **arrays)
        write_atomically(path, stream.getvalue())
    return path


def _on_mesh(case: fem_epi.Case) -> tuple[sparse.csr_array, dict[str, Any]]:
    assert case.mesh is not None
    mesh, matrix = case.mesh, stiffness(case.mesh)
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    return matrix[order][:, order].sorted_indices(), {
        "order": order,
        "points": mesh.points[order],
        "cells": np.argsort(order)[mesh.cells],
        "mass": mesh.node_measures[order],
        "initial": case.initial[order].T.copy(),
    }


def _on_grid(problem: Problem, case: fem_epi.Case) -> tuple[sparse.csr_array, dict[str, Any]]:
    """py-pde's discrete problem: as many cell centres as the mesh has nodes, and central differences."""
    dimension, side = FAMILIES[problem.family].dimension, FAMILIES[problem.family].side
    count = round(len(case.initial) ** (1 / dimension))
    spacing = side / count
    gradient = sparse.diags_array([-1 / spacing, 1 / spacing], offsets=[0, 1], shape=(count - 1, count))
    matrix = line = gradient.T @ gradient
    for _ in range(dimension - 1):
        matrix = sparse.kronsum(matrix, line)
    corners = [[spacing / 2] * dimension, [side - spacing / 2] * dimension]
    domain = {"rectangle" if dimension == 2 else "box": corners, "cells": [count - 1] * dimension}
    centres = fem_epi.load_case(problem.case, {"domain": domain})
    assert centres.mesh is not None
    order = np.lexsort(centres.mesh.points.T[::-1])
    return sparse.csr_array(matrix), {
        "shape": [count] * dimension,
        "side": side,
        "mass": np.ones(len(order)),
        "initial": centres.initial[order].T.copy(),
    }
