"""The series as real ParaView reads it."""

import json
import shutil
import subprocess

import numpy as np
import pytest

from fem_epi import make_case, simulate
from fem_epi.domain import shapes, vtu
from tests.output.stored_runs import EAST, WEST, halves

FIELD = """height <m> & "it's" é"""
SCRIPT = """
import json, sys
from paraview import servermanager, simple

def arrays(data):
    found = (data.GetArray(index) for index in range(data.GetNumberOfArrays()))
    return {a.GetName(): [a.GetTuple1(i) for i in range(a.GetNumberOfTuples())] for a in found}

def read(path):
    reader, steps = simple.OpenDataFile(path), []
    for t in reader.TimestepValues:
        reader.UpdatePipeline(t)
        grid = servermanager.Fetch(reader)
        points = [grid.GetPoint(i) for i in range(grid.GetNumberOfPoints())]
        steps.append({"t": t, "points": points, "nodal": arrays(grid.GetPointData())})
    sums = simple.IntegrateVariables(Input=reader)
    sums.UpdatePipeline(t)
    return {
        "steps": steps,
        "cells": arrays(grid.GetCellData()),
        "description": bytes(map(int, arrays(grid.GetFieldData())["fem_epi"])).decode(),
        "integrals": arrays(servermanager.Fetch(sums).GetPointData()),
        "coloured_by": list(simple.Show(reader, simple.CreateView("RenderView")).ColorArrayName),
    }

with open(sys.argv[1], "w") as stream:
    json.dump([read(path) for path in sys.argv[2:]], stream)
"""


def store(folder, mesh):
    """E decays at the rate sigma = 1 + x where it lies. S is first, but E is the first infected."""
    case = make_case(
        {"compartments": ["S", "E", "Ω"], "infected": ["E", "Ω"], "flows": ["E -> Ω: sigma*E", "S ->: mu*S"]},
        domain=mesh,
        parameters={"sigma": "1 + x", "mu": "t*y"},
        diffusion={"S": 0, "E": 0, "Ω": 0},
        initial={"S": 5, "E": "2 + y"},
        time={"end": 0.35, "every": 0.1, "tolerance": 1e-7},
    )
    return simulate(case, folder)


@pytest.fixture(scope="module")
def opened(need, virtual_display, tmp_path_factory):
    """What we stored and what ParaView saw, for meshes in two, one and three dimensions."""
    pvpython = need(shutil.which("pvpython"), "ParaView (Debian: paraview, python3-paraview)")
    folder, flat = tmp_path_factory.mktemp("para view"), halves()
    flat.point_fields[FIELD] = 7 * flat.points[:, 1]
    meshes = [flat, shapes.interval((0, 1), 5), shapes.box(([0, 0, 0], [1, 1, 1]), [2, 2, 2])]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(vtu, "_RAW_FROM", len(flat.points))  # the plane's steps are stored as large ones are
        results = [store(folder / str(index), mesh) for index, mesh in enumerate(meshes)]
    (folder / "read.py").write_text(SCRIPT)
    series = [folder / str(index) / "solution.pvd" for index in range(3)]
    command = [*virtual_display, pvpython, folder / "read.py", folder / "seen.json", *series]
    # Debian's ParaView must find Debian's Python, and not that of a virtual environment.
    child = subprocess.run(
        command, capture_output=True, text=True, timeout=300, env={"PATH": "/usr/bin:/bin"}
    )
    assert child.returncode == 0 and "ERR" not in child.stderr, child.stderr
    return list(zip(results, json.loads((folder / "seen.json").read_text()), strict=True))


def test_times_and_values(opened):
    for result, seen in opened:
        assert [step["t"] for step in seen["steps"]] == [0, 0.1, 0.2, 0.3, 0.35]
        for index, step in enumerate(seen["steps"]):
            (x, y, _), nodal = np.array(step["points"]).T, step["nodal"]
            assert nodal["E"] == pytest.approx((2 + y) * np.exp(-(1 + x) * step["t"]), rel=1e-6)
            assert np.array_equal(np.array([nodal[name] for name in ("S", "E", "Ω")]).T, result.state(index))


def test_paraview_integrates_to_our_totals(opened):
    for result, seen in opened:
        for name in result.compartments:
            assert seen["integrals"][name] == pytest.approx([result.totals[name][-1]], rel=1e-12)


def test_it_opens_coloured_by_the_first_infected_compartment(opened):
    assert [seen["coloured_by"] for _, seen in opened] == [["POINTS", "E"]] * 3


def test_spatial_parameters_are_arrays_that_follow_time(opened):
    for step in opened[0][1]["steps"]:
        x, y, _ = np.array(step["points"]).T
        assert step["nodal"]["sigma"] == pytest.approx(1 + x)
        assert step["nodal"]["mu"] == pytest.approx(step["t"] * y)


def test_regions_and_awkward_names_arrive_intact(opened):
    result, seen = opened[0]
    centres = result.mesh.points[result.mesh.cells, 0].mean(axis=1)
    assert seen["cells"]["region"] == np.where(centres < 1, 1, 2).tolist()
    assert [name for name, _ in json.loads(seen["description"])["regions"]] == [WEST, EAST]
    assert seen["steps"][-1]["nodal"][FIELD] == pytest.approx(7 * result.mesh.points[:, 1])
