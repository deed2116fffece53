"""Operators: properties, a poll, one call and one report each."""

from typing import Any

import bpy
from bpy.app import handlers

from ..animation.run import recall
from . import automatic, export, fitting, jump, loading, originals, presets, results, slider, stored
from .modal import close_live_run

CLASSES: tuple[Any, ...] = (
    stored.KEYSPLINE_PG_simplify,
    stored.KEYSPLINE_PG_make_editable,
    stored.KEYSPLINE_PG_clean,
    stored.KEYSPLINE_PG_make_loop,
    stored.KEYSPLINE_PG_fit_bspline,
    stored.KEYSPLINE_PG_interpolate,
    stored.KEYSPLINE_PG_scene,
    originals.KEYSPLINE_OT_toggle_original,
    originals.KEYSPLINE_OT_restore_original,
    originals.KEYSPLINE_OT_discard_original,
    fitting.KEYSPLINE_OT_simplify,
    fitting.KEYSPLINE_OT_make_editable,
    fitting.KEYSPLINE_OT_clean,
    fitting.KEYSPLINE_OT_make_loop,
    fitting.KEYSPLINE_OT_fit_bspline,
    fitting.KEYSPLINE_OT_interpolate,
    slider.KEYSPLINE_OT_make_editable_slider,
    slider.KEYSPLINE_OT_simplify_slider,
    slider.KEYSPLINE_OT_clean_slider,
    export.KEYSPLINE_OT_export_glb,
    export.KEYSPLINE_OT_export_fbx,
    jump.KEYSPLINE_OT_jump_to_error,
    presets.KEYSPLINE_OT_apply_preset,
    presets.KEYSPLINE_OT_save_preset,
    presets.KEYSPLINE_OT_remove_preset,
)


@handlers.persistent
def _before_undo(*_: object) -> None:
    # Another window or a script can undo, which would free the curves under a live run.
    close_live_run()


@handlers.persistent
def _before_load(*_: object) -> None:
    close_live_run()
    results.forget()
    recall.forget()
    automatic.forget()


HANDLERS = (
    (handlers.undo_pre, _before_undo),
    (handlers.redo_pre, _before_undo),
    (handlers.load_pre, _before_load),
)


def register() -> None:
    for cls in CLASSES:
        bpy.utils.register_class(cls)
    bpy.types.Scene.keyspline = bpy.props.PointerProperty(type=stored.KEYSPLINE_PG_scene)  # type: ignore[attr-defined, func-returns-value]
    for handler_list, handler in HANDLERS:
        handler_list.append(handler)


def unregister() -> None:
    _before_load()
    loading.stop_loading()
    for handler_list, handler in HANDLERS:
        handler_list.remove(handler)
    del bpy.types.Scene.keyspline  # type: ignore[attr-defined]
    for cls in reversed(CLASSES):
        bpy.utils.unregister_class(cls)
