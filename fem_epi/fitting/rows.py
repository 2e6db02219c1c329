"""All the data of a fit as one table of periods."""

import math
import zlib
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fem_epi.arrays import Floats, Indices, Mask
from fem_epi.fitting.observed import Observed
from fem_epi.fitting.periods import SLACK, usual_spacing

WHOLE = -1  # the region of a row about the whole domain
_MOST_AHEAD = 400  # rows added past the data, for each district
_COLUMNS = ("series", "region", "begin", "end", "value", "margin")


@dataclass(frozen=True)
class Series:
    """One [[fit.data]] table. `adds_up` says that its rows are sums over periods, and not levels."""

    name: str
    observed: Observed
    noise: str
    adds_up: bool


@dataclass(frozen=True, eq=False)
class Rows:
    """Each array has an entry for each row. `begin` is NaN for a level, and `value` past the data.

    A suppressed count lies within `margin` of `value`. The margin of any other row is 0.
    """

    all_series: tuple[Series, ...]
    series: Indices
    region: Indices
    begin: Floats
    end: Floats
    value: Floats
    margin: Floats

    @classmethod
    def of(cls, all_series: tuple[Series, ...], rows: list[tuple[Any, ...]]) -> Self:
        """Builds the table from tuples in the order of its arrays. The margin may be left off."""
        columns = np.array([(*row, 0.0)[: len(_COLUMNS)] for row in rows], float).reshape(-1, len(_COLUMNS)).T
        return cls(all_series, columns[0].astype(int), columns[1].astype(int), *columns[2:])

    def __len__(self) -> int:
        return len(self.end)

    def __getitem__(self, chosen: Any) -> Self:
        return replace(self, **{name: getattr(self, name)[chosen] for name in _COLUMNS})

    @property
    def ranged(self) -> Mask:
        """Marks the rows that are known only to lie between `low` and `high`."""
        return self.margin > 0

    @property
    def low(self) -> Floats:
        return self.value - self.margin

    @property
    def high(self) -> Floats:
        return self.value + self.margin

    @property
    def checksum(self) -> int:
        """Margins enter only if there are any, so that a fit stored without them can be resumed."""
        columns = [getattr(self, name) for name in _COLUMNS[: None if self.ranged.any() else -1]]
        return zlib.crc32(np.nan_to_num(np.array(columns, "<f8"), nan=-1).tobytes())

    def skill(self, means: Floats) -> float | None:
        """The share of the squared error of a flat mean for each series and district that `means` remove.

        It is below 0 where the flat means fit better, and None where they fit exactly.
        """
        flat = sum(np.var(self.value[own]) * len(own) for own in self.curves().values())
        return float(1 - np.sum((self.value - means) ** 2) / flat) if flat else None

    def seen_by(self, time: float) -> Any:
        """A mask of the rows that have a value and end no later than `time`."""
        return (self.end <= time * (1 + SLACK)) & ~np.isnan(self.value)

    def curves(self) -> dict[tuple[int, int], Indices]:
        """The rows of each series and region, in the order of time."""
        found: dict[tuple[int, int], list[int]] = {}
        for row in np.lexsort((self.end, self.region, self.series)):
            found.setdefault((int(self.series[row]), int(self.region[row])), []).append(row)
        return {curve: np.array(rows) for curve, rows in found.items()}

    def continued(self, end: float) -> Self:
        """Adds rows with no value, from the last of each series up to `end` at its usual spacing."""
        rows = list(zip(*(getattr(self, name) for name in _COLUMNS), strict=True))
        for (series, region), own in self.curves().items():
            spacing, last = usual_spacing(self.end[own]), self.end[self.series == series].max()
            count = 0 if math.isnan(spacing) else int((end - last) / spacing + SLACK)
            for step in range(min(count, _MOST_AHEAD)):
                begin = last + step * spacing if self.all_series[series].adds_up else math.nan
                rows.append((series, region, begin, min(last + (step + 1) * spacing, end), math.nan))
        return self.of(self.all_series, sorted(rows, key=lambda row: (row[0], row[1], row[3])))
