"""Operators that take a result back: to the originals that Keep Original stored, or to legs without IK."""

from typing import Any

import bpy
from bpy.props import EnumProperty
from bpy.types import Action, Context

from ..animation.curves import originals
from ..animation.curves.scope import actions_with_originals, selected_objects
from ..animation.curves.transaction import Transaction
from ..animation.run import source_keys
from ..core.base.checks import CannotRun
from . import results
from .base import BaseOperator

NO_ORIGINAL = "No original was kept for these objects; turn on Keep Original before simplifying"


class OriginalsOperator(BaseOperator):
    scope: EnumProperty(  # type: ignore[valid-type]
        name="Scope",
        description="Choose which actions to work on",
        items=[
            ("SELECTED_OBJECTS", "Selected Objects", "The actions of the selected objects"),
            ("ALL_ACTIONS", "All Actions", "Every action in the file"),
        ],
        options={"SKIP_SAVE"},
    )

    @classmethod
    def refusal(cls, context: Context) -> str | None:
        return (
            NO_ORIGINAL if context.area and not any(map(originals.has_original, bpy.data.actions)) else None
        )

    def _show(self, context: Context, original: bool | None) -> list[Action]:
        """The actions in scope, with their originals or their results showing. None switches."""
        if not (actions := actions_with_originals(context, self.scope)):
            raise CannotRun(NO_ORIGINAL)
        if original is None:
            original = not all(map(originals.shows_original, actions))
        with Transaction() as transaction:
            originals.show(actions, transaction, original=original)
        return actions


class KEYSPLINE_OT_toggle_original(OriginalsOperator):
    """Switch between the original keys and the result"""

    bl_idname = "keyspline.toggle_original"
    bl_label = "Switch Original and Result"

    def apply(self, context: Context) -> str:
        is_original = originals.shows_original(self._show(context, None)[0])
        return "Showing the original" if is_original else "Showing the result"


class KEYSPLINE_OT_restore_original(OriginalsOperator):
    """Put the original keys back, and delete the result"""

    bl_idname = "keyspline.restore_original"
    bl_label = "Restore Original"

    def apply(self, context: Context) -> str:
        actions = self._show(context, True)
        for action in actions:
            originals.remove_added_keys(action)
        with_ik = [channels for action in actions for channels in originals.channels_with_ik(action)]
        originals.discard_hidden(actions)
        if with_ik:
            # Imported here, so that enabling the add-on does not load SciPy.
            from ..animation.rig.ik import drop_unused

            drop_unused(with_ik)
        results.record(context.scene, None)
        return "Restored the original"


class KEYSPLINE_OT_discard_original(OriginalsOperator):
    """Keep the result, and delete the original keys"""

    bl_idname = "keyspline.discard_original"
    bl_label = "Discard Original"

    def apply(self, context: Context) -> str:
        originals.discard_hidden(actions := self._show(context, False))
        results.record(context.scene, None)
        source_keys.forget(actions)
        return "Discarded the original"


class KEYSPLINE_OT_remove_ik_feet(BaseOperator):
    """Delete the IK controls of the selected armatures, and key the legs so that they play as they did"""

    bl_idname = "keyspline.remove_ik_feet"
    bl_label = "Remove IK Feet"

    @classmethod
    def refusal(cls, context: Context) -> str | None:
        return None if rigs_with_ik_feet(context) else "No selected armature has IK feet"

    def apply(self, context: Context) -> str:
        from ..animation.run.ik_job import remove_ik_feet

        report = remove_ik_feet(rigs_with_ik_feet(context))
        results.record(context.scene, results.Result(report, {}) if report else None)
        self.warn(report.notes if report else [])
        return "Removed the IK feet"


def rigs_with_ik_feet(context: Context) -> list[Any]:
    rigs = [obj for obj in selected_objects(context) if obj.pose]
    return [
        rig
        for rig in rigs
        if any(f"{originals.OWN_CONSTRAINT}IK" in bone.constraints for bone in rig.pose.bones)
    ]


CLASSES = (
    KEYSPLINE_OT_toggle_original,
    KEYSPLINE_OT_restore_original,
    KEYSPLINE_OT_discard_original,
    KEYSPLINE_OT_remove_ik_feet,
)
