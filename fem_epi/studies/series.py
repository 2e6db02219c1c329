"""A study's fields over time, for ParaView: a VTU file for each time, and a .pvd file that lists them."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path

from fem_epi.arrays import Floats
from fem_epi.domain.fields import from_sites
from fem_epi.domain.mesh import Mesh
from fem_epi.domain.vtu import VtuEncoder
from fem_epi.files import read_text

PATTERN = r"[\w-]+\.pvd|fields/[\w-]+\.vtu"  # of all their names


def series_files(
    mesh: Mesh, stem: str, frames: Iterable[tuple[float, Mapping[str, Floats]]]
) -> dict[str, bytes]:
    """Returns the files by name. A frame is a time and its arrays by site; the first is shown first."""
    encoder, files, entries = VtuEncoder(mesh), {}, []
    for index, (t, arrays) in enumerate(frames):
        name = f"fields/{stem}_{index:04d}.vtu"
        files[name] = b"".join(encoder.encode(from_sites(mesh, arrays), next(iter(arrays))))
        entries.append(f'<DataSet timestep="{float(t)!r}" part="0" file="{name}"/>\n')
    opening = '<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n'
    return files | {f"{stem}.pvd": f"{opening}{''.join(entries)}</Collection>\n</VTKFile>\n".encode()}


def read_series(path: Path) -> dict[float, Path]:
    """Returns the file of each time that a .pvd of `series_files` lists."""
    entries = re.findall(
        r'timestep="([\d.e+-]+)" part="0" file="(fields/[\w-]+\.vtu)"', read_text(path, 10**7)
    )
    return {float(t): path.parent / name for t, name in entries}
