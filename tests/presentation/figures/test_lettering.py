"""Dates on axes, and names in scripts that Matplotlib's font lacks."""

import io

import numpy as np
import pytest

from fem_epi.presentation import fonts
from fem_epi.presentation.figures.drawing import finished, set_time_axis
from fem_epi.presentation.figures.labels import Labels
from fem_epi.presentation.style import styled_figure
from fem_epi.tables.dates import read_calendar


@pytest.mark.parametrize(
    ("unit", "end", "label", "t"),
    [
        ("days", 120, "Apr", 38),
        ("weeks", 3, "01 Mar", 1),
        ("years", 4, "2022", 678 / 365.25),
        ("h", 12, "06:00", 6),
    ],
)
def test_a_date_stands_at_its_time(unit, end, label, t):
    with styled_figure() as figure:
        axes = figure.subplots()
        set_time_axis(axes, np.array([0, end]), Labels(0, unit, "", read_calendar("2020-02-23", unit)))
    ticks = {tick.get_text(): tick.get_position()[0] for tick in axes.get_xticklabels()}
    assert ticks[label] == pytest.approx(t) and axes.get_xlim() == (0, end)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["北京", "ঢাকা"])
def test_a_name_is_drawn_with_an_installed_font(need, only_svg, name):
    need(fonts.font_with(name), "fonts for Chinese and Bengali (Debian: fonts-wqy-microhei, fonts-noto-core)")
    with styled_figure(1, 1) as figure:
        figure.text(0, 0, f"Lodi, {name}")
        assert not finished(figure, "", "").boxes
        figure.savefig(io.BytesIO(), dpi=20)  # which warns of each letter that it cannot draw


def test_a_letter_with_no_font_is_named(monkeypatch, only_svg):
    monkeypatch.setattr(fonts, "font_with", lambda _: None)
    with styled_figure(1, 1) as figure:
        figure.subplots().set_yticks([0], ["Lodi 北 é"])
        (warning,) = fonts.font_warnings(finished(figure, "", "").boxes)
    assert "has the letters 北, so" in warning
