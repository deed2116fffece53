"""Disabling the add-on leaves nothing behind."""

import bpy
import pytest

from keyspline import ui
from keyspline.ui import menus, overlays


def traces():
    lists = [each for each in bpy.app.handlers if isinstance(each, list)]
    lists += [getattr(getattr(bpy.types, name).draw, "_draw_funcs", []) for name in menus.ENTRIES]
    return {
        "functions": [f for each in lists for f in each if f.__module__.startswith("keyspline")],
        "classes": [name for name in dir(bpy.types) if name.startswith("KEYSPLINE")],
        "operators": dir(bpy.ops.keyspline),
        "properties": [name for name in bpy.types.Scene.bl_rna.properties.keys() if "keyspline" in name],  # noqa: SIM118
    }


def test_disabling_leaves_nothing(addon, rig):
    bpy.ops.keyspline.simplify()
    enabled, handles = traces(), list(ui._handles)
    addon.unregister()
    try:
        assert not any(traces().values())
        assert len(handles) == len(overlays.OVERLAYS)
        for space, handle in handles:
            with pytest.raises(ValueError, match="already removed"):
                space.draw_handler_remove(handle, "WINDOW")
    finally:
        addon.register()
    assert all(enabled.values())
    assert traces() == enabled
