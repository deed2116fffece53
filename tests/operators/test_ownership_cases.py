import bpy
import numpy as np
import pytest

from keyspline.animation.curves import keyframes
from keyspline.animation.curves.versions import HAS_SLOTS
from keyspline.animation.run.session import work
from keyspline.core.base.settings import SimplifySettings
from support import scenes
from support.running import THINNING, call, notes_of, report_of, simplify
from support.scenes import (
    add_chain,
    add_object,
    animate_bones,
    count_keys,
    curves_of,
    key,
    sample,
    snapshot,
    wobble,
)

FRAMES = np.arange(1.0, 101)
WAVE = np.sin(FRAMES / 12)


def waving(name="Thing"):
    obj = add_object(name)
    return obj, key(obj, "location", FRAMES, WAVE, 0)


def positions(obj, frames):
    return scenes.matrices(obj, frames)[:, 0, 0, 3]


@pytest.mark.skipif(not HAS_SLOTS, reason="this Blender has no slots")
def test_only_the_selected_slot_changes_and_both_still_play():
    first, curve = waving()
    second = add_object("Second")
    second.animation_data_create().action = curve.id_data
    second.animation_data.action_slot = curve.id_data.slots.new("OBJECT", "Second")
    other = key(second, "location", FRAMES, -WAVE, 0)
    before = snapshot([curve])
    scenes.select_only(second)
    simplify(keep_original=True)
    assert snapshot([curve]) == before
    assert len(other.keyframe_points) < 15
    for _ in range(2):
        np.testing.assert_allclose(
            [positions(first, FRAMES), -positions(second, FRAMES)], [WAVE, WAVE], atol=0.004
        )
        call("toggle_original")


def test_shared_curves_are_simplified_once_within_the_bound_of_both():
    small, large = add_chain(), add_chain(name="Large")
    animate_bones(small, FRAMES)
    scenes.play(large, small.animation_data.action)
    large.scale = (5, 5, 5)
    before = scenes.rig_points(large, FRAMES)
    scenes.select_only(small)
    report = report_of(max_distance=0.01, skin_distance=0.03)
    assert report.keys_before == 1200
    assert report.keys_after == count_keys(curves_of(large)) < 600
    assert 0.005 < scenes.distances(scenes.rig_points(large, FRAMES), before).max() <= 0.01


@pytest.mark.parametrize("tweaking", [False, True])
def test_nla_strips_play_as_before(tweaking):
    obj, curve = waving()
    data = obj.animation_data
    track = data.nla_tracks.new()
    strip = track.strips.new("Wave", 50, data.action)
    strip.scale = 2
    data.nla_tracks.new().strips.new("Empty", 400, data.action).action = None
    data.action = None
    if tweaking:
        data.nla_tracks.active, strip.select = track, True
        data.use_tweak_mode = True
    bpy.context.scene.timeline_markers.new("Hit", frame=50 + 2 * 36)
    frames = np.arange(50, 249, 2)
    before = positions(obj, frames)
    report = report_of(max_distance=0.002, keep_markers=True)
    assert np.abs(positions(obj, frames) - before).max() <= 0.002
    assert 37 in scenes.key_frames(curve)
    assert len(curve.keyframe_points) < 15
    assert report.errors[0].scene_frame == 50 + 2 * (report.errors[0].frame - 1)


@pytest.mark.parametrize("name", THINNING)
def test_a_noise_modifier_stays_and_is_not_baked_in(name):
    _, curve = waving()
    noise = curve.modifiers.new("NOISE")
    call(name, **THINNING[name])
    assert len(curve.keyframe_points) < 30
    assert np.abs(sample(curve, FRAMES) - WAVE).max() > 0.1
    noise.mute = True
    assert np.abs(sample(curve, FRAMES) - WAVE).max() < 0.02


def test_locked_driven_linked_and_dead_curves(tmp_path):
    library, linked_curve = waving("Linked")
    name = linked_curve.id_data.name
    bpy.data.libraries.write(str(tmp_path / "library.blend"), {linked_curve.id_data})
    bpy.data.actions.remove(linked_curve.id_data)
    with bpy.data.libraries.load(str(tmp_path / "library.blend"), link=True) as (_, loaded):
        loaded.actions = [name]
    scenes.play(library, loaded.actions[0])
    rig = add_chain()
    animate_bones(rig, FRAMES)
    locked, dead = curves_of(rig)[0], curves_of(rig)[-1]
    locked.lock, dead.data_path = True, 'pose.bones["gone"].rotation_euler'
    driver = rig.pose.bones[1].driver_add("location", 0)
    for frame in FRAMES:
        driver.keyframe_points.insert(frame, frame)
    untouched = [locked, driver, *curves_of(library)]
    before, dead_before = snapshot(untouched), sample(dead, FRAMES)
    report = report_of(scope="ALL_ACTIONS")
    assert snapshot(untouched) == before
    assert all(word in " ".join(report.notes) for word in ("locked", "linked"))
    # Drivers are normal, so they get no warning.
    assert "drivers" in " ".join(report.remarks) and "drivers" not in " ".join(report.notes).lower()
    assert np.abs(sample(dead, FRAMES) - dead_before).max() < 0.01
    assert count_keys(curves_of(rig)) < 400


