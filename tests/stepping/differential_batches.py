"""The random uneven cases of differential.py, solved as one member of a batch, against its DOP853.

    python -m tests.stepping.differential_batches FIRST COUNT

tries that many seeds and prints the worst. The case is built with other rates than the member gives it, and
the member has neighbours in its group that differ from both.
"""

import numpy as np

from fem_epi.stepping.batch.solving import Batch
from tests.stepping.differential import FOLLOWED, draw_case, log_uniform, make, reference, try_seeds


def trial(seed):
    """The error as a share of the tolerance, and a line about the draw. It is 0 if the lanes decline."""
    draw, random = draw_case(seed), np.random.default_rng([seed, 2])
    tables, start = draw.tables, make(draw).initial
    member = {name: float(tables["parameters"][name]) for name in ("gamma", "waning")} | {"d": 1.0, "q": 1.0}
    tables["parameters"] |= {"seed": tables["initial"]["I"]} | {n: 1.7 * v for n, v in member.items()}
    tables["initial"]["I"] = "q*seed"
    for name, rate in tables["diffusion"].items():
        shaped = rate | {"rate": f"d*({rate.get('rate', 1)})"} if isinstance(rate, dict) else None
        tables["diffusion"][name] = shaped or f"d*({rate})"
    case = make(draw)
    batch = Batch(case, case.time.outputs[1:], by_site=True)
    kinds = " ".join([draw.compartments, *draw.kinds])
    if not batch.is_explicit(member):
        return 0.0, f"seed {seed}: left to the implicit stepper; {kinds}"
    others = [{name: v * log_uniform(random, 0.7, 1.4) for name, v in member.items()} for _ in range(2)]
    ours = next(batch.solve([member, *others]))
    expected = reference(draw, start, batch.times)
    errors, sizes = (np.sqrt(draw.mass @ each**2) for each in (ours.site_levels - expected, expected))
    floor = FOLLOWED * sizes.max(axis=0) + 1e-25
    share = float((errors / np.maximum(sizes, floor)).max()) / case.time.tolerance
    steps = f"{ours.effort.steps} + {ours.effort.rejected_steps} steps"
    return share, f"seed {seed}: {share:.3f} of {case.time.tolerance:g} in {steps}; {kinds}"


if __name__ == "__main__":
    try_seeds(trial)
