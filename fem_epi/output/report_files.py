"""The files of a report."""

import re
from contextlib import suppress
from pathlib import Path

from fem_epi.errors import InputError
from fem_epi.output.owned_files import OwnedFiles

PAGE, FIGURES = "report.html", "figures"
REPORT_FILES = OwnedFiles("report", rf"{re.escape(PAGE)}|{FIGURES}/\w+\.(png|svg|pdf)")


def remove_stale(folder: Path) -> None:
    """For a run that is about to change `folder`. Whatever is in doubt stays."""
    if (folder / REPORT_FILES.record).exists():
        with suppress(InputError):
            REPORT_FILES.remove(folder)
        with suppress(OSError):  # it holds other files, or is a link
            (folder / FIGURES).rmdir()
