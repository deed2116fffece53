"""Operators that take a result back: to the originals that Keep Original stored, or to legs without IK."""

from typing import Any

from bpy.props import EnumProperty
from bpy.types import Action, Context, Operator

from ..animation.curves import originals
from ..animation.curves.scope import actions_with_originals, selected_objects
from ..animation.curves.transaction import Transaction
from ..animation.run import recall
from ..core.base.checks import CannotRun
from . import results
from .modal import allowed, redraw_editors, why_no_original, why_not_fit


def _kept(context: Context, scope: str) -> list[Action]:
    if not (actions := actions_with_originals(context, scope)):
        raise CannotRun("No original was kept for these objects; turn on Keep Original before simplifying")
    return actions


class OriginalsOperator(Operator):
    bl_options = {"REGISTER", "UNDO"}
    ends_comparison = True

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
    def poll(cls, context: Context) -> bool:
        return allowed(cls, why_no_original(context))

    def execute(self, context: Context) -> Any:
        try:
            with Transaction() as transaction:
                self.report({"INFO"}, self.apply(_kept(context, self.scope), transaction))
        except CannotRun as error:
            self.report({"ERROR"}, str(error))
            return {"CANCELLED"}
        if self.ends_comparison:
            results.record(context.scene, None)
        redraw_editors()
        return {"FINISHED"}

    def apply(self, actions: list[Action], transaction: Transaction) -> str:
        raise NotImplementedError


class KEYSPLINE_OT_toggle_original(OriginalsOperator):
    """Switch between the original keys and the result"""

    bl_idname = "keyspline.toggle_original"
    bl_label = "Switch Original and Result"
    ends_comparison = False

    def apply(self, actions: list[Action], transaction: Transaction) -> str:
        original = not all(map(originals.shows_original, actions))
        originals.show(actions, transaction, original=original)
        return "Showing the original" if original else "Showing the result"


class KEYSPLINE_OT_restore_original(OriginalsOperator):
    """Put the original keys back, and delete the result"""

    bl_idname = "keyspline.restore_original"
    bl_label = "Restore Original"

    def apply(self, actions: list[Action], transaction: Transaction) -> str:
        originals.show(actions, transaction, original=True)
        for action in actions:
            originals.remove_added_keys(action)
        with_ik = [channels for action in actions for channels in originals.channels_with_ik(action)]
        originals.discard_hidden(actions)
        if with_ik:
            # Imported here, so that enabling the add-on does not load SciPy.
            from ..animation.rig.ik import drop_unused

            drop_unused(with_ik)
        return "Restored the original"


class KEYSPLINE_OT_discard_original(OriginalsOperator):
    """Keep the result, and delete the original keys"""

    bl_idname = "keyspline.discard_original"
    bl_label = "Discard Original"

    def apply(self, actions: list[Action], transaction: Transaction) -> str:
        originals.show(actions, transaction, original=False)
        originals.discard_hidden(actions)
        recall.forget(actions)
        return "Discarded the original"


class KEYSPLINE_OT_remove_ik_feet(Operator):
    """Delete the IK controls of the selected armatures, and key the legs so that they play as they did"""

    bl_idname = "keyspline.remove_ik_feet"
    bl_label = "Remove IK Feet"
    bl_options = {"REGISTER", "UNDO"}

    @classmethod
    def poll(cls, context: Context) -> bool:
        return allowed(
            cls,
            why_not_fit(context)
            or ("" if rigs_with_ik_feet(context) else "No selected armature has IK feet"),
        )

    def execute(self, context: Context) -> Any:
        from ..animation.run.ik_job import remove_ik_feet

        try:
            report = remove_ik_feet(rigs_with_ik_feet(context))
        except CannotRun as error:
            self.report({"ERROR"}, str(error))
            return {"CANCELLED"}
        results.record(context.scene, results.Result(report, {}) if report else None)
        for note in report.notes if report else ():
            self.report({"WARNING"}, note)
        self.report({"INFO"}, "Removed the IK feet")
        redraw_editors()
        return {"FINISHED"}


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
