"""What a GIS file holds, whatever its format."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fem_epi.errors import InputError, suggestion

Shapes = NDArray[np.object_]  # of Shapely geometries

MOST_BYTES = 2**30  # of one GIS file, unpacked


@dataclass(frozen=True)
class Features:
    """Geometries (None where one is missing), a list of values per attribute, and the declared CRS."""

    shapes: Shapes
    attributes: dict[str, list[Any]]
    crs: str | None
    repairs: list[str] = field(default_factory=list)


def option(key: str) -> str:
    """How a setting is spelt on the command line and in a case."""
    flag = "field" if key == "fields" else key.replace("_", "-")
    return f"--{flag} (`{key}` in [domain])"


def choose_layer(layers: Sequence[str], layer: str | None) -> str:
    if not layers:
        raise InputError("holds no layer of shapes. Export the region again from your GIS program.")
    if layer is None and len(layers) > 1:
        raise InputError(f"holds several layers: {', '.join(layers)}. Choose one with {option('layer')}.")
    if layer is not None and layer not in layers:
        raise InputError(f"has no layer '{layer}' for {option('layer')}. {suggestion(layer, layers)}")
    return layers[0] if layer is None else layer