def test_odd_bone_names():
    names = ['say "hi"', "arm[0].L", "左腕", "back\\slash", '"].location']
    rig = scenes.add_rig([(name, None, (i, 0, 0), (i, 0, 1)) for i, name in enumerate(names)])
    animate_bones(rig, FRAMES)
    before = scenes.rig_points(rig, FRAMES)
    scenes.select_bones(rig, *names)
    report = report_of(scope="SELECTED_BONES", max_distance=0.002, skin_distance=0.03)
    assert scenes.distances(scenes.rig_points(rig, FRAMES), before).max() <= 0.002
    assert all(len(curve.keyframe_points) < 25 for curve in curves_of(rig))
    assert [error.place.bone in names for error in report.errors] == [True, True]


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("measure", ["CURVE", "TRANSFORM", "WORLD"])
def test_a_broken_key_is_named_and_the_rest_is_done(bad, measure):
    broken, *rest = key(add_object(), "location", FRAMES, wobble(FRAMES))
    points = np.stack([FRAMES, np.where(FRAMES == 9, bad, 0)], axis=1).astype(np.float32)
    broken.keyframe_points.foreach_set("co", points.ravel())
    assert 'NaN or infinite): "Thing" location[0]' in notes_of(measure=measure, max_distance=0.01)
    assert len(broken.keyframe_points) == 100
    assert count_keys(rest) < 40


def test_everything_around_the_keys_is_kept():
    obj, curve = waving()
    action = curve.id_data
    curve.mute, curve.color_mode, curve.color, curve.extrapolation = True, "CUSTOM", (0.1, 0.2, 0.3), "LINEAR"

    def around():
        own = curves_of(obj)[0]
        flags = own.mute, own.color_mode, tuple(own.color), own.extrapolation, own.group and own.group.name
        return (
            flags,
            obj.animation_data.action == action,
            action.users,
            tuple(action.frame_range),
            len(bpy.data.actions),
        )

    before = around()
    simplify()
    assert around() == before
    assert len(curve.keyframe_points) < 20


@pytest.mark.parametrize("name", THINNING)
@pytest.mark.parametrize("failing_write", [3, 15])
def test_an_error_while_writing_restores_everything(name, failing_write, monkeypatch):
    rig = add_chain()
    animate_bones(rig, FRAMES)
    curves = curves_of(rig)
    curves[0].convert_to_samples(1, 100)
    curves[1].keyframe_points[3].interpolation = "BACK"
    before, played = snapshot(curves), sample(curves, FRAMES)
    write, calls = keyframes.Keyframes.write_to, iter(range(1000))

    def failing(keys, curve, *attributes):
        if next(calls) == failing_write:
            curve.keyframe_points.clear()
            raise MemoryError
        write(keys, curve, *attributes)

    monkeypatch.setattr(keyframes.Keyframes, "write_to", failing)
    with pytest.raises(RuntimeError, match="MemoryError"):
        call(name, keep_original=True, **THINNING[name])
    assert snapshot(curves) == before
    assert (sample(curves, FRAMES) == played).all()
    assert len(bpy.data.actions) == 1
    assert not bpy.data.actions[0].keys()


@pytest.mark.parametrize("stop", [0.1, 0.5, 0.91])
def test_cancelling_changes_nothing(stop):
    rig = add_chain()
    animate_bones(rig, FRAMES)
    before = snapshot(curves_of(rig))
    steps = work(SimplifySettings())
    next(progress for progress in steps if progress >= stop)
    steps.close()
    assert snapshot(curves_of(rig)) == before


@pytest.mark.parametrize(
    ("properties", "reason"),
    [
        ({}, "selected objects have no keys"),
        ({"scope": "ALL_ACTIONS"}, "no action with keys"),
        ({"scope": "SELECTED_BONES"}, "No bone is selected"),
        ({"scope": "SELECTED_KEYS"}, "No keys are selected"),
        ({"max_error": 0}, "max_error must be above 0"),
        ({"keep_ratio": 2}, "keep_ratio must be at most 1"),
    ],
)
def test_refusals_say_why(properties, reason):
    add_object()
    with pytest.raises(RuntimeError, match=reason):
        simplify(**properties)


def test_nothing_but_locked_curves_is_a_refusal():
    waving()[1].lock = True
    with pytest.raises(RuntimeError, match=r"None of the curves can be changed.*locked"):
        simplify()


def test_automatic_scope_follows_pose_mode():
    rig = add_chain()
    animate_bones(rig, FRAMES)
    bpy.ops.object.mode_set(mode="POSE")
    scenes.select_bones(rig, "b1")
    simplify()
    assert [len(curve.keyframe_points) < 100 for curve in curves_of(rig)[::3]] == [False, True, False, False]


def test_undo_and_redo():
    waving()
    bpy.ops.ed.undo_push()
    bpy.ops.keyspline.simplify("EXEC_DEFAULT", True)
    counts = []
    for step in (bpy.ops.ed.undo, bpy.ops.ed.redo):
        step()
        counts.append(count_keys(curves_of(bpy.data.objects["Thing"])))
    assert counts[0] == 100
    assert counts[1] < 15
