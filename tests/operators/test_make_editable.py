"""Make Editable, measured by what Blender plays and by the keys that an animator would find."""

import bpy
import numpy as np
import pytest

from support import scenes, takes
from support.running import call, report_of
from support.scenes import count_keys, curves_of, distances, key, key_frames, rig_points, sample, wobble

FRAMES = np.arange(1.0, 181)
LIMBS = ("spine", "left", "right")


def figure(mode="XYZ", noise=0.002):
    bones = [("hips", None, (0, 0, 1), (0, 0, 1.1))]
    for limb, (x, z) in zip(LIMBS, ((0, 0.22), (0.1, -0.3), (-0.1, -0.3)), strict=True):
        bones += [
            (f"{limb}{i}", f"{limb}{i - 1}" if i else "hips", (x, 0, 1 + i * z), (x, 0, 1 + (i + 1) * z))
            for i in range(3)
        ]
    rig = scenes.add_rig(bones, mode=mode)
    scenes.animate_bones(rig, FRAMES, noise=noise)
    return rig


def columns_of(rig, prefix):
    return {tuple(key_frames(curve)) for curve in curves_of(rig) if f'["{prefix}' in curve.data_path}


def broken_frames(curve):
    def slope(point, handle):
        return (handle[1] - point.co[1]) / (handle[0] - point.co[0])

    return [
        point.co[0]
        for point in curve.keyframe_points[1:-1]
        if not np.isclose(
            slope(point, point.handle_left), slope(point, point.handle_right), rtol=0.01, atol=1e-5
        )
    ]


@pytest.mark.parametrize("mode", ["XYZ", "QUATERNION", "AXIS_ANGLE"])
def test_each_limb_gets_a_few_shared_columns(mode):
    rig = figure(mode)
    before = rig_points(rig, FRAMES)
    report = report_of("make_editable")
    moved = distances(rig_points(rig, FRAMES), before).max(axis=2)
    assert moved.mean() < 0.008
    for limb in LIMBS:
        (columns,) = columns_of(rig, limb)
        assert len(columns) < len(FRAMES) / 8
        assert np.diff(columns).min() >= 2 and not (np.array(columns) % 1).any()
    assert columns_of(rig, "left") != columns_of(rig, "right")
    assert not any(map(broken_frames, curves_of(rig)))
    error = report.errors[0]
    measured = moved.mean(), np.percentile(moved, 99), moved.max()
    assert (error.mean, error.p99, error.largest) == pytest.approx(measured, rel=0.03)


def test_detail_sets_the_number_of_keys():
    counts = []
    for detail in (0.6, 1, 2):
        rig = figure()
        call("make_editable", detail=detail)
        counts.append(count_keys(curves_of(rig)))
    assert np.array(counts) / counts[1] == pytest.approx([0.6, 1, 2], rel=0.15)


@pytest.mark.parametrize(("key_times", "sets"), [("POSE", 1), ("LIMB", 4), ("PROPERTY", 10)])
def test_key_times_and_the_least_gap(key_times, sets):
    rig = figure()
    call("make_editable", key_times=key_times, min_gap=9, detail=1.2)
    assert len(columns_of(rig, "")) == sets
    assert min(np.diff(columns).min() for columns in columns_of(rig, "")) >= 9


def test_columns_fall_on_extremes():
    obj = scenes.add_mesh()
    frames = np.arange(0.0, 241)
    (curve,) = [key(obj, "rotation_euler", frames, np.cos(frames * np.pi / 20), 0)]
    call("make_editable")
    assert set(frames[::20]) <= set(key_frames(curve))


def test_a_cut_stays_a_cut_and_a_flat_curve_gets_one_key():
    obj = scenes.add_mesh()
    values = wobble(FRAMES, noise=0.001) * [[1], [1], [0]] + [[3], [0], [0]] * (FRAMES > 90)
    curves = key(obj, "location", FRAMES, values)
    call("make_editable")
    assert np.abs(sample(curves, FRAMES) - values).max() < 0.04
    assert broken_frames(curves[0]) == [90, 91]
    assert len(key_frames(curves[2])) == 1 and count_keys(curves) < 50


def test_a_hold_stays_still():
    curves = key(
        scenes.add_mesh(), "location", FRAMES, wobble(np.minimum(FRAMES, 60) + np.maximum(FRAMES - 120, 0))
    )
    call("make_editable")
    assert not np.ptp(sample(curves, FRAMES[60:119]), axis=1).any()
    assert count_keys(curves) < 60


def test_only_the_selected_bones_change():
    rig = figure()
    scenes.select_bones(rig, "left0", "left1", "left2")
    others = [curve for curve in curves_of(rig) if "left" not in curve.data_path]
    before = scenes.snapshot(others)
    call("make_editable", scope="SELECTED_BONES")
    assert scenes.snapshot(others) == before
    (columns,) = columns_of(rig, "left")
    assert len(columns) < 25


def test_only_the_selected_range_changes():
    rig = figure()
    inside = (FRAMES >= 40) & (FRAMES <= 140)
    for curve in curves_of(rig):
        curve.keyframe_points.foreach_set("select_control_point", inside.tolist())
    before = rig_points(rig, FRAMES)
    call("make_editable", scope="SELECTED_KEYS")
    moved = distances(rig_points(rig, FRAMES), before)
    assert not moved[~inside].any() and moved[inside].mean() < 0.008
    assert all(len(key_frames(curve)) < (~inside).sum() + 16 for curve in curves_of(rig))


