"""One period of a rare infection whose couplings look back in time.

R0 is the number by which new infections must be divided for the infection neither to grow nor to fall (Zhao,
J. Dynam. Differential Equations 29, 2017). Those who leave a stage of fixed length are divided with them.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from fem_epi.analysis.linear.evolution import Balance, Evolution, longest_step
from fem_epi.analysis.linear.operators import Operator
from fem_epi.analysis.periodic.grid import Grid, Orbit
from fem_epi.analysis.periodic.in_space import pattern
from fem_epi.analysis.periodic.population import moments
from fem_epi.analysis.problem.problem import Problem
from fem_epi.analysis.problem.stages import emptied
from fem_epi.analysis.problem.waiting import at_rest
from fem_epi.analysis.reproduction.principal import infection_slopes, new_infections
from fem_epi.arrays import Floats

_STEPS_IN_A_STAGE = 6  # at least, since its length sets the rates however few are infected


def with_delays(
    problem: Problem, first: Grid, orbit: Orbit, tolerance: float
) -> Callable[[Grid], "DelayedSeasons"]:
    """Returns the seasons on any refinement of the grid `first`. The steps are refined with it."""
    steps: dict[int, float] = {}
    return lambda grid: DelayedSeasons(
        problem, grid, orbit, tolerance, len(grid.lengths) / len(first.lengths), steps
    )


class DelayedSeasons:
    """A period on one grid. `steps` has each group's step on the first grid, which `refinement` divides."""

    def __init__(
        self,
        problem: Problem,
        grid: Grid,
        orbit: Orbit,
        tolerance: float,
        refinement: float,
        steps: dict[int, float],
    ) -> None:
        whole, states = moments(problem, grid, orbit)
        case, columns = whole.problem.case, whole.with_delayed(problem.infected)
        rates, entering = new_infections(whole.problem), new_infections(problem)
        stages = emptied(problem.case)
        for index, coupling in stages:
            if entering[index] != 0 and coupling.name in case.compartments:
                column = case.compartments.index(coupling.name)
                rates[column] = case.model.reactions[column]
        # A stage that nobody leaves in any other way keeps for ever what its history does not account for.
        held = [
            index for index, _ in stages if at_rest(problem.case, problem.case.model.reactions[index]) == 0
        ]
        self.new = np.array(
            [infection_slopes(problem.at(p.t), u[:, : problem.width], np.inf) for p, u in states]
        )
        pairs = [(p.linearised(rates, u, columns, moving=False), p.jacobian(u, columns)) for p, u in states]
        self.error, self._tolerance, self._groups = 0.0, tolerance, []
        for index, group in enumerate(pattern(pairs).groups()):
            if whole.lags[group].all():
                continue
            kept = pairs[0][0].layout.having(group)
            new, operators = ([each.restricted(kept) for each in part] for part in zip(*pairs, strict=True))
            lags = whole.lags[new[0].layout.columns]
            holds = bool(np.isin(held, group).any())
            if index not in steps:
                limit = lags.max() / _STEPS_IN_A_STAGE if holds and lags.any() else np.inf
                steps[index] = min(longest_step(operators, lags), limit)
            counts = np.ceil(grid.lengths * refinement / steps[index]).astype(int)
            recurs = any((each @ np.ones(len(kept))).any() for each in new)
            balance = _balance(operators, lags, held) if holds else None
            evolution = Evolution(operators, lags, grid.lengths, counts, new, balance)
            self._groups.append((evolution, recurs, holds and balance is None))

    def growth(self, share: float, recurring: bool) -> float:
        """Returns the growth rate with that share of the new infections, where they recur or elsewhere."""
        found = [(-np.inf, 0.0)]
        for evolution, recurs, neutral in self._groups:
            if recurs == recurring:
                for each in evolution.multipliers(self._tolerance / 10, neutral, share)[:1]:
                    found.append((each.log / evolution.period, each.residual / evolution.period))
        rate, error = max(found)
        self.error = error if recurring else max(self.error, error)
        return rate


def _balance(operators: list[Operator], lags: Floats, held: list[int]) -> Balance | None:
    """Returns the law that each `held` stage has, at each site, just those who are still in its delays.

    Returns None if the equations do not keep that law.
    """
    layout, late = operators[0].layout, sparse.diags_array(1.0 * (lags > 0))
    members = sparse.eye_array(layout.size, format="csr")[layout.having(held)]
    totals = members + members @ operators[0].local @ late
    probe = np.random.default_rng(0).uniform(1, 2, layout.size)
    changes = np.column_stack([each @ probe - late @ probe for each in operators])
    is_kept = (np.abs(totals @ changes) <= 1e-11 * (abs(totals) @ np.abs(changes))).all()
    return Balance(totals.tocsr(), members.T.tocsr()) if is_kept else None
