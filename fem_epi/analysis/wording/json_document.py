"""The results of `stability` as plain data, under the JSON keys that scripts rely on."""

from dataclasses import asdict
from typing import Any

from fem_epi.analysis.results import Equilibrium, Mode, Stability


def stability_report(result: Stability) -> dict[str, Any]:
    return {
        "summary": result.summary,
        "R0": result.R0,
        "R0_state": result.disease_free and result.disease_free.state,
        "R0_start": result.R0_start,
        "headline_R0": {"name": result.headline_name, "value": result.headline_R0},
        "dying_out": result.dying_out,
        "dying_out_reason": result.branching.reason and str(result.branching.reason),
        "groups": {name: asdict(part) for name, part in result.groups.items()},
        "R0_cycle": result.R0_cycle,
        "R0_formula": result.formula and asdict(result.formula),
        "R0_error": result.spatial and result.spatial.R0_error,
        "periodic": periodic_report(result),
        "speed": result.speed,
        "front": result.front and asdict(result.front),
        "elasticities": result.elasticities,
        "R_modes": result.R_modes,
        "initial_R": result.initial_R,
        "equilibria": [equilibrium_report(each) for each in result.equilibria],
        "complete": result.complete,
        "spatial": result.spatial is not None,
        "pieces": [asdict(piece) for piece in result.pieces],
        "at": result.at,
        "frozen": result.frozen,
        "notes": result.notes,
    }


def periodic_report(result: Stability) -> dict[str, Any] | None:
    keys = ("period", "R0", "growth", "error", "verdict", "judged", "reason", "instability")
    return None if result.periodic is None else {key: getattr(result.periodic, key) for key in keys}


def equilibrium_report(equilibrium: Equilibrium) -> dict[str, Any]:
    keys = (
        *("state", "kind", "verdict", "well_mixed", "instability", "growth"),
        *("unstable_bands", "unstable_modes", "all_unstable_modes", "family", "piece", "tallies", "notes"),
        *("wavelength", "invasion", "judged", "reason"),
    )
    return {key: getattr(equilibrium, key) for key in keys} | {"modes": list(map(_mode, equilibrium.modes))}


def _mode(mode: Mode) -> dict[str, Any]:
    return {"lambda" if key == "eigenvalue" else key: value for key, value in vars(mode).items()}
