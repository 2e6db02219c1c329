"""totals.csv and regions.csv: tables that grow by whole rows, and can be cut back to a checkpoint."""

import csv
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path

from fem_epi.errors import InputError
from fem_epi.files import require_file, write_atomically
from fem_epi.output.csv_text import csv_line


class GrowingTable:
    """`mark` is the length and checksum of what has been written."""

    def __init__(self, path: Path) -> None:
        self.path, self.mark = path, (0, 0)

    def begin(self, header: Sequence[str]) -> None:
        data = csv_line(header).encode()
        write_atomically(self.path, data)
        self.mark = len(data), zlib.crc32(data)

    def require(self, mark: Sequence[int]) -> None:
        require_file(self.path)
        with self.path.open("rb") as stream:
            if zlib.crc32(stream.read(mark[0])) != mark[1]:
                raise InputError(
                    f"{self.path}: was changed after the run wrote it, so --resume cannot add to it. "
                    "Restore it, or start again with --overwrite."
                )
        self.mark = mark[0], mark[1]

    def cut_back(self) -> None:
        with self.path.open("r+b") as stream:
            stream.truncate(self.mark[0])

    def append(self, rows: Iterable[Sequence[object]]) -> None:
        data = "".join(map(csv_line, rows)).encode()
        try:
            with self.path.open("ab") as stream:
                stream.write(data)
        except OSError:  # a full disk must not leave half a row
            self.cut_back()
            raise
        self.mark = self.mark[0] + len(data), zlib.crc32(data, self.mark[1])


def read_rows(path: Path) -> list[list[str]]:
    require_file(path)
    with path.open(encoding="utf-8-sig", errors="replace", newline="") as stream:
        return list(csv.reader(stream))
