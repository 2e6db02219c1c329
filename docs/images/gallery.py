"""Redraws the gallery's pictures: python docs/images/gallery.py RUNS [CASE ...].

RUNS is a folder for the cases' outputs. Those that it holds already are not run again.
"""

import io
import sys
from pathlib import Path
from typing import Any

from PIL import Image

from fem_epi import fit, load_case, load_result, make_case, simulate, sweep
from fem_epi.case.examples import examples
from fem_epi.output.result import Result
from fem_epi.presentation.figures.drawing import Drawing
from fem_epi.presentation.figures.frames import site_frames
from fem_epi.presentation.figures.labels import Labels, infected
from fem_epi.presentation.figures.maps import Atlas
from fem_epi.presentation.figures.panels import is_interval, panels_of
from fem_epi.presentation.figures.space_time import surface
from fem_epi.presentation.fit.figures import curves_of, data_figure
from fem_epi.presentation.style import rendered
from fem_epi.presentation.sweep_figure import bifurcation_diagram
from fem_epi.presentation.sweep_plane import plane_diagram
from fem_epi.presentation.sweep_states import states_figure

BOX = (760, 560)  # pixels
COLOURS = 128
FRAMES = 151
FITTED = ("boarding-school", "sardinia-simulated")
PUSHED: dict[str, Any] = {
    "model": {
        "compartments": ["S", "I"],
        "infected": ["I"],
        "flows": ["-> S: 1", "S ->: S", "S -> I: beta*S*I^2", "I ->: gamma*I"],
    },
    "parameters": {"beta": 150, "gamma": 5},
}
ON_A_LINE = {"parameters": {"beta": 10, "gamma": 1.5}, "diffusion": {"S": 20, "I": 1}}
ALLEN = {
    "model": "sis-allen",
    "domain": {"interval": [0, 1], "cells": 60},
    "parameters": {"beta": "1 + 0.8*cos(pi*x)", "gamma": 1.1},
    "diffusion": {"S": 1, "I": 0.1},
    "initial": {"S": 0.9, "I": 0.1},
}
DIAGRAMS: dict[str, Any] = {  # the tables, the ranges, and the values whose states are drawn
    "branches-cycles": (PUSHED, {"beta": range(150, 161, 2)}, ()),
    "branches-pattern": (
        PUSHED | ON_A_LINE | {"domain": {"interval": [0, 3.5], "cells": 100}},
        {"beta": (5, 10, 20)},
        (),
    ),
    "branches-plane": (PUSHED, {"beta": (5, 150), "gamma": (1, 5)}, ()),
    "branches-allen": (ALLEN, {"diffusion.I": (0.001, 0.01, 0.1, 1, 10)}, ()),
    "branches-allen-states": (ALLEN, {"diffusion.S": (1e-4, 1e-3, 0.01, 0.1, 1)}, (1e-4, 0.01, 1)),
}


def diagram(name: str) -> bytes:
    tables, ranges, drawn = DIAGRAMS[name]
    case = make_case(**tables)
    if len(ranges) == 2:
        return plane_diagram(sweep(case, tuple(ranges), list(ranges.values())), case)["diagram.png"]
    result = sweep(case, *next(iter(ranges.items())), branches=True)
    if drawn:
        return states_figure(result, case, drawn)["states.png"]
    return bifurcation_diagram(result, case)["bifurcation.png"]


def picture(name: str, folder: Path) -> bytes:
    if name in DIAGRAMS:
        return diagram(name)
    case = load_case(examples()[name])
    if name in FITTED:
        with data_figure(fitted := fit(case), curves_of(fitted)) as figure:
            return rendered(figure, "png")
    return densities(load_result(folder) if folder.exists() else simulate(case, folder)).files["png"]


def densities(result: Result) -> Drawing:
    assert result.mesh is not None
    labels = Labels.of(result)
    name = "I" if "I" in result.compartments else infected(result)[0]
    frames = site_frames(result, [name], FRAMES)
    if is_interval(result.mesh):
        return surface(result.mesh, frames, name, labels)
    return Atlas(panels_of(result.mesh, labels), labels).snapshots(frames, name)


runs, *names = sys.argv[1:]
for name in names or [*(name for name in examples() if "/" not in name), *DIAGRAMS]:
    image = Image.open(io.BytesIO(picture(name, Path(runs, name)))).convert("RGB")
    image.thumbnail(BOX, Image.Resampling.LANCZOS)
    image.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(
        Path(__file__).with_name(f"{name}.png"), optimize=True
    )
