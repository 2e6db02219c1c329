"""Data flows one way; docs/architecture.md gives the layers."""

import re
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parent.parent / "fem_epi"
MAY_IMPORT = {
    "model": set(),
    "domain": set(),
    "case": {"model", "domain"},
    "fem": {"model", "domain", "case"},
    "stepping": {"model", "domain", "case", "fem"},
    "analysis": {"model", "domain", "case", "fem", "stepping"},
    "output": {"model", "domain", "case", "fem", "stepping", "analysis"},
}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_those_below_it(layer):
    subpackages = {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    text = "".join(path.read_text(encoding="utf-8") for path in (PACKAGE / layer).rglob("*.py"))
    imported = set(re.findall(r"(?:from|import) fem_epi\.(\w+)", text)) & subpackages
    assert imported - {layer} <= MAY_IMPORT[layer]
