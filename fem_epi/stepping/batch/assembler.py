"""Turns a graph into a tape: orders its nodes, fuses products with sums, and gives each result a place."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby

import numpy as np

from fem_epi.stepping.batch.graph import GIVEN, Graph, Node
from fem_epi.stepping.batch.machine import ADD, BLOCK, COLUMNS, FUSED, MUL, SPARSE, Tape

Results = tuple[Sequence[int], int, Sequence[int]]  # nodes, the row of the first, and how many each has
Segment = tuple[int, list[list[int]]]  # the rows that its instructions act on, and those


def assembled(graph: Graph, routines: Sequence[Results]) -> Tape:
    """The tape's first routine computes all that stays the same for the others, which store their results."""
    moving = [_with_results(graph, *results) for results in routines]
    read = {each for nodes, _ in moving for node in nodes.values() for each in node.arguments}
    kept = sorted(each for each in read - graph.addresses.keys() if not graph.nodes[each].moving)
    graph.addresses |= {each: graph.reserve(graph.nodes[each].rows) for each in kept}
    parts = [_segments(graph, _fused(_needed(graph, kept, moving=False), kept), {})]
    parts += [_segments(graph, _fused(nodes, results), results) for nodes, results in moving]
    segments = [segment for part in parts for segment in part]
    ends = np.cumsum([0, *(len(lines) for _, lines in segments)])
    matrices = graph.matrices
    return Tape(
        np.cumsum([0, *map(len, parts)], dtype=np.int64),
        np.column_stack([ends[:-1], ends[1:], [rows for rows, _ in segments]]).astype(np.int64),
        np.array([line for _, lines in segments for line in lines], np.int32).reshape(-1, COLUMNS),
        np.cumsum(np.concatenate([[0], *(np.diff(each.indptr) for each in matrices)])).astype(np.uint32),
        np.concatenate([[], *(each.indices for each in matrices)]).astype(np.uint32),
        np.concatenate([[], *(each.data for each in matrices)]),
    )


def _needed(graph: Graph, wanted: Iterable[int], moving: bool) -> dict[int, Node]:
    """The nodes that a routine must compute."""
    found, pending = dict[int, Node](), list(wanted)
    while pending:
        node = graph.nodes[number := pending.pop()]
        if number not in found and node.operation != GIVEN and node.moving == moving:
            found[number] = node
            pending += node.arguments
    return dict(sorted(found.items()))


def _with_results(
    graph: Graph, wanted: Sequence[int], first: int, lengths: Sequence[int]
) -> tuple[dict[int, Node], dict[int, int]]:
    """A routine's nodes, and the address of each result. One that is also read, or too short, is copied."""
    nodes, results = _needed(graph, wanted, moving=True), {}
    uses = _uses(nodes, wanted)
    for number, rows in zip(wanted, lengths, strict=True):
        if number not in nodes or uses[number] > 1 or nodes[number].rows != rows:
            graph.nodes.append(copy := Node(ADD, (number, graph.constant(0.0)), rows, True))
            nodes[number := len(graph.nodes) - 1] = copy
        results[number], first = first, first + rows
    return nodes, results


def _uses(nodes: Mapping[int, Node], wanted: Iterable[int]) -> Counter[int]:
    return Counter([*wanted, *(each for node in nodes.values() for each in node.arguments)])


def _fused(nodes: dict[int, Node], wanted: Iterable[int]) -> dict[int, Node]:
    """A sum takes in a product, which is dropped once nothing else reads it."""
    uses = _uses(nodes, wanted)
    for number, node in list(nodes.items()):
        for product, other in (node.arguments[::-1], node.arguments) if node.operation == ADD else ():
            if product in nodes and nodes[product].operation == MUL and nodes[product].rows == node.rows:
                nodes[number] = node._replace(operation=FUSED, arguments=(*nodes[product].arguments, other))
                uses[product] -= 1
                break
    return {number: node for number, node in nodes.items() if uses[number]}


def _turns(nodes: Mapping[int, Node]) -> dict[int, tuple[int, int]]:
    """Each node's segment. What reads other rows than its own waits until all of them are computed."""
    turns: dict[int, tuple[int, int]] = {}
    for number, node in nodes.items():
        whole = node.arguments[:2] if node.operation >= SPARSE else ()
        after = [
            turns[each][0] + (each in whole or nodes[each].rows != node.rows)
            for each in node.arguments
            if each in nodes
        ]
        turns[number] = max(after, default=0), node.rows
    return turns


def _segments(graph: Graph, nodes: dict[int, Node], results: dict[int, int]) -> list[Segment]:
    """A value that only its own segment reads lives in a block of rows, which is then used again."""
    turns = _turns(nodes)
    order = sorted(nodes, key=turns.__getitem__)
    readers = [(each, number) for number in order for each in nodes[number].arguments if each in nodes]
    last_reader, lasting = dict(readers), graph.addresses | results
    for each, reader in readers:
        if turns[each] != turns[reader] and each not in lasting:
            lasting[each] = graph.reserve(nodes[each].rows)
    blocks, free = dict[int, int](), defaultdict[int, list[int]](list)

    def place(number: int) -> list[int]:
        varies = int(graph.nodes[number].rows > 1)
        return [lasting[number], varies, varies] if number in lasting else [blocks[number], 0, varies]

    def line(number: int) -> list[int]:
        node = nodes[number]
        spare = free[size := min(node.rows, BLOCK)]
        spare += [
            blocks[each]
            for each in sorted({*node.arguments})
            if each in blocks and last_reader[each] == number
        ]
        if number not in lasting:
            blocks[number] = spare.pop() if spare else graph.reserve(size)
        numbers = [node.operation, node.matrix, int(number in results)]
        numbers += [part for each in (number, *node.arguments) for part in place(each)]
        return numbers + [0] * (COLUMNS - len(numbers))

    return [(rows, list(map(line, own))) for (_, rows), own in groupby(order, turns.__getitem__)]
