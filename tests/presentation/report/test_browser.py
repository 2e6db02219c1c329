"""The page in headless Chromium, opened as a local file."""

import os
import shutil
from importlib.util import find_spec

import matplotlib
import numpy as np
import pytest

from fem_epi import read_mesh
from fem_epi.cli.main import main
from fem_epi.files import shipped_folder
from fem_epi.presentation.figures import drawing
from tests.output.stored_runs import EAST, TITLE, WEST, halves, store_recovery

FLAGS = """headless disable-gpu disable-quic no-first-run
disable-background-networking disable-component-update disable-sync"""
COLOUR_AT = """
const canvas = document.querySelectorAll("#stage canvas")[arguments[2]];
const [x, y] = [arguments[0] * canvas.width, (1 - arguments[1]) * canvas.height];
return [...canvas.getContext("2d").getImageData(x, y, 1, 1).data];
"""
VIRIDIS = matplotlib.colormaps["viridis"](np.arange(256), bytes=True).astype(int)


@pytest.fixture(scope="module")
def browser(need):
    need(find_spec("selenium"), "selenium")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = need(shutil.which("chromium"), "Chromium (Debian: chromium)")
    driver = need(shutil.which("chromedriver"), "chromedriver (Debian: chromium-driver)")
    for flag in FLAGS.split() + ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


def write_page(folder, domain, **options):
    store_recovery(folder, domain, **options)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(drawing, "KINDS", ("svg",))
        assert main(["report", str(folder), "--no-stability"]) == 0
    return folder / "report.html"


@pytest.fixture(scope="module")
def flat_page(browser, tmp_path_factory):
    return write_page(tmp_path_factory.mktemp("flat"), halves())


def visit(browser, page, width=1200):
    from selenium.webdriver.support.wait import WebDriverWait

    screen = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    browser.get(page.as_uri())
    WebDriverWait(browser, 60, 0.05).until(lambda _: not browser.find_elements("id", "unsupported"))
    assert browser.get_log("browser") == []
    assert browser.execute_script("return document.documentElement.scrollWidth") <= width
    assert browser.execute_script("return [...document.images].every(image => image.naturalWidth > 0)")


def slide_to(browser, step):
    from selenium.webdriver import Keys

    browser.find_element("id", "time").send_keys(Keys.HOME + Keys.ARROW_RIGHT * step)
    assert browser.find_element("id", "moment").text == f"t = {step}"


def level_at(browser, across, up, panel=0):
    """The place on the colour scale, from 0 to 1, of the colour that is drawn there."""
    distances = np.abs(VIRIDIS - browser.execute_script(COLOUR_AT, across, up, panel)).sum(axis=1)
    assert distances.min() == 0
    return distances.argmin() / 255


def test_the_slider_shows_the_true_densities_on_one_scale(browser, flat_page):
    visit(browser, flat_page)
    low, high = np.exp(-2), 5
    for step in (0, 1, 4):
        slide_to(browser, step)
        for x, y in ((0.3, 0.2), (1.7, 0.3), (0.5, 0.9)):
            expected = ((1 + x + 2 * y) * np.exp(-step / 2) - low) / (high - low)
            assert level_at(browser, x / 2, y) == pytest.approx(expected, abs=2 / 255)
    browser.find_element("id", "compartment").send_keys("R")
    assert level_at(browser, 0.75, 0.5) == pytest.approx(3.5 / 5, abs=2 / 255)


def test_the_pointer_reads_a_density_and_play_runs_to_the_end(browser, flat_page):
    from selenium.webdriver import ActionChains
    from selenium.webdriver.support.wait import WebDriverWait

    visit(browser, flat_page)
    canvas = browser.find_element("css selector", "#stage canvas")
    browser.execute_script("arguments[0].scrollIntoView()", canvas)  # so that its middle is x = 1, y = 0.5
    ActionChains(browser).move_to_element(canvas).perform()
    assert browser.find_element("id", "reading").text == "≈ 3 here"
    browser.find_element("id", "play").click()
    WebDriverWait(browser, 60, 0.1).until(lambda _: browser.find_element("id", "moment").text == "t = 4")
    assert browser.find_element("id", "play").text == "Play"


def test_names_stay_text_and_the_district_table_sorts_on_a_phone(browser, flat_page):
    def rows():
        body = browser.find_element("css selector", ".sortable tbody")
        script = "return [...arguments[0].rows].map(row => [...row.cells].map(cell => cell.textContent))"
        return [row[:6] for row in browser.execute_script(script, body)]

    visit(browser, flat_page, width=360)
    assert browser.title == TITLE == browser.find_element("tag name", "h1").text
    # I starts at a mean of 3.5 in the east and 2.5 in the west, beside S = 10, and falls by exp(-2).
    assert rows() == [[EAST, "0", "0", "3.5", "25.9%", "0.4737"], [WEST, "0", "0", "2.5", "20%", "0.3383"]]
    browser.find_elements("css selector", ".sortable button")[3].click()
    assert [row[0] for row in rows()] == [WEST, EAST]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "panels"),
    [
        ({"interval": [0, 2], "cells": 20}, 1),
        ("sphere.vtu", 2),
        ({"box": [[0, 0, 0], [2, 1, 1.5]], "cells": [4, 3, 3]}, 4),
    ],
)
def test_the_slider_changes_every_panel(browser, tmp_path, domain, panels):
    if isinstance(domain, str):
        domain = read_mesh(shipped_folder() / "meshes" / domain)
    visit(browser, write_page(tmp_path, domain, start="2 + x"), width=360)
    pictures = []
    for step in (0, 3):
        slide_to(browser, step)
        pictures += browser.execute_script(
            "return [...document.querySelectorAll('#stage canvas')].map(c => c.toDataURL())"
        )
    assert len(set(pictures)) == 2 * panels
    if panels == 4:  # the slice across z, at x = 1.5, on a scale from 2 exp(-2) to 4
        expected = (3.5 * np.exp(-1.5) - 2 * np.exp(-2)) / (4 - 2 * np.exp(-2))
        assert level_at(browser, 0.75, 0.5, panel=1) == pytest.approx(expected, abs=2 / 255)
