"""Make Loop, measured by what Blender plays over several cycles."""

import re
from collections import Counter

import bpy
import numpy as np
import pytest
from mathutils import Matrix
from scipy.ndimage import gaussian_filter1d

from keyspline.core.base.progress import finish
from keyspline.core.jobs.loops import search
from support import scenes, takes
from support.gaits import QUADRUPED, RUN, figure
from support.running import call, report_of
from support.scenes import curves_of, key, select_keys, snapshot

FRAMES = np.arange(1.0, 121)
BODY = ("hips", "head", "toe.L", "foot.R", "shin.R")


def walker(**options):
    """No two strides are the same, and none is a whole number of frames long."""
    return figure(**{"count": 110, "period": 31.6, "uneven": 0.04} | options)


def span_of(owner):
    return tuple(owner.animation_data.action.frame_range)


def played(walk, cycles=2):
    start, end = span_of(walk.rig)
    return walk.heads(*BODY, frames=np.arange(start, start + cycles * (end - start) + 1))


def assert_seamless(paths, period):
    """The seam bends no more than the cycle does inside, and every point travels alike."""
    bends = np.linalg.norm(np.diff(paths, 2, axis=1), axis=-1)
    assert (bends[:, period - 1] <= 1.2 * np.delete(bends, period - 1, axis=1).max(axis=1) + 1e-5).all()
    shifts = paths[:, period:] - paths[:, :-period]
    assert np.ptp(shifts, axis=(0, 1)).max() < 5e-4
    return shifts.mean(axis=(0, 1))


def slide_in_loop(walk, period):
    """The furthest that the left ball goes in one contact of two cycles, across the seam too."""
    start = int(span_of(walk.rig)[0])
    steps = np.tile((walk.planted["L"][1:] & walk.planted["L"][:-1])[start - 1 :][:period], 2)
    slips = np.linalg.norm(np.diff(played(walk)[2], axis=0), axis=1)
    return slips[steps].sum() / 2


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"carrier": "root", "heading": 2.0, "mode": "QUATERNION"},
        {"carrier": "object", "heading": -0.7},
        {"carrier": "parent", "heading": 3.0},
        {"carrier": "root", "rise": 0.34, "stride": 0.6},
        {"legs": QUADRUPED},
        RUN | {"period": 20.3},
        {"ik": True},
    ],
    ids=str,
)
def test_one_stride_repeats_and_travels_on(options):
    walk = walker(**options)
    take = walk.rig.animation_data.action
    before, stride = snapshot(curves_of(walk.rig)), options.get("period", 31.6)
    (cycle,) = (report := report_of("make_loop")).cycles
    period = round(cycle.end - cycle.start)
    assert abs(period - stride) < 1
    assert not report.notes
    assert span_of(walk.rig) == (cycle.start, cycle.end)
    assert snapshot(scenes.curves_in(take)) == before
    assert take.use_fake_user
    assert all(curve.modifiers[0].type == "CYCLES" for curve in curves_of(walk.rig))
    travel = assert_seamless(played(walk), period)
    heading, length = options.get("heading", 0), options.get("stride", 1.2)
    expected = np.array([-length * np.sin(heading), length * np.cos(heading), options.get("rise", 0)])
    assert travel == pytest.approx(expected * period / stride, abs=0.03)
    assert travel[2] == pytest.approx(expected[2], abs=0.03 if expected[2] else 1e-5)
    assert cycle.velocity == pytest.approx(travel / period * 30, abs=1e-3)
    assert slide_in_loop(walk, period) < 0.003


@pytest.mark.parametrize("options", [{}, {"carrier": "parent", "heading": 1.0}, {"ik": True}], ids=str)
def test_in_place_keeps_the_sway_and_reports_the_speed(options):
    walk = walker(**options)
    report = report_of("make_loop", in_place=True)
    paths = played(walk)
    assert np.abs(assert_seamless(paths, 32)).max() < 1e-5
    assert np.ptp(paths[0, :, 2]) > 0.025
    assert np.abs(paths[0, :, :2]).max() < 0.2
    assert report.cycles[0].speed == pytest.approx(1.2 / 31.6 * 30, rel=0.02)
    assert "Speed removed: 1.1" in report.summary()


