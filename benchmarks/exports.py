"""Problems as plain arrays for the peers. Nodes are renumbered as ours are, so they get the same locality."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import eigsh

import fem_epi
from benchmarks.problems import FAMILIES, Problem
from fem_epi.arrays import Floats
from fem_epi.fem.forms import stiffness
from fem_epi.fem.system import System
from fem_epi.files import write_atomically


def exported(problem: Problem, on_grid: bool = False) -> Path:
    path = problem.folder / ("on-grid.npz" if on_grid else "on-mesh.npz")
    if not path.exists():
        case = fem_epi.load_case(problem.case)
        matrix, arrays = _on_grid(problem, case) if on_grid else _on_mesh(problem, case)
        arrays |= {"family": problem.family, "diffusion": [float(d) for d in case.diffusion]}
        arrays = dict.fromkeys(("density", "contact"), np.ones(len(arrays["mass"]))) | arrays
        arrays["radius"] = max(arrays["diffusion"]) * _radius(matrix, arrays["mass"] * arrays["density"])
        indices, indptr = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
        np.savez(stream := io.BytesIO(), data=matrix.data, indices=indices, indptr=indptr, **arrays)
        write_atomically(path, stream.getvalue())
    return path


def _radius(matrix: sparse.csr_array, mass: Floats) -> float:
    """The largest eigenvalue of matrix/mass, which limits an explicit step."""
    scale = sparse.diags_array(mass**-0.5)
    start = np.random.default_rng(0).normal(size=len(mass))
    return float(eigsh(scale @ matrix @ scale, 1, v0=start, tol=1e-3, return_eigenvectors=False)[0])


def _on_mesh(problem: Problem, case: fem_epi.Case) -> tuple[sparse.csr_array, dict[str, Any]]:
    assert case.mesh is not None
    mesh, matrix = case.mesh, stiffness(case.mesh)
    order = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    arrays = {
        "order": order,
        "points": mesh.points[order],
        "cells": np.argsort(order)[mesh.cells],
        "mass": mesh.node_measures[order],
        "initial": case.initial[order].T.copy(),
    }
    if problem.uneven:
        people = mesh.point_fields["population"]
        matrix = _relative(matrix, people)
        contact = System(case).coefficients(0.0).get("contact", 1.0) * np.ones(len(people))
        density = np.where(people > 0, people, 1.0)
        arrays |= {"density": density[order], "contact": contact[order], "tensors": _tensors(mesh, people)}
    return matrix[order][:, order].sorted_indices(), arrays


def _harmonic(here: Floats, there: Floats) -> Floats:
    return 2 * here * there / (here + there + 1e-300)


def _relative(matrix: sparse.csr_array, density: Floats) -> sparse.csr_array:
    """Each edge's weight times the harmonic mean of the density at its ends."""
    upper = sparse.triu(matrix, 1).tocoo()
    upper.data *= _harmonic(density[upper.row], density[upper.col])
    edges = upper + upper.T
    return sparse.csr_array(edges - sparse.diags_array(edges.sum(axis=1)))


def _tensors(mesh: fem_epi.Mesh, density: Floats) -> Floats:
    """The diffusion tensor of each triangle from which DOLFINx assembles the matrix of `_relative`."""
    tensors = np.zeros((len(mesh.cells), 2, 2))
    for turn in range(3):
        i, j, opposite = np.roll(mesh.cells, turn, axis=1).T
        a, b = (mesh.points[end, :2] - mesh.points[opposite, :2] for end in (i, j))
        weight = (a * b).sum(axis=1) / (4 * mesh.cell_measures**2) * _harmonic(density[i], density[j])
        tensors += np.einsum("c,cx,cy->cxy", weight, b - a, b - a)
    return tensors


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
