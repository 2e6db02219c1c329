"""A case's linear equations at the disease-free state, as they are at single sites."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache

import numpy as np
import sympy
from scipy.sparse.csgraph import connected_components

from fem_epi.analysis.delays.linearisation import linearised_with
from fem_epi.analysis.periodic.grid import Orbit
from fem_epi.analysis.speed.geometry import gradients
from fem_epi.analysis.speed.leading_edge import LeadingEdge
from fem_epi.analysis.speed.results import NoSpeed, Reason
from fem_epi.analysis.speed.seasons import Moments
from fem_epi.analysis.speed.tails import Transform
from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.case.couplings import as_local
from fem_epi.case.terms.advection import Advection
from fem_epi.case.terms.cross_diffusion import CrossDiffusion
from fem_epi.case.terms.diffusion import Diffusion
from fem_epi.domain.mesh import Mesh
from fem_epi.model.expressions import TIME, names_in
from fem_epi.model.functions import derivative
from fem_epi.model.program import Program, Value, evaluate

_SAMPLE = 2000  # sites, whose coefficients are compared; those that vary most are added
_ALIKE = 1e-7
_STEEP = 1e100


class Land:
    """A case's coefficients and disease-free state, by site, at the `moments` that a front feels."""

    def __init__(self, case: Case, mesh: Mesh, moments: Moments, orbit: Orbit) -> None:
        self.case, self.mesh, self.moments, self._orbit = case, mesh, moments, orbit
        self.axes = max(mesh.dimension, 1 + int(np.flatnonzero(mesh.points.any(axis=0))[-1]))
        self._names = names_in(*case.expressions).difference(case.compartments)
        size = float(np.linalg.norm(np.ptp(mesh.points, axis=0)))
        self.kernels = {
            coupling.name: Transform(coupling.profile(case.parameters.constants), mesh.dimension, size)
            for coupling in case.couplings
            if coupling.kind == "kernel"
        }
        state = orbit(moments.times[:1])[0]
        self.inhabited = np.broadcast_to(state.any(axis=-1) | ~state.any(), len(mesh.sites))
        self._first = self._values(moments.times[0], state)

    def _values(self, t: float, state: Floats) -> dict[str, Value]:
        values = self.case.parameters.at(t, self._names) | {TIME: t}
        columns = state[0] if len(state) == 1 else state.T
        values |= dict(zip(self.case.compartments, columns, strict=True))
        for coupling in self.case.couplings:
            gain = self.kernels[coupling.name](0.0) if coupling.name in self.kernels else 1.0
            values[coupling.name] = gain * evaluate(coupling.local, values)
        return values

    def values(self, sites: Indices, lag: float) -> dict[str, Floats]:
        """Returns everything that a rate may read as (sites, moments), `lag` before each moment."""
        rows: Iterator[dict[str, Value]] = iter([self._first])
        back = np.zeros(1, int)
        if self.moments.period:
            times, back = np.unique((self.moments.times - lag) % self.moments.period, return_inverse=True)
            rows = map(self._values, times, self._orbit(times))
        count = len(self.inhabited)
        kept = [{name: np.broadcast_to(v, count)[sites] for name, v in row.items()} for row in rows]
        return {name: np.transpose([row[name] for row in kept])[:, back] for name in kept[0]}

    def sample(self) -> Indices:
        """Draws inhabited sites by area, with each field's extremes so that a small odd place is noticed."""
        sites = np.flatnonzero(self.inhabited)
        later = self._values(self.moments.times[-1], self._orbit(self.moments.times[-1:])[0])
        fields = [np.asarray(v)[sites] for v in (*self._first.values(), *later.values()) if np.ndim(v)]
        if not fields:
            return sites[:1]
        weights = self.mesh.sites.measures[sites]
        count = _SAMPLE // 10 if self.moments.period else _SAMPLE
        marks = (np.arange(count) + np.random.default_rng(0).random(count)) / count
        even = np.searchsorted(np.cumsum(weights) / weights.sum(), marks).clip(max=len(sites) - 1)
        return sites[np.r_[even, [pick(field) for field in fields for pick in (np.argmin, np.argmax)]]]

    def drifts(self, strain: Indices) -> dict[str, tuple[float, float]]:
        """Returns how fast each term draws the strain along slopes: the mean speed, and that of the mean."""
        found, sites = {}, self.mesh.sites
        cells = self.mesh.cell_measures * self.inhabited[sites.cells].all(axis=1)

        def field(expression: sympy.Expr) -> Floats:
            return np.broadcast_to(evaluate(expression, self._first), len(sites))

        for term in (term for index in strain for term in self.case.terms_of(self.case.compartments[index])):
            if isinstance(term, CrossDiffusion):
                pull, height = derivative(term.coefficient, sympy.Symbol(term.compartment)), term.driver
            elif isinstance(term, Diffusion) and term.density is not None:
                pull, height = term.coefficient / term.density, term.density
            else:
                continue
            with np.errstate(all="ignore"):
                drift = gradients(self.mesh, field(height)).T / sites.on_cells(1 / field(pull))
            drift = np.nan_to_num(drift, posinf=0, neginf=0) * cells / (cells.sum() or 1)
            found[term.key] = np.linalg.norm(drift, axis=0).sum(), float(np.linalg.norm(drift.sum(axis=1)))
        return found


