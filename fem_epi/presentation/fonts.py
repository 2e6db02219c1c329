"""Installed fonts for the letters that Matplotlib's own lacks, as in Chinese or Bengali names."""

from collections.abc import Iterable
from contextlib import suppress
from functools import cache
from pathlib import Path

import matplotlib
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

OWN_FONT = str(Path(matplotlib.get_data_path()) / "fonts" / "ttf" / "DejaVuSans.ttf")
_NO_LETTERS = ("lastresort", "emoji")  # fonts of boxes, and of bitmaps that cannot be scaled


def use_installed_fonts(figure: Figure) -> set[str]:
    """Returns the letters in it that no font has."""
    own, boxes = _codes(OWN_FONT), set()
    for label in figure.findobj(Text):
        letters = sorted(
            letter for letter in set(label.get_text()) if letter > " " and ord(letter) not in own
        )
        boxes |= {letter for letter in letters if not font_with(letter)}
        if families := [_family(path) for path in map(font_with, letters) if path]:
            label.set_fontfamily(list(dict.fromkeys([*label.get_fontfamily(), *families])))
    return boxes


def font_warnings(letters: Iterable[str]) -> list[str]:
    shown = " ".join(sorted(letters)[:12])
    mend = "Install one that does (on Debian, fonts-noto), and draw them again."
    return [f"no installed font has the letters {shown}, so the figures show boxes. {mend}"] if shown else []


@cache
def font_with(letters: str) -> str | None:
    """The file of a font that has all of them."""
    wanted = set(map(ord, letters))
    if wanted <= _codes(OWN_FONT):
        return OWN_FONT
    return next((path for path in _installed() if wanted <= _codes(path)), None)


@cache
def _installed() -> list[str]:
    """Upright sans-serif faces first. Matplotlib's own list misses fonts that were installed after it."""

    def rank(path: str) -> tuple[bool, bool, str]:
        name = Path(path).stem.lower()
        return any(word in name for word in ("bold", "italic", "oblique")), "sans" not in name, name

    paths = font_manager.findSystemFonts()
    return sorted((path for path in paths if not any(word in path.lower() for word in _NO_LETTERS)), key=rank)


@cache
def _codes(path: str) -> frozenset[int]:
    with suppress(OSError, RuntimeError):  # a file that FreeType cannot read
        if (font := FT2Font(path)).scalable:
            return frozenset(font.get_charmap())
    return frozenset()


@cache
def _family(path: str) -> str:
    font_manager.fontManager.addfont(path)
    return font_manager.ttfFontProperty(FT2Font(path)).name
