"""The files of the folder of `optimise`, but for its page and picture."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fem_epi.arrays import Floats
from fem_epi.domain.fields import Fields
from fem_epi.domain.vtu import VtuEncoder
from fem_epi.fitting.study_folder import StudyFolder, case_text, csv_file, moved
from fem_epi.strict_json import dumps
from fem_epi.studies import series
from fem_epi.studies.control.optimum import Optimum

_MESH = "schedule.vtu"
OPTIMUM_FOLDER = StudyFolder(
    "optimise",
    "optimum",
    ("case.toml", "optimum.json", "schedule.csv", _MESH, "adjoint.csv", "optimum.html", "optimum.png"),
    series.PATTERN,
)


def optimum_files(found: Optimum, folder: Path) -> dict[str, bytes]:
    """Returns the contents of each file, by name."""
    case, files = found.case, {"optimum.json": f"{dumps(found.summary)}\n".encode()}
    document = moved(case.document, case.folder, folder)
    if case.mesh is not None and found.problem.places.kind == "node":
        files[_MESH] = b"".join(VtuEncoder(case.mesh, as_text=True).encode(Fields({})))
        document = document | {"domain": {"mesh": _MESH}}
    else:
        files["schedule.csv"] = _schedule(found)
    heading = f"Written by `fem-epi optimise`, with its schedule. {found.summary['headline']}"
    files["case.toml"] = case_text(document, heading)
    if case.mesh is not None:
        return files | series.series_files(case.mesh, "control", _frames(found))
    if found.adjoint is not None:
        rows = ([t, *own[0]] for t, own in zip(found.times, found.adjoint, strict=True))
        files["adjoint.csv"] = csv_file(["t", *case.compartments], rows)
    return files


def _schedule(found: Optimum) -> bytes:
    """A row for each time and district, and a column for each control. Land in no district has no name."""
    problem, time = found.problem, found.case.require_time()
    regions = [*problem.places.regions, ""][: problem.shape[2]] if problem.places.regions else [None]
    dates = time.calendar.texts(found.times.tolist()) if time.start else None
    header = ["t", *["date"] * bool(dates), *["region"] * bool(problem.places.regions), *problem.names]
    rows: list[list[Any]] = [
        [
            t,
            *([dates[at]] if dates else []),
            *([] if region is None else [region]),
            *found.values[:, at, place],
        ]
        for at, t in enumerate(found.times)
        for place, region in enumerate(regions)
    ]
    return csv_file(header, rows)


def _frames(found: Optimum) -> Iterator[tuple[float, dict[str, Floats]]]:
    problem = found.problem
    for at, t in enumerate(found.times):
        arrays = dict(zip(problem.names, problem.by_site(found.values[:, at]), strict=True))
        if found.adjoint is not None:
            names = (f"adjoint {name}" for name in found.case.compartments)
            arrays |= dict(zip(names, found.adjoint[at].T, strict=True))
        yield t, arrays
