"""The lanes against DOP853 on uneven cases, and against the implicit stepper on each of their terms."""

from dataclasses import replace

import numpy as np
import pytest

from fem_epi import Mesh, make_case
from fem_epi.domain import shapes
from fem_epi.domain.vtu import write_mesh
from fem_epi.fem.system import System
from fem_epi.stepping.batch.solving import Batch
from tests.stepping.differential_batches import trial

SIR = {"compartments": list("SIR"), "infected": ["I"], "define": {"N": "S + I + R"}}
MEMBER = {"b": 0.55, "d": 0.02, "q": 0.7}
TOWNS = {"regions": {"A": "q*b", "B": "b*(1 + 0.5*sin(t))"}, "default": "b + t/50"}
FEATURES = {
    "steps by region": {"parameters": {"beta": {"times": [0, 2.5, 6], "values": ["b", TOWNS, 0.1]}}},
    "a table": {
        "parameters": {
            "c": {"table": "c.csv", "time_column": "t", "column": "c", "between": "linear"},
            "beta": "b*c",
        }
    },
    "functions": {"parameters": {"beta": "b*(tanh(t) + tan(t/9)*cos(t)^2 + log(1 + t)^q/(1 + floor(t/2)))"}},
    "switches by region": {
        "parameters": {"T": {"regions": {"A": "3*q"}, "default": 4}, "beta": "b*(t <= T)"}
    },
    "switches of the state": {"force": "min(I/N, 0.1) + abs(I/N - 0.05) + where(b == 0.55, 0.1, 0)*I/N"},
    "means": {
        "force": "(near + far)/N",
        "couplings": {"near": {"of": "I", "over": "region"}, "far": {"of": "q*near", "over": "domain"}},
    },
    "commuting": {"force": "met", "couplings": {"met": {"of": "I", "among": "N", "commuting": "trips.csv"}}},
    "a range": {"force": "met", "couplings": {"met": {"of": "I/N", "range": 0.3}}},
    "mobility": {
        "diffusion": {"S": "d*(1 + t)", "I": "d*(1 + I/N)", "R": {"regions": {"A": 0.1}, "default": 0}}
    },
    "a density": {"diffusion": {name: {"rate": "d", "relative_to": "people"} for name in "SIR"}},
    "seeds": {"initial": {"S": "people - I", "I": [{"total": "q/9", "region": "B"}, "q/100"]}},
    "a random start": {"initial": {"S": "people", "I": "q*random()"}},
    "campaigns": {
        "flows": ["S -> R: (v + w)*S"],
        "campaigns": {
            "v": {"of": "S", "doses": "q", "from": "2*q", "to": 5, "regions": ["A"]},
            "w": {"of": "S", "coverage": "q/2", "from": 1, "to": "5*q"},
        },
    },
    "groups": {
        "force": "met",
        "groups": {"names": ["young", "old"]},
        "couplings": {"met": {"of": "I/N", "contacts": [[1, 0.4], [0.4, 0.3]]}},
        "member": {"b_old": 0.9},
    },
}


def district_case(folder, mixed, force="I/N", flows=(), parameters=(), **tables):
    """A sheared grid, so that some edges repel, with three districts of unlike densities."""
    grid = shapes.rectangle([[0, 0], [1, 1]], [6, 3])
    owner = np.digitize(grid.points[grid.cells, 0].mean(axis=1), [1 / 3, 2 / 3])
    regions = {name: np.flatnonzero(owner == k) for k, name in enumerate("ABC")}
    points = grid.points + np.outer(np.abs(grid.points[:, 1] - 1 / 3), [0.6, 0, 0])
    write_mesh(Mesh(points, grid.cells, regions), folder / "m.vtu")
    (folder / "c.csv").write_text("t,c\n0,1\n1.5,2\n4,0.5\n6,1\n")
    (folder / "trips.csv").write_text(
        "origin,destination,commuters\nA,A,5\nA,B,2\nB,B,7\nB,C,1\nC,C,3\nC,A,3\n"
    )
    people = {"regions": {"A": 10, "B": 1, "C": 3}}
    defaults = {
        "diffusion": {"S": 0, "I": "d", "R": 0},
        "initial": {"S": "people", "I": {"regions": {"A": "q/10"}, "default": 1e-3}},
        "counts": {"days": "q*I"},
        "time": {"end": 6, "tolerance": 1e-4},
    }
    return make_case(
        SIR | {"flows": [f"S -> I: beta*S*({force})", "I -> R: I/5", *flows]},
        domain={"mesh": "m.vtu", "mixed_by_region": mixed},
        parameters={"b": 0.3, "d": 0.01, "q": 1, "beta": "b", "people": people} | dict(parameters),
        **defaults | tables,
    )


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("mixed", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_lanes_agree_with_the_implicit_stepper(tmp_path, monkeypatch, feature, mixed):
    monkeypatch.chdir(tmp_path)
    tables = dict(FEATURES[feature])
    member = MEMBER | tables.pop("member", {})
    agree(district_case(tmp_path, mixed, **tables), member)


def agree(case, member):
    levels = [*case.model.symbols, case.model.parse("q*t", "level") * case.model.symbols[0]]
    batch = Batch(case, [0, 2.5, 6], levels, by_site=True)
    assert batch.is_explicit(member)
    *_, ours = batch.solve([{name: value / 2 for name, value in member.items()}, member])
    (theirs,) = replace(batch, implicit=True).solve([member])
    for name in ("totals", "region_totals", "counts", "region_counts", "site_levels"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=5e-4, abs=1e-7), name


def test_repelling_edges_are_limited_as_in_a_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = district_case(tmp_path, mixed=False, boundary={"all": {"I": "q/1000"}})
    assert System(case).transport.limited
    agree(case, MEMBER)


@pytest.mark.parametrize(
    "tables",
    [
        {"force": "late", "couplings": {"late": {"of": "I/N", "delay": 1}}},
        {"force": "met", "couplings": {"met": {"of": "I/N", "range": "q"}}},
        {"diffusion": {"S": 0, "I": {"regions": {"A": "d"}, "default": 0.1}, "R": 0}},
        {"parameters": {"beta": "b*(1 + x^2)"}},
    ],
)
def test_what_the_lanes_lack_is_left_to_the_implicit_stepper(tmp_path, monkeypatch, tables):
    monkeypatch.chdir(tmp_path)
    batch = Batch(district_case(tmp_path, mixed=True, **tables), [1])
    assert not batch.is_explicit(MEMBER)
    assert np.array_equal(next(batch.solve([MEMBER])).totals, batch.solver.solve(MEMBER).totals)


@pytest.mark.parametrize(
    "seed",
    [1033, *(pytest.param(s, marks=pytest.mark.slow) for s in (1005, 1006, 1009, 1013, 1017, 1023, 2081))],
)
def test_a_random_uneven_case_meets_the_tolerance(seed):
    share, line = trial(seed)
    assert 0 < share < 1, line
