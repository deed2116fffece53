import bpy
import numpy as np
import pytest

from support.curves import KINDS, generate
from support.running import THINNING, call, notes_of, simplify
from support.scenes import add_mesh, add_object, count_keys, key, key_frames, sample, snapshot

FRAMES = np.arange(1.0, 122)
FINE = np.arange(1, 121.01, 0.25)
ERROR = 0.004
every_handle = pytest.mark.parametrize("handles", ["SMOOTH", "FREE", "AUTO"])


def dense(values, **options):
    return key(add_object(), "location", FRAMES, values, 0, **options)


def by_curve(**properties):
    simplify(measure="CURVE", max_error=ERROR, **properties)


def slope(curve, frame, side):
    return (curve.evaluate(frame + side * 0.01) - curve.evaluate(frame)) / (side * 0.01)


@every_handle
@pytest.mark.parametrize("ease", [lambda u: u, lambda u: u * u * (3 - 2 * u), lambda u: 1 - (1 - u) ** 3])
def test_a_hold_is_dead_flat_with_no_overshoot(ease, handles):
    curve = dense(ease(np.minimum((FRAMES - 1) / 60, 1)))
    by_curve(handles=handles)
    assert (sample(curve, FINE[FINE >= 61]) == 1).all()
    assert sample(curve, FINE).max() <= 1 + 1e-6
    assert len(key_frames(curve)) <= 12


def test_one_component_holds_while_another_moves():
    curves = key(
        add_object(), "location", FRAMES, [np.minimum(FRAMES / 40, 1) * 0.7, np.sin(FRAMES / 9), 0 * FRAMES]
    )
    simplify()
    assert (sample(curves[0], FINE[FINE >= 40]) == np.float32(0.7)).all()
    assert not sample(curves[2], FINE).any()


@every_handle
@pytest.mark.parametrize("period", [20, 17.3])
def test_a_ball_bounces_sharply_and_stays_above_the_floor(period, handles):
    phase = (FRAMES - 1) / period % 1
    curve = dense(4 * phase * (1 - phase))
    by_curve(handles=handles)
    assert sample(curve, FINE).min() >= -ERROR
    assert slope(curve, np.ceil(1 + period), 1) - slope(curve, np.floor(1 + period), -1) > 0.3
    # One key for each contact, or two: between frames, or beside automatic handles.
    inner = [frame for frame in key_frames(curve) if 22 < frame < 100]
    assert len(inner) <= (3 if period == 20 and handles != "AUTO" else 9)


@every_handle
@pytest.mark.parametrize("cut", [2, 50])
def test_a_cut_is_one_frame_without_ringing(cut, handles):
    def shot(frames):
        return np.sin(frames / 25) + 5 * (frames >= cut)

    curve = dense(shot(FRAMES))
    by_curve(handles=handles)
    outside = FINE[(cut - 1 >= FINE) | (cut <= FINE)]
    assert np.abs(sample(curve, outside) - shot(outside)).max() <= 2 * ERROR
    assert {cut - 1, cut} <= set(key_frames(curve))
    assert len(key_frames(curve)) < 20


@pytest.mark.parametrize("name", THINNING)
def test_steps_stay_steps_and_repeats_go(name):
    frames = np.arange(1, 21)
    curve = key(add_object(), "location", frames, frames != 9, 0, "CONSTANT")
    before = sample(curve, FINE)
    call(name, **THINNING[name])
    assert (sample(curve, FINE) == before).all()
    assert key_frames(curve) == [1, 9, 10, 20]


