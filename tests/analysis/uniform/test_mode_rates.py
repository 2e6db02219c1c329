"""The per-mode growth rates, against two computations that know nothing of modes."""

import numpy as np
import pytest
import skfem
from scipy import optimize
from scipy.sparse.linalg import eigs
from scipy.spatial import Delaunay

from fem_epi import Mesh, load_case, make_case, neumann_eigenpairs, simulate, stability
from fem_epi.domain import shapes
from fem_epi.domain.reading import as_mesh
from fem_epi.fem.system import System
from fem_epi.files import shipped_folder

CASE = shipped_folder() / "cases/turing-patterns"


def blob():
    """Unstructured triangles in an outline with no symmetry."""
    points = skfem.MeshTri.init_circle(5).p.T
    inner = np.linalg.norm(points, axis=1) < 0.995
    points[inner] += np.random.default_rng(0).uniform(-0.006, 0.006, (inner.sum(), 2))
    x, y = points.T
    bent = np.column_stack([4 * x + 0.8 * y**2, 2.6 * y + 0.7 * x * y + 0.6 * x**2, 0 * x])
    return as_mesh(Mesh(bent, Delaunay(points).simplices))


def bent_bar():
    bar = shapes.box([[0, 0, 0], [7, 1, 0.8]], [48, 4, 4])
    x, y, z = bar.points.T
    return Mesh(np.column_stack([x, y * (1 + 0.1 * x) + 0.3 * np.sin(x / 2), z + 0.02 * x**2]), bar.cells)


def turing(mesh, initial, **tables):
    parameters = {"Lambda": 1, "mu": 1, "sigma": 1.8, "beta": 35}
    diffusion = {"S": 6, "I": 1}
    return make_case(
        CASE / "model.toml",
        domain=mesh,
        parameters=parameters,
        diffusion=diffusion,
        initial=initial,
        **tables,
    )


@pytest.fixture(scope="module", params=[blob, bent_bar])
def endemic(request):
    mesh = request.param()
    return mesh, stability(turing(mesh, {"S": 1}), k=16).equilibria[-1]


def test_spectrum_of_the_full_jacobian(endemic):
    mesh, equilibrium = endemic
    case = turing(mesh, equilibrium.state)
    values = eigs(
        System(case).jacobian(0.0, case.initial), 12, sigma=1.0, v0=np.sin(np.arange(case.initial.size))
    )[0]
    predicted = sorted(mode.growth for mode in equilibrium.modes if mode.growth > 0)
    assert len(predicted) == len(equilibrium.unstable_modes) >= 2
    np.testing.assert_allclose(np.sort(values.real[values.real > 0]), predicted, atol=0.01 * predicted[-1])


def test_growth_of_a_small_disturbance(endemic):
    mesh, equilibrium = endemic
    mode = max(equilibrium.modes, key=lambda mode: mode.growth)
    shape = neumann_eigenpairs(mesh, 16).modes[:, mode.index]
    initial = {"S": equilibrium.state["S"], "I": equilibrium.state["I"] + 1e-5 * shape}
    result = simulate(turing(mesh, initial, time={"end": 5, "every": 1, "tolerance": 1e-7}))
    amplitudes = (result.fields["I"] - equilibrium.state["I"]) @ (mesh.node_measures * shape)
    assert np.log(amplitudes[5] / amplitudes[3]) / 2 == pytest.approx(mode.growth, rel=0.01)


def measured_wavelength(mesh, field):
    """Where the power of the field's Fourier transform, summed over directions, is greatest."""
    weights = mesh.node_measures * (field - mesh.node_measures @ field / mesh.measure)
    angles = np.linspace(0, np.pi, 60, endpoint=False)
    along = mesh.points[:, :2] @ np.array([np.cos(angles), np.sin(angles)])
    wavelengths = np.arange(10, 40, 0.5)
    power = [np.sum(np.abs(weights @ np.exp(2j * np.pi * along / each)) ** 2) / each for each in wavelengths]
    return np.average(wavelengths, weights=np.square(power))


@pytest.mark.slow
def test_the_pattern_in_lombardy_has_the_predicted_wavelength():
    case = load_case(CASE)
    equilibrium = stability(case, k=3).equilibria[-1]
    assert (equilibrium.well_mixed, equilibrium.instability) == ("stable", "Turing")

    def decay(value):
        return -np.linalg.eigvals(equilibrium.jacobian - value * np.diag(equilibrium.diffusion)).real.max()

    fastest = optimize.minimize_scalar(decay, bounds=equilibrium.unstable_bands[0]).x
    infected = simulate(case).final[:, 1]
    assert np.ptp(infected) > equilibrium.state["I"]
    assert measured_wavelength(case.mesh, infected) == pytest.approx(2 * np.pi / fastest**0.5, rel=0.1)
