"""The folder that `sweep` writes. A file is replaced only if it is just as an earlier sweep left it."""

import hashlib
import json
import os
import shlex
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from fem_epi.analysis.branches.family import LENGTH, Axis, stretched
from fem_epi.analysis.branches.plane import Diagram
from fem_epi.analysis.branches.records import Branch, Point, Threshold
from fem_epi.analysis.sweeps.sweep import Sweep
from fem_epi.case.case import Case
from fem_epi.domain.fields import from_sites
from fem_epi.domain.vtu import VtuEncoder
from fem_epi.files import write_atomically
from fem_epi.output.csv_text import csv_line
from fem_epi.output.owned_files import FORMAT, OwnedFiles
from fem_epi.strict_json import dumps

_KINDS = ("png", "svg", "pdf")
NAMES = ("sweep.csv", "thresholds.csv", *(f"bifurcation.{kind}" for kind in _KINDS))
DIAGRAM_NAMES = ("curves.csv", "special.csv", *(f"diagram.{kind}" for kind in _KINDS))
SWEEP_FILES = OwnedFiles(
    "sweep",
    r"(sweep|thresholds|curves|special)\.csv|(bifurcation|diagram|states)\.(png|svg|pdf)"
    r"|branch-\d+(\.(csv|json|pvd)|/\d+\.vtu)",
)
_COLUMNS = ("value", "R0", "equilibrium", "kind", "verdict", "well_mixed", "instability", "growth", "piece")
_MOST_STATES = 100  # of one branch, in its series


