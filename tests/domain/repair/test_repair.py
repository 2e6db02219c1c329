import meshio
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay
from scipy.spatial.transform import Rotation

from fem_epi import InputError
from fem_epi.domain.reading import as_mesh
from tests.domain.mesh_checks import (
    grid,
    largest_coupling,
    region_sizes,
    said,
    signed_sizes,
    skin,
    tetrahedra,
    triangles,
)


def built(points, weld=True, data=None, **cells):
    return as_mesh(meshio.Mesh(points, list(cells.items()), **(data or {})), weld)


def side_by_side(left, right, shift=1.0):
    points = np.vstack([left[0], right[0] + [shift, 0, 0]])
    return points, np.vstack([left[1], right[1] + len(left[0])])


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(-8, 8), st.sampled_from([2, 3]))
def test_splits_conform_whatever_the_numbering_place_and_units(seed, power, dimension):
    random, scale = np.random.default_rng(seed), 10.0**power
    points, cells = grid(*[3, 2, 2][:dimension])
    order = random.permutation(len(points))
    points = scale * (Rotation.random(random_state=seed).apply(points) + 100 * random.random(3))
    mesh = built(points[order], **{["quad", "hexahedron"][dimension - 2]: np.argsort(order)[cells]})
    assert (mesh.measure / scale**dimension, skin(mesh) / scale ** (dimension - 1)) == pytest.approx(
        (1, 2 * dimension)
    )
    assert largest_coupling(mesh) < 1e-9
    assert not mesh.warnings


@pytest.mark.parametrize("turn", range(4))
def test_a_concave_quadrilateral_is_cut_inside(turn):
    assert built([[0, 0], [2, 1], [4, 0], [2, 3]], quad=[np.roll(range(4), turn)]).measure == pytest.approx(4)


def test_a_concave_polygon_keeps_the_nodes_on_its_sides():
    points = [[0, 0], [1, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2], [2, 2]]
    mesh = built(points, polygon=[range(7)], quad=[[4, 3, 7, 5]])
    assert (mesh.measure, skin(mesh), len(mesh.points)) == pytest.approx((4, 8, 8))


def test_hexahedra_collapsed_into_wedges():
    mesh = built(grid(1, 1, 1)[0], hexahedron=[[0, 4, 6, 6, 1, 5, 7, 7], [0, 6, 2, 2, 1, 7, 3, 3]])
    assert (mesh.measure, skin(mesh), mesh.warnings) == (pytest.approx(1), pytest.approx(6), ())


@pytest.mark.parametrize(("shape", "sound"), [("triangle", triangles()), ("tetra", tetrahedra())])
def test_each_repair_is_reported(shape, sound):
    points, cells = sound
    assert said(built(points, **{shape: cells})) == ""
    faulty = np.vstack([cells, cells[:1, ::-1], [[0, 0, 1, 2][: cells.shape[1]]]]) + 1
    faulty[1:4, :2] = faulty[1:4, 1::-1].copy()
    data = {
        "cell_sets": {"first": [[0]], "copy": [[len(cells)]]},
        "point_data": {"x": np.append(9, points[:, 0])},
    }
    mesh = built(np.vstack([[np.nan] * 3, points]), data=data, **{shape: faulty})
    assert (mesh.points == points).all()
    assert (np.sort(mesh.cells) == np.sort(cells)).all()
    assert (mesh.point_fields["x"] == points[:, 0]).all()
    assert signed_sizes(mesh).min() > 0
    assert region_sizes(mesh) == pytest.approx(dict.fromkeys(["first", "copy"], 1 / len(cells)))
    for report in ("1 unused node", "3 flipped cells", "1 duplicate cell", "1 cell of zero size"):
        assert report in said(mesh)
    assert not mesh.warnings


def test_a_flat_triangle_leaves_no_crack():
    points = [[0, 0], [2, 0], [1, 0], [1, 1], [1, -1]]
    mesh = built(points, triangle=[[0, 2, 3], [2, 1, 3], [0, 1, 2], [0, 4, 1]])
    assert (mesh.measure, skin(mesh), mesh.components) == pytest.approx((2, 4 * 2**0.5, 1))


def test_the_flat_tetrahedra_of_a_delaunay_grid_leave_no_crack():
    points = grid(3, 3, 3)[0]
    mesh = built(points, tetra=Delaunay(points).simplices, data={"point_data": {"x": points[:, 0]}})
    assert "zero size" in said(mesh)
    assert (mesh.measure, skin(mesh), mesh.warnings) == (pytest.approx(1), pytest.approx(6), ())
    assert mesh.point_fields["x"] == pytest.approx(mesh.points[:, 0])


