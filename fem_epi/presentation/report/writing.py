"""Puts the page together, and writes it with its figures."""

import base64
import json
import math
from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import jinja2

from fem_epi import __version__
from fem_epi.analysis.wording.headline import described
from fem_epi.output.report_files import FIGURES, PAGE, REPORT_FILES
from fem_epi.output.result import Result
from fem_epi.presentation.figures.drawing import Drawing
from fem_epi.presentation.figures.labels import Labels, followed, infected, sum_name
from fem_epi.presentation.report import equations
from fem_epi.presentation.report.districts import district, districts
from fem_epi.presentation.report.findings import Findings
from fem_epi.presentation.report.gallery import Gallery, draw
from fem_epi.presentation.report.stored_case import Difference, written

_HERE = Path(__file__).parent


def write_report(
    result: Result,
    folder: Path,
    findings: Findings,
    labels: Labels,
    mapped: str,
    changes: Sequence[Difference],
) -> list[Path]:
    """Returns the paths of the figures, and last that of the page."""
    gallery = draw(result, findings, labels, mapped)
    contents = {
        f"{FIGURES}/{drawing.name}.{kind}": data
        for section in gallery.sections.values()
        for drawing in section
        for kind, data in drawing.files.items()
    }
    page = _template().render(_context(result, findings, labels, gallery), changes=changes)
    contents[PAGE] = page.encode(errors="replace")
    REPORT_FILES.write(folder, contents)
    return [folder / name for name in contents]


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(_HERE / "page"), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "number": number,
        "embedded": _embedded,
        "written": written,
        "described": described,
        "math": equations.name_math,
    }
    return environment.get_template("report.html")


def _context(result: Result, findings: Findings, labels: Labels, gallery: Gallery) -> dict[str, Any]:
    summary, local = result.summary, findings.local
    entries = {key: entry for key, entry in summary.items() if isinstance(entry, dict)}
    return {
        "summary": summary,
        "case": summary["case"],
        "case_text": json.dumps(summary["case"], indent=2, ensure_ascii=False),
        "result": result,
        "labels": labels,
        "infected": infected(result),
        "followed": sum_name(followed(result)),
        "whole": district("", result.totals, result),
        "districts": districts(result),
        "model": equations.describe_model(summary["case"]),
        "findings": findings,
        "local": local,
        "formula": local and local.formula and equations.formula_math(local.formula, result.compartments),
        "elasticities": sorted(local.elasticities.items(), key=lambda item: -abs(item[1])) if local else [],
        "observed": [
            entry["sentence"] for entry in entries.values() if isinstance(entry.get("sentence"), str)
        ],
        "figures": gallery.sections,
        "animation": gallery.animation,
        "written_on": datetime.now(UTC).strftime("%Y-%m-%d %H:%M UTC"),
        "version": __version__,
    }


def number(value: float | None, digits: int = 4) -> str:
    """To `digits` significant figures, but a head count in full."""
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    text = f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value + 0.0:,.{digits}g}"
    return text.replace("-", "−")


def _embedded(drawing: Drawing) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(drawing.files["svg"]).decode()
