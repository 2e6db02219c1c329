"""The densities at a bounded number of output times, and one colour scale for all of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.colors import LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

from fem_epi.arrays import Floats, Indices
from fem_epi.output.result import Result, site_state
from fem_epi.presentation.outcome import people, summed

COLOUR_MAP = "viridis"
_DECADES = 4  # whole ones under the peak of a log scale
_MOST_VALUES = 30_000_000  # read from disk and held at once
_FEWEST_FRAMES = 7
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


@dataclass(frozen=True)
class Scale:
    """Values under `low` take its colour, so that a log scale can show zeros."""

    low: float
    high: float
    log: bool

    @property
    def colours(self) -> str:
        """The name of its colour map: blue to red about 0 for values of both signs."""
        return "RdBu_r" if self.low < 0 else COLOUR_MAP

    @property
    def norm(self) -> Normalize:
        return (LogNorm if self.log else Normalize)(self.low, self.high)

    def clipped(self, values: Floats) -> Floats:
        return np.clip(values, self.low, self.high)

    def fractions(self, values: Floats) -> Floats:
        """From 0 at `low` to 1 at `high`."""
        warp = np.log if self.log else np.asarray
        return (warp(self.clipped(values)) - warp(self.low)) / (warp(self.high) - warp(self.low))


def scale_for(values: Floats, log: bool | None = None) -> Scale:
    """Returns a colour scale. By default it is logarithmic if a linear one would leave most blank."""
    if (blank := np.isnan(values)).any():
        values = np.where(blank, 0.0 if blank.all() else np.nanmin(values), values)
    low, high = float(values.min()), float(values.max())
    if low < -max(high / 100, 1e-290):
        return centred(values)
    if high < 1e-290:
        return Scale(0.0, 1.0, False)
    if high - low <= 1e-9 * high:  # rounding noise must not look like a pattern
        return Scale(0.9 * high, 1.1 * high, bool(log))
    if log is None:
        peaks = values.max(axis=0)
        log = bool(np.median(peaks[peaks > 0]) < high / 15 or np.median(values.max(axis=1)) < high / 100)
    if log:
        return Scale(max(low, 10.0 ** (math.floor(math.log10(high)) - _DECADES)), high, True)
    return Scale(low if low > high / 100 else 0.0, high, False)


def centred(values: Floats) -> Scale:
    """Returns a linear scale with 0 in its middle, for changes."""
    largest = float(np.abs(np.nan_to_num(values)).max()) or 1.0
    return Scale(-largest, largest, False)


def ticks(scale: Scale) -> list[tuple[float, str]]:
    """Round values, each with its place along the scale."""
    values = np.array(MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(scale.low, scale.high))
    if scale.log and scale.high > 20 * scale.low:
        values = 10.0 ** np.arange(np.floor(np.log10(scale.low)), np.log10(scale.high))
    inside = [v for v in values if scale.low - 1e-12 * abs(scale.low) <= v <= scale.high * (1 + 1e-12)]
    return [(round(float(scale.fractions(value)), 5), tick_label(value)) for value in inside]


def tick_label(value: float) -> str:
    if value == 0 or 1e-3 <= abs(value) < 1e7:
        return f"{value:,.10g}"
    digits, exponent = f"{value:.8e}".split("e")
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    return power if float(digits) == 1 else f"{float(digits):.9g}×{power}"


@dataclass(frozen=True, eq=False)
class Frames:
    """Some outputs of a run: their times, their numbers, and a (times, sites) array for each name."""

    times: Floats
    steps: Indices
    values: dict[str, Floats]


def frame_steps(result: Result, most: int) -> Indices:
    """Chooses at most `most` outputs, fewer on a large mesh, with the first, the last and the peak."""
    sites = len(result.mesh.sites) if result.mesh else 1
    affordable = _MOST_VALUES // (sites * len(result.compartments))
    steps = evenly(len(result.times), min(most, max(_FEWEST_FRAMES, affordable)))
    peak = int(summed(result.totals, people(result).infected).argmax())
    if peak not in steps and len(steps) > 2:
        steps[1 + np.argmin(np.abs(steps[1:-1] - peak))] = peak
    return steps


def site_frames(result: Result, names: Sequence[str], most: int) -> Frames:
    """Reads the densities of some compartments at the outputs that `frame_steps` chooses."""
    steps, sites = frame_steps(result, most), len(result.mesh.sites) if result.mesh else 1
    columns = [result.compartments.index(name) for name in names]
    values = np.empty((len(names), len(steps), sites))
    for row, step in enumerate(steps):
        values[:, row] = site_state(result, int(step)).T[columns]
    return Frames(result.times[steps], steps, dict(zip(names, values, strict=True)))


def evenly(length: int, most: int) -> Indices:
    """Up to `most` indices under `length` with one stride, and the last."""
    stride = max(1, math.ceil((length - 1) / (most - 1)))
    return np.unique(np.append(np.arange(0, length, stride), length - 1))
