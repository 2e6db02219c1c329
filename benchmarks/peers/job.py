"""What the harness hands to a solver's process, and what it gets back."""

import json
import signal
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peers.kinetics import KINETICS

Array = np.ndarray[Any, Any]
Settings = dict[str, Any]
STARTED, REPORT, FINAL = "started", "report.json", "final.npy"


class Stepping:
    """Read from the one JSON argument of the process."""

    def __init__(self) -> None:
        order = json.loads(sys.argv[1])
        self.source, self.scratch = Path(order["source"]), Path(order["scratch"])
        self.settings: Settings = order["settings"]
        self._cap, self._by_cpu = order["cap"], order["by_cpu"]
        if order["from_start"]:
            signal.setitimer(signal.ITIMER_REAL, self._cap)

    @contextmanager
    def timed(self) -> Iterator[None]:
        """At the cap the timer's signal ends the process, even in the middle of a factorisation."""
        timer = signal.ITIMER_PROF if self._by_cpu else signal.ITIMER_REAL
        (self.scratch / STARTED).touch()
        signal.setitimer(timer, self._cap)
        wall, cpu = time.perf_counter(), time.process_time()
        yield
        self.seconds, self.cpu_seconds = time.perf_counter() - wall, time.process_time() - cpu
        signal.setitimer(timer, 0)

    def finish(self, final: Array, **more: Any) -> None:
        """`final` is (compartments, nodes)."""
        np.save(self.scratch / FINAL, final)
        report = {"stepping": self.seconds, "stepping_cpu": self.cpu_seconds, "threads": 1, **more}
        (self.scratch / REPORT).write_text(json.dumps(report))


class Job(Stepping):
    """A problem written by `benchmarks.exports`. States are (compartments, nodes).

    A compartment follows  u′ = react(β·contact, u) − diffusion·K·(u/density)/mass.
    """

    def __init__(self) -> None:
        super().__init__()
        self.arrays = np.load(self.source)
        self.initial: Array = self.arrays["initial"]
        self.diffusion: list[float] = self.arrays["diffusion"].tolist()
        self.density: Array = self.arrays["density"]
        self.contact: Array = self.arrays["contact"]
        self.radius = 1.001 * float(self.arrays["radius"]) + 2  # of the Jacobian: 2 is for the reactions
        self.react, self.stretches = KINETICS[str(self.arrays["family"])]
