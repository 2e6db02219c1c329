"""Checks on a case's numbers that need the whole case: finite rates and diffusion that is not negative."""

import numpy as np
import sympy

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.parameters import place
from fem_epi.case.timeline import Timeline
from fem_epi.errors import InputError
from fem_epi.model.expressions import names_in
from fem_epi.model.program import EMPTY, Program

_SINGULAR = 1e-10 / EMPTY  # a rate this large can only come from dividing by zero


def at_start(case: Case, expressions: tuple[sympy.Expr, ...], t: float = 0.0) -> Floats:
    """(nodes, expressions) values at the initial densities, with the coefficients of time `t`."""
    values = case.parameters.at(t, names_in(*expressions))
    values.update(zip(case.compartments, case.initial.T, strict=True))
    return Program(expressions).stacked(values, (len(case.initial),))


def require_sound(case: Case) -> None:
    rates = at_start(case, case.sources)
    for node, column in np.argwhere(~(np.abs(rates) < _SINGULAR))[:1]:
        raise InputError(
            f"model: the rate of {case.compartments[column]} is NaN or infinite at the start"
            f"{place(case.mesh, node)}. Check the model's denominators, roots and logarithms "
            "against the parameters and [initial]."
        )
    times = [0.0]
    if case.time is not None and names_in(*case.diffusion) & case.parameters.temporal:
        times += [
            t * (1 + 1e-12) for t in Timeline(case.parameters, case.diffusion, case.time.end).jumps[:400]
        ]
        times += list(np.linspace(0, case.time.end, 11)[1:])
    for t in times:
        require_diffusion(case, at_start(case, case.diffusion, t), t)


def require_diffusion(case: Case, values: Floats, t: float, on_cells: bool = False) -> None:
    """`values` has a column for each compartment."""
    slack = 1e-14 * np.abs(values).max(axis=0)
    for index, column in np.argwhere(~((values >= -slack) & (values < _SINGULAR)))[:1]:
        value = values[index, column]
        where = place(case.mesh, index, on_cells) if (values[:, column] != value).any() else ""
        cause = f"negative ({value:.6g})" if value < 0 else "NaN or infinite"
        raise InputError(
            f"diffusion.{case.compartments[column]}: {cause}{where}{f' at t = {t:.6g}' if t else ''}. "
            "Give a coefficient that is finite and 0 or more everywhere."
        )
