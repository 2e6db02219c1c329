"""Redraws the README's picture: python docs/images/lombardy.py [the demo's output folder]."""

import sys
from pathlib import Path

import numpy as np

from fem_epi import load_case, load_result, simulate
from fem_epi.files import shipped_folder
from fem_epi.presentation.figures.drawing import plain_numbers
from fem_epi.presentation.figures.frames import scale_for, site_frames
from fem_epi.presentation.figures.labels import Labels
from fem_epi.presentation.figures.maps import Atlas, colour_bar
from fem_epi.presentation.figures.panels import panels_of
from fem_epi.presentation.style import COLOURS, GREY, styled_figure

SHARES = (1 / 12, 5 / 24, 1 / 2, 3 / 4)  # of the run, for the four maps
DISTRICTS = ("Lodi", "Cremona", "Milano", "Bergamo", "Brescia")

demo = shipped_folder() / "cases" / "lombardy-outbreak"
result = load_result(sys.argv[1]) if sys.argv[1:] else simulate(load_case(demo))
assert result.mesh is not None
labels = Labels.of(result)
infectious = site_frames(result, ["I"], len(result.times)).values["I"]
atlas, scale = Atlas(panels_of(result.mesh, labels), labels), scale_for(infectious)
steps = np.round(np.array(SHARES) * (len(result.times) - 1)).astype(int)

with styled_figure(10, 4.7) as figure:
    upper, lower = figure.subfigures(2, height_ratios=[3, 2], squeeze=False)[:, 0]
    maps, curves = upper.subplots(1, len(steps)), lower.subplots()
    for axes, step in zip(maps, steps, strict=True):
        atlas.paint(axes, 0, infectious[step], scale)
        axes.set_title(f"day {result.times[step]:g}")
        axes.set_axis_off()
        curves.axvline(result.times[step], color=GREY, linewidth=0.6, linestyle=":", clip_on=False)
    colour_bar(upper, maps, scale, "infectious people per km²")
    counts = np.array([result.regions[name]["I"] for name in DISTRICTS])
    for name, count, colour in zip(DISTRICTS, counts, COLOURS, strict=False):
        curves.plot(result.times, count, color=colour, label=name)
    curves.set(xlabel="day", ylabel="infectious people", xlim=(0, result.times[-1]), ylim=(0, None))
    plain_numbers(curves.yaxis, counts)
    curves.legend(loc="center left", bbox_to_anchor=(1.005, 0.5))
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=150, pil_kwargs={"optimize": True})
