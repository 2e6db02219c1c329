"""Data flows one way; docs/architecture.md gives the layers."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "fem_epi"
LAYERS = (
    "model",
    "tables",
    "domain",
    "case",
    "fem",
    "stepping",
    "output",
    "analysis",
    "fitting",
    "studies",
    "presentation",
)
MAY_IMPORT = {layer: set(LAYERS[:index]) for index, layer in enumerate(LAYERS)}
MAY_IMPORT |= {"tables": set(), "domain": {"tables"}}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    subpackages = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    text = "".join(path.read_text(encoding="utf-8") for path in (PACKAGE / layer).rglob("*.py"))
    imported = set(re.findall(r"(?:from|import) fem_epi\.(\w+)", text)) & subpackages
    assert imported - {layer} <= MAY_IMPORT[layer]


def imported_by(source, modules):
    """Those inside functions and those for the type checker count too."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            for alias in node.names:
                yield whole if (whole := f"{node.module}.{alias.name}") in modules else node.module


def circle_in(sources):
    graph = {}
    for name, source in sources.items():
        imported = set(imported_by(source, sources))
        # Importing a module first runs its package's __init__.py, unless that has begun already.
        packages = {each.rpartition(".")[0] for each in imported}
        graph[name] = (imported | {each for each in packages if not name.startswith(each)}) & sources.keys()
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1][::-1]
    return None


def test_no_modules_import_each_other_in_a_circle():
    sources = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(
            ".__init__"
        ): path.read_bytes()
        for path in PACKAGE.rglob("*.py")
    }
    del sources["fem_epi"]  # which only names the public surface, and loads it on first use
    assert circle_in(sources) is None


def test_a_deferred_import_closes_a_circle():
    assert circle_in({"p.a": "from p import b", "p.b": "def f():\n    from p.a import g"})
