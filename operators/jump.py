"""Go to where the last result is furthest from its original, or to one of its repairs or contacts."""

from typing import Any

import bpy
from bpy.props import BoolProperty, EnumProperty, FloatProperty, StringProperty
from bpy.types import Context, Event, Operator

from ..animation.curves.transaction import go_to
from ..animation.curves.versions import channels_in, select
from ..animation.run.source_keys import Address, address_of
from ..core.base.checks import CannotRun
from ..core.base.take import ChannelPath
from . import results, wording
from .base import BaseOperator

# Scripts choose by these. The report's buttons pass a label, so a new quantity needs no entry here.
KINDS = ("DISTANCE", "ANGLE", "VALUE", "PERCENT", "PIXELS")


class KEYSPLINE_OT_jump_to_error(BaseOperator):
    """Go to the frame of the largest error, and select the curve that causes it"""

    bl_idname = "keyspline.jump_to_error"
    bl_label = "Jump to Largest Error"
    bl_options = {"UNDO"}
    changes_keys = False

    kind: EnumProperty(  # type: ignore[valid-type]
        name="Kind",
        description="Choose which error to go to",
        items=[("FIRST", "First", "The first in the report"), *((kind, kind.title(), "") for kind in KINDS)],
        options={"SKIP_SAVE"},
    )
    label: StringProperty(  # type: ignore[valid-type]
        name="Label", description="Go to the error that has this label", options={"HIDDEN", "SKIP_SAVE"}
    )
    to_cause: BoolProperty(  # type: ignore[valid-type]
        name="To Cause",
        description="Select the curve that causes the error, instead of the bone on which it shows",
        options={"SKIP_SAVE"},
    )

    @classmethod
    def refusal(cls, context: Context) -> str | None:
        return None if results.latest(context.scene) else "There is no result yet"

    def invoke(self, context: Context, event: Event) -> Any:
        if not self.properties.is_property_set("to_cause"):
            self.to_cause = True
        return self.execute(context)

    def apply(self, context: Context) -> str | None:
        result = results.latest(context.scene)
        errors = result.report.errors if result else []
        kind = self.label.upper() or self.kind
        error = next((error for error in errors if kind in ("FIRST", error.kind)), None)
        if error is None:
            raise CannotRun("The last result has no such error")
        cause = result.review.causes.get(error.quantity) if result and self.to_cause else None
        _jump(context, error.scene_frame, cause.place if cause else error.place)
        if not cause:
            return None
        _select_curve(cause.address)
        return f"The error at {wording.where(error)} comes mostly from {wording.curve(cause)}"


class KEYSPLINE_OT_jump_to_frame(Operator):
    """Go to this frame, and select the bone"""

    bl_idname, bl_label, bl_options = "keyspline.jump_to_frame", "Jump to Frame", {"UNDO", "INTERNAL"}
    frame: FloatProperty(name="Frame")  # type: ignore[valid-type]
    owner: StringProperty(name="Object")  # type: ignore[valid-type]
    bone: StringProperty(name="Bone")  # type: ignore[valid-type]

    def execute(self, context: Context) -> Any:
        _jump(context, self.frame, ChannelPath(self.owner, self.bone))
        return {"FINISHED"}


def _jump(context: Context, frame: float, place: ChannelPath) -> None:
    go_to(context.scene, frame)
    _bring_frame_into_view(context)
    obj: Any = context.view_layer.objects.get(place.owner)
    if obj is None:
        return
    if context.mode == "OBJECT":
        obj.select_set(True)
        context.view_layer.objects.active = obj
    if obj.pose and place.bone in obj.pose.bones and obj.mode != "EDIT":
        for bone in obj.pose.bones:
            select(bone, bone.name == place.bone)
        obj.data.bones.active = obj.data.bones[place.bone]


def _select_curve(address: Address) -> None:
    """Alone in its action, and unfolded in the channel list. The keys stay selected as they are."""
    for action in (action for action in bpy.data.actions if action.session_uid == address[0]):
        for channels in channels_in(action):
            for curve in channels.curves():
                curve.select = address_of(channels, curve) == address
                if curve.select:
                    curve.hide = False
                    if curve.group:
                        curve.group.show_expanded = curve.group.show_expanded_graph = True


def _bring_frame_into_view(context: Context) -> None:
    editors = {"GRAPH_EDITOR": bpy.ops.graph.view_frame, "DOPESHEET_EDITOR": bpy.ops.action.view_frame}
    if not context.area or context.area.type not in editors:
        return
    region = next(region for region in context.area.regions if region.type == "WINDOW")
    first, last = (region.view2d.region_to_view(x, 0)[0] for x in (0, region.width))
    if not first <= context.scene.frame_current <= last:
        with context.temp_override(region=region):
            editors[context.area.type]()


CLASSES = (KEYSPLINE_OT_jump_to_error, KEYSPLINE_OT_jump_to_frame)
