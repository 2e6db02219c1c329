"""What axes are called. A case names no units, except that a geographic mesh is in km."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.output.result import Result


@dataclass(frozen=True)
class Labels:
    """All are plain text. `dimension` is 0 for a well-mixed model."""

    dimension: int
    time_unit: str
    length_unit: str

    @classmethod
    def of(cls, result: Result, time_unit: str = "", length_unit: str = "") -> "Labels":
        mesh = result.mesh
        time_unit = time_unit or result.summary["case"]["time"]["unit"]
        return cls(mesh.dimension if mesh else 0, time_unit, "km" if mesh and mesh.crs else length_unit)

    @property
    def time(self) -> str:
        return _with_unit("time t", self.time_unit)

    @property
    def measure_unit(self) -> str:
        return self.length_unit and self.length_unit + ("", "", "²", "³")[self.dimension]

    @property
    def total(self) -> str:
        if not self.dimension:
            return "population"
        return "people" if self.length_unit else "total over the domain"

    @property
    def growth(self) -> str:
        return f"growth rate (1/{self.time_unit})" if self.time_unit else "growth rate (per unit time)"

    @property
    def eigenvalue(self) -> str:
        return _with_unit("Laplacian eigenvalue λ", self.length_unit and f"1/{self.length_unit}²")

    def moment(self, t: float) -> str:
        return f"t = {t:.6g} {self.time_unit}".strip()

    def length(self, axis: str) -> str:
        return _with_unit(axis, self.length_unit)

    def density(self, name: str) -> str:
        if not self.dimension:
            return name
        measure = self.measure_unit or ("", "unit length", "unit area", "unit volume")[self.dimension]
        return f"{name} (per {measure})"


def infected(result: Result) -> tuple[str, ...]:
    return tuple(result.summary["case"]["model"].get("infected", ()))


def followed(result: Result) -> tuple[str, ...]:
    """The compartments whose sum is "the epidemic": the infected ones, or else the first."""
    return infected(result) or result.compartments[:1]


def summed(totals: Mapping[str, Floats], names: tuple[str, ...]) -> Floats:
    return np.sum([totals[name] for name in names], axis=0)


def sum_name(names: tuple[str, ...]) -> str:
    return " + ".join(names) if len(names) <= 4 else "total infection"


def _with_unit(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name
