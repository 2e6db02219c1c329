"""A fit's draws, with the forecast's drift, in the form in which `compare` runs them without the data."""

import base64
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.errors import InputError
from fem_epi.files import read_text
from fem_epi.fitting.bands import Predictions
from fem_epi.fitting.drift import Drift
from fem_epi.fitting.rows import Rows
from fem_epi.model.expressions import words_in
from fem_epi.strict_json import dumps, plain

FORMAT = 1
NAME = "futures.json"
_FEW_UNKNOWNS, _DRAWS_OF_FEW, _DRAWS_OF_MANY = 30, 4000, 1000


@dataclass(frozen=True, eq=False)
class Futures:
    """Equally likely values of the fitted numbers, and of the factors by which rates drift after the data.

    Attributes:
        entries: [parameters] in which each of those numbers is a constant of its own, at its estimate.
        fitted: the entries of the fitted case that these replace.
        labels: for each constant, its name as users see it; empty for a factor of the drift.
        draws: (draws, constants), in the order of `labels`.
        end: the time up to which rates drift; None if none does.
    """

    entries: dict[str, Any]
    fitted: dict[str, Any]
    labels: dict[str, str]
    draws: Floats
    end: float | None

    def replacing(self, parameters: Mapping[str, Any]) -> dict[str, Any]:
        """Returns the entries that make these `parameters` follow the draws. One that was changed is left."""
        pending = [name for name, entry in self.fitted.items() if _same(parameters.get(name), entry)]
        found: dict[str, Any] = {}
        while pending:
            if (name := pending.pop()) not in found:
                found[name] = self.entries[name]
                pending += sorted(set(_words(found[name])) & self.entries.keys() - self.fitted.keys())
        return found

    def stored(self) -> bytes:
        """Returns the contents of futures.json."""
        numbers = base64.b64encode(self.draws.astype("<f8").tobytes()).decode()
        return f"{dumps({'format': FORMAT, **vars(self), 'draws': numbers})}\n".encode()


def futures_of(predictions: Predictions, ahead: Rows) -> Futures:
    """Draws from a fit as its forecast does. `ahead` are the rows after the fitted ones, up to the end."""
    problem, point = predictions.problem, predictions.best.point
    unknowns = problem.unknowns
    count = _DRAWS_OF_FEW if len(unknowns) <= _FEW_UNKNOWNS else _DRAWS_OF_MANY
    rewritten, draws, end = (
        unknowns.parameters,
        list(map(unknowns.constants, predictions.points(count))),
        None,
    )
    if len(ahead):
        drift = Drift(problem, predictions.best, ahead.end)
        draws = [
            draw | path for draw, path in zip(draws, drift.paths(count, predictions.random), strict=True)
        ]
        rewritten = drift.parameters
    if any(each.previous is not None for each in unknowns):
        end = problem.case.require_time().end
    names = {each.constant: each.name for each in unknowns}
    labels, fitted = {name: names.get(name, "") for name in draws[0]}, unknowns.fitted_parameters(point)
    entries = {
        name: entry
        for name, entry in (rewritten | unknowns.constants(point)).items()
        if name in labels or name not in fitted or not _same(entry, fitted[name])
    }
    numbers = np.array([[draw[name] for name in labels] for draw in draws])
    return Futures(entries, {name: fitted[name] for name in entries if name in fitted}, labels, numbers, end)


def read_futures(folder: Path) -> Futures | None:
    """Returns the draws in a fit's folder; None if it has none."""
    if not (path := folder / NAME).exists():
        return None
    try:
        record = json.loads(read_text(path, 10**9))
        if (found := int(record["format"])) <= FORMAT:
            entries, fitted, labels = (dict(record[key]) for key in ("entries", "fitted", "labels"))
            draws = np.frombuffer(base64.b64decode(record["draws"]), "<f8").reshape(-1, len(labels))
            if not len(draws) or not np.isfinite(draws).all() or {*fitted, *labels} - entries.keys():
                raise ValueError
            return Futures(entries, fitted, labels, draws, record["end"] and float(record["end"]))
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
        raise InputError(f"{path}: is damaged. Remove it, and run `fem-epi fit --resume` again.") from None
    raise InputError(f"{path}: has format {found}; this version reads format {FORMAT}. Upgrade fem-epi.")


def _same(first: Any, second: Any) -> bool:
    return first is second or bool(plain(first) == plain(second))


def _words(entry: Any) -> Iterator[str]:
    if isinstance(entry, Mapping | list | tuple):
        for part in entry.values() if isinstance(entry, Mapping) else entry:
            yield from _words(part)
    elif isinstance(entry, str):
        yield from words_in(entry)