@every_handle
def test_a_curve_that_mixes_steps_and_beziers(handles):
    curve = dense(np.where((FRAMES >= 50) & (FRAMES < 70), FRAMES // 10, np.sin(FRAMES / 15)))
    for point in curve.keyframe_points[48:69]:
        point.interpolation = "CONSTANT"
    before = sample(curve, FINE)
    by_curve(handles=handles)
    stepped = (FINE >= 49) & (FINE <= 70)
    assert (sample(curve, FINE) == before)[stepped].all()
    assert np.abs(sample(curve, FINE) - before)[::4].max() <= ERROR
    assert len(key_frames(curve)) < 30


@pytest.mark.parametrize("name", THINNING)
@pytest.mark.parametrize("owned", [True, False])
def test_booleans_enums_and_integers_keep_every_frame(name, owned):
    obj = add_object()
    obj["count"] = 0
    curves = [
        key(obj, "hide_render", FRAMES, FRAMES // 30 % 2),
        key(obj, "empty_display_type", FRAMES, 1 + FRAMES // 50),
        key(obj, "pass_index", FRAMES, np.rint(3 + 3 * np.sin(FRAMES / 20))),
        key(obj, '["count"]', FRAMES, FRAMES // 12),
    ]
    before = sample(curves, FRAMES)
    if not owned:
        obj.animation_data.action = None
    call(name, scope="ALL_ACTIONS", **THINNING[name])
    assert (sample(curves, FRAMES) == before).all()
    assert count_keys(curves) < 40


def test_blinks_rest_at_exactly_zero():
    obj = add_mesh()
    obj.shape_key_add(name="Basis")
    blinks = [np.cos(np.clip((FRAMES - middle) / 8, -1, 1) * np.pi) / 2 + 0.5 for middle in (30, 75)]
    curves = [
        key(obj.shape_key_add(name=f"Blink{i}"), "value", FRAMES, blink) for i, blink in enumerate(blinks)
    ]
    simplify(max_percent=1)
    assert np.abs(sample(curves, FRAMES) - blinks).max() <= 0.01
    for curve, middle in zip(curves, (30, 75), strict=True):
        assert not sample(curve, FINE[np.abs(FINE - middle) >= 8]).any()
        assert sample(curve, FINE).min() >= 0
    assert count_keys(curves) < 20


@pytest.mark.parametrize("measure", ["AUTO", "CURVE", "WORLD"])
def test_still_curves_get_one_key(measure):
    obj = add_object()
    obj["noisy"] = 0.0
    key(obj, "rotation_euler", FRAMES, np.sin(FRAMES / 9), 0)
    noise = 1e-7 * np.sin(FRAMES * 7)
    still = [key(obj, "scale", FRAMES, 0 * FRAMES + 2, 1), key(obj, '["noisy"]', FRAMES, noise)]
    still.append(key(obj, "location", FRAMES, 0.5 + noise, 2))
    simplify(measure=measure)
    assert count_keys(still) == 3


def test_a_still_action_keeps_its_range():
    curves = key(add_object(), "location", FRAMES, np.ones((3, len(FRAMES))))
    simplify()
    assert tuple(curves[0].id_data.frame_range) == (1, 121)
    assert count_keys(curves) == 4


@every_handle
@pytest.mark.parametrize("mode", ["REPEAT", "REPEAT_OFFSET", "MIRROR"])
def test_cycles_are_seamless(mode, handles):
    curve = dense(np.sin((FRAMES - 1) * np.pi / 60) + FRAMES / 50 * (mode == "REPEAT_OFFSET"))
    modifier = curve.modifiers.new("CYCLES")
    modifier.mode_before = modifier.mode_after = mode
    frames = np.arange(-240, 600)
    before = sample(curve, frames)
    by_curve(handles=handles)
    assert np.abs(sample(curve, frames) - before).max() <= ERROR
    assert tuple(curve.range()) == (1, 121)
    assert slope(curve, 121, -1) == pytest.approx(slope(curve, 121, 1), abs=0.004)
    assert len(key_frames(curve)) < 25


def test_a_loop_with_a_gap_keeps_the_bound_unless_asked():
    curve = dense(np.sin(FRAMES / 15))
    curve.modifiers.new("CYCLES")
    before = sample(curve, np.arange(400))
    by_curve()
    assert np.abs(sample(curve, np.arange(400)) - before).max() <= ERROR
    assert len(key_frames(curve)) < 25


@pytest.mark.parametrize("measure", ["CURVE", "TRANSFORM", "WORLD"])
def test_cyclic_on_spreads_the_gap_and_keeps_the_travel(measure):
    obj, phase = add_object(), (FRAMES - 1) / 120
    sway = np.sin(2 * np.pi * phase)
    travel, bob = key(obj, "location", FRAMES, [3 * phase + 0.1 * sway, sway + 0.05 * phase])
    spin = key(obj, "rotation_euler", FRAMES, 2 * np.pi * phase * 1.004, 2)
    notes = notes_of(cyclic="ON", measure=measure, max_distance=0.002)
    assert "did not meet" in notes
    assert "location by 0.05" in notes
    assert np.abs(sample(bob, FRAMES) - sway).max() <= 0.002
    assert bob.evaluate(1) == bob.evaluate(121)
    assert travel.evaluate(121) - travel.evaluate(1) == pytest.approx(3)
    assert spin.evaluate(121) - spin.evaluate(1) == pytest.approx(2 * np.pi)
    for curve in (travel, bob, spin):
        assert slope(curve, 1, 1) == pytest.approx(slope(curve, 121, -1), abs=0.001)


def test_a_cyclic_action_closes_the_slope():
    curve = dense(np.sin((FRAMES - 1) * np.pi / 60) + np.sin((FRAMES - 1) * np.pi / 20) ** 2)
    action = curve.id_data
    action.use_frame_range = action.use_cyclic = True
    before = sample(curve, FRAMES)
    by_curve()
    assert slope(curve, 1, 1) == pytest.approx(slope(curve, 121, -1), abs=0.001)
    assert np.abs(sample(curve, FRAMES) - before).max() <= ERROR
    assert len(key_frames(curve)) < 40


@every_handle
@pytest.mark.parametrize("interpolation", ["LINEAR", "BEZIER"])
def test_linear_extrapolation_keeps_its_slopes(interpolation, handles):
    curve = dense(np.sin(FRAMES / 15), interpolation=interpolation)
    curve.extrapolation = "LINEAR"
    curve.update()
    before = sample(curve, [-50, 200])
    by_curve(handles=handles)
    curve.update()
    np.testing.assert_allclose(sample(curve, [-50, 200]), before, atol=1e-3)
    assert len(key_frames(curve)) < 25


@pytest.mark.parametrize("interpolation", ["BEZIER", "BOUNCE", "BACK", "SINE"])
def test_hand_keys_are_left_exactly(interpolation):
    curve = key(add_object(), "location", [1, 14, 30, 41, 70], [0, 2, -1, 3, 0.5], 0)
    for point in curve.keyframe_points:
        point.interpolation = interpolation
    before = snapshot([curve])
    simplify()
    assert snapshot([curve]) == before


def test_automatic_handles_are_what_blender_computes():
    curve = dense(np.sin(FRAMES / 12) * np.cos(FRAMES / 31))
    before = sample(curve, FRAMES)
    by_curve(handles="AUTO")
    assert {point.handle_left_type for point in curve.keyframe_points} == {"AUTO"}
    curve.update()
    assert np.abs(sample(curve, FRAMES) - before).max() <= ERROR
    assert len(key_frames(curve)) < 30


@every_handle
def test_an_update_moves_nothing(handles):
    obj = add_object()
    for kind in KINDS:
        obj[kind] = 0.0
    curves = [
        key(obj, f'["{kind}"]', FRAMES, generate(kind, len(FRAMES), 5), interpolation="LINEAR")
        for kind in KINDS
    ]
    simplify(max_percent=1, handles=handles)
    assert len(key_frames(curves[KINDS.index("smooth")])) < 40
    before = sample(curves, FINE)
    for curve in curves:
        curve.update()
    np.testing.assert_allclose(sample(curves, FINE), before, atol=1e-4)


def test_peaks_get_flat_keys():
    curve = dense(np.cos((FRAMES - 1) * np.pi / 20) + 0.001 * np.sin(FRAMES * 2))
    simplify(measure="CURVE", max_error=0.03, key_peaks=True)
    assert key_frames(curve) == list(range(1, 122, 20))
    assert all(point.handle_left[1] == point.handle_right[1] for point in curve.keyframe_points[1:-1])


def test_any_animated_property():
    material = bpy.data.materials.new("Paint")
    material.use_nodes = True
    mesh = add_mesh()
    mesh.data.materials.append(material)
    holders = [
        (add_object("Camera", bpy.data.cameras.new("Camera")).data, "clip_start"),
        (add_object("Lamp", bpy.data.lights.new("Lamp", "POINT")).data, "energy"),
        (material, "roughness"),
        (material.node_tree.nodes["Principled BSDF"].inputs["Metallic"], "default_value"),
    ]
    values = 0.5 + 0.4 * np.sin(FRAMES / 14)
    curves = [key(holder, name, FRAMES, values) for holder, name in holders]
    simplify(max_percent=1)
    # The last two are factors, whose usable range is 0 to 1.
    assert (np.abs(sample(curves, FRAMES) - values).max(axis=1) <= [0.008, 0.008, 0.01, 0.01]).all()
    assert all(len(key_frames(curve)) < 10 for curve in curves)
