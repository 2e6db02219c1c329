"""The files of a fit's folder, but for its page and picture."""

import math
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from fem_epi.fitting.result import Fit
from fem_epi.fitting.rows import Rows
from fem_epi.output.csv_text import csv_line
from fem_epi.output.owned_files import OwnedFiles
from fem_epi.strict_json import dumps

PAGE, PICTURE = "fit.html", "fit.png"
NAMES = ("case.toml", "fit.json", "parameters.csv", "fitted.csv", "draws.csv", "backtest.csv", PAGE, PICTURE)
FIT_FILES = OwnedFiles("fit", "|".join(map(re.escape, NAMES)))
_PATH_KEYS = ("model", "mesh", "region", "table", "points", "raster", "commuting")


def stored_files(fit: Fit, folder: Path) -> dict[str, bytes]:
    texts = {
        "case.toml": _case(fit, folder),
        "fit.json": dumps(fit.summary) + "\n",
        "parameters.csv": _parameters(fit),
        "fitted.csv": _fitted(fit),
    }
    if fit.draws is not None and fit.weights is not None:
        columns = [*fit.draws.values(), fit.weights]
        texts["draws.csv"] = _csv([*fit.draws, "(weight)"], zip(*columns, strict=True))
    if fit.backtest is not None:
        texts["backtest.csv"] = _backtest(fit)
    return {name: text.encode(errors="replace") for name, text in texts.items()}


def _case(fit: Fit, folder: Path) -> str:
    def moved(key: str, entry: Any) -> Any:
        """With each path relative to the new folder."""
        if isinstance(entry, Mapping):
            return entry if key == "where" else {name: moved(name, part) for name, part in entry.items()}
        if isinstance(entry, list):
            return [moved(key, part) for part in entry]
        if key in _PATH_KEYS and isinstance(entry, str) and (path := fit.case.folder / entry).is_file():
            return entry if Path(entry).is_absolute() else _relative(path, folder)
        return entry

    heading = (
        f"# Written by `fem-epi fit`, with the fitted values. {' '.join(fit.summary['headline'].split())}"
    )
    printable = "".join(filter(str.isprintable, heading))
    return f"{printable}\n{tomli_w.dumps(moved('', fit.case.document))}"


def _relative(path: Path, folder: Path) -> str:
    path = path.parent.resolve() / path.name
    try:
        return Path(os.path.relpath(path, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.as_posix()


def _parameters(fit: Fit) -> str:
    summary = fit.summary
    remarks = dict.fromkeys(summary["undetermined"], "undetermined") | dict.fromkeys(
        summary["on_bound"], "on a bound"
    )
    entries = [(name, entry, remarks.get(name)) for name, entry in summary["parameters"].items()]
    entries += [(name, entry, "of the noise") for name, entry in summary["noise"].items()]
    entries += [("R0", summary["R0"], "derived")] if summary["R0"] else []
    rows = (
        [name, entry["value"], entry["error"], *entry["interval"], remark] for name, entry, remark in entries
    )
    return _csv(["name", "value", "error", "low", "high", "remark"], rows)


def _fitted(fit: Fit) -> str:
    curves, bands = fit.curves, fit.curves.bands
    part = ["fit" if fitted else "forecast" for fitted in curves.fitted]
    values = {"observed": curves.rows.value, "fitted": bands.middle, "low": bands.low, "high": bands.high}
    return _of_rows(fit, curves.rows, values | {"residual": curves.residuals, "part": part})


def _backtest(fit: Fit) -> str:
    assert fit.backtest is not None
    rows, forecasts = fit.backtest
    names = ("origin", "ahead", "observed", "model", "low", "high", "last_again", "trend")
    columns = {name: [getattr(each, name) for each in forecasts] for name in names}
    return _of_rows(fit, rows[[each.row for each in forecasts]], columns)


def _of_rows(fit: Fit, rows: Rows, values: Mapping[str, Any]) -> str:
    calendar = fit.case.require_time().calendar
    columns = {
        "series": [rows.all_series[index].name for index in rows.series],
        "region": list(map(fit.curves.place, rows.region)),
        "from": rows.begin,
        "t": rows.end,
        **values,
        **({"date": calendar.texts(rows.end)} if calendar.start else {}),
    }
    return _csv(list(columns), zip(*columns.values(), strict=True))


def _csv(header: list[str], rows: Iterable[Iterable[object]]) -> str:
    cells = ([None if isinstance(v, float) and math.isnan(v) else v for v in row] for row in rows)
    return csv_line(header) + "".join(map(csv_line, cells))
