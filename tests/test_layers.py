"""Imports point down only, and core knows nothing of Blender."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
MAY_IMPORT = {
    "core": set(),
    "animation": {"core"},
    "formats": {"animation", "core"},
    "batch": {"formats", "animation", "core"},
    "operators": {"batch", "animation", "core"},
    "ui": {"operators", "animation", "core"},
}


def imports_of(path):
    """The first name of each import: a layer of the package, or another package."""
    folders = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = folders[: len(folders) + 1 - node.level] if node.level else ()
            names = [*base, *(node.module.split(".") if node.module else ())]
            yield from names[:1] or (alias.name for alias in node.names)


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_down(layer):
    found = {name for path in (ROOT / layer).rglob("*.py") for name in imports_of(path)}
    assert found & set(MAY_IMPORT) <= MAY_IMPORT[layer] | {layer}
    assert not found & {"keyspline", "threading"}
    assert layer != "core" or not found & {"bpy", "mathutils"}
