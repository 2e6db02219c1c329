"""Every non-negative constant equilibrium of a model, for one population."""

from dataclasses import dataclass
from itertools import islice

import numpy as np

from fem_epi.analysis.equilibria.elimination import Undetermined
from fem_epi.analysis.equilibria.faces import faces, solve_exactly
from fem_epi.analysis.equilibria.flow_signs import FlowSigns
from fem_epi.analysis.equilibria.nearby import continuum_dimension, firmness
from fem_epi.analysis.equilibria.rational import BeyondAlgebra, Budget
from fem_epi.analysis.equilibria.resting import counting, settled
from fem_epi.analysis.equilibria.search import LOOSE, search
from fem_epi.analysis.problem.kinetics import Kinetics
from fem_epi.analysis.problem.next_generation import without_infection
from fem_epi.analysis.problem.switches import is_real_switch, switches
from fem_epi.arrays import Floats
from fem_epi.errors import InputError

SECONDS = 30.0  # of CPU time for one case
_MOST_FACES = 1_100
_EXACT = 1e-12  # the relative doubt left by the parameters' own rounding, with room to spare
_DOUBLE_ROOT = 1e-7  # how closely a search can place one


@dataclass(frozen=True, eq=False)
class Root:
    """A constant equilibrium, with the `dimension` of the continuum through it and its relative `spread`."""

    state: Floats
    infection: float
    dimension: int
    family: bool
    spread: float = _EXACT

    @property
    def doubt(self) -> float:
        """The Jacobian's relative error.

        Only a trace of a compartment has a wider spread, and it hardly acts.
        """
        return min(self.spread, _DOUBLE_ROOT)


@dataclass(frozen=True, eq=False)
class Roots:
    """Equilibria in rising order of infection. `start` is the initial population without its infection."""

    roots: list[Root]
    disease_free: Root | None
    start: Floats
    complete: bool
    cut_short: bool
    closed: bool

    @property
    def depends_on_start(self) -> bool:
        return self.closed or any(root.family and root.infection == 0 for root in self.roots)


def find_roots(
    kinetics: Kinetics, population: Floats, seconds: float = SECONDS, endemic: bool = True
) -> Roots:
    """Finds the equilibria with the conserved totals of the mean densities `population`, in CPU `seconds`.

    Unless `endemic`, only the disease-free states are looked for.
    """
    start = without_infection(kinetics.model, population, kinetics.laws)
    signs = FlowSigns(kinetics)
    empty = signs.empty if endemic else signs.empty | kinetics.infected
    if empty[kinetics.infected].all() and signs.linear_without(empty) and (root := _resting(kinetics, start)):
        return Roots([root], root, start, complete=True, cut_short=False, closed=bool(len(kinetics.laws)))
    clock, least = Budget(seconds), np.minimum(kinetics.laws @ population, kinetics.laws @ start)
    candidates, roots, complete = (
        faces(kinetics, signs, empty, least, Budget(seconds / 2)),
        list[Root](),
        True,
    )
    cut_short = False
    for face in islice(candidates, _MOST_FACES):
        if cut_short := clock.out_of_time:
            break
        infected = bool((face & kinetics.infected).any())
        totals = kinetics.laws @ (population if infected else start)
        try:
            budget = Budget(min(seconds / 2, clock.seconds_left))
            states, searched = solve_exactly(kinetics, face, totals, budget), False
        except BeyondAlgebra as obstacle:
            guides = [population, *(root.state for root in roots if root.state.any())]
            states, searched = search(kinetics, face, totals, guides), True
            resting = isinstance(obstacle, Undetermined) and not infected
            complete &= resting and any(firmness(kinetics, state) < LOOSE for state in states)
        roots += [as_root(kinetics, state, searched) for state in states]
    cut_short |= next(candidates, None) is not None
    roots = _with_one_resting_state(kinetics, _distinct(kinetics, roots), start)
    roots.sort(key=lambda root: (root.infection, *root.state))
    free = [root for root in roots if root.infection == 0]
    chosen = next((root for root in free if root.family), None)
    if free and chosen is None:
        chosen = free[counting(kinetics, [root.state for root in free], start)]
    complete &= not any(map(is_real_switch, switches(kinetics.model)))  # a solution can rest on one
    return Roots(roots, chosen, start, complete and not cut_short, cut_short, bool(len(kinetics.laws)))


def require_population(kinetics: Kinetics, found: Roots) -> None:
    """Refuses a case without initial data if nobody is born in it."""
    if found.depends_on_start and not any(root.state.any() for root in found.roots):
        first = kinetics.model.compartments[int(np.argmin(kinetics.infected))]
        raise InputError(
            "initial: the population is zero, and this model's R0 and equilibria depend on it because "
            f"nobody is born. Give the starting densities, as in [initial] {first} = 1000."
        )


def _resting(kinetics: Kinetics, start: Floats) -> Root | None:
    state = settled(kinetics, start) if kinetics.infected.any() else None
    return None if state is None else as_root(kinetics, state, searched=False)


def as_root(kinetics: Kinetics, state: Floats, searched: bool) -> Root:
    dimension = continuum_dimension(kinetics, state)
    family = dimension > len(kinetics.laws)
    spread = _EXACT
    if searched and not family:
        firm = firmness(kinetics, state)
        spread = max(1e-15 / firm, _EXACT) if firm >= LOOSE else _DOUBLE_ROOT
    return Root(state, float(state[kinetics.infected].sum()), dimension, family, spread)


def _distinct(kinetics: Kinetics, roots: list[Root]) -> list[Root]:
    kept: list[Root] = []
    for root in sorted(roots, key=lambda root: np.count_nonzero(root.state)):
        if not any(_same(kinetics, root, earlier) for earlier in kept):
            kept.append(root)
    return kept


def _same(kinetics: Kinetics, root: Root, earlier: Root) -> bool:
    gap = np.abs(root.state - earlier.state)
    if (gap <= 10 * max(root.spread, earlier.spread) * root.state).all():
        return True
    # At R0 = 1, rounding alone can lift a state off the boundary.
    return bool(gap.max() <= 1e-5 * earlier.state.max() and firmness(kinetics, root.state) < LOOSE)


def _with_one_resting_state(kinetics: Kinetics, roots: list[Root], start: Floats) -> list[Root]:
    """Replaces a continuum of disease-free states by the one that the initial population leads to."""
    others = [root for root in roots if root.infection > 0 or not root.family]
    imported = kinetics.rates(start)[kinetics.infected].any()
    missed = len(kinetics.laws) and not imported and all(root.infection > 0 for root in roots)
    if (len(others) == len(roots) and not missed) or (state := settled(kinetics, start)) is None:
        return roots
    dimension = continuum_dimension(kinetics, state)
    apart = [
        root
        for root in others
        if not np.allclose(root.state, state, rtol=1e-9, atol=0)
        and (root.state.any() or kinetics.is_smooth(root.state))  # else it is the continuum's empty end
    ]
    return [Root(state, 0.0, dimension, not missed or dimension > len(kinetics.laws)), *apart]
