"""Eigenvalues of the Laplacian with no flux through the boundary, and of a compartment's own diffusion."""

import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import sympy
from scipy import sparse

from fem_epi.analysis.spectrum.bands import BandContents, eigenvalues_in_band
from fem_epi.analysis.spectrum.laplacian import (
    Eigenpairs,
    Laplacian,
    district_pairs,
    first_pairs,
    require_count,
)
from fem_epi.analysis.spectrum.medium import Medium, own_medium
from fem_epi.case.case import Case
from fem_epi.case.terms.boundary import Fixed
from fem_epi.case.terms.diffusion import Diffusion
from fem_epi.domain.reading import as_mesh, read_mesh
from fem_epi.errors import InputError
from fem_epi.fem.system import System
from fem_epi.model.expressions import names_in

__all__ = ["BandContents", "Eigenpairs", "Laplacian", "eigenvalues_in_band", "neumann_eigenpairs"]


def neumann_eigenpairs(mesh: Any, k: int = 20) -> Eigenpairs:
    """Computes the lowest eigenvalues of -Δ with no flux through the boundary, and their modes.

    Args:
        mesh: a Mesh, the path of a mesh file, or a scikit-fem, meshio or PyVista mesh.
        k: how many, zeros included. A mesh with fewer unknowns gives all that it has.

    Returns:
        The `eigenvalues` in rising order, an estimate of their `errors`, and the `modes` at the nodes.
    """
    if mesh is None:
        raise InputError("a well-mixed model has no mesh, and so no eigenvalues. Add a [domain] table.")
    mesh = read_mesh(os.fspath(mesh)) if isinstance(mesh, str | os.PathLike) else as_mesh(mesh)
    return Laplacian(mesh).lowest(k)


def compartment_eigenpairs(case: Case, compartment: str, k: int) -> Eigenpairs:
    """Computes the eigenpairs of a compartment's own diffusion, with its fixed boundaries held at 0."""
    whole = own_medium(case, compartment)
    moving = whole.principal_rates[:, -1] * (1 if whole.density is None else whole.density) > 0
    if not moving.any():
        raise InputError(f"diffusion.{compartment}: is 0, so it has no modes. Name a compartment that moves.")
    if whole.mesh.mixed:
        pairs = first_pairs(_between_districts(case, compartment), require_count(k))
        return replace(pairs, warnings=tuple(_left_out(case, compartment, Medium(whole.mesh))))
    medium, nodes = whole.on_cells(moving)
    if not medium.has_spectrum:
        raise InputError(
            f"diffusion.{compartment}.tensor: gives no diffusion in one direction, so infinitely many "
            "eigenvalues are 0. Give that direction a little."
        )
    pairs = Laplacian(medium).lowest(k)
    modes = np.zeros((len(whole.mesh.points), len(pairs.eigenvalues)))
    modes[nodes] = pairs.modes
    warnings = [*pairs.warnings, *_left_out(case, compartment, whole)]
    if not moving.all():
        warnings.append(f"{compartment} does not move on {(~moving).sum():,} cells, which are left out.")
    return replace(pairs, modes=modes, warnings=tuple(warnings))


def _between_districts(case: Case, compartment: str) -> Eigenpairs:
    """Returns the eigenpairs of the very exchange that a run makes between well-mixed districts."""
    assert case.mesh is not None
    diffusions = tuple(term for term in case.terms if isinstance(term, Diffusion))
    system = System(replace(case, terms=diffusions))
    own = slice(case.compartments.index(compartment), None, len(case.compartments))
    density = system.evaluate([diffusions[own.start].density or sympy.S.One], 0.0, case.start)[:, 0]
    rates = system.transport_jacobian(0.0, case.start)[own, own]
    stiffness = -sparse.diags_array(system.mass) @ rates @ sparse.diags_array(density)
    return district_pairs(case.mesh, stiffness.tocsr(), system.mass * density)


def _left_out(case: Case, compartment: str, medium: Medium) -> Iterator[str]:
    for term in case.terms_of(compartment):
        if not isinstance(term, Diffusion | Fixed) and term.symbol(case.compartments) != {}:
            yield f"{term.key} is left out: these are the eigenvalues of diffusion alone. `stability` has it."
        if isinstance(term, Diffusion) and names_in(*term.expressions) & case.parameters.temporal:
            yield f"{term.key} varies in time, and is taken at t = 0."
    if any(np.ptp(each, axis=0).any() for each in (medium.tensor, medium.density) if each is not None):
        yield "The coefficients are taken as constant on each cell, and the errors do not cover that."
