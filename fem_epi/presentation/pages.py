"""Builds every HTML page: one file that loads nothing from elsewhere, and in which users' text stays text.

A page's template extends page/page.html, and may import the macros of page/parts.html.
"""

import base64
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jinja2

from fem_epi import __version__
from fem_epi.presentation.sentences import percent
from fem_epi.words import typeset

_SHARED = Path(__file__).parent / "page"


def render_page(
    template: Path, context: Mapping[str, Any], filters: Mapping[str, Callable[..., Any]] | None = None
) -> bytes:
    """Fills in a Jinja template, and returns the page in UTF-8.

    Args:
        template: its file. It may include the files beside it.
        context: its variables, beside `version`.
        filters: its own filters, beside `number`, `percent` and `embedded`.
    """
    loader = jinja2.FileSystemLoader([template.parent, _SHARED])
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"number": typeset, "percent": percent, "embedded": embedded, **(filters or {})}
    page = environment.get_template(template.name).render(context, version=__version__)
    return page.encode(errors="replace")


def embedded(svg: bytes) -> str:
    """Returns an SVG file as the address of an image within the page."""
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()
