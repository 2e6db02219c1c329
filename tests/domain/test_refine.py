from dataclasses import replace

import numpy as np
import pytest

from fem_epi import InputError, Mesh
from fem_epi.domain.refine import refine
from fem_epi.domain.shapes import box, interval, rectangle
from tests.domain.mesh_checks import boundary_sizes, largest_coupling, region_sizes, signed_sizes, skin

SHAPES = [interval([0, 2], 3), rectangle([[0, 0], [2, 1]], [2, 3]), box([[0, 0, 0], [1, 2, 3]], [2, 1, 2])]


@pytest.mark.parametrize("plain", SHAPES, ids=repr)
def test_everything_is_carried(plain):
    random = np.random.default_rng(0)
    mesh = replace(
        plain,
        regions={"a": np.array([0, 2]), "b": np.array([1, 2])},
        point_fields={"p": random.random(len(plain.points))},
        cell_fields={"c": random.random(len(plain.cells))},
        crs="+proj=laea",
    )
    fine = refine(mesh, 2)
    assert len(fine.cells) == len(mesh.cells) * 4**mesh.dimension
    assert (fine.points[: len(mesh.points)] == mesh.points).all()
    assert region_sizes(fine) == pytest.approx(region_sizes(mesh))
    assert boundary_sizes(fine) == pytest.approx(boundary_sizes(mesh))
    assert skin(fine) == pytest.approx(skin(mesh))
    assert fine.node_measures @ fine.point_fields["p"] == pytest.approx(
        mesh.node_measures @ mesh.point_fields["p"]
    )
    assert fine.cell_measures @ fine.cell_fields["c"] == pytest.approx(
        mesh.cell_measures @ mesh.cell_fields["c"]
    )
    assert fine.crs == mesh.crs
    assert signed_sizes(fine).min() > 0
    assert largest_coupling(fine) < 1e-12


@pytest.mark.parametrize("seed", range(5))
def test_tetrahedra_do_not_degenerate(seed):
    def worst_shape(mesh):
        corners = mesh.points[mesh.cells]
        longest = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=3).max(axis=(1, 2))
        return (mesh.cell_measures / longest**3).min()

    mesh = Mesh(np.random.default_rng(seed).random((4, 3)), np.array([[0, 1, 2, 3]]))
    assert worst_shape(refine(mesh, 4)) >= 0.999 * worst_shape(refine(mesh, 2))


@pytest.mark.parametrize(("times", "cause"), [(-1, "whole number"), (1.5, "whole number"), (10**9, "memory")])
def test_bad_counts(times, cause):
    with pytest.raises(InputError, match=cause):
        refine(SHAPES[2], times)
