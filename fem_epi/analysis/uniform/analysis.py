"""The route by modes, for a case whose coefficients and equilibria are constant in space."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fem_epi.analysis.equilibria.flow_signs import FlowSigns
from fem_epi.analysis.equilibria.resting import settled
from fem_epi.analysis.findings import Reproduction, Survey
from fem_epi.analysis.problem.kinetics import Kinetics
from fem_epi.analysis.problem.next_generation import without_infection
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.remarks import Remark, Undefined, Why
from fem_epi.analysis.reproduction.carriers import require_no_delayed_loss
from fem_epi.analysis.reproduction.formula import formula
from fem_epi.analysis.reproduction.groups import of_matrices
from fem_epi.analysis.reproduction.invasion import absent_strains
from fem_epi.analysis.reproduction.numbers import NextGeneration, checked_number, next_generation
from fem_epi.analysis.reproduction.principal import at_the_start
from fem_epi.analysis.reproduction.radius import whole_cycle
from fem_epi.analysis.results import Equilibrium, Piece
from fem_epi.analysis.uniform.mode_check import judge, on_modes
from fem_epi.analysis.uniform.populations import Domains, Population, populations
from fem_epi.arrays import Floats

_UNEVEN = 0.1  # the spread of local reproduction numbers, relative to R0, that is worth a remark


def survey(problem: Problem, k: int, domains: Domains, explained: bool) -> Survey:
    """Lists and judges the constant equilibria.

    Unless `explained`, R0 comes without its formula and remarks.
    """
    case, groups = problem.case, populations(problem)
    found, numbers, main = _ranked(problem, groups)
    states, free, rest = [], None, main.found.disease_free
    for group in sorted(groups, key=lambda group: group is not main):
        for root in group.found.roots:
            each = judge(problem, root, domains.of(case, group.piece), k, with_rate=explained)
            invasion = _invasion(numbers, each) if k and numbers else {}
            states.append(replace(each, piece=group.piece, invasion=invasion))
            free = states[-1] if root is rest else free
    if numbers and (numbers.value == 0 or (explained and numbers.value < 1)):
        found = replace(found, start=_of_the_start(problem, main, numbers))
    remarks = list(_on_equilibria(groups, states)) if explained else []
    if explained and numbers and free:
        found = _explained(problem, found, numbers, free)
        if main.found.depends_on_start:
            local = _local_numbers(problem, numbers)
            found = replace(found, initial=float(local.max()) if len(local) else None)
            remarks += _on_population(problem, main.found.start, numbers, local)
    if explained and (domain := domains.of(case, main.piece)) is not None:
        remarks += on_modes(domain, k)

    def hosts() -> Equilibrium:
        assert rest is not None
        columns = np.flatnonzero(~(numbers.kinetics if numbers else problem.kinetics).infected)
        return judge(problem, rest, domains.of(case, main.piece), 0, columns)

    return Survey(found, states, free, hosts, tuple(remarks), all(group.found.complete for group in groups))


def reproduction(problem: Problem, with_start: bool) -> Reproduction:
    """Returns the R0 of `survey`, and if asked that of the start, with no search for endemic states."""
    found, numbers, main = _ranked(problem, populations(problem, endemic=False))
    return replace(found, start=_of_the_start(problem, main, numbers)) if with_start and numbers else found


@dataclass(frozen=True, eq=False)
class QuickNumber:
    """R0, or the start's number, for many values of the parameters, if the uninfected obey linear equations.

    Their state of rest is then unique for each start, and needs no search.
    """

    numbers: NextGeneration
    laws: Floats
    at_start: bool

    @classmethod
    def of(cls, problem: Problem, at_start: bool) -> "QuickNumber | None":
        """Returns None if the problem is not of this kind."""
        numbers, kinetics = _ranked(problem, populations(problem, endemic=False))[1], problem.kinetics
        if numbers is None or numbers.kinetics is not kinetics or problem.case.couplings:
            return None
        linear = FlowSigns(kinetics).linear_without(kinetics.infected)
        return cls(numbers, kinetics.laws, at_start) if linear and numbers.state.any() else None

    def __call__(self, problem: Problem) -> float | None:
        """Returns None where the full analysis must decide."""
        if problem.case.mesh is not None and not is_even(problem):
            return None
        kinetics = problem.kinetics
        start = without_infection(kinetics.model, problem.start[0], self.laws)
        state = start if self.at_start else settled(kinetics, start)
        if (
            state is None
            or not start.any()
            or (kinetics.jacobian(state)[kinetics.infected][:, ~kinetics.infected]).any()
        ):
            return None
        with suppress(Undefined):
            return checked_number(kinetics, state)
        return None


def is_even(problem: Problem) -> bool:
    """Tells whether coefficients and start, less its infection, are the same everywhere, within a closed
    boundary.
    """
    start = without_infection(problem.case.model, problem.start, problem.kinetics.laws)
    plain = all(term.plain and term.source == 0 for term in problem.case.terms)
    varying = problem.case.parameters.spatial.intersection(problem.case.model.parameters)
    return plain and not varying and np.ptp(start, axis=0).max() <= 1e-12 * start.max()


def _ranked(
    problem: Problem, groups: list[Population]
) -> tuple[Reproduction, NextGeneration | None, Population]:
    """Returns R0, with the matrices and the population that have the largest."""
    found: dict[Population, tuple[Reproduction, NextGeneration | None]] = {}
    for group in groups:
        root, remarks = group.found.disease_free, problem.mixed.remarks
        try:
            require_no_delayed_loss(remarks)
            numbers = next_generation(problem.kinetics, root and root.state, group.found.start)  # type: ignore[arg-type]
            found[group] = Reproduction(numbers.value, (*numbers.remarks, *remarks)), numbers
        except Undefined as missing:
            found[group] = Reproduction(None, (missing.remark, *remarks)), None
    main = max(groups, key=lambda group: (float(f"{found[group][0].value or 0:.12g}"), group.measure))
    pieces = [Piece(g.piece, g.measure, g.density, found[g][0].value) for g in groups if g.piece is not None]
    return replace(found[main][0], pieces=tuple(pieces)), found[main][1], main


def _of_the_start(problem: Problem, main: Population, numbers: NextGeneration) -> float | None:
    """Returns the number of the initial population, if that is not yet the disease-free state."""
    starts = without_infection(numbers.kinetics.model, problem.start, problem.kinetics.laws)
    if not starts.any() or np.allclose(starts, numbers.state, rtol=1e-6, atol=0):
        return None
    if np.ptp(starts, axis=0).max() <= 1e-12 * starts.max():
        return numbers.at(starts[0])
    local = _local_numbers(problem, numbers)  # they bound it, and spare an eigenvalue problem on the mesh
    if numbers.value and len(local) and local.max() <= max(1.0, numbers.value * (1 + 1e-9)):
        return None
    return at_the_start(problem.steady, np.broadcast_to(numbers.state, starts.shape))


def _explained(
    problem: Problem, found: Reproduction, numbers: NextGeneration, free: Equilibrium
) -> Reproduction:
    if free.diffusion_matrix is None:
        return found
    eigenvalues = np.array([mode.eigenvalue for mode in free.modes])
    return replace(
        found,
        formula=formula(numbers),
        elasticities=numbers.elasticities(problem.case),
        cycle=whole_cycle(numbers.value, *numbers.matrices),
        groups=of_matrices(problem.case, numbers.kinetics.model.infected, *numbers.matrices),
        of_modes=numbers.of_modes(problem.case, eigenvalues, free.diffusion_matrix),
    )


def _invasion(numbers: NextGeneration, each: Equilibrium) -> dict[str, float]:
    found = {}
    for name, model in absent_strains(numbers.kinetics.typed, each.state).items():
        if each.jacobian is not None:
            with suppress(Undefined):
                found[name] = checked_number(Kinetics(model, numbers.kinetics.values), each.densities)
    return found


def _on_equilibria(groups: list[Population], states: list[Equilibrium]) -> Iterator[Remark]:
    if any(group.found.cut_short for group in groups):
        yield Why.TOO_MANY_FACES()
    if any(each.family and each.kind == "endemic" for each in states):
        yield Why.CONTINUUM()
    if any(each.neutral for each in states):
        yield Why.NEUTRAL()


def _local_numbers(problem: Problem, numbers: NextGeneration) -> Floats:
    """Returns the reproduction numbers of the initial population, place by place; none if infinite."""
    kinetics = numbers.kinetics
    states = np.unique(without_infection(kinetics.model, problem.start, problem.kinetics.laws), axis=0)
    new, transitions = numbers.split.matrices(kinetics.named(states), (len(states),))
    try:
        return np.abs(np.linalg.eigvals(np.linalg.solve(transitions, new))).max(axis=1)
    except np.linalg.LinAlgError:
        return np.zeros(0)


def _on_population(
    problem: Problem, start: Floats, numbers: NextGeneration, local: Floats
) -> Iterator[Remark]:
    """Says which population R0 refers to, where that depends on the start."""
    kinetics, state, sites = numbers.kinetics, numbers.state, problem.case.sites
    if not np.allclose(state, start, rtol=1e-9, atol=0):
        yield Why.SETTLED(number=numbers.at(start))
    else:
        yield Why.OF_THE_START()
        if len(kinetics.laws) <= 1 and numbers.value and np.count_nonzero(state) > 1:
            wholly = max(numbers.at(state.sum() * alone) for alone in np.eye(kinetics.size)[state > 0])
            if numbers.value * (1 + 1e-9) < wholly < np.inf:
                yield Why.IMMUNE(number=wholly)
    if sites is not None and len(local) and np.ptp(local) > _UNEVEN * numbers.value > 0:
        totals = [problem.start[sites.pieces == piece].sum(axis=1) for piece in range(sites.components)]
        if len(totals) == 1 or any(np.ptp(part) > _UNEVEN * part.mean() for part in totals):
            yield Why.UNEVEN(least=local.min(), most=local.max())
