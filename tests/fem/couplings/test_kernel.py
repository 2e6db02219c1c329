"""The fast kernel sum against the direct one."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from fem_epi import InputError, limits
from fem_epi.fem.couplings.multipole import Multipole
from fem_epi.fem.couplings.pairing import TAIL

KERNELS = {
    "narrow": lambda r: np.exp(-r / 0.01),
    "wide": lambda r: np.exp(-r / 0.3),
    "gaussian": lambda r: np.exp(-((r / 0.1) ** 2)),
    "power": lambda r: (1 + r / 0.01) ** -3.0,
    "disc": lambda r: 1.0 * (r < 0.23),
    "ring": lambda r: 1.0 * (abs(r - 0.4) < 0.001),
}


def clustered(count, dimension, seed=0):
    points = np.zeros((count, 3))
    points[:, 3 - dimension :] = np.random.default_rng(seed).random((count, dimension)) ** 3
    return points


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(("dimension", "tolerance"), [(1, 1e-8), (2, 1e-3)])
def test_each_weight_is_within_the_tolerance_of_its_own_value(name, dimension, tolerance):
    points, kernel = clustered(2500, dimension), KERNELS[name]
    matrix = Multipole(points, kernel, tolerance)
    for source in (0, 1, np.argmax(points.sum(axis=1)), np.argmin(points.sum(axis=1))):
        exact = kernel(np.linalg.norm(points - points[source], axis=1))
        found = matrix @ (1.0 * (np.arange(len(points)) == source))
        assert (np.abs(found - exact) <= tolerance * (exact + TAIL)).all()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "shape"), [("power", "solid"), ("gaussian", "sphere")])
def test_a_sum_in_space_is_within_the_tolerance(name, shape):
    rng, kernel = np.random.default_rng(1), KERNELS[name]
    points = clustered(5000, 3) if shape == "solid" else rng.normal(size=(5000, 3))
    if shape == "sphere":
        points /= 2 * np.linalg.norm(points, axis=1, keepdims=True)
    loads = rng.random(len(points)) ** 8
    found = Multipole(points, kernel, 1e-3) @ loads
    assert found[:300] == pytest.approx(kernel(cdist(points[:300], points)) @ loads, rel=1e-3)


def test_a_faint_source_keeps_its_digits_beside_a_large_one_and_nothing_lies_between():
    points = np.c_[np.linspace(0, 1, 4000), np.zeros((4000, 2))]
    loads = np.zeros(len(points))
    loads[[0, -1]] = 1.0, 1e-200
    found = Multipole(points, KERNELS["narrow"], 1e-3) @ loads
    assert found[-100:] == pytest.approx(1e-200 * KERNELS["narrow"](1 - points[-100:, 0]), rel=1e-3, abs=0)
    assert not found[1500:2500].any()


def test_a_sum_that_would_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr(limits, "memory_bytes", lambda: 100_000)
    with pytest.raises(InputError, match="Smooth a sharp edge"):
        Multipole(clustered(2500, 2), KERNELS["disc"], 1e-3)
