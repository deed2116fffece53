"""Clean Capture on Blender's curves. tests/core/ has the filter's own tests."""

import bpy
import numpy as np
import pytest

from support import scenes
from support.running import call, report_of
from support.scenes import curves_of, key, key_frames, sample, wobble

FRAMES = np.arange(1.0, 201)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


# Noise on an axis turns a bone by less where its angle is small, so its level is not steady.
@pytest.mark.parametrize(("mode", "share"), [("XYZ", 0.5), ("QUATERNION", 0.5), ("AXIS_ANGLE", 0.75)])
def test_a_noisy_rig_comes_nearer_to_the_truth(mode, share):
    rig = scenes.add_chain(mode=mode)
    scenes.animate_bones(rig, FRAMES)
    truth = scenes.rig_points(rig, FRAMES)
    scenes.animate_bones(rig, FRAMES, noise=0.01)
    noisy = rms(scenes.rig_points(rig, FRAMES) - truth)
    call("clean")
    assert rms(scenes.rig_points(rig, FRAMES) - truth) < share * noisy
    assert all(key_frames(curve) == list(FRAMES) for curve in curves_of(rig))


@pytest.mark.parametrize("interpolation", ["LINEAR", "BEZIER"])
def test_uneven_keys_keep_their_times_and_interpolation(interpolation):
    frames = np.cumsum(np.random.default_rng(0).choice([0.5, 1, 1, 2], 200))
    curves = key(
        scenes.add_object(), "location", frames, wobble(frames, noise=0.01), interpolation=interpolation
    )
    call("clean")
    assert all(key_frames(curve) == list(frames) for curve in curves)
    assert {point.interpolation for curve in curves for point in curve.keyframe_points} == {interpolation}
    between = (frames[1:] + frames[:-1]) / 2
    assert rms(sample(curves, between) - wobble(between)) < 0.005


def test_glitches_are_counted_and_the_largest_can_be_visited():
    values = wobble(FRAMES, noise=0.001)
    values[0, 49] += 0.2
    values[1, 119:121] -= 0.5
    curves = key(scenes.add_mesh(), "location", FRAMES, values)
    assert "Repaired 2 glitches" in report_of("clean", keep_original=True).summary()
    assert np.abs(sample(curves, FRAMES) - wobble(FRAMES)).max() < 0.005
    call("clean")
    bpy.ops.keyspline.jump_to_error()
    assert bpy.context.scene.frame_current in (120, 121)


def test_with_nothing_asked_for_nothing_changes():
    curves = key(scenes.add_mesh(), "location", FRAMES, wobble(FRAMES, noise=0.01))
    before = scenes.snapshot(curves)
    call("clean", jitter=0, spikes=False)
    assert scenes.snapshot(curves) == before


def test_keys_set_by_hand_are_not_taken_for_noise():
    frames = np.cumsum(np.random.default_rng(1).integers(5, 14, 40))
    curves = key(scenes.add_mesh(), "location", frames, np.random.default_rng(2).normal(size=(3, 40)))
    before = sample(curves, frames)
    call("clean")
    assert np.abs(sample(curves, frames) - before).max() < 0.01


def test_a_selected_range_blends_into_the_rest():
    values = wobble(FRAMES, noise=0.01)
    curves = key(scenes.add_mesh(), "location", FRAMES, values, interpolation="LINEAR")
    inside = (FRAMES >= 50) & (FRAMES <= 150)
    for curve in curves:
        curve.keyframe_points.foreach_set("select_control_point", inside.tolist())
    before = sample(curves, FRAMES)
    call("clean", scope="SELECTED_KEYS")
    change = sample(curves, FRAMES) - before
    assert not change[:, :50].any() and not change[:, 149:].any()
    assert np.abs(change[:, [50, 148]]).max() < 0.003
    assert rms((before + change - wobble(FRAMES))[:, 60:140]) < 0.005


def test_cameras_and_shape_keys():
    camera = scenes.add_object("Camera", bpy.data.cameras.new("Camera"))
    face = scenes.add_mesh()
    face.shape_key_add(name="Basis")
    truth, noisy = wobble(FRAMES, components=1)[0], wobble(FRAMES, components=1, noise=0.01)[0]
    lens = key(camera.data, "lens", FRAMES, 50 + noisy)
    smile = key(face.shape_key_add(name="Smile"), "value", FRAMES, 0.5 + noisy)
    call("clean")
    assert rms(sample(lens, FRAMES) - 50 - truth) < 0.005
    assert rms(sample(smile, FRAMES) - 0.5 - truth) < 0.005


def test_a_loop_stays_closed():
    values = np.sin((FRAMES - 1) * 4 * np.pi / 199 + 1) + np.random.default_rng(0).normal(0, 0.02, 200)
    values[-1] = values[0]
    curve = key(scenes.add_mesh(), "location", FRAMES, values, 0)
    curve.modifiers.new("CYCLES")
    call("clean")
    assert sample(curve, [1])[0] == pytest.approx(sample(curve, [200])[0], abs=1e-6)
    assert np.abs(np.diff(sample(curve, np.arange(195, 206)), 2)).max() < 0.012


def test_a_long_take_is_cleaned_in_blocks(monkeypatch):
    monkeypatch.setattr("keyspline.core.jobs.cleaning.BLOCK", 150)
    frames = np.arange(500.0)
    curves = key(scenes.add_mesh(), "location", frames, wobble(frames, noise=0.01))
    call("clean")
    errors = sample(curves, frames) - wobble(frames)
    assert rms(errors) < 0.005 and np.abs(np.diff(errors)[:, [124, 249, 374]]).max() < 0.003
