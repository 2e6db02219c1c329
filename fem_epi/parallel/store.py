"""Each rank writes its piece of a step. Rank 0 keeps the tables, the index and the checkpoint."""

from pathlib import Path
from typing import Any

import numpy as np

from fem_epi.arrays import Floats, Indices
from fem_epi.case.case import Case
from fem_epi.domain.fields import Fields, with_fields
from fem_epi.domain.vtu import VtuEncoder
from fem_epi.fem.couplings.history import STATES
from fem_epi.files import write_atomically
from fem_epi.output import pieces
from fem_epi.output.folder import STEPS, listing_path
from fem_epi.output.record import Record, Row
from fem_epi.output.series import Series, StepArrays
from fem_epi.output.store import FolderStore, reading_checkpoint
from fem_epi.parallel.halo import Halo
from fem_epi.parallel.partition import Part, submesh


class Ledger(FolderStore):
    """Rank 0's store. The pieces of a step are on disk before it is added here."""

    writers: list[int]
    checkpoint: tuple[dict[str, Any], Floats, dict[str, Floats]] | None = None
    _declared = b""

    def _go_on_from(self, summary: dict[str, Any], state: Floats, memory: dict[str, Floats]) -> None:
        self.checkpoint = summary, state, memory

    def _new_series(self, times: list[float]) -> Series:
        (self.folder / STEPS).mkdir(exist_ok=True)
        return Series(self.folder, self._list_pieces, times)

    def _list_pieces(self, index: int, t: float, state: Floats) -> None:
        listing = listing_path(self.folder, index)
        self._declared = self._declared or pieces.declarations(pieces.piece_path(listing, 0))
        pieces.write_listing(listing, self._declared, self.writers)


class PieceWriter:
    """Collective, because a parameter's value on a ghost node comes from its owner."""

    def __init__(self, part: Part, halo: Halo, folder: Path) -> None:
        self.halo, self.folder, self._arrays = halo, folder, StepArrays(part.case)
        numbering, cells, self._sites = part.numbering, part.numbering.written, part.mesh.sites
        self._nodes = nodes = np.unique(part.mesh.cells[cells])
        self._sides = self._sites.on_borders[np.isin(self._sites.nodes[self._sites.on_borders], nodes)]
        numbers = Fields(
            {pieces.NODE_NUMBER: 1.0 * numbering.nodes[nodes]},
            {pieces.CELL_NUMBER: 1.0 * numbering.cells[cells]},
            {pieces.SITE_NUMBER: 1.0 * numbering.sites[self._sides]} if len(self._sides) else {},
        )
        mesh = with_fields(submesh(part.mesh, nodes, cells), self._on_piece(self._arrays.fixed()))
        self.encoder = VtuEncoder(with_fields(mesh, numbers)) if len(cells) else None

    def _on_piece(self, arrays: dict[str, Floats]) -> Fields:
        halo, whole = self.halo, self._arrays.case.compartments
        arrays = {
            name: values if name in whole else halo.with_ghosts(values[: halo.owned])
            for name, values in ((n, np.broadcast_to(v, halo.nodes)) for n, v in arrays.items())
        }
        means = {name: self._sites.on_nodes(values)[self._nodes] for name, values in arrays.items()}
        return Fields(means, {}, {n: v[self._sides] for n, v in arrays.items()} if len(self._sides) else {})

    def write(self, index: int, t: float, state: Floats) -> None:
        with self.halo.together():
            arrays = self._arrays.changing(t, state)
        fields = self._on_piece(arrays)
        with self.halo.together():
            if self.encoder:
                path = pieces.piece_path(listing_path(self.folder, index), self.halo.ranks.rank)
                write_atomically(path, *self.encoder.encode(fields, self._arrays.active))


class SharedStore:
    """`whole` is the case on rank 0, which has locked the folder, and None elsewhere."""

    def __init__(
        self,
        record: Record,
        part: Part,
        halo: Halo,
        whole: Case | None,
        folder: Path,
        resume: bool,
        overwrite: bool,
    ) -> None:
        self.record, self.ranks = record, halo.ranks
        self._owned = part.numbering.sites[: halo.owned]
        self._writer = PieceWriter(part, halo, folder)
        writing = self.ranks.world.allgather(self._writer.encoder is not None)
        self.ledger, checkpoint = None, None
        with self.ranks.together():
            if whole is not None:
                self.ledger = Ledger(record, folder, resume, overwrite, whole)
                self.ledger.writers = np.flatnonzero(writing).tolist()
                checkpoint, self.ledger.checkpoint = self.ledger.checkpoint, None
        if summary := self.ranks.world.bcast(checkpoint and checkpoint[0]):
            nodes = self.ranks.objects.gather(part.numbering.sites) or []
            state = self.ranks.objects.scatter(checkpoint and [checkpoint[1][each] for each in nodes])
            with reading_checkpoint(folder):
                record.restore(summary, summary["checkpoint"], state)
            owned = self.ranks.objects.gather(self._owned) or []
            shares = checkpoint and [_on_nodes(checkpoint[2], each) for each in owned]
            record.latest.memory = self.ranks.objects.scatter(shares)

    def begin(self) -> None:
        with self.ranks.together():
            if self.ledger:
                self.ledger.begin()

    def add(self, row: Row, state: Floats) -> None:
        self._gather_history()
        self._writer.write(self.record.outputs - 1, row.t, state)
        with self.ranks.together():
            if self.ledger:
                self.ledger.add(row, state)

    def _gather_history(self) -> None:
        """The checkpoint holds the past of the whole mesh, so that any number of ranks can go on from it."""
        memory = self.record.latest.memory
        if STATES in memory and (shares := self.ranks.objects.gather((self._owned, memory[STATES]))):
            nodes, states = (np.concatenate(each, axis=-1) for each in zip(*shares, strict=True))
            memory[STATES] = states[..., np.argsort(nodes)]

    def commit(self, status: str) -> None:
        """Involves no other rank, so that it is safe after any failure."""
        if self.ledger:
            self.ledger.commit(status)


def _on_nodes(memory: dict[str, Floats], nodes: Indices) -> dict[str, Floats]:
    return {name: values[..., nodes] if name == STATES else values for name, values in memory.items()}
