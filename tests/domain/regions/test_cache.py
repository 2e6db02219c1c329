import inspect

import numpy as np
import pytest
import shapely

from fem_epi.domain.regions import cache, meshing
from fem_epi.domain.regions.options import REGION_KEYS, read_options
from tests.domain.regions.outlines import WEST, total, write_pair, write_with_gdal


def cached_region_mesh(path, size, **options):
    return cache.cached_region_mesh(path, read_options({"size": size, **options}))


@pytest.fixture(autouse=True)
def meshings(tmp_path, monkeypatch):
    """The calls that missed the cache."""
    monkeypatch.setenv("FEM_EPI_CACHE", str(tmp_path / "cache"))
    calls, real = [], meshing.build_mesh
    monkeypatch.setattr(meshing, "build_mesh", lambda *a, **k: calls.append(a) or real(*a, **k))
    return calls


def test_python_takes_the_keys_of_a_case():
    assert list(inspect.signature(meshing.mesh_region).parameters) == ["path", *REGION_KEYS]


def test_the_second_call_gives_the_same_mesh_and_notes_without_meshing(tmp_path, meshings):
    path = write_pair(tmp_path / "a.json", [WEST, shapely.box(9.4, 45, 9.401, 45.001)])
    first, second = (cached_region_mesh(path, 8, name_field="name", fields=["population"]) for _ in range(2))
    assert len(meshings) == 1
    assert first.repairs
    assert first.warnings
    np.testing.assert_equal(*([getattr(m, key) for key in m.__dataclass_fields__] for m in (first, second)))


def test_a_change_to_a_sidecar_a_table_an_option_or_the_algorithm_meshes_again(
    tmp_path, meshings, monkeypatch
):
    path, table = write_with_gdal(tmp_path / "a.shp"), tmp_path / "t.csv"
    options = {"name_field": "name", "fields": ["cases"], "table": table}
    for count in (5, 6):
        table.write_text(f"name,cases\nEst,{count}\nForli,5\n")
        assert total(cached_region_mesh(path, 12, **options), "cases") == pytest.approx(count + 5)
    path.with_suffix(".prj").write_text(
        write_with_gdal(tmp_path / "b.shp", "EPSG:32633").with_suffix(".prj").read_text()
    )
    assert "+lon_0=15." in cached_region_mesh(path, 12, **options).crs
    cached_region_mesh(path, 13, **options)
    monkeypatch.setattr(cache, "ALGORITHM", -1)
    cached_region_mesh(path, 13, **options)
    assert len(meshings) == 5


def test_a_damaged_or_unwritable_cache_only_costs_time(tmp_path, monkeypatch):
    path = write_pair(tmp_path / "a.json")
    area = cached_region_mesh(path, 12).measure
    for pattern in ("*.vtu", "*.json"):
        next((tmp_path / "cache").rglob(pattern)).write_text("[]")
        assert cached_region_mesh(path, 12).measure == area
    monkeypatch.setenv("FEM_EPI_CACHE", str(path))
    assert cached_region_mesh(path, 12).measure == area
