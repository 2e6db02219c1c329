"""A mesh of ours that another program has saved again, perhaps after changing it."""

from typing import Any

import numpy as np

from fem_epi.domain import vtu
from fem_epi.domain.raw import SIMPLICES, RawMesh


def restore(raw: RawMesh, field_data: dict[str, Any], on_cells: dict[str, Any]) -> None:
    """Take from our description whatever still holds, and the array of region numbers out of `on_cells`."""
    if vtu.DESCRIPTION not in field_data or vtu.PARTS not in field_data:
        return
    description = vtu.parse_description(np.asarray(field_data[vtu.DESCRIPTION]))
    regions, boundaries = vtu.unpack_parts(description, np.ravel(field_data[vtu.PARTS]))
    labels, checksums = on_cells.pop(description["labels"], None), description["checksums"]
    raw.crs, raw.provenance = description["crs"], description["provenance"]
    raw.warnings += raw.provenance.get("warnings", [])
    if any(name.startswith(vtu.SIDES) for name in field_data):
        raw.warnings.append(
            "Only the mean of each border's sides is read from this file, so its fields are blurred between "
            "districts. The step file of a run without MPI keeps them apart."
        )
    if raw.crs and vtu.checksum(raw.points) != checksums["points"]:
        raw.warnings.append(
            "Another program has changed the nodes. The stored projection is kept, so longitudes and "
            "latitudes are wrong if the mesh was moved or scaled."
        )
    if (
        raw.blocks
        and vtu.checksum(raw.blocks[0].nodes) == checksums["cells"]
        and len(raw.blocks[0].nodes) == raw.cell_count
    ):
        raw.keeps_cuts = True
        painted = vtu.region_labels(regions, raw.cell_count)
        if labels is None or np.array_equal(np.ravel(labels), painted):
            raw.cell_sets, labels = regions, None
        for name, facets in boundaries.items():
            raw.add_to_set(name, added := raw.add_cells(SIMPLICES[facets.shape[1] - 1], facets))
            for key, values in on_cells.items():
                on_cells[key] = np.concatenate([values, np.repeat(values[:1], len(added), axis=0)])
    elif boundaries:
        raw.warnings.append("Another program has changed the cells, so the named boundaries are lost.")
    if labels is not None:
        names = dict(enumerate(regions, 1))
        for number in np.unique(labels[labels > 0]).tolist():
            raw.add_to_set(names.get(number, str(number)), np.flatnonzero(np.ravel(labels) == number))
