"""Times `fem-epi compare` on Virginia by district, as a ratio to a warm run of the demo.

Run `python -m benchmarks.studies DATA` in the checkout. DATA/virginia holds counties-10m.json,
census-2019.csv, contacts_matrix_all.csv and age_distribution.csv. Add --ages for three age groups.
"""

import json
import resource
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import tomli_w

DEMO = Path(__file__).parents[1] / "cases" / "lombardy-outbreak"
MESHING = "--size 15 --layer counties --where id=51* --name-field name --id-field id --id-column STATE COUNTY"


class Used(NamedTuple):
    seconds: float
    processor: float
    megabytes: float


def metered(folder: Path, *command: object) -> Used:
    """Runs a command, and returns its time and the peak memory of its largest process."""

    def processor() -> float:
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])

    meter, before = [sys.executable, Path(__file__).with_name("meter.py"), folder / "meter.json"], processor()
    subprocess.run(list(map(str, [*meter, sys.executable, *command])), check=True, stdout=subprocess.DEVNULL)
    used = json.loads((folder / "meter.json").read_text())
    if used["status"]:
        raise SystemExit(f"failed: {command}")
    return Used(used["command"], processor() - before, used["memory"] / 1e6)


def virginia(data: Path, ages: bool) -> dict[str, Any]:
    """An outbreak from Fairfax, left alone, slowed by a closure, and met by a campaign."""
    flows = [
        "S -> E: beta*(1 - cut)*S*(0.95*met + 0.05*far)",
        "E -> I: E/4",
        "I -> R: gamma*I",
        "S -> R: v*S",
    ]
    model: dict[str, Any] = {
        "compartments": list("SEIR"),
        "infected": list("EI"),
        "define": {"N": "S + E + I + R"},
    }
    model["define"] |= {} if ages else {"met": "I/N"}
    case: dict[str, Any] = {
        "model": model | {"flows": flows},
        "domain": {"mesh": "virginia.vtu", "mixed_by_region": True},
        "couplings": {"far": {"of": "met", "over": "domain"}},
        "parameters": {"beta": 0.5, "gamma": 0.2, "cut": 0, "v": 0},
        "diffusion": {name: {"rate": 1, "relative_to": "POPESTIMATE2019"} for name in "SEIR"},
        "initial": {"S": "POPESTIMATE2019", "I": {"regions": {"51059": 0.1}, "default": 0}},
        "counts": {"admissions": "0.03*gamma*I"},
        "time": {"end": 240, "every": 2},
        "uncertain": {"beta": {"range": [0.4, 0.6]}, "gamma": {"interval": [0.16, 0.25]}},
        "scenarios": {
            "closure": {"parameters": {"cut": {"times": [0, 40, 100], "values": [0, 0.4, 0.1]}}},
            "campaign": {"campaigns": {"v": {"of": "S", "doses": 2e6, "from": 20, "to": 80}}},
        },
    }
    if ages:
        files = {
            "contacts": str(data / "contacts_matrix_all.csv"),
            "people": str(data / "age_distribution.csv"),
        }
        case["groups"] = {"names": ["child", "adult", "old"], "ages": [0, 18, 65]}
        case["couplings"] = {"met": {"of": "I/N/12"} | files, **case["couplings"]}
        case["parameters"]["share"] = {"groups": {"child": 0.23, "adult": 0.65, "old": 0.12}}
        case["initial"]["S"] = "share*POPESTIMATE2019"
    return case


def main(data: Path, ages: bool) -> None:
    with TemporaryDirectory() as name:
        folder, census = Path(name), ["--table", data / "census-2019.csv", "--field", "POPESTIMATE2019"]

        def command(*words: object) -> Used:
            return metered(folder, "-m", "fem_epi", *words)

        command("mesh", data / "counties-10m.json", "-o", folder / "virginia.vtu", *MESHING.split(), *census)
        (folder / "case.toml").write_text(tomli_w.dumps(virginia(data, ages)))
        for _ in range(2):  # the first of each may compile
            demo = command("run", DEMO, "-o", folder / "demo", "--overwrite")
        few = command("compare", folder, "--draws", 100)
        many = command("compare", folder, "--draws", 1000)
    print(f"the demo: {demo.seconds:.1f} s, and {demo.processor:.1f} s of CPU")
    print(f"1,000 draws of three scenarios: {many.seconds:.1f} s, and {many.processor:.1f} s of CPU")
    print(
        f"ratio: {many.seconds / demo.seconds:.1f}; of CPU, {many.processor / demo.processor:.1f}; target 5"
    )
    print(f"memory: {many.megabytes:.0f} MB, and {few.megabytes:.0f} MB with 100 draws; target 1,000")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve() / "virginia", "--ages" in sys.argv)
