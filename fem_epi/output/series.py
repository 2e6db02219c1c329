"""The ParaView series: a VTU file for each output time, and solution.pvd, which lists them."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.domain.fields import from_sites, with_fields
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.vtu import VtuEncoder
from fem_epi.files import write_atomically
from fem_epi.output.folder import SERIES, STEPS, step_path, written_step
from fem_epi.output.sums import with_sums


class StepArrays:
    """What a step shows, by site: compartments, their sums over groups, and parameters that vary in space."""

    def __init__(self, case: Case) -> None:
        self.case, self.active = case, (case.model.infected or case.compartments)[0]
        if case.groups:
            self.active = case.groups.split(self.active)[0]
        self._shown = [name for name in case.tables.get("parameters", {}) if name in case.parameters.spatial]

    def fixed(self) -> dict[str, Floats]:
        return self._parameters(0.0, temporal=False)

    def changing(self, t: float, state: Floats) -> dict[str, Floats]:
        densities = dict(zip(self.case.compartments, state.T, strict=True))
        return with_sums(densities, self.case.groups) | self._parameters(t, temporal=True)

    def _parameters(self, t: float, temporal: bool) -> dict[str, Floats]:
        parameters = self.case.parameters
        names = [name for name in self._shown if (name in parameters.temporal) == temporal]
        values = parameters.at(t, names)
        return {name: np.asarray(values[name]) for name in names}


class StepWriter:
    def __init__(self, case: Case, mesh: Mesh, folder: Path) -> None:
        self.folder, self._mesh, self._arrays = folder, mesh, StepArrays(case)
        self._encoder = VtuEncoder(with_fields(mesh, from_sites(mesh, self._arrays.fixed())))

    def __call__(self, index: int, t: float, state: Floats) -> None:
        fields = from_sites(self._mesh, self._arrays.changing(t, state))
        chunks = self._encoder.encode(fields, self._arrays.active)
        (self.folder / STEPS).mkdir(exist_ok=True)
        write_atomically(step_path(self.folder, index), *chunks)


class Series:
    """`times` are those of the steps that are there already."""

    def __init__(
        self, folder: Path, writer: Callable[[int, float, Floats], None], times: Sequence[float] = ()
    ) -> None:
        self.folder, self._writer = folder, writer
        self._entries = [self._entry(index, t) for index, t in enumerate(times)]

    def write_step(self, t: float, state: Floats) -> None:
        index = len(self._entries)
        self._writer(index, t, state)
        self._entries.append(self._entry(index, t))

    def write_index(self) -> None:
        opening = b'<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
        write_atomically(self.folder / SERIES, opening, *self._entries, b"</Collection>\n</VTKFile>\n")

    def _entry(self, index: int, t: float) -> bytes:
        name = written_step(self.folder, index).name
        return f'<DataSet timestep="{t!r}" part="0" file="{STEPS}/{name}"/>\n'.encode()
