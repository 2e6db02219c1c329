"""What a GIS file holds, whatever its format."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.regions.attributes import Attributes, labels
from fem_epi.domain.regions.options import Options, option
from fem_epi.errors import InputError, located, suggestion
from fem_epi.tables.selection import matching

Shapes = NDArray[np.object_]  # of Shapely geometries

MOST_BYTES = 2**30  # of one GIS file, unpacked


@dataclass(frozen=True)
class Features:
    """The features that `where` kept.

    Attributes:
        shapes: None where one is missing.
        numbers: the place of each in the file, from 1.
        crs: as the file declares it.
        left_out: the attributes of the other features.
    """

    shapes: Shapes
    attributes: Attributes
    numbers: Indices
    crs: str | None
    left_out: Attributes
    repairs: list[str] = field(default_factory=list)


def selected(
    attributes: Attributes,
    count: int,
    options: Options,
    crs: str | None,
    build: Callable[[Indices], Sequence[Any] | Shapes],
) -> Features:
    """`build` gives the shapes at some of the `count` positions, so those left out cost nothing."""
    kept = np.ones(count, bool)
    for key, wanted in options.where.items():
        texts = labels(attributes, key, "where")
        with located(option("where")):
            kept &= matching(texts, wanted, key)
    if count and not kept.any():
        raise InputError(f"no feature meets all the conditions of {option('where')} at once. Leave one out.")
    shapes = np.empty(kept.sum(), object)
    shapes[:] = build(np.flatnonzero(kept))
    ours, others = ({k: list(compress(v, mask)) for k, v in attributes.items()} for mask in (kept, ~kept))
    return Features(shapes, ours, np.flatnonzero(kept) + 1, crs, others)


def columns(rows: Sequence[Mapping[str, Any]]) -> Attributes:
    keys = dict.fromkeys(key for row in rows for key in row)
    return {key: [row.get(key) for row in rows] for key in keys}


def polygon(rings: list[Floats]) -> shapely.Polygon:
    """Rings are closed if need be. An outer one of under three points has no area, but keeps its place."""
    if not rings or not len(rings[0]):
        return shapely.Polygon()
    if len(rings[0]) < 3:
        return shapely.Polygon(np.resize(rings[0], (4, 2)))
    return shapely.Polygon(rings[0], [ring for ring in rings[1:] if len(ring) >= 3])


def choose_layer(layers: Sequence[str], layer: str | None) -> str:
    if not layers:
        raise InputError("holds no layer of shapes. Export the region again from your GIS program.")
    if layer is None and len(layers) > 1:
        raise InputError(f"holds several layers: {', '.join(layers)}. Choose one with {option('layer')}.")
    if layer is not None and layer not in layers:
        raise InputError(f"has no layer '{layer}' for {option('layer')}. {suggestion(layer, layers)}")
    return layers[0] if layer is None else layer
