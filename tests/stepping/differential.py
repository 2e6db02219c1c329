"""Random uneven cases, each run by us and by DOP853 on a right-hand side that shares no code with ours.

    python -m tests.stepping.differential FIRST COUNT

tries that many seeds and prints the worst. A module `draw_*.py` in this folder adds terms to the draws:
its `add(draw, random)` changes `draw.tables`, and appends the same terms to `draw.rates`.
"""

import importlib
import sys
import time
from dataclasses import dataclass, field
from itertools import pairwise, permutations
from math import factorial
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

from fem_epi import Mesh, SolverError, make_case
from fem_epi.stepping import integrator
from fem_epi.stepping.integrator import Integrator, Snapshot

SIDE, REGIONS, OUTPUTS = 100.0, 4, 10
NODES_ALONG = {1: (60, 500), 2: (10, 24), 3: (4, 7)}
FRONT_POSITIONS = 200  # of a sweep, since the reference must start again at each
FOLLOWED = 1e-7  # of its peak: a compartment's error is relative to its own size down to this share
SHARED_FLOWS = ["I -> R: gamma*I", "R -> S: waning*R", "S -> V: v*S"]
FORCE = "beta*S*I/(frequency*(S + I + R + V) + 1 - frequency)"
MODELS = {
    "SIRV": {"infected": ["I"], "flows": [f"S -> I: {FORCE}", *SHARED_FLOWS]},
    "SIRVE": {"infected": ["E", "I"], "flows": [f"S -> E: {FORCE}", "E -> I: sigma*E", *SHARED_FLOWS]},
}


@dataclass
class Draw:
    """A case as `make_case` takes it, and the same case as plain functions.

    Attributes:
        mass, stiffness: the lumped mass and the Laplacian of the mesh, assembled here.
        shares: (nodes, provinces), by which a value for each province becomes one for each node.
        rates: functions of (t, now, u) that sum to u', for u as (nodes, compartments). A switch must read
            `now`, which stays inside the stretch between two of the `jumps`.
    """

    mesh: Mesh
    mass: np.ndarray
    stiffness: sparse.csr_array
    shares: np.ndarray
    compartments: str
    end: float
    tables: dict = field(default_factory=dict)
    rates: list = field(default_factory=list)
    jumps: list = field(default_factory=list)
    kinds: list = field(default_factory=list)


def log_uniform(random, low, high, size=None):
    return np.exp(random.uniform(np.log(low), np.log(high), size))


def _grid(random, dimension):
    """Boxes of uneven sides, cut along their diagonal. No angle is obtuse, so no edge is limited."""
    count = random.integers(*NODES_ALONG[dimension])
    axes = [np.cumsum(np.append(0, random.uniform(1, 2, count - 1))) for _ in range(dimension)]
    grids = np.meshgrid(*(SIDE * axis / axis[-1] for axis in axes), indexing="ij")
    numbers = np.arange(count**dimension).reshape(grids[0].shape)
    corners = numbers[(slice(-1),) * dimension].ravel()
    paths = [np.cumsum([0, *strides]) for strides in permutations(count ** np.arange(dimension))]
    cells = np.concatenate([corners[:, None] + path for path in paths])
    return np.column_stack([grid.ravel() for grid in grids]), cells


def _empty_draw(random):
    dimension = random.integers(1, 4)
    points, cells = _grid(random, dimension)
    affine = np.concatenate([np.ones((*cells.shape, 1)), points[cells]], axis=2)
    gradients, volumes = np.linalg.inv(affine)[:, 1:], np.abs(np.linalg.det(affine)) / factorial(dimension)
    entries = volumes[:, None, None] * np.einsum("cdi,cdj->cij", gradients, gradients)
    rows, columns = np.broadcast_arrays(cells[:, :, None], cells[:, None, :])
    kept = np.abs(entries) > 1e-10 * np.abs(entries).max()
    stiffness = sparse.csr_array((entries[kept], (rows[kept], columns[kept])))
    centres = points[cells].mean(axis=1)
    capitals = centres[random.choice(len(cells), REGIONS, replace=False)]
    owner = np.linalg.norm(centres[:, None] - capitals, axis=2).argmin(axis=1)
    measures = np.zeros((len(points), REGIONS))
    np.add.at(measures, (cells, owner[:, None]), volumes[:, None] / (dimension + 1))
    mass = measures.sum(axis=1)
    mesh = Mesh(points, cells)
    compartments, end = str(random.choice(list(MODELS))), float(random.integers(30, 110))
    return Draw(mesh, mass, stiffness, measures / mass[:, None], compartments, end, kinds=[f"{dimension}D"])


def _by_region(draw, values):
    return (draw.shares @ values,) * 2


