"""The folder that `sweep` writes. A file is replaced only if it is just as an earlier sweep left it."""

import hashlib
import json
from pathlib import Path

from fem_epi.analysis.sweep import Sweep
from fem_epi.case.case import Case
from fem_epi.errors import InputError
from fem_epi.files import read_text, write_atomically
from fem_epi.output.csv_text import csv_line

FORMAT = 1
RECORD = ".fem-epi-sweep.json"
NAMES = ("sweep.csv", "thresholds.csv", "bifurcation.png", "bifurcation.svg")
_COLUMNS = ("value", "R0", "equilibrium", "kind", "verdict", "well_mixed", "instability", "growth", "piece")


def require_free(folder: Path) -> list[str]:
    """Refuse a folder in which our names are taken. Returns the digests of our files that are there."""
    if (folder.exists() or folder.is_symlink()) and not folder.is_dir():
        raise InputError(f"{folder}: is a file, but the sweep needs a folder. Choose another with -o.")
    recorded, digests = _recorded(folder / RECORD), []
    for path in (folder / name for name in NAMES):
        if path.is_file() and not path.is_symlink() and (digest := _digest(path.read_bytes())) in recorded:
            digests.append(digest)
        elif path.exists() or path.is_symlink():
            raise InputError(
                f"{path}: was not written by a sweep, or has been changed since, so it is left alone. "
                "Move it away, or choose another folder with -o."
            )
    return digests


def _recorded(path: Path) -> list[str]:
    if not path.exists():
        return []
    try:
        record = json.loads(read_text(path, 10**5))
        found = int(record["format"])
        digests = list(record["sha256"]) if found <= FORMAT else []
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"{path}: is damaged. Remove it, or choose another folder with -o.") from None
    if found > FORMAT:
        raise InputError(f"{path}: has format {found}; this version reads format {FORMAT}. Upgrade fem-epi.")
    return digests


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def write_sweep(result: Sweep, case: Case, folder: Path) -> list[Path]:
    from fem_epi.output.sweep_figure import bifurcation_diagram

    contents = [
        _points(result, case).encode(),
        _thresholds(result).encode(),
        *bifurcation_diagram(result, case),
    ]
    # The record goes first and keeps the old digests, so that an interrupted sweep can be run again.
    record = {"format": FORMAT, "sha256": [*require_free(folder), *map(_digest, contents)]}
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / RECORD, json.dumps(record).encode())
    for name, data in zip(NAMES, contents, strict=True):
        write_atomically(folder / name, data)
    return [folder / name for name in NAMES]


def _points(result: Sweep, case: Case) -> str:
    """One row for each equilibrium at each value."""
    states = [f"state.{name}" if name in _COLUMNS else name for name in case.compartments]
    rows: list[list[object]] = [[*_COLUMNS, *states]]
    for value, point in result.points:
        for number, e in enumerate(point.equilibria, 1):
            verdicts = [e.kind, e.verdict, e.well_mixed, e.instability, e.growth, e.piece]
            rows.append([value, point.R0, number, *verdicts, *e.state.values()])
        if not point.equilibria:
            rows.append([value, point.R0, *[None] * (len(rows[0]) - 2)])
    return "".join(map(csv_line, rows))


def _thresholds(result: Sweep) -> str:
    rows = [(each.value, each.kind, each.description) for each in result.thresholds]
    return "".join(map(csv_line, [("value", "kind", "description"), *rows]))
