"""What each term must do, against exact solutions."""

from dataclasses import replace

import numpy as np
import pytest
import skfem
from scipy.linalg import expm
from skfem.helpers import dot, grad

from fem_epi import Mesh, SolverError, make_case, read_mesh, simulate
from fem_epi.fem.system import System
from fem_epi.files import shipped_folder
from tests.builders import EVERY_TERM, SIRS, interval, unstructured
from tests.fem.manufactured import TERMS, error

HEAT = {"compartments": ["U"], "equations": {"U": "0"}}
PAIR = {"compartments": ["U", "V"], "equations": {"U": "0", "V": "0"}}


def _run(model=HEAT, *, end, tolerance=1e-3, **tables):
    return simulate(make_case(model, time={"end": end, "every": end / 4, "tolerance": tolerance}, **tables))


@pytest.mark.slow
@pytest.mark.parametrize("term", TERMS)
@pytest.mark.parametrize(("dimension", "sizes"), [(2, (16, 32, 64)), (3, (10, 16, 26))], ids=["2D", "3D"])
def test_second_order_on_unstructured_meshes(term, dimension, sizes):
    meshes = [unstructured(dimension, 1 / size) for size in sizes]
    errors, spacing = (
        [error(term, mesh) for mesh in meshes],
        [len(m.cells) ** (-1 / dimension) for m in meshes],
    )
    assert np.polyfit(np.log(spacing), np.log(errors), 1)[0] == pytest.approx(2, abs=0.15)


def test_the_jacobian_is_the_derivative_of_the_rate():
    system = System(make_case(SIRS, domain=unstructured(3, 0.34), **EVERY_TERM), renumber=True)
    state, vector = np.random.default_rng(0).random((2, *system.shape)) ** 3
    ahead, behind = (system.rate(0.3, state * (1 + step * vector)) for step in (1e-7, -1e-7))
    expected = (ahead - behind).ravel() / 2e-7
    found = system.jacobian(0.3, state) @ (state * vector).ravel()
    assert found == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())


def test_edge_fluxes_conserve_and_never_drain_an_empty_node():
    tables = {name: EVERY_TERM[name] for name in ("diffusion", "advection", "cross_diffusion")}
    system = System(make_case({**SIRS, "flows": ["S -> I: 0"]}, domain=unstructured(3, 0.25), **tables))
    random = np.random.default_rng(1)
    state = random.random(system.shape) ** 4 * (random.random(system.shape) < 0.7)
    rate = system.rate(0.3, state)
    assert np.abs(system.mass @ rate).max() < 1e-13 * (system.mass @ np.abs(rate)).min()
    assert rate[state == 0].min() >= -1e-13 * np.abs(rate).max()


def test_a_pulse_is_carried_without_smearing_and_leaves_by_the_outflow():
    """Upwinding alone would leave 0.58 of its height halfway."""
    result = _run(
        domain=interval(1, 200),
        diffusion={"U": 0},
        advection={"U": ["2*t"]},
        initial={"U": "exp(-((x - 0.25)/0.07)^2)"},
        boundary={"right": {"U": {"outflow": True}}},
        end=4 / 3,
    )
    x, balance = result.mesh.points[:, 0], result.summary["balance"]
    assert result.state(2)[:, 0] == pytest.approx(np.exp(-(((x - 0.25 - 4 / 9) / 0.07) ** 2)), abs=0.03)
    assert balance["boundary"] == pytest.approx(-0.07 * np.sqrt(np.pi), rel=1e-4)
    assert result.warnings == []


def test_a_step_makes_no_wiggles_and_a_wall_gathers_everyone():
    tables = {"domain": interval(1, 50), "diffusion": {"U": 1e-8}, "advection": {"U": [1]}}
    held = {"left": {"U": {"fixed": 1}}, "right": {"U": {"fixed": 0.5}}}
    assert _run(**tables, boundary=held, end=2, tolerance=0.1).fields["U"].max() < 1.02
    walled = _run(**tables, initial={"U": 1}, end=2, tolerance=0.1)
    assert walled.final[-1, 0] == pytest.approx(1 / 0.01, rel=1e-6)


def test_a_flow_follows_a_sphere_and_a_mesh_field_gives_it():
    sphere = read_mesh(shipped_folder() / "meshes" / "sphere.vtu")
    x, y, _ = sphere.points.T
    mesh = replace(sphere, point_fields={"wind_0": -y, "wind_1": x, "wind_2": 0 * x})
    result = _run(domain=mesh, diffusion={"U": 0}, advection={"U": "wind"}, initial={"U": "2 + x"}, end=1)
    assert result.final[:, 0] == pytest.approx(2 + np.cos(1) * x + np.sin(1) * y, abs=0.01)


