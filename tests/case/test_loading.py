import contextlib
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st

from fem_epi import InputError, load_case, make_case, simulate
from fem_epi.case.building import build_case
from fem_epi.case.examples import examples
from fem_epi.case.overrides import overridden
from fem_epi.case.timeline import Timeline
from fem_epi.domain.shapes import rectangle
from tests.builders import SMALL_CASE, write_case


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[diffusion]", "[difusion]", "difusion: unknown key. Did you mean 'diffusion'?"),
        ("every", "evry", "time.evry: unknown key. Did you mean 'every'?"),
        (
            "gamma =",
            "gama =",
            "parameters.gama: unknown key; nothing in the case uses it. Did you mean 'gamma'?",
        ),
        ("beta = 0.5\n", "", "parameters.beta: missing"),
        ('"sir"', '"sirr"', "Did you mean 'sir'?"),
        ('"sir"', '"mine.toml"', "mine.toml: no such file"),
        ("interval = [0, 10]\ncells = 40", 'mesh = "gone.msh"', "gone.msh: no such file"),
        ("cells = 40", "cells = 2.5", "domain.cells: expected a whole number"),
        ("cells = 40", "cells = 10_000_000_000_000", "memory"),
        ("cells = 40", "cells = 40\nrefine = 60", "domain.refine"),
        ("cells = 40", "cells = 40\nsize = 2", "domain.size: does not go with domain.interval"),
        ("I = 0.2", "I = -0.2", "diffusion.I: negative (-0.2)"),
        ("I = 0.2", 'I = "1 - x"', "diffusion.I: negative (-0.25) at x = 1.25"),
        ("I = 0.2", "I = { times = [0, 5], values = [1, -1] }", "diffusion.I: negative (-1) at t = 5"),
        ("R = 0.1\n", "", "diffusion.R: missing"),
        ("S = 1\n", 'S = "x - 1"\n', "initial.S: negative (-1) at x = 0"),
        ("S = 1\n", 'S = "populaton"\n', "initial.S: unknown name 'populaton'"),
        ("S = 1\n", "S = { total = 1, at = [30], radius = 1 }\n", "initial.S.at: lies outside the mesh"),
        ("beta = 0.5", "beta = nan", "parameters.beta: nan is not a finite number"),
        ("beta = 0.5", 'beta = "1/x"', "parameters.beta: NaN or infinite at x = 0"),
        ("beta = 0.5", 'beta = "2*b"\nb = "beta"', "defined in a cycle"),
        ("beta = 0.5", 'beta = "1/(1 + I)"', "parameters.beta: uses the compartment I"),
        (
            "beta = 0.5",
            "beta = { times = [5, 9], values = [1, 2] }",
            "parameters.beta.times: must start at 0",
        ),
        ("beta = 0.5", "beta = { regions = { North = 1 } }", "no named regions"),
        ("beta = 0.5", "beta = 0,5", "line 10"),
        ("every = 1", "every = 1e-9", "time.every"),
        ("end = 10", "end = -1", "time.end"),
        ("[time]", "[boundary.lft]\nI = 1\n[time]", "Did you mean 'left'?"),
        ("title", "q = { a" + ".'a'" * 60 + " = 1 }\ntitle", "nested more than 50 deep"),
        ("title", "format = 2\ntitle", "format: 2"),
    ],
)
def test_bad_input_exits_2_with_the_file_the_key_and_the_cause(cli, tmp_path, old, new, message):
    outcome = cli("run", write_case(tmp_path, SMALL_CASE, (old, new)), "--json")
    assert (outcome.status, outcome.out) == (2, "")
    assert "case.toml: " in outcome.err and message in outcome.err
    assert not (tmp_path / "output").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encodings_and_line_ends_read_the_same(tmp_path, encoding):
    text = SMALL_CASE.replace("A small outbreak", "Épidémie")
    (tmp_path / "case.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    case = load_case(tmp_path)
    assert case.document == tomllib.loads(text)
    assert ["Windows-1252" in warning for warning in case.warnings] == [True] * (encoding == "cp1252")


def test_overrides_take_numbers_expressions_and_another_domain(tmp_path):
    settings = ["parameters.beta=1/3", "time.end=2.5", "domain.rectangle=[[0,0],[2,3]]", "domain.cells=[4,5]"]
    case = load_case(write_case(tmp_path), settings)
    assert (case.parameters.constants["beta"], case.time.end, len(case.mesh.points)) == (1 / 3, 2.5, 30)
    assert load_case(tmp_path, {"parameters.beta": 0.4}).parameters.constants["beta"] == 0.4


def test_output_times_are_round_and_include_the_end(tmp_path):
    case = load_case(write_case(tmp_path), {"time.end": 0.35, "time.every": 0.1})
    assert case.time.outputs == [0, 0.1, 0.2, 0.3, 0.35]


def _halves(**tables):
    mesh = rectangle([[0, 0], [2, 1]], [20, 10])
    west = mesh.points[mesh.cells, 0].mean(axis=1) < 1
    mesh = replace(mesh, regions={"Ouest é": np.flatnonzero(west), "Est": np.flatnonzero(~west)})
    tables = {"parameters": {"beta": 1}, "diffusion": {"S": 1, "I": 1}} | tables
    return make_case("si", domain=mesh, **tables)


def test_a_parameter_by_region_keeps_its_integral():
    case = _halves(parameters={"beta": {"regions": {"ouest e": 3}, "default": "2*b"}, "b": 4})
    assert case.sites.measures @ case.parameters.at(0.0, ["beta"])["beta"] == pytest.approx(3 + 8)


def test_a_seed_has_its_total_and_stays_within_its_radius():
    case = _halves(initial={"S": "1000 - I", "I": {"total": 20, "at": [0.5, 0.5], "radius": 0.3}})
    distance = np.linalg.norm(case.mesh.points - [0.5, 0.5, 0], axis=1)
    assert case.mesh.node_measures @ case.initial == pytest.approx([1980, 20])
    assert not case.initial[distance >= 0.3, 1].any()


def test_head_counts_come_from_a_table(tmp_path):
    (tmp_path / "cases.csv").write_text("district;infected\nOUEST E;1.200,5\nEst;30\n", encoding="utf-16")
    case = _halves(initial={"I": {"table": tmp_path / "cases.csv", "column": "infected"}})
    assert case.mesh.node_measures @ case.initial[:, 1] == pytest.approx(1230.5)


def test_a_case_from_a_scikit_fem_mesh_and_arrays():
    mesh = skfem.MeshTri().refined(2)
    case = make_case(
        "si", domain=mesh, parameters={"beta": 1}, diffusion={"S": 1, "I": 1}, initial={"S": mesh.p[0]}
    )
    assert case.initial[:, 0] == pytest.approx(case.mesh.points[:, 0])


def test_a_step_file_can_start_a_new_case(tmp_path):
    result = simulate(load_case(write_case(tmp_path), {"time.end": 1}), tmp_path / "first")
    starts = {"domain.mesh": "first/steps/step_000001.vtu", "initial": {"S": "S", "I": "2*I"}}
    case = load_case(tmp_path, starts)
    assert case.initial == pytest.approx(result.final * [1, 2, 0])
    assert "S" not in case.parameters.spatial


def test_jumps_are_found_in_steps_and_in_formulas():
    beta = {"times": [0, 3], "values": ["where(t > t1, 1, 2)", "(5 < t < 5.0001) + max(0, t^2 - 49)"]}
    case = make_case("si", parameters={"beta": beta, "t1": 1.5})
    assert Timeline(case.parameters, case.sources, 10).jumps == pytest.approx(
        [1.5, 3, 5, 5.0001, 7], rel=1e-13
    )


@pytest.mark.parametrize("name", [name for name in examples() if "/" not in name])
def test_every_example_can_be_copied_and_is_sound(cli, tmp_path, name):
    assert cli("new", tmp_path / "copy", "--from", name).status == 0
    warnings = cli("check", tmp_path / "copy", "--json").json["warnings"]
    if name == "lombardy-2020":  # whose data the user downloads
        assert "dpc-covid19-ita-province.csv does not exist" in warnings.pop()
    if name in ("lombardy-2020", "sardinia-simulated"):  # coarse on purpose, since a fit takes many runs
        assert "too coarse for the epidemic front" in warnings.pop()
    mesh = load_case(tmp_path / "copy").mesh
    assert warnings == list(mesh.warnings if mesh else ())  # such as islets that were dropped


@settings(max_examples=150)
@given(st.integers(0, len(SMALL_CASE)), st.integers(0, 6), st.text('[]{}=".,\n#-01e xISé\0', max_size=6))
def test_any_edit_of_a_case_gives_a_case_or_our_error(tmp_path_factory, at, cut, typed):
    folder = write_case(
        tmp_path_factory.getbasetemp() / "edited", SMALL_CASE[:at] + typed + SMALL_CASE[at + cut :]
    )
    with contextlib.suppress(InputError):
        assert (load_case(folder).initial >= 0).all()


WORDS = [
    "S",
    "I",
    "x",
    "t",
    "beta",
    "times",
    "values",
    "regions",
    "default",
    "total",
    "at",
    "radius",
    "table",
    "",
]
ANYTHING = st.recursive(
    st.one_of(
        st.sampled_from(WORDS), st.booleans(), st.integers(-2, 3), st.floats(), st.dates(), st.just(10**400)
    ),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.sampled_from(WORDS), inner, max_size=3),
    max_leaves=5,
)
KEYS = """title model format domain domain.mesh domain.interval domain.box domain.cells domain.refine
domain.region parameters parameters.beta define define.N diffusion diffusion.I initial initial.I initial.I.at
boundary
boundary.all boundary.left.I time time.end time.every time.tolerance model.compartments model.flows"""


@settings(max_examples=500)
@given(st.sampled_from(KEYS.split()), ANYTHING)
def test_any_value_under_any_key_gives_a_case_or_our_error(key, value):
    with contextlib.suppress(InputError):
        case = build_case(overridden(tomllib.loads(SMALL_CASE), {key: value}), Path("nowhere"))
        assert np.isfinite(case.initial).all()
