import numpy as np
import pyproj
import pytest
import rasterio
import shapely

from fem_epi import InputError
from fem_epi.domain.regions import raster
from fem_epi.domain.regions.meshing import mesh_region
from fem_epi.domain.regions.projection import equal_area_plane, project
from fem_epi.domain.regions.sidecars import sidecars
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


GRID, SQUARE = (9.9, 44.9, 10.5, 45.5), shapely.box(10, 45, 10.4, 45.4)  # 12 by 12 pixels, and 8 by 8 of them
ISLAND = shapely.box(10.025, 45.025, 10.375, 45.375)  # halves the outermost of those


def counted(path, shape=SQUARE):
    plane = equal_area_plane(*shape.centroid.coords[0])
    people, warnings = raster.Raster(path, plane).counts(reprojected([shape], plane))
    return pytest.approx(people.sum(), rel=1e-4), " ".join(warnings)


def island(sea):
    return np.pad(np.full((8, 8), 100.0), 2, constant_values=sea)


@pytest.mark.parametrize("strip", [12, 10**6])
def test_a_coast_keeps_its_people_whatever_the_sea_holds(tmp_path, monkeypatch, strip):
    monkeypatch.setattr(raster, "_STRIP_PIXELS", strip)
    path, specks = tmp_path / "p.tif", island(np.nan)
    specks[1, ::2], specks[10, ::3] = 1e-3, 0
    write_raster(path, specks, GRID)
    assert counted(path, ISLAND) == (6400, "")
    for sea in (0, 1e-3):
        write_raster(path, island(sea), GRID)
        people, warnings = counted(path, ISLAND)
        assert people == 6400 and "1,500 people fewer" in warnings
    write_raster(path, island(30), GRID)
    assert counted(path, ISLAND) == (4900, "")  # a land border


@pytest.mark.parametrize("sea", [np.nan, 0])
def test_people_between_a_rough_outline_and_the_sea_are_counted_in_a_warning(tmp_path, sea):
    write_raster(tmp_path / "p.tif", island(sea), GRID)
    people, warnings = counted(tmp_path / "p.tif", shapely.box(10.075, 45.075, 10.325, 45.325))
    assert people == 2500 and "3,900 people were left out" in warnings
    write_raster(tmp_path / "p.tif", np.full((8, 8), 100.0), SQUARE.bounds)
    people, warnings = counted(tmp_path / "p.tif", ISLAND)
    assert people == 4900 and "1,500 people were left out" in warnings


def with_mark(mark, kind):
    values = np.full((12, 12), 10, kind)
    values[5, 5] = mark
    return values


@pytest.mark.parametrize(
    "mark, kind, said, people",
    [
        (65535, "uint16", "<NoDataValue>6.5535E+04</NoDataValue>", 630),
        (1e20, "float32", "<NoDataValue>1e20</NoDataValue>", 630),
        (10, "int16", "<Scale>0.1</Scale><Offset>2</Offset>", 192),
    ],
)
def test_an_aux_xml_file_is_applied(tmp_path, mark, kind, said, people):
    write_raster(tmp_path / "p.tif", with_mark(mark, kind), GRID)
    (tmp_path / "p.tif.aux.xml").write_text(
        f'<PAMDataset><PAMRasterBand band="1">{said}</PAMRasterBand></PAMDataset>'
    )
    assert counted(tmp_path / "p.tif") == (people, "")
    assert sidecars(tmp_path / "p.tif") == [tmp_path / "p.tif.aux.xml"]  # so a cached mesh follows it
    (tmp_path / "p.tif.aux.xml").write_text("<PAMDataset><Scale>")
    with pytest.raises(InputError, match=r"aux\.xml beside it cannot be read"):
        counted(tmp_path / "p.tif")


