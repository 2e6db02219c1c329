"""Holds the analysis of a drawn model against that of the same model typed another way."""

import re

import numpy as np

from tests.analysis.routes.drawing import Typing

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
# A mode's rate on 12 cells differs from that of the continuum, which the route by modes gives.
_OF_THE_MESH = 0.05
_SAME_STATE = 1e-3


def changes_for(drawn):
    """The names of the changes that leave this model's meaning as it is."""
    unfit = ["a slope of 1e-9", "an empty island"] if drawn.land == "mixed" else []
    unfit += ["an empty island"] * (drawn.reach == "domain")  # it would thin the mean
    return [name for name in CHANGES if name not in unfit]


def compare(first, second, typing, tally):
    """`first` is the result for the plain typing, and `second` that for `typing`."""
    tally.numbers("R0", first.R0, second.R0, _SHARP + _doubt(first) + _doubt(second))
    speed = second.speed and second.speed * typing.day / typing.km
    tally.numbers("the speed", first.speed, speed, 1e-3)
    tally.same("what the headline says of a few cases", *map(_outcome, (first, second)))
    if second.periodic is not None:
        _compare_seasons(first, second, typing, tally)
    if (first.disease_free is None) != (second.disease_free is None):
        tally.contradict("only one has a disease-free state")
    elif first.disease_free is not None:
        _compare_states("disease-free", first.disease_free, second.disease_free, typing, tally)
    for each, other in _endemic_pairs(first, second, typing):
        if each and other:
            _compare_states("endemic", each, other, typing, tally)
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


def _compare_states(kind, each, other, typing, tally):
    if tally.verdicts(f"the {kind} verdict", each.verdict, other.verdict):
        by_one_method = (each.profile is None) == (other.profile is None)
        share = _SHARP if by_one_method or each.instability == "uniform" else _OF_THE_MESH
        tally.numbers(f"the {kind} growth", each.growth, other.growth * typing.day, share, 1e-6)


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
