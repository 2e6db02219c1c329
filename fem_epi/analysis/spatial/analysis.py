"""The route in space, for a case whose steady states vary from place to place."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from threadpoolctl import threadpool_limits

from fem_epi.analysis.beside import finished
from fem_epi.analysis.equilibria.disease_free import disease_free_state, imports_infection
from fem_epi.analysis.findings import Reproduction, Survey
from fem_epi.analysis.problem.next_generation import split
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.remarks import Remarks, Undefined, Why
from fem_epi.analysis.reproduction.carriers import counted, require_no_delayed_loss
from fem_epi.analysis.reproduction.groups import group_parts
from fem_epi.analysis.reproduction.invasion import absent_strains
from fem_epi.analysis.reproduction.numbers import on_limits
from fem_epi.analysis.reproduction.principal import is_washed_out, operators, principal
from fem_epi.analysis.reproduction.radius import whole_cycle
from fem_epi.analysis.results import Equilibrium, Piece
from fem_epi.analysis.spatial.accuracy import Refinement, number_of_the_start
from fem_epi.analysis.spatial.burning_out import burns_out
from fem_epi.analysis.spatial.elasticity import elasticities
from fem_epi.analysis.spatial.growth import rightmost
from fem_epi.analysis.spatial.search import Search, Steady
from fem_epi.analysis.spatial.verdicts import judge_state
from fem_epi.analysis.uniform.mode_check import judge
from fem_epi.analysis.uniform.populations import Domains
from fem_epi.analysis.uniform.zero_boundary import by_modes, constant_root
from fem_epi.arrays import Floats
from fem_epi.errors import SolverError

_COARSE = 0.01  # a relative error of R0 worth a remark
_ABSENT = 1e-9  # of the largest density; a search leaves a trace of what has died out


def survey(
    problem: Problem, k: int, domains: Domains, explained: bool, known: Sequence[Floats] | None = None
) -> Survey:
    """Finds R0 and judges the steady states: the disease-free one, and those `known` or else searched for."""
    with threadpool_limits(1, "blas"):  # its idle threads spin, and starve ours
        rest = disease_free_state(problem.steady)
        state = None if rest is None or imports_infection(problem.steady, rest) else rest
        search = cache(lambda: _steady_states(problem.steady, state, known))
        found = _reproduction(problem, rest, domains, k, explained, meanwhile=search)
        if (
            found.value is not None
            and rest is not None
            and (found.value == 0 or (explained and found.value < 1))
        ):
            start = number_of_the_start(problem, rest)
            found = replace(found, start=start, initial=start if len(problem.steady.reaction_laws) else None)
        steady, remarks = search()
        states = []
        for each in steady:
            root = constant_root(problem, each.state) if each.state is state else None
            if root is not None:
                judged = judge(problem, root, domains.of(problem.case), k)
                profile = None if problem.case.sites is None else problem.case.sites.on_nodes(each.state)
                judged = replace(judged, well_mixed=judged.verdict, profile=profile, by_site=each.state)
            else:  # the search has left out the delays
                judged = judge_state(problem, each.state, growth=None if problem.has_delays else each.growth)
            judged = replace(judged, family=each.family)
            if explained and found.value is not None:
                judged = _with_invasion(problem.steady, judged, found.value if each.state is state else None)
            states.append(judged)

    def hosts() -> Equilibrium:
        assert state is not None
        carrying = counted(problem.steady, state)[0].infected if found.value is not None else []
        return judge_state(problem, state, [index for index in problem.uninfected if index not in carrying])

    return Survey(found, states, None if state is None else states[0], hosts, remarks, in_space=True)


def reproduction(problem: Problem, with_start: bool) -> Reproduction:
    """Returns the R0 of `survey`, and if asked that of the start, with no search for endemic states."""
    rest = disease_free_state(problem.steady)
    found = _reproduction(problem, rest, Domains(problem.case.mesh), 0, False, meanwhile=lambda: None)
    if with_start and rest is not None and found.value is not None:
        return replace(found, start=number_of_the_start(problem, rest))
    return found


def _reproduction(
    problem: Problem,
    rest: Floats | None,
    domains: Domains,
    k: int,
    explained: bool,
    meanwhile: Callable[[], object],
) -> Reproduction:
    """Finds R0 and its maps. `meanwhile` is called while a second thread solves the finer mesh."""
    remarks, case = problem.undelayed.remarks, problem.case
    imports = rest is not None and imports_infection(problem.steady, rest)
    try:
        require_no_delayed_loss(remarks)
        if rest is None:
            raise Undefined(Why.NO_REST())
        if problem.kinetics.jumps(problem.mean(rest)):
            raise Undefined(Why.JUMP())
        root, domain = constant_root(problem, rest), None
        exact = by_modes(problem, root, domain, k) if root and (domain := domains.of(case)) else None
        steady, state, assumed = counted(problem.steady, rest)
        refinement = None if exact else Refinement(problem)
        found = principal(steady, state, with_left=explained)
    except Undefined as missing:
        return Reproduction(None, (Why.IMPORTS() if imports else missing.remark, *remarks))
    slopes = elasticities(steady, state, found)
    meanwhile()
    by_piece, error = refinement.extrapolated(found.by_piece) if refinement else (found.by_piece, None)
    result = exact or Reproduction(float(by_piece.max()), error=error)
    assert result.value is not None
    if imports:
        return Reproduction(None, (Why.IMPORTS(), Why.WITHOUT_IMPORTS(number=result.value), *remarks))
    ordinary, maps, groups = 0 < result.value < np.inf, {}, {}
    if found.right is not None:
        new = operators(steady, state)[0]
        for name, vector in (("risk", found.right), ("new_infections", new @ found.right)):
            maps[name] = _map(steady, by_piece, new.layout.spread(vector, state.shape))
        if found.left is not None:  # which is 0 on the pieces that do not set R0
            sums = (new.layout.mass * (found.left != 0), found.left)
            cases, worth = (new.layout.spread(w * (new @ found.right), state.shape).sum(axis=0) for w in sums)
            groups = group_parts(case, case.compartments, cases, worth)
    more = (
        *Why.COARSE(error=result.error).when((result.error or 0) > _COARSE * result.value),
        *Why.UNREFINED().when(result.error is None and ordinary),
        *Why.NO_MAP().when(not maps and ordinary),
        *Why.WASHED_OUT().when(result.value < 1 and is_washed_out(steady, state)),
        *on_limits(result.value, found.steep),
    )
    return replace(
        result,
        remarks=(*assumed, *remarks, *more),
        pieces=_pieces(steady, by_piece),
        cycle=_whole_cycle(steady, state, result.value) if explained else None,
        elasticities=slopes,
        groups=groups,
        maps=maps,
    )


def _map(problem: Problem, by_piece: Floats, infected: Floats) -> Floats:
    """Scales each piece to its share of the largest R0, so that an islet cannot blank the mainland."""
    total = np.maximum(infected.sum(axis=1), 0)
    peaks = problem.peaks(total)
    return total / np.where(peaks > 0, peaks, 1) * (by_piece / by_piece.max())[problem.pieces]


def _pieces(problem: Problem, by_piece: Floats) -> tuple[Piece, ...]:
    measures = np.bincount(problem.pieces, problem.mass)
    densities = np.bincount(problem.pieces, problem.mass * problem.start.sum(axis=1)) / measures
    rows = enumerate(zip(measures, densities, by_piece, strict=True)) if len(by_piece) > 1 else ()
    return tuple(Piece(index, *map(float, row)) for index, row in rows)


def _whole_cycle(problem: Problem, state: Floats, number: float) -> float | None:
    """Returns the number of a vector's whole cycle. Only who infects whom matters, so means serve."""
    kinetics = problem.kinetics
    return whole_cycle(number, *split(kinetics.model).matrices(kinetics.named(problem.mean(state))))


