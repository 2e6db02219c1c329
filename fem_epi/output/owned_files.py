"""Files that a command may replace or remove only while they are just as it left them."""

import hashlib
import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from fem_epi.errors import InputError
from fem_epi.files import read_text, write_atomically

FORMAT = 1


@dataclass(frozen=True)
class OwnedFiles:
    """A hidden record in the folder holds each file's checksum. `pattern` matches all that we ever write."""

    command: str
    pattern: str

    @property
    def record(self) -> str:
        return f".fem-epi-{self.command}.json"

    def require_free(self, folder: Path, names: Iterable[str]) -> None:
        if _is_taken(folder) and not folder.is_dir():
            raise InputError(
                f"{folder}: is a file, but `{self.command}` needs a folder. Choose another with -o."
            )
        ours = self._intact(folder)
        for name in names:
            path = folder / name
            if path.parent != folder and (path.parent.is_symlink() or path.parent.is_file()):
                raise InputError(
                    f"{path.parent}: is a file or a link, but `{self.command}` needs a folder there. "
                    "Move it away."
                )
            if name not in ours and _is_taken(path):
                raise InputError(
                    f"{path}: was not written by `{self.command}`, or has been changed since, so it is left "
                    "alone. Rename it or move it away."
                )

    def write(self, folder: Path, contents: Mapping[str, bytes]) -> None:
        """`contents` is keyed by paths inside the folder. It takes the place of the earlier files, whole."""
        self.require_free(folder, contents)
        self.remove(folder)
        record = {"format": FORMAT, "sha256": {name: _digest(data) for name, data in contents.items()}}
        folder.mkdir(parents=True, exist_ok=True)
        write_atomically(folder / self.record, json.dumps(record).encode())  # first: nothing is left unowned
        for name, data in contents.items():
            (folder / name).parent.mkdir(exist_ok=True)
            write_atomically(folder / name, data)

    def remove(self, folder: Path) -> None:
        for name in self._intact(folder):
            (folder / name).unlink()
        (folder / self.record).unlink(missing_ok=True)

    def _intact(self, folder: Path) -> list[str]:
        recorded = self._recorded(folder / self.record).items()
        return [n for n, digest in recorded if re.fullmatch(self.pattern, n) and _matches(folder, n, digest)]

    def _recorded(self, path: Path) -> dict[str, str]:
        if not _is_taken(path):
            return {}
        try:
            if path.is_symlink():
                raise ValueError
            record = json.loads(read_text(path, 10**6))
            found = int(record["format"])
            digests = dict(record["sha256"].items()) if found <= FORMAT else {}
        except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
            raise InputError(
                f"{path}: is damaged. Remove it, and the files that `{self.command}` wrote."
            ) from None
        if found > FORMAT:
            raise InputError(
                f"{path}: has format {found}; this version reads format {FORMAT}. Upgrade fem-epi."
            )
        return digests


def _matches(folder: Path, name: str, digest: str) -> bool:
    path = folder / name
    try:
        linked = path.is_symlink() or (path.parent != folder and path.parent.is_symlink())
        return not linked and path.is_file() and _digest(path.read_bytes()) == digest
    except OSError:
        return False


def _is_taken(path: Path) -> bool:
    return path.exists() or path.is_symlink()


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
