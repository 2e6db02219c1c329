"""The problem du/dt = F(u, p), with its coefficients held at one time. Every analysis asks it."""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import sympy
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from fem_epi.analysis.linear.operators import Layout, Operator, block_diagonal
from fem_epi.analysis.problem import totals
from fem_epi.analysis.problem.kinetics import Kinetics, differentiable, slopes_of
from fem_epi.analysis.problem.stages import StandIn
from fem_epi.analysis.problem.stand_in import stand_in
from fem_epi.analysis.problem.tallies import acting_part
from fem_epi.analysis.problem.waiting import on_the_spot
from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.case import varying
from fem_epi.case.case import Case
from fem_epi.case.couplings import as_local, in_use
from fem_epi.case.refining import refined
from fem_epi.case.terms.diffusion import Diffusion
from fem_epi.domain.sites import linked
from fem_epi.fem.system import System
from fem_epi.model.expressions import names_in
from fem_epi.model.model import Model
from fem_epi.model.program import Program, Value
from fem_epi.model.structure import conservation_laws

BOUNDLESS = 1e40  # a slope this steep is that of a root at zero, or of S/N on empty land

Columns = Sequence[int] | Indices | None


def pose(case: Case, t: float = 0.0) -> "Problem":
    """Returns the problem of a case at time t. It has no tallies, and no couplings that only counts read."""
    return Problem(acting_part(case), t, typed=case)


