"""A stored run goes on with its own mesh after the mesher has changed."""

import json
import math
from dataclasses import replace

import pytest

from fem_epi import InputError, make_case, simulate
from fem_epi.case import building
from fem_epi.domain.shapes import rectangle
from fem_epi.domain.vtu import write_mesh
from tests.output.stored_runs import EAST, WEST, halves


def as_released(folder):
    """Leave only what version 0.1 kept in its checkpoint."""
    summary = json.loads((folder / "summary.json").read_text())
    for key in ("first_format", "outline", "starts", "waiting", "history"):
        del summary["checkpoint"][key]
    (folder / "summary.json").write_text(json.dumps(summary))


@pytest.fixture
def region_case(tmp_path, monkeypatch):
    """`cells` stands for the version of the mesher."""
    (tmp_path / "outline.geojson").write_text("{}")

    def make(cells, end, size=1):
        monkeypatch.setattr(building, "read_domain", lambda *_: rectangle(([0, 0], [1, 1]), [cells, cells]))
        return make_case(
            {"compartments": ["U"], "flows": ["U ->: rate*U"]},
            domain={"region": str(tmp_path / "outline.geojson"), "size": size},
            parameters={"rate": "1 + x"},
            diffusion={"U": 0.1},
            initial={"U": "y"},
            time={"end": end, "every": 1},
        )

    return make


@pytest.mark.parametrize("released", [True, False])
def test_a_region_case_resumes_on_the_mesh_that_it_began_with(tmp_path, region_case, released):
    simulate(region_case(3, end=1), tmp_path / "out")
    if released:
        as_released(tmp_path / "out")
    for end in (2, 3):
        result = simulate(region_case(5, end), tmp_path / "out", resume=True)
    assert result.final == pytest.approx(simulate(region_case(3, end=3)).final, rel=1e-3)
    assert any("the mesh that it began with" in warning for warning in result.warnings)


def test_another_size_or_outline_is_still_refused(tmp_path, region_case):
    simulate(region_case(3, end=1), tmp_path / "out")
    with pytest.raises(InputError, match="the mesh"):
        simulate(region_case(5, end=2, size=0.5), tmp_path / "out", resume=True)
    (tmp_path / "outline.geojson").write_text("[]")
    with pytest.raises(InputError, match="the mesh"):
        simulate(region_case(5, end=2), tmp_path / "out", resume=True)


@pytest.fixture
def tabled_case(tmp_path):
    def make(end, west=3, east=5, **mesh_changes):
        mesh = halves((4, 2))
        mesh = replace(mesh, regions={"West": mesh.regions[WEST], "East": mesh.regions[EAST]}, **mesh_changes)
        write_mesh(mesh, tmp_path / "mesh.vtu")
        (tmp_path / "start.csv").write_text(f"name,people\nWest,{west}\nEast,{east}\n")
        return make_case(
            {"compartments": ["U"], "flows": ["U ->: U/2"]},
            domain=tmp_path / "mesh.vtu",
            diffusion={"U": 0},
            initial={"U": {"table": str(tmp_path / "start.csv"), "column": "people", "name_column": "name"}},
            time={"end": end, "every": 1},
        )

    return make


@pytest.mark.parametrize(
    ("change", "named"), [({"west": 5, "east": 3}, "start"), ({"boundaries": {}}, "mesh")]
)
def test_only_a_released_run_is_forgiven_what_was_then_read_otherwise(tmp_path, tabled_case, change, named):
    first = simulate(tabled_case(1, **change), tmp_path / "out")
    with pytest.raises(InputError, match="changed since"):
        simulate(tabled_case(2), tmp_path / "out", resume=True)
    as_released(tmp_path / "out")
    with pytest.raises(InputError, match=r"initial\.U"):
        simulate(tabled_case(2, west=4), tmp_path / "out", resume=True)
    result = simulate(tabled_case(2), tmp_path / "out", resume=True)
    assert result.final == pytest.approx(first.state(0) / math.e, rel=1e-3)
    assert any(f"the {named} that it began with" in warning for warning in result.warnings)
