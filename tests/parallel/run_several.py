"""Runs many cases in one MPI job, to spare the start of each: run_several.py OUTPUT_NAME CASE..."""

import sys
from pathlib import Path

from fem_epi.parallel.launch import current_launch
from fem_epi.parallel.start import connect

if __name__ == "__main__":
    ranks = connect(current_launch())
    from fem_epi import SolverError, load_case
    from fem_epi.errors import InputError
    from fem_epi.parallel import levels, simulation

    levels._COPIED_BELOW = 30  # so that small meshes, too, have several grids spread over the ranks
    for folder in map(Path, sys.argv[2:]):
        ranks._summoned = False
        try:
            if ranks.first:
                flags = {"resume": False, "overwrite": False, "estimate_error": False}
                simulation.lead(
                    ranks, load_case(folder), folder / sys.argv[1], simulation.Listener(), **flags
                )
            else:
                simulation.follow(ranks)
        except (SolverError, InputError) as error:
            (folder / f"error-{ranks.rank}").write_text(f"{type(error).__name__}: {error}")
        if not ranks._summoned:  # rank 0 refused the case alone, and the others still wait for it
            ranks.summon(False)
