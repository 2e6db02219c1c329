"""The look that all figures share, and how they are saved. Pyplot and its global state are never used."""

import io
import re
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from fem_epi.presentation.fonts import font_warnings, use_installed_fonts

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
GREY = "#666666"
CREATOR = "fem_epi"  # in every file's metadata
_LETTERS = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho sigma"
GREEK = {
    spelling: unicodedata.lookup(f"GREEK {size} LETTER {name.replace('lambda', 'lamda').upper()}")
    for name in f"{_LETTERS} tau upsilon phi chi psi omega".split()
    for spelling, size in ((name, "SMALL"), (name.capitalize(), "CAPITAL"))
}
_NAME = re.compile(r"(?<![\w\\])([A-Za-z]+)(?:_([A-Za-z0-9_]+)|([0-9]+))?(?!\w)")
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")

STYLE: dict[Any, Any] = {
    "axes.prop_cycle": f"cycler('color', {list(COLOURS)})",
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 11,
    "figure.constrained_layout.use": True,
    "font.size": 10,
    "image.cmap": "viridis",
    "legend.fontsize": 9,
    "legend.frameon": False,
    "lines.linewidth": 1.8,
    "savefig.dpi": 300,
    "svg.hashsalt": CREATOR,  # the same figure gives the same file
    "text.parse_math": True,
    "text.usetex": False,
}
# Saving gives a figure that has no layout engine the default one, and all later files are then drawn twice.
_NO_NEW_LAYOUT: dict[Any, Any] = {"figure.constrained_layout.use": False, "figure.autolayout": False}


@contextmanager
def styled_figure(width: float = 6.4, height: float = 4.0) -> Iterator[Figure]:
    """A figure of this size in inches. Draw and save it inside the block, where the style holds."""
    with matplotlib.rc_context(STYLE):
        yield Figure(figsize=(width, height))


def literal(text: str) -> str:
    """A user's text as a label, in which a dollar sign starts no formula."""
    return text.replace("$", r"\$")


def symbol(names: str) -> str:
    """Returns a label in which each name is set as a paper would: β for beta, and an index lowered.

    >>> symbol("beta"), symbol("R0"), symbol("E + I_old"), symbol("new_infections")
    ('β', 'R₀', 'E + I$_\\\\mathregular{old}$', 'new_infections')
    """

    def set_name(found: re.Match[str]) -> str:
        base, index = GREEK.get(found[1], found[1]), found[2] or found[3] or ""
        if len(base) > 1 or len(index) > 12:  # a word, and no symbol
            return found[0]
        if index.isdigit() or not index:
            return base + index.translate(_SUBSCRIPTS)
        return base + r"$_\mathregular{" + GREEK.get(index, index).replace("_", r"\_") + "}$"

    # In a label with a formula, Matplotlib would not take a letter from an installed font.
    return _NAME.sub(set_name, literal(names)) if max(names, default="") < "\u0400" else literal(names)


def rendered(figure: Figure, kind: str) -> bytes:
    """The figure as the bytes of a "png", "svg" or "pdf" file."""
    for warning in font_warnings(use_installed_fonts(figure)):
        warnings.warn(warning, stacklevel=1)
    return saved(figure, kind)


def saved(figure: Figure, kind: str) -> bytes:
    """Likewise, with the fonts that it has."""
    metadata: dict[str, dict[str, Any]] = {
        "png": {"Software": CREATOR},
        "svg": {"Creator": CREATOR, "Date": None},
        "pdf": {"Creator": CREATOR, "CreationDate": None},
    }
    options: dict[str, Any] = {"pil_kwargs": {"compress_level": 3}} if kind == "png" else {}  # twice as fast
    stream = io.BytesIO()
    with _quietly(), matplotlib.rc_context(_NO_NEW_LAYOUT):
        figure.savefig(stream, format=kind, metadata=metadata[kind], **options)
    return stream.getvalue()


def lay_out(figure: Figure) -> None:
    """Once for all kinds of file. With any layout engine, even "none", each would be drawn twice."""
    figure.set_dpi(STYLE["savefig.dpi"])
    if figure.axes and (engine := figure.get_layout_engine()) is not None:
        with _quietly():
            engine.execute(figure)
    with matplotlib.rc_context(_NO_NEW_LAYOUT):
        figure.set_layout_engine(None)


@contextmanager
def _quietly() -> Iterator[None]:
    with warnings.catch_warnings():
        # A crowded layout is plain to see, and `use_installed_fonts` finds the letters that no font has.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not|constrained_layout")
        yield
