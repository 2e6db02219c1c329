"""`fem-epi view`. Whatever renders does so in a child process, as it would for a user."""

import json
import os
import subprocess
import sys

import matplotlib
import numpy as np
import pytest
from PIL import Image

from fem_epi.presentation import viewer_probe
from tests.builders import start_program, write_case
from tests.output.stored_runs import store_recovery

NO_DISPLAY = {key: value for key, value in os.environ.items() if key != "DISPLAY"}
BOX = {"box": [[0, 0, 0], [2, 1, 1]], "cells": [4, 3, 3]}
# Once the real window is up, this drags its sliders and presses a key, through VTK's own events.
USER = """
import json, sys
import pyvista
from fem_epi.cli.main import main
from fem_epi.presentation.viewer import Scene

def use(scene):
    events, (width, height) = scene.plotter.iren.interactor, scene.plotter.window_size
    def drag(*places):
        for (x, y), event in zip(places, ("LeftButtonPress", "MouseMove", "LeftButtonRelease")):
            events.SetEventInformation(int(x * width), int(y * height))
            events.InvokeEvent(event + "Event")
    drag((0.215, 0.07), (0.79, 0.07), (0.79, 0.07))
    events.SetKeySym("Left")
    events.InvokeEvent("KeyPressEvent")
    drag((0.095, 0.82), (0.145, 0.82), (0.145, 0.82))
    cut = scene._slices[0]
    print(json.dumps([scene.step, cut.points[:, 0].tolist(), cut["density"].tolist()]))

opening, showing = Scene.open_window, pyvista.Plotter.show
def open_window(scene):
    pyvista.Plotter.show = lambda plotter: (showing(plotter, interactive_update=True), use(scene))
    opening(scene)
Scene.open_window = open_window
sys.exit(main(["view", sys.argv[1]]))
"""


@pytest.fixture(scope="module")
def flat(tmp_path_factory):
    folder = tmp_path_factory.mktemp("flat")
    store_recovery(folder, {"rectangle": [[0, 0], [2, 1]], "cells": [12, 6]}, start="2 + x")
    return folder


def saved(need, folder, *flags):
    child = start_program("view", folder, "--json", "--save", *flags, env=NO_DISPLAY)
    out, err = child.communicate(timeout=300)
    need("no working OpenGL" not in err, "OpenGL (Debian: libosmesa6)")
    assert (child.returncode, err) == (0, "")
    return json.loads(out)


def level_at_centre(image):
    colours = matplotlib.colormaps["viridis"](np.arange(256), bytes=True)[:, :3].astype(int)
    distances = np.abs(colours - image.convert("RGB").getpixel((image.width // 2, image.height // 2))).sum(
        axis=1
    )
    assert distances.min() <= 12
    return distances.argmin() / 255


def test_an_animation_needs_no_display_and_keeps_one_scale(need, flat, tmp_path):
    told = saved(need, flat, tmp_path / "a.gif")
    low, high = 2 * np.exp(-2), 4
    assert (told["low"], told["high"]) == pytest.approx((low, high), rel=1e-5)
    with Image.open(tmp_path / "a.gif") as image:
        assert image.n_frames == 5
        for step in range(5):
            image.seek(step)
            assert level_at_centre(image) == pytest.approx(
                (3 * np.exp(-step / 2) - low) / (high - low), abs=0.02
            )


@pytest.mark.slow
def test_a_picture_on_a_log_scale_replaces_our_earlier_one(need, flat, tmp_path):
    saved(need, flat, tmp_path / "a.png", "--compartment", "R")
    assert saved(need, flat, tmp_path / "a.png", "--log", "--time", "1.2")["t"] == 1
    with Image.open(tmp_path / "a.png") as image:
        assert level_at_centre(image) == pytest.approx((np.log(1.5) + 1.5) / (np.log(2) + 2), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("domain", [{"interval": [0, 2], "cells": 10}, BOX])
def test_curves_and_slices_move(need, tmp_path, domain):
    store_recovery(tmp_path, domain, end=1)
    saved(need, tmp_path, tmp_path / "a.gif")
    with Image.open(tmp_path / "a.gif") as image:
        first = np.asarray(image.convert("RGB"))
        image.seek(1)
        assert (first != np.asarray(image.convert("RGB")))[100:].any(axis=2).sum() > 2000


@pytest.mark.slow
def test_the_window_has_sliders_for_time_and_slices(virtual_display, tmp_path):
    store_recovery(tmp_path, BOX, start="2 + x")
    command = [*virtual_display, sys.executable, "-c", USER, tmp_path]
    step, x, density = json.loads(subprocess.check_output(command, timeout=300))
    assert step == 3 and 1.5 < min(x) == pytest.approx(max(x))
    assert density == pytest.approx((2 + np.array(x)) * np.exp(-1.5), rel=1e-4)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems always have a display")
def test_without_a_display_it_points_to_save(cli, flat, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    outcome = cli("view", flat)
    assert outcome.status == 2 and "--save" in outcome.err


def test_where_opengl_kills_the_process_it_says_what_to_install(cli, flat, tmp_path, monkeypatch):
    monkeypatch.setattr(viewer_probe, "_TRIAL", "import os, signal; os.kill(os.getpid(), signal.SIGTERM)")
    outcome = cli("view", flat, "--save", tmp_path / "a.png")
    assert (
        outcome.status == 2 and "apt install libosmesa6" in outcome.err and not (tmp_path / "a.png").exists()
    )


def test_bad_input(cli, flat, tmp_path):
    Image.new("RGB", (2, 2)).save(tmp_path / "mine.png")
    for flags, words in [
        (["--save", tmp_path / "mine.png"], "did not write it"),
        (["--save", tmp_path / "a.mp4"], ".gif"),
        (["--save", tmp_path / "no" / "a.png"], "no folder"),
        (["--save", tmp_path / "a.gif", "--time", "1"], "shows them all"),
        (["--time", "5"], "t = 0 to 4"),
        (["--compartment", "r"], "Did you mean 'R'?"),
    ]:
        outcome = cli("view", flat, *flags)
        assert outcome.status == 2 and words in outcome.err
    mixed = write_case(tmp_path, 'model = "si"\nparameters.beta = 1\ninitial.S = 1\ntime.end = 1')
    cli("run", mixed)
    assert "fem-epi report" in cli("view", mixed).err
