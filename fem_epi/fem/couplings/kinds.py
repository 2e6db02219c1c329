"""Builds the map W of each kind of coupling."""

import numpy as np

from fem_epi.case.case import Case
from fem_epi.case.couplings.coupling import Coupling
from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError
from fem_epi.fem.couplings.gathering import Gathering, Layout
from fem_epi.fem.couplings.kernel import Kernel
from fem_epi.fem.couplings.means import BetweenDistricts, Commuting, Mean, Patches
from fem_epi.fem.couplings.screening import Screening

_TOLERANCE = 1e-3  # of a kernel's sum, in a case with no [time]


def gathering(coupling: Coupling, case: Case, layout: Layout) -> Gathering:
    mesh = case.mesh
    if mesh is None or coupling.kind == "here":
        return Gathering()
    if coupling.kind in ("range", "kernel"):
        if not mesh.mixed:
            return _over_distance(coupling, case, mesh, layout)
        within = _over_distance(coupling, case, mesh.unmixed, Layout(mesh.unmixed.sites.measures))
        return BetweenDistricts(within, mesh, layout)
    patches = Patches(mesh, coupling.regions, layout.order, layout.comm)
    return Mean(patches) if coupling.trips is None else Commuting(patches, coupling.trips)


def _over_distance(coupling: Coupling, case: Case, mesh: Mesh, layout: Layout) -> Gathering:
    constants = case.parameters.constants
    if coupling.kind == "range":
        length = coupling.length(constants)
        return Screening(layout, mesh, length) if length else Gathering()
    if layout.comm.total(np.ones(1))[0] > 1:
        raise InputError("`kernel` does not run under MPI. Leave out the launcher, or use `range`.")
    tolerance = case.time.tolerance if case.time else _TOLERANCE
    return Kernel(mesh.sites.points[layout.order], layout.mass, coupling.profile(constants), tolerance)
