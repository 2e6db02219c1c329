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


def use_installed_fonts(figure: Figure) -> None:
    for label, letters in _unusual(figure).items():
        found = filter(None, map(font_with, sorted(letters)))
        label.set_fontfamily(list(dict.fromkeys([*label.get_fontfamily(), *map(_family, found)])))


def undrawable(figure: Figure) -> set[str]:
    """The letters in it that no installed font has."""
    return {letter for letters in _unusual(figure).values() for letter in letters if not font_with(letter)}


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


def _unusual(figure: Figure) -> dict[Text, set[str]]:
    labels = (label for label in figure.findobj(Text) if not label.get_text().isascii())
    own = _codes(OWN_FONT)
    return {
        label: lack
        for label in labels
        if (lack := {c for c in label.get_text() if c > " " and ord(c) not in own})
    }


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
