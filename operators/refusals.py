"""Why a button is greyed out. A script has no editor, and gets an error report from the operator instead."""

import bpy
from bpy.types import Context, Operator

from ..animation.originals import has_original
from .modal import LiveRun


def allowed(operator: type[Operator], refusal: str | None) -> bool:
    if refusal:
        operator.poll_message_set(refusal)
    return not refusal


def why_not_change_keys(context: Context) -> str | None:
    if LiveRun.current:
        return "KeySpline is still working; wait, or press Esc"
    # Undo there covers only the edited data, so each redo would work on the last result.
    if context.area and context.mode.startswith("EDIT") and context.edit_object:
        return "Leave Edit Mode, where Blender cannot undo changes to keys"
    return None


def why_not_fit(context: Context) -> str | None:
    if context.area and not bpy.data.actions and not context.scene.objects:
        return "The file has no animation"
    return why_not_change_keys(context)


def why_no_original(context: Context) -> str | None:
    if context.area and not any(map(has_original, bpy.data.actions)):
        return "No original was kept; turn on Keep Original before simplifying"
    return why_not_change_keys(context)
