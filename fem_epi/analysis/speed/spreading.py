"""The linear spreading speed of a case: one number, one for each direction, or a range over its places."""

from dataclasses import replace

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree

from fem_epi.analysis.periodic.grid import Orbit, first_grid
from fem_epi.analysis.speed.geometry import directions, extent, is_curved, longest_way
from fem_epi.analysis.speed.leading_edge import Front, LeadingEdge
from fem_epi.analysis.speed.places import Land, Places
from fem_epi.analysis.speed.results import Heading, NoSpeed, Reason, Speed
from fem_epi.analysis.speed.seasons import Moments
from fem_epi.analysis.speed.wording import in_words
from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.domain.mesh import Mesh
from fem_epi.model.expressions import names_in

Edges = list[tuple[LeadingEdge, float]]  # each with its share of the area

_MOST_PLACES = {False: 150, True: 12}  # at which a speed is worked out, without and with seasons
_SHARES = (0.1, 0.5, 0.9)  # of the area
_UNEVEN = 1.1  # a ratio of speeds that is worth a word
_ALIKE = 0.01  # speeds that differ by less are given as one
_ROUGH, _TOO_ROUGH = 0.03, 0.2  # shares of the speed in doubt, from which it is a range, and then withheld
_FIRST_TURN, _LAST_TURN = 0.3, 1e-4  # radians, in the search for the fastest direction


def front_speed(
    case: Case, t: float, state: Floats, period: float | None = None, orbit: Orbit | None = None
) -> Speed:
    """Returns the speed of a front that runs into a disease-free state, or raises NoSpeed.

    Args:
        case: a case with a mesh and infected compartments.
        t: the time at which the coefficients are taken, if they have no `period`.
        state: the disease-free state, constant or (sites, compartments).
        period: that of the coefficients, if they repeat.
        orbit: the disease-free states at rising times within the period, if they vary with it.
    """
    mesh = case.mesh
    assert mesh is not None
    if mesh.mixed:
        raise NoSpeed(Reason.NO_DISTANCES)
    moments = Moments.over(first_grid(case, period).ends) if period else Moments.frozen(t)
    found = _fastest(Land(case, mesh, moments, orbit or _at_rest(state)))
    sentence = in_words(found, case.time.unit if case.time else "", "km" * bool(mesh.crs), is_curved(mesh))
    if period:
        sentence += " It is the mean over the seasons."
    elif names_in(*case.expressions) & case.parameters.temporal:
        sentence += f" It holds for the rates of t = {t:g}."
    return replace(found, sentence=sentence + ("" if found.local else _on_the_start(case, mesh, moments)))


def _at_rest(state: Floats) -> Orbit:
    return lambda times: np.broadcast_to(state, (len(times), *np.atleast_2d(state).shape))


def _fastest(land: Land) -> Speed:
    places, speeds = Places(land, land.sample()), []
    for strain in places.strains:
        chosen, shares = _thinned(*places.distinct(strain), _MOST_PLACES[bool(land.moments.period)])
        edges = list(zip(places.edges(strain, chosen), shares, strict=True))
        if growing := [(edge, share) for edge, share in edges if edge.even_growth > 0]:
            places.require_front(strain)
            typical = growing if len(edges) == 1 else _typical(growing, land.mesh)
            found = _of_strain(typical or growing, land.mesh, varies=not typical)
            speeds.append(_with_doubts(found, places, strain))
    if not speeds:
        raise NoSpeed(Reason.NO_GROWTH)
    return max(speeds, key=lambda each: each.speed)


def _thinned(places: Indices, shares: Floats, most: int) -> tuple[Indices, Floats]:
    """The places come sorted by their coefficients, so even steps through them are a fair sample."""
    if len(places) <= most:
        return places, shares
    chosen, counts = np.unique_counts(np.searchsorted(np.cumsum(shares), (np.arange(most) + 0.5) / most))
    return places[chosen], counts / most


def _typical(edges: Edges, mesh: Mesh) -> Edges:
    """Returns the median place if nearly all are as fast, and else none. A seed alone makes S uneven."""
    if sum(share for _, share in edges) < _SHARES[-1]:
        return []
    axes = edges[0][0].velocity.shape[-1]
    for direction in np.eye(axes)[: 1 if all(edge.is_isotropic for edge, _ in edges) else axes]:
        low, _, high = _fronts(edges, direction, longest_way(mesh)[0])
        if high.speed - low.speed > _ALIKE * abs(high.speed):
            return []
    edges = sorted(edges, key=lambda pair: pair[0].even_growth)
    return [edges[int(np.searchsorted(np.cumsum([share for _, share in edges]), 0.5))]]


