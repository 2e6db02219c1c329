"""The output folder: one run at a time, and no file touched that a run did not write."""

import errno
import json
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from fem_epi.domain.vtu import is_ours
from fem_epi.errors import InputError
from fem_epi.files import PARTIAL_SUFFIX, read_text
from fem_epi.output.pieces import is_our_listing

FORMAT = 3  # a folder that a reader of an older format would understand says that one
SUMMARY, TOTALS, REGIONS, SERIES, STEPS = "summary.json", "totals.csv", "regions.csv", "solution.pvd", "steps"
INCIDENCE, REGION_INCIDENCE = "incidence.csv", "region_incidence.csv"
_LOCK = ".fem-epi.lock"
_MARKER = ".fem-epi.running"  # stands in for the lock on the network file systems that have none
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
_STEP_NAME = re.compile(r"step_([0-9]{6,})(\.vtu|\.pvtu|_[0-9]{4,}\.vtu)")


def step_path(folder: Path, index: int) -> Path:
    return folder / STEPS / f"step_{index:06d}.vtu"


def listing_path(folder: Path, index: int) -> Path:
    """What an MPI run writes in place of the step file."""
    return step_path(folder, index).with_suffix(".pvtu")


def written_step(folder: Path, index: int) -> Path:
    """Whichever of the two is there: a resumed run may have both kinds of step."""
    listing = listing_path(folder, index)
    return listing if listing.exists() else step_path(folder, index)


def default_folder(case_folder: Path) -> Path:
    folder = case_folder / "output"
    if folder.is_symlink():  # a stranger's case must not choose where we write
        raise InputError(f"{folder}: is a link to another place. Name the output folder with -o.")
    return folder


def read_summary(folder: Path) -> dict[str, Any]:
    path = folder / SUMMARY
    if not path.exists():
        raise InputError(
            f"{folder}: holds no results. Run the case first, or name its output folder with -o."
        )
    try:
        summary = json.loads(read_text(path, 10**8))
        found, _ = int(summary["format"]), summary["versions"]["fem_epi"]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(
            f"{path}: is damaged, or was not written by a run. Move it, or choose another folder with -o."
        ) from None
    if found > FORMAT:
        raise InputError(f"{path}: has format {found}; this version reads format {FORMAT}. Upgrade fem-epi.")
    return dict(summary)


def earlier_summary(folder: Path, outputs: int) -> dict[str, Any] | None:
    """The summary of an earlier run here, if any. Refuses a folder in which our names are taken."""
    ours = [folder / name for name in (SUMMARY, TOTALS, REGIONS, SERIES)]
    taken = [path for path in (*ours, folder / STEPS) if path.is_symlink()]
    taken += [path for index, path in _step_files(folder) if index < outputs and not _is_step(path)]
    if not (folder / SUMMARY).exists():
        taken += [path for path in (*ours, written_step(folder, 0)) if path.exists()]
    if taken:
        raise InputError(
            f"{taken[0]}: is in the way, and no run is on record as its writer, so even --overwrite leaves "
            "it alone. Move it away, or choose another folder with -o."
        )
    return read_summary(folder) if (folder / SUMMARY).exists() else None


def remove_steps(folder: Path, first: int) -> None:
    """Remove our step files from the number `first` on, and whatever a killed run left half written."""
    doomed = [path for index, path in _step_files(folder) if index >= first and _is_step(path)]
    for path in (*doomed, *folder.glob(f".*{PARTIAL_SUFFIX}"), *(folder / STEPS).glob(f".*{PARTIAL_SUFFIX}")):
        path.unlink()


def _step_files(folder: Path) -> Iterator[tuple[int, Path]]:
    for path in (folder / STEPS).glob("step_*"):
        if match := _STEP_NAME.fullmatch(path.name):
            yield int(match[1]), path


def _is_step(path: Path) -> bool:
    ours = is_our_listing if path.suffix == ".pvtu" else is_ours
    return not path.is_symlink() and path.is_file() and ours(path)


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system drops the lock when the process dies, however it dies."""
    import filelock

    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file, but the output needs a folder. Choose another with -o.")
    folder.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(folder / _LOCK, blocking=False, fallback_to_soft=False))
        except filelock.Timeout:
            raise _in_use(folder, "Wait for it") from None
        except OSError as error:
            if error.errno not in _NO_LOCKS:
                raise
            try:
                stack.enter_context(filelock.SoftFileLock(folder / _MARKER, blocking=False))
            except filelock.Timeout:
                raise _in_use(folder, f"Wait for it (if it has died, remove {_MARKER})") from None
        yield


def _in_use(folder: Path, mend: str) -> InputError:
    return InputError(f"{folder}: another run is writing here. {mend}, or choose another folder with -o.")
