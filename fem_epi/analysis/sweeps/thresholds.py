"""What the constant equilibria are in kind, and the name of the change between two neighbouring values."""

from collections import Counter
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple, cast

import numpy as np

from fem_epi.analysis.branches.records import Threshold
from fem_epi.analysis.results import Equilibrium, Stability
from fem_epi.analysis.uniform.dispersion import Dispersion, Spectrum

Branch = tuple[int, tuple[str, ...]]  # the piece, or -1, and the compartments present


class Character(NamedTuple):
    """All that is discrete about an equilibrium. Eigenvalues count as computed, without their errors."""

    branch: Branch
    growing: int
    has_band: bool
    patterned: bool


def branch(each: Equilibrium) -> Branch:
    present = tuple(name for name, value in each.state.items() if value > 0 and name not in each.tallies)
    return -1 if each.piece is None else each.piece, present


def character(each: Equilibrium) -> Character:
    if each.well_mixed != "unstable":
        patterned = bool(each.unstable_modes) or each.verdict == "unstable"
        return Character(branch(each), 0, bool(each.unstable_bands), patterned)
    if np.isnan(each.modes[0].trace):  # a delay sends ever more roots across, which change no verdict
        return Character(branch(each), 2, False, False)
    rates = _rates(each)
    return Character(
        branch(each), max(1, int((rates.real > 1e-13 * np.abs(rates).max()).sum())), False, False
    )


def _rates(each: Equilibrium) -> Spectrum:
    return cast(Dispersion, each._dispersion).rates(0.0)


def signature(result: Stability) -> list[Character]:
    return sorted(map(character, result.equilibria))


def changes(value: float, below: Stability, above: Stability) -> Iterator[Threshold]:
    """Yields what happens at `value`, from the results just below it and just above.

    A state that a search finds on one side only is no threshold, unless it is seen to meet another.
    """
    sides = [_by_branch(below), _by_branch(above)]
    counts = [Counter({key: len(members) for key, members in side.items()}) for side in sides]
    if counts[0] != counts[1]:
        for side, word in ((0, "below"), (1, "above")):
            for key, extra in (counts[side] - counts[1 - side]).items():
                found = _arrival(value, sides[side][key], extra, (below, above)[side], word)
                if found.kind != "other" or (below.complete and above.complete):
                    yield found
        return
    for key, members in sides[0].items():
        for before, after in zip(members, sides[1][key], strict=True):
            swapped = distance(before, after) > 0.05 and not (below.complete and above.complete)
            if character(before) != character(after) and not swapped:
                yield _turn(value, before, after)


def _by_branch(result: Stability) -> dict[Branch, list[Equilibrium]]:
    found: dict[Branch, list[Equilibrium]] = {}
    for each in result.equilibria:
        found.setdefault(branch(each), []).append(each)
    return found


def distance(first: Equilibrium, second: Equilibrium) -> float:
    a, b = first.densities, second.densities
    return float(np.abs(a - b).max() / (max(a.max(), b.max()) or 1.0))


def _arrival(value: float, members: list[Equilibrium], extra: int, result: Stability, side: str) -> Threshold:
    if extra % 2 == 0:
        pair = min(combinations(members, 2), key=lambda two: distance(*two))
        if distance(*pair) < 0.05:
            state = {name: (pair[0].state[name] + pair[1].state[name]) / 2 for name in pair[0].state}
            return Threshold(
                value, "fold", f"two {pair[0].kind} equilibria meet; they exist {side} it", state
            )
    pairs = [
        (a, b) for a in members for b in result.equilibria if branch(b) != branch(a) and a.piece == b.piece
    ]
    if pairs and distance(*(nearest := min(pairs, key=lambda two: distance(*two)))) < 1e-3:
        new = ", ".join(name for name in branch(nearest[0])[1] if name not in branch(nearest[1])[1])
        text = f"an equilibrium with {new} present branches off another, and exists {side} it"
        return Threshold(value, "transcritical", text + _place(nearest[0]), nearest[1].state)
    return Threshold(value, "other", f"there are more {members[0].kind} equilibria {side} it")


def _turn(value: float, before: Equilibrium, after: Equilibrium) -> Threshold:
    first, second = character(before), character(after)
    worse, side = (after, "above") if second[1:] > first[1:] else (before, "below")
    subject, state = f"the {worse.kind} equilibrium{_place(worse)}", worse.state
    absent = [name for name, value in worse.state.items() if value == 0 and name not in worse.tallies]
    if absent and worse.kind == "endemic":  # as for one strain of several
        subject += f" without {', '.join(absent)}"
    if distance(before, after) > 0.05:
        return Threshold(value, "other", f"{subject} jumps")
    if first.growing != second.growing:
        if abs(first.growing - second.growing) == 2 and (period := _period(worse)) is not None:
            about = f", with a period of about {period:.5g},"
            return Threshold(value, "Hopf", f"oscillations about {subject}{about} grow {side} it", state)
        return Threshold(value, "other", f"{subject} has one more growing direction {side} it", state)
    if first.patterned != second.patterned:
        mode = f"mode {worse.unstable_modes[0]}" if worse.unstable_modes else "a mode"
        kind = "wave" if worse.instability == "wave" else "Turing"
        return Threshold(value, kind, f"on this domain, {mode} of {subject} grows {side} it", state)
    text = f"{subject} has an unstable band {side} it, so a large enough domain forms patterns"
    return Threshold(value, "Turing band", text, state)


def _period(each: Equilibrium) -> float | None:
    """Returns the period of the eigenvalues that have just crossed; None if they are real."""
    rates = _rates(each)
    critical = rates[np.argmin(np.abs(rates.real))]
    return 2 * np.pi / abs(critical.imag) if abs(critical.imag) > abs(critical.real) else None


def _place(each: Equilibrium) -> str:
    return "" if each.piece is None else f" on piece {each.piece}"
