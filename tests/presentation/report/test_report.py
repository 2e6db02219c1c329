"""`fem-epi report` on runs of every kind."""

import json
import re
from dataclasses import replace
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pytest

from fem_epi import load_result, make_case, simulate, stability
from fem_epi.domain.vtu import write_mesh
from fem_epi.files import shipped_folder
from fem_epi.presentation.report.stored_case import stored_case
from tests.builders import SMALL_CASE, write_case
from tests.output.stored_runs import figure_names, halves, page_text, store_recovery

CASES = shipped_folder() / "cases"
SIS = """
model = { compartments = ["S", "I"], infected = ["I"], flows = ["S -> I: beta*S*I", "I -> S: gamma*I"] }
parameters = { beta = 0.6, gamma = 0.2 }
initial = { S = 0.9, I = 0.1 }
time = { end = 10 }
"""


def reported(cli, case, folder, *flags):
    assert cli("run", case, "-o", folder, *flags).status == 0
    outcome = cli("report", case, "-o", folder, *flags)
    assert (outcome.status, outcome.err) == (0, "")
    return page_text(folder)


def test_a_published_case_gets_the_papers_figures(cli, tmp_path, only_svg):
    text = reported(cli, CASES / "published/mellah-2023-pde-2", tmp_path, "--set", "domain.cells=20")
    assert "(R0 = 1.786)" in text and "the endemic equilibrium is stable" in text  # (2/7)/(0.1 + 0.06)
    papers = {"totals", "phase_S_I", "surface_S", "surface_I", "dispersion_1", "dispersion_2", "lyapunov"}
    assert figure_names(tmp_path) >= papers
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "<math" in page and str(tmp_path) not in page


def test_a_well_mixed_case_in_every_format(cli, tmp_path):
    cli("run", write_case(tmp_path, SIS))
    written = cli("report", tmp_path, "--json", "--time-unit", "weeks").json
    folder = tmp_path / "output"
    assert written["report"] == str(folder / "report.html") and len(written["figures"]) == 15
    assert figure_names(folder) == {"totals", "infected", "incidence", "reproduction", "phase_S_I"}
    assert (folder / "figures/totals.png").read_bytes().startswith(b"\x89PNG")
    assert (folder / "figures/totals.pdf").read_bytes().startswith(b"%PDF")
    assert "time t (weeks)" in (folder / "figures/totals.svg").read_text()
    assert "stable 0.333333 0.666667 −0.4" in page_text(folder)


def test_it_describes_the_stored_run_and_not_todays_case(cli, tmp_path, no_figures):
    case = write_case(tmp_path, SIS)
    cli("run", case, "--set", "parameters.beta=0.1")
    outcome = cli("report", case, "--json")
    assert outcome.json["changed"] == ["parameters.beta"] and "differs" in outcome.err
    assert "(R0 = 0.5)" in page_text(case / "output") and "parameters.beta 0.1 0.6" in page_text(
        case / "output"
    )
    assert cli("report", case, "--set", "parameters.beta=1/10", "--json").json["changed"] == []
    refused = cli("report", case, "--set", "parameters.beta=0.3")
    assert refused.status == 2 and "parameters.beta = 0.1, not 0.3" in refused.err
    write_case(tmp_path, "not TOML")
    assert "cannot be read" in cli("report", case).err and "(R0 = 0.5)" in page_text(case / "output")


def test_a_changed_mesh_file_is_noticed(cli, tmp_path, no_figures):
    case = write_case(tmp_path, SMALL_CASE, ("interval = [0, 10]\ncells = 40", 'mesh = "m.vtu"'))
    write_mesh(halves((4, 2)), case / "m.vtu")
    cli("run", case)
    assert cli("report", case, "--json", "--no-stability").json["changed"] == []
    write_mesh(halves((2, 4)), case / "m.vtu")
    assert cli("report", case, "--json", "--no-stability").json["changed"] == ["domain"]


def test_the_case_is_rebuilt_from_the_output_alone(tmp_path):
    case = make_case(
        "si-saturated",
        domain={"interval": [0, 1], "cells": 20},
        define={"phi": "I"},
        parameters={
            "Lambda": 2,
            "beta": "b*(1 + x)",
            "b": 3,
            "mu": 1,
            "sigma": 4,
            "alpha": 1,
            "k": 1,
            "seed": 0.1,
        },
        diffusion={"S": 1, "I": 0.1},
        initial={"S": 1, "I": "seed"},
        time={"end": 0.1, "every": 0.1},
    )
    simulate(case, tmp_path)
    rebuilt = stored_case(load_result(tmp_path))
    assert rebuilt.sources == case.sources and np.array_equal(rebuilt.initial, case.initial)
    assert 1.5 * 1.5 < stability(rebuilt).R0 < 1.5 * 2  # between those of the mean and the largest beta


