"""Adds one of the terms beyond diffusion to a third of the draws, with its flux written out again here."""

from math import factorial

import numpy as np
from scipy import sparse

from tests.stepping.differential import SIDE, log_uniform


def add(draw, random):
    if random.random() < 1 / 3:
        term = random.choice([tensor, relative_to, fixed, advection, taxis])
        draw.kinds.append(term.__name__)
        term(draw, random, _Edges(draw))


class _Edges:
    """Each edge in both directions, from node i to node j, with ∫ φ_j ∇φ_i and ∫ φ_i ∇φ_j."""

    def __init__(self, draw):
        dimension, cells = draw.mesh.dimension, draw.mesh.cells
        self.points, self.mass = draw.mesh.points[:, :dimension], draw.mass
        affine = np.concatenate([np.ones((*cells.shape, 1)), self.points[cells]], axis=2)
        halves = (
            np.linalg.inv(affine)[:, 1:]
            * np.abs(np.linalg.det(affine))[:, None, None]
            / factorial(dimension + 1)
        )
        a, b = np.nonzero(~np.eye(dimension + 1, dtype=bool))
        ends = cells[:, a].ravel(), cells[:, b].ravel()
        self.i, self.j = np.unique(ends, axis=1)
        matrices = [sparse.csr_array((halves[:, axis, a].ravel(), ends)) for axis in range(dimension)]
        self.inward = np.column_stack([matrix[self.i, self.j] for matrix in matrices])
        self.outward = np.column_stack([matrix[self.j, self.i] for matrix in matrices])
        self.weight, self.along = -draw.stiffness[self.i, self.j], self.points[self.j] - self.points[self.i]

    def gathered(self, flux):
        return np.bincount(self.i, flux) / self.mass

    def carried(self, u, diffusion, flow, spread=0.0):
        here, there = u[self.i], u[self.j]
        spare = (1 - 1e-6) * diffusion * self.weight
        added = np.maximum(np.abs(flow) / 2 - spread - spare, 0)
        gradient = np.column_stack([self.gathered(c * (there - here)) for c in self.outward.T])
        lean = flow / (np.abs(flow) + 2 * np.abs(spread) + 1e-100)
        own, other = ((gradient[end] * self.along).sum(axis=1) for end in (self.i, self.j))
        slope = (1 + lean) / 2 * own + (1 - lean) / 2 * other
        miss = (slope - (there - here)) ** 2
        slope *= 1 - 2 * miss / (slope**2 + miss + ((here + there) / 100) ** 2 + 1e-100)
        cap = 4 * np.maximum(np.minimum(here, there), 0) + 1e-200
        ratio = np.minimum(np.abs(slope) / cap, 1.5)
        slope = np.sign(slope) * cap * (ratio - np.maximum(ratio - 0.5, 0) ** 2 / 2)
        return self.gathered((spread + added) * (there - here) - flow * (here + there) / 2 - added * slope)


def _acts_on(draw, name, rate):
    column = np.arange(len(draw.compartments)) == draw.compartments.index(name)
    draw.rates.append(lambda t, now, u: rate(t, u)[:, None] * column)


def _instead_of_diffusion(draw, edges, name, flux):
    d, k = draw.tables["diffusion"][name], draw.compartments.index(name)
    plain = d * edges.weight
    _acts_on(draw, name, lambda t, u: edges.gathered(flux(u[:, k]) - plain * (u[edges.j, k] - u[edges.i, k])))


def tensor(draw, random, edges):
    """Only edges along an axis have a weight, and a diagonal tensor scales each of those."""
    d, diagonal = draw.tables["diffusion"]["I"], log_uniform(random, 0.01, 2, draw.mesh.dimension)
    weight = d * edges.weight * diagonal[np.abs(edges.along).argmax(axis=1)]
    _instead_of_diffusion(draw, edges, "I", lambda u: weight * (u[edges.j] - u[edges.i]))
    draw.tables["diffusion"]["I"] = {"rate": d, "tensor": np.diag(diagonal).tolist()}


def relative_to(draw, random, edges):
    density, everyone = draw.tables["initial"]["S"], random.random() < 0.5
    weight = edges.weight * 2 / (1 / density[edges.i] + 1 / density[edges.j])
    for name in draw.compartments if everyone else "I":
        d = draw.tables["diffusion"][name]
        _instead_of_diffusion(
            draw, edges, name, lambda u, d=d: d * weight * ((u / density)[edges.j] - (u / density)[edges.i])
        )
        draw.tables["diffusion"][name] = {"rate": d, "relative_to": density}


def fixed(draw, random, edges):
    held = ((edges.points < 1e-9) | (edges.points > SIDE - 1e-9)).any(axis=1)
    draw.tables["initial"]["I"][np.abs(edges.points - SIDE / 2).sum(axis=1).argmin()] += 1e-4
    draw.tables["boundary"] = {"all": {"I": {"fixed": random.choice([0, 1e-3])}}}
    free, rates = ~(held[:, None] & [name == "I" for name in draw.compartments]), list(draw.rates)
    draw.rates[:] = [lambda t, now, u: free * sum(rate(t, now, u) for rate in rates)]


def advection(draw, random, edges):
    """Over a few cells or many, in a wind that turns."""
    d, turning = draw.tables["diffusion"]["I"], random.choice([0, 6 / draw.end])
    speed = log_uniform(random, 1, 20) * np.abs(edges.along).max() / draw.end
    wind = speed * random.uniform(-1, 1, draw.mesh.dimension)
    inward, outward = edges.inward @ wind, edges.outward @ wind

    def rate(t, u):
        now = np.cos(turning * t)
        return edges.carried(u[:, 1], d, now * (outward - inward), now * (outward + inward) / 2)

    _acts_on(draw, "I", rate)
    draw.tables["advection"] = {"I": [f"{part}*cos({turning}*t)" for part in wind]}


def taxis(draw, random, edges):
    """The susceptible avoid the sick."""
    d = draw.tables["diffusion"]["S"]
    chi = log_uniform(random, 0.1, 3) * draw.tables["diffusion"]["I"]

    def rate(t, u):
        sensitivity = chi / (1 + u[:, 1])
        mean = (sensitivity[edges.i] + sensitivity[edges.j]) / 2
        return edges.carried(u[:, 0], d, -mean * edges.weight * (u[edges.j, 1] - u[edges.i, 1]))

    _acts_on(draw, "S", rate)
    draw.tables["cross_diffusion"] = {"S": {"I": f"{chi}*S/(1 + I)"}}
