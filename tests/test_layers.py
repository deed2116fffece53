"""Imports point down only: from layer to layer, from room to room, and never in a cycle."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent
LAYERS = ("core", "animation", "formats", "batch", "operators", "ui")
# Besides itself. A name stands for all that is inside it.
MAY_IMPORT = {
    "core.base": "",
    "core.signal": "core.base",
    "core.rig": "core.base core.signal",
    "core.splines": "core.base core.signal",
    "core.metrics": "core.base core.rig",
    "core.reduction": "core.base core.splines",
    "core.solver": "core.base core.signal core.rig core.metrics core.reduction",
    "core.jobs": "core",
    "animation.curves": "core",
    "animation.rig": "core animation.curves",
    "animation.check": "core animation.curves animation.rig",
    "animation.run": "core animation",
    "formats.fbx": "core formats",
    "formats.gltf": "core formats",
    "formats.scene": "core animation formats",
    "formats": "core",
    "batch": "core animation formats",
    "operators": "core animation batch",
    "ui": "core animation operators",
}
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for layer in LAYERS
    for path in (ROOT / layer).rglob("*.py")
}


def imports_of(module):
    """Modules of the package, and the first names of other packages. Also those inside functions."""
    folders = FILES[module].relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and not node.level:
            yield node.module.split(".")[0]
        elif isinstance(node, ast.ImportFrom):
            base = [*folders[: len(folders) + 1 - node.level], *filter(None, [node.module])]
            for alias in node.names:
                inner = ".".join([*base, alias.name])
                yield inner if inner in FILES else ".".join(base)


def is_in(module, rooms):
    return any(f"{module}.".startswith(f"{room}.") for room in rooms)


def room_of(module):
    return next((room for room in MAY_IMPORT if is_in(module, [room])), None)


def test_every_module_is_in_a_room():
    assert {module for module in FILES if not room_of(module)} == {"core", "animation"}


@pytest.mark.parametrize("room", MAY_IMPORT)
def test_imports_point_down(room):
    allowed = [room, *MAY_IMPORT[room].split()]
    for module in (module for module in FILES if room_of(module) == room):
        found = set(imports_of(module))
        assert not {name for name in found & set(FILES) if not is_in(name, allowed)}, module
        assert not found & {"keyspline", "threading"}, module
        assert not room.startswith("core") or not found & {"bpy", "mathutils"}, module


def test_no_imports_form_a_cycle():
    graph = {module: set(imports_of(module)) & set(FILES) for module in FILES}
    assert set(TopologicalSorter(graph).static_order()) == set(FILES)
