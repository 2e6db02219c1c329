"""Results by district: shares, shifted populations, and maps that jump at a border."""

from dataclasses import replace

import numpy as np
import pytest

from fem_epi import InputError, load_result, make_case, simulate
from fem_epi.domain import shapes
from fem_epi.domain.vtu import write_mesh
from fem_epi.presentation.figures.frames import site_frames
from fem_epi.presentation.figures.labels import Labels
from fem_epi.presentation.figures.panels import panels_of
from fem_epi.presentation.figures.raster import Raster
from fem_epi.presentation.figures.shown import shown
from fem_epi.presentation.figures.space_time import along
from fem_epi.presentation.outcome import course
from fem_epi.presentation.report.stored_case import stored_case
from tests.builders import write_case
from tests.output.stored_runs import figure_names, page_text
from tests.parallel.mpi_jobs import mpiexec

LABELS = Labels(2, "", "km")


def in_two(mesh):
    west = mesh.points[mesh.cells, 0].mean(axis=1) < 1
    return replace(mesh, regions={"West": np.flatnonzero(west), "East": np.flatnonzero(~west)})


def by_district(west, east):
    return {"regions": {"West": west, "East": east}}


def run(flows, rates, initial, folder=None, mixed=False, mesh=None, time=None, resume=False, **more):
    case = make_case(
        {"compartments": list("SIR"), "infected": ["I"], "flows": flows, "define": {"N": "S + I + R"}},
        domain={"mesh": in_two(mesh or shapes.interval((0, 2), 8)), "mixed_by_region": mixed},
        diffusion=dict(zip("SIR", rates, strict=True)),
        initial=initial,
        time={"end": 2, "every": 1, "tolerance": 1e-5} | (time or {}),
        **more,
    )
    return simulate(case, folder, resume=resume)


def shifts(result):
    return [warning for warning in result.warnings if warning.startswith("Movement")]


@pytest.mark.parametrize(("immune", "heading"), [(0, "Attack rate"), (0.25, "Infected or past it")])
def test_visitors_do_not_lift_a_districts_attack_rate_above_all(cli, tmp_path, no_figures, immune, heading):
    """Everyone mixes fast and is infected in the west, at a mean rate of 1."""
    hazard = {"parameters": {"h": by_district(2, 0)}}
    result = run(["S -> I: h*S", "I -> R: I"], [500] * 3, {"S": 1 - immune, "R": immune}, tmp_path, **hazard)
    assert result.region_incidence["West"]["new_infections"].sum() > 1.25 and not shifts(result)
    for name in ("West", "East"):
        assert course(result, name).attack == pytest.approx(1 - (1 - immune) * np.exp(-2), rel=2e-3)
    reported = cli("report", tmp_path, "--no-stability", "--compartment=new_infections_so_far", "--per=100")
    assert reported.status == 0 and 'map "I + R"' in reported.err
    assert not shown(result, "I + R", per=100).warnings
    assert f"New infections {heading} Course" in page_text(tmp_path)


@pytest.mark.parametrize(("west", "words"), [(1.2, ""), (1.3, "East by +15%"), (3, "East by +100% by t =")])
def test_people_who_even_out_are_warned_of(west, words):
    found = shifts(run(["S -> I: S*I"], [50] * 3, {"S": by_district(west, 1)}))
    assert [words in warning for warning in found] == [True] * bool(words)
    assert not shifts(run(["S -> I: S*I"], [0] * 3, {"S": by_district(west, 1)}))


@pytest.mark.parametrize("every", [0.25, 6])
def test_births_and_deaths_are_no_movement(every):
    flows, rates = ["S -> I: h*S", "I ->: I", "-> R: 0.02"], {"h": by_district(1, 0)}
    result = run(flows, [1e-5] * 3, {"S": 1}, time={"end": 6, "every": every}, parameters=rates)
    assert sum(result.regions["West"].values())[-1] < 0.2 and not shifts(result)


def test_a_shift_among_deaths_is_found_and_outlasts_a_resume(tmp_path):
    """All die at the rate 0.1. The east gains exp(-0.1 t) of its first size at once."""
    options = {
        "flows": ["S -> I: S*I", "S ->: 0.1*S"],
        "rates": [50] * 3,
        "initial": {"S": by_district(3, 1)},
    }
    whole = shifts(run(**options, time={"every": 0.1}))
    run(**options, folder=tmp_path, time={"end": 1, "every": 0.1})
    assert shifts(run(**options, folder=tmp_path, time={"every": 0.1}, resume=True)) == whole
    assert "East by +99% by t = 0.1, and that of 1 more district by over 10%" in whole[0]


