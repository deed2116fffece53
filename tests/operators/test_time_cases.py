import bpy
import numpy as np
import pytest

from keyspline.animation.rig import reading
from support.running import THINNING, call, report_of, simplify
from support.scenes import (
    add_chain,
    add_object,
    count_keys,
    key,
    key_frames,
    sample,
    snapshot,
    snapshot_key,
    wobble,
)

ERROR = 0.002


def by_curve(**properties):
    simplify(measure="CURVE", max_error=ERROR, **properties)


@pytest.mark.parametrize("handles", ["SMOOTH", "FREE", "AUTO"])
@pytest.mark.parametrize("start", [20, -300, 65_500, 100_000])
def test_any_frame_range(start, handles):
    frames = start + np.arange(81.0)
    curve = key(add_object(), "location", frames, np.sin(frames / 9), 0)
    before = sample(curve, frames)
    by_curve(handles=handles)
    assert np.abs(sample(curve, frames) - before).max() <= ERROR
    assert tuple(curve.range()) == (start, start + 80)
    assert len(key_frames(curve)) < 30


@pytest.mark.parametrize(
    "frames",
    [
        np.arange(400) * 0.2 + 1,
        np.arange(2000) * 0.1999 + 1,
        np.sort(np.random.default_rng(1).choice(600, 250, False)) / 4,
    ],
)
def test_sub_frame_and_uneven_keys(frames):
    curve = key(add_object(), "location", frames, np.sin(frames / 7), 0, "LINEAR")
    source = key_frames(curve)
    checked = np.union1d(source, np.arange(np.ceil(frames[0]), frames[-1]))
    before = sample(curve, checked)
    by_curve()
    assert np.abs(sample(curve, checked) - before).max() <= ERROR
    assert set(key_frames(curve)) <= set(checked)
    assert len(key_frames(curve)) < len(frames) / 2


@pytest.mark.parametrize("name", THINNING)
@pytest.mark.parametrize("runs", [[(40, 80)], [(1, 30), (60, 100)]])
def test_only_selected_keys_change(runs, name):
    frames = np.arange(1.0, 122)
    curve = key(add_object(), "location", frames, np.sin(frames / 9), 0)

    def inside(frame):
        return any(first <= frame <= last for first, last in runs)

    for point in curve.keyframe_points:
        point.select_control_point = inside(point.co[0])
    outside = [frame for frame in np.arange(-5, 130, 0.25) if not inside(frame)]
    before = sample(curve, outside)
    others = [snapshot_key(point) for point in curve.keyframe_points if not inside(point.co[0])]
    call(name, scope="SELECTED_KEYS", **THINNING[name])
    assert (sample(curve, outside) == before).all()
    assert [snapshot_key(point) for point in curve.keyframe_points if not inside(point.co[0])] == others
    assert np.abs(sample(curve, frames) - np.sin(frames / 9)).max() < 0.02
    assert len(key_frames(curve)) < 100
    curve.update()
    np.testing.assert_allclose(sample(curve, outside), before, atol=1e-5)


def test_extremes_and_markers_are_kept():
    frames = np.arange(1.0, 122)
    curve = key(add_object(), "location", frames, frames / 50, 0)
    curve.keyframe_points[32].type = "EXTREME"
    bpy.context.scene.timeline_markers.new("Hit", frame=57)
    curve.id_data.pose_markers.new("Land").frame = 90
    by_curve(keep_markers=True)
    assert key_frames(curve) == [1, 33, 57, 90, 121]
    assert curve.keyframe_points[1].type == "EXTREME"
    by_curve(keep_extremes=False)
    assert key_frames(curve) == [1, 121]


@pytest.mark.parametrize("name", THINNING)
def test_short_empty_and_sampled_curves(name):
    rig, frames = add_chain(3), np.arange(1.0, 61)
    bone = rig.pose.bones[0]
    short = [key(bone, "location", [1, 9][:count], [0.2, 0.4][:count], count) for count in range(3)]
    sampled = key(rig.pose.bones[1], "rotation_euler", frames, np.sin(frames / 15), 0)
    sampled.convert_to_samples(1, 60)
    before = sample([*short, sampled], frames)
    call(name, **THINNING[name])
    assert 2 < len(sampled.keyframe_points) < 20
    assert np.abs(sample([*short, sampled], frames) - before).max() < 0.03


def test_far_apart_keys_are_refused():
    curve = key(add_object(), "location", [0, 1_000_000], [0, 1], 0)
    before = snapshot([curve])
    with pytest.raises(RuntimeError, match="span 1,000,000 frames, and the limit is 500,000"):
        simplify()
    assert snapshot([curve]) == before


def test_too_many_samples_are_refused_before_they_are_read():
    rig = add_chain(reading.MOST_SAMPLES // (3 * 400_000) + 1)
    for bone in rig.pose.bones:
        key(bone, "location", [0, 400_000], [[0, 1]] * 3)
    with pytest.raises(RuntimeError, match="more than 50,000,000 samples"):
        simplify()


@pytest.mark.parametrize("measure", ["CURVE", "TRANSFORM", "WORLD"])
def test_a_budget_is_spent_and_more_of_it_lowers_the_error(measure):
    frames, errors = np.arange(1.0, 201), []
    obj = add_object()
    for ratio in (0.05, 0.15):
        curves = key(obj, "location", frames, wobble(frames, noise=0.002))
        before = sample(curves, frames)
        report = report_of(target="RATIO", keep_ratio=ratio, measure=measure, key_times="CURVE")
        assert 0.8 * ratio * 600 <= count_keys(curves) == report.keys_after <= ratio * 600
        errors.append((np.abs(sample(curves, frames) - before).max(), report.errors[0].largest))
    assert np.less(errors[1], errors[0]).all()


def test_a_budget_goes_to_the_curve_that_needs_it():
    frames = np.arange(1.0, 201)
    busy, calm = key(add_object(), "location", frames, [np.sin(frames / 5), np.sin(frames / 60)])
    simplify(target="RATIO", keep_ratio=0.1, measure="CURVE", key_times="CURVE")
    assert len(key_frames(busy)) > 4 * len(key_frames(calm))


def test_a_budget_that_cannot_be_met_says_so():
    frames = np.arange(1.0, 21)
    curves = key(add_object(), "location", frames, wobble(frames))
    assert "cannot do with 0 keys" in report_of(target="RATIO", keep_ratio=0.0).notes[0]
    assert 3 <= count_keys(curves) <= 6


def test_rigs_whose_sub_frames_differ_but_sum_alike():
    frames, curves = np.arange(1.0, 61), []
    for sub_frames in ([5.25, 55.75], [30.25, 30.75]):
        obj, uneven = add_object(), np.union1d(frames, sub_frames)
        curves += [
            key(obj, "location", frames, np.sin(frames / 7), 0),
            key(obj, "location", uneven, np.sin(uneven / 9), 1),
        ]
    before = sample(curves, frames)
    for curve in curves[::2]:
        for point in curve.keyframe_points:
            point.type = "EXTREME" if point.co[0] == 20 else "KEYFRAME"
    simplify(scope="ALL_ACTIONS", max_distance=ERROR)
    assert np.abs(sample(curves, frames) - before).max() <= ERROR
    assert all(20 in key_frames(curve) and len(key_frames(curve)) < 20 for curve in curves[::2])