def test_a_walk_in_a_circle_is_straightened():
    walk = walker(travel=0, carrier="object")
    angles = 0.5 * (walk.frames - 1) / 31.6
    key(walk.rig, "rotation_euler", walk.frames, angles, index=2)
    key(walk.rig, "location", walk.frames, 2.4 * np.array([np.cos(angles), np.sin(angles), 0 * angles]))
    assert "straightened by 29°" in report_of("make_loop").summary()
    paths = played(walk)
    assert np.linalg.norm(assert_seamless(paths, 32)) == pytest.approx(1.2, abs=0.04)
    assert np.linalg.norm(np.diff(paths[0, :, :2], 2, axis=0), axis=1).max() < 0.002
    assert slide_in_loop(walk, 32) < 0.003


def test_strides_win_over_standing_still():
    clock = np.clip(np.arange(190.0) - 50, 0, 95)
    walker(count=190, clock=clock, uneven=0)
    (cycle,) = report_of("make_loop").cycles
    assert 50 <= cycle.start < cycle.end <= 147
    assert cycle.end - cycle.start in (31, 32)


@pytest.mark.parametrize("dropped", [[55], [20, 50, 80], [60, 61, 62]], ids=str)
def test_dropped_frames_are_no_cycle_and_stay_out_of_it(dropped):
    walk = walker()
    for curve in curves_of(walk.rig):
        for frame in dropped:
            curve.keyframe_points[frame - 1].co_ui.y = 0
    (cycle,) = report_of("make_loop").cycles
    assert cycle.end - cycle.start in (31, 32)
    paths = played(walk)
    assert_seamless(paths, round(cycle.end - cycle.start))
    assert np.linalg.norm(np.diff(paths, axis=1), axis=-1).max() < 0.2


def test_a_long_wait_before_the_walk_does_not_hide_it():
    walker(count=400, clock=np.clip(np.arange(400.0) - 300, 0, None), uneven=0.01)
    (cycle,) = report_of("make_loop").cycles
    assert cycle.start >= 300
    assert cycle.end - cycle.start in (31, 32)


def test_the_legs_choose_the_cycle_whatever_the_arms_do():
    walk = walker(count=160)
    for seed, name in enumerate(("arm.L", "arm.R", "forearm.L", "neck")):
        key(
            walk.rig.pose.bones[name], "rotation_euler", walk.frames, scenes.wobble(walk.frames, seed, size=1)
        )
    (cycle,) = report_of("make_loop").cycles
    period = round(cycle.end - cycle.start)
    assert period in (31, 32, 63)
    assert_seamless(played(walk), period)
    assert_seamless(walk.heads("hand.L", "hand.R", frames=cycle.start + np.arange(2 * period + 1)), period)


def test_an_arm_chooses_the_cycle_where_the_legs_stand():
    walk = walker(clock=np.zeros(110), uneven=0.03)
    key(
        walk.rig.pose.bones["arm.L"],
        "rotation_euler",
        walk.frames,
        np.sin(walk.frames * 2 * np.pi / 23),
        index=0,
    )
    key(walk.rig.pose.bones["arm.R"], "rotation_euler", walk.frames, scenes.wobble(walk.frames, size=0.4))
    (cycle,) = report_of("make_loop").cycles
    assert cycle.end - cycle.start == 23


@pytest.mark.parametrize(("period", "count"), [(15, 120), (9, 40), (100, 350)])
def test_a_recoil_loops_with_the_rest_after_it(period, count):
    frames = np.arange(1, count + 1)
    kick = np.pad([-0.05, -0.03, -0.012, -0.003], (2, period - 6))
    key(scenes.add_mesh(size=0.3), "location", frames, kick[frames % period], index=0, interpolation="LINEAR")
    (cycle,) = (report := report_of("make_loop")).cycles
    assert cycle.end - cycle.start == period
    assert report.errors[0].largest < 1e-6


@pytest.mark.parametrize(("degrees", "period"), [(100, 18), (150, 12), (250, 36), (25, 72)])
def test_a_fast_wheel_loops_in_whole_turns(degrees, period):
    frames = np.arange(1.0, 200)
    curve = key(scenes.add_mesh(), "rotation_euler", frames, np.radians(degrees) * frames, index=1)
    call("make_loop")
    (curve,) = curves_of(bpy.context.object)
    assert np.ptp(span_of(bpy.context.object)) == period
    assert np.diff(scenes.sample(curve, frames)) == pytest.approx(np.radians(degrees), abs=1e-3)


