"""The stepper's tallies, which a run's summary reports."""

from dataclasses import dataclass


@dataclass
class Counts:
    steps: int = 0
    rejected_steps: int = 0
    newton_iterations: int = 0
    linear_iterations: int = 0
    largest_drift_corrected: float = 0.0