class Places:
    """The linear equations at some `sites`. Arrays have an axis for the sites, and then one for the moments.

    Attributes:
        strains: each set of compartments that feed each other and hold an infected one.
    """

    def __init__(self, land: Land, sites: Indices) -> None:
        self.land, self.case, self.sites = land, land.case, sites
        self._values = cache(lambda lag: land.values(sites, lag))
        self._shape = len(sites), len(land.moments.times)
        self._local, self._coupled = linearised_with(self.case, self._values, self._shape, steep=_STEEP)
        self._diffusion, self._velocity = self._movement(self._values(0.0))
        sizes = sum((np.abs(part.matrix) for part in self._coupled), np.abs(self._local))
        links = sizes.any(axis=(0, 1)) | self._diffusion.any(axis=(0, 1, 4, 5))
        labels = connected_components(links, connection="strong")[1]
        infected = self.case.model.infected_indices
        self.strains = [np.flatnonzero(labels == label) for label in np.unique(labels[infected])]
        if sizes[..., infected].max() > _STEEP**0.5:
            raise NoSpeed(Reason.STEEP_INCIDENCE)

    def _movement(self, values: Mapping[str, Value]) -> tuple[Floats, Floats]:
        names, axes = self.case.compartments, self.land.axes
        diffusion = np.zeros((*self._shape, len(names), len(names), axes, axes))
        velocity = np.zeros((*self._shape, len(names), axes))

        def at(*expressions: sympy.Expr) -> Floats:
            local = [as_local(each, self.case.couplings) for each in expressions]
            return Program(local).stacked(values, self._shape)

        for term in self.case.terms:
            row = names.index(term.compartment)
            if isinstance(term, Diffusion):
                tensor = sympy.eye(axes) if term.tensor is None else sympy.Matrix(term.tensor)
                diffusion[:, :, row, row] += at(*(term.rate * tensor)).reshape(*self._shape, axes, axes)
            elif isinstance(term, Advection):
                velocity[:, :, row] += at(*term.velocity)
            elif isinstance(term, CrossDiffusion):
                for name, slope in term.slopes(names).items():
                    diffusion[:, :, row, names.index(name)] += at(slope)[..., None] * np.eye(axes)
        return diffusion, velocity

    def require_front(self, strain: Indices) -> None:
        """Raises NoSpeed if something that the leading edge cannot hold moves this strain."""
        for part in (part for part in self._coupled if part.matrix[..., strain[:, None], strain].any()):
            for coupling in (each for each in part.couplings if each.kind not in ("here", "range", "kernel")):
                raise NoSpeed(Reason.DISTANT_COUPLING, coupling.name)
        terms = [term for index in strain for term in self.case.terms_of(self.case.compartments[index])]
        for term in (term for term in terms if term.balance == "outflow"):
            raise NoSpeed(Reason.TERM_LEFT_OUT, term.key)
        if not any(edge.moves for edge in self.edges(strain, np.arange(len(self.sites)))):
            for term in (each for each in terms if isinstance(each, Diffusion | CrossDiffusion | Advection)):
                if names_in(*term.expressions).intersection(self.case.compartments):
                    raise NoSpeed(Reason.NONLINEAR_MOVEMENT, term.key)
            raise NoSpeed(Reason.NO_MOVEMENT)

    def distinct(self, strain: Indices) -> tuple[Indices, Floats]:
        """Returns one place for each distinct set of coefficients, sorted by them, and each set's share."""
        matrices = [self._local, self._diffusion, *(part.matrix for part in self._coupled)]
        arrays = [self._velocity[:, :, strain], *(each[:, :, strain[:, None], strain] for each in matrices)]
        numbers = np.hstack([array.reshape(len(self.sites), -1) for array in arrays])
        scaled = np.round((numbers - numbers[0]) / (np.abs(numbers).max(axis=0) + 1e-300) / _ALIKE)
        _, firsts, counts = np.unique(scaled, axis=0, return_index=True, return_counts=True)
        return firsts, counts / len(self.sites)

    def edges(self, strain: Indices, places: Indices) -> Iterator[LeadingEdge]:
        """Yields the strain's leading edge at each of `places`, which index `sites`."""
        block, moments = (slice(None), strain[:, None], strain), self.land.moments
        for at in places:
            parts = (replace(part, matrix=moments.held(part.matrix[at][block])) for part in self._coupled)
            yield LeadingEdge(
                moments.held(self._local[at][block]),
                tuple(part for part in parts if part.matrix.any()),
                moments.held(self._diffusion[at][block]),
                moments.held(self._velocity[at][:, strain]),
                self.land.kernels,
                moments,
            )
