"""What a reader must know to take R0 and the list of equilibria rightly, a sentence each."""

from collections.abc import Iterator

import numpy as np

from fem_epi.analysis.reproduction.next_generation import without_infection
from fem_epi.analysis.reproduction.numbers import Reproduction
from fem_epi.analysis.results import Stability
from fem_epi.analysis.uniform.populations import Population
from fem_epi.arrays import Floats
from fem_epi.case.case import Case

_UNEVEN = 0.1  # the spread of local reproduction numbers, relative to R0, that is worth a remark

# The openings of notes that only explain, or that repeat the first line or the heading of the equilibria.
_ROUTINE = (
    "A growth rate of exactly 0",
    "R0 refers to the initial population",
    "Coefficients vary in time",
    "The mesh is too coarse for mode",
    "Nobody enters",
)


def in_short(note: str) -> str:
    """What the short printout needs of a note."""
    if note.startswith(_ROUTINE):
        return ""
    return note.partition("there may be more.")[2].strip() if "there may be more." in note else note


def on_equilibria(groups: list[Population], result: Stability) -> Iterator[str]:
    if any(group.found.cut_short for group in groups):
        yield "The search was cut short: there are too many sets of compartments that could be present."
    if any(each.family and each.kind == "endemic" for each in result.equilibria):
        yield "Some endemic equilibria form a continuum, of which only the ends and one point are listed."
    if any(each.neutral for each in result.equilibria):
        yield (
            "A growth rate of exactly 0 that comes from a conserved total, or from a continuum of "
            "disease-free states, is no instability."
        )


def on_population(case: Case, group: Population, numbers: Reproduction, local: Floats) -> Iterator[str]:
    """For a model whose disease-free state depends on the start."""
    start = group.found.start
    if not np.allclose(numbers.state, start, rtol=1e-9, atol=0):
        yield (
            "R0 refers to the state on which the initial population settles without infection. "
            f"Before it has settled, the number is {numbers.at(start):.6g}."
        )
    else:
        yield "R0 refers to the initial population, with the infected counted as susceptible again."
        yield from _on_immunity(numbers)
    if case.mesh is not None and len(local) and numbers.value and np.isfinite(numbers.value):
        yield from _on_unevenness(case, numbers, local)


def _on_immunity(numbers: Reproduction) -> Iterator[str]:
    kinetics, state = numbers.kinetics, numbers.state
    if len(kinetics.laws) > 1 or not numbers.value or np.count_nonzero(state) < 2:
        return
    wholly = max(numbers.at(state.sum() * alone) for alone in np.eye(kinetics.size)[state > 0])
    if np.isfinite(wholly) and wholly > numbers.value * (1 + 1e-9):
        yield f"Those who start immune stay so. If all were fully susceptible, R0 would be {wholly:.6g}."


def local_numbers(case: Case, numbers: Reproduction) -> Floats:
    """The reproduction numbers of the initial population, place by place; none if they are infinite."""
    kinetics = numbers.kinetics
    states = np.unique(without_infection(kinetics.model, case.initial, kinetics.laws), axis=0)
    new, transitions = numbers.split.matrices(kinetics.named(states), (len(states),))
    try:
        return np.abs(np.linalg.eigvals(np.linalg.solve(transitions, new))).max(axis=1)
    except np.linalg.LinAlgError:
        return np.zeros(0)


def _on_unevenness(case: Case, numbers: Reproduction, local: Floats) -> Iterator[str]:
    pieces = 1 if case.mesh is None else case.mesh.components
    uneven = pieces == 1 or _varies_within_a_piece(case)
    if uneven and np.ptp(local) > _UNEVEN * (numbers.value or 0):
        yield (
            "The initial population is far from uniform, and R0 refers to it once diffusion has evened it "
            f"out. At the start, the local values run from {local.min():.4g} to {local.max():.4g}, so early "
            "on an outbreak can grow wherever they exceed 1."
        )


def _varies_within_a_piece(case: Case) -> bool:
    assert case.mesh is not None
    total, pieces = case.initial.sum(axis=1), case.mesh.pieces
    return any(
        np.ptp(part := total[pieces == p]) > _UNEVEN * part.mean() for p in range(case.mesh.components)
    )