def test_a_bent_river_carries_along_itself():
    angle = np.linspace(0, np.pi, 101)
    points = np.column_stack([np.cos(angle), np.sin(angle), 0 * angle])
    ends = {"spring": np.array([[0]]), "mouth": np.array([[100]])}
    river = Mesh(points, np.column_stack([np.arange(100), np.arange(1, 101)]), boundaries=ends)
    result = _run(
        {"compartments": ["U"], "equations": {"U": "-U"}},
        domain=river,
        diffusion={"U": 0},
        advection={"U": ["-2*y", "2*x"]},
        boundary={"spring": {"U": {"fixed": 1}}, "mouth": {"U": {"outflow": True}}},
        end=4,
        tolerance=0.1,
    )
    assert result.final[:, 0] == pytest.approx(np.exp(-angle / 2), rel=5e-3)


def test_a_density_stays_exactly_in_place_and_others_settle_in_its_shape(engine):
    mesh = unstructured(2, 1 / 16)
    density = 10 ** np.random.default_rng(0).uniform(0, 4, len(mesh.points)) * (mesh.points[:, 0] < 0.8)
    moving = {"rate": 2, "relative_to": density}
    initial = {"U": density, "V": density * (mesh.points[:, 1] < 0.3)}
    result = _run(PAIR, domain=mesh, diffusion={"U": moving, "V": moving}, initial=initial, end=3000)
    share = (mesh.node_measures @ initial["V"]) / (mesh.node_measures @ density)
    assert result.final[:, 0] == pytest.approx(density, rel=1e-12, abs=0)
    assert result.final[:, 1] == pytest.approx(share * density, rel=1e-4, abs=0)


def test_taxis_up_a_field_settles_at_boltzmanns_density():
    tables = {"parameters": {"food": "cos(pi*x)"}, "cross_diffusion": {"U": {"food": "-0.2*U"}}}
    result = _run(domain=interval(1, 100), diffusion={"U": 0.1}, initial={"U": 1}, end=100, **tables)
    shape = np.exp(2 * np.cos(np.pi * result.mesh.points[:, 0]))
    assert result.final[:, 0] == pytest.approx(shape / (result.mesh.node_measures @ shape), rel=2e-3)


@pytest.mark.parametrize("d", [0.1, 1e6])
def test_a_fixed_value_that_jumps_is_followed_and_what_crosses_is_counted(engine, d):
    held = {"left": {"U": {"fixed": {"times": [0, 1], "values": [0, 2]}}}}
    result = _run(domain=interval(1, 100), diffusion={"U": d}, boundary=held, end=4)
    waves = (np.arange(50) + 0.5) * np.pi
    entered = 2 - (4 / waves**2 * np.exp(-d * waves**2 * 3)).sum()
    assert result.summary["balance"]["boundary"] == pytest.approx(entered, rel=1e-3)
    assert result.totals["U"][-1] == pytest.approx(entered, rel=1e-3)
    assert result.fields["U"][2:, 0] == pytest.approx(2, rel=1e-12)
    assert result.warnings == []


def test_a_form_from_python_acts_as_scikit_fem_assembles_it(engine):
    @skfem.BilinearForm
    def form(u, v, w):
        return 0.1 * dot(grad(u), grad(v)) + 0.5 * w.x[1] * grad(u)[0] * v + w.x[0] ** 2 * u * v

    grid = skfem.MeshTri.init_circle(3)
    start = 2 + grid.p[0]
    result = _run(domain=grid, diffusion={"U": 0}, forms={"U": form}, initial={"U": start}, end=1)
    matrix = form.assemble(skfem.Basis(grid, grid.elem())).toarray() / result.mesh.node_measures[:, None]
    expected = expm(-matrix) @ start
    assert result.final[:, 0] == pytest.approx(expected, rel=1e-3)
    removed = result.mesh.node_measures @ (start - expected)
    assert result.summary["balance"]["outflow"] == pytest.approx(removed, rel=1e-3)
    assert "negative" in result.warnings[0] and "conserved" in result.warnings[0]


def test_cross_diffusion_that_takes_from_nobody_stops_the_run():
    tables = {"diffusion": {"U": 1, "V": 1}, "cross_diffusion": {"U": {"V": 0.5}}}
    with pytest.raises(SolverError, match="drives U negative"):
        _run(PAIR, domain=interval(1, 20), initial={"V": "1 + cos(pi*x)"}, end=1, **tables)


def test_a_model_that_becomes_ill_posed_stops_the_run():
    growing = {"compartments": ["U", "V"], "equations": {"U": "1", "V": "1"}}
    tables = {"diffusion": {"U": 1, "V": 1}, "cross_diffusion": {"U": {"V": "U"}, "V": {"U": "V"}}}
    with pytest.raises(SolverError, match="ill-posed"):
        _run(growing, domain=interval(1, 20), initial={"U": 0.5, "V": "0.5 + x/9"}, end=3, **tables)
