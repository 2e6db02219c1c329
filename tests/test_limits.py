from types import SimpleNamespace

import psutil
import pytest

from fem_epi import InputError, cgroups, limits


def test_memory_is_the_machine_s_on_windows_too(monkeypatch):
    monkeypatch.setattr(limits, "sys", SimpleNamespace(platform="win32"))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(total=12345))
    assert limits.memory_bytes() == 12345


def test_a_rank_counts_its_share_and_the_whole_mesh(monkeypatch):
    monkeypatch.setattr(limits, "memory_bytes", lambda: 8 * 2**30)
    with limits.shared_among(16):
        limits.require_memory(1e7, 2, 5)
        with pytest.raises(InputError, match="memory limit"):
            limits.require_memory(1e8, 2, 5)
    with pytest.raises(InputError, match="memory limit"):
        limits.require_memory(1e7, 2, 5)


JOB = "slurm/uid_7/job_42"
NESTS = {
    "version 2": (
        f"0::/{JOB}/step_0",
        "30 1 0:26 / {top} rw shared:4 - cgroup2 cgroup2 rw,nsdelegate",
        {
            "slurm/memory.max": "9000000",
            f"{JOB}/memory.max": "5000000",
            f"{JOB}/step_0/memory.max": "max",
            f"{JOB}/cpu.max": "250000 100000",
            f"{JOB}/step_0/cpu.max": "max 100000",
            "slurm/uid_7/job_43/memory.max": "1000",
        },
    ),
    "version 1": (
        f"4:memory:/{JOB}/step_0\n3:cpuset:/other\n2:cpu,cpuacct:/{JOB}\n0::/",
        "31 1 0:27 / {top}/memory rw - cgroup cgroup rw,memory\n"
        "32 1 0:28 / {top}/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct",
        {
            f"memory/{JOB}/memory.limit_in_bytes": "5000000",
            f"memory/{JOB}/step_0/memory.limit_in_bytes": "9223372036854771712",
            "cpu,cpuacct/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/cpu.cfs_period_us": "100000",
            f"cpu,cpuacct/{JOB}/cpu.cfs_quota_us": "150000",
            f"cpu,cpuacct/{JOB}/cpu.cfs_period_us": "50000",
        },
    ),
    "a container that mounts its own group": (
        "0::/docker/abc/worker",
        "30 1 0:26 /docker/abc {top} rw - cgroup2 cgroup2 rw",
        {"worker/memory.max": "5000000", "cpu.max": "300000 100000"},
    ),
}


@pytest.mark.parametrize("groups, mounts, files", NESTS.values(), ids=NESTS)
def test_the_tightest_cap_of_nested_control_groups_holds(tmp_path, monkeypatch, groups, mounts, files):
    top = tmp_path / "control groups"
    for name, text in files.items():
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).write_text(text + "\n")
    monkeypatch.setattr(cgroups, "PROCESS", tmp_path)
    monkeypatch.setattr(limits.os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.delenv("FEM_EPI_THREADS", raising=False)
    assert (limits.usable_cores(), limits.available_threads()) == (64, 8)
    (tmp_path / "cgroup").write_text(groups + "\n")
    (tmp_path / "mountinfo").write_text(mounts.format(top=top.as_posix().replace(" ", r"\040")) + "\n")
    assert limits.memory_bytes() == 5_000_000
    assert limits.usable_cores() == limits.available_threads() == 3
