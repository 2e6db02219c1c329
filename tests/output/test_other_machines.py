"""File systems without locks, and files that a spreadsheet holds open."""

import errno
import fcntl
from pathlib import Path

import pytest

from fem_epi import load_result
from fem_epi.output.folder import locked
from tests.builders import write_case


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_still_admits_one_run_at_a_time(cli, tmp_path, monkeypatch, code):
    def refuse(*_):
        raise OSError(code, "Function not implemented")

    monkeypatch.setattr(fcntl, "flock", refuse)
    with locked(write_case(tmp_path) / "output"):
        assert "another run" in cli("run", tmp_path).err
    assert cli("run", tmp_path).status == 0


def hold_open(patch, name, once_longer_than=0):
    """As Windows does for a file that Excel shows."""
    opened = Path.open

    def open_unless_held(path, mode="r", *arguments, **options):
        if path.name == name and mode in ("ab", "r+b") and path.stat().st_size > once_longer_than:
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return opened(path, mode, *arguments, **options)

    patch.setattr(Path, "open", open_unless_held)


def test_a_table_opened_during_the_run_loses_no_row(cli, tmp_path, monkeypatch):
    cli("run", write_case(tmp_path), "-o", tmp_path / "undisturbed")
    expected, table = (tmp_path / "undisturbed/totals.csv").read_bytes(), tmp_path / "output/totals.csv"
    with monkeypatch.context() as patch:
        hold_open(patch, "totals.csv", once_longer_than=len(expected) // 2)
        outcome = cli("run", tmp_path)
    assert outcome.status == 0 and "spreadsheet" in outcome.err
    assert len(table.read_bytes()) < len(expected)
    assert load_result(table.parent).times.tolist() == list(range(11))
    assert "spreadsheet" not in cli("run", tmp_path, "--resume").err
    assert table.read_bytes() == expected


@pytest.mark.parametrize("flag", ["--overwrite", "--resume"])
def test_a_table_that_is_open_already_stops_the_run_before_any_change(cli, tmp_path, monkeypatch, flag):
    cli("run", write_case(tmp_path))
    summary = (tmp_path / "output/summary.json").read_bytes()
    hold_open(monkeypatch, "totals.csv")
    outcome = cli("run", tmp_path, flag)
    assert outcome.status == 2 and "totals.csv: is open in another program" in outcome.err
    assert (tmp_path / "output/summary.json").read_bytes() == summary
