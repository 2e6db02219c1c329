"""The three commands: their folders, their pages, and going on after an interruption."""

import json

import numpy as np
import pytest

import fem_epi
from fem_epi.domain.fields import by_site
from fem_epi.fitting.journal import Journal
from fem_epi.studies.checking import check_studies
from fem_epi.studies.series import read_series
from tests.fitting.outbreaks import SCHOOL
from tests.parallel.mpi_jobs import mpiexec
from tests.studies.epidemics import RANGES, STILL, final_size, rows_of, two_districts, written

ODD = "=<b>&$x$"  # a name that must stay text
HALF = {"half": {"parameters": {"cut": 0.25}}}
CONTROL = {"free": {"v": [0, 0.2]}, "every": 10, "minimise": "I + 10*v^2", "limits": {"doses": 0.5}}
DOSES = {"time": {"end": 40}, "counts": {"doses": "v*S"}}


@pytest.fixture
def without_pages(monkeypatch):
    """Figures take most of a small study's time."""
    for name in ("comparison", "sensitivity", "optimum"):
        monkeypatch.setattr(f"fem_epi.presentation.studies.{name}.{name}_page", lambda *_: {})


@pytest.mark.slow
def test_the_folder_of_a_comparison_by_district_and_its_export(cli, tmp_path):
    import pyogrio

    west = {ODD: {"parameters": {"cut": {"regions": {"West": 0.25}, "default": 0}}}}
    case = written(tmp_path / "case", mesh=two_districts(), diffusion=STILL, scenarios=west, uncertain=RANGES)
    summary, folder = cli("compare", case, "--draws", 16, "--json").json, case / "compare"
    saved = final_size(0.375) - final_size()
    assert summary == json.loads((folder / "compare.json").read_text())
    rows = {(row["scenario"], row["region"], row["outcome"]): row for row in rows_of(folder / "outcomes.csv")}
    assert float(rows[f"'{ODD}", "West", "infections"]["change"]) == pytest.approx(saved, rel=2e-3)
    assert len(rows_of(folder / "draws.csv")) == 32
    page = (folder / "compare.html").read_text(encoding="utf-8")
    assert ("<b>" in page, "&lt;b&gt;" in page, page.count("<img")) == (False, True, 3)
    last = fem_epi.read_mesh(read_series(folder / "difference_1.pvd")[200])
    assert last.sites.measures @ by_site(last, "S") == pytest.approx(-saved, rel=2e-3)
    assert (
        cli("export", case, "--scenario", ODD, "-o", tmp_path / "a.gpkg", "--crs", "EPSG:32632").status == 0
    )
    meta, _, _, columns = pyogrio.raw.read(tmp_path / "a.gpkg")
    assert dict(zip(meta["fields"], columns, strict=True))["infections_change"] == pytest.approx(
        [saved, 0], abs=3e-4
    )
    assert cli("export", folder, "-o", tmp_path / "a.tif", "--crs", "EPSG:32632", "--time", 20).status == 0
    assert "Did you mean" in cli("export", folder, "--scenario", ODD[1:], "-o", tmp_path / "b.tif").err


@pytest.mark.slow
@pytest.mark.parametrize("command", ["compare", "sensitivity", "optimize"])
@pytest.mark.parametrize("more", [{}, {"domain": {"interval": [0, 1], "cells": 4}, "diffusion": STILL}])
def test_a_page_leads_with_the_headline(cli, tmp_path, command, more):
    control = CONTROL | {"by": "node" if more else "domain"}
    case = written(tmp_path / "case", scenarios=HALF, uncertain=RANGES, control=control, **DOSES, **more)
    done = cli(
        command, case, "-o", tmp_path / "out", *(["--starts", 1] if command == "optimize" else ["--draws", 8])
    )
    (page,) = (tmp_path / "out").glob("*.html")
    assert done.out.splitlines()[0].replace("'", "&#39;") in page.read_text(encoding="utf-8")
    assert page.with_suffix(".png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("command", "flags"),
    [
        ("compare", ["--draws", 48]),
        pytest.param("sensitivity", ["--draws", 16], marks=pytest.mark.slow),
        ("optimise", ["--starts", 1]),
    ],
)
def test_a_resumed_study_ends_as_an_unbroken_one(cli, tmp_path, monkeypatch, without_pages, command, flags):
    case = written(tmp_path / "case", scenarios=HALF, uncertain=RANGES, control=CONTROL, **DOSES)
    add, added, most = Journal.add, [], [2]

    def interrupted(journal, *record):
        if len(added) == most[0]:
            raise KeyboardInterrupt
        added.append(add(journal, *record))

    monkeypatch.setattr(Journal, "add", interrupted)
    stopped, most[0] = cli(command, case, *flags), -1
    assert (stopped.status, "--resume" in stopped.err) == (130, True)
    refused = cli(command, case, *flags, "--resume", "--set", "initial.I=0.02")
    assert (refused.status, "initial" in refused.err) == (2, True)
    resumed, in_all = cli(command, case, *flags, "--resume", "--json").json, len(added)
    assert cli(command, case, *flags, "--json").json == resumed
    assert len(added) == 2 * in_all


