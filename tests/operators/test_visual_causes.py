"""A visual bake switches off every cause of motion, or is not kept."""

import bpy
import numpy as np
import pytest

from keyspline.core.base.checks import CannotRun
from support import scenes
from support.running import notes_of, simplify
from support.scenes import add_mesh, curves_of, distances, key, played_points, snapshot, wobble

FRAMES = np.arange(1.0, 51)
BOUND = 0.004


@pytest.fixture
def rig():
    bpy.context.scene.frame_end = len(FRAMES)
    rig = scenes.add_chain(2, 0.9)
    scenes.animate_bones(rig, FRAMES)
    copy = rig.pose.bones[1].constraints.new("COPY_ROTATION")
    copy.target, copy.subtarget, copy.influence = rig, "b0", 0.5
    return rig


def bake(**settings):
    return notes_of(source="VISUAL", measure="WORLD", max_distance=BOUND, **settings)


def assert_bakes(obj, frames=FRAMES, **settings):
    scenes.select_only(obj)
    before = played_points(obj, frames)
    assert not bake(**settings)
    assert distances(played_points(obj, frames), before).max() <= BOUND
    return before


def push_down(obj):
    data = obj.animation_data
    track = data.nla_tracks.new()
    track.strips.new("Strip", 1, data.action)
    data.action = None
    return track


@pytest.mark.parametrize("kind", ["path", "VERTEX", "VERTEX_3", "BONE", "relative bone"])
def test_each_kind_of_parent(rig, kind):
    if kind == "path":
        bpy.ops.curve.primitive_bezier_circle_add(radius=5)
        parent = bpy.context.object
        parent.data.use_path = parent.data.use_path_follow = True
        key(parent.data, "eval_time", [1, 50], [0, 60], interpolation="LINEAR")
    elif kind.startswith("VERTEX"):
        parent = add_mesh("Parent")
        key(parent, "rotation_euler", FRAMES, wobble(FRAMES))
    else:
        parent, rig.data.bones["b1"].use_relative_parent = rig, kind == "relative bone"
    box = add_mesh()
    box.parent, box.location = parent, (0.3, 0, 0)
    if kind != "path":
        box.parent_type = "BONE" if parent == rig else kind
        box.parent_bone, box.parent_vertices = "b1", (0, 3, 5)
    before = assert_bakes(box)
    assert distances(before, before[0]).max() > 0.1
    assert box.parent is None


@pytest.mark.parametrize("where", ["action", "strip", "driver"])
def test_a_constraint_stays_off_whatever_switched_it(rig, where):
    constraint = rig.pose.bones[1].constraints[0]
    if where == "driver":
        constraint.driver_add("enabled").driver.expression = "frame > 20"
    else:
        key(constraint, "enabled", [1, 20], [0, 1], interpolation="CONSTANT")
    if where == "strip":
        push_down(rig)
    assert_bakes(rig)
    bpy.context.scene.frame_set(30)
    assert not constraint.enabled


def test_deltas_in_a_strip_do_not_play_twice(rig):
    key(rig, "delta_location", FRAMES, wobble(FRAMES))
    push_down(rig)
    assert_bakes(rig)


def test_a_keyed_rotation_mode(rig):
    key(rig.pose.bones[0], "rotation_mode", [1, 20], [1, 6], interpolation="CONSTANT")
    assert_bakes(rig)


def test_a_rigid_body_that_is_let_go(rig):
    box = add_mesh()
    bpy.ops.rigidbody.object_add(type="ACTIVE")
    key(box.rigid_body, "kinematic", [1, 15], [1, 0], interpolation="CONSTANT")
    key(box, "location", [1, 15], [0, 1], 0, "LINEAR")
    bpy.context.scene.frame_set(1)
    before = assert_bakes(box)
    assert before[-1, 0, 2] < -1
    bpy.context.scene.frame_set(30)
    assert box.rigid_body.kinematic


