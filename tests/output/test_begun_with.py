"""A stored run goes on with its own mesh after the mesher has changed."""

import json

import pytest

from fem_epi import InputError, make_case, simulate
from fem_epi.case import building
from fem_epi.domain.shapes import rectangle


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
    summary = simulate(region_case(3, end=1), tmp_path / "out").summary
    if released:
        for key in ("first_format", "outline", "starts", "waiting"):
            del summary["checkpoint"][key]
        (tmp_path / "out/summary.json").write_text(json.dumps(summary))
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
