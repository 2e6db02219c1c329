"""A fit's tables and sentences, which the terminal and the page share."""

import math
from collections.abc import Mapping
from typing import Any

from fem_epi.fitting.result import Fit
from fem_epi.words import listed

Summary = Mapping[str, Any]
TextTable = tuple[list[str], list[list[str]]]  # the header, and the rows


def figure(value: float | None, digits: int = 4) -> str:
    if value is None or math.isinf(value):
        return "-" if value is None else f"{value}"
    return f"{value:#.{digits}g}".rstrip(".") if value else "0"


def title(fit: Fit) -> str:
    groups, named = fit.case.groups, fit.case.title != "custom"
    names = [*groups.compartments, *groups.shared] if groups else fit.case.compartments
    return fit.case.title if named else f"A model of {listed(names, 8, ' and ')}"


def moment(fit: Fit, t: float) -> str:
    calendar = fit.case.require_time().calendar
    return calendar.texts([t])[0] if calendar.start else f"t = {t:g}"


def quality(summary: Summary) -> str:
    text = f"{len(summary['parameters'])} free, {summary['rows']:,} rows: "
    text += f"log-likelihood {summary['log_likelihood']:.3f}"
    if len(curves := summary["curves"]) < 2:
        return f"{text}, R² {figure(summary['r_squared'], 3)}."
    kind = "district" if any(curve["region"] for curve in curves) else "series"
    text += f", skill {figure(summary['skill'], 3)} against a flat mean for each {kind}."
    if not (scored := [curve for curve in curves if curve["r_squared"] is not None]):
        return text
    worst, below = min(scored, key=lambda curve: curve["r_squared"]), sum(c["r_squared"] < 0 for c in scored)
    several = len({curve["series"] for curve in curves}) > 1
    name = ", ".join(filter(None, [worst["region"], worst["series"] * (several or not worst["region"])]))
    text += f" In {below:,} of {len(scored):,} curves the flat mean is closer." * bool(below)
    return f"{text} The lowest R² is {worst['r_squared']:.2f}, for {name}."


def estimates(summary: Summary) -> TextTable:
    posterior = summary["posterior"]["parameters"] if summary["posterior"] else {}
    profiled = summary["intervals"] == "profile"
    header = ["parameter", "value", "error", "95% by profile" if profiled else "95% interval"]
    remarks = dict.fromkeys(summary["undetermined"], "undetermined")
    remarks |= dict.fromkeys(summary["on_bound"], "on a bound")
    entries = {**summary["parameters"], **{f"noise {name}": e for name, e in summary["noise"].items()}}
    if (leading := summary.get("headline_R0")) and leading["name"] != "R0":
        entries[leading["name"]] = leading
    entries |= {"R0 at t = 0": summary["R0"]} if summary["R0"] else {}
    rows = []
    for name, entry in entries.items():
        row = [name, figure(entry["value"], 5), figure(entry["error"], 3), _span(entry["interval"])]
        if posterior:
            row.append(_span(posterior[name]["interval"]) if name in posterior else "")
        rows.append([*row, remarks.get(name, "")])
    return [*header, *["95% of the draws"] * bool(posterior), ""], rows


def _span(interval: list[float]) -> str:
    return " to ".join(map(figure, interval))


def remarks(fit: Fit) -> list[str]:
    summary = fit.summary
    sentences = [f"The spread of {name} is {spread:.2g}." for name, spread in summary["spreads"].items()]
    if any(math.isinf(entry["value"]) for entry in summary["noise"].values()):
        sentences.append("An infinite size says that the counts scatter no more than Poisson's.")
    if posterior := summary["posterior"]:
        sentences.append(
            f"The {posterior['draws']:,} draws are worth {posterior['effective']:,.0f} independent ones."
        )
    if not fit.curves.fitted.all():
        sentences.append(_forecast(fit))
    return sentences


def _forecast(fit: Fit) -> str:
    rows, drift = fit.curves.rows, fit.summary["drift"]
    last = rows.end[fit.curves.fitted].max()
    text, span = f"After {moment(fit, last)} the bands are a forecast", rows.end.max() - last
    if drift:
        factors = (
            f"{name} by a factor of {math.exp(math.sqrt(each * span)):.3g}" for name, each in drift.items()
        )
        text += f", in which rates drift as their steps did: by its end, typically {', '.join(factors)}."
    else:
        text += ". No fitted rate has steps to show how it drifts, so they assume that none does."
    if fit.summary["offsets"]:
        text += " Residuals come in runs, so each curve starts near its last reports."
    return text


def backtest_caption(fit: Fit) -> str:
    origins = fit.summary["backtest"]["origins"]
    return (
        f"Backtest: {len(origins)} refits from {moment(fit, origins[0])} to {moment(fit, origins[-1])}. Mean "
        "absolute errors of their forecasts, of repeating the last period, and of continuing its trend; then "
        "weighted interval scores (WIS), which also judge the bands. Lower is better."
    )


def backtest(summary: Summary) -> TextTable:
    entry = summary["backtest"]
    rows = [
        [
            score["series"],
            f"{score['ahead'] * entry['period']:g}",
            str(score["forecasts"]),
            *(figure(score[name], 4) for name in ("model", "last_again", "trend", "wis", "wis_last_again")),
            f"{score['coverage']:.0%}",
        ]
        for score in entry["scores"]
    ]
    errors = ["model", "last again", "trend", "WIS", "last again's"]
    return ["series", "time ahead", "forecasts", *errors, "in the 95% band"], rows
