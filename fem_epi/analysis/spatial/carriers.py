"""The case as R0 sees it: who carries infection, and what counts as a new one."""

from dataclasses import dataclass, replace

import numpy as np
import sympy

from fem_epi.analysis.delays.stages import rewritten, with_stages
from fem_epi.analysis.reproduction.next_generation import mend, split
from fem_epi.analysis.reproduction.numbers import with_hidden_infected
from fem_epi.analysis.spatial.delayed import longest_lag
from fem_epi.analysis.spatial.disease_free import disease_free_state
from fem_epi.analysis.spatial.frozen import Frozen
from fem_epi.analysis.uniform.kinetics import with_fixed_exponents
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.couplings import as_local
from fem_epi.model.expressions import names_in

_EMPTY = 1e-8  # of the largest density


@dataclass(frozen=True, eq=False)
class Carriers:
    """`case` has the R0 and the steady states of the one that was typed, though not its delays' dynamics.

    Attributes:
        known: whether it says what a new infection is. If not, `notes` say why.
    """

    case: Case
    known: bool
    notes: tuple[str, ...]


def carriers(case: Case) -> Carriers:
    case, notes = _through_couplings(case)
    if longest_lag(case):
        staged = with_stages(case, in_space=True)
        if staged.case.model.new_infections is None and case.model.new_infections is not None:
            return Carriers(case, False, staged.notes)
        case, notes = staged.case, (*notes, *staged.notes)
    parts = split(case.model)
    return Carriers(case, parts.known, (*notes, *parts.notes))


def _through_couplings(case: Case) -> tuple[Case, tuple[str, ...]]:
    """Where equations do not say what is new, a coupling stands for the infected whom it gathers."""
    model = case.model
    if not case.couplings or any(rate != 0 for rate in model.new_infections or ()):
        return case, ()
    gathered = {}
    for symbol in (sympy.Symbol(each.name) for each in case.couplings):
        for name in sorted(names_in(as_local(symbol, case.couplings)).intersection(model.infected)):
            gathered[symbol] = sympy.Symbol(name)
    parts = split(rewritten(case, {z: z * carrier for z, carrier in gathered.items()}).model)
    if not parts.known:
        return case, ()
    new = tuple(rate.xreplace({z: z / u for z, u in gathered.items()}) for rate in parts.new_infections)
    taken = "; ".join(
        f"{rate} into {name}" for name, rate in zip(model.infected, new, strict=True) if rate != 0
    )
    note = f"R0 takes the new infections to be {taken}. If not, {mend(model)}."
    return replace(case, model=replace(model, new_infections=new)), (note,)


def at_rest(case: Case, t: float) -> tuple[Carriers, Frozen, Floats | None]:
    """With the disease-free state. Whatever is empty there and feeds the infected counts as infected."""
    found = carriers(case)
    frozen = Frozen(found.case, t)
    if (state := disease_free_state(frozen)) is None:
        return found, frozen, None
    empty = np.abs(state).max(axis=0) <= _EMPTY * state.max()
    feeds = np.abs(frozen.slopes(frozen.as_local(found.case.sources), state * ~empty)).sum(axis=0) != 0
    model, notes = with_hidden_infected(found.case.model, feeds, empty)
    if not notes:
        return found, frozen, state
    found = carriers(replace(case, model=with_fixed_exponents(model, case.parameters.constants)))
    return replace(found, notes=(*notes, *found.notes)), Frozen(found.case, t), state * ~empty
