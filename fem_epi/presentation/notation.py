"""A case's terms, boundary conditions and couplings as formulas, for `check` and for the report.

They are read from the case's tables, which a stored run keeps even where it cannot keep their values.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from fem_epi.case.terms import sections
from fem_epi.errors import InputError
from fem_epi.model.expressions import parse_number
from fem_epi.tables.dates import is_date

GIVEN_IN_PYTHON = " given in Python>"  # how a stored case ends the description of such an entry
SLOT = re.compile(r"(/?)\{(\w+)\}")
_SHAPED = {"rate", "tensor", "relative_to"}
_REACHES = {
    "range": ("{z} − {range}² Δ{z} = {of}", "smoothed along the land"),
    "kernel": ("{z} = ∫ {kernel} {of} dy", "summed over all places y, at the distance r"),
    "over": ("{z} = mean of {of}", "over the {over}"),
    "commuting": (
        "{z} = Σⱼ Cᵢⱼ (Σₖ Cₖⱼ ∫ₖ {of})/(Σₖ Cₖⱼ ∫ₖ {among})",
        "in region i, where Cᵢⱼ is the share of its trips that go to region j, from {commuting}",
    ),
    "delay": ("{z} = {of}", "at the same place"),
}


class Named(NamedTuple):
    """A symbol that stands for an entry which is no formula, such as a table."""

    symbol: str
    entry: Any


@dataclass(frozen=True)
class Phrase:
    """`template` has a {slot} for each of `values`: a formula as typed, a Named, a vector or a matrix."""

    subject: str
    template: str
    values: dict[str, Any]
    meaning: str
    subtracted: bool = False
    across_groups: bool = False  # whether the values after the first are those of another group

    @property
    def named(self) -> list[Named]:
        return list(_named(list(self.values.values())))

    def __str__(self) -> str:
        filled = SLOT.sub(lambda slot: slot[1] + _text(self.values[slot[2]], bool(slot[1])), self.template)
        return "−" * self.subtracted + filled


def terms(case: Mapping[str, Any], name: str) -> Iterator[Phrase]:
    """What acts on the compartment `name` beside its reactions."""
    if "domain" not in case:
        return
    writers = {"diffusion": _diffusion, "advection": _advection, "cross_diffusion": _cross_diffusion}
    for section in dict.fromkeys([*writers, *sections()]):
        if section != "boundary" and name in case.get(section, {}):
            entry = case[section][name]
            yield from writers[section](name, entry) if section in writers else [_other(name, entry, section)]


def _diffusion(name: str, entry: Any) -> Iterator[Phrase]:
    table = entry if isinstance(entry, Mapping) and _SHAPED & entry.keys() else {"rate": entry}
    if _number(table.get("rate")) == 0:
        return
    symbols = {"rate": "d", "tensor": "D", "relative_to": "rho"}
    values = {key: _value(table[key], f"{symbol}_{name}") for key, symbol in symbols.items() if key in table}
    factors = "".join(f"{{{key}}} " for key in values if key != "rate" or _number(table[key]) != 1)
    if "relative_to" in table:
        template, meaning = f"∇·({factors}∇({{u}}/{{relative_to}}))", "mixing that keeps a density in place"
    elif "tensor" in table:
        template, meaning = f"∇·({factors}∇{{u}})", "diffusion that depends on the direction"
    else:  # a coefficient that may vary stays inside the divergence
        template, meaning = factors + "Δ{u}" if _number(table["rate"]) else "∇·({rate} ∇{u})", "diffusion"
    yield Phrase(name, template, {"u": name, **values}, meaning)


def _advection(name: str, entry: Any) -> Iterator[Phrase]:
    velocity = entry[0] if isinstance(entry, list) and len(entry) == 1 else entry
    values = {"u": name, "v": _value(velocity, f"v_{name}")}
    yield Phrase(name, "∇·({v} {u})", values, "carried by a flow", subtracted=True)


def _cross_diffusion(name: str, entry: Mapping[str, Any]) -> Iterator[Phrase]:
    for driver, coefficient in entry.items():
        values = {"c": _value(coefficient, f"c_{name}_{driver}"), "u": driver}
        yield Phrase(name, "∇·({c} ∇{u})", values, f"moves down the gradient of {driver}, where positive")


def _other(name: str, entry: Any, section: str) -> Phrase:
    """A term with no notation of its own is still shown."""
    own = section == "forms"
    operator = Named(f"{'A' if own else section}_{name}", entry)
    meaning = "the operator of your own form" if own else f"[{section}]"
    return Phrase(name, "{A} {u}", {"A": operator, "u": name}, meaning, subtracted=own)


def boundary_conditions(case: Mapping[str, Any]) -> Iterator[Phrase]:
    """The subject of each is a part of the boundary."""
    for part, table in case.get("boundary", {}).items():
        for name, entry in table.items():
            keys = entry if isinstance(entry, Mapping) else {}
            if "fixed" in keys:
                values = {"u": name, "g": _value(keys["fixed"], f"g_{name}")}
                yield Phrase(part, "{u} = {g}", values, "held at this value")
            elif keys.get("outflow"):
                yield Phrase(
                    part, "outflow of {u}", {"u": name}, "the flow carries it out; none diffuses out"
                )
            else:
                flux = 0 if "outflow" in keys else entry
                closed = f"no flux: nobody crosses. To hold {name} at 0, write {name} = {{ fixed = 0 }}"
                meaning = closed if _number(flux) == 0 else "outward where it is negative"
                yield Phrase(
                    part, "inward flux of {u} = {g}", {"u": name, "g": _value(flux, f"g_{name}")}, meaning
                )


def couplings(case: Mapping[str, Any]) -> Iterator[Phrase]:
    for name, table in case.get("couplings", {}).items():
        if "contacts" not in table and table.get("over") != "groups":
            yield _reach(name, table)
            continue
        own = {key: entry for key, entry in table.items() if (key, entry) != ("over", "groups")}
        values = {"z": name, "of": table["of"]}
        if own.keys() & _REACHES.keys():
            values["of"] = f"{name}_of"
            yield _reach(f"{name}_of", own)
        if "contacts" in table:
            values["contacts"] = Named("C" if len(case["couplings"]) == 1 else f"C_{name}", table["contacts"])
            meaning = "weighted by the contacts that a person of group g has with group h"
            yield Phrase(name, "{z} = Σₕ {contacts} {of}", values, meaning, across_groups=True)
        else:
            yield Phrase(name, "{z} = Σₕ {of}", values, "summed over the groups", across_groups=True)


def _reach(name: str, table: Mapping[str, Any]) -> Phrase:
    template, meaning = next(words for key, words in _REACHES.items() if key in table)
    meaning = meaning.format_map(table)
    if "delay" in table:
        template += " at t − {delay}"
        earlier = written(table["history"]) if "history" in table else "its value at t = 0"
        meaning += f"; before t = 0, {written(table['of'])} is {earlier}"
    values = {key: _value(table[key], f"{key}_{name}") for _, key in SLOT.findall(template) if key != "z"}
    return Phrase(name, template, {"z": name, **values}, meaning)


def counts(case: Mapping[str, Any]) -> Iterator[Phrase]:
    for name, entry in case.get("counts", {}).items():
        values = {"z": name, "rate": _value(entry, f"rate_{name}")}
        yield Phrase(name, "{z} = ∫ {rate} dt", values, "counted from one output to the next")


def written(entry: Any) -> str:
    """An entry of a case in words."""
    if isinstance(entry, Mapping):
        if isinstance(entry.get("times"), list) and isinstance(entry.get("values"), list):
            steps = zip(entry["times"], entry["values"], strict=False)
            return "; ".join(f"{written(value)} from {_moment(time)}" for time, value in steps)
        inner = {key: f"({written(v)})" if isinstance(v, Mapping) else written(v) for key, v in entry.items()}
        return ", ".join(f"{key} = {value}" for key, value in inner.items())
    if isinstance(entry, list):
        return f"[{', '.join(f'({written(v)})' if isinstance(v, Mapping) else written(v) for v in entry)}]"
    if entry is None:
        return "not given"
    return f"{entry:.12g}" if isinstance(entry, float) else str(entry)


def _moment(time: Any) -> str:
    return written(time) if is_date(time) else f"t = {written(time)}"


def _value(entry: Any, symbol: str) -> Any:
    if isinstance(entry, list):
        return [_value(part, f"{symbol}_{place}") for place, part in enumerate(entry, 1)]
    unwritten = isinstance(entry, Mapping) or str(entry).endswith(GIVEN_IN_PYTHON)
    return Named(symbol, entry) if unwritten else entry


def _named(value: Any) -> Iterator[Named]:
    if isinstance(value, Named):
        yield value
    elif isinstance(value, list):
        for part in value:
            yield from _named(part)


def _number(entry: Any) -> float | None:
    try:
        return parse_number(entry, "")
    except InputError:
        return None


def _text(value: Any, divisor: bool) -> str:
    if isinstance(value, Named):
        return value.symbol
    if isinstance(value, list):
        return f"[{', '.join(_text(part, False) for part in value)}]"
    words = written(value).strip()
    bare = re.fullmatch(r"[\w.]+" if divisor else r"[\w.*]+|[\d.]+e-\d+", words)
    return words if bare else f"({words})"