def _nearest(draw, node, count):
    return np.argsort(np.linalg.norm(draw.mesh.points - draw.mesh.points[node], axis=1))[:count]


def _people(draw, random, densest):
    """Towns of 1 to 50 nodes, and a seed far from them."""
    nodes, points = len(draw.mass), draw.mesh.points
    density, towns = np.ones(nodes), random.choice(nodes, random.integers(1, 5))
    for town in towns:
        density[_nearest(draw, town, round(log_uniform(random, 1, 50)))] = log_uniform(random, 3, densest)
    remote = np.linalg.norm(points[:, None] - points[towns], axis=2).min(axis=1).argmax()
    infected = np.zeros(nodes)
    infected[_nearest(draw, remote, random.integers(1, 8))] = log_uniform(random, 1e-6, 1e-1)
    if random.random() < 0.3:  # present everywhere, so that a town's error is one among many
        infected += log_uniform(random, 1e-8, 1e-3)
    return density, infected


def _contacts(draw, random):
    """A factor on transmission: its entry, and its function of (t, now)."""
    kind, end = random.choice(["steady", "steady", "lockdown", "seasons", "daily"]), draw.end
    draw.kinds.append(kind)
    if kind == "lockdown":
        draw.tables["parameters"]["closed"], closed = _by_region(
            draw, random.uniform(0.1, 0.5, REGIONS) * end
        )
        length = random.uniform(0.1, 0.4) * end
        draw.jumps += [*closed, *(closed + length)]
        entry = f"where(closed < t < closed + {length}, 0.2, 1)"
        return entry, lambda t, now: np.where((closed < now) & (now < closed + length), 0.2, 1)
    if kind == "seasons":
        speed, x = random.uniform(5, 30) / end, draw.mesh.points[:, 0]
        return f"1 + 0.7*sin({speed}*t + x/30)", lambda t, now: 1 + 0.7 * np.sin(speed * t + x / 30)
    if kind == "daily":
        days, values = np.arange(end), log_uniform(random, 0.6, 1.6, int(end))
        draw.jumps += list(days)
        return {"times": days.tolist(), "values": values.tolist()}, lambda t, now: values[int(now)]
    return 1, lambda t, now: 1.0


def _campaign(draw, random):
    """The rate of vaccination: its entry, and its function of (t, now)."""
    kind, end = random.choice(["none", "districts", "sweep", "wave", "rounds"]), draw.end
    draw.kinds.append(kind)
    length, parameters = log_uniform(random, 1e-3, 0.5) * end, draw.tables["parameters"]
    parameters["start"], start = _by_region(draw, random.uniform(0.05, 0.8, REGIONS) * end)
    rate = 0.0 if kind == "none" else log_uniform(random, 0.05, 2) / length
    if kind in ("sweep", "wave"):
        along = draw.mesh.points @ random.uniform(0.2, 1, draw.mesh.points.shape[1])
        along = np.round(along / along.max() * FRONT_POSITIONS) / FRONT_POSITIONS
        duration = log_uniform(random, 0.005, 0.7) * end
        parameters["start"] = start = random.uniform(0, 0.3) * end + duration * along
    if kind == "wave":
        width = max(length / 4, end / 300)
        entry = f"{rate * length / width}*exp(-((t - start)/{width})^2)"
        draw.jumps += list(np.arange(0, end, 2 * width))  # or DOP853 could step over it
        return entry, lambda t, now: rate * length / width * np.exp(-(((t - start) / width) ** 2))
    period = end / 2.5 if kind == "rounds" else 4 * end
    length = min(length, period / 2)
    if rate:
        draw.jumps += [t + k * period for t in (*start, *(start + length)) for k in range(-3, 4)]
    return (
        f"{rate}*(mod(t - start, {period}) < {length})",
        lambda t, now: rate * ((now - start) % period < length),
    )


