"""Redraws the gallery's pictures: python docs/images/gallery.py RUNS [CASE ...].

RUNS is a folder for the cases' outputs. Those that it holds already are not run again.
"""

import io
import sys
from pathlib import Path

from PIL import Image

from fem_epi import load_case, load_result, simulate
from fem_epi.case.examples import examples
from fem_epi.output.result import Result
from fem_epi.presentation.figures.curves import time_series
from fem_epi.presentation.figures.drawing import Drawing
from fem_epi.presentation.figures.frames import read_frames
from fem_epi.presentation.figures.labels import Labels, infected
from fem_epi.presentation.figures.maps import Atlas
from fem_epi.presentation.figures.panels import is_interval, panels_of
from fem_epi.presentation.figures.space_time import surface

BOX = (760, 560)  # pixels
COLOURS = 128
FRAMES = 151


def picture(result: Result) -> Drawing:
    labels = Labels.of(result)
    if result.mesh is None:
        return next(time_series(result, labels))
    name = "I" if "I" in result.compartments else infected(result)[0]
    frames = read_frames(result, [name], FRAMES)
    if is_interval(result.mesh):
        return surface(result.mesh, frames, name, labels)
    return Atlas(panels_of(result.mesh, labels), labels).snapshots(frames, name)


runs, *names = sys.argv[1:]
for name in names or [name for name in examples() if "/" not in name]:
    folder = Path(runs, name)
    result = load_result(folder) if folder.exists() else simulate(load_case(examples()[name]), folder)
    image = Image.open(io.BytesIO(picture(result).files["png"])).convert("RGB")
    image.thumbnail(BOX, Image.Resampling.LANCZOS)
    image.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(
        Path(__file__).with_name(f"{name}.png"), optimize=True
    )
