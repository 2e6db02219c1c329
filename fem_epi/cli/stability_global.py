"""Printing the global part of `fem-epi stability`."""

import textwrap
from typing import Any

_HOLDS = {True: "holds", False: "FAILS", None: "open "}


def print_global(report: dict[str, Any]) -> None:
    """`report` is what `analysis.global_stability.assessment.assess` returns."""
    print("Global stability")
    _say(1, report["sentence"])
    for number, equilibrium in enumerate(report["equilibria"], start=1):
        print()
        _say(1, f"Equilibrium {number} ({equilibrium['kind']}). {equilibrium['sentence']}")
        for functional in equilibrium["functionals"]:
            _print_functional(functional, equilibrium["sentence"])
        if conditions := equilibrium["castillo_chavez"]:
            _say(2, "Castillo-Chavez conditions, for Z' = G(X, Z) with Z infected and A = dG/dZ at rest")
            _print_findings(conditions, equilibrium["sentence"])
        if weights := equilibrium["volterra_lyapunov"]:
            _print_weights(weights)


def _print_functional(functional: dict[str, Any], said: str) -> None:
    origin = functional["source"] if functional["cited"] else "not from a cited theorem"
    _say(2, f"Lyapunov functional ({origin})" if functional["integrand"] else f"Theorem ({origin})")
    if functional["integrand"] and functional["applies"]:
        _say(3, f"integrand: {functional['integrand']}")
    _print_findings(functional, said)
    if functional["counterexample"]:
        _say(3, f"Counterexample: {functional['counterexample']['detail']}.")
    elif functional["searched"]:
        _say(3, "A search of the state space found no counterexample; sampling is no proof.")
    if functional["note"] and functional["applies"]:
        _say(3, f"Note: {functional['note']}")


def _print_findings(argument: dict[str, Any], said: str) -> None:
    for finding in argument["conditions"]:
        proved = "proved: " if finding["evidence"] == "proved" else ""
        _say(3, f"{_HOLDS[finding['holds']]}  {finding['condition']}  [{proved}{finding['detail']}]", hang=7)
    if argument["sentence"] != said:
        _say(3, argument["sentence"])


def _print_weights(weights: dict[str, Any]) -> None:
    _say(2, f"Volterra-Lyapunov matrix for the Jacobian J: {weights['result']}")
    if weights["M"]:
        diagonal = ", ".join(f"{name}: {value:.7g}" for name, value in weights["M"].items())
        _say(3, f"M = diag({diagonal}), margin {weights['margin']:.4g}")
    _say(3, weights["sentence"])


def _say(depth: int, text: str, hang: int = 0) -> None:
    indent = "  " * depth
    options: dict[str, Any] = {"break_on_hyphens": False, "break_long_words": False}
    print(textwrap.fill(text, 110, initial_indent=indent, subsequent_indent=indent + " " * hang, **options))
