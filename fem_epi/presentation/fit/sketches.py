"""A small drawing of each curve, in plain SVG, since Matplotlib takes too long for hundreds."""

from dataclasses import dataclass

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.fitting.result import Fit
from fem_epi.presentation.fit.figures import Curve, to_usual_period

WIDTH, HEIGHT = 300, 40


@dataclass(frozen=True)
class Sketch:
    """A curve with its largest report, and the SVG points of its data, its fitted line and its band."""

    curve: Curve
    largest: float
    data: str
    line: str
    band: str


def sketch(fit: Fit, curve: Curve) -> Sketch:
    rows, bands, own = fit.curves.rows, fit.curves.bands, curve.rows
    columns = np.array([each[own] for each in (rows.value, bands.middle, bands.low, bands.high)])
    value, middle, low, high = columns * to_usual_period(fit, own)
    known = np.nan_to_num([value, middle])
    bottom, top = min(known.min(), 0), 1.1 * max(known.max(), 0)
    x = 2 + (WIDTH - 4) * (rows.end[own] - rows.end.min()) / (np.ptp(rows.end) or 1)

    def points(across: Floats, values: Floats) -> list[str]:
        y = (HEIGHT - 2 - (HEIGHT - 4) * (values - bottom) / (top - bottom or 1)).clip(0)
        return [f"{a:.1f},{b:.1f}" for a, b in zip(across, y, strict=True) if np.isfinite(b)]

    dots = "".join(f"M{point}h0" for point in points(x, value))
    band = " ".join([*points(x, low), *points(x[::-1], high[::-1])])
    return Sketch(curve, float(np.nan_to_num(columns[0]).max()), dots, " ".join(points(x, middle)), band)
