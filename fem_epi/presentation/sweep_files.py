"""The folder that `sweep` writes. A file is replaced only if it is just as an earlier sweep left it."""

import re
from pathlib import Path

from fem_epi.analysis.sweeps.sweep import Sweep
from fem_epi.case.case import Case
from fem_epi.output.csv_text import csv_line
from fem_epi.output.owned_files import OwnedFiles

NAMES = ("sweep.csv", "thresholds.csv", "bifurcation.png", "bifurcation.svg")
SWEEP_FILES = OwnedFiles("sweep", "|".join(map(re.escape, NAMES)))
_COLUMNS = ("value", "R0", "equilibrium", "kind", "verdict", "well_mixed", "instability", "growth", "piece")


def write_sweep(result: Sweep, case: Case, folder: Path) -> list[Path]:
    from fem_epi.presentation.sweep_figure import bifurcation_diagram

    contents = [
        _points(result, case).encode(),
        _thresholds(result).encode(),
        *bifurcation_diagram(result, case),
    ]
    SWEEP_FILES.write(folder, dict(zip(NAMES, contents, strict=True)))
    return [folder / name for name in NAMES]


def _points(result: Sweep, case: Case) -> str:
    """One row for each equilibrium at each value."""
    states = [f"state.{name}" if name in _COLUMNS else name for name in case.compartments]
    seasonal = ["periodic_R0"] * any(point.periodic for _, point in result.points)
    rows: list[list[object]] = [[*_COLUMNS, *states, *seasonal]]
    for value, point in result.points:
        last = [point.periodic and point.periodic.R0] * len(seasonal)
        for number, e in enumerate(point.equilibria, 1):
            verdicts = [e.kind, e.verdict, e.well_mixed, e.instability, e.growth, e.piece]
            rows.append([value, point.R0, number, *verdicts, *e.state.values(), *last])
        if not point.equilibria:
            rows.append([value, point.R0, *[None] * (len(_COLUMNS) + len(states) - 2), *last])
    return "".join(map(csv_line, rows))


def _thresholds(result: Sweep) -> str:
    rows = [(each.value, each.kind, each.description) for each in result.thresholds]
    return "".join(map(csv_line, [("value", "kind", "description"), *rows]))
