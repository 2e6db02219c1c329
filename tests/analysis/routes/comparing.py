"""Holds the analysis of a drawn model against that of the same model typed another way."""

import re

import numpy as np
from scipy.linalg import eigvalsh
from skfem import Basis, ElementLineP1, ElementTriP1, MeshLine, MeshTri
from skfem.models.poisson import laplace, unit_load

from tests.analysis.routes.drawing import CELLS, LENGTH, WIDTH, Typing

CHANGES = {
    "a slope of 1e-9": Typing(tiny_slope=True),
    "a season of 1e-9": Typing(tiny_season=True),
    "a delay of 1e-9": Typing(tiny_delay=True),
    "an unused coupling": Typing(unused_coupling=True),
    "an empty island": Typing(empty_island=True),
    "other units": Typing(day=1 / 365, km=1000.0, head=2.5e4),
    "another numbering": Typing(other_nodes=True, other_compartments=True),
}
DECIDED = ("stable", "unstable")
_SHARP = 2e-4  # growth rates in space are sought to five digits, and periodic numbers to 1e-5
# The route by modes takes the continuum's eigenvalues from quadratic elements on 12 cells.
_OF_THE_MESH = 0.05
_SAME_STATE = 1e-3


def changes_for(drawn):
    """The names of the changes that leave this model's meaning as it is."""
    unfit = ["a slope of 1e-9", "an empty island"] if drawn.land == "mixed" else []
    unfit += ["an empty island"] * (drawn.reach == "domain")  # it would thin the mean
    return [name for name in CHANGES if name not in unfit]


def compare(first, second, mesh, typing, tally):
    """`first` is the result for the plain typing, which has that `mesh`, and `second` that for `typing`."""
    tally.numbers("R0", first.R0, second.R0, _SHARP + _doubt(first) + _doubt(second))
    speed = second.speed and second.speed * typing.day / typing.km
    tally.numbers("the speed", first.speed, speed, 1e-3)
    tally.same("what the headline says of a few cases", *map(_outcome, (first, second)))
    if second.periodic is not None:
        _compare_seasons(first, second, typing, tally)
    if (first.disease_free is None) != (second.disease_free is None):
        tally.contradict("only one has a disease-free state")
    elif first.disease_free is not None:
        _compare_states("disease-free", first.disease_free, second.disease_free, mesh, typing, tally)
    for each, other in _endemic_pairs(first, second, typing):
        if each and other:
            _compare_states("endemic", each, other, mesh, typing, tally)
        elif (each or other).verdict == "stable" and (each or other).profile is None:
            tally.contradict(f"only one has the stable endemic state {(each or other).state}")
        elif (second if each else first).complete and _is_even(each or other):
            tally.contradict(f"a complete list lacks the endemic state {(each or other).state}")


def _doubt(result):
    return result.R0_doubt / result.R0 if result.R0 and np.isfinite(result.R0) else 0.0


def _outcome(result):
    """Whether the headline says that a few cases die out or grow; None if it does not say."""
    said = re.search(r"a few cases (die out|start an outbreak|grow)", result.summary)
    undecided = re.search(r"not known|not judged whether", result.summary)
    return (said and not undecided and ("die out" if said[1] == "die out" else "grow")) or None


def _compare_seasons(first, second, typing, tally):
    plain, periodic = first.periodic or first.disease_free, second.periodic
    doubt = periodic.error + (first.periodic.error if first.periodic else first.R0_doubt)
    tally.numbers("the periodic R0", first.leading_R0, periodic.R0, _SHARP, doubt)
    if plain is None:
        return
    tally.verdicts("the verdict over the seasons", plain.verdict, periodic.verdict)
    if first.periodic or (first.R0 or 0) > 1:  # otherwise the hosts may be slower than the infection
        growth = periodic.growth and periodic.growth * typing.day
        tally.numbers("the growth over the seasons", plain.growth, growth, _SHARP, _SHARP + 2 * doubt)


def _compare_states(kind, each, other, mesh, typing, tally):
    if tally.verdicts(f"the {kind} verdict", each.verdict, other.verdict):
        growth = each.growth
        if each.profile is None and other.profile is not None:
            # The route by modes speaks of the continuum, and the route in space of the mesh.
            exact, of_mesh = _eigenvalues(mesh)
            tally.numbers(
                f"the {kind} growth of all modes", _largest(each, exact), growth, _OF_THE_MESH, 1e-6
            )
            growth = _largest(each, of_mesh)
        tally.numbers(f"the {kind} growth", growth, other.growth * typing.day, _SHARP, 1e-6)


def _largest(state, eigenvalues):
    return max(map(state._dispersion.growth, [0.0, *eigenvalues]))


def _eigenvalues(mesh):
    """The positive eigenvalues of -Δ on the line or strip, and those of linear elements with lumped mass."""
    across = np.arange(3 if mesh.dimension > 1 else 1)[:, None] / WIDTH
    exact = np.pi**2 * ((np.arange(3 * CELLS) / LENGTH) ** 2 + across**2).ravel()
    elements, element = (MeshLine, ElementLineP1) if mesh.dimension == 1 else (MeshTri, ElementTriP1)
    basis = Basis(elements(mesh.points[:, : mesh.dimension].T.copy(), mesh.cells.T.copy()), element())
    stiffness, lumped = laplace.assemble(basis).toarray(), np.diag(unit_load.assemble(basis))
    return exact[1:], eigvalsh(stiffness, lumped)[1:]


def _is_even(state):
    return state.profile is None or np.ptp(state.profile, axis=0).max() < 1e-6 * state.profile.max()


def _endemic_pairs(first, second, typing):
    """Pairs each endemic state with the one that has the same shares of people, or with None."""

    def shares(state):
        densities = np.array([value for _, value in sorted(state.state.items()) if np.isfinite(value)])
        return densities / densities.sum()

    others = [each for each in second.equilibria if each.kind == "endemic"]
    for each in (each for each in first.equilibria if each.kind == "endemic"):
        alike = [other for other in others if np.abs(shares(each) - shares(other)).max() < _SAME_STATE]
        others = [other for other in others if other not in alike[:1]]
        yield each, alike[0] if alike else None
    yield from ((None, other) for other in others)
