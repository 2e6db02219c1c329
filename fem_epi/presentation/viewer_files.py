"""The pictures and animations that `view --save` writes."""

import io
from pathlib import Path
from typing import TYPE_CHECKING

import matplotlib
import numpy as np
from PIL import Image, PngImagePlugin

from fem_epi.errors import InputError
from fem_epi.files import write_atomically
from fem_epi.presentation.figures.frames import evenly

if TYPE_CHECKING:
    from fem_epi.presentation.viewer import Scene

SIZES = {".png": (2000, 1500), ".gif": (880, 660)}
_MARK = "fem_epi view"
_MOST_FRAMES = 151


def require_picture_path(path: Path) -> None:
    """An earlier picture of ours may be replaced; no other file is."""
    if path.suffix.lower() not in SIZES:
        raise InputError(f"--save {path}: end the name in .png for a picture, or .gif for an animation.")
    if not path.parent.is_dir():
        raise InputError(f"--save {path}: there is no folder {path.parent}. Make it, or choose another.")
    if path.is_symlink() or (path.exists() and not _is_ours(path)):
        raise InputError(
            f"--save {path}: exists, and `view` did not write it. Move it, or choose another name."
        )


def _is_ours(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return _MARK.encode() in stream.read(1200)  # in a GIF, the comment follows the palette


def save(scene: "Scene", path: Path) -> None:
    stream = io.BytesIO()
    if path.suffix.lower() == ".png":
        notes = PngImagePlugin.PngInfo()
        notes.add_text("Software", _MARK)
        Image.fromarray(scene.picture()).save(stream, "PNG", pnginfo=notes, dpi=(300, 300))
    else:
        _animate(scene, stream)
    write_atomically(path, stream.getvalue())


def _animate(scene: "Scene", stream: io.BytesIO) -> None:
    def frame(step: int) -> Image.Image:
        scene.show_step(int(step))
        return Image.fromarray(scene.picture())

    # One palette for all frames, or the colour bar would flicker.
    steps = evenly(len(scene.result.times), _MOST_FRAMES)
    samples = np.vstack([np.asarray(frame(step)) for step in steps[evenly(len(steps), 4)]])
    palette = Image.fromarray(samples).quantize(128, Image.Quantize.MAXCOVERAGE)  # for texts and shading
    ramp = matplotlib.colormaps[scene.scale.colours](np.linspace(0, 1, 126), bytes=True)[:, :3]
    palette.putpalette([255, 255, 255, *ramp.ravel().tolist(), *(palette.getpalette() or [])[:384]])
    first, *rest = (frame(step).quantize(palette=palette, dither=Image.Dither.NONE) for step in steps)
    duration = min(400, 10 * round(900 / len(steps)))
    first.save(stream, "GIF", save_all=True, append_images=rest, duration=duration, loop=0, comment=_MARK)
