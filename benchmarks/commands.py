"""Our commands, each beside a yardstick that is timed in the same run.

They run in a temporary folder with a cache of its own, which starts empty.
"""

import shutil
import sys
import tempfile
from pathlib import Path

from benchmarks.processes import ROOT, Failure, metered, own_process

Pair = dict[str, float | str]
_REPEATS = 2
_IMPORTS = "import scipy.sparse.linalg, sympy, skfem"
_WITH_DEATHS = (
    'model.compartments=["S", "E", "I", "R", "D"]',
    'model.flows=["S -> E: beta*S*I/N", "E -> I: sigma*E", "I -> R: gamma*I", "I -> D: gamma*I/100"]',
    "diffusion.D=0",
)
_SPATIAL_RATES = """
model = "sis-allen"
domain = { mesh = "../demo/lombardy.vtu" }
parameters = { beta = "0.1 + 0.3*population/(population + 1000)", gamma = 0.2 }
diffusion = { S = 0.5, I = 0.5 }
initial = { S = "population", I = 0.01 }
"""
_ANALYSES = {
    "eigen": ("eigen", "demo", "-k", "20"),
    "stability": ("stability", "demo"),
    "spatial stability": ("stability", "spatial", "--details"),
}


class Desk:
    """A user's folder of cases, and their cache. `root` is the checkout whose code runs."""

    def __init__(self, scratch: Path, root: Path = ROOT) -> None:
        self._root = root
        self.folder, self._saved, self.log = scratch / "desk", scratch / "saved", scratch / "printed"
        self._cache = self.folder / "cache"
        self._kernels = self._cache / "kernels"
        self._kernels.mkdir(parents=True)

    def seconds(self, command: str, case: str, *options: str) -> float:
        line = [sys.executable, "-m", "fem_epi", command, self.folder / case, *options]
        return metered(line, cache=self._cache, log=self.log, root=self._root)["command"]

    def stepping(self, case: Path) -> float:
        return float(own_process("ours", case, cache=self._cache, root=self._root)["stepping"])

    def run(self, case: str, *options: str) -> float:
        shutil.rmtree(self.folder / case / "output", ignore_errors=True)
        return self.seconds("run", case, *options)

    def save(self) -> None:
        shutil.copytree(self.folder, self._saved, ignore=shutil.ignore_patterns(self._kernels.name))

    def restore(self) -> None:
        """Forgets all that was stored since `save`, but for compiled kernels."""
        kernels = self._kernels.rename(self.folder.with_name("kernels"))
        shutil.rmtree(self.folder)
        shutil.copytree(self._saved, self.folder)
        kernels.rename(self._kernels)

    def first_call(self, *line: str) -> float:
        """With nothing from an earlier call but its kernels: one that compiled some is timed again."""
        self.restore()
        kernels, seconds = set(self._kernels.iterdir()), self.seconds(*line)
        if set(self._kernels.iterdir()) <= kernels:
            return seconds
        self.restore()
        return self.seconds(*line)


def _pair(ours: float, yardstick: float) -> Pair:
    return {"ours": ours, "yardstick": yardstick}


def _starter(desk: Desk) -> Pair:
    desk.seconds("new", "starter")
    rounds = [
        (desk.run("starter"), metered([sys.executable, "-c", _IMPORTS])["command"])
        for _ in range(1 + _REPEATS)
    ]
    return _pair(*map(min, zip(*rounds[1:], strict=True)))


def _new_demo(desk: Desk) -> tuple[float, float]:
    """Returns the seconds of its first run, and of a warm one."""
    desk.seconds("new", "demo", "--from", "lombardy-outbreak")
    return desk.run("demo"), min(desk.run("demo") for _ in range(_REPEATS))


def commands(release: Path | None) -> dict[str, Pair]:
    """The demo's first run, its report and its stepping; also by the code of an earlier `release`."""
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        desk = Desk(Path(one))
        cold, warm = _new_demo(desk)
        files = [path for path in (desk.folder / "demo/output").rglob("*") if path.is_file()]
        found: dict[str, Pair] = {
            "first run": _pair(cold, warm),
            "output": {"ours": sum(f.stat().st_size for f in files) / 1e6},
        }
        desk.save()
        found["report"] = _pair(desk.first_call("report", "demo"), warm)
        options = [word for setting in _WITH_DEATHS for word in ("--set", setting)]
        found["new compartments"] = _pair(desk.run("demo", *options), desk.run("demo", *options))
        if release:
            old = Desk(Path(other), release)
            old.seconds("new", "demo", "--from", "lombardy-outbreak")
            found["first run"]["release"] = old.run("demo")
            found["report"]["release"] = old.seconds("report", "demo")
            rounds = [[each.stepping(old.folder / "demo") for each in (desk, old)] for _ in range(_REPEATS)]
            found["demo stepping"] = _pair(*map(min, zip(*rounds, strict=True)))
        return found


def analyses() -> dict[str, Pair]:
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        desk, found = Desk(Path(one)), {"starter": _starter(Desk(Path(other)))}
        warm = _new_demo(desk)[1]
        (desk.folder / "spatial").mkdir()
        (desk.folder / "spatial/case.toml").write_text(_SPATIAL_RATES)
        desk.save()
        for name, line in _ANALYSES.items():
            try:
                found[name] = _pair(desk.first_call(*line), warm) | {
                    "cut short": "cut short" in desk.log.read_text()
                }
            except Failure as failure:
                found[name] = {"failed": str(failure)}
        return found