@pytest.mark.parametrize("world", [False, True])
def test_a_plain_tiff_is_placed_and_masked_by_the_files_beside_it(tmp_path, world):
    path, values = tmp_path / "p.tif", np.arange(144.0).reshape(12, 12)
    write_raster(path, values, GRID, profile="BASELINE", tfw="YES" if world else "NO")
    if world:
        (tmp_path / "p.tif.aux.xml").unlink()
        (tmp_path / "p.prj").write_text(pyproj.CRS(4326).to_wkt("WKT1_ESRI"))
    assert counted(path) == (values[2:10, 2:10].sum(), "")
    write_raster(tmp_path / "p.tif.msk", 255 * (values != 65).astype("uint8"), GRID)
    assert counted(path) == (values[2:10, 2:10].sum() - 65, "")


@pytest.mark.parametrize(
    "mark, kind",
    [
        (255, "uint8"),
        (32767, "int16"),
        (65535, "float32"),
        (2**31 - 1, "float32"),
        (2**32 - 1, "uint32"),
        (99999, "int32"),
        (np.inf, "float64"),
    ],
)
def test_an_undeclared_mark_for_no_data_is_refused(tmp_path, mark, kind):
    write_raster(tmp_path / "p.tif", with_mark(mark, kind), GRID)
    with pytest.raises(InputError, match="a_nodata"):
        counted(tmp_path / "p.tif")
    write_raster(tmp_path / "p.tif", with_mark(mark, kind), GRID, nodata=mark)
    assert counted(tmp_path / "p.tif") == (630, "")


def test_a_large_count_is_no_mark(tmp_path):
    write_raster(tmp_path / "p.tif", with_mark(65000, "uint16"), GRID)
    assert counted(tmp_path / "p.tif") == (65630, "")
    write_raster(tmp_path / "p.tif", np.maximum(with_mark(255, "uint8"), 200), GRID)
    people, warnings = counted(tmp_path / "p.tif")
    assert people == 63 * 200 + 255 and "pixels of 255, which were counted" in warnings


@pytest.mark.parametrize("west, width, side", [(-180.25, 721, 0.5), (0, 800, 0.5), (-180.1, 516, 0.7)])
def test_columns_beyond_a_whole_turn_count_once(tmp_path, west, width, side):
    write_raster(tmp_path / "p.tif", np.full((8, width), 10.0), (west, -19, west + width * side, -15))
    for centre in (180, 0):
        box = shapely.box(centre - 1, -17, centre + 1, -16.5)
        assert counted(tmp_path / "p.tif", box) == (10 * 2 / side, "")


@pytest.mark.parametrize(
    "crs, unit, area",
    [
        ("EPSG:4326", "persons per km2", 1),
        ("EPSG:4326", "km-2", 1),
        ("EPSG:3857", "people/km²", 1),
        ("ESRI:54009", "Persons per square kilometer", 1),
        ("EPSG:32632", "people per hectare", 0.01),
        ("EPSG:4326", "per sq. mi", 2.589988),
    ],
)
def test_densities_are_multiplied_by_each_pixel_s_true_area(tmp_path, crs, unit, area):
    path, shape = tmp_path / "p.tif", shapely.box(8, 40, 11, 60)
    write_raster(path, np.full((200, 60), 10.0), reprojected(shape.buffer(1), crs).bounds, crs)
    with rasterio.open(path, "r+") as file:
        file.units = (unit,)
    people, warnings = counted(path, shape)
    assert people == 10 * geodesic_area(shape) / area and "holds densities" in warnings


@pytest.mark.parametrize(
    "name, unit", [("ita_pd_2020.tif", ""), ("pop_density.tif", ""), ("p.tif", "thousands")]
)
def test_a_unit_in_doubt_gets_a_warning(tmp_path, name, unit):
    write_raster(tmp_path / name, np.full((12, 12), 10.0), GRID)
    for said, doubted in ((unit, True), ("people per pixel", False)):
        with rasterio.open(tmp_path / name, "r+") as file:
            file.units = (said,)
        people, warnings = counted(tmp_path / name)
        assert people == 640 and ("would hold about 13,9" in warnings) == doubted
