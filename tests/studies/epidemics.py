"""Small cases for studies, and their outcomes in closed form."""

import csv

import numpy as np
import tomli_w
from scipy.special import lambertw

from fem_epi import Mesh, make_case
from fem_epi.domain.vtu import write_mesh

SIR = {
    "compartments": ["S", "I", "R"],
    "infected": ["I"],
    "flows": ["S -> I: beta*(1 - cut)*S*I", "I -> R: gamma*I", "S -> R: v*S"],
}
RANGES = {"beta": {"range": [0.3, 0.6]}, "gamma": {"range": [0.1, 0.25]}}


def tables(parameters=None, **more):
    return {
        "model": SIR,
        "parameters": {"beta": 0.5, "gamma": 0.2, "v": 0, "cut": 0} | (parameters or {}),
        "initial": {"S": 0.99, "I": 0.01},
        "time": {"end": 200},
    } | more


def sir(parameters=None, **more):
    return make_case(**tables(parameters, **more))


def written(folder, parameters=None, mesh=None, **more):
    """Writes the case, with its mesh if it has one, and returns its folder."""
    folder.mkdir(exist_ok=True)
    if mesh is not None:
        write_mesh(mesh, folder / "mesh.vtu")
        more["domain"] = {"mesh": "mesh.vtu"} | more.get("domain", {})
    (folder / "case.toml").write_text(tomli_w.dumps(tables(parameters, **more)), encoding="utf-8")
    return folder


def final_size(beta=0.5, gamma=0.2, s=0.99, i=0.01):
    """All new infections, by Kermack and McKendrick's formula."""
    ratio = beta / gamma
    return s + lambertw(-ratio * s * np.exp(-ratio * (s + i))).real / ratio


def peak(beta=0.5, gamma=0.2, s=0.99, i=0.01):
    return s + i - (1 + np.log(beta * s / gamma)) * gamma / beta


def two_districts(columns=6, rows=2, shaken=0.0, names=("West", "East")):
    """A rectangle of 3 by 1, of which the first district is a third. `shaken` gives obtuse angles."""
    x, y = np.meshgrid(np.linspace(0, 3, columns + 1), np.linspace(0, 1, rows + 1), indexing="ij")
    y[:, 1:-1] += shaken * np.random.default_rng(1).uniform(-1, 1, y[:, 1:-1].shape) / rows
    number = np.arange(x.size).reshape(x.shape)
    a, b, c, d = (
        part.ravel() for part in (number[:-1, :-1], number[1:, :-1], number[1:, 1:], number[:-1, 1:])
    )
    cells = np.vstack([np.column_stack([a, b, c]), np.column_stack([a, c, d])])
    points = np.column_stack([x.ravel(), y.ravel(), 0 * x.ravel()])
    west = points[cells, 0].mean(axis=1) < 1
    return Mesh(points, cells, regions=dict(zip(names, map(np.flatnonzero, (west, ~west)), strict=True)))


STILL = {"S": 0, "I": 0, "R": 0}


def rows_of(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))
