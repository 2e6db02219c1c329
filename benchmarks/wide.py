"""Models of many age groups, with every compartment and contact typed out, beside the same without groups."""

import os
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.measurements import Row, whole_command
from benchmarks.processes import ROOT, metered, own_process
from fem_epi.files import shipped_folder

_GROUPS = 16


def _model(kinds: str, groups: int, flows: list[str]) -> list[str]:
    """The lines of a model in which S is infected into the next of `kinds`. # stands for a group's number."""
    drawn, ages = np.random.default_rng(0).uniform(0.2, 1, (groups, groups)), range(groups)
    contacts = (drawn + drawn.T) / 2 + 3 * np.eye(groups)
    contacts *= 13 / contacts.sum(axis=1).mean()  # so that R0 is about 2.6, however many groups there are
    names = [f"{kind}{g}" for kind in kinds for g in ages]
    met = ["+".join(f"{count:.4f}*p{h}" for h, count in enumerate(row)) for row in contacts]
    infections = [f"S{g} -> {kinds[1]}{g}: beta*S{g}*({met[g]})" for g in ages]
    others = [flow.replace("#", str(g)) for g in ages for flow in flows]
    return [
        f"[model]\ncompartments = {names}\ninfected = {names[groups:-groups]}\nflows = {infections + others}",
        "[parameters]\nbeta = 0.04\n[define]",
        *(f'p{g} = "I{g}/({"+".join(names[g::groups])})"' for g in ages),
    ]


def _written(folder: Path, lines: list[str]) -> Path:
    folder.mkdir()
    (folder / "case.toml").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return folder


def write_case(folder: Path, groups: int) -> Path:
    """Writes SEIR on the coarse Lombardy, with 4·`groups` compartments."""
    mesh = (shipped_folder() / "meshes/lombardy-coarse.vtu").as_posix()
    lines = [
        *_model("SEIR", groups, ["E# -> I#: E#/3", "I# -> R#: I#/5"]),
        f'[domain]\nmesh = "{mesh}"\n[diffusion]',
        *(
            f'{kind}{g} = {{ rate = 3, relative_to = "population" }}'
            for kind in "SEIR"
            for g in range(groups)
        ),
        "[initial]",
        *(f'S{g} = "population/{groups}"' for g in range(groups)),
        'I0 = { total = 20, region = "Lodi" }\n[time]\nend = 180\nevery = 10',
    ]
    return _written(folder, lines)


def write_well_mixed(folder: Path, groups: int) -> Path:
    """Writes SIRS without space."""
    start = ["[initial]\nI0 = 1", *(f"S{g} = 1000" for g in range(groups))]
    return _written(folder, _model("SIR", groups, ["I# -> R#: I#/5", "R# -> S#: R#/200"]) + start)


def wide(release: Path | None) -> dict[str, Row]:
    """Each run starts with an empty cache. Compiling and stepping are timed on one thread."""
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        cases = [write_case(scratch / f"{groups}", groups) for groups in (_GROUPS, 1)]
        with mock.patch.dict(os.environ, FEM_EPI_THREADS="1"):
            runs = [own_process("ours", case, cache=case / "cache") for case in cases]
        many, few = (1e9 * run["stepping"] / run["steps"] / run["unknowns"] for run in runs)
        found: dict[str, Row] = {
            "wide memory": {"ours": whole_command(cases[0], scratch / "cache")["memory"] / 1e9},
            "wide compiling": {"ours": runs[0]["compiling"], "yardstick": runs[1]["compiling"]},
            "wide step": {"ours": many, "yardstick": few, "unit": "ns"},
        }
        if release:
            line = [
                sys.executable,
                "-m",
                "fem_epi",
                "stability",
                write_well_mixed(scratch / "mixed", _GROUPS),
            ]
            ours, theirs = (
                metered(line, cache=scratch / "cache", root=root)["command"] for root in (ROOT, release)
            )
            found["wide verdict"] = {"ours": ours, "yardstick": theirs}
        return found
