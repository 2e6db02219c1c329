"""A fit's one page, which needs no network, and its picture."""

import io
from pathlib import Path
from typing import Any

from fem_epi.fitting.folder import PAGE, PICTURE
from fem_epi.fitting.result import Fit
from fem_epi.presentation.fit import figures, sketches, words
from fem_epi.presentation.pages import render_page
from fem_epi.presentation.style import COLOURS, CREATOR, rendered

_HERE = Path(__file__).parent
_DPI = 130


def presented_files(fit: Fit) -> dict[str, bytes]:
    summary, curves = fit.summary, figures.curves_of(fit)
    images: dict[str, list[bytes]] = {"data": [], "residuals": [], "profiles": []}
    picture = io.BytesIO()
    with figures.data_figure(fit, curves) as figure:
        figure.savefig(picture, format="png", dpi=_DPI, metadata={"Software": CREATOR})
        images["data"].append(rendered(figure, "svg"))
    with figures.residual_figure(fit, curves) as figure:
        images["residuals"].append(rendered(figure, "svg"))
    entries = [
        *summary["parameters"].items(),
        *((f"noise {name}", e) for name, e in summary["noise"].items()),
    ]
    for part in _in_parts([(name, entry) for name, entry in entries if "profile" in entry]):
        with figures.profile_figure(part) as figure:
            images["profiles"].append(rendered(figure, "svg"))
    context = {"fit": fit, "summary": summary, "words": words, "images": images, "colour": COLOURS[0]}
    context["sketches"] = [
        sketches.sketch(fit, curve) for curve in curves if len(curves) > figures.MOST_PANELS // 2
    ]
    context["box"] = sketches.WIDTH, sketches.HEIGHT
    return {PAGE: render_page(_HERE / "fit.html", context), PICTURE: picture.getvalue()}


def _in_parts(panels: list[Any]) -> list[list[Any]]:
    return [
        panels[first : first + figures.MOST_PANELS] for first in range(0, len(panels), figures.MOST_PANELS)
    ]
