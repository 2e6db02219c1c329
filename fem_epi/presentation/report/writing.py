"""Puts the page together, and writes it with its figures."""

import json
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from fem_epi.analysis.wording.headline import described
from fem_epi.output.report_files import FIGURES, PAGE, REPORT_FILES
from fem_epi.output.result import Result
from fem_epi.presentation.figures.labels import Labels, bare, groups_of, infected, title_of
from fem_epi.presentation.figures.shown import Shown
from fem_epi.presentation.fonts import font_warnings
from fem_epi.presentation.notation import written
from fem_epi.presentation.outcome import ARRIVAL, course, people
from fem_epi.presentation.pages import render_page
from fem_epi.presentation.report import equations
from fem_epi.presentation.report.districts import districts
from fem_epi.presentation.report.findings import Findings
from fem_epi.presentation.report.gallery import Gallery, draw
from fem_epi.presentation.report.stored_case import Difference
from fem_epi.presentation.sentences import error_estimate

_TEMPLATE = Path(__file__).parent / "page" / "report.html"
_FILTERS: dict[str, Callable[..., Any]] = {
    "error_estimate": error_estimate,
    "written": written,
    "described": described,
    "math": equations.name_math,
}


def write_report(
    result: Result,
    folder: Path,
    findings: Findings,
    labels: Labels,
    mapped: Shown,
    changes: Sequence[Difference],
) -> tuple[list[Path], list[str]]:
    """Returns the paths of the figures and last that of the page, and warnings."""
    gallery = draw(result, findings, labels, mapped)
    drawings = [drawing for section in gallery.sections.values() for drawing in section]
    contents = {
        f"{FIGURES}/{each.name}.{kind}": data for each in drawings for kind, data in each.files.items()
    }
    context = _context(result, findings, labels, gallery) | {"changes": changes}
    contents[PAGE] = render_page(_TEMPLATE, context, _FILTERS)
    REPORT_FILES.write(folder, contents)
    return [folder / name for name in contents], font_warnings({c for each in drawings for c in each.boxes})


def _context(result: Result, findings: Findings, labels: Labels, gallery: Gallery) -> dict[str, Any]:
    summary, local = result.summary, findings.local
    entries = {key: entry for key, entry in summary.items() if isinstance(entry, dict)}
    groups, case = groups_of(result), summary["case"]
    # Campaigns and groups are shown as they were typed, and not written out.
    typed = case.get("typed", case) | {"time": case["time"]}
    counts = [name for name in groups.counts if name in result.incidence] if groups else []
    return {
        "title": title_of(result),
        "compartments": bare(result.compartments, groups),
        "group_courses": {name: course(result, group=name) for name in result.groups},
        "group_counts": [name for name in counts if name != "new_infections"],
        "summary": summary,
        "case": typed,
        "case_text": json.dumps(case.get("typed", case), indent=2, ensure_ascii=False),
        "result": result,
        "labels": labels,
        "infected": bare(infected(result), groups),
        "followed": people(result).infection,
        "people": people(result),
        "strains": {strain for each in local.equilibria for strain in each.invasion} if local else (),
        "arrival": round(1 / ARRIVAL),
        "whole": course(result),
        "districts": districts(result),
        "model": equations.describe_model(typed, groups),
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
    }
