"""A case, read and checked."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import sympy

from fem_epi.arrays import Floats
from fem_epi.case.parameters import Parameters
from fem_epi.case.timeline import TimeSettings
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError
from fem_epi.model.model import Model


@dataclass(frozen=True, eq=False, repr=False)
class Case:
    """A model with its domain, coefficients and start. Get one from `load_case` or `make_case`.

    Public attributes are `title`, `compartments`, `mesh` (None if well mixed), `initial`
    (nodes by compartments; one row if well mixed) and `warnings`. The others may change.
    """

    title: str
    mesh: Mesh | None
    initial: Floats
    warnings: tuple[str, ...]
    model: Model
    parameters: Parameters
    diffusion: tuple[sympy.Expr, ...]
    influx: tuple[sympy.Expr, ...]  # boundary fluxes as source densities; 0 where there is none
    time: TimeSettings | None
    document: dict[str, Any]  # the tables as typed, overrides included
    folder: Path  # what the document's paths are relative to

    def __repr__(self) -> str:
        return f"<Case {self.title!r}: {', '.join(self.compartments)} on {self.mesh or 'no domain'}>"

    @property
    def compartments(self) -> tuple[str, ...]:
        return self.model.compartments

    @property
    def sources(self) -> tuple[sympy.Expr, ...]:
        """All that acts node by node: the reactions and the boundary fluxes."""
        return tuple(r + flux for r, flux in zip(self.model.reactions, self.influx, strict=True))

    def require_time(self) -> TimeSettings:
        if self.time is None:
            raise InputError("time.end: missing. Add a [time] table with, say, end = 100.")
        return self.time
