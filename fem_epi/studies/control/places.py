"""The parts of the domain in each of which a control has one value."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from fem_epi.domain.mesh import Mesh
from fem_epi.errors import InputError

KINDS = ("domain", "region", "node")


class Places:
    """The whole domain, its districts, or its sites.

    Attributes:
        regions: by district, their names. Land in none of them is one further place, the last.
        owner: each site's place.
        members: (places, sites), 1 where a place has the site.
    """

    def __init__(self, mesh: Mesh | None, kind: str) -> None:
        if mesh is None and kind != "domain":
            raise InputError(
                f'control.by: "{kind}" needs a mesh, but the case is well mixed. Add a [domain].'
            )
        self.kind = "region" if kind == "node" and mesh and mesh.mixed else kind
        self.site_measures = np.ones(1) if mesh is None else mesh.sites.measures
        sites = np.arange(len(self.site_measures))
        self.owner, self.regions = sites if self.kind == "node" else 0 * sites, list[str]()
        if mesh is not None and self.kind == "region":
            self.owner, self.regions = _districts(mesh), list(mesh.regions)
        self.members = sparse.csr_array((np.ones(len(sites)), (self.owner, sites)))
        self.measures = self.members @ self.site_measures

    def entry(self, values: Iterable[Any], name: str) -> Any:
        """Returns what a case holds for a value in each place. By node it is `name`, a field of the mesh."""
        if self.kind == "node":
            return name
        parts = [each if isinstance(each, str) else float(each) for each in values]
        if self.kind == "domain":
            return parts[0]
        outside = {"default": parts[-1]} if len(parts) > len(self.regions) else {}
        return {"regions": dict(zip(self.regions, parts, strict=False)), **outside}


def _districts(mesh: Mesh) -> Any:
    if not mesh.regions:
        raise InputError(
            'control.by: "region" needs a mesh with named regions. Use one, or "node" or "domain".'
        )
    owner, names = np.full(len(mesh.sites), len(mesh.regions)), list(mesh.regions)
    for index, cells in enumerate(mesh.regions.values()):
        sites = mesh.sites.cells[cells]
        if (taken := owner[sites].min()) < index:
            other = "domain" if mesh.mixed else "node"
            raise InputError(
                f"control.by: the regions '{names[taken]}' and '{names[index]}' overlap. Use \"{other}\"."
            )
        owner[sites] = index
    return owner
