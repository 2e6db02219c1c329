from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from skfem import MeshLine, MeshTet, MeshTri

from fem_epi import InputError
from fem_epi.domain.counts import spread_counts
from fem_epi.domain.mesh import Mesh


def striped(cuts=(1 / 3, 2 / 3), dimension=2, cells=24):
    """The unit interval, square or cube, with the regions a, b and c side by side along x."""
    axis = np.linspace(0, 1, cells + 1)
    kind = {1: MeshLine, 2: MeshTri.init_tensor, 3: MeshTet.init_tensor}[dimension]
    grid = kind(*[axis] * dimension)
    stripe = np.digitize(grid.p[0, grid.t].mean(axis=0), cuts)
    regions = {name: np.flatnonzero(stripe == number) for number, name in enumerate("abc")}
    return Mesh(np.pad(grid.p.T, ((0, 0), (0, 3 - dimension))), grid.t.T, regions)


def held(mesh, density):
    amounts = mesh.cell_measures * density[mesh.sites.cells].mean(axis=1)
    return {name: amounts[cells].sum() for name, cells in mesh.regions.items()}


@settings(max_examples=25)
@given(st.lists(st.sampled_from([0.0, 1e-6, 1.0, 37.0, 1e9]), min_size=3, max_size=3), st.integers(1, 3))
def test_every_region_keeps_its_count_beside_any_other(numbers, dimension):
    mesh, counts = striped(dimension=dimension, cells=9), dict(zip("abc", numbers, strict=True))
    density = spread_counts(mesh, counts)
    assert density.min() >= 0
    assert held(mesh, density) == pytest.approx(counts, rel=1e-13, abs=0)
    assert mesh.sites.measures @ density == pytest.approx(sum(numbers), rel=1e-14, abs=0)


def test_each_region_is_even_up_to_its_border_however_thin():
    mesh = striped(cuts=(12 / 24, 13 / 24))
    density = spread_counts(mesh, {"a": 1e6, "b": 10, "c": 0})
    for name, expected in {"a": 2e6, "b": 240, "c": 0}.items():
        assert density[mesh.sites.cells[mesh.regions[name]]] == pytest.approx(expected, rel=1e-13)


def test_equal_densities_give_a_constant():
    assert spread_counts(striped(), dict.fromkeys("abc", 5.0)) == pytest.approx(15, rel=1e-13)


def test_counts_follow_a_field():
    mesh = striped()
    like = 1 + mesh.sites.points[:, 0] * mesh.sites.points[:, 1]
    counts = {name: count / 100 for name, count in held(mesh, like).items()}
    assert spread_counts(mesh, counts, like) == pytest.approx(like / 100, rel=1e-12)


def test_a_region_where_the_field_is_zero_still_gets_its_count():
    mesh, counts = striped(), {"a": 4.0, "b": 0.0, "c": 9.0}
    density = spread_counts(mesh, counts, like=1.0 * (mesh.sites.points[:, 0] > 0.7))
    assert held(mesh, density) == pytest.approx(counts, rel=1e-9)


def test_counts_of_overlapping_regions_add_up():
    mesh = striped()
    mesh = replace(mesh, regions=mesh.regions | {"all": np.arange(len(mesh.cells))})
    density = spread_counts(mesh, {"all": 30, "b": 5})
    assert held(mesh, density) == pytest.approx({"a": 10, "b": 15, "c": 10, "all": 35})


@pytest.mark.parametrize("counts", [{"a": -1}, {"a": np.nan}, {"z": 1}])
def test_bad_counts_are_refused(counts):
    with pytest.raises(InputError, match=f"'{next(iter(counts))}'"):
        spread_counts(striped(), counts)
