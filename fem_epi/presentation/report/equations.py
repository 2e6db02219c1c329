"""The model as a paper would set it out: equations, definitions, flows and a flow diagram."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import sympy
from markupsafe import Markup

from fem_epi.analysis.results import Formula
from fem_epi.case.groups.groups import Groups
from fem_epi.errors import InputError
from fem_epi.model.expressions import names_in, parse
from fem_epi.model.loading import build_model
from fem_epi.model.model import Model
from fem_epi.presentation import notation
from fem_epi.presentation.report.mathml import (
    Printer,
    Term,
    bracketed,
    lettering,
    matrix,
    signed,
    symbol,
    tag,
)

_BOX_HEIGHT, _GAP, _STUB = 40, 54, 30
_INDEX, _OTHER = "g", "h"  # of a group, and of the groups that it meets


def math(inside: str) -> Markup:
    """Only for what `mathml` made, where all of a user's text is escaped."""
    return Markup(f'<math displaystyle="true">{inside}</math>')


def name_math(name: str) -> Markup:
    return math(symbol(name))


def describe_model(case: Mapping[str, Any], groups: Groups | None = None) -> dict[str, Any]:
    """Sets out a case's tables as they were typed. Definitions keep their names, and are listed apart.

    With `groups`, each equation stands once, with an index.
    """
    model = build_model(case["model"] | {"define": {}}, "stored")
    show = Printer(model.compartments, groups.bare.union(groups.counts) if groups else (), _INDEX)
    ageing = case["groups"].get("ageing") if groups else None
    equals = tag("mo", "=")
    moving = [phrase for name in model.compartments for phrase in notation.terms(case, name)]
    listed = {
        "boundary": list(notation.boundary_conditions(case)),
        "couplings": list(notation.couplings(case)),
        "counts": list(notation.counts(case)),
    }
    return {
        **{key: [(each, math(_phrase(each, show))) for each in part] for key, part in listed.items()},
        "named": [named for phrase in chain(moving, *listed.values()) for named in phrase.named]
        + [notation.Named("ageing", ageing)] * bool(ageing),
        "index": _INDEX,
        "ageing": ageing and math(symbol("ageing", tag("mi", _INDEX))),
        "equations": [_equation(name, model, case, show) for name in model.compartments],
        "definitions": [
            math(show.name(name) + equals + show(parse(text, name)))
            for name, text in case["model"].get("define", {}).items()
        ],
        "flows": [(flow.source, flow.target, math(show(flow.rate))) for flow in model.flows],
        "diagram": _diagram(model) if model.flows else None,
    }


def formula_math(formula: Formula, compartments: tuple[str, ...]) -> Markup | str:
    try:
        expression = parse(formula.text, "R0")
    except InputError:
        return f"R0 = {formula.text}"
    return math(symbol("R0") + tag("mo", "=") + Printer(compartments)(expression))


def _equation(name: str, model: Model, case: Mapping[str, Any], show: Printer) -> tuple[Markup, list[Markup]]:
    """The left side, and the terms of the right."""
    spatial = "domain" in case
    d = f'<mi mathvariant="normal">{"∂" if spatial else "d"}</mi>'
    left = tag("mfrac", tag("mrow", d, show.name(name)), tag("mrow", d, symbol("t"))) + tag("mo", "=")
    terms = [(each.subtracted, _phrase(each, show)) for each in notation.terms(case, name)]
    rates = [(model.reactions[model.compartments.index(name)], False)]
    if model.flows:
        rates = [(flow.rate, False) for flow in model.flows if flow.target == name]
        rates += [(flow.rate, True) for flow in model.flows if flow.source == name]
    for rate, subtracted in rates:
        if name in show.indexed or names_in(rate).isdisjoint(show.indexed):
            terms += show.terms(rate, subtracted)
        else:
            terms += _summed_terms(rate, subtracted, show)
    if name in show.indexed and case["groups"].get("ageing"):
        younger = tag("mrow", tag("mi", _INDEX), tag("mo", "−"), tag("mn", "1"))
        for subtracted, index in ((False, younger), (True, tag("mi", _INDEX))):
            terms.append((subtracted, symbol("ageing", index) + lettering(" ") + symbol(name, index)))
    return math(left), [math(piece) for piece in signed(terms)]


