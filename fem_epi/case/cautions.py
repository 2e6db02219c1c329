"""What can be seen to threaten a run before it starts. Couplings are taken as local and instant."""

from collections.abc import Iterable
from itertools import combinations

import numpy as np
import sympy

from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.case.couplings import as_local
from fem_epi.case.groups.cautions import once_for_all_groups
from fem_epi.case.timeline import Timeline
from fem_epi.domain.mesh import Mesh
from fem_epi.model.differentiation import jacobian_program
from fem_epi.model.expressions import names_in
from fem_epi.model.model import derivatives
from fem_epi.model.program import Program, Value

_MOST_TIMES = 24
_TRIAL_STATES = 3000  # in which each compartment is empty three times in ten
_ENTRIES = 2**20  # of Jacobians, held at a time
_EIGEN_WORK = 2**24  # cells times the cube of the infected compartments; beyond it, cells are sampled
_MOST_RATES = 2**23  # of trial states, held at a time
_COARSE_SHARE = 0.1  # of the land where the infection can grow
_EVEN = 0.01  # an infection that is nowhere below this share of its maximum forms no front


def cautions(case: Case) -> list[str]:
    """The case's own warnings, and these."""
    times = _telling_times(case)
    found = [*case.warnings, *_drains(case, times), *_infinite_slopes(case, times)]
    if case.mesh is not None and not case.mesh.mixed and case.model.infected:
        found += _coarse_mesh(case, case.mesh, times)
    return list(once_for_all_groups(case, found))