def test_a_loop_stays_closed():
    phase = (FRAMES - 1) * 2 * np.pi / 179
    curves = key(
        scenes.add_mesh(), "location", FRAMES, [np.sin(phase + 1), np.cos(2 * phase), np.sin(3 * phase)]
    )
    for curve in curves:
        curve.modifiers.new("CYCLES")
    call("make_editable")
    around = sample(curves, [179.9, 180, 180.1])
    assert np.abs(np.diff(around, 2)).max() < 3e-4 and count_keys(curves) < 60


def test_it_can_start_again_from_the_original():
    rig = figure()
    before = scenes.snapshot(curves_of(rig))
    call("make_editable", keep_original=True, detail=0.5)
    few = count_keys(curves_of(rig))
    call("make_editable", detail=2)
    assert count_keys(curves_of(rig)) > 2.5 * few
    bpy.ops.keyspline.restore_original()
    assert scenes.snapshot(curves_of(rig)) == before


@pytest.mark.parametrize("frames", [[5], [5, 6], [1, 2, 3], [1.2, 1.4, 1.6, 1.8], [1, 30, 60, 90]])
def test_a_few_keys_are_not_made_more(frames):
    curves = key(scenes.add_mesh(), "location", frames, wobble(9 * np.array(frames)))
    before = sample(curves, frames)
    call("make_editable")
    assert count_keys(curves) <= 3 * len(frames)
    assert np.abs(sample(curves, frames) - before).max() < 0.02


def test_a_long_take_is_done_in_windows(monkeypatch):
    monkeypatch.setattr("keyspline.core.solver.joint_fit.SHORTEST_WINDOW", 70)
    monkeypatch.setattr("keyspline.core.solver.joint_fit.WINDOW_VALUES", 1)
    rig = figure()
    before = rig_points(rig, FRAMES)
    call("make_editable")
    assert distances(rig_points(rig, FRAMES), before).mean() < 0.008
    assert not any(map(broken_frames, curves_of(rig))) and count_keys(curves_of(rig)) < 30 * 25


def test_captures_with_a_t_pose_on_the_frames_of_a_slower_scene(shared):
    figures = []
    for name in ("cmu_06_14", "cmu_12_01"):
        rig = takes.load(shared / f"data/mocap/{name}.bvh")
        frames = takes.frames_of(curves_of(rig))
        before = rig_points(rig, frames, skin=0)[:, :, :2]
        call("make_editable")
        moved = distances(rig_points(rig, frames, skin=0)[:, :, :2], before)
        assert moved[:2].max() < 0.01
        for curve in curves_of(rig):
            after_the_cut = [frame for frame in key_frames(curve) if frame > 1]
            assert np.diff(after_the_cut).min(initial=6) >= 6
            assert set(broken_frames(curve)) <= {2}
        moving = [curve for curve in curves_of(rig) if len(curve.keyframe_points) > 3]
        columns = count_keys(moving) / len(moving) * 120 / len(frames)
        figures.append([columns, moved.mean(), np.percentile(moved, 99)])
    # The targets are for the geometric mean over takes.
    assert (np.exp(np.log(figures).mean(axis=0)) < [4.2, 0.005, 0.02]).all()


@pytest.mark.parametrize("name", ["gltf/Fox.glb", "fbx/ozz_pab_run.fbx", "fbx/ozz_pab_crossarms.fbx"])
def test_game_clips(shared, name):
    rig = takes.load(shared / "data" / name)
    frames, dense = takes.frames_of(curves_of(rig)), count_keys(curves_of(rig))
    before = rig_points(rig, frames, skin=0)
    report = report_of("make_editable")
    size, moved = np.ptp(before[0], axis=(0, 1)).max(), distances(rig_points(rig, frames, skin=0), before)
    assert moved.mean() < size / 200 and report.errors[0].mean > moved.mean() / 2
    assert count_keys(curves_of(rig)) < dense / 2
    assert not any(frame % 1 for curve in curves_of(rig) for frame in key_frames(curve)[1:-1])


def test_simplify_by_limb_keeps_its_bound():
    rig = figure(noise=0.0002)
    before = rig_points(rig, FRAMES)
    call("simplify", key_times="LIMB", max_distance=0.004, skin_distance=0.03)
    assert distances(rig_points(rig, FRAMES), before).max() <= 0.004
    assert [len(columns_of(rig, prefix)) for prefix in (*LIMBS, "")] == [1, 1, 1, 4]
    assert count_keys(curves_of(rig)) < 30 * 30


@pytest.mark.parametrize(("noise", "named"), [(0.0, False), (0.01, True)])
def test_simplify_names_noise(noise, named):
    figure(noise=noise)
    summary = report_of().summary()
    assert ("Clean Capture" in summary) == ("Make Editable" in summary) == named


def test_peaks_one_frame_apart_share_a_key():
    curves = key(scenes.add_mesh(), "location", FRAMES, np.sin((FRAMES + np.c_[[0, 1, 1]]) * np.pi / 20))
    call("simplify", key_peaks=True, max_distance=0.01)
    frames = key_frames(curves[0])
    assert np.diff(frames).min() > 1
    assert all(np.abs(np.array(frames) - peak).min() <= 1 for peak in range(10, 180, 20))


@pytest.mark.matrix
def test_key_peaks_leaves_few_keys_on_neighbouring_frames(shared):
    rig = takes.load(shared / "data/mocap/cmu_12_01.bvh")
    for curve in curves_of(rig):
        curve.keyframe_points.remove(curve.keyframe_points[0])
    call("simplify", key_peaks=True, tolerance_scale=3)
    gaps = np.concatenate([np.diff(key_frames(curve)) for curve in curves_of(rig)])
    assert (gaps == 1).mean() < 0.05  # 0.075 if no pair is merged
