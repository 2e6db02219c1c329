"""Checks on a case's numbers that need the whole case: finite rates, and terms that are well posed."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import sympy
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.couplings import as_local
from fem_epi.case.parameters import place
from fem_epi.case.terms.boundary import Fixed
from fem_epi.case.terms.cross_diffusion import CrossDiffusion
from fem_epi.case.terms.term import SINGULAR, Probe
from fem_epi.case.timeline import SAME_TIME, Timeline
from fem_epi.errors import InputError
from fem_epi.model.expressions import names_in
from fem_epi.model.program import Program

# Times at which terms are checked beforehand. The run checks them again as it goes.
_EVEN_TIMES, _MOST_JUMPS = 10, 400
_ROUNDING = 1e-7  # of a double eigenvalue, relative to its matrix


def at_start(case: Case, expressions: Sequence[sympy.Expr], t: float = 0.0) -> Floats:
    """(nodes, expressions) values at the initial densities, with the coefficients of time `t`.

    Couplings are taken here and now.
    """
    expressions = [as_local(expression, case.couplings) for expression in expressions]
    values = case.parameters.at(t, names_in(*expressions))
    values.update(zip(case.compartments, case.start.T, strict=True))
    return Program(expressions).stacked(values, (len(case.start),))


def hold_boundaries(case: Case) -> None:
    """Puts the fixed boundary values into the initial densities."""
    for term in case.terms:
        if isinstance(term, Fixed):
            held, values = at_start(case, term.expressions).T
            case.start[held > 0, case.compartments.index(term.compartment)] = np.maximum(values[held > 0], 0)


def require_sound(case: Case) -> None:
    rates = at_start(case, case.sources)
    for node, column in np.argwhere(~(np.abs(rates) < SINGULAR))[:1]:
        raise InputError(
            f"model: the rate of {case.compartments[column]} is NaN or infinite at the start"
            f"{place(case.mesh, node)}. Check the model's denominators, roots and logarithms "
            "against the parameters and [initial]."
        )
    for term in case.terms:
        for t in _times(case, term.expressions):
            term.require_sound(_probe(case, t))


def term_cautions(case: Case) -> list[str]:
    found = [caution for term in case.terms for caution in term.cautions()]
    return [*found, *filter(None, [ill_posed(case)])]


def ill_posed(case: Case, probe: Probe | None = None) -> str | None:
    """A message, if the matrix of diffusion and cross-diffusion has an eigenvalue left of 0 somewhere.

    Without a `probe`, it is judged at the start.
    """
    probe = probe or _probe(case, 0.0)
    crossing = [term for term in case.terms if isinstance(term, CrossDiffusion)]
    if len({term.compartment for term in crossing}) < 2 and not any(
        term.compartment in names_in(term.driver) for term in crossing
    ):
        return None  # the matrix is triangular
    names = case.compartments
    entries = {(index, index): coefficient for index, coefficient in enumerate(case.diffusion)}
    for term in crossing:
        for name, slope in term.slopes(names).items():
            at = names.index(term.compartment), names.index(name)
            entries[at] = entries.get(at, sympy.S.Zero) + slope
    links = sparse.coo_array((np.ones(len(entries)), tuple(np.array(list(entries)).T)))
    count, blocks = connected_components(links, connection="strong")  # whose eigenvalues are the matrix's
    for block in (np.flatnonzero(blocks == index).tolist() for index in range(count)):
        matrix = [entries.get((row, column), sympy.S.Zero) for row in block for column in block]
        if matrix == [case.diffusion[block[0]]]:
            continue
        values = np.nan_to_num(probe.values(matrix)).reshape(-1, len(block), len(block))
        least = np.linalg.eigvals(values).real.min(axis=1)
        for node in np.flatnonzero(least < -_ROUNDING * np.abs(values).max(axis=(1, 2)))[:1]:
            return (
                f"cross_diffusion makes the model ill-posed{probe.place(node)}: the matrix of diffusion and "
                f"cross-diffusion has the eigenvalue {least[node]:.3g}, so ever finer ripples grow ever "
                "faster and no result can be trusted. Lower the cross-diffusion, or raise [diffusion]."
            )
    return None


def _times(case: Case, expressions: Sequence[sympy.Expr]) -> list[float]:
    if case.time is None or not names_in(*expressions) & case.parameters.temporal:
        return [0.0]
    jumps = Timeline(case.parameters, expressions, case.time.end).jumps[:_MOST_JUMPS]
    even = np.linspace(0, case.time.end, _EVEN_TIMES + 1)[1:]
    return [0.0, *(t * (1 + SAME_TIME) for t in jumps), *even]


def _probe(case: Case, t: float) -> Probe:
    def where(node: int) -> str:
        return place(case.mesh, node) + (f" at t = {t:.6g}" if t else "")

    return Probe(partial(at_start, case, t=t), where)
