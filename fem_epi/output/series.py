"""The ParaView series: a VTU file for each output time, and solution.pvd, which lists them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.vtu import VtuEncoder
from fem_epi.files import write_atomically
from fem_epi.output.folder import SERIES, STEPS, step_path


class Series:
    def __init__(self, case: Case, mesh: Mesh, folder: Path, times: Sequence[float] = ()) -> None:
        self.case, self.folder = case, folder
        self._entries = [self._entry(index, t) for index, t in enumerate(times)]
        parameters = case.parameters
        shown = [name for name in case.document.get("parameters", {}) if name in parameters.spatial]
        self._changing = [name for name in shown if name in parameters.temporal]
        self._encoder = VtuEncoder(mesh, self._parameters(0.0, [n for n in shown if n not in self._changing]))

    def write_step(self, t: float, state: Floats) -> None:
        names, index = self.case.compartments, len(self._entries)
        arrays = dict(zip(names, state.T, strict=True)) | self._parameters(t, self._changing)
        (self.folder / STEPS).mkdir(exist_ok=True)
        chunks = self._encoder.encode(arrays, active=(self.case.model.infected or names)[0])
        write_atomically(step_path(self.folder, index), *chunks)
        self._entries.append(self._entry(index, t))

    def write_index(self) -> None:
        opening = b'<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
        write_atomically(self.folder / SERIES, opening, *self._entries, b"</Collection>\n</VTKFile>\n")

    def _entry(self, index: int, t: float) -> bytes:
        return f'<DataSet timestep="{t!r}" part="0" file="{step_path(Path(), index).as_posix()}"/>\n'.encode()

    def _parameters(self, t: float, names: list[str]) -> dict[str, Floats]:
        values = self.case.parameters.at(t, names)
        return {name: np.asarray(values[name]) for name in names}
