"""The findings of `compare` and `sensitivity` in sentences."""

from collections.abc import Mapping
from typing import Any

from fem_epi.case.outcomes import INFECTIONS, PEAK
from fem_epi.studies.scenarios import BASELINE
from fem_epi.words import listed, typeset

Entries = Mapping[str, Mapping[str, Any]]
_MOST_NAMED = 3


def number(value: float | None, digits: int = 3) -> str:
    """Writes a number for a terminal or a page: a head count in full, and a plain minus sign."""
    return typeset(value, digits).replace("−", "-").replace("–", "-").replace("∞", "inf")


def span(interval: Any, sign: int = 1, digits: int = 3) -> str:
    """Writes an interval, or with a `sign` of -1 that of the opposite quantity."""
    return " to ".join(number(sign * end, digits) for end in interval[::sign]) if interval else ""


def leading(outcomes: Mapping[str, Any]) -> str:
    """Returns the outcome that a headline is about."""
    return INFECTIONS if INFECTIONS in outcomes else PEAK


def comparison_headline(scenarios: Mapping[str, Entries]) -> str:
    """Says what each scenario changes; the largest changes, if there are many."""
    name = leading(scenarios[BASELINE])
    base = scenarios[BASELINE][name]
    others = {key: own[name] for key, own in scenarios.items() if key != BASELINE and name in own}
    what = (
        f"{number(base['value'])} infections" if name == INFECTIONS else f"a peak of {number(base['value'])}"
    )
    if not others:
        return f"The case gives {what}{_within(base['interval'], 1)}."
    named = sorted(others, key=lambda key: others[key]["change"])[:_MOST_NAMED]
    parts = [f"{key} {_effect(others[key], name)}" for key in named]
    rest = f"; {len(others) - len(named)} more do less well" * (len(others) > len(named))
    return f"Against the baseline's {what}, {'; '.join(parts)}{rest}."


def _effect(entry: Mapping[str, Any], outcome: str) -> str:
    change, interval = entry["change"], entry["change_interval"]
    if change == 0 and not any(interval or ()):
        return f"does not change {'them' if outcome == INFECTIONS else 'it'}"
    verbs = ("adds", "averts") if outcome == INFECTIONS else ("raises it by", "lowers it by")
    return f"{verbs[change < 0]} {number(abs(change))}{_within(interval, -1 if change < 0 else 1)}"


def _within(interval: Any, sign: int) -> str:
    return f" (95% interval {span(interval, sign)})" if interval else ""


def fit_doubts(summary: Mapping[str, Any]) -> list[str]:
    """Returns the reasons to distrust the draws of a fit with this summary."""
    if not summary["converged"]:
        return ["The fit did not converge, so neither its values nor its draws can be trusted."]
    if vague := listed(summary["undetermined"]):
        return [f"The fit's data do not determine {vague}, so the intervals may be too narrow."]
    return []


def unused_doses(campaign: str, unused: float, offered: float) -> str:
    return f"campaigns.{campaign} had no one left for {number(unused)} of its {number(offered)} doses."


def sensitivity_headline(outcomes: Mapping[str, Entries]) -> str:
    """Names the parameter that matters most to the leading outcome."""
    outcome = leading(outcomes)
    entries, subject = (
        outcomes[outcome],
        "The infections depend" if outcome == INFECTIONS else "The peak depends",
    )
    key = "total" if any(entry["total"] is not None for entry in entries.values()) else "prcc"
    known = {name: entry for name, entry in entries.items() if entry[key] is not None}
    if not known:
        return f"{subject} on none of the uncertain parameters."
    first, *others = sorted(known, key=lambda name: -abs(known[name][key]))
    top = known[first]
    figures = [f"total Sobol index {top['total']:.2f}"] if key == "total" else []
    figures += [] if top["prcc"] is None else [f"PRCC {top['prcc']:+.2f}"]
    error = {name: known[name][f"{key}_error"] or 0.0 for name in known}
    close = [name for name in others if abs(top[key]) - abs(known[name][key]) < error[first] + error[name]]
    tie = f", or on {listed(close, 3, ' or ')}, which these draws cannot tell from it" if close else ""
    return f"{subject} most on {first} ({', '.join(figures)}){tie}."
