"""Pictures of a linear density must show, at each pixel, its value at that place."""

import numpy as np
import pytest

from fem_epi import Mesh, read_mesh
from fem_epi.domain import shapes
from fem_epi.files import shipped_folder
from fem_epi.presentation.figures.labels import Labels
from fem_epi.presentation.figures.panels import borders, coarsened, is_interval, middle, panels_of
from fem_epi.presentation.figures.raster import Raster
from tests.output.stored_runs import halves

LABELS = Labels(2, "", "")


def pixel_centres(raster):
    (left, bottom), (width, height), (rows, columns) = raster.panel.low, raster.panel.size, raster.shape
    return np.meshgrid(
        left + width * (np.arange(columns) + 0.5) / columns, bottom + height * (np.arange(rows) + 0.5) / rows
    )


@pytest.mark.parametrize("cells", [(1, 1), (12, 6), (150, 90)])
def test_a_map_is_exact_whether_cells_are_larger_or_smaller_than_pixels(cells):
    mesh = halves(cells)
    (panel,) = panels_of(mesh, LABELS)
    raster = Raster(panel, 60)
    x, y = pixel_centres(raster)
    assert raster.shape == (30, 60)
    assert raster.image(mesh.sites.points @ [1, 2, 0]) == pytest.approx(x + 2 * y)


def test_borders_are_the_coast_and_the_line_between_districts():
    mesh = halves()
    assert np.linalg.norm(np.diff(mesh.points[borders(mesh)], axis=1), axis=2).sum() == pytest.approx(6 + 1)


def test_slices_of_a_box_are_whole_and_exact():
    mesh, slope = shapes.box(([0, 0, 0], [3, 2, 1]), [3, 4, 2]), np.array([1, 10, 100])
    for panel, axis in zip(panels_of(mesh, LABELS)[1:], (2, 1, 0), strict=True):
        raster = Raster(panel, 30)
        (right, up), (a, b) = pixel_centres(raster), np.delete(slope, axis)
        assert panel.size == pytest.approx(np.delete([3, 2, 1], axis))
        assert raster.image(mesh.points @ slope) == pytest.approx(
            a * right + b * up + slope[axis] * middle(mesh, axis)
        )


def test_the_two_views_of_a_sphere_show_opposite_near_sides():
    mesh = read_mesh(shipped_folder() / "meshes" / "sphere.vtu")
    front, back = (Raster(panel, 101) for panel in panels_of(mesh, LABELS))
    assert np.isfinite(front.image(mesh.sites.points[:, 2])).mean() == pytest.approx(np.pi / 4, abs=0.01)
    height = np.sin(np.radians(25))
    assert front.image(mesh.sites.points[:, 2])[50, 50] == pytest.approx(height, abs=0.01)
    assert back.image(mesh.sites.points[:, 2])[50, 50] == pytest.approx(-height, abs=0.01)


def test_edges_behind_a_solid_are_hidden():
    outside = panels_of(shapes.box(([0, 0, 0], [1, 1, 1]), [2, 2, 2]), LABELS)[0]
    drawn, every = Raster(outside, 400).visible_lines(), outside.lines[:, :, :2]
    share = (
        np.linalg.norm(np.diff(drawn, axis=1), axis=2).sum()
        / np.linalg.norm(np.diff(every, axis=1), axis=2).sum()
    )
    assert share == pytest.approx(9 / 12, abs=0.03)


def test_a_tilted_plane_keeps_its_shape():
    flat = halves()
    turned = Mesh(flat.points @ np.linalg.qr([[1, 2, 3], [0, 1, 5], [2, 0, 1]])[0], flat.cells)
    assert panels_of(turned, LABELS)[0].size.prod() == pytest.approx(2, rel=0.1)


def test_a_bent_line_is_a_map_and_a_straight_one_is_not():
    line = shapes.interval((0, 3), 30)
    bent = Mesh(line.points + np.sin(line.points[:, :1]) * [0, 1, 0], line.cells)
    assert is_interval(line) and not is_interval(bent)
    raster = Raster(panels_of(bent, LABELS)[0], 300)
    assert np.nanmax(np.abs(raster.image(bent.points[:, 0]) - pixel_centres(raster)[0])) < 0.03


def test_a_coarsened_map_still_covers_the_domain():
    mesh = halves((200, 100))
    panel = coarsened(panels_of(mesh, LABELS)[0], 2000)
    raster = Raster(panel, 50)
    x = pixel_centres(raster)[0]
    error = raster.image(mesh.sites.points[:, 0]) - x
    assert np.nanmax(np.abs(raster.image(mesh.sites.zones == 1) - (x > 1))) < 1e-12
    assert 1000 < len(panel.points) <= 2000 and panel.size == pytest.approx([2, 1], rel=0.04)
    assert np.isnan(error).mean() < 0.02 and np.nanmax(np.abs(error)) < 1e-12
