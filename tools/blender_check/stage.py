"""Lay the window out as an animator would: a large Graph Editor, and the figure beside it."""

import bpy
from mathutils import Euler

from .take import curves, rig
from .window import Steps, editor, inside, wait, window

LEG = ("Thigh.L", "Shin.L", "Foot.L")


def arrange() -> Steps:
    editor().ui_type = "FCURVES"
    side = next(area for area in window().screen.areas if area.type == "PROPERTIES")
    side.ui_type = "VIEW_3D"
    side.spaces.active.show_region_toolbar = side.spaces.active.show_gizmo = False
    editor().spaces.active.show_region_ui = False
    editor().spaces.active.show_handles = False
    bpy.context.scene.frame_set(43)
    view = side.spaces.active.region_3d
    view.view_rotation, view.view_distance = Euler((1.45, 0, 0.7)).to_quaternion(), 2.6
    view.view_location = (0, -1.15, 0.9)
    yield from wait()
    with inside():
        bpy.ops.object.mode_set(mode="POSE")
    select_bones(*LEG)
    yield from view_all()
    with inside():
        bpy.ops.ed.undo_push(message="Arrange")


def look_at_figure() -> None:
    """With room on its left for the original."""
    view = next(area for area in window().screen.areas if area.type == "VIEW_3D").spaces.active.region_3d
    hips = rig().matrix_world @ rig().pose.bones["Hips"].head
    view.view_location, view.view_distance = hips - 0.6 * view.view_matrix[0].xyz, 4.2


def view_all() -> Steps:
    with inside():
        bpy.ops.graph.view_all(include_handles=False)
        # Some room, because curves swing beyond their keys.
        bpy.ops.view2d.zoom_out(zoomfacx=0, zoomfacy=-0.1)
    yield from wait()


def select_bones(*names: str) -> None:
    for bone in rig().pose.bones:
        (bone if hasattr(bone, "select") else bone.bone).select = bone.name in names
    for curve in curves():
        curve.select = True
