"""Keys that are not a pose, or whose numbers something else reads."""

import bpy
import numpy as np
import pytest

from support import scenes
from support.running import THINNING, call, notes_of, report_of, simplify
from support.scenes import add_mesh, count_keys, curves_of, distances, key, played_points, sample, wobble

FRAMES = np.arange(1.0, 61)
BOUND = 0.003
WRAPPED = (FRAMES / 8 + np.pi) % (2 * np.pi) - np.pi


def push_down(obj, start=1):
    data = obj.animation_data
    strip = data.nla_tracks.new().strips.new("Strip", start, data.action)
    data.action = None
    return strip


def layered_rig(blend, influence=1.0):
    rig = scenes.add_chain(2, 0.9, mode="QUATERNION")
    scenes.animate_bones(rig, FRAMES)
    push_down(rig)
    scenes.animate_bones(rig, FRAMES)
    for curve in curves_of(rig):
        for point in curve.keyframe_points:
            point.co.y *= 0.7
        curve.update()
    rig.animation_data.action_blend_type, rig.animation_data.action_influence = blend, influence
    return rig


def moved(obj, frames=FRAMES, **settings):
    before = played_points(obj, frames)
    report = report_of(**settings)
    return distances(played_points(obj, frames), before).max(), report


@pytest.mark.parametrize("influence", [1, 0.4])
@pytest.mark.parametrize("blend", ["REPLACE", "COMBINE", "ADD", "SUBTRACT", "MULTIPLY"])
def test_a_stack_is_judged_by_what_it_plays(blend, influence):
    distance, report = moved(layered_rig(blend, influence), max_distance=BOUND)
    assert distance <= 1.002 * report.errors[0].largest
    assert distance <= BOUND + 1e-5
    assert report.keys_after < report.keys_before / 3


def test_an_added_scale_of_zero_hides_nothing():
    rig = layered_rig("ADD")
    key(rig.pose.bones[0], "scale", FRAMES, np.zeros((3, len(FRAMES))))
    key(rig.pose.bones[1], "location", FRAMES, wobble(FRAMES, size=0.2))
    distance, report = moved(rig, max_distance=BOUND)
    assert distance <= BOUND + 1e-5
    assert report.keys_after < report.keys_before / 3


def test_a_wrap_is_kept_under_a_cross_fade():
    box = add_mesh()
    key(box, "rotation_euler", FRAMES, WRAPPED, 2, "LINEAR")
    push_down(box)
    key(box, "rotation_euler", FRAMES, wobble(FRAMES)[0], 2)
    strip = push_down(box, 45)
    strip.blend_in, strip.extrapolation = 10, "HOLD_FORWARD"
    distance, report = moved(box, measure="WORLD", max_distance=BOUND)
    assert distance <= BOUND
    assert report.keys_after < 40


def test_sign_flips_are_mended_under_a_combine_layer():
    box = add_mesh()
    box.rotation_mode = "QUATERNION"
    turn = np.array([np.cos(FRAMES / 50), 0 * FRAMES, 0 * FRAMES, np.sin(FRAMES / 50)])
    curves = key(box, "rotation_quaternion", FRAMES, turn * np.where(FRAMES % 7 < 3, -1, 1))
    push_down(box)
    key(box, "rotation_quaternion", FRAMES, turn)
    box.animation_data.action_blend_type = "COMBINE"
    assert moved(box, measure="WORLD", max_distance=BOUND)[0] <= BOUND
    assert count_keys(curves) <= 16


@pytest.mark.parametrize("variable_type", ["SINGLE_PROP", "TRANSFORMS"])
def test_a_wrap_that_a_driver_reads_is_kept(variable_type):
    needle, dial = add_mesh("Needle"), add_mesh("Dial")
    curve = key(dial, "rotation_euler", FRAMES, WRAPPED, 2, "LINEAR")
    driver = needle.driver_add("location", 0).driver
    driver.type = "SUM"
    variable = driver.variables.new()
    variable.type = variable_type
    target = variable.targets[0]
    target.id, target.data_path = dial, "rotation_euler.z"
    target.transform_type, target.transform_space = "ROT_Z", "TRANSFORM_SPACE"
    assert moved(needle, measure="TRANSFORM", max_angle=0.01)[0] <= 0.01
    assert len(curve.keyframe_points) < 12


@pytest.mark.parametrize("source", ["CURVES", "VISUAL"])
@pytest.mark.parametrize("degrees", [200 * FRAMES, -400 * FRAMES, 2.5 * FRAMES**2])
def test_a_fast_spin_is_not_a_wrap(degrees, source):
    bpy.context.scene.frame_end = len(FRAMES)
    rotor = add_mesh()
    key(rotor, "rotation_euler", FRAMES, np.radians(degrees), 2, "LINEAR")
    simplify(source=source)
    curve = next(c for c in curves_of(rotor) if (c.data_path, c.array_index) == ("rotation_euler", 2))
    assert np.abs(np.degrees(sample(curve, FRAMES)) - degrees).max() < 1
    assert len(curve.keyframe_points) < 10