@pytest.mark.parametrize("stack", ["solo", "layer"])
def test_the_bones_that_are_not_baked_play_on(rig, stack):
    track = push_down(rig)
    scenes.animate_bones(rig, FRAMES)
    rig.animation_data.action_blend_type, rig.animation_data.action_influence = "ADD", 0.5
    track.is_solo = stack == "solo"
    scenes.select_bones(rig, "b1")
    assert_bakes(rig, scope="SELECTED_BONES")


@pytest.mark.parametrize("state", ["resting", "disabled", "excluded", "disabled collection"])
def test_a_rig_that_is_not_evaluated_is_baked_and_left_so(rig, state):
    before = played_points(rig, FRAMES)
    collection = bpy.data.collections.new("Cast")
    bpy.context.scene.collection.children.link(collection)
    collection.objects.link(rig)
    bpy.context.scene.collection.objects.unlink(rig)
    holder, name, off, on = {
        "resting": (rig.data, "pose_position", "REST", "POSE"),
        "disabled": (rig, "hide_viewport", True, False),
        "excluded": (bpy.context.view_layer.layer_collection.children[0], "exclude", True, False),
        "disabled collection": (collection, "hide_viewport", True, False),
    }[state]
    setattr(holder, name, off)
    bake(scope="ALL_ACTIONS")
    assert getattr(holder, name) == off
    assert list(rig.users_collection) == [collection]
    setattr(holder, name, on)
    assert not rig.pose.bones[1].constraints[0].enabled
    assert distances(played_points(rig, FRAMES), before).max() <= BOUND


@pytest.mark.parametrize("new", [50, 130, 200])
def test_time_stretching_is_left_as_it_was(rig, new):
    bpy.context.scene.render.frame_map_new = new
    assert_bakes(rig)
    assert bpy.context.scene.render.frame_map_new == new


def test_a_bake_that_plays_differently_is_not_kept(rig):
    squashed = scenes.add_object("Squashed")
    squashed.scale = (1, 3, 1)
    box = add_mesh("Box")
    key(box, "rotation_euler", FRAMES, wobble(FRAMES, size=1))
    constraint = box.constraints.new("CHILD_OF")
    constraint.target, constraint.set_inverse_pending = squashed, False
    scenes.select_only(box)
    keys, before, actions = snapshot(curves_of(box)), played_points(box, FRAMES), len(bpy.data.actions)
    with pytest.raises(RuntimeError, match=r'would move "Box" by .* on frame \d+.*shear'):
        simplify(source="VISUAL")
    assert (snapshot(curves_of(box)), len(bpy.data.actions)) == (keys, actions)
    assert (played_points(box, FRAMES) == before).all()


def test_slight_shear_counts_toward_the_bound(rig):
    squashed = scenes.add_object("Squashed")
    squashed.scale = (1, 1.002, 1)
    box = add_mesh("Box")
    key(box, "rotation_euler", FRAMES, wobble(FRAMES, size=1))
    constraint = box.constraints.new("CHILD_OF")
    constraint.target, constraint.set_inverse_pending = squashed, False
    scenes.select_only(box)
    before = played_points(box, FRAMES)
    assert "not exact" in bake()
    assert distances(played_points(box, FRAMES), before).max() <= BOUND


def test_a_bake_that_differs_on_one_frame_is_not_kept(rig):
    box, target, needle = add_mesh("Box"), scenes.add_object("Target"), scenes.add_object("Needle")
    key(target, "location", [1, 7, 8], [0, 1, 0], 0, "CONSTANT")
    box.constraints.new("COPY_LOCATION").target = target
    driver = needle.driver_add("location", 1).driver
    driver.type, read = "SUM", driver.variables.new().targets[0]
    read.id, read.data_path = box, "location[0]"
    scenes.select_only(box)
    with pytest.raises(RuntimeError, match='would move "Needle" by 1 on frame 7'):
        simplify(source="VISUAL")


def test_a_rig_in_edit_mode_is_not_baked_to_a_standstill(rig):
    keys = snapshot(curves_of(rig))
    bpy.ops.object.mode_set(mode="EDIT")
    with pytest.raises(CannotRun, match="Leave Edit Mode"):
        bake()
    bpy.ops.object.mode_set(mode="OBJECT")
    assert snapshot(curves_of(rig)) == keys