@pytest.fixture(scope="module", params=[False, True], ids=["shares", "mixed"])
def campaign(request, tmp_path_factory):
    """Of 40 people a km² in the west, I = 40 (1 - exp(-t)). In the east 2 stay in S, and 1 in R."""
    folder, mesh = tmp_path_factory.mktemp("campaign"), shapes.rectangle(([0, 0], [2, 0.5]), [4, 2])
    initial = {"S": by_district(40, 2), "R": by_district(0, 1)}
    run(
        ["S -> I: h*S", "I -> R: 0"],
        [0] * 3,
        initial,
        folder,
        request.param,
        mesh,
        parameters={"h": by_district(1, 0)},
    )
    assert (len(load_result(folder).mesh.sites) == 2) == request.param
    return folder


@pytest.mark.parametrize(
    ("typed", "options", "west", "east", "label"),
    [
        ("S", {}, 40 * np.exp(-2), 2, "S (per km²)"),
        ("S + R", {"by_district": True}, 20 * np.exp(-2), 1.5, "S + R in the district"),
        ("S", {"per": 1e5}, 1e5 * np.exp(-2), 2e5 / 3, "S per 100,000"),
        ("R/N", {}, 0, 1 / 3, "R/N"),
        ("new_infections_so_far", {}, 20 - 20 * np.exp(-2), 0, "new_infections_so_far in the district"),
        (
            "new_infections",
            {"per": 100},
            100 * (np.exp(-1) - np.exp(-2)),
            0,
            "per 100, since the last output",
        ),
    ],
)
def test_every_pixel_of_a_map_has_its_own_districts_value(campaign, typed, options, west, east, label):
    result = load_result(campaign)
    quantity, raster = shown(result, typed, **options), Raster(panels_of(result.mesh, LABELS)[0], 40)
    for values in (quantity.at(2), quantity.over(site_frames(result, result.compartments, 3))[2]):
        assert raster.image(values) == pytest.approx(np.tile(np.repeat([west, east], 20), (10, 1)), rel=1e-3)
    assert quantity.label(LABELS).endswith(label)


def test_what_cannot_be_mapped_is_refused(campaign):
    result = load_result(campaign)
    for typed, per, words in [
        ("I/N", 1e5, "no rate"),
        ("I", 0, "above 0"),
        ("h", None, "no 'h'"),
        ("2", 1, "no c"),
    ]:
        with pytest.raises(InputError, match=words):
            shown(result, typed, per=per)


def test_the_report_keeps_the_sides_of_a_border(cli, campaign, only_svg):
    start = stored_case(load_result(campaign)).start
    assert set(start[:, 0].round(9)) == {40, 2}
    outcome = cli("report", campaign, "--compartment", "S + I", "--per", 100000, "--no-stability")
    assert (outcome.status, outcome.err) == (0, "") and "map_S_I_per_100000" in figure_names(campaign)
    assert "new_infections per 100,000 by district" in page_text(campaign)


def test_no_pixel_of_an_export_gets_its_neighbours_people(cli, campaign, tmp_path):
    import rasterio

    flags = "--crs", "EPSG:3857", "--pixel", 0.25, "--time", 0
    assert cli("export", campaign, "-o", tmp_path / "a.tif", *flags).status == 0
    with rasterio.open(tmp_path / "a.tif") as file:
        assert file.read(1) == pytest.approx(np.tile(np.repeat([40, 2], 4), (2, 1)) / 16)


@pytest.mark.parametrize("mixed", [False, True])
def test_lines_and_solids_jump_at_a_border_too(mixed):
    line = replace(in_two(shapes.interval((0, 2), 100)), mixed=mixed)
    sites, places, _ = along(line, 8)
    assert line.sites.zones[sites][places == 1].tolist() == [0, 1]
    solid = replace(in_two(shapes.box(([0, 0, 0], [2, 1, 1]), [2, 2, 2])), mixed=mixed)
    outside, across_z, *_ = panels_of(solid, LABELS)
    assert len(outside.triangles) == 6 * 8
    assert Raster(across_z, 20).image(solid.sites.zones) == pytest.approx(
        np.tile(np.repeat([0, 1], 10), (10, 1))
    )


@pytest.mark.slow
def test_two_ranks_warn_of_the_same_shift_and_keep_the_sides_of_a_border(cli, tmp_path):
    write_mesh(in_two(shapes.rectangle(([0, 0], [2, 1]), [8, 4])), tmp_path / "m.vtu")
    case = """
    model = { compartments = ["S", "I"], infected = ["I"], flows = ["S -> I: S*I", "S ->: S/10"] }
    domain.mesh = "m.vtu"
    diffusion = { S = 50, I = 50 }
    initial.S = { regions = { West = 3, East = 1 } }
    time = { end = 1, every = 0.1, tolerance = 1e-5 }
    """
    outcome = mpiexec(2, "run", write_case(tmp_path, case))
    assert outcome.status == 0 and outcome.err.count("East by +99% by t = 0.1") == 1
    assert set(shown(load_result(tmp_path / "output"), "S").at(0).round(9)) == {3, 1}
    assert "East by +99% by t = 0.1" in cli("run", tmp_path, "--resume", "--set", "time.end=2").err