def _steady_states(
    problem: Problem, free: Floats | None, known: Sequence[Floats] | None
) -> tuple[list[Steady], Remarks]:
    """Lists the disease-free state, and then those that are known or that a search finds."""
    states = [*([] if free is None else [free]), *(known or ())]
    found = [Steady(state, finished(rightmost(problem, state))) for state in states]
    if known is not None:
        return found, ()
    if free is not None and burns_out(problem, free):
        return found, (Why.BURNS_OUT(),)
    search = Search(problem, found[0] if found else None)
    search.explore()
    unsettled = Why.UNSETTLED_RUNS(count=search.unsettled).when(search.unsettled)
    return search.found, (Why.SEARCHED(), *unsettled, *Why.CUT_SHORT().when(search.cut_short))


def _with_invasion(problem: Problem, each: Equilibrium, R0: float | None) -> Equilibrium:
    """Adds the invasion numbers. At the disease-free state, `R0` is that of a sole strain."""
    assert each.by_site is not None
    state = {name: value * (value > _ABSENT * each.densities.max()) for name, value in each.state.items()}
    strains = absent_strains(problem.case.model, state, problem.case.couplings)
    if R0 is not None and len(strains) == 1:
        return replace(each, invasion=dict.fromkeys(strains, R0))
    try:
        numbers = {name: principal(problem.with_model(m), each.by_site).value for name, m in strains.items()}
    except (SolverError, Undefined) as error:
        return replace(each, remarks=(*each.remarks, Why.NO_INVASION_NUMBERS(error=str(error))))
    return replace(each, invasion=numbers)