@pytest.mark.parametrize("seed", range(4))
def test_a_wandering_path_is_refused_and_can_be_forced(seed):
    frames, drone = np.arange(1.0, 301), scenes.add_mesh()
    path = gaussian_filter1d(np.random.default_rng(seed).normal(size=(3, 300)), 12)
    key(drone, "location", frames, path / path.std())
    with pytest.raises(RuntimeError, match="nothing repeats") as refusal:
        call("make_loop")
    start, end, length = map(
        int, re.search(r"frames (\d+) to (\d+),.* Length to (\d+)", str(refusal.value)).groups()
    )
    call("make_loop", min_length=length, max_length=length)
    assert span_of(drone) == (start, end)


@pytest.mark.parametrize("travel", [0, 1])
def test_a_clip_that_stops_a_frame_short_gets_that_frame(travel):
    walk = figure(count=32, travel=travel)
    before = walk.heads(*BODY)
    (cycle,) = report_of("make_loop").cycles
    assert (cycle.start, cycle.end) == (1, 33)
    assert cycle.speed == pytest.approx(1.2 / 32 * 30, rel=0.02)
    assert np.abs(walk.heads(*BODY) - before).max() < 0.005
    assert_seamless(played(walk), 32)


def test_one_stride_is_found_before_a_held_pose():
    figure(**RUN, count=100, clock=np.minimum(np.arange(100.0), 20))
    (cycle,) = (report := report_of("make_loop")).cycles
    assert (cycle.start, cycle.end) == (1, 21)
    assert report.errors[0].largest < 0.005


def test_a_shared_action_has_the_speed_of_one_player():
    walk = walker()
    twin = walk.rig.copy()
    bpy.context.scene.collection.objects.link(twin)
    twin.location.x = 2
    scenes.select_only(walk.rig)
    (cycle,) = report_of("make_loop", in_place=True).cycles
    assert cycle.speed == pytest.approx(1.2 / 31.6 * 30, rel=0.02)
    assert np.abs(assert_seamless(played(walk), 32)).max() < 1e-5
    assert twin.animation_data.action == walk.rig.animation_data.action


def test_it_starts_at_frame_one_and_sets_the_range():
    walk, scene = walker(), bpy.context.scene
    take = walk.rig.animation_data.action
    call("make_loop")
    before = played(walk)
    assert span_of(walk.rig)[0] > 1
    assert (scene.frame_start, scene.frame_end) == (1, 250)
    scenes.play(walk.rig, take)
    scene.frame_start = 100
    call("make_loop", from_frame_one=True, set_range=True)
    assert span_of(walk.rig) == (1, 33)
    assert (scene.frame_start, scene.frame_end) == (1, 32)
    assert played(walk) == pytest.approx(before, abs=1e-5)


@pytest.mark.parametrize("from_frame_one", [False, True])
def test_the_loop_plays_in_the_strip_of_its_take(from_frame_one):
    walk, scene = walker(), bpy.context.scene
    data = walk.rig.animation_data
    strip = data.nla_tracks.new().strips.new("Take", 101, data.action)
    data.action = None
    (cycle,) = report_of("make_loop", from_frame_one=from_frame_one, set_range=True).cycles
    assert strip.action.name.endswith(" Loop")
    assert (strip.frame_start, strip.frame_end) == (101, 210)
    start = 101 if from_frame_one else 100 + cycle.start
    assert (scene.frame_start, scene.frame_end) == (start, start + 31)
    travel = assert_seamless(walk.heads(*BODY, frames=(start - 101) % 32 + np.arange(101, 166)), 32)
    assert travel[1] == pytest.approx(1.2, abs=0.03)


def turned_hips(walk, angle):
    """The walk goes another way, as captures do: by its hips, and not by its object."""
    hips = walk.rig.pose.bones["hips"]
    path = scenes.sample(
        [curve for curve in curves_of(walk.rig) if 'hips"].loc' in curve.data_path], walk.frames
    )
    key(hips, "location", walk.frames, np.array(Matrix.Rotation(angle, 3, "Z")) @ path)
    key(hips, "rotation_euler", walk.frames, angle + 0.05 * np.sin(walk.frames * 2 * np.pi / 31.6), index=2)