def test_without_an_analysis_it_says_why_and_keeps_the_rest(cli, tmp_path, no_figures):
    mesh = halves((4, 2))
    store_recovery(tmp_path, mesh, gamma=1 + mesh.points[:, 0])
    assert cli("report", tmp_path).status == 0
    text = page_text(tmp_path)
    assert "no verdict on stability: parameters.gamma was an array given in Python" in text
    assert "Districts" in text and "Provenance" in text


def test_a_failed_run_is_shown_as_far_as_it_went(cli, tmp_path, only_svg):
    case = write_case(tmp_path, SIS, ('"I -> S: gamma*I"', '"-> I: gamma*I^2"'))
    assert cli("run", case).status == 3
    outcome = cli("report", case)
    error = json.loads((case / "output/summary.json").read_text())["error"]
    assert outcome.status == 0 and "'failed'" in outcome.err
    assert "This run failed" in page_text(case / "output") and error in page_text(case / "output")


@pytest.mark.parametrize("flat", [True, False])
def test_a_run_without_infection_that_was_interrupted_at_once(cli, tmp_path, only_svg, flat):
    store_recovery(tmp_path, halves((2, 2)) if flat else {"interval": [0, 1], "cells": 1}, start=0)
    summary = json.loads((tmp_path / "summary.json").read_text())
    (tmp_path / "summary.json").write_text(
        json.dumps(summary | {"status": "interrupted", "outputs": 1, "t": 0})
    )
    assert cli("report", tmp_path).status == 0
    assert "This run was interrupted at t = 0" in page_text(tmp_path) and "0 throughout" in page_text(
        tmp_path
    )


def test_bad_input(cli, tmp_path):
    case = write_case(tmp_path, SIS)
    assert "Run the case first" in cli("report", case).err and not (case / "output").exists()
    cli("run", case)
    assert "Did you mean 'I'?" in cli("report", case, "--compartment", "i").err
    assert cli("report", case, "--at", "nan").status == 2
    (case / "output/report.html").write_text("mine")
    assert cli("report", case).status == 2 and (case / "output/report.html").read_text() == "mine"


@pytest.mark.slow
def test_twelve_compartments_in_hundreds_of_districts_on_a_large_mesh(cli, tmp_path, only_svg):
    mesh, names = halves((330, 165)), ["S", "_E", "i", "I", *(f"stage_{k}" for k in range(7)), "Ω"]
    parts = np.array_split(np.argsort(mesh.points[mesh.cells, 0].mean(axis=1)), 400)
    flows = ["S -> _E: 2*S*I", *(f"{a} -> {b}: {a}" for a, b in pairwise(names[1:]))]
    case = make_case(
        {"compartments": names, "infected": names[1:-1], "flows": flows},
        domain=replace(mesh, regions={f"<{k}> $": part for k, part in enumerate(parts)}),
        diffusion=dict.fromkeys(names, 0),
        initial={"S": 1, "I": "0.1*x"},
        time={"end": 0.2, "every": 0.05, "tolerance": 0.1},
    )
    simulate(case, tmp_path)
    assert cli("report", tmp_path, "--no-stability").status == 0
    assert all(f"<{k}> $" in page_text(tmp_path) for k in (0, 399))
    assert len({name.casefold() for name in figure_names(tmp_path)}) == len(figure_names(tmp_path))
    assert (tmp_path / "report.html").stat().st_size < 10**7
    for path in (tmp_path / "figures").iterdir():
        ElementTree.parse(path)


@pytest.mark.slow
def test_a_hundred_thousand_outputs(cli, tmp_path, only_svg):
    text = reported(cli, write_case(tmp_path, SIS), tmp_path / "output", "--set", "time.every=1e-4")
    assert "100,001 outputs" in text and (tmp_path / "output/report.html").stat().st_size < 10**6


@pytest.mark.slow
def test_the_demo_is_under_ten_megabytes(cli, tmp_path, only_svg):
    text = reported(cli, CASES / "lombardy-outbreak", tmp_path)
    assert "Monza e della Brianza" in text and "map_E" in figure_names(tmp_path)
    assert (tmp_path / "report.html").stat().st_size < 10**7
