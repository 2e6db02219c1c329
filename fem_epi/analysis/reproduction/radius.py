"""What the next-generation matrix F V⁻¹ says, once F and V are numbers."""

import numpy as np

from fem_epi.analysis.linear.dense import growth_sign
from fem_epi.arrays import Floats

_ROUNDING = 1e-13
_SAME_MODULUS = 1e-9


def spectral_radius(new: Floats, transitions: Floats) -> float:
    """Returns ρ(F V⁻¹).

    It is infinite if infection sustains itself among people who never stop being infected.
    """
    if not (np.isfinite(new).all() and np.isfinite(transitions).all()):
        return np.inf
    if _empties(transitions):
        return float(np.abs(np.linalg.eigvals(np.linalg.solve(transitions, new))).max())
    # A last stage that infects nobody may have no way out. R0 is then the limit as its way out closes.
    infectious = np.abs(new).sum(axis=0) > 0
    for _ in range(len(new)):
        infectious |= np.abs(transitions[infectious]).sum(axis=0) > 0
    if infectious.all():
        return np.inf
    kept = np.ix_(infectious, infectious)
    return spectral_radius(new[kept], transitions[kept]) if infectious.any() else 0.0


def whole_cycle(number: float, new: Floats, transitions: Floats) -> float | None:
    """Returns R0 to the power of the hosts that infection must pass through in turn; None if there is one.

    F V⁻¹ then has that many eigenvalues of the largest modulus, evenly spaced on their circle.
    """
    if not (0 < number < np.inf and np.isfinite(new).all() and np.isfinite(transitions).all()):
        return None
    values = np.linalg.eigvals(new @ np.linalg.pinv(transitions))
    largest = values[np.abs(values) > (1 - _SAME_MODULUS) * np.abs(values).max()]
    hosts = len(np.unique(np.round(largest / np.abs(largest), 3)))
    return number**hosts if hosts > 1 else None


def _empties(transitions: Floats) -> bool:
    """Tells whether every stage is left in the end, however far the stages' rates differ."""
    leaving = np.diag(transitions)
    if (leaving > 0).all() and (transitions <= np.diag(leaving)).all():
        onward = np.eye(len(leaving)) - transitions / leaving  # the chances of each next stage
        return bool(np.abs(np.linalg.eigvals(onward)).max() < 1 - _ROUNDING)
    return growth_sign(-transitions) < 0