@pytest.mark.parametrize("has_root", [True, False])
@pytest.mark.parametrize(
    "options", [{}, {"carrier": "object", "heading": 1.0}, {"ik": True}, {"angle": 2.0}], ids=str
)
def test_root_motion_puts_travel_and_heading_on_the_root(options, has_root):
    options = dict(options)
    angle, walk = options.pop("angle", 0), walker(**options)
    if angle:
        turned_hips(walk, angle)
    if not has_root:
        bpy.ops.object.mode_set(mode="EDIT")
        walk.rig.data.edit_bones.remove(walk.rig.data.edit_bones["root"])
        bpy.ops.object.mode_set(mode="OBJECT")
    take = walk.rig.animation_data.action
    call("make_loop")
    before = played(walk)
    scenes.play(walk.rig, take)
    (cycle,) = (report := report_of("make_loop", root_motion=True)).cycles
    assert not report.notes
    assert played(walk) == pytest.approx(before, abs=1e-4)
    roots = []
    for frame in range(int(cycle.start), int(cycle.start) + 65):
        bpy.context.scene.frame_set(frame)
        roots.append(
            np.array(walk.rig.matrix_world @ (walk.rig.pose.bones["root"].matrix if has_root else Matrix()))
        )
    roots = np.array(roots)
    steps = np.diff(roots[:, :3, 3], axis=0)
    assert steps == pytest.approx(np.tile(cycle.velocity, (64, 1)) / 30, abs=1e-4)
    assert np.abs(roots[:, :3, 3] - before[0] * [1, 1, 0]).max() < 0.03
    assert roots[:, :3, 1] == pytest.approx(steps[[0] * 65] / np.linalg.norm(steps[0]), abs=2e-3)


def test_root_motion_moves_a_cycle_on_the_spot_over_the_ground():
    walk = walker(travel=0)
    call("make_loop", root_motion=True)
    assert assert_seamless(played(walk), 32) == pytest.approx([0, 1.2 * 32 / 31.6, 0], abs=0.03)
    # The ground's speed is known to 2%, and a contact is 0.72 m long.
    assert slide_in_loop(walk, 32) < 0.015


def test_root_motion_refuses_to_leave_a_mesh_behind():
    walk = walker()
    bpy.ops.object.mode_set(mode="EDIT")
    walk.rig.data.edit_bones.remove(walk.rig.data.edit_bones["root"])
    bpy.ops.object.mode_set(mode="OBJECT")
    scenes.add_mesh().modifiers.new("Skin", "ARMATURE").object = walk.rig
    with pytest.raises(RuntimeError, match="parent its meshes"):
        call("make_loop", root_motion=True, set_range=True)
    assert len(bpy.data.actions) == 1


def test_held_poses_stay_held():
    frames = np.arange(1.0, 120, 3)
    key(
        scenes.add_mesh(),
        "location",
        frames,
        np.sin(frames / 4.7) + frames / 900,
        index=2,
        interpolation="CONSTANT",
    )
    call("make_loop")
    (curve,) = curves_of(bpy.context.object)
    assert set(np.diff(scenes.key_frames(curve))) == {3}
    assert {point.interpolation for point in curve.keyframe_points} == {"CONSTANT"}


def points_of(rig):
    return [
        point for curve in curves_of(rig) if len(curve.keyframe_points) > 2 for point in curve.keyframe_points
    ]


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("make_editable", {}),
        ("make_editable", {"detail": 2}),
        ("simplify", {}),
        ("simplify", {"interpolation": "LINEAR"}),
    ],
    ids=str,
)
def test_few_keys_give_few_keys_of_the_same_kind(name, settings):
    def usual_kind():
        return Counter(
            (point.interpolation, point.handle_left_type) for point in points_of(walk.rig)
        ).most_common(1)[0][0]

    walk = walker()
    call(name, **settings)
    kind, rate = usual_kind(), len(points_of(walk.rig)) / 110
    report = report_of("make_loop", from_frame_one=True)
    period = round(np.ptp(span_of(walk.rig)))
    assert len(points_of(walk.rig)) / period < 1.5 * rate
    assert usual_kind() == kind
    assert report.errors[0].largest < 0.06
    assert_seamless(played(walk), period)
    for curve in curves_of(walk.rig) if kind[0] == "BEZIER" else ():
        curve.update()
        assert np.diff(scenes.sample(curve, period + np.array([0.98, 1, 1.02])), 2) / 0.02 == pytest.approx(
            0, abs=0.003
        )


