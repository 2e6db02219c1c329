"""A case without couplings that has the same constant equilibria and the same R0.

Each coupling becomes its value on a constant state. That alone would turn R' = g(t) - g(t - τ) into
R' = 0, and so keep R at its start. Such a total is drawn to the value that it does have at an equilibrium.
"""

from dataclasses import replace

import numpy as np
import sympy
from scipy.linalg import qr

from fem_epi.analysis.delays.stages import StandIn, rewritten, with_stages
from fem_epi.analysis.delays.waiting import delayed, here, mean_at_start, waiting, waiting_at_start
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.couplings import as_local
from fem_epi.model.arithmetic import number
from fem_epi.model.structure import conservation_laws

PATH_DEPENDENT = (
    "With these delays, where the populations settle depends on the path that they take, so the steady "
    "states listed need not be the ones reached."
)
_LAST_RESORT = 1e-6  # the weight of an infected compartment, whose equation should stay as it is


def stand_in(case: Case) -> StandIn:
    """Every coupling must keep constants."""
    staged, held, notes = with_stages(case)
    rule = {sympy.Symbol(c.name): as_local(c.local, case.couplings) for c in case.couplings}
    local = replace(rewritten(staged, rule), couplings=())
    true, false = _laws(staged)
    gaps = [_gap(staged, law) for law in false]
    if None in gaps or not gaps:
        return StandIn(local, held, (*notes, PATH_DEPENDENT) if gaps else notes)
    pace = 1 / number(max(coupling.lag(case.parameters.constants) for coupling in delayed(case)) or 1.0)
    pulls = _exact(_moves(local, np.vstack([true, false]))[:, len(true) :]) * sympy.Matrix(gaps) * pace
    reactions = tuple(rate + pull for rate, pull in zip(local.model.reactions, pulls, strict=True))
    model = replace(local.model, flows=(), reactions=reactions)
    return StandIn(replace(local, model=model), held + len(false), notes)


def holds_people(case: Case) -> bool:
    """Whether steady states depend on the history, so that those found without the delays are wrong."""
    return bool(len(_laws(case)[1]))


def _laws(case: Case) -> tuple[Floats, Floats]:
    """The totals that are conserved, and further ones that seem so once the delays are left out."""
    constants, rates = case.parameters.constants, case.model.reactions
    true = _echelon(conservation_laws([here(case, rate) for rate in rates], constants))
    laws = true
    for law in _echelon(conservation_laws([as_local(rate, case.couplings) for rate in rates], constants)):
        if np.linalg.matrix_rank(more := np.vstack([laws, law]), 1e-10) > len(laws):
            laws = more
    return true, laws[len(true) :]


def _echelon(laws: Floats) -> Floats:
    """Which mostly has whole numbers."""
    return np.linalg.solve(laws[:, _pivots(laws)], laws) if len(laws) else laws


def _pivots(laws: Floats) -> list[int]:
    return qr(laws, mode="r", pivoting=True)[1][: len(laws)].tolist()


def _moves(case: Case, laws: Floats) -> Floats:
    """Columns that each raise one total by 1, and leave the others."""
    weights = [_LAST_RESORT if name in case.model.infected else 1.0 for name in case.compartments]
    pivots, moves = _pivots(laws * weights), np.zeros(laws.T.shape)
    moves[pivots] = np.linalg.inv(laws[:, pivots])
    return moves


def _exact(values: Floats) -> sympy.Matrix:
    return sympy.Matrix(values.round(13)).applyfunc(number)


def _gap(case: Case, law: Floats) -> sympy.Expr | None:
    """How far a total is below its value at an equilibrium that can be reached from the start."""
    rate, total = (_exact(law).dot(each) for each in (case.model.reactions, case.model.symbols))
    if (held := waiting(case, rate)) is None:
        return None
    start, owed = mean_at_start(case, total), waiting_at_start(case, rate)
    constant = 0.0 if np.isclose(start, owed, rtol=1e-9, atol=0) else start - owed
    return number(constant) + held - total
