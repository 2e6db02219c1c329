"""Reading users' text, writing files atomically, and where our cache and examples live."""

import codecs
import os
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path

from fem_epi.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
PARTIAL_SUFFIX = ".fem-epi-partial"
_WINDOWS_TRIES = 30
_CACHE_SECONDS = 30 * 24 * 3600


def require_file(path: Path) -> None:
    """Refuse anything but an ordinary file: a pipe or a device could be read for ever."""
    try:
        if path.is_file():
            return
        cause = "not an ordinary file" if path.exists() else "no such file"
    except (OSError, ValueError) as error:
        cause = f"cannot be opened ({error})"
    raise InputError(f"{path}: {cause}. Check the path; in a case it is relative to case.toml.")


def read_text(path: Path, most_bytes: int) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with plain line ends."""
    require_file(path)
    try:
        with path.open("rb") as stream:
            data = stream.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from error
    if len(data) > most_bytes:
        raise InputError(f"{path}: larger than the limit of {most_bytes:,} bytes. Is it the right file?")
    for encoding in _likely_encodings(data):
        try:
            return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
        except UnicodeDecodeError:
            continue
    raise InputError(f"{path}: not text in a known encoding. Save it as UTF-8.")


def encoding_warnings(path: Path) -> tuple[str, ...]:
    """For a file that `read_text` has read: Windows-1252 cannot be told from other code pages."""
    data = path.read_bytes()
    try:
        data.decode(_likely_encodings(data)[0])
    except UnicodeDecodeError:
        return (
            f"{path}: is not UTF-8, and was read as Windows-1252. If letters look wrong, save it as UTF-8.",
        )
    return ()


def _likely_encodings(data: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return (encoding,)
    head = data[:400]
    if head.count(0) > len(head) // 4:  # UTF-16 without a mark: every other byte of ASCII is zero
        return ("utf-16-le",) if head[1::2].count(0) > head[::2].count(0) else ("utf-16-be",)
    return ("utf-8", "cp1252")


def write_atomically(path: Path, *chunks: bytes) -> None:
    """Replace `path` whole or not at all, whenever the process dies or the disk fills."""
    partial = path.with_name(f".{path.name}.{os.getpid()}{PARTIAL_SUFFIX}")
    try:
        partial.unlink(missing_ok=True)  # never write through a link that someone left under this name
        with partial.open("xb") as stream:
            stream.writelines(chunks)
        _replace(partial, path)
    except BaseException as error:
        partial.unlink(missing_ok=True)
        if isinstance(error, OSError) and error.errno and error.filename is None:  # as on a full disk
            error.filename = str(path)
        raise


def _replace(source: Path, target: Path) -> None:
    """Windows refuses while a viewer or a virus scanner reads the target, which does not take long."""
    for _ in range(_WINDOWS_TRIES if sys.platform == "win32" else 0):
        with suppress(PermissionError):
            source.replace(target)
            return
        time.sleep(0.1)
    source.replace(target)


def cache_folder(name: str) -> Path:
    """A folder of our cache, which FEM_EPI_CACHE moves. Deleting it loses nothing but time."""
    from platformdirs import user_cache_path

    folder = Path(os.environ.get("FEM_EPI_CACHE") or user_cache_path("fem_epi")) / name
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def prune_cache(folder: Path, pattern: str) -> None:
    """Remove the matching files and folders that nothing has read, written or touched for a month."""
    for entry in folder.glob(pattern):
        with suppress(OSError):  # another process is pruning too
            files = [path.stat() for path in (entry, *entry.rglob("*")) if path.is_file()]
            last_use = max([entry.stat().st_mtime, *(max(each.st_atime, each.st_mtime) for each in files)])
            if time.time() - last_use > _CACHE_SECONDS:
                shutil.rmtree(entry) if entry.is_dir() else entry.unlink()


def shipped_folder() -> Path:
    """The folder that holds `cases` and `meshes`: inside an installed package, or the checkout."""
    package = Path(__file__).resolve().parent
    return package / "shipped" if (package / "shipped").is_dir() else package.parent
