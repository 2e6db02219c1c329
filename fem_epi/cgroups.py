"""The caps that Linux's control groups put on this process, as in a container or a Slurm job.

A process lies in a nest of groups, and the tightest cap of any of them holds. See cgroups(7).
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

PROCESS = Path("/proc/self")


def memory_caps() -> list[int]:
    """Returns each cap on memory, in bytes."""
    return list(_memory_caps(PROCESS))


@cache  # they are asked for with each array that is read
def _memory_caps(_: Path) -> tuple[int, ...]:
    names = ("memory.max", "memory.limit_in_bytes")  # in versions 2 and 1
    return tuple(cap for folder in _folders("memory") for name in names for cap in _numbers(folder / name))


def core_quotas() -> list[float]:
    """Returns each quota of CPU time, in cores."""
    pairs = (
        _numbers(folder / "cpu.max") or _numbers(folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us")
        for folder in _folders("cpu")
    )
    return [pair[0] / pair[1] for pair in pairs if len(pair) == 2 and min(pair) > 0]


def _numbers(*paths: Path) -> list[int]:
    with suppress(OSError, ValueError):  # no such file, or the word "max"
        return [int(word) for path in paths for word in path.read_text().split()]
    return []


def _folders(controller: str) -> Iterator[Path]:
    """Yields the folders of this process's group and of each visible group above it."""
    groups = {}
    for line in _lines("cgroup"):
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in _lines("mountinfo"):
        mount, _, system = line.partition(" - ")
        kind, options = system.partition(" ")[0], system.rpartition(" ")[2].split(",")
        if kind in groups and (kind == "cgroup2" or controller in options):
            root, point = map(_unescaped, mount.split(" ")[3:5])
            # A container may mount its own group as the top, and still name it by the host's path.
            inside = groups[kind].relative_to(root) if groups[kind].is_relative_to(root) else PurePosixPath()
            yield from (Path(point, part) for part in (inside, *inside.parents))


def _lines(name: str) -> list[str]:
    with suppress(OSError):  # not Linux
        return (PROCESS / name).read_text(errors="surrogateescape").splitlines()
    return []


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda match: chr(int(match[1], 8)), field)
