"""The files of a report. One is replaced or removed only if it is just as a report left it."""

import hashlib
import json
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

from fem_epi.errors import InputError
from fem_epi.files import read_text, write_atomically

FORMAT = 1
PAGE, FIGURES, RECORD = "report.html", "figures", ".fem-epi-report.json"
_OUR_NAMES = re.compile(rf"{re.escape(PAGE)}|{FIGURES}/\w+\.(png|svg|pdf)")


def remove_stale(folder: Path) -> None:
    """For a run that is about to change `folder`. Whatever is in doubt stays."""
    with suppress(InputError):
        for name in _ours(folder):
            (folder / name).unlink()
        (folder / RECORD).unlink()
        with suppress(OSError):  # it holds other files, or is a link
            (folder / FIGURES).rmdir()


def require_free(folder: Path, names: list[str]) -> None:
    figures = folder / FIGURES
    if figures.is_symlink() or figures.is_file():
        raise InputError(
            f"{figures}: is a file or a link, but the report needs a folder there. Move it away."
        )
    ours = _ours(folder) if _is_taken(folder / RECORD) else {}
    for name in names:
        if name not in ours and _is_taken(folder / name):
            raise InputError(
                f"{folder / name}: was not written by `report`, or has been changed since, so it is left "
                "alone. Rename it or move it away."
            )


def write_files(folder: Path, contents: Mapping[str, bytes]) -> None:
    """`contents` is keyed by paths inside the folder. It takes the place of an earlier report, whole."""
    require_free(folder, list(contents))
    remove_stale(folder)
    record = {"format": FORMAT, "sha256": {name: _digest(data) for name, data in contents.items()}}
    write_atomically(folder / RECORD, json.dumps(record).encode())  # first, so that nothing is left unowned
    (folder / FIGURES).mkdir(exist_ok=True)
    for name, data in contents.items():
        write_atomically(folder / name, data)


def _ours(folder: Path) -> dict[str, str]:
    return {name: digest for name, digest in _recorded(folder).items() if _is_intact(folder, name, digest)}


def _recorded(folder: Path) -> dict[str, str]:
    path = folder / RECORD
    try:
        if path.is_symlink():
            raise ValueError
        record = json.loads(read_text(path, 10**6))
        found = int(record["format"])
        digests = dict(record["sha256"].items()) if found <= FORMAT else {}
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError):
        raise InputError(f"{path}: is damaged. Remove it, with {PAGE} and {FIGURES}.") from None
    if found > FORMAT:
        raise InputError(f"{path}: has format {found}; this version reads format {FORMAT}. Upgrade fem-epi.")
    return digests


def _is_intact(folder: Path, name: str, digest: str) -> bool:
    path = folder / name
    if not _OUR_NAMES.fullmatch(name):
        return False
    try:
        linked = path.is_symlink() or (name != PAGE and path.parent.is_symlink())
        return not linked and path.is_file() and _digest(path.read_bytes()) == digest
    except OSError:
        return False


def _is_taken(path: Path) -> bool:
    return path.exists() or path.is_symlink()


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()
