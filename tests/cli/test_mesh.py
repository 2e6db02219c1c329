import pytest

from fem_epi import read_mesh
from tests.domain.regions.outlines import EAST, PEOPLE, WEST, counts, geodesic_area, write_pair


@pytest.fixture
def mesh(cli, tmp_path):
    source = write_pair(tmp_path / "pair.geojson")
    return lambda output, *flags: cli("mesh", source, "-o", output, "--size", 8, *flags)


def test_json_describes_the_mesh_that_is_written(mesh, tmp_path):
    output = tmp_path / "new" / "a.vtu"
    about = mesh(output, "--name-field", "name", "--field", "population", "--json").json
    stored = read_mesh(output)
    assert (about["nodes"], about["cells"]) == (len(stored.points), len(stored.cells))
    assert (about["dimension"], about["components"], about["boundaries"]) == (2, 1, [])
    assert about["regions"] == list(PEOPLE)
    assert about["crs"] == stored.crs
    assert about["measure"] == pytest.approx(geodesic_area(WEST, EAST), rel=1e-4)
    assert about["counts"]["population"] == pytest.approx(PEOPLE)
    assert counts(stored) == pytest.approx(PEOPLE)


def test_counts_are_printed_and_warnings_go_to_standard_error(mesh, tmp_path):
    table = tmp_path / "t.csv"
    table.write_text("name;cases\nEst;1.234\n")
    flags = ["--name-field", "name", "--field", "population", "cases", "--table", table]
    doubtful = mesh(tmp_path / "a.vtu", *flags)
    assert doubtful.status == 2
    assert "--decimal" in doubtful.err
    assert not (tmp_path / "a.vtu").exists()
    outcome = mesh(tmp_path / "a.vtu", *flags, "--decimal", ",")
    assert outcome.out.split()[-3:] == ["total", "1,000,500", "1,234"]
    assert "no row for 1 region(s)" in outcome.err


def test_only_our_own_mesh_is_replaced_without_asking(mesh, tmp_path):
    output = tmp_path / "a.vtu"
    output.write_text("a year of work")
    refused = mesh(output)
    assert (refused.status, output.read_text()) == (2, "a year of work")
    assert "--overwrite" in refused.err
    assert mesh(output, "--overwrite").status == 0
    first = output.read_bytes()
    assert mesh(output).status == 0
    assert output.read_bytes() == first


def test_the_source_is_never_the_output(mesh, tmp_path):
    assert mesh(tmp_path / "pair.geojson", "--overwrite").status == 2
    assert (tmp_path / "pair.geojson").read_bytes().startswith(b"{")
