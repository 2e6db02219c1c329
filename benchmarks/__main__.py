"""Times fem-epi and its peers against the errors that they achieve, prints Markdown tables and writes JSON.

Run it in the checkout, on an idle machine. Meshes and references are made on first use and cached.
For the extras alone, give --problems with no name.
"""

import argparse
import json
import math
import os
import platform
import re
import sys
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from pathlib import Path

from benchmarks.commands import analyses, commands
from benchmarks.measurements import Row, cap_for, million, our_curve, peer_curve
from benchmarks.problems import MILLION, STANDARD, Problem
from benchmarks.processes import CORES, Failure, own_process
from benchmarks.references import cross_check, reference
from benchmarks.solvers import PEERS, US, Peer
from benchmarks.tables import failures, markdown
from benchmarks.targets import Results, verdicts
from benchmarks.tuning import Search, ship
from benchmarks.wide import wide
from fem_epi.files import cache_folder, write_atomically

_PACKAGES = ("fem-epi", "numpy", "scipy", "numba", "pyamg", "py-pde", "scikit-sundae")
# Each takes the path of the release, if one is given.
EXTRAS: dict[str, Callable[[Path | None], Row]] = {
    "commands": commands,
    "wide": wide,
    "analyses": lambda _: analyses() | own_process("calls", Path())["pairs"],
    "million": lambda _: million(),
}


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add(
        "--problems",
        nargs="*",
        type=Problem,
        metavar="NAME",
        help=f"default: {' '.join(STANDARD)}; or any size",
    )
    add("--solvers", nargs="+", choices=[US, *PEERS], help="default: all but SciPy, which is far behind RK4")
    add("--extras", nargs="*", choices=list(EXTRAS), help="default: all but million; none with --problems")
    add("--release", type=Path, metavar="FOLDER", help="a checkout of an earlier release, to compare with")
    add("--cap", type=float, metavar="SECONDS", help="of a peer's stepping; default: until it is behind")
    add(
        "--json",
        type=Path,
        metavar="FILE",
        help="default: results.json in the cache; Markdown goes beside it",
    )
    add("--tune", action="store_true", help="search the peers' settings, and store them in settings.json")
    add("--prepare", action="store_true", help="only make the meshes and references")
    return parser


def _note(*words: object) -> None:
    print(*words, file=sys.stderr, flush=True)


def _machine() -> Row:
    listing = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", listing.read_text()) if listing.exists() else None
    installed = {
        package.name.lower().replace("_", "-"): package.version for package in metadata.distributions()
    }
    return {
        "processor": model[1] if model else platform.processor(),
        "cores": CORES,
        "load": os.getloadavg()[0],
        "versions": {"python": platform.python_version()} | {name: installed.get(name) for name in _PACKAGES},
    }


def _guarded(measure: Callable[[], Row]) -> Row:
    """One failure must not cost the rest of a long run."""
    try:
        return measure()
    except Failure as failure:
        _note(failure)
        return {"failed": str(failure)}


def _measure(arguments: argparse.Namespace, peers: list[Peer], results: Results) -> Iterator[str]:
    """Fills in `results`, and yields a line of progress after each addition."""
    for name in arguments.extras:
        results["extras"][name] = _guarded(partial(EXTRAS[name], arguments.release))
        yield f"{name}: {results['extras'][name]}"
    for problem in arguments.problems:
        solvers: dict[str, Row] = {}
        nodes = reference(problem, "limited").shape[1]
        results["problems"][problem.name] = {"nodes": nodes, **cross_check(problem), "solvers": solvers}
        if US in (arguments.solvers or [US]):
            solvers[US] = _guarded(partial(our_curve, problem))
            yield f"{problem.name}: {US}"
        for peer in peers:
            cap = arguments.cap or cap_for(solvers.get(US, {}))
            solvers[peer.name] = _guarded(partial(peer_curve, problem, peer, cap))
            yield f"{problem.name}: {peer.name}"


def _run(arguments: argparse.Namespace, peers: list[Peer]) -> int:
    path = arguments.json or cache_folder("benchmarks") / "results.json"
    results: Results = {"format": 1, "machine": _machine(), "problems": {}, "extras": {}}
    for progress in _measure(arguments, peers, results):
        _note(progress)
        results["targets"] = [vars(verdict) for verdict in verdicts(results)]
        write_atomically(path, json.dumps(results, indent=2).encode(), b"\n")
        write_atomically(path.with_suffix(".md"), markdown(results).encode(), b"\n")
    print(markdown(results))
    _note(f"The results are in {path}.")
    return int(bool(failures(results)))


def _tune(problem: Problem, peer: Peer, cap: float) -> None:
    best = Search(problem, peer, cap).run()
    if math.isinf(best.seconds):
        _note(f"{problem.name}: {peer.name} met the accuracy in no trial under {cap:g} s. Its settings stay.")
    else:
        ship(problem, peer, best.settings)


def main() -> int:
    parser = _parser()
    arguments = parser.parse_args()
    if arguments.json and (not arguments.json.parent.is_dir() or arguments.json.suffix != ".json"):
        parser.error("--json: give a name ending in .json, in a folder that exists")
    if arguments.release:
        arguments.release = arguments.release.resolve()
        if not (arguments.release / "benchmarks/ours.py").exists():
            parser.error("--release: give the folder of a checkout, such as one made by git worktree add")
    if arguments.extras is None:
        arguments.extras = ["commands", "wide", "analyses"] if arguments.problems is None else []
    if arguments.problems is None:
        arguments.problems = [Problem(name) for name in STANDARD]
    chosen = arguments.solvers or PEERS.keys() - {"scipy-rk45"}
    peers = [peer for name, peer in PEERS.items() if name in chosen]
    if not (arguments.tune or arguments.prepare):
        return _run(arguments, peers)
    for problem in arguments.problems:
        _note(problem.name, cross_check(problem))
        for peer in (peer for peer in peers if peer.available and peer.can_solve(problem)):
            if arguments.tune:
                _tune(problem, peer, arguments.cap or 100)
            elif peer.on_grid:
                reference(problem, "grid")
    if arguments.prepare and "million" in arguments.extras:
        _note(Problem(MILLION).case)
    return 0


if __name__ == "__main__":
    sys.exit(main())
