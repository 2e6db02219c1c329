import json
import zipfile

import pytest
import shapely

from fem_epi import InputError
from fem_epi.domain.regions.meshing import mesh_region
from fem_epi.domain.regions.options import Options
from fem_epi.domain.regions.projection import project
from fem_epi.domain.regions.sources import read_features
from tests.domain.regions.outlines import (
    EAST,
    PEOPLE,
    WEST,
    counts,
    covers,
    geodesic_area,
    reprojected,
    write_geojson,
    write_pair,
    write_with_gdal,
)


def assert_is_the_pair(path, **options):
    mesh = mesh_region(path, 8, name_field="name", fields=["population"], **options)
    assert mesh.measure == pytest.approx(geodesic_area(WEST, EAST), rel=1e-4)
    assert counts(mesh) == pytest.approx(PEOPLE, rel=1e-9)
    assert mesh.components == 1
    assert covers(mesh, *project(mesh.crs, 9.05, 45.45))


def zipped(folder, pattern):
    with zipfile.ZipFile(folder / "download.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for file in folder.glob(pattern):
            archive.write(file, f"data/{file.name}")
            archive.writestr(f"__MACOSX/data/._{file.name}", "")
    return folder / "download.zip"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_geojson_in_any_encoding(tmp_path, encoding):
    path = write_pair(tmp_path / "a.json")
    path.write_bytes(path.read_text("utf-8").encode(encoding))
    assert_is_the_pair(path)
    assert bool(mesh_region(path, 20).repairs) == (encoding == "cp1252")


def test_topojson_with_shared_and_packed_arcs(tmp_path):
    arcs = [[[1, 0], [0, 1]], [[1, 1], [-1, 0], [0, -1], [1, 0]], [[1, 0], [1, 0], [0, 1], [-1, 0]]]
    geometries = [
        {"type": "Polygon", "arcs": [ring], "properties": {"name": name, "population": count}}
        for ring, (name, count) in zip([[0, 1], [2, -1]], PEOPLE.items(), strict=True)
    ]
    objects = {"districts": {"type": "GeometryCollection", "geometries": geometries}, "west": geometries[0]}
    packing = {"scale": [0.5, 0.5], "translate": [9, 45]}
    path = tmp_path / "a.topojson"
    path.write_text(json.dumps({"type": "Topology", "transform": packing, "arcs": arcs, "objects": objects}))
    assert_is_the_pair(path, layer="districts")
    with pytest.raises(InputError, match=r"districts, west.*--layer"):
        mesh_region(path, 8)


@pytest.mark.parametrize(
    "crs",
    ["EPSG:4326", "EPSG:32632", "EPSG:3857", "EPSG:3035", "+proj=utm +zone=32 +datum=WGS84 +units=us-ft"],
)
@pytest.mark.parametrize("name", ["a.shp", "a!b.gpkg"])
def test_shapefiles_and_geopackages_in_any_crs(tmp_path, name, crs):
    plain = write_with_gdal(tmp_path / name.replace("!", ""), crs)
    assert_is_the_pair(plain.rename(tmp_path / name))


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_shapefile_in_capitals_with_no_index_and_no_code_page(tmp_path, encoding):
    write_with_gdal(tmp_path / "a.shp", encoding=encoding)
    for suffix in ("shp", "dbf", "prj"):
        (tmp_path / f"a.{suffix}").rename(tmp_path / f"B.{suffix.upper()}")
    assert_is_the_pair(tmp_path / "B.SHP")


def test_zipped_shapefiles_are_layers(tmp_path):
    write_with_gdal(tmp_path / "level1.shp")
    assert_is_the_pair(zipped(tmp_path, "level*"))
    write_with_gdal(tmp_path / "level2.shp")
    with pytest.raises(InputError, match="--layer"):
        mesh_region(zipped(tmp_path, "level*"), 8)
    assert_is_the_pair(tmp_path / "download.zip", layer="level2")


def test_a_geopackage_with_several_layers_asks_which(tmp_path):
    for layer in ("provinces", "towns"):
        path = write_with_gdal(tmp_path / "a.gpkg", layer=layer)
    with pytest.raises(InputError, match=r"provinces, towns.*--layer \(`layer`"):
        mesh_region(path, 8)
    with pytest.raises(InputError, match="Did you mean 'towns'"):
        mesh_region(path, 8, layer="town")
    assert_is_the_pair(path, layer="towns")


def test_an_unknown_crs_is_asked_for(tmp_path):
    shapefile, metres = write_with_gdal(tmp_path / "a.shp"), reprojected([WEST, EAST], 32632)
    shapefile.with_suffix(".prj").unlink()
    linked = {"type": "link", "properties": {"href": "a.prj"}}
    for path in (
        shapefile,
        write_pair(tmp_path / "b.json", metres),
        write_pair(tmp_path / "c.json", metres, crs=linked),
    ):
        with pytest.raises(InputError, match=r"--crs \(`crs`"):
            mesh_region(path, 8)
        assert_is_the_pair(path, crs="EPSG:32632")
    named = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32632"}}
    assert_is_the_pair(write_pair(tmp_path / "d.json", metres, crs=named))


@pytest.mark.parametrize(
    ("crs", "message"),
    [
        ("EPSG:32632", "look like degrees"),
        ("Mars", "not a known"),
        ("+proj=longlat +nadgrids=a.tif", "another file"),
    ],
)
def test_a_wrong_crs_is_refused(tmp_path, crs, message):
    with pytest.raises(InputError, match=message):
        mesh_region(write_pair(tmp_path / "a.json"), 8, crs=crs)


@pytest.mark.parametrize("name", ["a.vrt", "a.shp", "a.gpkg", "a.geojson"])
def test_a_file_that_points_to_another_is_not_followed(tmp_path, name):
    target = write_pair(tmp_path / "b.geojson")
    layer = f'<OGRVRTLayer name="b"><SrcDataSource>{target}</SrcDataSource></OGRVRTLayer>'
    (tmp_path / name).write_text(f"<OGRVRTDataSource>{layer}</OGRVRTDataSource>")
    with pytest.raises(InputError, match="is not GeoJSON"):
        mesh_region(tmp_path / name, 8)


def test_a_zip_bomb_is_not_unpacked(tmp_path):
    (tmp_path / "a.geojson").write_bytes(b" " * 21_000_000)
    with pytest.raises(InputError, match="would unpack"):
        mesh_region(zipped(tmp_path, "a.*"), 8)


@pytest.mark.parametrize("cut", ["a.shp", "a.dbf", "b.gpkg", "c.geojson", "download.zip"])
def test_a_file_cut_short_is_refused(tmp_path, cut):
    (
        write_with_gdal(tmp_path / "a.shp"),
        write_with_gdal(tmp_path / "b.gpkg"),
        write_pair(tmp_path / "c.geojson"),
    )
    zipped(tmp_path, "a.*")
    content = (tmp_path / cut).read_bytes()
    (tmp_path / cut).write_bytes(content[: len(content) * 3 // 4])
    with pytest.raises(InputError, match="again"):
        mesh_region(tmp_path / cut.replace("dbf", "shp"), 8, fields=["population"])


@pytest.mark.parametrize(
    ("shapes", "message"),
    [
        ([], "no polygons"),
        ([shapely.Point(9, 45), WEST.boundary], "no polygons"),
        ([shapely.Polygon([(9, 45)] * 4)], "no polygons with an area"),
        ([shapely.Polygon([(9, 45), (10, 46), (11, 47)])], "no polygons with an area"),
        ([shapely.box(n, -60, n + 90, 60) for n in (-180, -90, 0, 90)], "too much of the Earth"),
    ],
)
def test_files_with_no_region_to_mesh(tmp_path, shapes, message):
    with pytest.raises(InputError, match=message):
        mesh_region(write_geojson(tmp_path / "a.json", shapes), 8)


def placemark(name, west):
    ring = " ".join(f"{x},{y}" for x, y in shapely.box(west, 45, west + 1, 46).exterior.coords)
    outline = f"<outerBoundaryIs><LinearRing><coordinates>{ring}</coordinates></LinearRing></outerBoundaryIs>"
    return f"<Placemark><name>{name}</name><Polygon><gx:drawOrder/>{outline}</Polygon></Placemark>"


def folder(name, *contents):
    return f"<Folder><name>{name}</name>{''.join(contents)}</Folder>"


@pytest.mark.parametrize(
    "layer, names", [(None, "ABCD"), ("Districts", "ABC"), ("South/Districts", "BC"), ("South", "BCD")]
)
def test_kml_with_twin_folders_and_undeclared_prefixes(tmp_path, layer, names):
    north = folder("North", folder("Districts", placemark("A", 1)))
    twins = folder("Districts", placemark("B", 2), folder("Districts", placemark("C", 3)))
    south = folder("South", twins, placemark("D", 4))
    (tmp_path / "a.kml").write_text(
        f'<kml><Document xsi:schemaLocation="a b">{north}{south}</Document></kml>'
    )
    features = read_features(tmp_path / "a.kml", Options(size=10, layer=layer))
    assert "".join(features.attributes["name"]) == names
    assert shapely.area(features.shapes).tolist() == [1] * len(names)
    assert ("3 folders are called" in " ".join(features.repairs)) == (layer == "Districts")
