"""Where draws come from: the ranges of [uncertain], or a fit."""

import math
import numbers
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special
from scipy.stats import qmc

from fem_epi.arrays import Floats
from fem_epi.case.building import vary
from fem_epi.case.case import Case
from fem_epi.errors import InputError, located, suggestion
from fem_epi.fitting.futures import Futures
from fem_epi.fitting.priors import Z95
from fem_epi.model.expressions import parse, parse_number
from fem_epi.strict_json import plain
from fem_epi.toml_tables import Table, as_list, as_table, shown
from fem_epi.words import listed

KINDS = ("range", "log_range", "interval")
MOST_DRAWS = 2**20
_EDGE = 1e-12  # keeps a normal's quantile finite


@dataclass(frozen=True)
class Range:
    """One uncertain number.

    Attributes:
        name: as typed: beta, or a key such as diffusion.I.
        constant: the parameter that takes its draws.
        value: the case's own.
    """

    name: str
    constant: str
    kind: str
    low: float
    high: float
    value: float

    @property
    def path(self) -> list[str]:
        return self.name.split(".") if "." in self.name else ["parameters", self.name]

    def quantile(self, shares: Floats) -> Floats:
        """Returns the values below which these shares of the distribution lie."""
        logarithmic = self.kind == "log_range" or (self.kind == "interval" and self.low > 0)
        low, high = np.log([self.low, self.high]) if logarithmic else (self.low, self.high)
        if self.kind == "interval":
            shares = 0.5 + special.ndtri(np.clip(shares, _EDGE, 1 - _EDGE)) / (2 * Z95)
        values = low + (high - low) * shares
        return np.exp(values) if logarithmic else values


def read_ranges(case: Case) -> list[Range]:
    """Reads [uncertain]."""
    entries = _flattened(as_table(case.document.get("uncertain", {}), "uncertain"), "")
    found = [
        _range(name.removeprefix("parameters.") if name.count(".") == 1 else name, entry, case, at)
        for at, (name, entry) in enumerate(entries)
    ]
    names = [each.name for each in found]
    for name in (name for name in names if names.count(name) > 1):
        raise InputError(f"uncertain.{name}: is given twice. Keep one of them.")
    return found


def _flattened(table: Table, before: str) -> Iterator[tuple[str, Any]]:
    for name, entry in table.items():
        nested = isinstance(entry, Mapping) and entry and all(isinstance(v, Mapping) for v in entry.values())
        if nested and before.count(".") < 20:
            yield from _flattened(entry, f"{before}{name}.")
        else:
            yield before + name, entry


def _range(name: str, entry: Any, case: Case, index: int) -> Range:
    key = f"uncertain.{name}"
    if not isinstance(entry, Mapping) or len(as_table(entry, key, KINDS)) != 1:
        raise InputError(
            f"{key}: give one of range, log_range and interval, as in {name} = {{ range = [0.3, 0.6] }}. "
            f"Found {shown(entry)}."
        )
    ((kind, ends),) = entry.items()
    low, high = (parse_number(end, f"{key}.{kind}") for end in as_list(ends, f"{key}.{kind}", 2))
    if not low < high or not math.isfinite(high - low):
        raise InputError(f"{key}.{kind}: needs two finite numbers, the smaller first. Found {shown(ends)}.")
    if kind == "log_range" and low <= 0:
        raise InputError(f"{key}.log_range: begins at {low:g}, which has no logarithm. Use range.")
    if "." not in name:
        return Range(name, name, kind, low, high, _constant(name, case))
    if (section := name.partition(".")[0]) in ("time", "domain"):
        raise InputError(f"{key}: all draws share [{section}]. Try other values in [scenarios].")
    typed = _at(case.document, name.split("."))
    if not isinstance(typed, str | numbers.Real) or not parse(typed, key).is_number:
        raise InputError(
            f"{key}: the case has no number under that key. Name a parameter, or a key that holds one."
        )
    return Range(name, f"_uncertain_{index}", kind, low, high, parse_number(typed, key))


def _constant(name: str, case: Case) -> float:
    key, typed = f"uncertain.{name}", case.tables.get("parameters", {})
    if case.groups and name in case.groups.parameters:
        raise InputError(
            f"{key}: differs by group. Name one group's, as in {case.groups.members(name)[0]}, or multiply "
            "it by a new parameter and make that uncertain."
        )
    if name not in typed:
        raise InputError(f"{key}: is not a parameter. {suggestion(name, typed)}")
    if name not in case.parameters.constants:
        raise InputError(
            f"{key}: varies in time or space, so one number cannot stand for it. Multiply it by a new "
            "parameter, and make that uncertain."
        )
    return case.parameters.constants[name]


