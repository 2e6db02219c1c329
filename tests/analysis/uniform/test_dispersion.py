import flint
import numpy as np
import pytest

from fem_epi.analysis.uniform.dispersion import Dispersion


def dispersion(jacobian, diffusion):
    jacobian = np.array(jacobian, float)
    return Dispersion(
        jacobian, np.abs(jacobian), np.array(diffusion, float), np.zeros((0, len(jacobian))), 0, 1e-12
    )


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("excess", [1, 1e-8])
def test_a_turing_band_however_narrow_and_in_any_unit(unit, excess):
    d = (1 + np.sqrt(2)) ** 2 * (1 + excess) * 2  # the critical ratio for this Jacobian is 6 + 4*sqrt(2)
    (band,) = dispersion([[1, -4], [1, -2]], [unit, d * unit]).bands
    np.testing.assert_allclose(np.array(band) * unit, np.sort(np.roots([d, 2 - d, 2])), rtol=1e-8)


@pytest.mark.parametrize("seed", range(25))
def test_bands_match_a_dense_scan(seed):
    generator = np.random.default_rng(seed)
    size = generator.integers(3, 8)
    jacobian = generator.normal(size=(size, size))
    jacobian -= (np.linalg.eigvals(jacobian).real.max() + generator.uniform(-0.05, 0.1)) * np.eye(size)
    diffusion = 10 ** generator.uniform(-2, 2, size) * (generator.random(size) > 0.2)
    values = np.geomspace(1e-5, 1e5, 1500)
    grows = np.linalg.eigvals(jacobian - values[:, None, None] * np.diag(diffusion)).real.max(axis=1) > 0
    bands = dispersion(jacobian, diffusion).bands
    assert [any(low < value < high for low, high in bands) for value in values] == grows.tolist()


def test_hurwitz_determinants_of_a_cubic():
    mode = dispersion(np.diag([-1, -2, -3]), [1, 1, 1]).mode(0, 0.0, 0.0)  # s³ + 6s² + 11s + 6
    assert mode.hurwitz == pytest.approx((6, 6 * 11 - 6, 6 * 60))
    assert (mode.trace, mode.determinant, mode.growth) == pytest.approx((-6, -6, -1))


def test_a_centre_is_marginal_but_slow_decay_is_stable():
    assert dispersion([[0, -1], [1, 0]], [1, 1]).well_mixed == "marginal"
    assert dispersion([[-1e-13, 0], [1, -1e3]], [1, 1]).well_mixed == "stable"


@pytest.mark.parametrize("seed", range(12))
def test_bands_hold_for_diffusion_from_1e_minus_8_to_1e8(seed):
    generator = np.random.default_rng(seed)
    jacobian = generator.normal(size=(3, 3))
    jacobian -= (np.linalg.eigvals(jacobian).real.max() + 0.02) * np.eye(3)
    diffusion = generator.permutation([1e-8, 10 ** generator.uniform(-8, 8), 1e8])
    bands = dispersion(jacobian, diffusion).bands
    for value in np.geomspace(1e-11, 1e11, 200):
        exact = flint.fmpq_mat(
            [[fraction(entry) for entry in row] for row in jacobian - value * np.diag(diffusion)]
        )
        c, b, a, _ = exact.charpoly().coeffs()
        assert any(low < value < high for low, high in bands) != (a > 0 and c > 0 and a * b > c)


def fraction(value):
    return flint.fmpq(*float(value).as_integer_ratio())


@pytest.mark.parametrize("seed", range(10))
def test_bands_of_a_full_diffusion_matrix_match_a_dense_scan(seed):
    generator = np.random.default_rng(seed)
    jacobian, diffusion = generator.normal(size=(2, 4, 4)) * (generator.random((2, 4, 4)) > 0.3)
    jacobian -= (np.linalg.eigvals(jacobian).real.max() + 0.05) * np.eye(4)
    diffusion -= (np.linalg.eigvals(diffusion).real.min() - 0.05) * np.eye(4)
    values = np.geomspace(1e-4, 1e4, 1500)
    grows = np.linalg.eigvals(jacobian - values[:, None, None] * diffusion).real.max(axis=1) > 0
    bands = dispersion(jacobian, diffusion).bands
    assert [any(low < value < high for low, high in bands) for value in values] == grows.tolist()
