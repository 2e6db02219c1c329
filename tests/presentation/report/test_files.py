import hashlib
import json
import subprocess
import sys

import pytest

from fem_epi import InputError
from fem_epi.output.report_files import REPORT_FILES, remove_stale
from tests.builders import write_case

FILES = {"figures/totals.png": b"curves", "figures/map_I.svg": b"map", "report.html": b"page"}


def held(folder):
    return {path.relative_to(folder).as_posix() for path in folder.rglob("*")}


@pytest.mark.parametrize("flags", [["--overwrite"], ["--resume", "--set", "time.end=12"]])
def test_a_new_run_removes_the_old_report_and_a_refused_one_does_not(cli, tmp_path, flags):
    case = write_case(tmp_path)
    cli("run", case)
    before = held(case / "output")
    REPORT_FILES.write(case / "output", FILES)
    assert cli("run", case).status == 2 and (case / "output/report.html").exists()
    assert cli("run", case, *flags).status == 0
    assert {name for name in held(case / "output") - before if "step_" not in name} == set()


def test_a_new_report_leaves_no_figure_of_the_old_one(tmp_path):
    REPORT_FILES.write(tmp_path, FILES)
    REPORT_FILES.write(tmp_path, {"figures/map_R.svg": b"", "report.html": b"new"})
    assert held(tmp_path) == {REPORT_FILES.record, "figures", "figures/map_R.svg", "report.html"}


def test_other_files_and_edited_figures_are_neither_replaced_nor_removed(tmp_path):
    REPORT_FILES.write(tmp_path, FILES)
    (tmp_path / "figures/map_I.svg").write_bytes(b"touched up")
    (tmp_path / "figures/copy.png").write_bytes(b"curves")
    with pytest.raises(InputError, match=r"map_I\.svg: was not written by `report`"):
        REPORT_FILES.write(tmp_path, FILES)
    assert (tmp_path / "report.html").exists()
    remove_stale(tmp_path)
    assert held(tmp_path) == {"figures", "figures/map_I.svg", "figures/copy.png"}


def test_links_and_paths_in_the_record_lead_nowhere(tmp_path):
    folder, elsewhere = tmp_path / "output", tmp_path / "elsewhere"
    folder.mkdir()
    REPORT_FILES.write(folder, FILES)
    (folder / "figures").rename(elsewhere)
    (folder / "figures").symlink_to(elsewhere)
    record = json.loads((folder / REPORT_FILES.record).read_text())
    record["sha256"]["../elsewhere/totals.png"] = hashlib.sha256(b"curves").hexdigest()
    (folder / REPORT_FILES.record).write_text(json.dumps(record))
    with pytest.raises(InputError, match="link"):
        REPORT_FILES.write(folder, FILES)
    remove_stale(folder)
    assert held(elsewhere) == {"totals.png", "map_I.svg"} and not (folder / "report.html").exists()


@pytest.mark.parametrize(("record", "words"), [("[", "damaged"), ('{"format": 2}', "Upgrade")])
def test_a_record_that_cannot_be_read_stops_a_report_but_not_a_run(tmp_path, record, words):
    REPORT_FILES.write(tmp_path, FILES)
    (tmp_path / REPORT_FILES.record).write_text(record)
    remove_stale(tmp_path)
    with pytest.raises(InputError, match=words):
        REPORT_FILES.write(tmp_path, FILES)
    assert (tmp_path / "report.html").read_bytes() == b"page"


def test_a_run_pays_for_no_drawing_library():
    code = (
        "import sys, fem_epi.output.report_files; print({'numpy', 'matplotlib', 'jinja2'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
