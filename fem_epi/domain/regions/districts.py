"""Groups features into named districts."""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely

from fem_epi.arrays import Indices
from fem_epi.domain.regions.attributes import UNNAMED, labels
from fem_epi.domain.regions.features import Features, Shapes
from fem_epi.domain.regions.flattening import Flat
from fem_epi.domain.regions.options import Options, option
from fem_epi.domain.sites import linked
from fem_epi.tables.spelling import shortlist

_TOUCHING = 0.25  # km
_DELIBERATE = 1 / 4  # where more districts than this have several features, names are shared on purpose


@dataclass(frozen=True)
class Districts:
    """The names, in the file's order, and for each feature its district's number and its code, if any."""

    flat: Flat
    names: list[str]
    numbers: Indices
    codes: list[str]
    left_out: list[str]
    warnings: list[str]

    @cached_property
    def outlines(self) -> Shapes:
        """Empty for a district with no area."""
        members = np.split(np.argsort(self.numbers, kind="stable"), np.bincount(self.numbers).cumsum()[:-1])
        return np.array([shapely.union_all(self.flat.shapes[own]) for own in members])

    @cached_property
    def footprints(self) -> Shapes:
        """The outlines, with a speck for a district that has a place but no area."""
        footprints = self.outlines.copy()
        for number in np.flatnonzero(shapely.area(footprints) == 0):
            footprints[number] = shapely.union_all(self.flat.footprints[self.numbers == number])
        return footprints

    @property
    def visible_outlines(self) -> Shapes:
        """Without what smaller districts take of them where they overlap."""
        outlines, visible = self.outlines, self.outlines.copy()
        rank = np.argsort(np.argsort(-shapely.area(outlines), kind="stable"))
        below, above = shapely.STRtree(outlines).query(outlines, "intersects")
        hidden = rank[below] < rank[above]
        hidden[hidden] = ~shapely.touches(outlines[below[hidden]], outlines[above[hidden]])
        for lower, upper in zip(below[hidden], above[hidden], strict=True):
            visible[lower] = visible[lower].difference(outlines[upper])
        return visible

    @property
    def names_by_code(self) -> dict[str, str]:
        """A code that spans several districts stands for none of them."""
        pairs = dict.fromkeys(zip(self.codes, self.numbers.tolist(), strict=False))
        uses = Counter(code for code, _ in pairs)
        return {code: self.names[number] for code, number in pairs if code != UNNAMED and uses[code] == 1}


def find_districts(features: Features, flat: Flat, options: Options) -> Districts:
    """Features that share a name by chance are kept apart if their codes differ, and else warned of."""
    if options.name_field is None:
        return Districts(flat, [UNNAMED], np.zeros(len(flat.shapes), int), [], [], [])
    names = labels(features.attributes, options.name_field, "name_field")
    codes = labels(features.attributes, options.id_field, "id_field") if options.id_field else []
    left_out = set(labels(features.left_out, options.name_field, "name_field")) - set(names)
    warnings, namesakes = [], _namesakes(names, flat.shapes)
    distinct_codes = Counter(name for name, _ in set(zip(names, codes, strict=False)))
    if apart := [name for name in namesakes if distinct_codes[name] > 1]:
        names = [
            f"{name} ({code})" if name in apart else name for name, code in zip(names, codes, strict=True)
        ]
        warnings.append(f"Several districts are called {shortlist(apart)}, so each has its code added.")
    if merged := [name for name in namesakes if not distinct_codes[name]]:
        warnings.append(
            f"Separate features share the name {shortlist(merged)}, and were merged into one region for "
            f"each name. If they are different places, tell them apart with {option('id_field')}."
        )
    numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
    members = np.array([numbers[name] for name in names], int)
    return Districts(flat, list(numbers), members, codes, sorted(left_out), warnings)


def _namesakes(names: list[str], shapes: Shapes) -> list[str]:
    """The shared names that do not look like a province given as its municipalities."""
    solid = shapely.area(shapes) > 0
    distinct, numbers, sizes = np.unique(np.array(names)[solid], return_inverse=True, return_counts=True)
    doubtful = sizes > 1
    if doubtful.mean() > _DELIBERATE:
        boxes = shapely.envelope(shapes[solid])
        first, second = shapely.STRtree(boxes).query(boxes, "dwithin", _TOUCHING)
        alike = numbers[first] == numbers[second]
        groups = linked(first[alike], second[alike], len(numbers))
        pieces = np.bincount(numbers[np.unique(groups, return_index=True)[1]])
        doubtful &= 2 * pieces > sizes
    return [str(name) for name in distinct[doubtful] if name != UNNAMED]
