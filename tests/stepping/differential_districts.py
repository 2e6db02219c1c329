"""Random small dense districts with their own rates, against references that know nothing of shares.

    python -m tests.stepping.differential_districts FIRST COUNT

tries that many seeds and prints the worst. In a *closed* draw nobody crosses a town's border: the reference
cuts the mesh there and solves each part by itself, so it must agree to `tolerance`. In an *open* draw people
cross: the reference has finite volumes on a much finer grid, and our error must fall with order 2.
"""

from itertools import pairwise
from math import factorial
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

from fem_epi import Mesh, make_case, simulate
from fem_epi.domain.refine import refine
from fem_epi.stepping import integrator
from tests.stepping.differential import _grid, log_uniform, try_seeds

SMALL = 1e-3  # an error below this need not fall further
MODEL = {
    "compartments": list("SIRV"),
    "infected": ["I"],
    "define": {"N": "S + I + R + V"},
    "flows": ["S -> I: beta*S*((1 - far)*I/N + far*everywhere/people)", "I -> R: gamma*I", "S -> V: v*S"],
}
COUPLINGS = {"everywhere": {"of": "I", "over": "domain"}, "people": {"of": "N", "over": "domain"}}


class Towns:
    """The numbers of each district, of which the first is the land around the towns."""

    def __init__(self, random, count):
        self.names, self.end = ["land", *(f"town{k}" for k in range(1, count))], 40.0
        self.density = np.append(1, log_uniform(random, 10, 1e3, count - 1))
        self.gamma, self.far = log_uniform(random, 0.1, 0.3), random.choice([0, 0.05])
        self.beta = self.gamma * log_uniform(random, 0.4, 2.5, count)
        self.seed = log_uniform(random, 1e-4, 1e-2, count)
        self.rate = log_uniform(random, 0.01, 0.2, count) * (random.random(count) < 0.6)
        self.begin = np.round(random.uniform(0, 0.7, count) * self.end, 1)

    def by_region(self, values):
        return {"regions": dict(zip(self.names, values.tolist(), strict=True))}

    def ours(self, mesh, diffusion, engine, tolerance=1e-3):
        """The (times, districts, compartments) totals, and the times."""
        given = {
            name: self.by_region(getattr(self, name)) for name in ("density", "beta", "seed", "rate", "begin")
        }
        case = make_case(
            MODEL,
            domain=mesh,
            parameters=given | {"gamma": self.gamma, "far": self.far, "v": "rate*(begin < t < begin + 10)"},
            diffusion=dict.fromkeys("SIRV", diffusion),
            couplings=COUPLINGS,
            initial={"S": "density - I", "I": "seed*density"},
            time={"end": self.end, "every": self.end / 5, "tolerance": tolerance},
        )
        limits = dict.fromkeys((1, 2, 3), np.inf if engine == "direct" else 0)
        with mock.patch.dict(integrator.DIRECT_UNKNOWNS, limits):
            result = simulate(case)
        totals = [[result.regions[name][each] for each in "SIRV"] for name in self.names]
        return np.transpose(totals, (2, 0, 1)), result.times

    def reference(self, owner, mass, movement, times, closing=np.inf, method="DOP853"):
        """The same totals for unknowns in the districts `owner`, which move by `movement` until `closing`."""
        beta, begin, density = self.beta[owner], self.begin[owner], self.density[owner]

        def rate(t, flat, now):
            S, I, _, _ = u = flat.reshape(4, -1)
            mean = mass @ I / (mass @ u.sum(axis=0))
            new = beta * S * ((1 - self.far) * I / u.sum(axis=0) + self.far * mean)
            doses = self.rate[owner] * ((begin < now) & (now < begin + 10)) * S
            reactions = np.array([-new - doses, new - self.gamma * I, self.gamma * I, doses])
            return (reactions + (now < closing) * (movement @ u.T).T).ravel()

        infected = self.seed[owner] * density
        states = {0.0: np.concatenate([density - infected, infected, np.zeros(2 * len(owner))])}
        edges = np.unique([*times, *self.begin, *(self.begin + 10), min(closing, self.end)])
        for first, last in pairwise(edges[edges <= self.end]):
            options = {"rtol": 1e-8, "atol": 1e-14, "args": [(first + last) / 2]}
            states[last] = solve_ivp(rate, (first, last), states[first], method, **options).y[:, -1]
        summing = sparse.csr_array((mass, (owner, np.arange(len(owner)))))
        return np.array([summing @ states[t].reshape(4, -1).T for t in times])


def worst_error(totals, expected):
    """Each district's error in each compartment, as a share of that one's own peak there."""
    return float((np.abs(totals - expected) / (expected.max(axis=0) + 1e-9 * expected.max())).max())


