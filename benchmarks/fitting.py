"""Times `fem-epi fit` on cases/lombardy-2020 beside finite differences over `simulate`.

Run `python -m benchmarks.fitting DATA [--weekly] [flags of fit]` in the checkout. DATA is a folder with
dpc-covid19-ita-province.csv and, for --weekly, lombardy_commuting_2011.csv (origin, destination, commuters).
"""

import json
import subprocess
import sys
import time
from pathlib import Path
from tempfile import TemporaryDirectory

from fem_epi import load_case, simulate

CASE = Path(__file__).parents[1] / "cases" / "lombardy-2020"
# Damped Fisher scoring with new differences at every step took this many runs for 42 parameters of this
# model and data. Its time is taken as that many times the mean of a few.
PLAIN_RUNS, TIMED_RUNS = 474, 6


def weekly(data: Path) -> list[str]:
    """Commuting, weekly contacts as a random walk, and each province's own rate in four periods."""
    trips = json.dumps(str(data / "lombardy_commuting_2011.csv"))
    return [
        f'couplings.met={{ of = "I", among = "N", commuting = {trips} }}',
        'model.flows.1="S -> E: beta*contacts*S*((1 - away)*I/N + away*met)"',
        'parameters={ away = 0.1, first = 1, seed = 1e-4, reported = 0.1, D = 0.1, sigma = "1/3" }',
        "parameters.gamma=0.2",
        "parameters.beta={ times = [0, 14, 28, 63], values = [0.7, 0.4, 0.17, 0.16] }",
        f"parameters.contacts={{ times = {list(range(0, 126, 7))}, values = {['first'] + [1] * 17} }}",
        'fit.free=["beta", "contacts", "seed", "away"]',
        'fit.random_walk=["contacts"]',
        "fit.bounds={ seed = [0, 0.1], away = [0, 1] }",
        "fit.prior={}",
    ]


def plain_seconds() -> float:
    simulate(load_case(CASE))  # loads the kernels
    start = time.perf_counter()
    for run in range(TIMED_RUNS):
        simulate(load_case(CASE, {"parameters.march": 0.5 + run / 100}))
    return PLAIN_RUNS * (time.perf_counter() - start) / TIMED_RUNS


def main(data: Path, flags: list[str]) -> None:
    changes = [f"fit.data.1.table={data / 'dpc-covid19-ita-province.csv'}"]
    changes += weekly(data) if "--weekly" in flags else []
    flags = [*(flag for flag in flags if flag != "--weekly"), *(f"--set={change}" for change in changes)]
    plain = plain_seconds()
    with TemporaryDirectory() as folder:
        meter = [sys.executable, str(Path(__file__).with_name("meter.py")), f"{folder}/meter.json"]
        subprocess.run(
            [*meter, sys.executable, "-m", "fem_epi", "fit", CASE, "-o", folder, *flags], check=True
        )
        used = json.loads(Path(folder, "meter.json").read_text())
    print(f"fit: {used['command']:.0f} s, and {used['memory'] / 1e6:.0f} MB in its largest process")
    print(f"differences over simulate: {plain:.0f} s; ratio {used['command'] / plain:.2f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve(), sys.argv[2:])
