"""Finite-element simulation and stability analysis of reaction-diffusion epidemic models.

The names in ``__all__`` are the public surface. Every module is private and free to change.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fem_epi.analysis.results import Equilibrium, Stability
    from fem_epi.analysis.spectrum.eigenpairs import Eigenpairs, neumann_eigenpairs
    from fem_epi.analysis.stability import stability
    from fem_epi.analysis.sweeps.sweep import Sweep, sweep
    from fem_epi.case.case import Case
    from fem_epi.case.loading import load_case, make_case
    from fem_epi.domain.mesh import Mesh
    from fem_epi.domain.reading import read_mesh
    from fem_epi.domain.regions.meshing import mesh_region
    from fem_epi.errors import InputError, SolverError
    from fem_epi.fitting.fit import fit
    from fem_epi.fitting.result import Fit
    from fem_epi.output.loading import load_result
    from fem_epi.output.result import Result
    from fem_epi.simulation import simulate
    from fem_epi.studies.comparison import Comparison, compare
    from fem_epi.studies.control.optimum import Optimum, optimise, optimize
    from fem_epi.studies.sensitivity import Sensitivity, sensitivity

__version__ = "0.1.0"

# Imported on first use, so that `fem-epi --help` does not wait for SciPy.
_HOMES = {
    "stability": "analysis.stability",
    "Stability": "analysis.results",
    "Equilibrium": "analysis.results",
    "fit": "fitting.fit",
    "Fit": "fitting.result",
    "load_result": "output.loading",
    "Result": "output.result",
    "simulate": "simulation",
    "Eigenpairs": "analysis.spectrum.eigenpairs",
    "neumann_eigenpairs": "analysis.spectrum.eigenpairs",
    "make_case": "case.loading",
    "load_case": "case.loading",
    "Case": "case.case",
    "InputError": "errors",
    "Mesh": "domain.mesh",
    "SolverError": "errors",
    "read_mesh": "domain.reading",
    "sweep": "analysis.sweeps.sweep",
    "Sweep": "analysis.sweeps.sweep",
    "mesh_region": "domain.regions.meshing",
    "compare": "studies.comparison",
    "Comparison": "studies.comparison",
    "sensitivity": "studies.sensitivity",
    "Sensitivity": "studies.sensitivity",
    "optimise": "studies.control.optimum",
    "optimize": "studies.control.optimum",
    "Optimum": "studies.control.optimum",
}

__all__ = [
    "Case",
    "Comparison",
    "Eigenpairs",
    "Equilibrium",
    "Fit",
    "InputError",
    "Mesh",
    "Optimum",
    "Result",
    "Sensitivity",
    "SolverError",
    "Stability",
    "Sweep",
    "compare",
    "fit",
    "load_case",
    "load_result",
    "make_case",
    "mesh_region",
    "neumann_eigenpairs",
    "optimise",
    "optimize",
    "read_mesh",
    "sensitivity",
    "simulate",
    "stability",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'fem_epi' has no attribute {name!r}")
    return getattr(import_module(f"fem_epi.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
