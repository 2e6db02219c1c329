import subprocess
import sys

import numpy as np
import pytest

import fem_epi
from fem_epi.cli.main import COMMANDS
from fem_epi.files import shipped_folder
from tests.builders import SMALL_CASE, start_program, write_case


@pytest.mark.parametrize("command", COMMANDS)
def test_each_help_has_an_example(cli, command):
    assert f"example:\n  fem-epi {command}" in cli(command, "--help").out


def test_help_imports_nothing_heavy():
    program = "import sys, fem_epi.cli.main as m; m.build_parser(); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    ).stdout
    assert not {"numpy", "scipy", "sympy", "rich"} & set(loaded.split())


def test_every_public_name_exists():
    assert [getattr(fem_epi, name).__name__ for name in fem_epi.__all__] == fem_epi.__all__


def test_check_describes_a_case_and_a_mesh(cli, tmp_path):
    facts = cli("check", write_case(tmp_path), "--json").json
    expected = {"nodes": 41, "cells": 40, "dimension": 1, "components": 1, "boundaries": ["left", "right"]}
    assert facts == facts | expected and facts["measure"] == pytest.approx(10)
    assert "I' = I*S*beta - I*gamma" in cli("check", tmp_path).out
    assert "Milano" in cli("check", shipped_folder() / "meshes" / "lombardy.vtu").out


def test_a_shown_model_is_a_model_file(cli, tmp_path):
    assert "hiv-aids" in cli("models").out
    (tmp_path / "mine.toml").write_text(cli("models", "sir").out, encoding="utf-8")
    assert cli("check", write_case(tmp_path, SMALL_CASE, ('"sir"', '"mine.toml"'))).status == 0


def test_new_replaces_nothing_and_suggests_examples(cli, tmp_path):
    assert "already exists" in cli("new", write_case(tmp_path)).err
    assert (tmp_path / "case.toml").read_text() == SMALL_CASE
    assert "Did you mean 'lombardy-outbreak'" in cli("new", tmp_path / "x", "--from", "lombardy-outbrek").err


def test_debug_shows_the_traceback(cli, tmp_path):
    assert "Traceback" not in cli("run", tmp_path).err
    assert "Traceback" in cli("run", tmp_path, "--debug").err


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="needs a cap on the address space")
@pytest.mark.parametrize(
    "change",
    [
        ("beta = 0.5", 'beta = "9^9^9^9"'),
        ("interval = [0, 10]\ncells = 40", "box = [[0, 0, 0], [1, 1, 1]]\ncells = [150, 150, 150]"),
        ("cells = 40", "cells = 40\nrefine = 20"),
        ("every = 1", "every = 1e-8"),
    ],
    ids=["exponent", "box", "refine", "outputs"],
)
def test_a_case_past_a_limit_is_refused_within_2_gb(tmp_path, change):
    import resource

    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (2**31, 2**31))

    process = start_program("run", write_case(tmp_path, SMALL_CASE, change), preexec_fn=cap)
    assert "limit" in process.communicate()[1] and process.returncode == 2


def test_the_error_estimate_is_near_the_true_error(cli, tmp_path):
    text = """
        model = { compartments = ["U"], equations = { U = "0" } }
        domain = { interval = [0, "pi"], cells = 10 }
        diffusion = { U = 1 }
        initial = { U = "1 + cos(x)" }
        time = { end = 1, every = 1, tolerance = 1e-6 }
    """
    estimate = cli("run", write_case(tmp_path, text), "--estimate-error", "--json").json["error_estimate"]
    result = fem_epi.load_result(tmp_path / "output")
    exact, weights = 1 + np.exp(-1) * np.cos(result.mesh.points[:, 0]), result.mesh.node_measures
    error = np.sqrt(weights @ (result.final[:, 0] - exact) ** 2 / (weights @ exact**2))
    assert estimate["error"] == pytest.approx(error, rel=0.05)


@pytest.mark.slow
def test_the_demo_keeps_its_population(cli, tmp_path):
    assert cli("run", shipped_folder() / "cases" / "lombardy-outbreak", "-o", tmp_path).status == 0
    result = fem_epi.load_result(tmp_path)
    population = sum(result.totals[name] for name in "SEIR")
    assert population[0] == pytest.approx(9_943_004, rel=1e-4)
    assert np.abs(population / population[0] - 1).max() < 1e-8
    assert len(result.regions) == 12 and min(result.summary["minimum"].values()) >= 0
    assert max(result.regions, key=lambda name: result.regions[name]["I"][0]) == "Lodi"


@pytest.mark.slow
@pytest.mark.parametrize("name", ["starter", "building-3d", "globe", "hiv-algeria", "italy-outbreak"])
def test_examples_run_to_an_outbreak(cli, tmp_path, name):
    summary = cli("run", shipped_folder() / "cases" / name, "-o", tmp_path, "--json").json
    first, last = fem_epi.load_result(tmp_path).totals["S"][[0, -1]]
    assert summary["status"] == "complete" and last < 0.95 * first
    assert abs(summary["balance"]["imbalance"]) < 1e-4
