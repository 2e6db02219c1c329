"""The one call of SciPy's LSODA (Petzold 1983), for small systems of ordinary differential equations."""

import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from fem_epi.arrays import Floats

_ONE_AT_A_TIME = threading.Lock()  # LSODA keeps its state in globals


def by_lsoda(
    rates: Callable[[Floats, float], Any],
    start: Floats,
    times: Sequence[float],
    *,
    rtol: float,
    atol: Floats | float,
    most_steps: int,
    jacobian: Callable[[Floats, float], Floats] | None = None,
) -> tuple[Floats, int]:
    """Solves u' = rates(u, t) from `start` at times[0], and never steps past the last time.

    Returns:
        A row for each of `times`, and the number of steps.

    Raises:
        ArithmeticError: if it fails, or needs over `most_steps` between two times. Near a blow-up LSODA
            prints to the terminal, so `rates` should raise before that; its errors pass through.
    """
    from scipy.integrate import ODEintWarning, odeint

    options = {"rtol": rtol, "atol": atol, "tcrit": times[-1:], "mxstep": most_steps, "full_output": True}
    with _ONE_AT_A_TIME, warnings.catch_warnings():
        warnings.simplefilter("error", ODEintWarning)
        try:
            found, notes = odeint(rates, start, times, Dfun=jacobian, **options)
        except ODEintWarning as warning:
            raise ArithmeticError(str(warning)) from None
    return found, int(notes["nst"][-1])
