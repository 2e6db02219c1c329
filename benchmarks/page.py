"""Puts a run's tables and its figure in the manual: python -m benchmarks.page RESULTS.json"""

import json
import math
import re
import sys
from pathlib import Path
from typing import Any

from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from benchmarks.measurements import ERRORS
from benchmarks.processes import ROOT
from benchmarks.solvers import PEERS, US
from benchmarks.tables import markdown
from benchmarks.targets import Results
from fem_epi.presentation.style import COLOURS, GREY, styled_figure

_TABLES = re.compile(r"(?<=<!-- measured -->\n).*(?=<!-- end -->)", re.DOTALL)
_FLOOR = 1e-7  # about the references' own error
_COLOURS = dict(zip([US, *PEERS], COLOURS, strict=False))


def draw(results: Results, path: Path) -> None:
    """Draws stepping time against achieved error, with a panel for each problem."""
    problems = results["problems"]
    columns = min(3, len(problems))
    rows = math.ceil(len(problems) / columns)
    with styled_figure(max(3.2 * columns, 7), 2.7 * rows + 0.7) as figure:
        legend = {}
        for index, (name, entry) in enumerate(problems.items(), 1):
            axes = figure.add_subplot(rows, columns, index, xscale="log", yscale="log")
            axes.set(title=f"{name}, {entry['nodes']:,} nodes", xlabel="error", ylabel="stepping, s")
            axes.update_datalim([(error, 1) for error in ERRORS], updatey=False)
            axes.grid(axis="x", linewidth=0.4)
            for solver, row in entry["solvers"].items():
                if row.get("points"):
                    legend[solver] = _curve(axes, row["points"], _COLOURS[solver])
            axes.margins(0.1)
            axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 3, 5)), minor_formatter=NullFormatter())
            axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
            axes.xaxis.set_minor_formatter(NullFormatter())
        legend["our default; a peer's tuned settings"] = axes.plot([], [], "*", color=GREY, markersize=11)[0]
        legend["stopped here"] = axes.plot([], [], ":", color=GREY)[0]
        figure.legend(legend.values(), legend, loc="outside upper center", ncols=2 * columns)
        figure.savefig(path, dpi=110)


def _curve(axes: Any, points: list[dict[str, Any]], colour: str) -> Any:
    finished = sorted((max(each["error"], _FLOOR), each["stepping"]) for each in points if "error" in each)
    for point in points:
        if "error" not in point:
            dots = 2 * COLOURS.index(colour), (1.2, 6)  # out of step, since peers stop at the same time
            axes.axhline(point["stepping"], color=colour, linestyle=dots)
        elif point.get("default"):
            axes.plot(max(point["error"], _FLOOR), point["stepping"], "*", color=colour, markersize=13)
    errors, seconds = [error for error, _ in finished], [time for _, time in finished]
    return axes.plot(errors, seconds, "o-", color=colour, markersize=4)[0]


def main(results: Results) -> None:
    (page,) = (ROOT / "docs").rglob("performance.md")
    text = _TABLES.sub(lambda _: f"\n{markdown(results)}\n\n", page.read_text(encoding="utf-8"))
    page.write_text(text, encoding="utf-8")
    draw(results, ROOT / "docs/images/work-precision.png")


if __name__ == "__main__":
    main(json.loads(Path(sys.argv[1]).read_text(encoding="utf-8")))