def _at(entry: Any, path: list[str]) -> Any:
    """What a document holds under a key; None if nothing. A number picks from a list, counting from 1."""
    for part in path:
        if isinstance(entry, list | tuple):
            entry = {str(at): item for at, item in enumerate(entry, 1)}
        entry = entry.get(part) if isinstance(entry, Mapping) else None
    return entry


def require_sampling(draws: Any, seed: Any, fewest: int) -> None:
    """Checks what a caller gave for the number of draws, which may be None, and for the seed."""
    if not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise InputError(f"seed: must be a whole number, 0 or more, not {seed!r}.")
    if draws is not None and not (isinstance(draws, numbers.Integral) and fewest <= int(draws) <= MOST_DRAWS):
        raise InputError(f"draws: must be a whole number from {fewest} to {MOST_DRAWS:,}, not {draws!r}.")


def sobol_points(count: int, dimensions: int, seed: int) -> Floats:
    """Returns the first points of a scrambled Sobol' sequence. More points begin with the same ones."""
    engine = qmc.Sobol(dimensions, bits=52, seed=np.random.default_rng(seed))
    return engine.random_base2(math.ceil(math.log2(count)))[:count]


class Uncertainty:
    """All that is drawn for a case: a fit's numbers, and then the ranges of those that it did not fit.

    Attributes:
        constants: the parameters that take the draws.
        labels: their names as users see them; empty for a factor of a fit's drift.
    """

    def __init__(self, case: Case, ranges: list[Range], futures: Futures | None) -> None:
        self._case, self.warnings = case, list[str]()
        self.futures = futures if futures and self._still_fitted(futures) else None
        fitted = self.futures.replacing(case.document["parameters"]) if self.futures else {}
        self.ranges = [each for each in ranges if not self._is_fitted(each, fitted)]
        labels = (self.futures.labels if self.futures else {}) | {r.constant: r.name for r in self.ranges}
        self.constants, self.labels = list(labels), list(labels.values())

    def _still_fitted(self, futures: Futures) -> bool:
        kept = futures.replacing(self._case.document.get("parameters", {}))
        if changed := [name for name in futures.fitted if name not in kept]:
            self.warnings.append(
                f"The fit's draws of {listed(changed)} are not used, since the case has changed it."
            )
        if kept and futures.end is not None and self._case.require_time().end > futures.end * (1 + 1e-9):
            self.warnings.append(
                f"Fitted rates drift only until t = {futures.end:g}, where the forecast ended, so later "
                "intervals are too narrow. Fit again with this time.end."
            )
        return bool(kept)

    def _is_fitted(self, each: Range, fitted: Table) -> bool:
        name = self._bare(each.path[1])
        if found := each.path[0] == "parameters" and name in fitted:
            self.warnings.append(f"uncertain.{each.name} is not used, since the fit has its own draws of it.")
        return found

    def _bare(self, name: str) -> str:
        return self._case.groups.split(name)[0] if self._case.groups else name

    def draws(self, count: int, seed: int) -> Floats:
        """Returns (draws, constants). A fit has only so many."""
        columns = []
        if self.futures:
            stored = self.futures.draws
            columns.append(stored[np.random.default_rng(seed).permutation(len(stored))[:count]])
            count = len(columns[0])
        if self.ranges:
            columns.append(self.from_shares(sobol_points(count, len(self.ranges), seed)))
        return np.hstack(columns)

    def from_shares(self, shares: Floats) -> Floats:
        """Returns the values of the ranges at points of the unit cube."""
        return np.column_stack([each.quantile(own) for each, own in zip(self.ranges, shares.T, strict=True)])

    def prepared(self, case: Case) -> tuple[Case, list[int], list[str]]:
        """Rewrites a scenario so that each drawn number is a constant of its own.

        Returns:
            The case; the indices of the `constants` that it has; and the names that the scenario has fixed.
        """
        base, document = self._case.document, case.document
        entries = self.futures.replacing(document.get("parameters", {})) if self.futures else {}
        fitted = (
            self.futures.replacing(base["parameters"]).keys() & self.futures.fitted if self.futures else ()
        )
        changes = {f"parameters.{name}": entry for name, entry in entries.items()}
        drawn, fixed = set(entries), [name for name in sorted(fitted) if name not in entries]
        for each in self.ranges:
            has_own = _at(base, each.path) is not None  # and else a group's value is in the bare name's entry
            paths = [each.path] if has_own else [each.path, ["parameters", self._bare(each.name)]]
            if any(plain(_at(base, path)) != plain(_at(document, path)) for path in paths):
                fixed.append(each.name)
                continue
            drawn.add(each.constant)
            if each.constant != each.name:
                changes |= {each.name: each.constant, f"parameters.{each.constant}": each.value}
        with located("uncertain"):
            case = vary(case, changes) if changes else case
        return case, [at for at, name in enumerate(self.constants) if name in drawn], fixed
