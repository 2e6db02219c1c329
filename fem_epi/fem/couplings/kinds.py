"""Builds the map W of each kind of coupling."""

from typing import TYPE_CHECKING

import numpy as np

from fem_epi.case.couplings.coupling import Coupling
from fem_epi.errors import InputError
from fem_epi.fem.couplings.gathering import Gathering
from fem_epi.fem.couplings.kernel import Kernel
from fem_epi.fem.couplings.means import Commuting, Mean, Patches
from fem_epi.fem.couplings.screening import Screening

if TYPE_CHECKING:
    from fem_epi.fem.system import System

_TOLERANCE = 1e-3  # of a kernel's sum, in a case with no [time]


def gathering(coupling: Coupling, system: "System") -> Gathering:
    case = system.case
    mesh, constants = case.mesh, case.parameters.constants
    if mesh is None or coupling.kind == "here":
        return Gathering()
    if coupling.kind == "range":
        length = coupling.length(constants)
        return Screening(system, mesh, length) if length else Gathering()
    if coupling.kind == "kernel":
        if system.comm.total(np.ones(1))[0] > 1:
            raise InputError("`kernel` does not run under MPI. Leave out the launcher, or use `range`.")
        tolerance = case.time.tolerance if case.time else _TOLERANCE
        return Kernel(mesh.points[system.order], system.mass, coupling.profile(constants), tolerance)
    patches = Patches(mesh, coupling.regions, system.order, system.comm)
    return Mean(patches) if coupling.trips is None else Commuting(patches, coupling.trips)