def _with_doubts(found: Speed, places: Places, strain: Indices) -> Speed:
    """Widens or withholds a speed where the land changes too fast for one place's rates to set it."""
    if len(places.sites) == 1 or not found.speed:
        return found
    speed = abs(found.speed)
    for key, (drift, net) in places.land.drifts(strain).items():
        if drift > speed or net > _TOO_ROUGH / 2 * speed:
            raise NoSpeed(Reason.DRIFT, key)
        if drift > _ALIKE * speed:
            found = replace(found, drift=max(found.drift, drift))
    if (patchiness := _patchiness(found, places, strain)) > _TOO_ROUGH:
        raise NoSpeed(Reason.PATCHY_LAND)
    if patchiness < _ROUGH:
        return found
    doubt = patchiness * speed
    low, high = found.local or (found.speed, found.speed)
    return replace(found, local=(min(low, found.speed - doubt), max(high, found.speed + doubt)))


def _patchiness(found: Speed, places: Places, strain: Indices) -> float:
    """Returns the mean relative change of the edge's growth rate from a place to others within its width."""
    land, rng = places.land, np.random.default_rng(0)
    points, count = land.mesh.sites.points, 2 * _MOST_PLACES[bool(land.moments.period)]
    here = rng.choice(places.sites, count)
    leaps = rng.normal(size=(count, 3)) * (np.arange(3) < land.axes) * found.width / land.axes**0.5
    there = KDTree(points).query(points[here] + leaps)[1]
    there = np.where(land.mesh.sites.pieces[there] == land.mesh.sites.pieces[here], there, here)
    empty = ~land.inhabited[there]
    pairs = Places(land, np.r_[here, np.where(empty, here, there)])
    best = max(found.directions, key=lambda each: each.speed, default=None)
    direction = np.array(best.direction) if best else np.eye(land.axes)[0]
    edges = list(pairs.edges(strain, np.arange(2 * count)))
    rates = np.array([edge.growth(1 / found.width, direction).real for edge in edges]).reshape(2, count)
    alive = np.array([edge.even_growth > 0 for edge in edges[:count]]) & np.isfinite(rates).all(axis=0)
    changes = np.where(empty, np.abs(rates[0]), np.abs(rates[1] - rates[0]))
    return float(changes[alive].sum() / np.abs(rates[0, alive]).sum()) if alive.any() else np.inf


def _of_strain(edges: Edges, mesh: Mesh, varies: bool) -> Speed:
    axes, (distance, along) = edges[0][0].velocity.shape[-1], longest_way(mesh)
    if all(edge.is_isotropic for edge, _ in edges):
        low, front, high = _fronts(edges, along[:axes], distance)
        local = (low.speed, high.speed) if varies else None
        return Speed(*front, distance, _time(distance, front.speed), local=local)
    if axes != mesh.dimension:
        raise NoSpeed(Reason.CURVED_DOMAIN)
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


def _fronts(edges: Edges, direction: Floats, distance: float) -> list[Front]:
    """Returns the fronts that the _SHARES of the area are slower than."""
    fronts, guess = [], distance / 10
    for edge, share in edges:
        fronts.append((edge.front(direction, guess), share))
        guess = max(fronts[-1][0].width, 1e-9 * distance)
    fronts.sort()
    below = np.cumsum([share for _, share in fronts])
    return [fronts[at][0] for at in np.searchsorted(below, np.multiply(_SHARES, below[-1]))]


def _heading(name: str, direction: Floats, front: Front, mesh: Mesh) -> Heading:
    unit = tuple(direction.tolist())
    return Heading(name, unit, *front, _time(extent(mesh, unit), front.speed))


def _refined(edge: LeadingEdge, best: Heading, mesh: Mesh) -> Heading:
    """Returns the fastest of all directions, from one that is near it."""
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


def _on_the_start(case: Case, mesh: Mesh, moments: Moments) -> str:
    """A front may well arrive before an uneven population has evened out."""
    healthy = case.start * ~np.isin(case.compartments, case.model.infected)
    if not np.ptp(healthy, axis=0).any():
        return ""
    try:
        local = _fastest(Land(case, mesh, moments, _at_rest(healthy))).local
    except NoSpeed:
        return ""
    if local is None or local[1] < _UNEVEN * local[0]:
        return ""
    return f" On the uneven population of the start, it is mostly between {local[0]:.2g} and {local[1]:.2g}."
