"""Make Loop, measured by what Blender plays over several cycles."""

import bpy
import numpy as np
import pytest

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
    motion = search.Motion([poses], still[None], still, 1e-4)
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
