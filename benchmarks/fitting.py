"""Whole `fem-epi fit` commands beside an earlier release: `python -m benchmarks.fitting RELEASE [DATA]`.

RELEASE is a checkout of that release. DATA, by default FEM_EPI_DATA, holds dpc-covid19-ita-province.csv and a
folder virginia with counties-10m.json, census-2019.csv and VDH-COVID-19-PublicUseDataset-Cases.csv. Kernels
are compiled beforehand. Every command has one core, so its CPU time is also the wait on an idle machine.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

OURS = Path(__file__).parents[1]
WEEKS = 27
VIRGINIA = """
[model]
compartments = ["S", "E", "I", "R"]
infected = ["E", "I"]
flows = ["S -> E: beta*contacts*S*I/(S + E + I + R)", "E -> I: E/3", "I -> R: I/5"]
[counts]
cases = "0.2*E/3"
[domain]
mesh = "virginia.vtu"
mixed_by_region = true
[parameters]
beta = 0.4
contacts = {{ times = {times}, values = {values} }}
first = 1
seed = 1e-4
[diffusion]
S = 0
E = 0.5
I = 0.5
R = 0
[initial]
S = "POPESTIMATE2019 - E - I"
E = "seed*POPESTIMATE2019"
I = "seed*POPESTIMATE2019"
[time]
start = 2020-03-17
end = 203
[fit]
free = ["beta", "contacts", "seed"]
by_region = ["beta", "seed"]
random_walk = ["contacts"]
bounds = {{ seed = [0, 0.1] }}
[[fit.data]]
table = {table}
time_column = "ReportDate"
id_column = "FIPS"
column = "TotalCases"
cumulative = true
every = 7
observed = "cases"
"""


class Used(NamedTuple):
    seconds: float
    megabytes: float
    printed: Any


def command(checkout: Path, folder: Path, *arguments: object) -> Used:
    """Runs `fem-epi` from a checkout. This process stays small, since Linux counts its peak in a child's."""
    environment = os.environ | {
        "PYTHONPATH": str(checkout),
        "FEM_EPI_THREADS": "1",
        "OPENBLAS_NUM_THREADS": "1",
    }
    line = [sys.executable, "-P", "-m", "fem_epi", *map(str, arguments), "--json"]
    with (folder / "out").open("w") as out, (folder / "err").open("w") as err:
        process = subprocess.Popen(line, stdout=out, stderr=err, env=environment)
        _, process.returncode, usage = os.wait4(process.pid, 0)
    if process.returncode:
        sys.exit((folder / "err").read_text())
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    return Used(usage.ru_utime + usage.ru_stime, megabytes, json.loads((folder / "out").read_text()))


def lombardy(checkout: Path, data: Path, folder: Path) -> Used:
    """After a fit of one number to three weeks, which compiles the kernels."""
    table = f"--set=fit.data.1.table={data / 'dpc-covid19-ita-province.csv'}"
    asked = "fit", checkout / "cases/lombardy-2020", table, "-o"
    small = ["fit.free=['march']", "fit.by_region=[]", "fit.prior={}", "fit.bounds={}", "fit.starts=1"]
    small += ["fit.until=21", "time.end=21"]
    with TemporaryDirectory() as first, TemporaryDirectory() as second:
        command(checkout, folder, *asked, first, *(f"--set={each}" for each in small))
        return command(checkout, folder, *asked, second)


def virginia(data: Path, folder: Path) -> Used:
    """A pooled rate and seed for each of 133 counties, and contacts that step each week."""
    outline = data / "counties-10m.json", "--layer", "counties", "--where", "id=51*", "--size", 15
    names = "--name-field", "name", "--id-field", "id"
    people = (
        "--table",
        data / "census-2019.csv",
        "--id-column",
        "STATE",
        "COUNTY",
        "--field",
        "POPESTIMATE2019",
    )
    command(OURS, folder, "mesh", *outline, *names, *people, "-o", folder / "virginia.vtu")
    steps = {"times": list(range(0, 7 * WEEKS, 7)), "values": ["first", 0.8, 0.7, 0.6, *[0.52] * (WEEKS - 4)]}
    table = json.dumps(str(data / "VDH-COVID-19-PublicUseDataset-Cases.csv"))
    (folder / "case.toml").write_text(VIRGINIA.format(table=table, **steps))
    return command(OURS, folder, "fit", folder)


def main(release: Path, data: Path) -> None:
    with TemporaryDirectory() as name:
        folder = Path(name)
        rows = {"Lombardy, the release": (before := lombardy(release, data, folder))}
        rows |= {"Lombardy": lombardy(OURS, data, folder), "Virginia": virginia(data / "virginia", folder)}
    print(
        "| Fit | Unknowns | Log-likelihood | Converged | CPU, s | Over the release's Lombardy | Memory, MB |"
    )
    print("|---" * 7 + "|")
    for title, (seconds, megabytes, fit) in rows.items():
        found = (
            f"{len(fit['parameters'])} | {fit['log_likelihood']:.2f} | {'yes' if fit['converged'] else 'no'}"
        )
        print(f"| {title} | {found} | {seconds:.1f} | {seconds / before.seconds:.2f} | {megabytes:.0f} |")


if __name__ == "__main__":
    main(*(Path(each).resolve() for each in (sys.argv[1], (sys.argv[2:] or [os.environ["FEM_EPI_DATA"]])[0])))
