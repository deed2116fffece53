"""State that changes over time, and the check on the real scene that catches what the model forgets."""

import bpy
import numpy as np
import pytest

from keyspline.animation.check.last_check import Finding
from keyspline.animation.check.promises import PROMISES, Promise
from keyspline.animation.rig.evaluation import PropertyProbe
from keyspline.core.base.checks import CannotRun
from keyspline.core.base.report import DISTANCE
from keyspline.core.base.take import ChannelPath
from keyspline.core.metrics.base import Metric
from support import scenes
from support.running import report_of, simplify
from support.scenes import add_mesh, count_keys, curves_of, distances, key, played_points, snapshot, wobble

FRAMES = np.arange(1.0, 81)
BOUND = 0.004


@pytest.fixture
def rig():
    bpy.context.scene.frame_end = len(FRAMES)
    rig = scenes.add_chain(2, 0.9)
    scenes.animate_bones(rig, FRAMES)
    return rig


@pytest.fixture
def model_is_right(monkeypatch):
    """The last check must find nothing, so that it cannot cover for the model."""
    monkeypatch.setattr(Finding, "largest", lambda *_: pytest.fail("the model was wrong"))


def assert_bound_holds(obj, **settings):
    before = played_points(obj, FRAMES)
    report = report_of(measure="WORLD", max_distance=BOUND, **settings)
    assert (
        distances(played_points(obj, FRAMES), before).max()
        <= min(BOUND, report.errors[0].largest * 1.002) + 2e-5
    )
    assert report.keys_after < report.keys_before / 2
    return report


@pytest.mark.parametrize("switch", ["enabled", "mute", "driver"])
def test_a_constraint_that_is_switched_on_later(rig, switch, model_is_right):
    hand = scenes.add_object("Hand")
    key(hand, "rotation_euler", FRAMES, wobble(FRAMES, 7))
    grip = rig.pose.bones[0].constraints.new("CHILD_OF")
    grip.target, grip.set_inverse_pending = hand, False
    if switch == "driver":
        grip.driver_add("enabled").driver.expression = "frame > 20"
    else:
        key(grip, switch, [1, 20], [switch == "mute", switch != "mute"], interpolation="CONSTANT")
    bpy.context.scene.frame_set(1)
    assert_bound_holds(rig)


@pytest.mark.parametrize("variable_type", ["CONTEXT_PROP", "SINGLE_PROP"])
def test_drivers_see_the_real_scene(rig, variable_type, model_is_right):
    scene = bpy.context.scene
    scene["size"] = 1.0
    key(scene, '["size"]', [1, 80], [1, 8])
    for curve in rig.driver_add("scale"):
        curve.driver.type = "AVERAGE"
        variable = curve.driver.variables.new()
        variable.type = variable_type
        target = variable.targets[0]
        if variable_type == "SINGLE_PROP":
            target.id_type, target.id = "SCENE", scene
        target.data_path, target.use_fallback_value, target.fallback_value = '["size"]', True, 1
    blocks = [len(found) for found in (bpy.data.scenes, bpy.data.actions, bpy.data.objects)]
    assert_bound_holds(rig)
    assert [len(found) for found in (bpy.data.scenes, bpy.data.actions, bpy.data.objects)] == blocks


def test_a_keyed_rotation_order(rig):
    key(rig.pose.bones[0], "rotation_mode", [1, 30], [1, 6], interpolation="CONSTANT")
    bpy.context.scene.frame_set(1)
    assert_bound_holds(rig)


def test_keyed_visibility_hides_no_error(rig, model_is_right):
    rig.pose.bones[1].constraints.new("LIMIT_SCALE")
    before = played_points(rig, FRAMES)
    curve = key(rig, "hide_viewport", [1, 10, 70], [0, 1, 0], interpolation="CONSTANT")
    simplify(scope="ALL_ACTIONS", max_distance=BOUND)
    assert not curve.mute
    curve.mute = True
    assert BOUND / 4 < distances(played_points(rig, FRAMES), before).max() <= BOUND


@pytest.mark.parametrize("measure", ["TRANSFORM", "WORLD"])
@pytest.mark.parametrize("in_strip", [False, True])
def test_no_result_depends_on_the_playhead(measure, in_strip):
    results = []
    for frame in (1, 60):
        scenes.select_only()
        box = add_mesh()
        key(box, "scale", FRAMES, [np.clip((FRAMES - 30) / 20, 1e-4, 1)] * 3)
        if in_strip:
            data = box.animation_data
            data.nla_tracks.new().strips.new("Grow", 1, data.action)
            data.action = None
        key(box, "location", FRAMES, wobble(FRAMES, size=3))
        bpy.context.scene.frame_set(frame, subframe=0.5)
        simplify(measure=measure)
        assert bpy.context.scene.frame_current_final == frame + 0.5
        results.append(snapshot(curves_of(box)))
        assert count_keys(curves_of(box)) < 150
    assert results[0] == results[1]


def follower_unknown_to_the_model(rig, place):
    """A frame handler moves it to `place(tip)`."""
    follower = add_mesh("Follower", 0.1)
    follower.animation_data_create()
    scenes.select_only(rig)

    def move(scene, depsgraph):
        follower.matrix_world.translation = place(rig.pose.bones[-1].tail)

    bpy.app.handlers.frame_change_post.append(move)
    return follower


def test_what_the_model_cannot_know_is_fitted_again(rig):
    follower = follower_unknown_to_the_model(rig, lambda tip: 6 * tip)
    assert_bound_holds(follower)


