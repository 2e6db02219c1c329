import shutil

import numpy as np
import pytest

import fem_epi
from fem_epi.files import shipped_folder
from fem_epi.verification import workers
from fem_epi.verification.expected import published_folders, read_expected
from fem_epi.verification.rows import AGREES, MISPRINT, as_printed


def tampered(tmp_path, name, file, old, new):
    folder = shutil.copytree(published_folders([name])[0], tmp_path / "set")
    text = (folder / file).read_text()
    assert old in text
    (folder / file).write_text(text.replace(old, new))
    return folder


def test_every_set_is_shipped_with_what_is_expected():
    folders = published_folders()
    papers = [folder.name.split("-")[0] for folder in folders]
    counts = {"mellah": 4, "bouaziz": 4, "djebara": 21, "kamrujjaman": 3, "bouchiba": 3}
    assert {paper: papers.count(paper) for paper in papers} == counts
    assert all(sum(rest.growth < 0 for rest in read_expected(folder).equilibria) == 1 for folder in folders)


def test_agreement_and_misprints_are_told_apart(cli):
    outcome = cli("verify", "mellah-2023-ode")
    assert outcome.status == 0
    assert "6.2223, 0.826" in outcome.out and "6.362669, 0.4093327" in outcome.out
    assert "1 agreeing, 1 with a known misprint, 0 failing" in outcome.out


@pytest.mark.parametrize(
    ("name", "file", "old", "new", "quantity"),
    [
        ("mellah-2023-ode-2", "expected.toml", "R0 = 1.5", "R0 = 1.50001", "R0"),
        ("mellah-2023-ode-2", "expected.toml", 'R0 = "1.5"', 'R0 = "1.6"', "R0"),
        ("mellah-2023-ode-2", "expected.toml", "-0.120955566", "-0.12096", "growth 2"),
        ("mellah-2023-ode-2", "expected.toml", '"6.2223", "0.826"', '"6.3627", "0.409"', "limit"),
        ("mellah-2023-ode-2", "case.toml", "end = 150", "end = 20", "end of the run"),
        ("djebara-et-al-table-1-pde-1", "expected.toml", "S = 15.465076", "S = 15.5", "totals at t = 1"),
        ("djebara-et-al-table-1-pde-2", "case.toml", 'I = "5/4"', "I = 1.2501", "theta"),
    ],
)
def test_a_tampered_value_fails(cli, tmp_path, name, file, old, new, quantity):
    outcome = cli("verify", tampered(tmp_path, name, file, old, new), "--json")
    assert (outcome.status, outcome.json["failures"]) == (1, 1)
    assert [row["quantity"] for row in outcome.json["sets"][0]["rows"] if row["outcome"] == "failure"] == [
        quantity
    ]


@pytest.mark.slow
def test_the_compiled_solver_is_verified_too(cli, monkeypatch):
    from fem_epi.stepping.compiled.krylov import KrylovCorrector

    def outcomes():
        rows = cli("verify", "djebara-et-al-table-2-pde-1", "--json").json["sets"][0]["rows"]
        return [row["outcome"] for row in rows if row["quantity"].startswith(("totals", "the same"))]

    assert outcomes() == [AGREES, AGREES]
    residual = KrylovCorrector.residual
    monkeypatch.setattr(
        KrylovCorrector,
        "residual",
        lambda self, equation, *rest, **options: residual(
            self, equation._replace(c=1.1 * equation.c), *rest, **options
        ),
    )
    assert outcomes() == [AGREES, "failure"]


def test_bad_names_and_newer_formats_are_refused(cli, tmp_path):
    assert "Did you mean 'mellah-2023-ode-1'" in cli("verify", "melah-2023-ode-1").err
    outcome = cli(
        "verify", tampered(tmp_path, "mellah-2023-ode-1", "expected.toml", "format = 1", "format = 2")
    )
    assert outcome.status == 2 and "expected.toml: format" in outcome.err


def test_printed_digits_may_be_rounded_or_cut_but_not_wrong():
    assert as_printed([9 / 7], ["1.28"]) and as_printed([9 / 7], ["1.29"])
    assert not as_printed([9 / 7], ["1.30"]) and not as_printed([4.2], ["4"])


@pytest.mark.slow
def test_every_published_result_is_reproduced(cli):
    outcome = cli("verify", "--json")
    assert (outcome.status, outcome.json["agreeing"], outcome.json["misprints"]) == (0, 23, 12)


DOMAINS = {
    "Lombardy": {"domain.mesh": str(shipped_folder() / "meshes" / "lombardy.vtu")},
    "3D": {"domain.box": [[0, 0, 0], [6, 4, 3]], "domain.cells": [12, 8, 6]},
}
# The published starts depend on x alone, and one is negative past x = 7.
PATCHY = "(1 + cos(x/3)*sin(y/2)*cos(z)/2)"


@pytest.mark.slow
@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize(
    "name",
    [
        "mellah-2023-pde-2",
        "bouaziz-2023-pde-2",
        "djebara-et-al-table-2-pde-1",
        "kamrujjaman-et-al-2022-example-3",
        "bouchiba-hadji-2020-endemic",
    ],
)
def test_each_paper_s_limit_is_reached_in_two_and_three_dimensions(name, domain):
    folder = published_folders([name])[0]
    line = fem_epi.load_case(folder)
    starts = {
        f"initial.{c}": f"{u}*{PATCHY}"
        for c, u in zip(line.compartments, line.initial.mean(axis=0), strict=True)
    }
    result = fem_epi.simulate(
        fem_epi.load_case(folder, {**DOMAINS[domain], **starts, "time.every": line.time.end / 10})
    )
    (limit,) = (list(rest.state.values()) for rest in read_expected(folder).equilibria if rest.growth < 0)
    np.testing.assert_allclose(result.final, np.broadcast_to(limit, result.final.shape), rtol=1e-3, atol=1e-6)
    assert not result.summary["lyapunov"]["rose"] and result.summary["bounds"]["holds"]


def test_two_processes_give_the_results_of_one_in_order(monkeypatch):
    monkeypatch.setattr(workers, "_LEAST_SHARE", 1)
    monkeypatch.setenv("FEM_EPI_THREADS", "2")
    results = workers.verify_sets(published_folders(["mellah-2023-ode"]))
    assert [(each.name[-1], each.outcome) for each in results] == [("1", AGREES), ("2", MISPRINT)]
