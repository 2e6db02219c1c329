"""The folder of a command that solves a case many times: fit, compare, sensitivity and optimise.

One process writes in it at a time. Its solves go into a journal as they end, its files are replaced together
at the end, and a file that the command did not write is never touched.
"""

import math
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tomli_w

from fem_epi.errors import InputError
from fem_epi.fitting.journal import Journal
from fem_epi.output.csv_text import csv_line
from fem_epi.output.folder import locked
from fem_epi.output.owned_files import OwnedFiles

_PATH_KEYS = ("model", "mesh", "region", "table", "points", "raster", "commuting", "contacts", "people")
_USERS_KEYS = ("where", "regions")  # tables whose keys are the user's own words


@dataclass(frozen=True)
class StudyFolder:
    """What one command keeps in its folder.

    Attributes:
        default: the folder's name beside the case, where the user names none.
        names: the files that it may write.
        pattern: a regular expression for further files, whose names depend on the case.
    """

    command: str
    default: str
    names: tuple[str, ...]
    pattern: str = ""

    @property
    def _files(self) -> OwnedFiles:
        return OwnedFiles(self.command, "|".join(filter(None, [*map(re.escape, self.names), self.pattern])))

    def chosen(self, case_folder: Path, output: str | os.PathLike[str] | None) -> Path:
        """Returns `output`, or else the usual place beside the case."""
        if output is not None:
            return Path(output)
        folder = case_folder / self.default
        if folder.is_symlink():  # a stranger's case must not choose where we write
            raise InputError(f"{folder}: is a link to another place. Name the output folder with -o.")
        return folder

    @contextmanager
    def opened(self, folder: Path, fingerprint: dict[str, Any], resume: bool) -> Iterator[Journal]:
        """Locks the folder and yields its journal. `fingerprint` describes all on which a solve depends."""
        self._files.require_free(folder, self.names)
        with locked(folder), Journal(folder, fingerprint, resume, self.command) as journal:
            try:
                yield journal
            except KeyboardInterrupt:
                raise KeyboardInterrupt(f"The solves so far are in {folder}; go on with --resume.") from None

    def write(self, folder: Path, files: Mapping[str, bytes]) -> None:
        """Replaces all that the command wrote here before."""
        self._files.write(folder, files)


def case_text(document: Mapping[str, Any], heading: str) -> bytes:
    """Returns a case.toml with `heading` as its first line."""
    comment = "".join(filter(str.isprintable, " ".join(heading.split())))
    return f"# {comment}\n{tomli_w.dumps(document)}".encode(errors="replace")


def moved(entry: Any, home: Path, folder: Path, key: str = "") -> Any:
    """Returns a part of a case with each path relative to `folder` instead of `home`."""
    if isinstance(entry, Mapping):
        if key == "where":
            return entry
        own = key in _USERS_KEYS
        return {name: moved(part, home, folder, "" if own else name) for name, part in entry.items()}
    if isinstance(entry, list | tuple):
        return [moved(part, home, folder, key) for part in entry]
    if isinstance(entry, os.PathLike):
        entry = os.fspath(entry)
    if key.rpartition(".")[2] in _PATH_KEYS and isinstance(entry, str) and (home / entry).is_file():
        return entry if Path(entry).is_absolute() else _relative(home / entry, folder)
    return entry


def _relative(path: Path, folder: Path) -> str:
    path = path.parent.resolve() / path.name
    try:
        return Path(os.path.relpath(path, folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return path.as_posix()


def csv_file(header: Iterable[str], rows: Iterable[Iterable[object]]) -> bytes:
    """Returns a table in UTF-8, with an empty cell for None and NaN."""
    cells = ([None if isinstance(v, float) and math.isnan(v) else v for v in row] for row in rows)
    return (csv_line(header) + "".join(map(csv_line, cells))).encode(errors="replace")
