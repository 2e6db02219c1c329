"""Small stored runs whose densities are known in closed form, for the tests of what shows them."""

import html
import re
from dataclasses import replace

import numpy as np

from fem_epi import make_case, simulate
from fem_epi.domain import shapes

TITLE = """</title><script>document.title='x'</script> "$\\frac{a$ & =b" """.strip()
WEST, EAST = '=West <b>"$x^$"</b>', "L'Est $ 東"
# Nobody moves or is infected, so I = I(0) exp(-gamma t) at each node.
RECOVERY = {"compartments": ["S", "I", "R"], "infected": ["I"], "flows": ["I -> R: gamma*I"]}


def halves(cells=(12, 6)):
    """The rectangle [0, 2] x [0, 1] in two districts."""
    mesh = shapes.rectangle(([0, 0], [2, 1]), list(cells))
    west = mesh.points[mesh.cells, 0].mean(axis=1) < 1
    return replace(mesh, regions={WEST: np.flatnonzero(west), EAST: np.flatnonzero(~west)})


def store_recovery(folder, domain, start="1 + x + 2*y", gamma=0.5, end=4):
    case = make_case(
        RECOVERY,
        title=TITLE,
        domain=domain,
        parameters={"gamma": gamma},
        diffusion={"S": 0, "I": 0, "R": 0},
        initial={"S": 10, "I": start},
        time={"end": end, "every": 1, "tolerance": 1e-6},
    )
    return simulate(case, folder)


def page_text(folder):
    """The words of a report, on one line."""
    page = (folder / "report.html").read_text(encoding="utf-8")
    page = re.sub(r"<(script|style)\b.*?</\1>", "", page, flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", page)).split())


def figure_names(folder):
    return {path.stem for path in (folder / "figures").iterdir()}
