"""Floor, Rebuild Travel, and the contacts that they rest on, on generated gaits."""

import bpy
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from keyspline.animation.curves.originals import add_marks
from keyspline.animation.curves.transaction import Transaction
from keyspline.animation.curves.users import active_channels
from keyspline.animation.run.session import work
from keyspline.core.base.settings import CleanSettings
from keyspline.core.base.take import Mark
from support import scenes
from support.gaits import QUADRUPED, RUN, figure
from support.running import call, report_of
from support.scenes import curves_of, distances, snapshot

RAW = {"jitter": 0, "spikes": False}
LOCK = RAW | {"lock_feet": True}
COUNT = 90
T = np.arange(COUNT)
STILL = {"clock": np.full(COUNT, 2)}


def walker(**options):
    return figure(**{"count": COUNT} | options)


def path_curves(walk):
    return [curve for curve in curves_of(walk.rig) if curve.data_path == 'pose.bones["hips"].location']


def shift_hips(walk, axis, offsets):
    curve = path_curves(walk)[axis]
    values = scenes.sample([curve], walk.frames)[0] + offsets
    scenes.key(walk.rig.pose.bones["hips"], "location", walk.frames, values, axis)


def remove_path(walk):
    for curve in path_curves(walk):
        active_channels(walk.rig).remove_curve(curve)
    walk.rig.pose.bones["hips"].location = 0, 0, 0


def hop(start, frames=14, fps=30):
    """A free fall's parabola."""
    return np.maximum(9.81 / 2 * (T - start) * (start + frames - T) / fps**2, 0)


def planted_heights(walk):
    return np.hstack([walk.heads(f"toe.{leg}")[0, mask, 2] for leg, mask in walk.planted.items()])


def mark(walk, *marks):
    found = [Mark(kind, walk.rig.name, bone, start, end) for kind, bone, start, end in marks]
    add_marks(active_channels(walk.rig), found, Transaction())


@pytest.mark.parametrize(
    ("options", "tilt"),
    [
        ({}, (0.1, 0.05)),
        ({"mode": "QUATERNION"}, (-0.3, 0.15)),
        (RUN, (0.08, -0.08)),
        ({"legs": QUADRUPED}, (0.1, 0.1)),
        ({"ik": True}, (0.1, 0.05)),
        (STILL, (-0.1, 0.1)),
    ],
)
def test_a_tilted_floating_take_is_stood_on_the_floor(options, tilt):
    walk = walker(**options)
    hips, head = walk.heads("hips", "head")
    walk.rig.rotation_euler[:2] = tilt
    scenes.key(walk.rig, "location", walk.frames, 0.3 + 0.05 * np.sin(T / 17), index=2)
    assert not report_of("clean", floor=True, floor_height=1.5, **RAW).notes
    after = walk.heads("hips", "head")
    assert np.abs(planted_heights(walk) - 1.5).max() < 0.004
    assert walk.heads("toe.L", "toe.R")[..., 2].min() > 1.496
    assert np.abs(after[0, :, 2] - 1.5 - hips[:, 2]).max() < 0.02
    assert distances(after[1] - after[0], head - hips).max() < 0.025


@pytest.mark.parametrize("options", [{}, RUN, RUN | {"travel": 0, "count": 21}])
def test_a_take_on_the_floor_stays_as_it_is(options):
    walk = walker(**options)
    before = scenes.rig_points(walk.rig, walk.frames)
    call("clean", floor=True, **LOCK)
    assert distances(before, scenes.rig_points(walk.rig, walk.frames)).max() < 0.004


def test_a_jump_and_a_lean_stay():
    walk = walker(**STILL)
    scenes.key(walk.rig.pose.bones["spine"], "rotation_euler", walk.frames, np.full(COUNT, -0.7), index=0)
    shift_hips(walk, 2, hop(35))
    before = walk.heads("hips", "head")
    shift_hips(walk, 2, 0.2 + 0.03 * np.sin(T / 20))
    call("clean", floor=True, **RAW)
    assert distances(before, walk.heads("hips", "head")).max() < 0.015


def test_a_run_in_slow_motion_keeps_its_flights():
    walk = figure(**RUN | {"period": 80, "count": 240})
    shift_hips(
        walk,
        2,
        0.06 * ~(walk.planted["L"] | walk.planted["R"]) * np.sin(np.pi * (np.arange(240) % 40 - 21) / 19),
    )
    before = walk.heads("hips")
    bpy.context.scene.render.fps = 24
    call("clean", floor=True, **RAW)
    assert distances(before, walk.heads("hips")).max() < 0.01


