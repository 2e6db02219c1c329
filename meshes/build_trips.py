"""Writes cases/italy-travel/trips.csv: illustrative daily trips between Italy's provinces.

They follow a gravity law on the populations of italy.vtu: in proportion to both, over the distance cubed.
"""

import csv
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from fem_epi import read_mesh
from fem_epi.domain.fields import by_site
from fem_epi.fem.integrals import region_weights

HERE = Path(__file__).parent
TRAVELLING = 0.05  # of the nation
NEAR = 30.0  # km, within which distance hardly matters


def main() -> None:
    mesh = read_mesh(HERE / "italy.vtu")
    weights, density = region_weights(mesh), by_site(mesh, "population")
    people = weights @ density
    centres = weights @ (density[:, None] * mesh.sites.points) / people[:, None]
    trips = np.outer(people, people) / (NEAR + cdist(centres, centres)) ** 3
    np.fill_diagonal(trips, 0)
    trips = np.round(trips * TRAVELLING * people.sum() / trips.sum())
    np.fill_diagonal(trips, np.round(people) - trips.sum(axis=1))
    with (HERE.parent / "cases/italy-travel/trips.csv").open("w", encoding="utf-8", newline="") as file:
        rows = ([name, *row] for name, row in zip(mesh.regions, trips.astype(int).tolist(), strict=True))
        csv.writer(file, lineterminator="\n").writerows([["origin", *mesh.regions], *rows])


if __name__ == "__main__":
    main()
