"""Finds the entries of a wide model's Jacobian that stay within a group, from its Program alone.

A value that depends on many compartments, such as a force of infection, mixes the groups. Entries that only
arise through such a sum would fill the Jacobian, so the preconditioner goes without them.
"""

from collections import Counter
from collections.abc import Iterator, Sequence

from fem_epi.model.program import Program

_FEW = 12  # compartments, on which a value may depend without counting as a mixing


def local_places(sources: Program, compartments: Sequence[str]) -> list[tuple[int, int]]:
    """Returns the rows and columns of the diagonal, and then those of the entries within groups.

    A source that is itself a mixing keeps the compartments that most of its terms share.
    """
    near = {sources.inputs[name]: {q} for q, name in enumerate(compartments) if name in sources.inputs}
    mixed, sums = set[int](), {}
    for slot, operation, arguments in sources.steps:
        if operation == "add":
            sums[slot] = arguments
        near[slot] = set().union(*(near.get(argument, ()) for argument in arguments))
        if len(near[slot]) > _FEW or mixed.intersection(arguments):
            mixed.add(slot)
            if operation == "add":
                near[slot] = set()
    places = [(p, p) for p in range(len(compartments))]
    for p, output in enumerate(sources.outputs):
        terms = list(_terms(output, sums))
        uses = Counter(q for term in terms for q in near.get(term, ()))
        least = 1 if len(uses) <= 2 * _FEW else len(terms) / 2
        places += [(p, q) for q in sorted(uses) if q != p and uses[q] >= least]
    return places


def _terms(slot: int, sums: dict[int, tuple[int, ...]]) -> Iterator[int]:
    while slot in sums:  # a Program nests a sum to the left
        slot, last = sums[slot]
        yield last
    yield slot