@pytest.mark.parametrize("gap", [0.4, 1.25, 2, 5])
@pytest.mark.parametrize("mode", ["QUATERNION", "XYZ"])
def test_flips_and_wraps_are_mended_at_any_key_rate(mode, gap):
    times, angles = 1 + gap * np.arange(90), np.arange(90) / 7
    box = add_mesh()
    box.rotation_mode = mode
    if mode == "XYZ":
        key(box, "rotation_euler", times, (angles + np.pi) % (2 * np.pi) - np.pi, 2, "LINEAR")
    else:
        turn = np.array([np.cos(angles / 2), 0 * angles, 0 * angles, np.sin(angles / 2)])
        key(box, "rotation_quaternion", times, turn * np.sign(turn[0]), interpolation="LINEAR")
    notes = notes_of(measure="TRANSFORM", max_angle=0.005)
    frames = np.arange(1, times[-1])
    played = scenes.matrices(box, frames)[:, 0]
    turned = np.unwrap(np.arctan2(played[:, 1, 0], played[:, 0, 0]))
    assert np.abs(turned - np.interp(frames, times, angles)).max() <= 0.0051
    assert gap < 2 or "long way round" in notes


def test_a_full_turn_between_hand_made_poses_stays():
    curve = key(add_mesh(), "rotation_euler", [1, 6, 10, 30, 33, 50], [0, 0.2, 0.1, 6.4, 6.3, 6.5], 2)
    before = sample(curve, FRAMES)
    simplify()
    assert np.abs(sample(curve, FRAMES) - before).max() < 0.01


def test_an_integer_keeps_its_linear_extrapolation():
    obj = scenes.add_object()
    obj["count"] = 0
    curve = key(obj, '["count"]', FRAMES, (FRAMES + 2) // 4 + (FRAMES == 60), interpolation="LINEAR")
    curve.extrapolation = "LINEAR"
    frames = np.arange(-20, 100)
    before = sample(curve, frames)
    simplify()
    assert (sample(curve, frames) == before).all()
    assert len(curve.keyframe_points) < 25


def test_a_slowed_strip_reports_what_it_shows_between_frames():
    box = add_mesh()
    key(box, "location", FRAMES, np.sin(FRAMES / 4), 0, "LINEAR")
    push_down(box).scale = 2
    distance, report = moved(box, np.arange(1, 120), measure="WORLD", max_distance=BOUND)
    assert distance == pytest.approx(report.errors[0].largest, rel=0.01)
    assert distance > BOUND
    assert "between frames" in report.notes[0]


@pytest.mark.parametrize("name", ["clean", "make_editable"])
def test_the_offsets_of_an_add_layer_are_not_normalised(name):
    rig = layered_rig("ADD")
    distance, report = moved(rig, name=name)
    assert distance <= 1.002 * report.errors[0].largest + 1e-5
    assert distance < (0.002 if name == "clean" else 0.05)
    # Their length was 0.7, and a fit may change it a little.
    assert np.linalg.norm(sample(curves_of(rig)[:4], FRAMES), axis=0).max() < 0.8


def add_reader(path, start=None):
    """An object whose X location is driven."""
    needle = scenes.add_object("Needle")
    driver = needle.driver_add("location", 0).driver
    variable = driver.variables.new()
    variable.type = "SINGLE_PROP" if start else "CONTEXT_PROP"
    if start:
        variable.targets[0].id = start
    variable.targets[0].data_path, driver.expression = path, variable.name
    needle.select_set(False)
    return needle


@pytest.mark.parametrize("name", [*THINNING, "clean", "make_editable"])
def test_every_operator_follows_a_wrap_that_has_to_stay(name):
    dial = add_mesh("Dial")
    curve = key(dial, "rotation_euler", FRAMES, WRAPPED, 2, "LINEAR")
    add_reader("rotation_euler[2]", dial)
    call(name, **THINNING.get(name, {}))
    assert np.abs(sample(curve, FRAMES) - WRAPPED).max() < 0.01
    assert name == "clean" or len(curve.keyframe_points) < 40


@pytest.mark.parametrize("way", ["scene", "index"])
def test_a_driver_that_reaches_a_rotation_indirectly(way):
    rig = scenes.add_chain(1)
    curve = key(rig.pose.bones[0], "rotation_euler", FRAMES, WRAPPED, 2, "LINEAR")
    if way == "scene":
        add_reader('objects["Rig"].pose.bones["b0"].rotation_euler[2]')
    else:
        add_reader("pose.bones[0].rotation_euler[2]", rig)
    simplify(measure="TRANSFORM")
    assert np.abs(sample(curve, FRAMES) - WRAPPED).max() < 0.01


def test_only_the_layer_that_amplifies_its_error_is_tightened():
    box = add_mesh()
    base = key(box, "location", FRAMES, 50 + wobble(FRAMES))
    push_down(box)
    key(box, "location", FRAMES, 1 + wobble(FRAMES, 1, size=0.2))
    box.animation_data.action_blend_type = "MULTIPLY"
    assert moved(box, measure="TRANSFORM", max_distance=BOUND)[0] <= BOUND + 2e-4
    assert count_keys(base) < 45


def test_time_stretching_reports_what_it_shows_between_frames():
    box = add_mesh()
    key(box, "location", FRAMES, np.sin(FRAMES / 4), 0, "LINEAR")
    bpy.context.scene.render.frame_map_new = 200
    distance, report = moved(box, np.arange(1, 120), measure="WORLD", max_distance=BOUND)
    assert BOUND < distance == pytest.approx(report.errors[0].largest, rel=0.01)
    assert "Time Stretching" in report.notes[0]
