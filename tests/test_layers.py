"""Data flows one way; docs/architecture.md gives the layers."""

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
