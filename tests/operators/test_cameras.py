"""The bound on a camera's picture, in Blender's own projection."""

import bpy
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from support import scenes
from support.looks import add_camera, pixels, shown
from support.running import report_of
from support.scenes import distances, key, wobble

FRAMES = np.arange(1.0, 91)
SHAKE = gaussian_filter1d(np.random.default_rng(1).normal(size=(6, len(FRAMES))), 2.5) * 3


def scenery(depths, spread=0.15):
    return [
        (x * spread * depth, depth, z * spread * depth / 2)
        for depth in depths
        for x in (-1, 1)
        for z in (-1, 1)
    ]


def slide(camera, points, **settings):
    """How many pixels Simplify moves some points of the world, and its report."""
    before = shown(lambda: pixels(camera, points), FRAMES)
    report = report_of(**settings)
    assert report.keys_after < 0.6 * report.keys_before and not report.notes
    return distances(shown(lambda: pixels(camera, points), FRAMES), before).max(), report


def hand_held(holder, tilt=np.pi / 2):
    key(holder, "rotation_euler", FRAMES, np.radians(0.1) * SHAKE[:3] + np.c_[[tilt, 0, 0]])
    key(holder, "location", FRAMES, 0.004 * SHAKE[3:])


@pytest.mark.parametrize("max_pixels", [1, 4])
def test_shake_stays_and_the_report_is_in_pixels(max_pixels):
    camera = add_camera(85)
    hand_held(camera)
    moved, report = slide(camera, scenery([2.1, 1000]), max_pixels=max_pixels)
    error = report.errors[0]
    assert (error.kind, error.bound) == ("PIXELS", max_pixels) and " px of " in report.summary()
    assert 0.4 * max_pixels < moved <= error.largest * 1.02 <= max_pixels


def test_parents_lens_and_shift_share_the_bound():
    crane = scenes.add_object("Crane")
    camera = add_camera(parent=crane)
    hand_held(crane, tilt=0)
    hand_held(camera)
    key(camera.data, "lens", FRAMES, 70 + 20 * wobble(FRAMES)[0])
    key(camera.data, "shift_x", FRAMES, 0.05 * wobble(FRAMES, 1)[0])
    assert 0.4 < slide(camera, scenery([2.1, 1000]))[0] <= 1


def test_an_unselected_camera_bounds_its_parent():
    crane = scenes.add_object("Crane")
    camera = add_camera(200, crane)
    hand_held(crane, tilt=0)
    scenes.select_only(crane)
    assert slide(camera, scenery([2.1, 1000], 0.05))[0] <= 1


def test_a_tracked_target_is_bounded_by_the_picture():
    target = scenes.add_object("Target")
    key(target, "location", FRAMES, 0.1 * wobble(FRAMES) + np.c_[[0, 3, 0]])
    camera = add_camera(100)
    camera.constraints.new("TRACK_TO").target = target
    key(camera, "location", FRAMES, 0.1 * wobble(FRAMES, 1))
    assert 0.3 < slide(camera, scenery([3, 1000], 0.1))[0] <= 1


@pytest.mark.parametrize("near", ["wall", "pebble", "focus"])
def test_nearer_things_count(near):
    if near != "focus":
        thing = scenes.add_mesh(size=20 if near == "wall" else 0.01)
        thing.location = (0, 10.3, 0) if near == "wall" else (0.01, 0.305, 0.005)
        scenes.select_only()
    camera = add_camera()
    camera.data.dof.use_dof, camera.data.dof.focus_distance = near == "focus", 0.3
    key(camera, "location", FRAMES, 0.03 * wobble(FRAMES))
    assert 0.2 < slide(camera, scenery([0.3]))[0] <= 1


def test_a_long_zoom():
    camera = add_camera()
    key(camera.data, "lens", FRAMES, 18 * (300 / 18) ** np.clip((FRAMES - 30) / 50, 0, 1))
    before = shown(lambda: camera.data.lens, FRAMES)
    assert report_of().keys_after < 30
    assert np.abs(shown(lambda: camera.data.lens, FRAMES) / before - 1).max() * np.hypot(960, 540) <= 1


def test_an_orthographic_camera():
    camera = add_camera()
    camera.data.type = "ORTHO"
    key(camera, "location", FRAMES, wobble(FRAMES))
    key(camera.data, "ortho_scale", FRAMES, 6 + wobble(FRAMES, 1)[0])
    assert 0.3 < slide(camera, [(2, 5, 1), (-2, 50, -1)])[0] <= 1


def test_a_focus_pull_is_bounded_by_its_blur():
    camera = add_camera(85)
    dof = camera.data.dof
    dof.use_dof, dof.aperture_fstop = True, 1.4
    key(dof, "focus_distance", FRAMES, 0.6 * 50 ** (0.5 + wobble(FRAMES)[0]))

    def blur():  # of the horizon, by the thin lens
        return 0.085 / 1.4 * 85 / 36 * bpy.context.scene.render.resolution_x / dof.focus_distance

    before = shown(blur, FRAMES)
    assert report_of().keys_after < 30
    assert 0.3 < np.abs(shown(blur, FRAMES) - before).max() <= 1
