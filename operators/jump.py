"""Go to where the last result is furthest from its original, or to one of its repairs or contacts."""

from typing import Any

import bpy
from bpy.props import BoolProperty, EnumProperty, FloatProperty, StringProperty
from bpy.types import Context, Event, Operator

from ..animation.curves.transaction import go_to
from ..animation.curves.versions import channels_in, select
from ..animation.run.recall import Address, address_of
from ..core.base.take import ChannelPath
from . import results, wording
from .modal import allowed

# Scripts choose by these. The report's buttons pass a label, so a new quantity needs no entry here.
KINDS = ("DISTANCE", "ANGLE", "VALUE", "PERCENT", "PIXELS")


class KEYSPLINE_OT_jump_to_error(Operator):
    """Go to the frame of the largest error, and select the curve that causes it"""

    bl_idname = "keyspline.jump_to_error"
    bl_label = "Jump to Largest Error"
    bl_options = {"UNDO"}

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
    def poll(cls, context: Context) -> bool:
        return allowed(cls, None if results.latest(context.scene) else "There is no result yet")

    def invoke(self, context: Context, event: Event) -> Any:
        if not self.properties.is_property_set("to_cause"):
            self.to_cause = True
        return self.execute(context)

    def execute(self, context: Context) -> Any:
        result = results.latest(context.scene)
        errors = result.report.errors if result else []
        kind = self.label.upper() or self.kind
        error = next((error for error in errors if kind in ("FIRST", error.kind)), None)
        if error is None:
            self.report({"ERROR"}, "The last result has no such error")
            return {"CANCELLED"}
        go_to(context.scene, error.scene_frame)
        cause = result.review.causes.get(error.quantity) if result and self.to_cause else None
        _select(context, cause.place if cause else error.place)
        if cause:
            _select_curve(cause.address)
            self.report(
                {"INFO"}, f"The error at {wording.where(error)} comes mostly from {wording.curve(cause)}"
            )
        _bring_frame_into_view(context)
        return {"FINISHED"}


class KEYSPLINE_OT_jump_to_frame(Operator):
    """Go to this frame, and select the bone"""

    bl_idname, bl_label, bl_options = "keyspline.jump_to_frame", "Jump to Frame", {"UNDO", "INTERNAL"}
    frame: FloatProperty(name="Frame")  # type: ignore[valid-type]
    owner: StringProperty(name="Object")  # type: ignore[valid-type]
    bone: StringProperty(name="Bone")  # type: ignore[valid-type]

    def execute(self, context: Context) -> Any:
        go_to(context.scene, self.frame)
        _select(context, ChannelPath(self.owner, self.bone))
        _bring_frame_into_view(context)
        return {"FINISHED"}


def _select(context: Context, place: ChannelPath) -> None:
    obj: Any = context.view_layer.objects.get(place.owner)
    if obj is None:
        return
    if context.mode == "OBJECT":
        obj.select_set(True)
        context.view_layer.objects.active = obj
    if obj.pose and place.bone in obj.pose.bones and obj.mode != "EDIT":
        _select_bone(obj, place.bone)


def _select_bone(rig: Any, name: str) -> None:
    for bone in rig.pose.bones:
        select(bone, bone.name == name)
    rig.data.bones.active = rig.data.bones[name]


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
