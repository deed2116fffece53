"""Operators: properties, a poll, one call and one report each."""

import bpy

from .fitting import KEYSPLINE_OT_fit_bspline, KEYSPLINE_OT_interpolate, KEYSPLINE_OT_simplify
from .originals import (
    KEYSPLINE_OT_discard_original,
    KEYSPLINE_OT_restore_original,
    KEYSPLINE_OT_toggle_original,
)

CLASSES = (
    KEYSPLINE_OT_toggle_original,
    KEYSPLINE_OT_restore_original,
    KEYSPLINE_OT_discard_original,
    KEYSPLINE_OT_simplify,
    KEYSPLINE_OT_fit_bspline,
    KEYSPLINE_OT_interpolate,
)

register, unregister = bpy.utils.register_classes_factory(CLASSES)