def draw_case(seed):
    random = np.random.default_rng(seed)
    draw = _empty_draw(random)
    names, frequency = draw.compartments, int(random.random() < 0.6)
    density, infected = _people(draw, random, 1e4 if frequency else 12)
    gamma, sigma = log_uniform(random, 0.1, 0.5, 2)
    waning = random.choice([0, log_uniform(random, 0.002, 0.05)])
    parameters = {"gamma": gamma, "waning": waning, "frequency": frequency}
    draw.tables["parameters"] = parameters
    parameters["regional"], regional = _by_region(draw, gamma * log_uniform(random, 0.7, 2.5, REGIONS))
    parameters["crowding"] = crowding = density ** (random.uniform(0, 0.25) * frequency)
    parameters["contacts"], contacts = _contacts(draw, random)
    parameters["v"], vaccination = _campaign(draw, random)
    parameters |= {"beta": "regional*crowding*contacts"} | ({"sigma": sigma} if "E" in names else {})
    hops = log_uniform(random, 0.03, 30) / (draw.stiffness.diagonal() / draw.mass).max()
    moving = (random.random(len(names)) < 0.5) | [name == "I" for name in names]
    diffusion = hops * log_uniform(random, 0.1, 1, len(names)) * moving
    tolerance = random.choice([1e-3, 1e-3, 1e-3, 1e-3 if len(draw.jumps) > 40 else 1e-5])
    draw.tables |= {
        "diffusion": dict(zip(names, diffusion, strict=True)),
        "initial": {"S": density, "I": infected},
        "time": {"end": draw.end, "every": draw.end / OUTPUTS, "tolerance": tolerance},
    }

    def reactions(t, now, u):
        S, I, R, V, *E = u.T
        new = regional * crowding * contacts(t, now) * S * I / (S + I + R + V if frequency else 1)
        ill, vaccinated = sigma * E[0] if E else new, vaccination(t, now) * S
        rates = [
            waning * R - new - vaccinated,
            ill - gamma * I,
            gamma * I - waning * R,
            vaccinated,
            new - ill,
        ]
        return np.column_stack(rates[: len(names)])

    draw.rates += [reactions, lambda t, now, u: -(draw.stiffness @ u) * diffusion / draw.mass[:, None]]
    for path in sorted(Path(__file__).parent.glob("draw_*.py")):
        importlib.import_module(f"tests.stepping.{path.stem}").add(draw, np.random.default_rng([seed, 1]))
    return draw


def reference(draw, start, times):
    """The states at `times`, starting again at each jump."""

    def rate(t, flat, now):
        return sum(term(t, now, flat.reshape(start.shape)) for term in draw.rates).ravel()

    edges = np.unique([0, *times, *(t for t in draw.jumps if 0 < t < draw.end)])
    states, state, rtol = {}, start.ravel(), 1e-4 * draw.tables["time"]["tolerance"]
    for begin, end in pairwise(edges):
        options = {"rtol": rtol, "atol": 1e-30, "first_step": min(end - begin, 0.3)}
        state = solve_ivp(rate, (begin, end), state, "DOP853", args=[(begin + end) / 2], **options).y[:, -1]
        states[end] = state.reshape(start.shape)
    return np.array([states[t] for t in times])


def make(draw):
    return make_case(
        {"compartments": list(draw.compartments), **MODELS[draw.compartments]},
        domain=draw.mesh,
        **draw.tables,
    )


def run(case, engine):
    limits = dict.fromkeys((1, 2, 3), np.inf if engine == "direct" else 0)
    with (
        mock.patch.dict(integrator.DIRECT_UNKNOWNS, limits),
        Integrator(case, Snapshot(0.0, case.initial)) as ours,
    ):
        return list(ours.snapshots())


def relative_error(draw, snapshots, expected):
    """The largest relative L2 error of a compartment at an output."""
    states = np.array([snapshot.state for snapshot in snapshots])
    errors, sizes = (np.sqrt(draw.mass @ values**2) for values in (states - expected, expected))
    return float(
        (errors / np.maximum(sizes, FOLLOWED * sizes.max(axis=0) + 1e-12 * sizes.min(axis=0) + 1e-25)).max()
    )


def trial(seed):
    """The error as a share of the tolerance, and a line about the run. Odd seeds use the compiled solver."""
    draw, engine = draw_case(seed), ("direct", "krylov")[seed % 2]
    case = make(draw)
    try:
        snapshots = run(case, engine)
    except SolverError as error:
        return np.inf, f"seed {seed}: failed: {error}"
    expected = reference(draw, case.initial, [snapshot.t for snapshot in snapshots])
    share, last = relative_error(draw, snapshots, expected) / case.time.tolerance, snapshots[-1]
    kinds = " ".join([engine, draw.compartments, *draw.kinds, *["warned"] * bool(last.warnings)])
    return share, f"seed {seed}: {share:.3f} of {case.time.tolerance:g} in {last.counts.steps} steps; {kinds}"


def try_seeds(trial):
    """Runs the seeds that the command line names, and exits 1 if one misses without a warning."""
    first, count = map(int, sys.argv[1:])
    results = []
    for seed in range(first, first + count):
        results.append(trial(seed))
        print(results[-1][1], f"({time.process_time():.0f} s)", flush=True)
    silent = max(result for result in results if "warned" not in result[1])
    print("worst without a warning:", silent[1])
    sys.exit(silent[0] > 1)


if __name__ == "__main__":
    try_seeds(trial)