def test_a_bound_that_the_scene_never_keeps_rolls_back_and_says_where(rig):
    tips = {tuple(points[-1]) for points in played_points(rig, FRAMES)}
    follower_unknown_to_the_model(rig, lambda tip: (tuple(tip) not in tips, 0, 0))
    before = snapshot(curves_of(rig))
    (note,) = report_of(max_distance=BOUND).notes
    assert 'as the scene plays it, the bound could not be kept): "Follower" on frame' in note
    assert snapshot(curves_of(rig)) == before


def test_a_scene_that_never_plays_the_same_twice_is_refused(rig):
    random = np.random.default_rng(0)
    follower_unknown_to_the_model(rig, lambda _: random.random(3))
    before = snapshot(curves_of(rig))
    with pytest.raises(CannotRun, match=r'Nothing was changed.*"Follower" on frame \d+'):
        report_of(max_distance=BOUND, keep_original=True)
    assert snapshot(curves_of(rig)) == before
    assert len(bpy.data.actions) == 1


def test_the_predicted_worst_frame_is_played(rig):
    played = []
    bpy.app.handlers.frame_change_post.append(lambda scene, _: played.append(scene.frame_current))
    report = report_of(max_distance=BOUND)
    assert all(played.count(error.scene_frame) >= 2 for error in report.errors)
    assert len(played) < len(FRAMES) / 3


@pytest.mark.parametrize(
    ("name", "settings"),
    [("fit_bspline", {"control_points": 6}), ("interpolate", {"keep": "EVERY_NTH", "step": 15})],
)
def test_without_a_bound_the_report_gives_what_the_scene_shows(name, settings):
    box = add_mesh()
    data = box.animation_data_create()
    for _ in range(2):
        key(box, "location", FRAMES, wobble(FRAMES))
        data.nla_tracks.new().strips.new("Layer", 1, data.action)
        data.action = None
    data.nla_tracks[1].strips[0].blend_type = "ADD"
    before = played_points(box, FRAMES)
    report = report_of(name, **settings)
    assert report.errors[0].largest == pytest.approx(
        distances(played_points(box, FRAMES), before).max(), rel=0.01
    )
    assert "scene shows a larger error" in report.notes[0]


@pytest.mark.parametrize("name", ["clean", "make_editable"])
def test_cleaning_reports_what_the_model_cannot_know(rig, name):
    scenes.animate_bones(rig, FRAMES, noise=0.003)
    follower = follower_unknown_to_the_model(rig, lambda tip: 6 * tip)
    before = played_points(follower, FRAMES)
    report = report_of(name)
    moved = distances(played_points(follower, FRAMES), before).max()
    assert report.errors[0].largest == pytest.approx(moved, rel=0.01)
    assert '"Follower" on frame' in report.notes[0]


def test_keyed_inheritance(rig, model_is_right):
    key(rig.data.bones["b1"], "use_inherit_rotation", [1, 30], [1, 0], interpolation="CONSTANT")
    assert_bound_holds(rig)


def test_a_model_that_misplaces_the_rig_has_every_frame_played(rig):
    played = []

    def shift(scene, _):
        played.append(scene.frame_current)
        rig.matrix_world.translation.x = scene.frame_current / 10

    bpy.app.handlers.frame_change_post.append(shift)
    assert_bound_holds(rig)
    assert min(map(played.count, FRAMES)) >= 4


def test_an_object_that_a_driver_scales_up_from_nothing():
    box = add_mesh()
    curves = key(box, "location", FRAMES, wobble(FRAMES, size=3))
    for curve in box.driver_add("scale"):
        curve.driver.expression = "clamp((frame - 30) / 20, 0.0001, 1)"
    simplify(measure="TRANSFORM")
    assert count_keys(curves) < 80


def test_an_object_that_another_block_moves_through_a_driver(rig):
    rig.data["dial"] = 0.0
    key(rig.data, '["dial"]', FRAMES, wobble(FRAMES, 5)[0])
    needle = add_mesh("Needle")
    driver = needle.driver_add("location", 0).driver
    target = driver.variables.new().targets[0]
    target.id_type, driver.expression = "ARMATURE", "8 * var"
    target.id, target.data_path = rig.data, '["dial"]'
    scenes.select_only(rig)
    assert_bound_holds(needle)


def test_a_changed_collider_is_named_as_a_risk(rig):
    falling, pusher = add_mesh("Falling"), add_mesh("Pusher")
    for obj in (falling, pusher):
        bpy.context.view_layer.objects.active = obj
        bpy.ops.rigidbody.object_add()
    pusher.rigid_body.kinematic = True
    key(pusher, "location", FRAMES, wobble(FRAMES))
    scenes.select_only(pusher)
    assert 'may collide differently now: "Falling"' in report_of().notes[0]


def test_a_strict_promise_binds_a_method_without_a_tolerance(rig, monkeypatch):
    def tip_stays(take, metric):
        probe = PropertyProbe(rig, 'pose.bones["b1"].tail', (0, 1, 2))
        yield Promise(probe, [ChannelPath(rig.name, "b1")], DISTANCE, 1e-6, is_strict=True)

    monkeypatch.setitem(PROMISES, Metric, tip_stays)
    before = snapshot(curves_of(rig))
    assert 'could not be kept): "b1" of "Rig" on frame' in report_of("make_editable").notes[0]
    assert snapshot(curves_of(rig)) == before
