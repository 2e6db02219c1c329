import pytest

from fem_epi.presentation.figures import drawing
from fem_epi.presentation.report import gallery, writing


@pytest.fixture
def only_svg(monkeypatch):
    monkeypatch.setattr(drawing, "KINDS", ("svg",))


@pytest.fixture
def no_figures(monkeypatch):
    """For tests of the words: drawing takes nearly all the time."""
    monkeypatch.setattr(writing, "draw", lambda *_: gallery.Gallery({"curves": [], "districts": []}, None))