class SweepFolder:
    """Takes a sweep's files as they are ready. The first of them replace all of an earlier sweep."""

    def __init__(self, folder: Path, case: Case) -> None:
        self.folder, self._case, self.branches = folder, case, 0
        self._digests: dict[str, str] = {}

    def _add(self, contents: Mapping[str, bytes]) -> list[Path]:
        SWEEP_FILES.require_free(self.folder, contents)
        if not self._digests:
            SWEEP_FILES.remove(self.folder)
            for series in self.folder.glob("branch-[0-9]*/"):
                with suppress(OSError):  # it holds a file of the user's
                    series.rmdir()
        self._digests |= {name: hashlib.sha256(data).hexdigest() for name, data in contents.items()}
        self.folder.mkdir(parents=True, exist_ok=True)
        record = json.dumps({"format": FORMAT, "sha256": self._digests}).encode()
        write_atomically(self.folder / SWEEP_FILES.record, record)  # first, so that nothing is left unowned
        for name, data in contents.items():
            (self.folder / name).parent.mkdir(exist_ok=True)
            write_atomically(self.folder / name, data)
        return [self.folder / name for name in contents if "/" not in name]

    def add_branch(self, branch: Branch, axis: Axis, thresholds: Sequence[Threshold]) -> list[Path]:
        """Writes a branch's table and report and, on a mesh, its states as a series for ParaView."""
        self.branches += 1
        stem = f"branch-{self.branches:02}"
        contents, files = self._series(stem, branch, axis)
        rows = _branch_rows(
            branch, [self._start(point, axis, files.get(point)) for point in branch.path], files
        )
        own = [vars(each) for each in thresholds if each.value in {point.value for point in branch.path}]
        report = {"format": 1, "parameter": axis.name, **branch_report(branch), "thresholds": own}
        return self._add(contents | {f"{stem}.csv": _csv(rows), f"{stem}.json": dumps(report).encode()})

    def _series(self, stem: str, branch: Branch, axis: Axis) -> tuple[dict[str, bytes], dict[Point, str]]:
        mesh, points = self._case.mesh, branch.points if branch.uniform else branch.path
        if mesh is None or branch.kind == "cycle" or not points:
            return {}, {}
        points = points if len(points) <= _MOST_STATES or len(branch.points) < 2 else branch.points
        files = {
            point: f"{stem}/{index:03}.vtu"
            for index, point in enumerate(points[:: 1 + len(points) // _MOST_STATES])
        }
        encoder, contents = VtuEncoder(mesh), {}
        for point, name in files.items():
            encoder = VtuEncoder(stretched(mesh, point.value)) if axis.key == LENGTH else encoder
            fields = from_sites(mesh, dict(zip(point.mean, point.state.clip(0).T, strict=True)))
            contents[name] = b"".join(encoder.encode(fields, (*self._case.model.infected, *point.mean)[0]))
        listed = "".join(
            f'<DataSet timestep="{i}" part="0" file="{name}"/>\n' for i, name in enumerate(contents)
        )
        index = f'<?xml version="1.0"?>\n<VTKFile type="Collection" version="0.1">\n<Collection>\n{listed}'
        return contents | {f"{stem}.pvd": f"{index}</Collection>\n</VTKFile>\n".encode()}, files

    def _start(self, point: Point, axis: Axis, file: str | None) -> str:
        """Returns the options with which `fem-epi run` starts from a point, if its state is stored."""
        settings = [f"{axis.key}={point.value!r}"] * (
            axis.key != LENGTH and not axis.key.startswith("initial.")
        )
        if file is not None:
            path = Path(
                os.path.relpath((self.folder / file).resolve(), self._case.folder.resolve())
            ).as_posix()
            mixed = ", mixed_by_region = true" * bool(self._case.mesh and self._case.mesh.mixed)
            settings += [
                f"domain={{ mesh = {json.dumps(path)}{mixed} }}",
                *(f"initial.{n}={n}" for n in point.mean),
            ]
        elif axis.key != LENGTH and (point.period or len(point.state) == 1):
            settings += [
                f"initial.{n}={u!r}" for n, u in zip(point.mean, point.state[0].clip(0).tolist(), strict=True)
            ]
        else:
            return ""
        return "CASE " + shlex.join(word for each in settings for word in ("--set", each))

    def add_sweep(self, result: Sweep, drawn: Sequence[float] | None = None) -> list[Path]:
        """Writes a sweep's tables and figures. The states at the values `drawn` get a figure of their own."""
        from fem_epi.presentation.sweep_figure import bifurcation_diagram
        from fem_epi.presentation.sweep_states import states_figure

        rows = [(each.value, each.kind, each.description, each.direction) for each in result.thresholds]
        tables = _points(result, self._case), [("value", "kind", "description", "direction"), *rows]
        figures = bifurcation_diagram(result, self._case) | states_figure(result, self._case, drawn or ())
        return self._add(dict(zip(NAMES, map(_csv, tables), strict=False)) | figures)

    def add_diagram(self, result: Diagram) -> list[Path]:
        """Writes the tables and the figure of a diagram in two parameters."""
        from fem_epi.presentation.sweep_plane import plane_diagram

        curves = [
            (n, each.kind, *row) for n, each in enumerate(result.curves, 1) for row in each.points.tolist()
        ]
        special = [(each.kind, *each.at) for each in result.special]
        tables = [("curve", "kind", *result.parameters), *curves], [("kind", *result.parameters), *special]
        return self._add(
            dict(zip(DIAGRAM_NAMES, map(_csv, tables), strict=False)) | plane_diagram(result, self._case)
        )


def branch_report(branch: Branch) -> dict[str, Any]:
    """Returns a branch as data for JSON."""
    points = [{key: value for key, value in vars(each).items() if key != "state"} for each in branch.points]
    last = zip(branch.ends, (branch.path[0], branch.path[-1]), strict=True)
    ends = [{"value": point.value, "reason": end.value} for end, point in last]
    return {
        "kind": branch.kind,
        "uniform": branch.uniform,
        "label": branch.label,
        "points": points,
        "ends": ends,
    }


def _csv(rows: Any) -> bytes:
    return "".join(map(csv_line, rows)).encode()


def _branch_rows(branch: Branch, starts: list[str], files: Mapping[Point, str]) -> Iterator[list[object]]:
    summaries = [(kind, name) for kind in ("mean", "least", "largest") for name in branch.path[0].mean]
    yield ["value", "stable", "growth", "period", "multiplier", *map(".".join, summaries), "file", "run"]
    for each, start in zip(branch.path, starts, strict=True):
        numbers = [getattr(each, kind)[name] for kind, name in summaries]
        yield [
            each.value,
            each.stable,
            each.growth,
            each.period,
            each.multiplier,
            *numbers,
            files.get(each),
            start,
        ]


def _points(result: Sweep, case: Case) -> Iterator[list[object]]:
    """Yields the header, and one row for each equilibrium at each value."""
    states = [f"state.{name}" if name in _COLUMNS else name for name in case.compartments]
    more: dict[str, Any] = dict(result.shown)
    if any(point.periodic for _, point in result.points):
        more = {"periodic_R0": [point.periodic and point.periodic.R0 for _, point in result.points]} | more
    if any(point.headline_R0 != point.leading_R0 for _, point in result.points):
        more["R0_at_start"] = [point.headline_R0 for _, point in result.points]
    yield [*_COLUMNS, *states, *(f"shown.{n}" if n in (*_COLUMNS, *states) else n for n in more)]
    for index, (value, point) in enumerate(result.points):
        last = [column[index] for column in more.values()]
        for number, e in enumerate(point.equilibria, 1):
            verdicts = [e.kind, e.verdict, e.well_mixed, e.instability, e.growth, e.piece]
            yield [value, point.R0, number, *verdicts, *e.state.values(), *last]
        if not point.equilibria:
            yield [value, point.R0, *[None] * (len(_COLUMNS) + len(states) - 2), *last]
