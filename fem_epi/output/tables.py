"""A run's CSV tables: they grow by whole rows, and can be cut back to a checkpoint."""

import csv
import io
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from fem_epi.errors import InputError
from fem_epi.files import require_file, write_atomically
from fem_epi.output.csv_text import csv_line


class GrowingTable:
    """On Windows a spreadsheet locks the file that it shows. Rows then wait, in the checkpoint.

    Attributes:
        mark: the length and checksum of what has been written.
        waiting: the rows that follow it.
    """

    def __init__(self, path: Path, header: Sequence[str]) -> None:
        self.path, self.header = path, list(header)
        self.mark, self.waiting = (0, 0), ""

    def begin(self) -> None:
        data = csv_line(self.header).encode()
        write_atomically(self.path, data)
        self.mark = len(data), zlib.crc32(data)

    def restore(self, checkpoint: dict[str, Any]) -> None:
        length, checksum = checkpoint["tables"][self.path.name]
        require_file(self.path)
        with self.path.open("rb") as stream:
            if zlib.crc32(stream.read(length)) != checksum:
                raise InputError(
                    f"{self.path}: was changed after the run wrote it, so --resume cannot add to it. "
                    "Restore it, or start again with --overwrite."
                )
        self.mark, self.waiting = (length, checksum), _waiting(self.path, checkpoint)

    def cut_back(self) -> None:
        with self.path.open("r+b") as stream:
            stream.truncate(self.mark[0])

    def append(self, rows: Iterable[Sequence[object]]) -> None:
        self.waiting += "".join(map(csv_line, rows))
        if not self.waiting:
            return
        data = self.waiting.encode()
        try:
            with self.path.open("ab") as stream:
                stream.write(data)
        except PermissionError:
            return
        except OSError:  # a full disk must not leave half a row
            self.cut_back()
            raise
        self.mark, self.waiting = (self.mark[0] + len(data), zlib.crc32(data, self.mark[1])), ""


def require_writable(path: Path) -> None:
    try:
        path.open("r+b").close()
    except FileNotFoundError:
        pass
    except PermissionError as error:
        raise InputError(
            f"{path}: is open in another program, such as a spreadsheet, or is read-only. Close it there and "
            "try again, or choose another folder with -o."
        ) from error


def read_rows(path: Path, checkpoint: dict[str, Any]) -> list[list[str]]:
    """The header and the rows, with any that were still waiting at the checkpoint."""
    require_file(path)
    data = path.read_bytes()
    if waiting := _waiting(path, checkpoint):
        data = data[: checkpoint["tables"][path.name][0]] + waiting.encode()
    return list(csv.reader(io.StringIO(data.decode("utf-8-sig", "replace"), newline="")))


def _waiting(path: Path, checkpoint: dict[str, Any]) -> str:
    return str(checkpoint.get("waiting", {}).get(path.name, ""))
