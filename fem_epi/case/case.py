"""A case, read and checked."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import sympy

from fem_epi.arrays import Floats, Indices
from fem_epi.case.campaigns import Campaign
from fem_epi.case.couplings import Coupling
from fem_epi.case.groups.groups import Groups
from fem_epi.case.parameters import Parameters
from fem_epi.case.symbol import ModeSymbol, mode_symbol
from fem_epi.case.terms.diffusion import Diffusion
from fem_epi.case.terms.term import Term
from fem_epi.case.timeline import TimeSettings
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.sites import Sites
from fem_epi.errors import InputError
from fem_epi.model.model import Model


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """A model with its domain, coefficients and start. Get one from `load_case` or `make_case`.

    Attributes:
        title: text for display.
        compartments: their names. With [groups] these are the full ones, such as S_child.
        mesh: the domain; None if well mixed.
        initial: the densities at the start, nodes by compartments; one row if well mixed.
        warnings: doubts about the case, each a sentence.

    The other attributes are private, and may change.
    """

    title: str
    mesh: Mesh | None
    start: Floats  # sites by compartments
    warnings: tuple[str, ...]
    model: Model
    parameters: Parameters
    terms: tuple[Term, ...]  # all that acts but the reactions
    time: TimeSettings | None
    document: dict[str, Any]  # the tables as typed, overrides included
    folder: Path  # what the document's paths are relative to
    counts: dict[str, sympy.Expr] = field(default_factory=dict)  # rates that are summed over time
    couplings: tuple[Coupling, ...] = ()
    expanded: dict[str, Any] | None = None  # `tables`, if they differ from the document
    groups: Groups | None = None
    campaigns: tuple[Campaign, ...] = ()

    def __repr__(self) -> str:
        return f"<Case {self.title!r}: {', '.join(self.compartments)} on {self.mesh or 'no domain'}>"

    @property
    def compartments(self) -> tuple[str, ...]:
        return self.model.compartments

    @property
    def tables(self) -> dict[str, Any]:
        """The document with [groups] and [campaigns] written out, as one would type it without them."""
        return self.document if self.expanded is None else self.expanded

    @property
    def group_columns(self) -> Indices:
        """(groups, bare compartments): where each stands in a state. Without groups, one row holds all."""
        if self.groups is None:
            return np.arange(len(self.compartments))[None]
        members = map(self.groups.members, self.groups.compartments)
        return np.array([[self.compartments.index(name) for name in names] for names in members]).T

    @property
    def sites(self) -> Sites | None:
        """The places that hold the unknowns; None if well mixed."""
        return None if self.mesh is None else self.mesh.sites

    @cached_property
    def initial(self) -> Floats:
        """The densities at the start, nodes by compartments. A node on a border has the mean of its sides."""
        return self.start if self.mesh is None else self.mesh.sites.on_nodes(self.start)

    def as_edited(self) -> "Case":
        """The case with the changes that a caller has made in `initial`, on all sides of a border."""
        if self.sites is None or self.sites.are_nodes or "initial" not in vars(self):
            return self
        edited = self.sites.from_nodes(1.0 * (self.initial != self.sites.on_nodes(self.start))) > 0
        start = np.where(edited, self.sites.from_nodes(self.initial), self.start)
        return replace(self, start=start) if edited.any() else self

    @cached_property
    def diffusion(self) -> tuple[sympy.Expr, ...]:
        """Each compartment's coefficient; of a tensor, the mean over the directions."""
        return tuple(term.coefficient for term in self.terms if isinstance(term, Diffusion))

    @cached_property
    def influx(self) -> tuple[sympy.Expr, ...]:
        """Boundary fluxes and outflows as source densities; 0 where there is none."""
        return tuple(sympy.Add(*(term.source for term in self.terms_of(name))) for name in self.compartments)

    @cached_property
    def sources(self) -> tuple[sympy.Expr, ...]:
        """All that acts node by node: the reactions and the boundary fluxes."""
        return tuple(r + flux for r, flux in zip(self.model.reactions, self.influx, strict=True))

    @cached_property
    def expressions(self) -> tuple[sympy.Expr, ...]:
        """Everything that acts."""
        read = [*(term.expressions for term in self.terms), *(each.expressions for each in self.couplings)]
        return (*self.sources, *chain(*read))

    @property
    def plain(self) -> bool:
        """Whether the reactions are local, and only scalar diffusion and boundary fluxes act beside them."""
        return not self.couplings and all(term.plain for term in self.terms)

    @cached_property
    def symbol(self) -> ModeSymbol | None:
        """None unless the terms act on each mode of one operator by itself. Couplings have their own."""
        return mode_symbol(self.terms, self.compartments, self.parameters)

    def terms_of(self, compartment: str) -> list[Term]:
        return [term for term in self.terms if term.compartment == compartment]

    def require_time(self) -> TimeSettings:
        if self.time is None:
            raise InputError("time.end: missing. Add a [time] table with, say, end = 100.")
        return self.time
