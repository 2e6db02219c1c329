"""Runs the manual: each page's sh and python blocks in order, in an empty folder.

Each line of an `output` block must be among what the page has printed so far. "..." stands for anything.
"""

import os
import re
import subprocess
import sys
from itertools import chain
from pathlib import Path

import pytest

import fem_epi
from fem_epi.case import tabulated
from fem_epi.case.domain import KINDS
from fem_epi.case.examples import examples
from fem_epi.case.sections import case_keys

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```$", re.DOTALL | re.MULTILINE)


def _blocks(page):
    """A python block that imports nothing goes on from the one before it, as in a notebook."""
    blocks = []
    for language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python" and "import " not in text and blocks and blocks[-1][0] == "python":
            text = blocks.pop()[1] + text
        blocks.append((language, text))
    return blocks


def _run(command, folder):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    done = subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )
    assert done.returncode == 0, f"{command[-1]}\n{done.stdout}\n{done.stderr}"
    return done.stdout + done.stderr


def _words(text):
    """Numbers become floats. Line ends are dropped, since the program wraps as the terminal asks."""
    found = re.findall(r"(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)|([^\s\d])", text)
    return [float(number.replace(",", "")) if number else letter for number, letter in found]


def _alike(shown, printed):
    """Another processor may take other steps, which moves a result within the default `tolerance`."""
    numbers = isinstance(shown, float) and isinstance(printed, float)
    return shown == (pytest.approx(printed, rel=2e-3) if numbers else printed)


def _never_printed(block, printed):
    words, parts = _words(printed), re.split(r"\n|\.\.\.", block)
    return [
        part
        for part, shown in zip(parts, map(_words, parts), strict=True)
        if not any(
            all(map(_alike, shown, words[k : k + len(shown)])) for k in range(len(words) - len(shown) + 1)
        )
    ]


def test_a_page_cannot_show_what_was_not_printed():
    printed = "R0 = 2.0001, so a few\ncases start 1,304 outbreaks"
    assert _never_printed("R0 = 2, so a few cases ... 1,304 outbreaks\n", printed) == []
    assert _never_printed("R0 = 2.1,\na few cases die", printed) == ["R0 = 2.1,", "a few cases die"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if {"sh", "python"} & dict(_blocks(page)).keys()],
    ids=lambda page: page.name,
)
def test_the_commands_and_code_of_a_page_run(page, tmp_path):
    printed = ""
    for language, text in _blocks(page):
        if named := re.match(r"# file: (\S+)\n", text):
            (tmp_path / named[1]).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / named[1]).write_text(text, encoding="utf-8")
        elif language == "sh":
            printed += _run(["bash", "-euo", "pipefail", "-c", text], tmp_path)
        elif language == "python":
            printed += _run([sys.executable, "-c", text], tmp_path)
        elif language == "output":
            assert _never_printed(text, printed) == [], printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose)
    targets = [(page.parent / name if name else page, anchor) for name, anchor in links]
    assert [path.name for path, _ in targets if not path.exists()] == []
    assert [(path.name, anchor) for path, anchor in targets if anchor and anchor not in _anchors(path)] == []


def _anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text(encoding="utf-8")), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("guide/python.md", fem_epi.__all__),
        ("guide/gallery.md", [name for name in examples() if "/" not in name]),
        (
            "reference/case-reference.md",
            [*KINDS, *chain(*KINDS.values()), *tabulated.KEYS, *set(case_keys()) - {"forms"}],
        ),
    ],
)
def test_a_page_of_reference_leaves_nothing_out(page, names):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    assert [name for name in names if not re.search(rf"(`|`\[|, |--from ){name}\b", text)] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT).as_posix()})" not in readme] == []
