"""All the data of a fit as one table of periods."""

import math
import zlib
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.fitting.observed import Observed
from fem_epi.fitting.periods import SLACK, usual_spacing

WHOLE = -1  # the region of a row about the whole domain
_MOST_AHEAD = 400  # rows added past the data, for each district


@dataclass(frozen=True)
class Series:
    """One [[fit.data]] table. `adds_up` says that its rows are sums over periods, and not levels."""

    name: str
    observed: Observed
    noise: str
    adds_up: bool


@dataclass(frozen=True, eq=False)
class Rows:
    """Each array has an entry for each row. `begin` is NaN for a level, and `value` past the data."""

    all_series: tuple[Series, ...]
    series: Indices
    region: Indices
    begin: Floats
    end: Floats
    value: Floats

    @classmethod
    def of(cls, all_series: tuple[Series, ...], rows: list[tuple[Any, ...]]) -> Self:
        series, region, begin, end, value = np.array(rows, float).reshape(-1, 5).T
        return cls(all_series, series.astype(int), region.astype(int), begin, end, value)

    def __len__(self) -> int:
        return len(self.end)

    def __getitem__(self, chosen: Any) -> Self:
        columns = ("series", "region", "begin", "end", "value")
        return replace(self, **{name: getattr(self, name)[chosen] for name in columns})

    @property
    def checksum(self) -> int:
        columns = [self.series, self.region, self.begin, self.end, self.value]
        return zlib.crc32(np.nan_to_num(np.array(columns, "<f8"), nan=-1).tobytes())

    def seen_by(self, time: float) -> Any:
        """A mask of the rows that have a value and end no later."""
        return (self.end <= time * (1 + SLACK)) & ~np.isnan(self.value)

    def curves(self) -> dict[tuple[int, int], Indices]:
        """The rows of each series and region, in the order of time."""
        found: dict[tuple[int, int], list[int]] = {}
        for row in np.lexsort((self.end, self.region, self.series)):
            found.setdefault((int(self.series[row]), int(self.region[row])), []).append(row)
        return {curve: np.array(rows) for curve, rows in found.items()}

    def continued(self, end: float) -> Self:
        """With rows that have no value, from the last of each series up to `end` at its usual spacing."""
        rows = list(zip(self.series, self.region, self.begin, self.end, self.value, strict=True))
        for (series, region), own in self.curves().items():
            spacing, last = usual_spacing(self.end[own]), self.end[self.series == series].max()
            count = 0 if math.isnan(spacing) else int((end - last) / spacing + SLACK)
            for step in range(min(count, _MOST_AHEAD)):
                begin = last + step * spacing if self.all_series[series].adds_up else math.nan
                rows.append((series, region, begin, min(last + (step + 1) * spacing, end), math.nan))
        return self.of(self.all_series, sorted(rows, key=lambda row: (row[0], row[1], row[3])))
