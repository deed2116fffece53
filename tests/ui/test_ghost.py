"""Where the ghost goes. tools/check_blender.py compares it with the pixels of a real window."""

import bpy
import numpy as np
import pytest

from keyspline.ui.ghosts import placed_ghosts, samples_to_draw
from keyspline.ui.painting import text_color
from support.scenes import add_object, key, sample, wobble

FRAMES = np.arange(1, 81)
VALUES = wobble(FRAMES, noise=0.002)[0]


def ghosts():
    return [ghost.trace for ghost in placed_ghosts(bpy.context)]


def simplified(name="location", **settings):
    curve = key(add_object(), name, FRAMES, VALUES, index=0)
    bpy.ops.keyspline.simplify(**settings)
    return curve


def test_the_ghost_is_the_original_and_the_result_is_in_its_band(editor):
    curve = simplified(measure="TRANSFORM", max_distance=0.01, tolerance_scale=2)
    (ghost,) = ghosts()
    assert np.array_equal(ghost.times, FRAMES)
    assert np.allclose(ghost.values, VALUES)
    assert np.allclose(ghost.band, 0.02)
    assert 0.01 < np.abs(sample(curve, FRAMES) - ghost.values).max() <= 0.02


@pytest.mark.parametrize("settings", [{}, {"target": "RATIO"}, {"measure": "TRANSFORM"}])
def test_no_band_where_no_curve_has_a_bound_of_its_own(rig, editor, settings):
    bpy.ops.keyspline.simplify(**settings)
    assert [ghost.band for ghost in ghosts()] == [None] * 12


@pytest.mark.parametrize(("units", "scale"), [("DEGREES", 180 / np.pi), ("RADIANS", 1)])
def test_angles(editor, units, scale):
    bpy.context.scene.unit_settings.system_rotation = units
    simplified("rotation_euler", measure="CURVE", max_error=0.01)
    (ghost,) = ghosts()
    assert np.allclose(ghost.values, VALUES * scale)
    assert np.allclose(ghost.band, 0.01 * scale)


def test_normalized_by_the_result_with_its_swings_between_keys(editor):
    curve = simplified(measure="TRANSFORM", max_distance=0.05)
    editor.spaces.active.use_normalization = True
    played = sample(curve, np.linspace(1, 80, 2000))
    (ghost,) = ghosts()
    assert np.allclose(ghost.values, 2 * (VALUES - played.min()) / np.ptp(played) - 1, atol=0.005)
    assert np.allclose(ghost.band, 0.1 / np.ptp(played), rtol=0.005)


def test_a_tweaked_strip_moves_the_ghost(editor):
    simplified()
    data = bpy.context.object.animation_data
    strip = data.nla_tracks.new().strips.new("Strip", 101, data.action)
    strip.scale, strip.select, data.action = 2, True, None
    data.nla_tracks.active = data.nla_tracks[0]
    data.use_tweak_mode = True
    (ghost,) = ghosts()
    assert np.allclose(ghost.times, 101 + 2 * (FRAMES - 1))


def test_only_the_selected_keys_get_a_ghost(editor):
    curve = key(add_object(), "location", FRAMES, VALUES, index=0)
    curve.keyframe_points.foreach_set("select_control_point", (FRAMES >= 20) & (FRAMES <= 50))
    bpy.ops.keyspline.simplify()
    assert [(ghost.times[0], ghost.times[-1]) for ghost in ghosts()] == [(20, 50)]


def test_hidden_curves_and_the_switches(editor):
    curve, stored = simplified(), bpy.context.scene.keyspline
    curve.id_data.name = "Renamed"
    stored.show_band = False
    assert [ghost.band for ghost in ghosts()] == [None]
    curve.hide = True
    assert not ghosts()
    curve.hide = stored.show_ghost = False
    assert not ghosts()


@pytest.mark.parametrize("kept", [False, True])
def test_after_reopening_only_a_kept_original_has_a_ghost(tmp_path, kept):
    simplified(keep_original=kept)
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "take.blend"))
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "take.blend"))
    area = bpy.context.screen.areas[0]
    area.type = "GRAPH_EDITOR"
    with bpy.context.temp_override(area=area):
        assert [np.allclose(ghost.values, VALUES) for ghost in ghosts()] == [True] * kept
        if kept:
            bpy.ops.keyspline.discard_original()
            assert not ghosts()


def test_the_ghost_is_light_in_the_default_theme():
    red, green, blue = text_color()
    assert min(red, green, blue) > 0.7


def test_a_long_ghost_is_thinned_to_the_pixels_and_keeps_its_spikes():
    times, values = np.arange(100_000.0), np.zeros(100_000)
    values[[40_001, 55_557]] = 1, -1
    shown = samples_to_draw(times, values, [30_000.5, 70_000.5], pixels=500)
    assert {30_000, 40_001, 55_557, 70_001} <= set(shown)
    assert len(shown) < 1100
    assert len(samples_to_draw(times, values, [-50, -10], pixels=500)) < 2
