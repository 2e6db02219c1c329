"""Holds each verdict against a run that starts just beside the state."""

from dataclasses import replace

import numpy as np

from fem_epi import make_case, simulate
from fem_epi.output.result import site_state
from tests.analysis.routes.comparing import DECIDED
from tests.analysis.routes.drawing import PERIOD

_NUDGE = 1e-4
_GONE = 100 * _NUDGE  # a distance from the state that no stable one of these models reaches
_END = 30 * PERIOD
_FOLDS = 12  # a nudge that grows by this many factors e has surely gone
_MOST_STATES = 3


def hold_against_runs(drawn, result, tally):
    if result.disease_free is not None:
        judged = result.periodic or result.disease_free
        _hold("disease-free", drawn, result.disease_free, judged, tally)
    if not drawn.seasons:  # with them no state is steady
        for state in [each for each in result.equilibria if each.kind == "endemic"][:_MOST_STATES]:
            _hold("endemic", drawn, state, state, tally)


def _hold(kind, drawn, state, judged, tally):
    if judged.verdict not in DECIDED:
        tally.unjudged(f"the {kind} verdict is {judged.verdict}")
        return
    grows = judged.verdict == "unstable"
    end = min(_END, _FOLDS / judged.growth) if grows and judged.growth > 0 else _END
    distances = _distances(drawn, state, end)
    if not grows and distances[-4:].max() > _GONE:
        tally.contradict(f"a run leaves the stable {kind} state {state.state}, by {distances[-4:].max():.2g}")
    elif grows and distances.max() < _GONE and end < _END:
        tally.contradict(f"a run stays at the unstable {kind} state {state.state}")
    elif grows and distances.max() < _GONE:
        tally.unjudged(f"the {kind} state grows too slowly for a run to show it")
    else:
        tally.agree()


def _distances(drawn, state, end):
    """How far a run from beside `state` is from it, at 40 times."""
    tables = drawn.tables()
    names, infected = tables["model"]["compartments"], tables["model"]["infected"]
    start = drawn.case().start  # by site, since the mean on a border is the state of neither district
    steady = np.broadcast_to(state.densities, start.shape) if state.by_site is None else state.by_site
    noise = _NUDGE * np.random.default_rng(drawn.seed).uniform(0.2, 1, start.shape)
    seeded = np.isin(names, infected) * start.any(axis=1, keepdims=True)
    nudged = steady + noise * (steady + seeded) * np.not_equal(names, drawn.stage or "")
    if drawn.stage and state.state[drawn.stage] > 0:  # those in the stage entered it at a steady rate
        del tables["couplings"]["entered"]["history"]
    time = {"end": end, "every": end / 40, "tolerance": _NUDGE / 10}
    run = simulate(replace(make_case(**tables | {"time": time}), start=nudged))
    watched = np.isin(names, infected if drawn.seasons == "births" else names)
    return np.array([np.abs(site_state(run, i) - steady)[:, watched].max() for i in range(len(run.times))])
