"""Meshes and cases that several test modules build."""

import os
import subprocess
import sys
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fem_epi import Mesh
from fem_epi.domain.gmsh_session import gmsh_session

SIRS = {
    "compartments": ["S", "I", "R"],
    "infected": ["I"],
    "flows": ["S -> I: 0.9*S*I/(S + I + R)", "I -> R: 0.2*I", "R -> S: 0.01*R"],
}

# For SIRS on a solid.
EVERY_TERM = {
    "diffusion": {
        "S": {"rate": "0.2*(S + I)", "relative_to": "(x > 0.2)*exp(3*y)"},
        "I": {"tensor": [["1 + t + R", 0.9, 0], [0.9, 1, 0], [0, 0, 0.1]], "relative_to": "1 + S"},
        "R": {"rate": 0.01, "tensor": [[1, 0.9, 0], [0.9, 1, 0], [0, 0, "1 + x"]]},
    },
    "advection": {"R": ["1 + t", "x", "-I"]},
    "cross_diffusion": {"S": {"I": "3*S/(1 + I)"}, "R": {"z": "R"}},
    "boundary": {"all": {"R": {"fixed": "x*t"}}},
}

SMALL_CASE = """
title = "A small outbreak"
model = "sir"

[domain]
interval = [0, 10]
cells = 40

[parameters]
beta = 0.5
gamma = "1/5"

[diffusion]
S = 0.1
I = 0.2
R = 0.1

[initial]
S = 1
I = "0.01*(1 + cos(pi*x/10)/2)"

[time]
end = 10
every = 1
"""


def require(found, what):
    """Returns `found`, or skips the test; with FEM_EPI_REQUIRE_ALL=1 it fails instead."""
    if not found:
        (pytest.fail if os.environ.get("FEM_EPI_REQUIRE_ALL") == "1" else pytest.skip)(f"needs {what}")
    return found


def write_case(folder, text=SMALL_CASE, *replacements):
    for old, new in replacements:
        assert old in text
        text = text.replace(old, new)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "case.toml").write_text(text, encoding="utf-8")
    return folder


def start_program(*arguments, **options):
    command = [sys.executable, "-m", "fem_epi", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options)


def interval(length, cells):
    return {"interval": [0, length], "cells": cells}


@cache
def unstructured(dimension, size):
    """The unit square or cube as Gmsh meshes it by default."""
    with gmsh_session() as gmsh:
        if dimension == 2:
            gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
        else:
            gmsh.model.occ.addBox(0, 0, 0, 1, 1, 1)
        gmsh.model.occ.synchronize()
        gmsh.option.setNumber("Mesh.MeshSizeMin", size)
        gmsh.option.setNumber("Mesh.MeshSizeMax", size)
        gmsh.model.mesh.generate(dimension)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        corners = gmsh.model.mesh.getElementsByType(2 if dimension == 2 else 4)[1]
    points = coordinates.reshape(-1, 3)[np.argsort(tags)]
    return Mesh(points, corners.reshape(-1, dimension + 1).astype(int) - 1)


def side_by_side(first, second, gap=2.0):
    """Two separate pieces; the first one's nodes come first."""
    shifted = second.points + np.array([first.points[:, 0].max() + gap, 0, 0])
    return Mesh(
        np.vstack([first.points, shifted]), np.vstack([first.cells, second.cells + len(first.points)])
    )


def by_finite_differences(reactions, diffusion, start, length, times, max_step=np.inf):
    """An independent solution on an interval: central differences and SciPy's eighth-order Runge-Kutta."""
    spacing = length / (len(start) - 1)

    def rate(t, flat):
        u = flat.reshape(start.shape)
        curvature = np.diff(np.vstack([u[1], u, u[-2]]), 2, axis=0) / spacing**2
        return (np.column_stack(reactions(t, *u.T)) + np.array(diffusion) * curvature).ravel()

    options = {"rtol": 1e-9, "atol": 1e-40, "first_step": 1e-6, "max_step": max_step}
    solution = solve_ivp(rate, (0, times[-1]), start.ravel(), "DOP853", times, **options)
    return solution.y.T.reshape(len(times), *start.shape)


def largest_error(result, expected):
    """The largest relative L2 error of a compartment at any output after the first."""
    states = np.array([result.state(index) for index in range(1, len(result.times))])
    return (np.linalg.norm(states - expected[1:], axis=1) / np.linalg.norm(expected[1:], axis=1)).max()