def test_an_unknown_key_writes_nothing_and_a_users_file_is_left_alone(cli, tmp_path):
    case = written(tmp_path / "case", scenarios=HALF)
    done = cli("compare", case, "--set", "scenarios.half.parameters.gama=1")
    assert (done.status, "gamma" in done.err, (case / "compare").exists()) == (2, True, False)
    (tmp_path / "outcomes.csv").write_text("mine")
    assert cli("compare", case, "-o", tmp_path).status == 2
    assert (tmp_path / "outcomes.csv").read_text() == "mine"


@pytest.mark.slow
def test_a_fits_folder_gives_its_draws(cli, tmp_path, without_pages):
    flows = '["S -> I: beta*(1 - (t >= 3)/2)*S*I/763", "I -> R: gamma*I"]'
    scenario, folder = f"scenarios.rest.model.flows={flows}", tmp_path / "fit"
    fitted = cli("fit", SCHOOL, "-o", folder, "--set", scenario, "--json").json
    summary = cli("compare", folder, "--json").json
    assert summary["drawn_from"] == ["fit"]
    assert summary["scenarios"]["rest"]["infections"]["change_interval"][1] < 0
    betas = np.array([row["beta"] for row in rows_of(folder / "compare/draws.csv")], float)
    assert betas.std() == pytest.approx(fitted["parameters"]["beta"]["error"], rel=0.05)
    entry = cli("sensitivity", folder, "--draws", 64, "--json").json["outcomes"]["R0"]["beta"]
    assert (entry["prcc"] > 0.8, entry["total"]) == (True, None)
    assert (
        "draws of beta are not used" in cli("compare", folder, "--draws", 8, "--set", "parameters.beta=2").err
    )
    (folder / "futures.json").write_text('{"format": 2}')
    assert "Upgrade" in cli("compare", folder).err
    (folder / "futures.json").unlink()  # as in a folder of version 0.1
    assert "fit --resume` adds it" in cli("compare", folder).err


@pytest.mark.slow
@pytest.mark.parametrize("by", ["region", "node"])
def test_the_optimums_folder_is_a_case_with_that_cost(cli, tmp_path, without_pages, by):
    beta, counts = {"regions": {ODD: 0.6}, "default": 0.3}, {"doses": "v*S", "cost": CONTROL["minimise"]}
    more = {"diffusion": dict.fromkeys("SIR", 0.001), "time": {"end": 40}, "control": CONTROL | {"by": by}}
    case = written(
        tmp_path / "case", {"beta": beta}, two_districts(3, 1, names=(ODD, "East")), counts=counts, **more
    )
    summary, folder = cli("optimise", case, "--starts", 1, "--json").json, case / "optimum"
    assert summary["converged"]
    assert summary["cost"] < summary["cost_by_population"] < summary["cost_before"]
    assert fem_epi.simulate(fem_epi.load_case(folder)).incidence["cost"].sum() == pytest.approx(
        summary["cost"], 1e-5
    )
    compared = {
        name: own["cost"]["value"] for name, own in cli("compare", folder, "--json").json["scenarios"].items()
    }
    assert list(compared.values()) == pytest.approx(
        [summary[f"cost{end}"] for end in ("", "_before", "_by_population")], 1e-4
    )
    first = fem_epi.read_mesh(read_series(folder / "control.pvd")[0])
    assert by_site(first, "adjoint I").min() > 0 < by_site(first, "v").max()
    if by == "region":
        table = {"table": "optimum/schedule.csv", "column": "v", "time_column": "t", "name_column": "region"}
        run = fem_epi.simulate(fem_epi.load_case(case, {"parameters.v": table, "time.tolerance": 1e-6}))
        assert run.incidence["cost"].sum() == pytest.approx(summary["cost"], rel=1e-5)


@pytest.mark.slow
def test_two_ranks_give_the_result_of_one_process(cli, tmp_path, without_pages):
    case = written(tmp_path / "case", scenarios=HALF, uncertain=RANGES)
    alone = cli("compare", case, "--draws", 200, "--json").json
    assert mpiexec(2, "compare", case, "--draws", 200, "--json").json == alone


@pytest.mark.parametrize("key", ["scenarios.a.parameters.gama=1", "outcomes.a.peak=H", "control.fre=1"])
def test_the_tables_are_checked_without_solving(tmp_path, key):
    with pytest.raises(fem_epi.InputError, match="unknown"):
        check_studies(fem_epi.load_case(written(tmp_path / "case"), [key]))
