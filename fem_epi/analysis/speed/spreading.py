"""The linear spreading speed of a case: one number, one for each direction, or a range over its places."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from fem_epi.analysis.speed.geometry import directions, extent, is_curved, longest_way
from fem_epi.analysis.speed.leading_edge import Front, LeadingEdge, NoSpeed
from fem_epi.analysis.speed.places import Places
from fem_epi.analysis.speed.results import Heading, in_words
from fem_epi.analysis.speed.results import Speed as Speed
from fem_epi.arrays import Floats
from fem_epi.case.case import Case
from fem_epi.domain.mesh import Mesh
from fem_epi.model.expressions import names_in

_MOST_PLACES = 150  # at which a speed is worked out
_SHARES = (0.1, 0.5, 0.9)  # of the area
_UNEVEN = 1.1  # a ratio of speeds that is worth a word
_ALIKE = 0.01  # speeds that differ by less are given as one
_NEGLIGIBLE = 1e-9
_FIRST_TURN, _LAST_TURN = 0.3, 1e-4  # radians, in the search for the fastest direction


def spreading_speed(case: Case, t: float, state: Floats) -> Speed | str:
    """Into the disease-free `state`, constant or (nodes, compartments). Or why there is no speed."""
    if case.mesh is None or not case.model.infected:
        return "A spreading speed needs a domain, and a model that names its infected compartments."
    try:
        found = _fastest(Places(case, case.mesh, t, state), case.mesh)
    except NoSpeed as reason:
        return str(reason)
    sentence = in_words(
        found, case.time.unit if case.time else "", "km" * bool(case.mesh.crs), is_curved(case.mesh)
    )
    if names_in(*case.expressions) & case.parameters.temporal:
        sentence += f" It holds for the rates of t = {t:g}."
    return replace(found, sentence=sentence + ("" if found.local else _on_the_start(case, case.mesh, t)))


def _fastest(places: Places, mesh: Mesh) -> Speed:
    speeds, still = [], np.zeros(places.axes)
    for strain in places.strains:
        edges = _thinned(places.edges(strain))
        growing = [(edge, share) for edge, share in edges if edge.growth(0.0, still).real > _noise(edge)]
        if growing:
            places.require_front(strain)
            typical = growing if len(edges) == 1 else _typical(growing, mesh)
            speeds.append(_of_strain(typical or growing, mesh, varies=not typical))
    if not speeds:
        raise NoSpeed("The infection does not grow, so no front spreads.")
    return max(speeds, key=lambda each: each.speed)


def _noise(edge: LeadingEdge) -> float:
    return _NEGLIGIBLE * float(np.abs(edge.local.diagonal()).max())


def _thinned(edges: list[tuple[LeadingEdge, float]]) -> list[tuple[LeadingEdge, float]]:
    """They come sorted by their coefficients, so even steps through them are a fair sample."""
    if len(edges) <= _MOST_PLACES:
        return edges
    marks = (np.arange(_MOST_PLACES) + 0.5) / _MOST_PLACES
    chosen = np.searchsorted(np.cumsum([share for _, share in edges]), marks)
    return [(edges[at][0], count / _MOST_PLACES) for at, count in zip(*np.unique_counts(chosen), strict=True)]


def _typical(edges: list[tuple[LeadingEdge, float]], mesh: Mesh) -> list[tuple[LeadingEdge, float]]:
    """The median place, if nearly all are as fast; else none. A seed alone makes an immobile S uneven."""
    if sum(share for _, share in edges) < _SHARES[-1]:
        return []
    axes = edges[0][0].velocity.shape[1]
    isotropic = all(_is_isotropic(edge) for edge, _ in edges)
    for direction in np.eye(axes)[: 1 if isotropic else axes]:
        low, _, high = _fronts(edges, direction, longest_way(mesh)[0])
        if high.speed - low.speed > _ALIKE * abs(high.speed):
            return []
    edges = sorted(edges, key=lambda pair: pair[0].growth(0.0, np.zeros(axes)).real)
    return [edges[int(np.searchsorted(np.cumsum([share for _, share in edges]), 0.5))]]


def _of_strain(edges: list[tuple[LeadingEdge, float]], mesh: Mesh, varies: bool) -> Speed:
    axes, (distance, along) = edges[0][0].velocity.shape[1], longest_way(mesh)
    if not any(_moves(edge) for edge, _ in edges):
        raise NoSpeed("The infected stay where they are and reach no one elsewhere, so no front spreads.")
    if all(_is_isotropic(edge) for edge, _ in edges):
        low, front, high = _fronts(edges, along[:axes], distance)
        local = (low.speed, high.speed) if varies else None
        return Speed(*front, distance, _time(distance, front.speed), local=local)
    if axes != mesh.dimension:
        raise NoSpeed(
            "With a flow or a tensor on a curved domain, the speed has no fixed directions to go by."
        )
    named = directions(axes, diagonals=axes == 2 and not varies)
    fronts = {name: _fronts(edges, direction, distance) for name, direction in named.items()}
    headings = [_heading(name, named[name], fronts[name][1], mesh) for name in named]
    best = max(headings, key=lambda heading: heading.speed)
    low, _, high = fronts[best.name]
    if not varies:
        best = _refined(edges[0][0], best, mesh)
    local = (low.speed, high.speed) if varies else None
    return Speed(
        best.speed, best.width, extent(mesh, best.direction), best.crossing_time, tuple(headings), local
    )


def _fronts(edges: list[tuple[LeadingEdge, float]], direction: Floats, distance: float) -> list[Front]:
    """Those at the _SHARES of the area, by speed."""
    fronts, guess = [], distance / 10
    for edge, share in edges:
        fronts.append((edge.front(direction, guess) if _moves(edge) else Front(0.0, 0.0), share))
        guess = max(fronts[-1][0].width, _NEGLIGIBLE * distance)
    fronts.sort()
    below = np.cumsum([share for _, share in fronts])
    return [fronts[at][0] for at in np.searchsorted(below, np.multiply(_SHARES, below[-1]))]


def _moves(edge: LeadingEdge) -> bool:
    reaches = any(part.ranges or any(c.kind == "kernel" for c in part.couplings) for part in edge.parts)
    return bool(reaches or edge.diffusion.any() or edge.velocity.any())


def _is_isotropic(edge: LeadingEdge) -> bool:
    plain = edge.diffusion[..., :1, :1] * np.eye(edge.velocity.shape[1])
    return not edge.velocity.any() and np.allclose(edge.diffusion, plain, rtol=_NEGLIGIBLE, atol=0)


def _heading(name: str, direction: Floats, front: Front, mesh: Mesh) -> Heading:
    unit = tuple(direction.tolist())
    return Heading(name, unit, *front, _time(extent(mesh, unit), front.speed))


def _refined(edge: LeadingEdge, best: Heading, mesh: Mesh) -> Heading:
    """The fastest of all directions, from one that is near it."""
    start = np.array(best.direction)
    if len(start) == 1:
        return best
    sideways = np.linalg.svd(start[None])[2][1:]

    def turned(by: Floats) -> Floats:
        return (start + by @ sideways) / np.hypot(1, np.linalg.norm(by))

    def slowness(by: Floats) -> float:
        return -edge.front(turned(by), best.width).speed

    simplex = _FIRST_TURN * np.eye(len(start), len(sideways), -1)
    options = {"initial_simplex": simplex, "xatol": _LAST_TURN, "fatol": np.inf}
    by = minimize(slowness, simplex[0], method="Nelder-Mead", options=options).x
    return _heading(best.name, turned(by), edge.front(turned(by), best.width), mesh)


def _time(distance: float, speed: float) -> float | None:
    return distance / speed if speed > 0 else None


def _on_the_start(case: Case, mesh: Mesh, t: float) -> str:
    """A front may well arrive before an uneven population has evened out."""
    healthy = case.initial * ~np.isin(case.compartments, case.model.infected)
    try:
        local = (
            _fastest(Places(case, mesh, t, healthy), mesh).local if np.ptp(healthy, axis=0).any() else None
        )
    except NoSpeed:
        return ""
    if local is None or local[1] < _UNEVEN * local[0]:
        return ""
    return f" On the uneven population of the start, it is mostly between {local[0]:.2g} and {local[1]:.2g}."
