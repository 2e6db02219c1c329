"""Results by group and in total, on a model in which each group decays at its own rate."""

import json

import numpy as np
import pytest

from fem_epi import load_result, make_case, read_mesh, simulate
from fem_epi.presentation.figures.shown import shown
from fem_epi.presentation.outcome import course
from fem_epi.presentation.style import symbol
from tests.builders import write_case
from tests.output.stored_runs import EAST, figure_names, halves, page_text

# Of 3 young and 1 old on each unit of area, S = S(0) exp(-h t), with h = 1 and 2.
YOUNG, OLD = 3 * (1 - np.exp(-1)), 1 - np.exp(-2)
CASE = """
[model]
compartments = ["S", "I", "B"]
infected = ["I", "B"]
flows = ["S -> I: beta*S*(met + B)", "-> B: xi*I", "B ->: B", "I ->: I"]
[groups]
names = ["young", "old"]
shared = ["B"]
ageing = [0.01]
[couplings]
met = { of = "I", contacts = [[2, 1], [1, 3]] }
[parameters]
beta = { groups = { old = 0.2 }, default = 0.1 }
xi = 0.1
[initial]
S = 1
I = 0.01
[time]
end = 2
every = 1
"""


def two_groups():
    return make_case(
        {"compartments": ["S", "I"], "infected": ["I"], "flows": ["S -> I: h*S"]},
        domain=halves((2, 1)),
        groups={"names": ["young", "old"]},
        parameters={"h": {"groups": {"young": 1, "old": 2}}},
        diffusion={"S": 0, "I": 0},
        initial={"S": {"groups": {"young": 3, "old": 1}}},
        counts={"beds": "h*S/10"},
        time={"end": 1, "every": 0.5, "tolerance": 1e-6},
    )


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    simulate(two_groups(), folder := tmp_path_factory.mktemp("groups"))
    return folder


@pytest.mark.parametrize("kept", [True, False], ids=["stored", "in memory"])
def test_a_result_has_each_group_and_their_sum(stored, kept):
    result = load_result(stored) if kept else simulate(two_groups())
    assert result.groups == ("young", "old") and not result.mesh.point_fields.keys() & {"S", "I"}
    for name, people in (("I", YOUNG + OLD), ("I_old", OLD)):
        found = result.totals[name][-1] / 2, result.regions[EAST][name][-1], *result.fields[name][-1]
        assert [*found, *result.grid()[name]] == pytest.approx([people] * 14, rel=1e-5)
    assert result.region_incidence[EAST]["beds"].sum() == pytest.approx((YOUNG + OLD) / 10, rel=1e-5)
    assert course(result, EAST, "old").attack == pytest.approx(OLD, rel=1e-5)


def test_the_tables_and_the_exports_have_the_sums(cli, stored, tmp_path):
    for name, column, people in [("regions", "I", YOUNG + OLD), ("totals", "I", 2 * (YOUNG + OLD))]:
        header, *_, last = (stored / f"{name}.csv").read_text(encoding="utf-8-sig").splitlines()
        assert float(last.split(",")[header.split(",").index(column)]) == pytest.approx(people, rel=1e-5)
    assert "t,beds,new_infections,new_infections_young," in (stored / "incidence.csv").read_text("utf-8")
    assert cli("export", stored, "-o", tmp_path / "a.geojson", "--crs", "EPSG:3857").status == 0
    east = json.loads((tmp_path / "a.geojson").read_bytes())["features"][1]["properties"]
    found = [east[name] for name in ("I", "I_young", "beds_so_far", "beds_old_so_far")]
    assert found == pytest.approx([YOUNG + OLD, YOUNG, (YOUNG + OLD) / 10, OLD / 10], rel=1e-5)


def test_paraview_has_the_sums(stored):
    fields = read_mesh(stored / "steps/step_000002.vtu").point_fields
    assert fields["I"] == pytest.approx(YOUNG + OLD, rel=1e-5)


def test_on_a_map_a_bare_name_is_the_sum_and_a_groups_rate_is_among_its_people(stored):
    result = load_result(stored)
    for typed, share in (("I", (YOUNG + OLD) / 4), ("I_old", OLD), ("10*beds_old_so_far", OLD)):
        assert shown(result, typed, per=100).at(2) == pytest.approx(100 * share, rel=1e-5)


def test_the_report_shows_the_equations_once_and_each_group(cli, tmp_path, only_svg):
    cli("run", write_case(tmp_path, CASE))
    outcome = cli("report", tmp_path, "--no-stability", "--json")
    assert (outcome.err, outcome.json["changed"]) == ("", [])
    text = page_text(tmp_path / "output")
    assert "A model of S, I and B" in text and text.count("d t =") == 3
    assert "d S g d t = − β g S g ( met g + B ) + ageing g − 1 S g − 1 − ageing g S g" in text
    assert "d B d t = ∑ g ξ I g − B" in text and "met g = Σ h C gh I h" in text
    assert figure_names(tmp_path / "output") >= {"groups", "groups_incidence", "contacts_met"}
    write_case(tmp_path, CASE, ("old = 0.2", "old = 0.3"))
    assert cli("export", tmp_path, "-o", tmp_path / "a.gpkg").err.count("in parameters.beta.groups.old.") == 1


def test_names_are_set_as_in_a_paper():
    assert [symbol(name) for name in ("beta_1 (per day)", "Lambda", "alphabet", "a$b")] == [
        "β₁ (per day)",
        "Λ",
        "alphabet",
        r"a\$b",
    ]
