"""The files of the folders of `compare` and `sensitivity`, but for their pages and pictures."""

import json
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.case.outcomes import ALL, infected_people
from fem_epi.errors import InputError
from fem_epi.files import read_text
from fem_epi.fitting.study_folder import StudyFolder, csv_file
from fem_epi.output.apart import on_districts
from fem_epi.strict_json import dumps
from fem_epi.studies import comparison, series
from fem_epi.studies.comparison import Comparison, Estimate, interval
from fem_epi.studies.portraits import Portrait
from fem_epi.studies.scenarios import BASELINE
from fem_epi.studies.sensitivity import MEASURES, Sensitivity

COMPARE_FOLDER = StudyFolder(
    "compare",
    "compare",
    ("compare.json", "outcomes.csv", "curves.csv", "draws.csv", "compare.html", "compare.png"),
    series.PATTERN,
)
SENSITIVITY_FOLDER = StudyFolder(
    "sensitivity",
    "sensitivity",
    ("sensitivity.json", "indices.csv", "course.csv", "draws.csv", "sensitivity.html", "sensitivity.png"),
)


def comparison_files(found: Comparison, pictured: Mapping[str, Portrait]) -> dict[str, bytes]:
    """Returns the contents of each file, by name."""
    dated = ["date"] * bool(found.case.require_time().start)
    files = {
        "compare.json": f"{dumps(found.summary)}\n".encode(),
        "outcomes.csv": csv_file(Estimate._fields, found.estimates),
        "curves.csv": csv_file(["scenario", "outcome", "t", "value", "low", "high", *dated], _curves(found)),
    }
    if found.summary["draws"]:
        names = list(dict.fromkeys(name for outcomes in found.scenarios.values() for name in outcomes))
        drawn = [f"drawn {label}" if label in names else label for label in found.drawn]
        files["draws.csv"] = csv_file(["scenario", "draw", *names, *drawn], _draws(found, names))
    for name, portrait in pictured.items():
        if name != BASELINE and found.case.mesh and portrait.is_like(pictured[BASELINE]):
            frames = _differences(found, name, portrait, pictured[BASELINE])
            files |= series.series_files(found.case.mesh, difference_stem(name, list(pictured)), frames)
    return files


def difference_stem(scenario: str, scenarios: list[str]) -> str:
    """Returns the stem of a scenario's files. It has a number if its name would not do on every system."""
    folded = [name.casefold() for name in scenarios]
    if re.fullmatch(r"[A-Za-z][\w-]{0,40}", scenario, re.ASCII) and folded.count(scenario.casefold()) == 1:
        return f"difference_{scenario}"
    return f"difference_{scenarios.index(scenario)}"


def _dates(case: Case, times: Floats) -> list[list[str]]:
    time = case.require_time()
    return [time.calendar.texts(times.tolist())] if time.start else []


def _curves(found: Comparison) -> Iterator[tuple[object, ...]]:
    for name, sample in found.samples.items():
        times, bands = sample.gauge.curve_times, interval(sample.curves).astype(float)
        dates = (_dates(sample.case, times) or [[""] * len(times)]) * bool(found.case.require_time().start)
        for at, outcome in enumerate(sample.gauge.curves):
            columns = [times, sample.own.curves[at], *bands[:, at], *dates]
            yield from ((name, outcome.name, *row) for row in zip(*columns, strict=True))


def _draws(found: Comparison, outcomes: list[str]) -> Iterator[tuple[object, ...]]:
    blank = np.full(found.summary["draws"], np.nan)
    for name, known in found.scenarios.items():
        own = [found.draws(name, outcome) if outcome in known else blank for outcome in outcomes]
        rows = np.column_stack([*own, *found.drawn.values()])
        yield from ((name, number, *row.tolist()) for number, row in enumerate(rows, 1))


def district_changes(found: Comparison, scenario: str, outcome: str) -> Floats:
    """Returns the change of an outcome in each of the baseline's districts."""
    regions = found.summary["regions"].get(scenario, {})
    places = [place for place in found.samples[BASELINE].gauge.places if place != ALL]
    return np.array([regions.get(place, {}).get(outcome, {}).get("change") for place in places], float)


def _differences(
    found: Comparison, name: str, own: Portrait, base: Portrait
) -> Iterator[tuple[float, dict[str, Floats]]]:
    """The scenario less the baseline: each compartment's density, and each district's outcomes."""
    mesh, first = found.case.mesh, infected_people(base.case.model)[0]
    assert mesh is not None
    shared = [each for each in dict.fromkeys([first, *base.densities]) if each in own.densities]
    outcomes = [each for each in found.scenarios[BASELINE] if each in found.scenarios[name] and mesh.regions]
    fixed = {
        f"{each} of the district": on_districts(mesh, district_changes(found, name, each))
        for each in outcomes
    }
    for at, t in enumerate(base.times):
        yield t, {each: own.densities[each][at] - base.densities[each][at] for each in shared} | fixed


def read_comparison(folder: Path) -> dict[str, Any]:
    """Returns the summary in a folder of `compare`."""
    path = folder / "compare.json"
    if not path.exists():
        raise InputError(
            f"{folder}: holds no comparison. Run `fem-epi compare` first, or name its folder with --from."
        )
    try:
        summary = json.loads(read_text(path, 10**9))
        if (found := int(summary["format"])) <= comparison.FORMAT:
            return {**summary, **{key: dict(summary[key]) for key in ("scenarios", "regions")}}
    except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
        raise InputError(f"{path}: is damaged. Remove it, and run `fem-epi compare` again.") from None
    raise InputError(
        f"{path}: has format {found}; this version reads format {comparison.FORMAT}. Upgrade fem-epi."
    )


def sensitivity_files(found: Sensitivity) -> dict[str, bytes]:
    """Returns the contents of each file, by name."""
    keys = [key for measure in MEASURES for key in (measure, f"{measure}_error")]
    indices = (
        [outcome, name, *(entry[key] for key in keys)]
        for outcome, entries in found.outcomes.items()
        for name, entry in entries.items()
    )
    course = (
        (outcome, name, *row)
        for outcome, own in found.courses.items()
        for at, name in enumerate(found.columns)
        for row in zip(found.times, *own[..., at], *_dates(found.case, found.times), strict=True)
    )
    dated = ["date"] * bool(found.case.require_time().start)
    drawn = [f"drawn {label}" if label in found.values else label for label in found.columns]
    draws = np.column_stack([*found.columns.values(), *found.values.values()])
    return {
        "sensitivity.json": f"{dumps(found.summary)}\n".encode(),
        "indices.csv": csv_file(["outcome", "parameter", *keys], indices),
        "course.csv": csv_file(["outcome", "parameter", "t", *MEASURES, *dated], course),
        "draws.csv": csv_file([*drawn, *found.values], (row.tolist() for row in draws)),
    }