def test_keys_set_by_hand_stay_where_they_repeat_exactly():
    thing, frames, values = scenes.add_mesh(), np.cumsum([3] + [7, 5, 12] * 4), [0, 1, 0.8] * 4 + [0]
    curve = key(thing, "location", frames, values, index=2)
    before = scenes.sample(curve, np.arange(20, 80, 0.5))
    call("make_loop")
    (curve,) = curves_of(thing)
    assert len(curve.keyframe_points) == 4
    assert set(scenes.key_frames(curve)) <= set(frames)
    assert {point.handle_left_type for point in curve.keyframe_points} == {"AUTO_CLAMPED"}
    assert scenes.sample(curve, np.arange(20, 80, 0.5)) == pytest.approx(before, abs=1e-4)


@pytest.mark.parametrize("options", [{}, {"ik": True}], ids=str)
def test_max_distance_thins_a_dense_loop_within_it(options):
    walk = walker(**options)
    take = walk.rig.animation_data.action
    dense, before = report_of("make_loop").keys_after, played(walk)
    scenes.play(walk.rig, take)
    assert report_of("make_loop", max_distance=0.005, root_motion=True).keys_after < 0.6 * dense
    assert scenes.distances(played(walk), before).max() <= 0.0051


def test_lengths_and_selected_keys_limit_the_search():
    walk = walker()
    take = walk.rig.animation_data.action
    call("make_loop", min_length=50)
    assert np.ptp(span_of(walk.rig)) == 63
    scenes.play(walk.rig, take)
    select_keys(walk.rig, 70, 108, lambda path: "hips" in path)
    call("make_loop", scope="SELECTED_KEYS")
    assert 70 <= span_of(walk.rig)[0] < span_of(walk.rig)[1] <= 108


@pytest.mark.parametrize(
    ("values", "settings", "reason"),
    [
        (np.zeros((3, 120)), {}, "nothing moves"),
        (np.random.default_rng(0).normal(0, 0.01, (3, 120)), {}, "nothing moves"),
        (np.outer([1, 0.5, 0.2], FRAMES / 100), {}, "nothing repeats"),
        (np.outer([1, 0, 0], np.sin(FRAMES / 8)), {"max_length": 20}, "nothing repeats"),
        (np.outer([1, 0, 0], np.sin(FRAMES / 8)), {"min_length": 500}, "has 119 frames"),
        (np.outer([1, 0, 0], np.sin(FRAMES / 8)), {"min_length": 50, "max_length": 9}, "below min_length"),
    ],
)
def test_it_refuses_with_a_reason_and_changes_nothing(values, settings, reason):
    rig = scenes.add_chain()
    before = snapshot(key(rig.pose.bones[0], "rotation_euler", FRAMES, values))
    with pytest.raises(RuntimeError, match=reason):
        call("make_loop", **settings)
    assert snapshot(curves_of(rig)) == before
    assert len(bpy.data.actions) == 1


@pytest.mark.parametrize("mode", ["XYZ", "QUATERNION"])
def test_a_wheel_rolls_on(mode):
    wheel, angles = scenes.add_mesh(), 2 * np.pi * FRAMES / 40.2
    wheel.rotation_mode = mode
    key(wheel, "location", FRAMES, 0.5 * angles, index=1)
    if mode == "XYZ":
        key(wheel, "rotation_euler", FRAMES, angles, index=0)
    else:
        key(
            wheel,
            "rotation_quaternion",
            FRAMES,
            [np.cos(angles / 2), np.sin(angles / 2), 0 * angles, 0 * angles],
        )
    call("make_loop")
    matrices = scenes.matrices(wheel, np.arange(0, 200, 0.5))[:, 0]
    assert scenes.angles(matrices[1:], matrices[:-1]) == pytest.approx(np.pi / 40, rel=0.02)
    assert np.diff(matrices[:, 1, 3]) == pytest.approx(0.5 * np.pi / 40.2, rel=0.02)