def test_the_sole_is_the_skin():
    walk = walker()
    for leg, x in (("L", 0.1), ("R", -0.1)):
        shoe = scenes.add_mesh(f"Shoe {leg}")
        corners = np.array([vertex.co for vertex in shoe.data.vertices])
        corners = (corners - corners.min(axis=0)) / np.ptp(corners, axis=0) * [0.06, 0.07, 0.05]
        shoe.data.vertices.foreach_set("co", (corners + np.array([x - 0.03, 0.15, -0.03])).ravel())
        shoe.vertex_groups.new(name=f"toe.{leg}").add(range(len(corners)), 1, "REPLACE")
        shoe.parent = shoe.modifiers.new("Skin", "ARMATURE").object = walk.rig
    scenes.select_only(walk.rig)
    call("clean", floor=True, **RAW)
    assert planted_heights(walk) == pytest.approx(0.03, abs=0.003)


@pytest.mark.parametrize("options", [{}, RUN, {"legs": QUADRUPED}, {"heading": 2.0, "travel": 0.5}])
def test_travel_comes_from_the_feet(options):
    walk, gait = walker(**{"travel": 0} | options), {"stride": 1.2, "period": 32} | options
    start = walk.heads("hips", frames=[1])
    call("clean", rebuild_travel=True, **RAW)
    walk.ground[:] = 0
    (hips,) = walk.heads("hips")
    assert distances(hips[0], hips[-1]) == pytest.approx(
        gait["stride"] / gait["period"] * (COUNT - 1), rel=0.05
    )
    assert walk.slide() < 0.03
    assert distances(start, hips[0]).max() < 1e-4


def test_a_pinned_body_flies_between_pushing_off_and_landing():
    walk = walker(**STILL)
    remove_path(walk)
    # Straightening from this crouch throws the body up for about 14 frames.
    rises = np.interp(np.abs(T - 45), [7, 11, 25], [0, -0.3, 0])
    bend = np.arccos(1 + rises / 0.88)
    for leg in walk.planted:
        for bone, share in (("thigh", 1), ("shin", -2), ("foot", 1)):
            scenes.key(walk.rig.pose.bones[f"{bone}.{leg}"], "rotation_euler", walk.frames, share * bend, 0)
    call("clean", floor=True, rebuild_travel=True, **RAW)
    (toe,) = walk.heads("toe.L")
    assert toe[38:53, 2] == pytest.approx(hop(38)[38:53], abs=0.06)
    assert np.abs(toe[np.abs(T - 45) > 9, 2]).max() < 0.015


@pytest.mark.parametrize("job", ["clean", "make_editable"])
def test_a_root_gets_curves_and_loses_them_with_the_result(job):
    walk = walker()
    remove_path(walk)
    scenes.key(walk.rig.pose.bones["root"], "location", [1], [0.5], index=0, interpolation="LINEAR")
    keys, before = (
        [(curve.data_path, len(curve.keyframe_points)) for curve in curves_of(walk.rig)],
        walk.heads("head"),
    )
    call(job, floor=True, rebuild_travel=True, keep_original=True)
    assert np.ptp(walk.heads("hips")[0, :, 1]) == pytest.approx(1.2 / 32 * (COUNT - 1), rel=0.03)
    bpy.context.scene.frame_set(60)
    call("restore_original")
    assert [(curve.data_path, len(curve.keyframe_points)) for curve in curves_of(walk.rig)] == keys
    assert distances(before, walk.heads("head")).max() < 1e-6
    assert not walk.rig.animation_data.action.keys()


def test_a_cancelled_run_takes_the_new_curves_away():
    walk = walker()
    remove_path(walk)
    keys, before = snapshot(curves_of(walk.rig)), walk.heads("head")
    running = work(CleanSettings(rebuild_travel=True, keep_original=True))
    while next(running) < 0.92:
        pass
    assert len(curves_of(walk.rig)) == len(keys) + 3
    bpy.context.scene.frame_set(60)
    running.close()
    assert snapshot(curves_of(walk.rig)) == keys and not walk.rig.animation_data.action.keys()
    assert distances(before, walk.heads("head")).max() < 1e-6


def test_what_cannot_be_grounded_is_left_and_said():
    walk = walker()
    walk.rig.location.z = 1
    before = snapshot(curves_of(walk.rig))
    scenes.select_bones(walk.rig, "thigh.L", "shin.L")
    assert "root is not chosen" in report_of("clean", scope="SELECTED_BONES", floor=True, **RAW).notes[0]
    mark(walk, *(("NO_CONTACT", f"{limb}.{leg}", 1, COUNT) for limb in ("foot", "hand") for leg in "LR"))
    assert "no contact" in report_of("clean", scope="SELECTED_OBJECTS", floor=True, **RAW).notes[0]
    assert snapshot(curves_of(walk.rig)) == before
    scenes.select_only()
    scenes.key(scenes.add_object(), "location", walk.frames, scenes.wobble(walk.frames))
    assert "rig with legs" in report_of("clean", rebuild_travel=True, **RAW).notes[0]


@pytest.mark.parametrize("options", [{}, STILL])
def test_a_wobble_in_depth_is_taken_out_of_the_whole_body(options):
    wobble = gaussian_filter1d(np.random.default_rng(5).normal(size=COUNT), 2)
    walk = walker(**options, glide=0.03 * wobble / wobble.std())
    assert not report_of("clean", **LOCK).notes
    assert walk.slide() < 0.005
    assert np.abs(np.diff(walk.heads("hips")[0, :, 1], 2)).mean() < 0.002


