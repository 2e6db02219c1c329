from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from skfem import MeshLine, MeshTet, MeshTri

from fem_epi import InputError
from fem_epi.domain.counts import misfit_warnings, spread_counts
from fem_epi.domain.mesh import Mesh


def striped(cuts=(1 / 3, 2 / 3), dimension=2, cells=24):
    """The unit interval, square or cube, with the regions a, b and c side by side along x."""
    axis = np.linspace(0, 1, cells + 1)
    kind = {1: MeshLine, 2: MeshTri.init_tensor, 3: MeshTet.init_tensor}[dimension]
    grid = kind(*[axis] * dimension)
    stripe = np.digitize(grid.p[0, grid.t].mean(axis=0), cuts)
    regions = {name: np.flatnonzero(stripe == number) for number, name in enumerate("abc")}
    return Mesh(np.pad(grid.p.T, ((0, 0), (0, 3 - dimension))), grid.t.T, regions)


def spread(mesh, counts, like=None):
    return spread_counts(mesh, counts, like)[0]


def held(mesh, density):
    amounts = mesh.cell_measures * density[mesh.cells].mean(axis=1)
    return {name: amounts[cells].sum() for name, cells in mesh.regions.items()}


@settings(max_examples=25)
@given(st.lists(st.sampled_from([0.0, 1e-6, 1.0, 37.0, 1e9]), min_size=3, max_size=3), st.integers(1, 3))
def test_every_region_keeps_its_count_beside_any_other(numbers, dimension):
    mesh, counts = striped(dimension=dimension, cells=9), dict(zip("abc", numbers, strict=True))
    density = spread(mesh, counts)
    assert density.min() >= 0
    assert held(mesh, density) == pytest.approx(counts, rel=1e-9, abs=0)
    assert mesh.node_measures @ density == pytest.approx(sum(numbers), rel=1e-14, abs=0)


def test_a_sparse_region_is_not_emptied_to_pay_for_a_dense_neighbour():
    mesh = striped()
    density = spread(mesh, {"a": 1e6, "b": 1, "c": 1e6})
    inside = np.abs(mesh.points[:, 0] - 0.5) < 0.15
    assert density[inside] == pytest.approx(3, rel=0.15)
    assert np.ptp(density[inside]) < 1e-12


def test_equal_densities_give_a_constant():
    assert spread(striped(), dict.fromkeys("abc", 5.0)) == pytest.approx(15, rel=1e-13)


def test_counts_follow_a_field():
    mesh = striped()
    like = 1 + mesh.points[:, 0] * mesh.points[:, 1]
    counts = {name: count / 100 for name, count in held(mesh, like).items()}
    assert spread(mesh, counts, like) == pytest.approx(like / 100, rel=1e-12)


def test_a_region_where_the_field_is_zero_still_gets_its_count():
    mesh, counts = striped(), {"a": 4.0, "b": 0.0, "c": 9.0}
    density = spread(mesh, counts, like=1.0 * (mesh.points[:, 0] > 0.7))
    assert held(mesh, density) == pytest.approx(counts, rel=1e-9)


def test_a_region_with_no_node_of_its_own_keeps_the_total_and_is_reported():
    mesh = striped(cuts=(12 / 24, 13 / 24))
    density = spread(mesh, {"b": 10})
    assert mesh.node_measures @ density == pytest.approx(10, rel=1e-14)
    # A strip one cell wide holds half of what is on its nodes, but for the two at its ends.
    assert held(mesh, density)["b"] == pytest.approx(5, rel=1 / 24)
    assert "b holds 5" in misfit_warnings(mesh, density, {"b": 10})[0]


def test_counts_of_overlapping_regions_add_up():
    mesh = striped()
    mesh = replace(mesh, regions=mesh.regions | {"all": np.arange(len(mesh.cells))})
    density = spread(mesh, {"all": 30, "b": 5})
    assert held(mesh, density) == pytest.approx({"a": 10, "b": 15, "c": 10, "all": 35})


@pytest.mark.parametrize("counts", [{"a": -1}, {"a": np.nan}, {"z": 1}])
def test_bad_counts_are_refused(counts):
    with pytest.raises(InputError, match=f"'{next(iter(counts))}'"):
        spread(striped(), counts)


def test_a_dense_region_shares_its_border_nodes_rather_than_pile_people_inside():
    mesh, counts = striped(cuts=(10 / 24, 14 / 24)), {"a": 20.0, "b": 24.0, "c": 20.0}
    density = spread(mesh, counts)
    assert density.max() <= 1.1 * 24 * 6
    assert held(mesh, density) == pytest.approx(counts, rel=1e-9)
