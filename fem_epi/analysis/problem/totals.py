"""The totals that a problem conserves, and the unknowns that nobody can ever reach.

Both make a Jacobian singular or meaningless, so every route must know them.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import sympy
from scipy import sparse
from scipy.linalg import null_space

from fem_epi.analysis.linear.dense import echelon, extended
from fem_epi.analysis.problem.next_generation import populations_of
from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.case.case import Case
from fem_epi.case.couplings import as_local
from fem_epi.domain.sites import linked
from fem_epi.fem.system import System
from fem_epi.model.expressions import names_in
from fem_epi.model.structure import conservation_laws


class Conserved(NamedTuple):
    """`rows @ state.ravel()` stays as it is. The rows are independent.

    Attributes:
        rows: one for each law and each set of sites between which its people move.
        moving: for each row, 1 at the unknowns of it that move. It is empty where a single site keeps the
            total.
    """

    rows: sparse.csr_array
    moving: sparse.csr_array


def laws(case: Case, t: float, columns: Sequence[int]) -> Floats:
    """Returns orthonormal rows w for which the reactions and the boundary leave w·u unchanged.

    Compartments outside `columns` are taken to be empty.
    """
    absent = without_others(case, columns)
    leaky = {term.compartment for term in case.terms if term.balance and term.source == 0}
    rates = [
        rate.xreplace(absent) + sympy.Symbol(f"{name}.leak") * int(name in leaky or index not in columns)
        for index, (name, rate) in enumerate(zip(case.compartments, case.sources, strict=True))
    ]
    return conservation_laws(rates, even_values(case, t))


def without_others(case: Case, columns: Sequence[int]) -> dict[sympy.Symbol, sympy.Expr]:
    """Returns a rule that empties the compartments outside `columns`, and the couplings that gather only
    those.
    """
    absent = {each: sympy.S.Zero for index, each in enumerate(case.model.symbols) if index not in columns}
    gone = (
        each for each in case.couplings if absent and as_local(each.of, case.couplings).xreplace(absent) == 0
    )
    return absent | {sympy.Symbol(each.name): sympy.S.Zero for each in gone}


def even_values(case: Case, t: float) -> dict[str, float]:
    """Returns the coefficients of the sources that are the same everywhere at time t."""
    values = case.parameters.at(t, names_in(*case.sources))
    return {name: float(np.max(value)) for name, value in values.items() if np.ptp(value) == 0}


def conserved(system: System, t: float, columns: Sequence[int], live: Mask) -> Conserved:
    """Returns the totals of the compartments in `columns` while the others are empty."""
    case, (sites, width) = system.case, system.shape
    conducts = _conducting(system, t)
    moves, whole = conducts.any(axis=0), echelon(laws(case, t, columns))
    # Totals with no weight on anyone who moves hold at each site by itself.
    own = echelon(null_space(whole[:, moves].T, 1e-10).T @ whole) if whole[:, moves].any() else whole
    rows = [sparse.csr_array((0, live.size))]
    for law in extended(own, whole):
        groups = _joined(system, conducts[:, law != 0])
        places = np.repeat(groups, width), np.arange(live.size)
        rows.append(sparse.csr_array(((law * live).ravel(), places), (groups.max() + 1, live.size)))
    matrix = sparse.vstack(rows, "csr")
    matrix.eliminate_zeros()
    matrix = matrix[np.flatnonzero(np.diff(matrix.indptr))]
    mass, moving = np.repeat(system.mass, width), 1.0 * np.tile(moves, sites)
    return Conserved(
        (matrix @ sparse.diags_array(mass)).tocsr(), (matrix @ sparse.diags_array(moving)).tocsr()
    )


def live_unknowns(system: System, t: float) -> Mask:
    """Marks the unknowns, sites by compartments, that can ever hold anyone.

    A population is a set of compartments between which people pass. Where none of it starts, none is born and
    none can move to, it stays absent. A share such as I/N has an infinite slope there, which must not count.
    """
    case, live = system.case, np.ones(system.shape, bool)
    labels = populations_of(case.model)
    for members in (labels == label for label in np.unique(labels)):
        held = (case.start[:, members] > 0).any(axis=1)
        if (
            held.all()
            or not held.any()
            or np.isin(np.flatnonzero(members), case.model.infected_indices).all()
        ):
            continue
        groups, before = _joined(system, _conducting(system, t)[:, members]), None
        while not np.array_equal(before, held):  # type: ignore[arg-type]
            before = np.isin(groups, groups[held])
            live[:, members] = before[:, None]
            probe = system.imposed(t, _crowd(system) * live)
            system.couple(t, probe)
            held = before | ((system.nodal("sources", t, probe) > 0) | (probe > 0))[:, members].any(axis=1)
    return live


def reached(system: System, t: float) -> list[Indices]:
    """Numbers, for each compartment, the sets of sites between which it moves."""
    return [_joined(system, column[:, None]) for column in _conducting(system, t).T]


def _crowd(system: System) -> Floats:
    """Returns densities of about the start's size that are nowhere 0, and among which no terms cancel."""
    means = system.mass @ system.case.start / system.mass.sum()
    return np.random.default_rng(0).uniform(0.9, 1, system.shape) * (means + 1e-3 * (means.max() or 1e3))


def _conducting(system: System, t: float) -> Mask:
    """Marks, edges by compartments, who can move along each edge."""
    if system.case.mesh is None:
        return np.zeros((0, system.shape[1]), bool)
    shape = len(system.transport.rows), system.shape[1]
    conducts = np.broadcast_to(system.conductance(t, _crowd(system)) != 0, shape).copy()
    conducts[:, [flux.row for flux in system.fluxes]] = True
    return conducts


def _joined(system: System, conducts: Mask) -> Indices:
    edges, used = system.transport, conducts.any(axis=1)
    return linked(edges.rows[used], edges.indices[used], system.shape[0])