def test_a_contact_that_did_not_slide_is_not_moved():
    walk = walker(**STILL, glide=0.08 * np.clip((T - 44) / 45, 0, 1))
    shift_hips(walk, 2, hop(30, 10))
    before = walk.heads("toe.L")[0]
    call("clean", **LOCK)
    after = walk.heads("toe.L")[0]
    assert distances(before, after)[:28].max() < 0.002
    assert distances(after[45:], after[45]).max() < 0.002
    assert np.abs(after - before)[45:, 2].max() < 0.001


def test_a_cycle_without_a_repeated_frame_stays_closed():
    clock = np.arange(32) + 8
    walk = figure(count=32, clock=clock, travel=0, glide=0.03 * np.sin(clock * np.pi / 16))
    call("clean", **LOCK)
    steps = np.diff(walk.heads("toe.L", frames=[30, 31, 32, 1, 2, 3])[0], axis=0)
    assert np.ptp(steps, axis=0).max() < 5e-4


def test_feet_stand_on_a_moving_parent():
    walk = walker(travel=1.15)
    boat = walk.rig.parent = scenes.add_object("Boat")
    scenes.key(boat, "location", walk.frames, [0.02 * T, 0 * T, 0.1 * np.sin(T / 9)])
    scenes.key(boat, "rotation_euler", walk.frames, 0.01 * T, index=2)
    scenes.select_only(walk.rig)
    assert not report_of("clean", **LOCK).notes
    walk.rig.parent = None
    assert walk.slide() < 0.001


def test_a_shared_action_is_locked():
    walk = walker(travel=1.15)
    bpy.context.scene.collection.objects.link(twin := walk.rig.copy())
    twin.location.x, twin.rotation_euler.z = 2, 1
    scenes.select_only(walk.rig)
    call("clean", **LOCK)
    assert walk.slide() < 0.001


def test_a_rig_that_lies_down_is_locked_and_can_be_stood_up():
    walk = walker(travel=1.15)
    walk.rig.rotation_euler.x = np.pi / 2
    report = report_of("clean", **LOCK)
    assert "-Y as up" in report.summary()
    assert {contact.place.bone for contact in report.contacts} == {"foot.L", "foot.R"}
    assert walk.slide() < 0.001
    call("clean", floor=True, **RAW)
    assert np.abs(planted_heights(walk)).max() < 0.003 and walk.heads("head")[..., 2].min() > 1.2


def test_the_later_mark_wins():
    walk = walker(travel=1.15)
    mark(walk, ("CONTACT", "foot.L", 30, 52), ("NO_CONTACT", "foot.L", 25, 55), ("CONTACT", "foot.L", 40, 48))
    contacts = report_of("clean", **LOCK).contacts
    assert [(each.start, each.end) for each in contacts if each.place.bone == "foot.L"][1] == (40, 48)
    toe = walk.heads("toe.L", frames=[33, 40, 48])[0]
    assert distances(toe[1], toe[2]) < 0.001 < 0.01 < distances(toe[0], toe[1])


def test_the_slide_after_one_job_is_the_slide_before_the_next():
    walker(**RUN, travel=1.15, uneven=0.1)
    first = report_of("clean", **LOCK)
    assert "A foot is planted for 51% of the take" in first.remarks
    assert report_of("simplify").slides.slide_before == pytest.approx(first.slides.slide_after, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "height", "settings"),
    [
        ({}, 0, []),
        ({"rise": 0.34, "stride": 0.6}, 0, []),
        ({"travel": 0, "count": 65}, 0.3, []),
        ({}, 0.3, ["floor"]),
        ({"travel": 0}, 0, ["rebuild_travel"]),
        ({"travel": 1.2}, 0, ["lock_feet"]),
    ],
)
def test_what_a_take_needs_is_suggested(options, height, settings):
    walker(**options).rig.location.z = height
    suggestions = report_of("clean", **RAW).suggestions
    assert [each.setting for each in suggestions] == settings
    if settings == ["floor"]:
        assert suggestions[0].length == pytest.approx(height, abs=0.01)


def test_a_glitch_does_not_make_a_cycle_of_a_take():
    figure = walker(count=75)
    figure.rig.location.z = 0.3
    curve = next(curve for curve in scenes.curves_of(figure.rig) if "thigh.L" in curve.data_path)
    curve.keyframe_points[40].co.y += 1.5
    assert [each.setting for each in report_of("clean", **RAW).suggestions] == ["floor"]


def test_a_lone_chain_needs_no_floor():
    rig, frames = scenes.add_chain(5), np.arange(1.0, 97)
    rig.location.z = 2
    for bone in rig.pose.bones:
        scenes.key(bone, "rotation_euler", frames, scenes.wobble(frames))
    assert not report_of("clean", **RAW).suggestions
