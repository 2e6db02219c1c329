"""Writes simulated.csv: weekly infections at known rates, with negative-binomial noise."""

import csv
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import fem_epi

HERE = Path(__file__).parent
TRUTH = {"parameters.beta.values": [0.45, 0.12], "parameters.D": 4, "parameters.seed": 30}
SIZE = 20

with TemporaryDirectory() as folder:
    fem_epi.simulate(fem_epi.load_case(HERE, TRUTH), folder)
    with Path(folder, "region_incidence.csv").open(encoding="utf-8") as stream:
        rows = [row for row in csv.DictReader(stream) if float(row["t"]) > 0]

random = np.random.default_rng(1)
lines = ["day,province,simulated_cases"]
for row in rows:
    count = random.negative_binomial(SIZE, SIZE / (SIZE + float(row["new_infections"])))
    lines.append(f"{float(row['t']):g},{row['region']},{count}")
(HERE / "simulated.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
