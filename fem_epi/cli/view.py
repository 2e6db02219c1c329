"""Show a run in a window with a time slider, or save a picture or an animation of it."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

from fem_epi.cli.common import print_json
from fem_epi.cli.mapped import add_map_arguments, chosen_map
from fem_epi.cli.stored_run import (
    add_run_arguments,
    changes_since,
    output_folder,
    run_time,
)
from fem_epi.errors import InputError

if TYPE_CHECKING:
    from fem_epi.output.result import Result

EXAMPLE = "fem-epi view outbreak --compartment I --save outbreak.gif"
_WINDOW = (1000, 750)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_run_arguments(parser)
    add_map_arguments(parser)
    parser.add_argument("--save", type=Path, metavar="FILE", help="a .png or a .gif; needs no display")
    parser.add_argument("--time", metavar="TIME", help="a number or a date; default: when it peaks")
    parser.add_argument(
        "--log", action=argparse.BooleanOptionalAction, help="a log scale; default: if densities span decades"
    )


def execute(arguments: argparse.Namespace) -> None:
    from fem_epi.output.loading import load_result
    from fem_epi.presentation.figures.labels import Labels
    from fem_epi.presentation.viewer_files import SIZES, require_picture_path, save
    from fem_epi.presentation.viewer_probe import require_rendering

    path = arguments.save
    if path:
        require_picture_path(path)
    animated = bool(path) and path.suffix.lower() == ".gif"
    if animated and arguments.time is not None:
        raise InputError("--time picks one moment, and a .gif shows them all. Leave it out, or save a .png.")
    result = load_result(output_folder(arguments))
    if result.mesh is None:
        raise InputError(
            f"{arguments.case}: a well-mixed model has no map. `fem-epi report` draws its curves."
        )
    mapped = chosen_map(result, arguments)
    step = mapped.peak if arguments.time is None else _step(result, arguments.time)
    changes_since(result, arguments)
    require_rendering(window=not path)

    from fem_epi.presentation.viewer import Scene

    labels = Labels.of(result, arguments.time_unit, arguments.length_unit)
    scene = Scene(mapped, labels, arguments.log, SIZES[path.suffix.lower()] if path else _WINDOW, not path)
    try:
        scene.show_step(step)
        if path:
            save(scene, path)
        else:
            scene.open_window()
    finally:
        scene.plotter.close()
    t = None if animated else result.times[scene.step]
    if arguments.json:
        print_json({"file": path, "compartment": mapped.name, "t": t, **vars(scene.scale)})
    elif path:
        print(f"Wrote {mapped.title} {'through time' if t is None else f'at {labels.moment(t)}'} to {path}.")


def _step(result: "Result", typed: str) -> int:
    time = run_time(result, typed, "--time")
    if not 0 <= time <= result.times[-1] * (1 + 1e-9):
        raise InputError(f"--time: the run covers t = 0 to {result.times[-1]:g}. Give a time in that range.")
    return int(abs(result.times - time).argmin())