@pytest.mark.parametrize("step", [0, 0.3, 1, 3])
def test_a_ball_bounces_on(step):
    ball = scenes.add_mesh(size=0.2)
    path = np.array([step * FRAMES / 20, 0 * FRAMES, np.abs(np.sin(np.pi * FRAMES / 20))])
    key(ball, "location", FRAMES, path, interpolation="LINEAR")
    call("make_loop")
    assert scenes.matrices(ball, FRAMES)[:, 0, :3, 3] == pytest.approx(path.T, abs=1e-3)


@pytest.mark.parametrize("count", [21, 120])
def test_curves_that_move_no_object_loop_too(count):
    scene, frames = bpy.context.scene, FRAMES[:count]
    scene["dial"] = 0.0
    key(scene, '["dial"]', frames, np.sin(frames * np.pi / 10))
    (cycle,) = report_of("make_loop", scope="ALL_ACTIONS").cycles
    assert cycle.end - cycle.start == 20


def test_shape_keys_and_switches_loop_with_their_rig():
    walk = walker()
    face = scenes.add_mesh()
    face.parent = walk.rig
    face.shape_key_add(name="Basis")
    key(face.shape_key_add(name="Smile"), "value", walk.frames, walk.frames / 200)
    key(walk.rig, "show_in_front", walk.frames[::10], walk.frames[::10] > 55, interpolation="CONSTANT")
    scenes.select_only(walk.rig)
    call("make_loop")
    start, end = span_of(walk.rig)
    assert span_of(face.data.shape_keys) == (start, end)
    (smile,) = curves_of(face.data.shape_keys)
    assert smile.evaluate(start + 5) == pytest.approx(smile.evaluate(end + 5))
    switch = next(curve for curve in curves_of(walk.rig) if curve.data_path == "show_in_front")
    assert {point.co[1] for point in switch.keyframe_points} <= {0, 1}


def test_what_does_not_repeat_in_the_scene_is_named():
    walk = walker()
    walk.rig.pose.bones["neck"].driver_add("rotation_euler", 2).driver.expression = "frame / 2000"
    assert '"neck"' in "".join(report_of("make_loop").notes)


@pytest.mark.parametrize("in_place", [False, True])
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("simplify", {}),
        ("make_editable", {}),
        ("make_editable", {"lock_feet": True}),
        ("clean", {"lock_feet": True}),
    ],
)
def test_the_loop_stays_closed_afterwards(name, settings, in_place):
    walk = walker(mode="QUATERNION", heading=1.0)
    call("make_loop", in_place=in_place)
    travel = assert_seamless(played(walk), 32)
    call(name, **settings)
    assert assert_seamless(played(walk), 32) == pytest.approx(travel, abs=0.006 * (not in_place) + 1e-5)
    end = span_of(walk.rig)[1]
    slopes = np.diff(scenes.sample(curves_of(walk.rig), end + np.array([-0.02, 0, 0.02]))) / 0.02
    assert np.abs(np.diff(slopes)).max() < 0.003


def test_the_search_compares_a_bounded_number_of_pairs_for_each_frame(monkeypatch):
    best_of, pairs = search.Motion.best_of, []
    monkeypatch.setattr(
        search.Motion, "best_of", lambda *given: pairs.append(len(given[1])) or best_of(*given)
    )
    count = 3000
    poses, still = np.sin(np.arange(count) * 2 * np.pi / 50 + np.c_[[0, 1]]), np.zeros(count)
    motion = search.Motion([poses], still[None], still, 1e-4, np.inf)
    found = finish(search.find_cycle(motion, np.ones(count, bool), still, range(4, count)))
    assert found.last - found.first == 50
    assert len(pairs) <= search.LONGEST
    assert sum(pairs) <= 100 * count


@pytest.mark.matrix
@pytest.mark.parametrize(("name", "stride"), [("cmu_12_01", 152), ("pymo_walk", 112)])
def test_real_walks(shared, name, stride):
    rig = takes.load(shared / f"data/mocap/{name}.bvh")
    report = report_of("make_loop")
    start, end = span_of(rig)
    assert end - start == pytest.approx(stride, abs=6)
    paths = scenes.matrices(rig, np.arange(start, 2 * end - start + 1))[..., :3, 3].swapaxes(0, 1)
    assert np.linalg.norm(assert_seamless(paths, round(end - start))) > 1
    assert report.slides.slide_after < report.slides.slide_before
