import bpy
import numpy as np
import pytest

from keyspline.animation.run.session import work
from keyspline.core.base.settings import SimplifySettings
from support import scenes
from support.running import call, notes_of, simplify
from support.scenes import add_chain, add_object, count_keys, curves_of, key, matrices, wobble

FRAMES = np.arange(1.0, 81)
CLOSELY = {
    "simplify": {"max_distance": 0.002, "max_angle": 0.002, "max_percent": 0.1},
    "fit_bspline": {"control_points": 25},
    "interpolate": {"keep": "WITHIN_ERROR"},
}


@pytest.fixture(autouse=True)
def short_scene(empty_scene):
    bpy.context.scene.frame_end = 80


def leader():
    obj = add_object("Leader")
    key(obj, "location", FRAMES, wobble(FRAMES, size=0.2) + np.c_[[0.5, 0, 0.5]])
    key(obj, "rotation_euler", FRAMES, wobble(FRAMES, 1))
    return obj


def follower(how):
    target, obj = leader(), add_object("Follower")
    obj.location = (1, 0, 0)
    if how == "parent":
        obj.parent = target
    elif how == "driver":
        obj.driver_add("location", 1).driver.expression = "frame / 50"
    else:
        key(obj, "delta_location", FRAMES, FRAMES / 80, 2)
        constraint = obj.constraints.new("COPY_LOCATION")
        constraint.target, constraint.use_offset = target, True
    scenes.select_only(obj)
    return obj, target


@pytest.mark.parametrize("name", CLOSELY)
@pytest.mark.parametrize("how", ["constraint", "parent", "driver"])
def test_the_motion_plays_the_same_without_its_cause(how, name):
    obj, target = follower(how)
    before = matrices(obj, FRAMES)
    call(name, source="VISUAL", **CLOSELY[name])
    assert np.abs(matrices(obj, FRAMES) - before).max() < 0.005
    bpy.data.objects.remove(target)
    assert np.abs(matrices(obj, FRAMES) - before).max() < 0.005
    assert count_keys(curves_of(obj)) < 250


def test_a_parent_that_is_baked_too_keeps_its_child():
    obj, target = follower("parent")
    before = matrices(obj, FRAMES)
    scenes.select_only(obj, target)
    simplify(source="VISUAL", measure="WORLD", max_distance=0.002)
    assert obj.parent == target
    assert obj.animation_data.action
    assert count_keys(curves_of(target)) < 250
    assert np.abs(matrices(obj, FRAMES) - before)[..., 3].max() <= 0.002


@pytest.mark.parametrize("mode", ["XYZ", "QUATERNION", "AXIS_ANGLE"])
def test_an_ik_chain_is_baked_whole(mode):
    target, rig = leader(), add_chain(mode=mode)
    rig.pose.bones["b3"].constraints.new("IK").target = target
    scenes.select_bones(rig, "b1")
    before = scenes.rig_points(rig, FRAMES)
    assert not notes_of(source="VISUAL", scope="SELECTED_BONES", max_distance=0.003, skin_distance=0.03)
    assert scenes.distances(scenes.rig_points(rig, FRAMES), before).max() <= 0.003
    assert count_keys(curves_of(rig)) < 400


def test_a_rigid_body():
    floor, box = scenes.add_mesh("Floor", 4), scenes.add_mesh("Box")
    floor.location.z, box.location.z, box.rotation_euler = -2, 3, (0.4, 0.2, 0)
    for obj, kind in ((floor, "PASSIVE"), (box, "ACTIVE")):
        bpy.context.view_layer.objects.active = obj
        bpy.ops.rigidbody.object_add(type=kind)
    before = matrices(box, FRAMES)
    assert before[-1, 0, 2, 3] < 1
    scenes.select_only(box)
    simplify(source="VISUAL", max_distance=0.002, max_angle=0.002)
    assert np.abs(matrices(box, FRAMES[::-1])[::-1] - before).max() < 0.003
    assert count_keys(curves_of(box)) < 300


def state_of(obj):
    data = obj.animation_data
    causes = (
        obj.parent,
        [each.enabled for each in obj.constraints],
        data and [each.mute for each in data.drivers],
    )
    actions = [(action.name, action.use_fake_user) for action in bpy.data.actions]
    return repr(causes), repr(data and data.action), actions, matrices(obj, FRAMES).tolist()


@pytest.mark.parametrize("how", ["constraint", "parent", "driver"])
def test_cancelling_and_undo_restore_everything(how):
    obj, _ = follower(how)
    before = state_of(obj)
    steps = work(SimplifySettings(source="VISUAL"))
    next(progress for progress in steps if progress > 0.9)
    steps.close()
    assert state_of(obj) == before
    bpy.ops.ed.undo_push()
    bpy.ops.keyspline.simplify("EXEC_DEFAULT", True, source="VISUAL")
    assert state_of(obj) != before
    bpy.ops.ed.undo()
    assert state_of(bpy.data.objects["Follower"]) == before
