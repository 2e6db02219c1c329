"""What can be seen to threaten a run before it starts."""

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.case.timeline import Timeline
from fem_epi.domain.mesh import Mesh
from fem_epi.model.expressions import names_in
from fem_epi.model.program import Program, Value

_SAMPLES = 1000
_COARSE_SHARE = 0.1  # of the land where the infection can grow


def cautions(case: Case) -> list[str]:
    """The case's own warnings, and these."""
    times = _telling_times(case)
    found = [*case.warnings, *_drains(case, times), *_infinite_slopes(case)]
    if case.mesh is not None and case.model.infected:
        found += _coarse_mesh(case, case.mesh, times)
    return found


def _telling_times(case: Case) -> list[float]:
    expressions = case.expressions
    if case.time is None or not names_in(*expressions) & case.parameters.temporal:
        return [0.0]
    edges = np.array([0, *Timeline(case.parameters, expressions, case.time.end).jumps, case.time.end])
    middles = (edges[1:] + edges[:-1]) / 2
    return [*middles[:: 1 + len(middles) // 10].tolist(), *np.linspace(0, case.time.end, 8).tolist()]


def _values(case: Case, program: Program, t: float, state: Floats, nodes: Indices) -> Floats:
    known = case.parameters.at(t, program.inputs)
    values: dict[str, Value] = {n: v[nodes] if isinstance(v, np.ndarray) else v for n, v in known.items()}
    return program.stacked(values | dict(zip(case.compartments, state.T, strict=True)), (len(nodes),))


def _drains(case: Case, times: list[float]) -> list[str]:
    """Looks for a state in which an empty compartment still loses people."""
    random = np.random.default_rng(0)
    nodes = random.integers(len(case.initial), size=_SAMPLES)
    on_boundary = [name for name in names_in(*case.influx) if name.endswith(".weight")]
    weights = case.parameters.at(0.0, on_boundary)
    nodes = np.concatenate([nodes, *(np.flatnonzero(weights[name])[:_SAMPLES] for name in on_boundary)])
    shape = len(nodes), len(case.compartments)
    states = (case.initial.max() or 1.0) * 10 ** random.uniform(-4, 1, shape) * (random.random(shape) < 0.7)
    found = []
    for column, (name, source) in enumerate(zip(case.compartments, case.sources, strict=True)):
        empty, program = np.where(np.arange(shape[1]) == column, 0.0, states), Program([source])
        rates = np.nan_to_num(np.concatenate([_values(case, program, t, empty, nodes) for t in times]))
        if rates.min() < -1e-12 * np.median(np.abs(rates)):
            found.append(
                f"The model can drive {name} negative: it has an outflow that does not vanish when {name} "
                "is 0. The run stops if that happens."
            )
    return found


def _infinite_slopes(case: Case) -> list[str]:
    nodes = np.flatnonzero((case.initial == 0).any(axis=1))[:_SAMPLES]
    found = []
    for column, symbol in enumerate(case.model.symbols):
        empty = nodes[case.initial[nodes, column] == 0]
        slope = Program([case.model.jacobian[column, column]])
        if len(empty) and (_values(case, slope, 0.0, case.initial[empty], empty) == np.inf).any():
            found.append(
                f"{symbol.name} starts at 0, where its growth has an infinite slope (a root or a power below "
                f"1), so the solution is not unique. Start {symbol.name} above 0 everywhere."
            )
    return found


def _coarse_mesh(case: Case, mesh: Mesh, times: list[float]) -> list[str]:
    infected = case.model.infected_indices
    infection = case.initial[:, infected].sum(axis=1)
    imported = any(case.influx[index] != 0 for index in infected)
    if infection.min() > 0.01 * infection.max() or not (infection.any() or imported):
        return []  # no front will form
    cells = np.arange(0, len(mesh.cells), 1 + len(mesh.cells) // _SAMPLES)
    corners = mesh.points[mesh.cells[cells]]
    lengths = np.linalg.norm(corners[:, :, None] - corners[:, None], axis=-1)
    size = lengths.sum(axis=(1, 2)) / (mesh.dimension * (mesh.dimension + 1))
    width = np.min([_front_width(case, t, mesh.cells[cells, 0]) for t in times], axis=0)
    land, coarse = mesh.cell_measures[cells], size > width
    if land[coarse].sum() <= _COARSE_SHARE * land[np.isfinite(width)].sum():
        return []
    narrow, unit = np.quantile(width[np.isfinite(width)], 0.1), " km" if mesh.crs else ""
    return [
        f"The mesh is too coarse for the epidemic front, whose width sqrt(d/growth rate) is about "
        f"{narrow:.2g}{unit} against cells of {np.median(size[coarse]):.2g}{unit}, so the front will run too "
        f"fast. A cell size of {narrow / 2:.2g}{unit} would do; `run --estimate-error` measures the effect."
    ]


def _front_width(case: Case, t: float, nodes: Indices) -> Floats:
    """sqrt(d / growth rate) ahead of the front; infinite where nothing grows or nothing moves."""
    model, infected = case.model, case.model.infected_indices
    healthy = case.initial[nodes]
    healthy[:, infected] = 0
    slopes = Program(model.jacobian[i, j] for i in infected for j in infected)
    blocks = np.nan_to_num(_values(case, slopes, t, healthy, nodes), posinf=0, neginf=0)
    growth = np.linalg.eigvals(blocks.reshape(len(nodes), len(infected), -1)).real.max(axis=1)
    diffusion = _values(case, Program(case.diffusion[i] for i in infected), t, healthy, nodes).max(axis=1)
    return np.sqrt(
        np.divide(diffusion, growth, out=np.full(len(nodes), np.inf), where=(growth > 0) & (diffusion > 0))
    )