def closed(random, engine):
    """Towns of one cell or a few, in land whose people diffuse, all the time or until a lockdown."""
    dimension = random.integers(1, 4)
    points, cells = _grid(random, dimension)
    centres, owner = points[cells].mean(axis=1), np.zeros(len(cells), int)
    for town, middle in enumerate(random.choice(len(cells), random.integers(1, 6)), 1):
        nearest = np.argsort(np.linalg.norm(centres - centres[middle], axis=1))
        owner[nearest[: round(log_uniform(random, 1, 12))]] = town
    owner = np.unique(owner, return_inverse=True)[1]
    towns = Towns(random, owner.max() + 1)
    mesh = Mesh(
        points, cells, regions={name: np.flatnonzero(owner == k) for k, name in enumerate(towns.names)}
    )

    # Each district gets nodes of its own, as if it were a mesh by itself.
    keys, cut = np.unique(owner[:, None] * len(points) + cells, return_inverse=True)
    cut = cut.reshape(cells.shape)
    affine = np.concatenate([np.ones((*cells.shape, 1)), points[cells]], axis=2)
    gradients, volumes = np.linalg.inv(affine)[:, 1:], np.abs(np.linalg.det(affine)) / factorial(dimension)
    mass = np.bincount(cut.ravel(), np.repeat(volumes / (dimension + 1), dimension + 1))
    entries = (volumes * (owner == 0))[:, None, None] * np.einsum("cdi,cdj->cij", gradients, gradients)
    rows, columns = np.broadcast_arrays(cut[:, :, None], cut[:, None, :])
    movement = sparse.diags_array(-1 / mass) @ sparse.csr_array(
        (entries.ravel(), (rows.ravel(), columns.ravel()))
    )
    d = log_uniform(random, 0.03, 10) / -movement.diagonal().min()
    diffusion, closing = {"regions": {"land": d}, "default": 0}, random.choice([np.inf, 13.0])
    if closing < np.inf:
        diffusion = {"times": [0, closing], "values": [diffusion, 0]}
    totals, times = towns.ours(mesh, diffusion, engine)
    expected = towns.reference(keys // len(points), mass, d * movement, times, closing)
    return worst_error(totals, expected) / 1e-3, f"closed {dimension}D"


def opened(random, engine):
    """Towns four cells wide on a line. Everyone moves relative to the population, so that towns stay."""
    count = random.integers(2, 5)
    towns, land = Towns(random, count), random.integers(4, 12, count)
    owner = np.concatenate([np.repeat([k, 0], [4, land[k]]) for k in range(count)])
    edges = np.cumsum(np.append(0, random.uniform(0.7, 1.3, len(owner))))
    cells = np.column_stack([np.arange(len(owner)), np.arange(1, len(edges))])
    regions = {name: np.flatnonzero(owner == k) for k, name in enumerate(towns.names)}
    mesh, d = Mesh(edges[:, None] * [1, 0, 0], cells, regions), log_uniform(random, 0.3, 3)
    diffusion = {"rate": d, "relative_to": "density"}
    (coarse, times), (halved, _) = (
        towns.ours(each, diffusion, engine, 1e-4) for each in (mesh, refine(mesh))
    )

    fine, finer = (_by_finite_volumes(towns, owner, np.diff(edges), d, times, cuts) for cuts in (4, 8))
    expected = (4 * finer - fine) / 3
    errors = worst_error(coarse, expected), worst_error(halved, expected)
    return errors[1] / max(errors[0] / 3, SMALL), f"open, with errors of {errors[0]:.1e} and {errors[1]:.1e}"


def _by_finite_volumes(towns, owner, widths, d, times, cuts):
    owner, widths = owner.repeat(cuts), (widths / cuts).repeat(cuts)
    density = towns.density[owner]
    halves = widths / 2 / (d * density)
    difference = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(len(owner) - 1, len(owner)))
    flux = sparse.diags_array(1 / (halves[1:] + halves[:-1])) @ difference @ sparse.diags_array(1 / density)
    movement = (sparse.diags_array(-1 / widths) @ difference.T @ flux).tocsr()
    return towns.reference(owner, widths, movement, times, method="LSODA")


def trial(seed):
    """The error as a share of what is allowed, and a line about the draw. Odd seeds are compiled."""
    engine = ("direct", "krylov")[seed % 2]
    share, kind = (opened if seed % 3 == 0 else closed)(np.random.default_rng(seed), engine)
    return share, f"seed {seed}: {share:.3f} of what is allowed; {engine} {kind}"


if __name__ == "__main__":
    try_seeds(trial)