@pytest.mark.parametrize("stretch", [[1, 1e-7, 1], [1e-7, 1, 1e-7], [1e6, 1e6, 1]])
def test_thin_cells_are_sound(stretch):
    points, cells = tetrahedra()
    mesh = built(points * stretch, tetra=cells)
    assert (len(mesh.points), len(mesh.cells), said(mesh)) == (27, 48, "")


@pytest.mark.parametrize("noise", [0, 1e-15, 1e-6])
@pytest.mark.parametrize(("shape", "part"), [("triangle", triangles()), ("hexahedron", grid(2, 2, 2))])
def test_welding_and_keeping_the_cut(shape, part, noise):
    points, cells = side_by_side(part, part, 1 + noise)
    data = {"point_data": {"side": np.repeat([0.0, 1.0], len(part[0]))}}
    mesh = built(points, data=data, **{shape: cells})
    assert (mesh.components, skin(mesh)) == (1, pytest.approx(4 * mesh.dimension - 2, rel=1e-5))
    assert set(mesh.point_fields["side"][np.isclose(mesh.points[:, 0], 1)]) == {0.5}
    assert len(mesh.warnings) == 1
    assert "weld = false" in mesh.warnings[0]
    cut = built(points, weld=False, **{shape: cells})
    assert (cut.components, len(cut.points)) == (2, len(points))
    assert "Kept a cut" in said(cut)


def test_loose_triangles_are_welded():
    points, cells = triangles(5)
    loose = points[cells].reshape(-1, 3) + 1e-9 * np.random.default_rng(0).random((cells.size, 3))
    assert len(built(loose, triangle=np.arange(cells.size).reshape(-1, 3)).points) == 36


def test_separate_pieces():
    points, cells = side_by_side(triangles(2), triangles(3), 1.1)
    assert [warning[:30] for warning in built(points, triangle=cells).warnings] == [
        "The mesh has 2 separate pieces"
    ]


@pytest.mark.parametrize(
    ("shape", "coarse", "fine"),
    [
        ("triangle", triangles(1), triangles(2)),
        ("quad", grid(2, 2), grid(2, 3)),
        ("tetra", tetrahedra(1), tetrahedra(2)),
        ("hexahedron", grid(1, 1, 1), grid(1, 3, 1)),
    ],
)
def test_hanging_nodes(shape, coarse, fine):
    points, cells = side_by_side(coarse, fine)
    with pytest.raises(InputError, match=r"hanging nodes?, one at \(1, .*Remesh"):
        built(points, **{shape: cells})
    with pytest.raises(InputError, match="hanging node"):
        built(Rotation.from_rotvec([1, 2, 3]).apply(points).astype(np.float32), **{shape: cells})
    assert "Kept a cut" in said(built(points, weld=False, **{shape: cells}))


def test_a_branch_that_ends_inside_a_segment():
    with pytest.raises(InputError, match="1 hanging node"):
        built([[0, 0], [2, 0], [1, 0], [1, 1]], line=[[0, 1], [2, 3]])


def test_a_node_that_hangs_off_a_curve():
    points, cells = side_by_side(triangles(1), triangles(2))
    points[5, 0] += 0.005
    assert "almost touch" in said(built(points, triangle=cells))


def test_faces_cut_along_other_diagonals():
    points, cells = tetrahedra(1)
    points, cells = side_by_side((points, cells), (points * [1, -1, 1] + [0, 1, 0], cells))
    assert "4 inner faces" in said(built(points, tetra=cells))


def test_a_fold():
    points, cells = triangles()
    points[5, :2] = 0.8, 0.4
    assert "Cells overlap" in said(built(points, triangle=cells))


def test_cells_of_lower_dimension_that_stick_out():
    points, cells = tetrahedra(1)
    mesh = built(np.vstack([points, [3, 0, 0]]), tetra=cells, triangle=[[4, 6, 8]])
    assert (mesh.measure, len(mesh.points)) == pytest.approx((1, 8))
    assert "Left out 1 2D cell" in said(mesh)


@pytest.mark.parametrize(
    ("origin", "width", "warned"),
    [
        ([8.4977, 44.6796], 2.931, True),
        ([0, 0], 2.931, False),
        ([10, 40], 5, False),
        ([5e5 + 0.12, 0.34], 9.87, False),
    ],
)
def test_degrees(origin, width, warned):
    points, cells = triangles()
    assert ("longitude" in said(built(points[:, :2] * width + origin, triangle=cells))) == warned


@pytest.mark.parametrize(("width", "depth"), [(0.0264, 12), (8.31, 4)], ids=["metres", "kilometres"])
def test_degrees_with_a_depth(width, depth):
    points, cells = triangles()
    points = np.column_stack([points[:, :2] * width + [12.3127, 45.4213], -depth * points[:, 0] ** 2])
    assert "z is taken as a length" in said(built(points, triangle=cells))
