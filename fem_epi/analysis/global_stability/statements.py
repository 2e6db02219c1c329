"""The four kinds of statement, which no text or JSON document may blur."""

from collections.abc import Mapping
from typing import Any

THEOREM = "theorem"
CERTIFICATE = "certificate"
OBSERVED = "observed"
NOT_ESTABLISHED = "not-established"

_OPENINGS = {
    THEOREM: "A cited theorem's hypotheses hold",
    CERTIFICATE: "A certificate was verified",
    OBSERVED: "Observed on this run",
    NOT_ESTABLISHED: "Not established",
}

Report = dict[str, Any]  # plain data, as it appears in JSON


def stated(status: str, what: str) -> Report:
    return {"status": status, "sentence": f"{_OPENINGS[status]}: {what}."}


def point(state: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {value:.7g}" for name, value in state.items())
