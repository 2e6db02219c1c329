import numpy as np
import pytest
import rasterio
import shapely

from fem_epi import InputError
from fem_epi.domain.regions import raster
from fem_epi.domain.regions.meshing import mesh_region
from fem_epi.domain.regions.projection import project
from tests.domain.regions.outlines import counts, geodesic_area, reprojected, total, write_geojson

SHAPES = [
    shapely.Polygon([(9, 45), (9.5, 45.03), (9.4, 45.4)]),
    shapely.Polygon([(9.5, 45.03), (9.9, 45.3), (9.4, 45.4)]),
]


def write_raster(path, values, bounds, crs="EPSG:4326", **options):
    height, width = values.shape
    west, south, east, north = bounds
    transform = rasterio.Affine((east - west) / width, 0, west, 0, (south - north) / height, north)
    path.unlink(missing_ok=True)
    with rasterio.open(
        path, "w", "GTiff", width, height, 1, crs, transform, values.dtype, **options
    ) as target:
        target.write(values, 1)
    x, y = (
        np.linspace(bounds[0], bounds[2], width + 1),
        np.linspace(bounds[3], bounds[1], height + 1)[:, None],
    )
    return shapely.box(x[:-1], y[1:], x[1:], y[:-1])


@pytest.fixture
def mesh(tmp_path):
    def run(shapes=SHAPES, **options):
        path = write_geojson(tmp_path / "a.json", shapes, name="ab", area=[1, 2])
        options = {"name_field": "name", "fields": "population", "raster": tmp_path / "p.tif"} | options
        return mesh_region(path, 6, **options)

    return run


@pytest.mark.parametrize("crs", ["EPSG:4326", "ESRI:54009"])
def test_each_district_holds_its_share_of_every_pixel_under_the_bound(tmp_path, mesh, monkeypatch, crs):
    monkeypatch.setattr(raster, "_STRIP_PIXELS", 200)
    random, shapes = np.random.default_rng(0), reprojected(SHAPES, crs)
    values = (10 ** random.uniform(0, 4, (30, 40))).astype("float32")
    values[10:14, 12:16] = -200
    bounds = shapely.union_all(shapes).buffer(0.1 * shapes[0].length).bounds
    pixels = write_raster(tmp_path / "p.tif", values, bounds, crs, nodata=-200, compress="lzw", tiled=True)
    made, people = mesh(), values.clip(0).astype(float)
    shares = [shapely.area(shapely.intersection(pixels, shape)) / shapely.area(pixels) for shape in shapes]
    assert list(counts(made).values()) == pytest.approx([(people * s).sum() for s in shares], rel=1e-4)
    assert not made.warnings
    flat = reprojected(pixels.ravel(), made.crs, crs)
    pixel, cell = shapely.STRtree(shapely.polygons(made.points[made.cells, :2])).query(flat, "intersects")
    densest = np.zeros(len(made.points))
    np.maximum.at(densest, made.cells[cell], (people.ravel() / shapely.area(flat))[pixel, None])
    assert (made.point_fields["population"] <= 1.1 * densest).all()


def test_a_raster_clipped_to_the_land_is_counted_whole(tmp_path, mesh):
    pixels = write_raster(tmp_path / "p.tif", np.ones((30, 40)), (8.9, 44.9, 10, 45.5))
    land = shapely.intersects(shapely.centroid(pixels), shapely.union_all(SHAPES))
    write_raster(tmp_path / "p.tif", np.where(land, 7, np.nan), (8.9, 44.9, 10, 45.5))
    assert total(mesh()) == pytest.approx(7 * land.sum(), rel=1e-12)


def test_people_stay_where_their_pixel_is(tmp_path, mesh):
    values = np.zeros((60, 110), "uint16")
    values[35, 40] = 900
    write_raster(tmp_path / "p.tif", values, (8.9, 44.9, 10, 45.5))
    made = mesh(fields=["area", "population"])
    centre = (made.node_measures * made.point_fields["population"]) @ made.points[:, :2] / 900
    assert centre == pytest.approx(project(made.crs, 9.305, 45.145), abs=3)
    assert total(made, "area") == pytest.approx(3)


def test_a_region_across_the_180th_meridian(tmp_path, mesh):
    write_raster(tmp_path / "p.tif", np.ones((4, 1440)), (-180, 0, 180, 1))
    made = mesh([shapely.box(179.75, 0.25, 180, 0.5), shapely.box(-180, 0.25, -179.5, 0.5)])
    assert counts(made) == pytest.approx({"a": 1, "b": 2}, rel=1e-6)
    assert made.point_fields["population"] == pytest.approx(
        1 / geodesic_area(shapely.box(0, 0.25, 0.25, 0.5)), rel=0.01
    )


def test_a_raster_that_does_not_fit_names_the_cause(tmp_path, mesh):
    path = tmp_path / "p.tif"
    write_raster(path, np.ones((5, 5)), (9, 45, 9.5, 45.5))
    assert "beyond its edge" in mesh().warnings[0]
    for mistake in ("points", "table"):
        with pytest.raises(InputError, match=r"GeoTIFF.*--raster"):
            mesh(**{mistake: path}, raster=None)
    with pytest.raises(InputError, match="any of one, two"):
        mesh(fields=["one", "two"])
    path.write_bytes(path.read_bytes()[:100])
    with pytest.raises(InputError, match="cannot be read"):
        mesh()
    write_raster(path, np.ones((5, 5)), (19, 45, 20, 46))
    with pytest.raises(InputError, match="does not reach"):
        mesh()
    write_raster(path, np.full((5, 5), 3e38), (9, 45, 10, 46))
    with pytest.raises(InputError, match="no data"):
        mesh()
