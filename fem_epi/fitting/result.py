"""What a fit found."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.fitting.backtest import Forecast
from fem_epi.fitting.bands import Bands
from fem_epi.fitting.futures import Futures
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
    """The estimates of a fit, with their intervals and warnings. Get one from `fit`.

    Attributes:
        case: the case with the fitted values, ready for `simulate` or `stability`.
        summary: what `fem-epi fit --json` prints. The properties read it.

    The other attributes may change.
    """

    case: Case
    summary: dict[str, Any]
    curves: Curves
    draws: dict[str, Floats] | None  # a column for each unknown
    weights: Floats | None
    backtest: tuple[Rows, list[Forecast]] | None
    futures: Futures | None = None  # what `compare` runs

    def __repr__(self) -> str:
        return f"<Fit of {self.case.title!r}: {self.summary['headline']}>"

    @property
    def converged(self) -> bool:
        """Whether the search reached an optimum. If not, trust no value or interval."""
        return bool(self.summary["converged"])

    @property
    def log_likelihood(self) -> float:
        """The log-likelihood of the fitted rows at the estimates, without the priors."""
        return float(self.summary["log_likelihood"])

    @property
    def r_squared(self) -> float | None:
        """The share of the fitted rows' variance that the model explains; None if all rows are equal."""
        return self.summary["r_squared"]

    @property
    def skill(self) -> float | None:
        """The share of squared error that the model saves over a flat mean for each series and district.

        Unlike `r_squared`, it gives no credit for knowing which districts are large. None if each is flat.
        """
        return self.summary["skill"]

    @property
    def parameters(self) -> dict[str, dict[str, Any]]:
        """Each free number's `value`, standard `error` and 95% `interval`, which may be infinite."""
        return self.summary["parameters"]

    @property
    def undetermined(self) -> list[str]:
        """The names of the free numbers that the data leave open."""
        return self.summary["undetermined"]

    @property
    def warnings(self) -> list[str]:
        """Every warning that `fem-epi fit` prints: on the fit, the case and the stepper, then on the data."""
        return [*self.summary["warnings"], *self.summary["notes"]]


def r_squared(observed: Floats, means: Floats) -> float | None:
    spread = np.sum((observed - observed.mean()) ** 2)
    return float(1 - np.sum((observed - means) ** 2) / spread) if spread else None