def _telling_times(case: Case) -> list[float]:
    """Times between the jumps and within the pulses, thinned out where there are many."""
    if case.time is None or not names_in(*case.expressions) & case.parameters.temporal:
        return [0.0]
    timeline = Timeline(case.parameters, case.expressions, case.time.end)
    edges = np.unique([0, *timeline.jumps, *timeline.landmarks, case.time.end])
    middles = (edges[1:] + edges[:-1]) / 2
    return [*middles[:: 1 + len(middles) // _MOST_TIMES].tolist(), *np.linspace(0, case.time.end, 8).tolist()]


def _local(case: Case, expressions: Iterable[sympy.Expr]) -> list[sympy.Expr]:
    return [as_local(expression, case.couplings) for expression in expressions]


def _values(case: Case, program: Program, t: float, state: Floats, nodes: Indices) -> Floats:
    known = case.parameters.at(t, program.inputs)
    values: dict[str, Value] = {n: v[nodes] if isinstance(v, np.ndarray) else v for n, v in known.items()}
    return program.stacked(values | dict(zip(case.compartments, state.T, strict=True)), (len(nodes),))


def _drains(case: Case, times: list[float]) -> list[str]:
    """Looks for a state in which an empty compartment still loses people.

    This search may miss one, but the run itself looks at every node, and stops.
    """
    random = np.random.default_rng(0)
    nodes = random.integers(len(case.start), size=_TRIAL_STATES)
    on_boundary = [name for name in names_in(*case.influx) if name.endswith(".weight")]
    weights = case.parameters.at(0.0, on_boundary)
    parts = {np.asarray(weights[name]).tobytes(): weights[name] for name in sorted(on_boundary)}.values()
    nodes = np.concatenate([nodes, *(np.resize(np.flatnonzero(each), _TRIAL_STATES) for each in parts)])
    shape = len(nodes), len(case.compartments)
    times = times[:: 1 + len(times) * shape[0] * shape[1] // _MOST_RATES]
    states = (case.start.max() or 1.0) * 10 ** random.uniform(-4, 1, shape) * (random.random(shape) < 0.7)
    program = Program(_local(case, case.sources))
    rates = np.array([_values(case, program, t, states, nodes) for t in times])
    found = []
    for column, name in enumerate(case.compartments):
        empty = rates[:, states[:, column] == 0, column]
        if (empty < 0).any() and (empty < -1e-12 * np.median(np.abs(np.nan_to_num(empty)))).any():
            found.append(
                f"The model can drive {name} negative: it has an outflow that does not vanish when {name} "
                "is 0. The run stops if that happens."
            )
    return found


def _infinite_slopes(case: Case, times: list[float]) -> list[str]:
    found = []
    for symbol, reaction, start in zip(
        case.model.symbols, _local(case, case.model.reactions), case.start.T, strict=True
    ):
        empty = np.flatnonzero(start == 0)
        if not len(empty) or all(power.exp.is_Integer for power in reaction.atoms(sympy.Pow)):
            continue
        slope, state = Program(derivatives([reaction], [symbol])), case.start[empty]
        if any((_values(case, slope, t, state, empty) == np.inf).any() for t in times):
            found.append(
                f"{symbol.name} starts at 0, where its growth has an infinite slope (a root or a power below "
                f"1), so the solution is not unique. Start {symbol.name} above 0 everywhere."
            )
    return found


def _coarse_mesh(case: Case, mesh: Mesh, times: list[float]) -> list[str]:
    infected = case.model.infected_indices
    infection = case.start[:, infected].sum(axis=1)
    imported = any(case.influx[index] != 0 for index in infected)
    if infection.min() > _EVEN * infection.max() or not (infection.any() or imported):
        return []
    cells = slice(None, None, 1 + len(mesh.cells) // max(_EIGEN_WORK // len(infected) ** 3, 20))
    sites, where = np.unique(mesh.sites.cells[cells, 0], return_inverse=True)
    width, size = _front_widths(case, times, sites)[where], _mean_edges(mesh)[cells]
    land, coarse = mesh.cell_measures[cells], size > width
    if land[coarse].sum() <= _COARSE_SHARE * land[np.isfinite(width)].sum():
        return []
    narrow, unit = np.quantile(width[np.isfinite(width)], 0.1), " km" if mesh.crs else ""
    return [
        f"The mesh is too coarse for the epidemic front, whose width sqrt(d/growth rate) is about "
        f"{narrow:.2g}{unit} against cells of {np.median(size[coarse]):.2g}{unit}, so the front will run too "
        f"fast. A cell size of {narrow / 2:.2g}{unit} would do; `run --estimate-error` measures the effect."
    ]


def _mean_edges(mesh: Mesh) -> Floats:
    edges = combinations(mesh.cells.T, 2)
    return np.mean([np.linalg.norm(mesh.points[one] - mesh.points[other], axis=1) for one, other in edges], 0)


def _front_widths(case: Case, times: list[float], sites: Indices) -> Floats:
    """Returns sqrt(d / growth rate) ahead of the front at `sites`; infinite where nothing grows or moves.

    Each rate is taken at its largest over `times`, and d at its least above 0.
    """
    infected, count = case.model.infected_indices, len(sites)
    reactions = _local(case, (case.model.reactions[index] for index in infected))
    slopes = jacobian_program(Program(reactions), case.model.infected)
    spreading, widths = Program(case.diffusion[index] for index in infected), []
    for nodes in np.array_split(sites, 1 + count * len(infected) ** 2 // _ENTRIES):
        healthy = case.start[nodes]
        healthy[:, infected] = 0
        blocks, diffusion = np.array(-np.inf), np.array(np.inf)
        for t in times:
            blocks = np.maximum(
                blocks, np.nan_to_num(_values(case, slopes, t, healthy, nodes), posinf=0, neginf=0)
            )
            now = _values(case, spreading, t, healthy, nodes).max(axis=1)
            diffusion = np.minimum(diffusion, np.where(now > 0, now, np.inf))
        blocks = blocks.reshape(len(nodes), len(infected), -1)
        growth = (blocks[:, 0] if len(infected) == 1 else np.linalg.eigvals(blocks).real).max(axis=1)
        widths.append(
            np.sqrt(np.divide(diffusion, growth, out=np.full(len(nodes), np.inf), where=growth > 0))
        )
    return np.concatenate(widths)
