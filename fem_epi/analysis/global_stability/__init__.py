"""Global stability: cited theorems, verified certificates, and what a run shows."""