class Problem:
    """States are (sites, compartments) arrays. A well-mixed model is one site of mass 1.

    A delay sees the present state, as it does at a steady one.

    Attributes:
        case: what is solved, with numbers for its exponents. `typed` is the case that it was posed from.
        infected, uninfected: the columns of a state.
    """

    def __init__(self, case: Case, t: float = 0.0, typed: Case | None = None) -> None:
        if case.couplings:
            read = (*case.sources, *(part for term in case.terms for part in term.expressions))
            used = in_use(case.couplings, (*read, *(case.model.new_infections or ())))[0]
            case = replace(case, couplings=used, counts={})
        self.typed, self._with_exponents = typed or case, case
        self.case, self.t, self.start = differentiable(case), t, case.start
        self.mass = np.ones(1) if case.sites is None else case.sites.measures
        self.width, self.infected = len(case.compartments), case.model.infected_indices
        self.uninfected = [index for index in range(self.width) if index not in self.infected]
        self._last: tuple[Floats, sparse.csr_array] | None = None
        self._conserved: dict[tuple[int, ...], totals.Conserved] = {}

    @property
    def has_delays(self) -> bool:
        return any(each.delay is not None for each in self.case.couplings)

    # Related problems

    def at(self, t: float) -> "Problem":
        """Returns the problem with the coefficients of another time."""
        other = copy(self)
        other.t, other.system, other.live, other._last, other._conserved = t, self.system, self.live, None, {}
        for name in ("steady", "kinetics", "laws", "reaction_laws"):
            vars(other).pop(name, None)
        return other

    def with_values(self, values: Mapping[str, Any]) -> "Problem":
        """Returns the typed case's problem with other values of parameters, or of keys like diffusion.S."""
        other = pose(varying.with_values(self.typed, values), self.t)
        if (
            "system" in vars(self)
            and other.case.model is self.case.model
            and other.typed.terms is self.typed.terms
        ):
            other.system = self.system.revalued(other.case)
        return other

    def scaled(self, name: str, factor: float) -> "Problem":
        """Returns this very problem with one parameter multiplied by `factor` everywhere."""
        other = Problem(varying.scaled(self.case, name, factor), self.t, self.typed)
        other.system, other.live = self.system.revalued(other.case), self.live
        if other.system.transport is self.system.transport and not self.system.changing_terms:
            other._last = self._last
        return other

    def refined(self) -> "Problem":
        """Returns the typed case's problem with every edge halved. The old sites come first."""
        return pose(refined(self.typed), self.t)

    def one_site(self, start: Floats) -> "Problem":
        """Returns the well-mixed problem with this start, for a case whose coefficients are even."""
        still = tuple(Diffusion(name, f"diffusion.{name}", sympy.S.Zero) for name in self.case.compartments)
        return Problem(replace(on_the_spot(self.case), mesh=None, terms=still, start=start[None]), self.t)

    def with_model(self, model: Model) -> "Problem":
        """Returns the problem of a model with the same reactions but other infected or new infections."""
        other = Problem(replace(self._with_exponents, model=model), self.t, self.typed)
        if "system" in vars(self) and other.case.model.reactions == self.case.model.reactions:
            other.system, other.live = self.system, self.live
        return other

    @cached_property
    def undelayed(self) -> StandIn:
        """A case without delays that has the same steady states and R0."""
        return stand_in(self.case, mixed=self.case.mesh is None)

    @cached_property
    def steady(self) -> "Problem":
        """The problem of `undelayed`. Solve this one for steady states, and judge them with `self`."""
        if not self.case.couplings:
            return self
        other = Problem(self.undelayed.case, self.t, self.typed)
        other.live = self.live
        return other

    @cached_property
    def mixed(self) -> StandIn:
        """A case without couplings that has the same constant states."""
        found = stand_in(self._with_exponents)
        return found._replace(case=replace(found.case, couplings=()))

    @cached_property
    def kinetics(self) -> Kinetics:
        """The reactions of `mixed` at one site, with each coefficient's mean, for exact algebra."""
        model = self.mixed.case.model
        names = names_in(*model.reactions).union(model.parameters).difference(model.compartments)
        values = self.case.parameters.at(self.t, names).items()
        return Kinetics(model, {n: float(self.mean(np.asarray(v)) if np.ndim(v) else v) for n, v in values})

    # F and its derivatives

    @cached_property
    def system(self) -> System:
        return System(self.case)

    def rate(self, state: Floats) -> Floats:
        """Returns F(u)."""
        return self.system.rate(self.t, state)

    def jacobian(self, state: Floats, columns: Columns = None) -> Operator:
        """Returns ∂F/∂u for the `free` unknowns of the compartments in `columns`; by default of all."""
        return self.linearised(self.case.sources, state, columns)

    def linearised(
        self, rates: Sequence[sympy.Expr], state: Floats, columns: Columns, moving: bool = True
    ) -> Operator:
        """Returns the derivative of `rates`, one for each compartment, and if `moving` also of movement."""
        local = block_diagonal(self.slopes(rates, state))
        movement = self._movement(state) if moving else sparse.csr_array(local.shape)
        whole = Operator(self._every, local, movement, self._distant(rates, state), self.pace(state))
        kept = self._every.having(range(self.width) if columns is None else columns)
        return whole.restricted(kept[self.free.ravel()[kept]])

    @cached_property
    def _every(self) -> Layout:
        mesh = self.case.mesh
        sites, columns = np.divmod(np.arange(self.start.size), self.width)
        if mesh is None or mesh.mixed:
            return Layout(sites, columns, self.mass[sites], 1)
        return Layout(sites, columns, self.mass[sites], mesh.dimension, mesh)

    def _movement(self, state: Floats) -> sparse.csr_array:
        """Returns the Jacobian of movement.

        Several operators are asked for at one state, so the last is kept.
        """
        last = self._last  # which another thread may replace
        if last is None or not np.array_equal(last[0], state):
            movement = self.system.transport_jacobian(self.t, state)
            movement.eliminate_zeros()
            self._last = last = state.copy(), movement
        return last[1]

    def _distant(self, rates: Sequence[sympy.Expr], state: Floats) -> LinearOperator | None:
        couplings, names = self.system.couplings, [each.name for each in self.case.couplings]
        if couplings is None or (changes := couplings.linearised(self.t, state)) is None:
            return None
        slopes = self.slopes(rates, state, by=[sympy.Symbol(name) for name in names])
        if not slopes.any():
            return None
        by_name = dict(zip(names, np.moveaxis(slopes, 2, 0), strict=True))
        transposed = couplings.transposed(self.t, state)

        def product(vector: Any) -> Any:
            if np.iscomplexobj(vector):
                return product(vector.real) + 1j * product(vector.imag)
            return sum(by_name[name] * z[:, None] for name, z in changes(vector.reshape(state.shape)).items())

        def transposed_product(vector: Any) -> Any:
            if np.iscomplexobj(vector):
                return transposed_product(vector.real) + 1j * transposed_product(vector.imag)
            return transposed({n: (s * vector.reshape(state.shape)).sum(axis=1) for n, s in by_name.items()})

        return LinearOperator((state.size, state.size), product, transposed_product, dtype=float)

    def slopes(
        self,
        rates: Sequence[sympy.Expr],
        state: Floats,
        by: Sequence[sympy.Symbol] | None = None,
        infinite: float = 0.0,
    ) -> Floats:
        """Returns derivatives as (sites, rates, compartments or `by`). An infinite one becomes `infinite`."""
        program = slopes_of(tuple(rates), tuple(map(str, by)) if by else self.case.compartments)
        entries = np.nan_to_num(self.evaluated(program, state), posinf=infinite, neginf=-infinite)
        return entries.reshape(len(state), len(rates), -1)

    def evaluated(self, program: Program, state: Floats) -> Floats:
        """Returns a column for each of the program's expressions."""
        values: dict[str, Value] = self.case.parameters.at(self.t, program.inputs)
        values.update(zip(self.case.compartments, state.T, strict=True))
        if program.inputs.keys() - values.keys() and self.system.couplings is not None:
            values.update(self.system.couplings.values(self.t, state))
        return program.stacked(values, (len(state),))

    def as_local(self, rates: Sequence[sympy.Expr]) -> list[sympy.Expr]:
        """Returns the rates with each coupling taken on the spot, which shows what feeds what."""
        return [as_local(rate, self.case.couplings) for rate in rates]

    def pace(self, state: Floats, columns: Indices | slice = slice(None)) -> float:
        """Returns a typical rate of the reactions of `columns`; if they have none, that of crossing the
        domain.

        Boundary fluxes are left out, as a hostile boundary is as fast as one cares to make it.
        """
        blocks = self.slopes(self.case.model.reactions, state)
        diagonals = np.abs(np.einsum("nii->ni", blocks)[:, columns]).max(axis=1)
        diagonals = diagonals[(diagonals > 0) & (diagonals < BOUNDLESS)]
        if len(diagonals) or self.case.mesh is None:
            return float(np.quantile(diagonals, 0.9)) if len(diagonals) else 1.0
        extent = np.sum(np.ptp(self.case.mesh.points, axis=0) ** 2)
        return float(self.evaluated(Program(self.case.diffusion), state)[:, columns].max() / extent) or 1.0

    # Which unknowns count, and what is conserved

    @cached_property
    def live(self) -> Mask:
        """Marks the unknowns that can ever hold anyone."""
        return totals.live_unknowns(self.system, self.t)

    @cached_property
    def free(self) -> Mask:
        """Marks the live unknowns that no boundary holds fixed."""
        return self.live if self.system.fixed is None else self.live & ~self.system.fixed

    def imposed(self, state: Floats, columns: Sequence[int]) -> Floats:
        """Returns the state with the boundary's fixed values of those compartments."""
        return np.where(np.isin(range(self.width), columns), self.system.imposed(self.t, state), state)

    def conserved(self, columns: Sequence[int] | None = None) -> totals.Conserved:
        """Returns the conserved totals, when only the compartments in `columns` are present, or all."""
        key = tuple(range(self.width) if columns is None else columns)
        if key not in self._conserved:
            self._conserved[key] = totals.conserved(self.system, self.t, key, self.free)
        return self._conserved[key]

    @cached_property
    def laws(self) -> Floats:
        """The combinations of compartments that the reactions and the boundary leave unchanged."""
        return totals.laws(self.case, self.t, range(self.width))

    @cached_property
    def reaction_laws(self) -> Floats:
        """The combinations of compartments that the reactions alone leave unchanged."""
        return conservation_laws(self.case.model.reactions, totals.even_values(self.case, self.t))

    # Space

    def mean(self, values: Floats) -> Floats:
        """Returns the mean over the domain of values with a row for each site."""
        return self.mass @ values / self.mass.sum()

    @cached_property
    def pieces(self) -> Indices:
        """Each site's piece of the domain. Pieces that a coupling joins count as one."""
        pieces, count, couplings = self.system.pieces, self.system.piece_count, self.system.couplings
        if count == 1 or couplings is None or not any(each.joins_pieces for each in self.case.couplings):
            return pieces
        state, change = np.random.default_rng(0).uniform(1, 2, (2, *self.start.shape))
        changes = couplings.linearised(self.t, state * (self.start.max() or 1.0))
        pairs = [(0, 0)]
        for piece in range(count):
            for felt in changes(change * (pieces == piece)[:, None]).values() if changes else ():
                pairs += [(piece, other) for other in np.unique(pieces[felt != 0])]
        first, second = np.transpose(pairs)
        return linked(first, second, count)[pieces]

    def by_piece(self, layout: Layout) -> list[Indices]:
        """Lists the unknowns on each piece."""
        return self._split(self.pieces[layout.nodes])

    @cached_property
    def piece_sites(self) -> list[Indices]:
        return self._split(self.pieces)

    def _split(self, pieces: Indices) -> list[Indices]:
        counts = np.bincount(pieces, minlength=self.pieces.max() + 1)
        return np.split(np.argsort(pieces, kind="stable"), np.cumsum(counts)[:-1])

    def peaks(self, values: Floats) -> Floats:
        """Returns, at each site, each column's largest magnitude on the site's piece."""
        return np.array([np.abs(values[sites]).max(axis=0) for sites in self.piece_sites])[self.pieces]

    @property
    def dissipates(self) -> bool:
        """Whether movement is diffusion with a stiffness matrix, which can only even things out."""
        changing = {*self.case.compartments, *self.case.parameters.temporal}
        return not self.system.fluxes and not names_in(*self.case.diffusion) & changing

    def resting_density(self, layout: Layout) -> Floats | None:
        """Returns, at those unknowns, the density that `relative_to` leaves in place, if any."""
        density = self.system.transport.density
        return None if density is None else layout.gathered(np.broadcast_to(density, self.start.shape))

    def drifts(self, layout: Layout) -> bool:
        """Tells whether more than diffusion moves any of those unknowns."""
        return any(flux.row in layout.columns for flux in self.system.fluxes)

    def upwinded(self, operator: Operator, state: Floats) -> Operator:
        """Returns the operator with the fluxes of first order, which never draw on an empty site."""
        whole, upwind = (self.system.jacobian(self.t, state, monotone) for monotone in (False, True))
        kept = operator.layout.nodes * self.width + operator.layout.columns
        return replace(operator, movement=operator.movement + (upwind - whole)[kept][:, kept])
