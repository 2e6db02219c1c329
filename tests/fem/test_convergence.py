"""Manufactured solutions: SymPy derives the sources and fluxes that make a chosen solution exact."""

from dataclasses import replace

import numpy as np
import pytest
import skfem
import sympy

from fem_epi import make_case, read_mesh, simulate
from fem_epi.domain.mesh import outer_facets
from fem_epi.domain.shapes import interval
from fem_epi.files import shipped_folder
from tests.builders import unstructured

x, y, z, t, S, I = sympy.symbols("x y z t S I")
END = 0.2


def _manufactured(dimension):
    """Nonlinear coupling, diffusion that depends on the state and on x, and a flux through x = 1."""
    axes = (x, y, z)[:dimension]
    across = sympy.Mul(*(sympy.cos(sympy.pi * axis) for axis in axes[1:]))
    exact = {S: 2 + sympy.exp(-t) * sympy.cos(2 * x) * across, I: 1 + (1 + t) * x**2 * across / 2}
    reactions = {S: -S * I / (1 + I), I: S * I / (1 + I) - I}
    diffusion = {S: (S + I) / 4, I: (1 + x) / 2}
    equations, flux = {}, {}
    for name, u in exact.items():
        d = diffusion[name].subs(exact)
        source = u.diff(t) - sum((d * u.diff(axis)).diff(axis) for axis in axes) - reactions[name].subs(exact)
        equations[str(name)], flux[str(name)] = str(reactions[name] + source), str(d * u.diff(x))
    tables = {
        "diffusion": {str(name): str(d) for name, d in diffusion.items()},
        "initial": {str(name): str(u.subs(t, 0)) for name, u in exact.items()},
        "boundary": {"far": flux},
        "time": {"end": END, "every": END, "tolerance": 1e-4},
    }
    return {"compartments": ["S", "I"], "equations": equations}, tables, exact


def _l2_errors(mesh, model, tables, exact):
    facets = outer_facets(mesh.cells)
    mesh = replace(mesh, boundaries={"far": facets[np.isclose(mesh.points[facets, 0], 1).all(axis=1)]})
    result = simulate(make_case(model, domain=mesh, **tables))
    dimension = mesh.dimension
    grid = (skfem.MeshTri, skfem.MeshTet)[dimension - 2](
        result.mesh.points.T[:dimension], result.mesh.cells.T
    )
    basis = skfem.Basis(grid, grid.elem(), intorder=4)
    points = np.asarray(basis.global_coordinates())
    for u, values in zip(exact.values(), result.final.T, strict=True):
        truth = sympy.lambdify((x, y, z)[:dimension], u.subs(t, END))(*points)
        yield np.sqrt(((np.asarray(basis.interpolate(values)) - truth) ** 2 * basis.dx).sum())


@pytest.mark.parametrize(
    ("dimension", "sizes", "bound"),
    [
        (2, (1 / 8, 1 / 16, 1 / 32), 2e-3),
        pytest.param(3, (1 / 10, 1 / 16, 1 / 26), 5e-3, marks=pytest.mark.slow),
    ],
)
def test_second_order_on_unstructured_meshes(dimension, sizes, bound):
    meshes, problem = [unstructured(dimension, size) for size in sizes], _manufactured(dimension)
    errors = np.array([list(_l2_errors(mesh, *problem)) for mesh in meshes])
    spacing = [len(mesh.cells) ** (-1 / dimension) for mesh in meshes]
    assert np.polyfit(np.log(spacing), np.log(errors), 1)[0] == pytest.approx([2, 2], abs=0.15)
    assert errors[-1].max() < bound


HEAT = {"compartments": ["U"], "equations": {"U": "0"}}


def test_a_spherical_harmonic_decays_at_its_eigenvalue():
    sphere = read_mesh(shipped_folder() / "meshes" / "sphere.vtu")
    case = make_case(HEAT, domain=sphere, diffusion={"U": 0.5}, initial={"U": "1 + z"}, time={"end": 1})
    assert simulate(case).final[:, 0] == pytest.approx(1 + np.exp(-1) * sphere.points[:, 2], abs=2e-3)


def test_diffusion_may_jump_at_a_border():
    """A steady flux of 1 needs the slope 1/d on each side, which linear elements hold exactly."""
    mesh = replace(interval([0, 2], 10), regions={"slow": np.arange(5)})
    case = make_case(
        HEAT,
        domain=mesh,
        diffusion={"U": {"regions": {"slow": 0.1}, "default": 10}},
        boundary={"all": {"U": "-U"}, "left": {"U": 1}},
        time={"end": 1000},
    )
    assert simulate(case).final[[0, 5, 10], 0] == pytest.approx([11.1, 1.1, 1], rel=1e-6)
