"""[outcomes]: the numbers by which a run is judged, such as the infections or the peak of beds in use."""

from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import sympy

from fem_epi.case.case import Case
from fem_epi.errors import InputError, suggestion
from fem_epi.model.expressions import TIME, names_in, parse, require_name
from fem_epi.model.model import Model
from fem_epi.toml_tables import as_table, shown

KINDS = ("peak", "final", "sum")
INFECTIONS, PEAK, PEAK_TIME = "infections", "peak", "peak_time"
ALL = ""  # in place of a group or a district


@dataclass(frozen=True)
class Outcome:
    """One number of a run.

    Attributes:
        kind: "sum" over time, "final", "peak" or "peak_time" of a density's integral over the domain.
        density: in all groups together, under ALL, and in each group.
        among: if the outcome is a share such as I/N, the density by whose integral that is divided.
    """

    name: str
    kind: str
    density: Mapping[str, sympy.Expr]
    among: Mapping[str, sympy.Expr] | None = None


def read_outcomes(case: Case, rates: Mapping[str, sympy.Expr]) -> tuple[Outcome, ...]:
    """Returns the outcomes that every case has, and then its own. `rates` are those of its counts."""
    table = as_table(case.document.get("outcomes", {}), "outcomes")
    found = {each.name: each for each in _usual(case, rates)}
    for name, entry in table.items():
        require_name(name, f"outcomes.{name}")
        if name in found or name == "R0":
            raise InputError(f"outcomes.{name}: every case already has an outcome of that name. Rename it.")
        found[name] = _outcome(name, entry, case, rates)
    return tuple(found.values())


def infected_people(model: Model) -> tuple[str, ...]:
    """Returns the compartments whose sum is the epidemic: the infected, but not a pathogen in the water."""
    moves = [(flow.source, flow.target) for flow in model.flows if flow.source and flow.target]
    joined = {start for start, end in moves if end in model.infected and start not in model.infected}
    while more := {name for move in moves if not joined.isdisjoint(move) for name in move} - joined:
        joined |= more
    return tuple(n for n in model.infected if n in joined) or model.infected or model.compartments[:1]


def _usual(case: Case, rates: Mapping[str, sympy.Expr]) -> Iterator[Outcome]:
    groups, infected = case.groups, infected_people(case.model)
    sums: dict[str, dict[str, sympy.Expr]] = {}
    for name, rate in rates.items():
        bare, group = groups.split(name) if groups else (name, None)
        sums.setdefault(bare, {})[group or ALL] = rate
    sums = {name: {ALL: sympy.Add(*each.values())} | each for name, each in sums.items()}
    if "new_infections" in sums:
        yield Outcome(INFECTIONS, "sum", sums.pop("new_infections"))
    ill = {ALL: _sum(infected)}
    if groups:
        ill |= {group: _sum(n for n in infected if groups.split(n)[1] == group) for group in groups.names}
    yield from (Outcome(name, name, ill) for name in (PEAK, PEAK_TIME))
    # The user's own count of infections stands in for ours. The other names are needed.
    for name in sums.keys() & {PEAK, PEAK_TIME, "R0"}:
        raise InputError(f"counts.{name}: an outcome of every case has that name. Rename the count.")
    yield from (Outcome(name, "sum", density) for name, density in sums.items())


def _sum(names: Iterable[str]) -> sympy.Expr:
    return sympy.Add(*map(sympy.Symbol, names))


def _outcome(name: str, entry: Any, case: Case, rates: Mapping[str, sympy.Expr]) -> Outcome:
    key = f"outcomes.{name}"
    if not isinstance(entry, Mapping) or len(as_table(entry, key, KINDS)) != 1:
        raise InputError(
            f'{key}: give one of peak, final and sum, as in {name} = {{ peak = "I" }}. Found {shown(entry)}.'
        )
    ((kind, typed),) = entry.items()
    key += f".{kind}"
    density = read_density(typed, key, case, rates, with_counts=kind != "final")
    shares = {group: _as_share(each, case.compartments) for group, each in density.items()}
    if case.mesh is None or None in shares.values():
        return Outcome(name, kind, density)
    if kind == "sum":
        raise InputError(f"{key}: is a share, which cannot be added up over a mesh. Sum its numerator.")
    return Outcome(name, kind, *({g: pair[at] for g, pair in shares.items() if pair} for at in (0, 1)))


def _as_share(density: sympy.Expr, compartments: Collection[str]) -> tuple[sympy.Expr, sympy.Expr] | None:
    """Splits a ratio of two sums of compartments, which is taken of their totals."""
    top, bottom = sympy.fraction(density)
    return (top, bottom) if _is_sum(top, compartments) and _is_sum(bottom, compartments) else None


def _is_sum(expression: sympy.Expr, compartments: Collection[str]) -> bool:
    symbols = [sympy.Symbol(name) for name in names_in(expression).intersection(compartments)]
    slopes = [expression.diff(symbol) for symbol in symbols]
    return bool(symbols) and names_in(*slopes).isdisjoint(compartments)


def read_density(
    entry: Any, key: str, case: Case, rates: Mapping[str, sympy.Expr], with_counts: bool = True
) -> dict[str, sympy.Expr]:
    """Reads a formula of compartments, parameters and counts, in which a count stands for its rate.

    With groups a bare name is the sum over them. But a term with a rate that differs by group, such as v*S,
    is taken in each group and then added up.

    Returns:
        The formula for all groups together, under ALL, and for each group if it has a bare name.
    """
    typed, groups, model = parse(entry, key), case.groups, case.model
    counts = {*rates, *(groups.counts if groups else ())}
    others = {*case.compartments, *model.definitions, *case.parameters.quantities, TIME}
    others |= {coupling.name for coupling in case.couplings} | (groups.bare if groups else set())
    for name in sorted(names_in(typed) - others - counts):
        hint = suggestion(name, sorted(each for each in others | counts if each.isidentifier()))
        raise InputError(f"{key}: unknown name '{name}'. {hint}")
    for name in sorted(names_in(typed) & counts):
        if name in others:
            raise InputError(
                f"{key}: '{name}' is the name of a count and of something else. Rename the count."
            )
        if not with_counts:
            raise InputError(f"{key}: '{name}' is a count, which has no final value. Take its sum over time.")
    meanings = {sympy.Symbol(name): value for name, value in {**rates, **model.definitions}.items()}
    return {group: each.xreplace(meanings) for group, each in _by_group(typed, case).items()}


def _by_group(typed: sympy.Expr, case: Case) -> dict[str, sympy.Expr]:
    groups = case.groups
    if groups is None or not (bare := names_in(typed) & groups.bare.union(groups.counts)):
        return {ALL: typed}

    def own(part: sympy.Expr, group: str) -> sympy.Expr:
        return part.xreplace({sympy.Symbol(name): sympy.Symbol(f"{name}_{group}") for name in bare})

    def adds_up(name: str) -> bool:
        first = case.model.definitions.get(groups.members(name)[0])
        is_people = first is not None and names_in(first) <= set(case.compartments)
        return name in (*groups.compartments, *groups.counts) or (
            is_people and _is_sum(first, case.compartments)
        )

    sums = {sympy.Symbol(name): _sum(groups.members(name)) for name in bare if adds_up(name)}
    terms = [
        term.xreplace(sums)
        if all(sympy.Symbol(name) in sums for name in names_in(term) & bare)
        else sympy.Add(*(own(term, group) for group in groups.names))
        for term in sympy.Add.make_args(typed)
    ]
    return {ALL: sympy.Add(*terms)} | {group: own(typed, group) for group in groups.names}
