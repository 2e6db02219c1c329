"""Abaqus and CalculiX input decks.

meshio keeps only the last *Node block, puts sets on the wrong cells, ignores where instances are placed,
and knows no heat-transfer elements.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.domain.formats.common import Labels, companion, damaged, decoded, numbers, read_bytes
from fem_epi.domain.raw import SHAPES, RawMesh, joined
from fem_epi.errors import InputError

_KEYWORD = re.compile(rb"\n[ \t]*\*((?:[^\n]*,[ \t]*\r?\n(?=[ \t]*[A-Za-z][^\n]*=))*[^\n]*)")
_FAMILIES = {  # each pattern captures the number of nodes
    1: re.compile(r"(?:T[23]D|DC1D|DCC1D|R2D|RB[23]D)(\d)"),
    2: re.compile(r"(?:CPS|CPEG?|CG?AX|DC2D|DCC2D|DCAX|AC2D|ACAX|M3D|SFM3D|R3D|STRI|DS|S)(\d)"),
    3: re.compile(r"(?:DCC3D|DC3D|AC3D|EC3D|C3D|Q3D|SC)(\d+)"),
}
_SHAPES = {
    1: {2: "line", 3: "line"},
    2: {3: "triangle", 6: "triangle", 4: "quad", 8: "quad", 9: "quad"},
    3: {4: "tetra", 10: "tetra", 5: "pyramid", 6: "wedge", 15: "wedge"}
    | dict.fromkeys((8, 20, 27), "hexahedron"),
}
_NOT_DOMAIN = re.compile(r"MASS|ROTARYI|SPRING|DASHPOT|CONN|GAP|DCOUP|HEATCAP")
_GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM"}
# The nodes of the sides S1, S2, ..., corners first.
_SIDES = {
    "triangle": [[0, 1, 3], [1, 2, 4], [2, 0, 5]],
    "quad": [[0, 1, 4], [1, 2, 5], [2, 3, 6], [3, 0, 7]],
    "tetra": [[0, 1, 2, 4, 5, 6], [0, 3, 1, 7, 8, 4], [1, 3, 2, 8, 9, 5], [2, 3, 0, 9, 7, 6]],
    "wedge": [
        *([0, 1, 2, 6, 7, 8], [3, 5, 4, 11, 10, 9]),
        *([0, 3, 4, 1, 12, 9, 13, 6], [1, 4, 5, 2, 13, 10, 14, 7], [2, 5, 3, 0, 14, 11, 12, 8]),
    ],
    "hexahedron": [
        *([0, 1, 2, 3, 8, 9, 10, 11], [4, 7, 6, 5, 15, 14, 13, 12], [0, 4, 5, 1, 16, 12, 17, 8]),
        *([1, 5, 6, 2, 17, 13, 18, 9], [2, 6, 7, 3, 18, 14, 19, 10], [3, 7, 4, 0, 19, 15, 16, 11]),
    ],
}
_MOST_INCLUDES = 200


@dataclass
class _Card:
    keyword: str
    options: dict[str, str]
    body: bytes

    def numbers(self, kind: type) -> Floats:
        return numbers(self.body.replace(b",", b" "), kind, f"*{self.keyword}")

    def rows(self) -> list[list[str]]:
        rows = (
            [word.strip().strip('"') for word in line.split(",")] for line in decoded(self.body).splitlines()
        )
        return [[word for word in row if word] for row in rows if any(row)]


@dataclass
class _Instance:
    """A part at its place in the assembly, or all of a deck that has no parts."""

    cards: list[_Card] = field(default_factory=list)
    placement: list[list[str]] = field(default_factory=list)


def read_abaqus(path: Path) -> RawMesh:
    text = b"\n" + _with_includes(path, [])
    raw = RawMesh(np.empty((0, 3)))
    raw.ends_abruptly = bool(re.search(rb"\n[\d ,]+\Z", text[-300:]))
    for instance in _instances(_cards(text)):
        raw.points = np.concatenate([raw.points, _add_instance(raw, instance, len(raw.points))])
    return raw


def _with_includes(path: Path, seen: list[Path]) -> bytes:
    def included(match: re.Match[bytes]) -> bytes:
        seen.append(other := companion(path, decoded(match[1]).strip().strip('"')))
        if len(seen) > _MOST_INCLUDES:
            raise InputError(f"includes over {_MOST_INCLUDES} files. Does '{other.name}' include itself?")
        return _with_includes(other, seen)

    text = re.sub(rb"\n[ \t]*\*\*[^\n]*", b"", b"\n" + read_bytes(path))
    text = re.sub(
        rb"(?i)(\n\*(?:node|element)\b[^\n]*),\s*(input\s*=[^,\n]*)([^\n]*)", rb"\1\3\n*include,\2", text
    )
    return re.sub(rb"(?i)\n[ \t]*\*include\s*,\s*input\s*=([^\n]*)", included, text)


def _cards(text: bytes) -> Iterator[_Card]:
    parts = _KEYWORD.split(text)
    for line, body in zip(parts[1::2], parts[2::2], strict=True):
        keyword, *words = decoded(line).split(",")
        pairs = (word.partition("=") for word in words)
        options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
        yield _Card(" ".join(keyword.upper().split()), options, body)


def _instances(cards: Iterator[_Card]) -> list[_Instance]:
    parts: dict[str, _Instance] = {}
    placed: dict[str, _Instance] = {}
    current = loose = _Instance()
    for card in cards:
        if card.keyword in _GENERATORS and card.body.strip():
            raise InputError(
                f"*{card.keyword} is not supported. Export a deck that lists every node in place."
            )
        if card.keyword == "PART":
            current = parts[card.options["NAME"].upper()] = _Instance()
        elif card.keyword == "INSTANCE":
            part = parts[card.options["PART"].upper()]
            current = placed[card.options["NAME"].upper()] = _Instance(list(part.cards), card.rows())
        elif card.keyword in ("END PART", "END INSTANCE"):
            current = loose
        elif card.keyword == "SURFACE" and current is loose:  # its sets may lie in any instance
            for instance in (loose, *placed.values()):
                instance.cards.append(card)
        else:
            placed.get(card.options.get("INSTANCE", "").upper(), current).cards.append(card)
    if current is not loose:
        raise damaged("the file ends inside a *Part or an *Instance")
    return [*(placed or parts).values(), loose]


def _add_instance(raw: RawMesh, instance: _Instance, first_node: int) -> Floats:
    """Adds its cells and sets, and returns its points."""
    cards: dict[str, list[_Card]] = defaultdict(list)
    for card in instance.cards:
        cards[card.keyword].append(card)
    if not cards["NODE"] or not cards["ELEMENT"]:
        return np.empty((0, 3))
    rows = joined([_node_rows(card) for card in cards["NODE"]])
    node_labels = rows[:, 0].astype(np.int64)
    nodes, first_cell = Labels(node_labels), raw.cell_count
    labels: list[Indices] = [np.empty(0, np.int64)]
    nodes.require_distinct(rows)
    element_sets: dict[str, Indices] = {}
    for card in cards["ELEMENT"]:
        if not _NOT_DOMAIN.match(card.options["TYPE"].upper()):
            shape, elements = _element_rows(card)
            raw.add_cells(shape, first_node + nodes.require(elements[:, 1:], "node"))
            labels.append(elements[:, 0])
            _extend(element_sets, card.options.get("ELSET", ""), elements[:, 0])
    cells, node_sets = Labels(joined(labels)), _sets({}, cards["NSET"], node_labels)
    members = {}
    for name, given in _sets(element_sets, cards["ELSET"], joined(labels)).items():
        members[name] = first_cell + (found := cells.find(given))[found >= 0]
        if not name.startswith("_"):  # Abaqus's own, behind surfaces
            raw.add_to_set(name, members[name])
    for name, given in node_sets.items():
        if not name.startswith("_"):
            _extend(raw.node_sets, name, first_node + (found := nodes.find(given))[found >= 0])
    for card in cards["SURFACE"]:
        _add_surface(raw, card, members, cells, first_cell)
    return _placed(rows[:, 1:], instance.placement)


def _node_rows(card: _Card) -> Floats:
    """Label, x, y and z."""
    if card.options.get("SYSTEM", "R").upper() != "R":
        raise InputError(
            "nodes in cylindrical or spherical coordinates are not supported. Export Cartesian ones."
        )
    lines = card.body.replace(b"\r", b"").strip().split(b"\n")
    values, commas = card.numbers(float), {line.count(b",") for line in lines}
    if len(commas) == 1 and len(values) == len(lines) * (width := commas.pop() + 1):
        return np.pad(values.reshape(-1, width), ((0, 0), (0, 3)))[:, :4]
    # A coordinate that is left out is zero.
    rows = [
        [word.strip() or b"0" for word in line.split(b",")] + [b"0"] * 3 for line in lines if line.strip()
    ]
    return numbers(b" ".join(word for row in rows for word in row[:4]), float, "*NODE").reshape(-1, 4)


def _element_rows(card: _Card) -> tuple[str, Indices]:
    kind = card.options["TYPE"].upper()
    beam = re.match(r"(?:B|PIPE)[23]([123])", kind)
    found = [(1, 3 if beam[1] == "2" else 2)] if beam else []
    found += [
        (dimension, int(match[1])) for dimension, form in _FAMILIES.items() if (match := form.match(kind))
    ]
    if not found or found[0][1] not in _SHAPES[found[0][0]]:
        raise InputError(f"element type {kind} is not supported. Export solid, plane or shell elements.")
    (dimension, count), values = found[0], card.numbers(np.int64)
    if len(values) % (count + 1):
        raise damaged(f"the last {kind} element lacks some of its {count} nodes")
    rows = values.reshape(-1, count + 1).astype(np.int64, copy=False)
    return _SHAPES[dimension][count], rows[:, [0, 1, 3, 2]] if (dimension, count) == (1, 3) else rows


def _key(sets: dict[str, Indices], name: str) -> str:
    """Names ignore case, and keep their first spelling."""
    return next((known for known in sets if known.upper() == name.upper()), name)


def _extend(sets: dict[str, Indices], name: str, members: Indices) -> None:
    if name := _key(sets, name):
        sets[name] = np.concatenate([sets.get(name, members[:0]), members])


def _sets(sets: dict[str, Indices], cards: list[_Card], labels: Indices) -> dict[str, Indices]:
    for card in cards:
        name, rows = card.options[card.keyword], card.rows()
        if "GENERATE" in card.options:
            for first, last, step in ([int(word) for word in (*row, "1")[:3]] for row in rows):
                _extend(
                    sets, name, labels[(labels >= first) & (labels <= last) & ((labels - first) % step == 0)]
                )
            continue
        words = [word for row in rows for word in row]
        named = [sets.get(_key(sets, word), labels[:0]) for word in words if not word.isdigit()]
        given = np.array([word for word in words if word.isdigit()], np.int64)
        _extend(sets, name, np.unique(np.concatenate([given, *named])))
    return sets


def _add_surface(raw: RawMesh, card: _Card, sets: dict[str, Indices], cells: Labels, first_cell: int) -> None:
    chosen = defaultdict(list)
    for target, side in (row for row in card.rows() if len(row) == 2 and re.fullmatch(r"[Ss][1-6]", row[1])):
        if target.isdigit():
            chosen[int(side[1]) - 1].append(first_cell + cells.require(np.array([int(target)]), "element"))
        elif _key(sets, target) in sets:
            chosen[int(side[1]) - 1].append(sets[_key(sets, target)])
    for block in [block for block in raw.blocks if block.shape in _SIDES]:
        for number, parts in chosen.items():
            if len(owners := block.nodes[np.isin(block.origin, joined(parts))]):
                columns = _SIDES[block.shape][number]
                shape = {3: "line", 6: "triangle", 8: "quad"}[len(columns)]
                if owners.shape[1] == SHAPES[block.shape][1]:
                    columns = columns[: SHAPES[shape][1]]
                raw.add_to_set(card.options["NAME"], raw.add_cells(shape, owners[:, columns]))


def _placed(points: Floats, placement: list[list[str]]) -> Floats:
    """An instance's first line is a shift; its second gives two points on an axis and a turn in degrees."""
    from scipy.spatial.transform import Rotation

    for values in (np.array(row, float) for row in placement):
        if len(values) == 7:
            axis = values[3:6] - values[:3]
            turn = Rotation.from_rotvec(values[6] * axis / np.linalg.norm(axis), degrees=True)
            points = turn.apply(points - values[:3]) + values[:3]
        else:
            points = points + np.pad(values, (0, 3 - len(values)))
    return points
