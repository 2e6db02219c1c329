"""Redraws the gallery's pictures: python docs/images/gallery.py RUNS [CASE ...].

RUNS is a folder for the cases' outputs. Those that it holds already are not run again.
"""

import io
import sys
from pathlib import Path

from PIL import Image

from fem_epi import fit, load_case, load_result, simulate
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

BOX = (760, 560)  # pixels
COLOURS = 128
FRAMES = 151
FITTED = ("boarding-school", "sardinia-simulated")


def picture(name: str, folder: Path) -> bytes:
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
for name in names or [name for name in examples() if "/" not in name]:
    image = Image.open(io.BytesIO(picture(name, Path(runs, name)))).convert("RGB")
    image.thumbnail(BOX, Image.Resampling.LANCZOS)
    image.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(
        Path(__file__).with_name(f"{name}.png"), optimize=True
    )
