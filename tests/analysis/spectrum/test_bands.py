import numpy as np
import pytest

from fem_epi import Mesh
from fem_epi.analysis.spectrum import pencil
from fem_epi.analysis.spectrum.eigenpairs import Laplacian, eigenvalues_in_band
from fem_epi.domain import shapes

SIDES = (2**0.25, 1.0)
TRUE = np.sort(np.add.outer(*((np.pi * np.arange(200) / side) ** 2 for side in SIDES)).ravel())


@pytest.fixture(scope="module")
def rectangle():
    return Laplacian(shapes.rectangle([[0, 0], SIDES], 30))


def test_no_answer_contradicts_the_true_spectrum(rectangle):
    rng, answers = np.random.default_rng(0), set()
    for low in 10 ** rng.uniform(0.5, 4.5, 25):
        high = low + 10 ** rng.uniform(0, 2.5)
        found = eigenvalues_in_band(rectangle, low, high)
        holds = ((low <= TRUE) & (high >= TRUE)).any()
        assert found.holds != ("no" if holds else "yes")
        answers.add(found.holds)
    assert answers >= {"yes", "no", "unresolved"}


def test_indices_far_up_the_spectrum(rectangle):
    first, last = (start + int(np.argmax(np.diff(TRUE[start : start + 10]))) + 1 for start in (60, 90))
    found = eigenvalues_in_band(
        rectangle, TRUE[first - 1 : first + 1].mean(), TRUE[last - 1 : last + 1].mean()
    )
    assert (found.holds, found.modes, found.complete) == ("yes", range(first, last), True)
    nearest = found.nearest[0]
    assert nearest.index == first
    assert nearest.value - nearest.error < TRUE[first] < nearest.value


@pytest.mark.parametrize("band", [(TRUE[1], 8), (5, TRUE[1])])
def test_an_eigenvalue_at_an_end(rectangle, band):
    found = eigenvalues_in_band(rectangle, *band)
    assert found.holds == "edge"
    assert [each.index for each in found.doubtful] == [1]


def test_zero_counts_only_from_zero(rectangle):
    assert eigenvalues_in_band(rectangle, 0, 1).modes == range(1)
    assert eigenvalues_in_band(rectangle, 1e-12, 1).holds == "no"


@pytest.mark.parametrize(("low", "high"), [(20, None), (1e9, None), (20, 1e9), (1e8, 2e8)])
def test_wide_bands_beyond_the_mesh(rectangle, low, high):
    found = eigenvalues_in_band(rectangle, low, high)
    assert (found.holds, found.complete) == ("yes", False)
    assert found.note


def test_intervals_and_loops_are_known_however_coarse():
    interval = Laplacian(shapes.interval((0, np.pi), 5))
    assert eigenvalues_in_band(interval, 999.5**2, 1002.5**2).modes == range(1000, 1003)
    assert eigenvalues_in_band(interval, 1000.1**2, 1000.9**2).holds == "no"
    assert eigenvalues_in_band(interval, 1000**2, 1000.9**2).holds == "edge"
    corners = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]) * np.pi / 2
    loop = Laplacian(Mesh(corners, np.array([[0, 1], [1, 2], [2, 3], [3, 0]])))
    assert eigenvalues_in_band(loop, 99.5**2, 100.5**2).modes == range(199, 201)


def test_without_factors(monkeypatch):
    monkeypatch.setitem(pencil.MOST_FACTORED, 3, 0)
    cube = Laplacian(shapes.box([[0] * 3, [np.pi] * 3], 5))
    assert eigenvalues_in_band(cube, 1.5, 2.5).modes == range(4, 7)
    assert eigenvalues_in_band(cube, 1.2, 1.8).holds == "no"
