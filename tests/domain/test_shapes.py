import numpy as np
import pytest

from fem_epi import InputError
from fem_epi.domain.shapes import box, interval, rectangle
from tests.domain.mesh_checks import boundary_sizes, largest_coupling, signed_sizes, skin


def test_interval():
    mesh = interval([-1, 3], 8)
    assert mesh.points[:, 0] == pytest.approx(np.linspace(-1, 3, 9))
    assert {name: mesh.points[ends[0, 0], 0] for name, ends in mesh.boundaries.items()} == {
        "left": -1,
        "right": 3,
    }


@pytest.mark.parametrize(
    ("mesh", "measure", "sides"),
    [
        (
            rectangle([[1, 0], [3, 1]], [4, 3]),
            2,
            {"left": (0, 1, 1), "right": (0, 3, 1), "bottom": (1, 0, 2), "top": (1, 1, 2)},
        ),
        (
            box([[0, 0, 0], [1, 2, 3]], [2, 3, 2]),
            6,
            {"left": (0, 0, 6), "right": (0, 1, 6), "front": (1, 0, 3), "back": (1, 2, 3)}
            | {"bottom": (2, 0, 2), "top": (2, 3, 2)},
        ),
    ],
)
def test_shapes_conform_with_named_sides_and_no_obtuse_angle(mesh, measure, sides):
    assert mesh.measure == pytest.approx(measure)
    assert boundary_sizes(mesh) == pytest.approx({name: side[2] for name, side in sides.items()})
    for name, (axis, place, _) in sides.items():
        assert (mesh.points[mesh.boundaries[name], axis] == place).all()
    assert skin(mesh) == pytest.approx(sum(side[2] for side in sides.values()))
    assert signed_sizes(mesh).min() > 0
    assert largest_coupling(mesh) < 1e-12


@pytest.mark.parametrize(
    ("shape", "corners", "cells", "cause"),
    [
        (interval, [1, 1], 3, "lower end comes first"),
        (interval, [0, float("nan")], 3, "finite"),
        (interval, [0, 1, 2], 3, "two ends"),
        (interval, [0, 1], 0, "whole number"),
        (interval, [1e15, 1e15 + 1], 100, "rounding"),
        (rectangle, [[0, 0], [1, 1]], [2, 2, 2], "each direction"),
        (rectangle, [[0, 0], [1]], [2, 2], "two ends"),
        (box, [[0, 0, 0], [1, 1, 1]], [10**5] * 3, "memory"),
        (box, [[0, 0, 0], [1, 1, 1]], [10**400] * 3, "memory"),
    ],
)
def test_bad_values(shape, corners, cells, cause):
    with pytest.raises(InputError, match=cause):
        shape(corners, cells)
