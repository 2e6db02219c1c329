"""A fit's one page, which needs no network, and its picture."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from fem_epi import __version__
from fem_epi.fitting.folder import PAGE, PICTURE
from fem_epi.fitting.result import Fit
from fem_epi.presentation.fit import figures, words
from fem_epi.presentation.style import CREATOR, rendered

_HERE = Path(__file__).parent
_DPI = 130


def presented_files(fit: Fit) -> dict[str, bytes]:
    summary, curves = fit.summary, figures.curves_of(fit)
    images: dict[str, list[str]] = {"data": [], "residuals": [], "profiles": []}
    picture = io.BytesIO()
    for part in _in_parts(curves):
        with figures.data_figure(fit, part) as figure:
            if not images["data"]:
                figure.savefig(picture, format="png", dpi=_DPI, metadata={"Software": CREATOR})
            images["data"].append(_embedded(figure))
    with figures.residual_figure(fit, curves) as figure:
        images["residuals"].append(_embedded(figure))
    entries = [
        *summary["parameters"].items(),
        *((f"noise {name}", e) for name, e in summary["noise"].items()),
    ]
    for part in _in_parts([(name, entry) for name, entry in entries if "profile" in entry]):
        with figures.profile_figure(part) as figure:
            images["profiles"].append(_embedded(figure))
    loader = jinja2.FileSystemLoader([_HERE, _HERE.parent / "report" / "page"])
    environment = jinja2.Environment(loader=loader, autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = environment.get_template("fit.html").render(
        fit=fit, summary=summary, words=words, images=images, version=__version__
    )
    return {PAGE: page.encode(errors="replace"), PICTURE: picture.getvalue()}


def _in_parts(panels: list[Any]) -> list[list[Any]]:
    return [
        panels[first : first + figures.MOST_PANELS] for first in range(0, len(panels), figures.MOST_PANELS)
    ]


def _embedded(figure: Figure) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(rendered(figure, "svg")).decode()