def _summed_terms(rate: sympy.Expr, subtracted: bool, show: Printer) -> Iterator[Term]:
    """Yields the terms of a shared compartment's rate, summed over the groups where they differ."""
    for part in sympy.Add.make_args(rate):
        each = not names_in(part).isdisjoint(show.indexed)
        for minus, size in show.terms(part, subtracted):
            yield minus, _over(_INDEX) * each + size


def _over(index: str) -> str:
    return tag("munder", tag("mo", "∑"), tag("mi", index))


def _phrase(phrase: notation.Phrase, show: Printer) -> str:
    """Sets a phrase: its template's words and signs, with the formulas between them."""
    parts, end = [], 0
    others = Printer(show.compartments, show.indexed, _OTHER) if phrase.across_groups else show
    for slot in notation.SLOT.finditer(phrase.template):
        value = phrase.values[slot[2]]
        if slot[2] == "contacts":
            entry = symbol(value.symbol, tag("mi", _INDEX + _OTHER))
        else:
            entry = _entry(value, show if slot[2] == "z" else others, slot[1])
        parts += [lettering(phrase.template[end : slot.end(1)]), entry]
        end = slot.end()
    return tag("mrow", *parts, lettering(phrase.template[end:]))


def _entry(value: Any, show: Printer, divided: str = "") -> str:
    if isinstance(value, notation.Named):
        return symbol(value.symbol)
    if isinstance(value, list):
        rows = [row if isinstance(row, list) else [row] for row in value]
        return matrix([[_entry(cell, show) for cell in row] for row in rows])
    if isinstance(value, float) and value >= 1e-4:  # as typed, and not as a fraction
        return tag("mn", notation.written(value))
    expression = parse(value, "")
    signed_or_summed = expression.is_Add or expression.could_extract_minus_sign()
    bare = expression.is_Symbol if divided else not signed_or_summed
    return show(expression) if bare else bracketed(show(expression))


@dataclass(frozen=True)
class Diagram:
    """In SVG's coordinates, with the boxes in a row along y = 0."""

    view: tuple[float, float, float, float]
    width: float
    boxes: list[tuple[str, float, bool]]  # name, centre, infected
    arrows: list[str]


def _diagram(model: Model) -> Diagram:
    """Flows that skip ahead arch over the row, and those that lead back run under it."""
    width, half = max(56, 11 * max(map(len, model.compartments)) + 18), _BOX_HEIGHT / 2
    centres = {name: index * (width + _GAP) for index, name in enumerate(model.compartments)}
    arrows, reach = [], {-1: half + 4, 1: half + 4}
    for source, target in dict.fromkeys((flow.source, flow.target) for flow in model.flows):
        if source is None or target is None:
            side = -1 if source is None else 1
            start = -half - _STUB if source is None else half
            arrows.append(f"M{centres[source or target or '']} {start}v{_STUB - 2}")
            depth = half + _STUB + 4
        elif 0 < centres[target] - centres[source] <= width + _GAP:
            arrows.append(f"M{centres[source] + width / 2} 0h{_GAP - 2}")
            continue
        else:
            side = -1 if centres[target] > centres[source] else 1
            start, end = centres[source] - side * width / 3, centres[target] + side * width / 3
            bend = 26 + 0.1 * abs(end - start)
            y = side * (half + bend)
            arrows.append(f"M{start} {side * half}C{start} {y} {end} {y} {end} {side * (half + 2)}")
            depth = half + 0.75 * bend + 6
        reach[side] = max(reach[side], depth)
    view = (-width / 2 - 4, -reach[-1], max(centres.values()) + width + 8, reach[-1] + reach[1])
    return Diagram(view, width, [(name, x, name in model.infected) for name, x in centres.items()], arrows)
