"""What a fit found."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.fitting.backtest import Forecast
from fem_epi.fitting.bands import Bands
from fem_epi.fitting.rows import WHOLE, Rows

FORMAT = 1  # of fit.json and the folder's tables


@dataclass(frozen=True, eq=False)
class Curves:
    """The rows that were fitted and those after them, with what the model says of each."""

    rows: Rows
    fitted: Any  # a mask
    bands: Bands
    residuals: Floats  # Pearson's; NaN where not fitted
    regions: list[str]

    def place(self, region: int) -> str:
        return "" if region == WHOLE else self.regions[region]


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """Get one from `fit`.

    Public are `case`, the fitted case; `summary`, which is what `fem-epi fit --json` prints; and the
    properties, which are entries of it. The others may change.
    """

    case: Case
    summary: dict[str, Any]
    curves: Curves
    draws: dict[str, Floats] | None  # a column for each unknown
    weights: Floats | None
    backtest: tuple[Rows, list[Forecast]] | None

    def __repr__(self) -> str:
        return f"<Fit of {self.case.title!r}: {self.summary['headline']}>"

    @property
    def converged(self) -> bool:
        return bool(self.summary["converged"])

    @property
    def log_likelihood(self) -> float:
        return float(self.summary["log_likelihood"])

    @property
    def r_squared(self) -> float | None:
        return self.summary["r_squared"]

    @property
    def parameters(self) -> dict[str, dict[str, Any]]:
        """The `value`, `error` and 95% `interval` of each. What has no limit is infinite."""
        return self.summary["parameters"]

    @property
    def undetermined(self) -> list[str]:
        return self.summary["undetermined"]

    @property
    def warnings(self) -> list[str]:
        return self.summary["warnings"]


def r_squared(observed: Floats, means: Floats) -> float | None:
    spread = np.sum((observed - observed.mean()) ** 2)
    return float(1 - np.sum((observed - means) ** 2) / spread) if spread else None
