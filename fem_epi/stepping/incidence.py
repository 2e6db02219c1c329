"""New infections and the user's counts: rates that are integrated in time beside the solution."""

import numpy as np
import sympy
from scipy import sparse

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.fem.integrals import region_weights
from fem_epi.fem.system import System
from fem_epi.model.program import Program


def counted_rates(case: Case) -> dict[str, sympy.Expr]:
    """The density of each rate, by name. New infections come first, in all and then by group, if known."""
    infections = case.model.new_infections
    own = {"new_infections": sympy.Add(*infections)} if infections else {}
    if infections and (groups := case.groups):
        homes = [groups.split(name)[1] for name in case.model.infected]
        for group, name in zip(groups.names, groups.members("new_infections"), strict=True):
            own[name] = sympy.Add(
                *(rate for rate, home in zip(infections, homes, strict=True) if home == group)
            )
    return own | case.counts


class Incidence:
    """Results have a column for each count, and rows for the whole domain and then for each region."""

    def __init__(self, system: System) -> None:
        self.system, mesh = system, system.case.mesh
        self.program = Program(counted_rates(system.case).values())
        columns = [sparse.csr_array(system.mass[:, None])]
        if mesh is not None and mesh.regions:
            columns.append(region_weights(mesh).T.tocsr()[system.order])
        self.weights = sparse.hstack(columns, format="csr")  # (nodes, rows)
        self.shape = self.weights.shape[1], len(self.program.outputs)
        self._integrals = self.weights.T

    def rates(self, t: float, state: Floats) -> Floats:
        """People per unit of time."""
        return np.asarray(self._integrals @ self.system.run(self.program, t, state))
