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


def frames_of_limb(rig, prefix):
    return sorted(set().union(*columns_of(rig, prefix)))


def main_poses(curve):
    return tuple(point.co[0] for point in curve.keyframe_points if point.type != "BREAKDOWN")


def handle_types(points):
    return {kind for point in points for kind in (point.handle_left_type, point.handle_right_type)}


def updated(curves):
    """Automatic handles are Blender's to set."""
    for curve in curves:
        curve.update()
    return curves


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
        columns = frames_of_limb(rig, limb)
        assert len(columns) < len(FRAMES) / 5
        assert np.diff(columns).min() >= 2 and not (np.array(columns) % 1).any()
    assert columns_of(rig, "left") != columns_of(rig, "right")
    assert not any(map(broken_frames, curves_of(rig)))
    error = report.errors[0]
    measured = moved.mean(), np.percentile(moved, 99), moved.max()
    assert (error.mean, error.p99, error.largest) == pytest.approx(measured, rel=0.03)


@pytest.mark.parametrize("mode", ["XYZ", "QUATERNION"])
def test_the_handles_are_those_that_blender_computes(mode):
    rig, between = figure(mode), np.arange(1, 180.5, 0.5)
    call("make_editable")
    curves = curves_of(rig)
    assert all(handle_types(curve.keyframe_points[1:-1]) == {"AUTO_CLAMPED"} for curve in curves)
    written = sample(curves, between)
    assert np.abs(sample(updated(curves), between) - written).max() < 1e-5
    for curve, values in zip(curves, written, strict=True):
        turns = between[1:-1][np.diff(values)[1:] * np.diff(values)[:-1] < -1e-12]
        assert set(turns) <= set(key_frames(curve))


def test_main_poses_key_every_curve_and_breakdowns_only_those_that_need_one():
    rig = figure()
    call("make_editable")
    (poses,) = set(map(main_poses, curves_of(rig)))
    assert 0.7 < len(poses) / (len(FRAMES) / bpy.context.scene.render.fps) < 2
    assert all(len(columns_of(rig, limb)) > 1 for limb in LIMBS)


def test_smooth_handles_need_fewer_columns():
    counts = []
    for handles in ("AUTO", "SMOOTH"):
        rig = figure()
        before = rig_points(rig, FRAMES)
        call("make_editable", handles=handles)
        assert distances(rig_points(rig, FRAMES), before).max(axis=2).mean() < 0.008
        counts.append(sum(len(frames_of_limb(rig, limb)) for limb in LIMBS))
    assert counts[1] < 0.8 * counts[0] and all(len(columns_of(rig, limb)) == 1 for limb in LIMBS)
    assert all(handle_types(curve.keyframe_points) == {"ALIGNED"} for curve in curves_of(rig))


@pytest.mark.parametrize(
    ("cap", "settings"),
    [
        (0.004, {}),
        (0.02, {"detail": 0.3}),
        (0.01, {"interpolation": "LINEAR"}),
        (0.005, {"handles": "SMOOTH"}),
    ],
)
def test_nothing_gets_further_than_max_distance(cap, settings):
    rig = figure(noise=0.0005)
    before = rig_points(rig, FRAMES)
    call("make_editable", max_distance=cap, jitter=0, spikes=False, **settings)
    curves = updated(curves_of(rig))
    assert cap / 3 < distances(rig_points(rig, FRAMES), before).max() <= cap
    assert count_keys(curves) < 0.4 * len(curves) * len(FRAMES)
    modes = {point.interpolation for curve in curves for point in curve.keyframe_points}
    assert modes == {settings.get("interpolation", "BEZIER")}


def test_the_last_check_holds_the_cap_where_the_model_is_wrong(monkeypatch):
    def no_excess(problem, played, *_):
        return {metric: np.zeros((len(metric.parts), played.shape[1])) for metric in problem.metrics}

    for module in ("pipeline", "editable.fitting"):
        monkeypatch.setattr(f"keyspline.core.jobs.{module}.cap_excesses", no_excess)
    monkeypatch.setattr("keyspline.core.jobs.editable.columns.COLUMN_ERROR", {"AUTO": 300})
    monkeypatch.setattr("keyspline.animation.check.last_check.is_beyond_model", lambda takes: True)
    rig = figure(noise=0)
    before = rig_points(rig, FRAMES, skin=0)
    call("make_editable", max_distance=0.02, jitter=0, spikes=False)
    assert 0 < distances(rig_points(rig, FRAMES, skin=0), before).max() <= 0.02


def test_a_bounce_keeps_its_corner():
    height = np.abs(np.cos((FRAMES + 0.3) * np.pi / 30))
    (curve,) = [key(scenes.add_mesh(), "location", FRAMES, height, 2)]
    call("make_editable", jitter=0)
    bounces = list(range(15, 180, 30))
    assert broken_frames(curve) == bounces and len(key_frames(curve)) < 30
    assert sample(updated([curve]), bounces)[0] == pytest.approx(height[np.array(bounces) - 1], abs=1e-6)


def test_a_blink_survives_and_its_shape_key_stays_shut_between():
    obj = scenes.add_mesh()
    obj.shape_key_add(name="Basis")
    obj.shape_key_add(name="blink").data[0].co.z += 0.01
    blink = np.interp(FRAMES, [70, 72, 73, 78], [0, 0.9, 0.8, 0])
    curve = key(obj.data.shape_keys.key_blocks["blink"], "value", FRAMES, blink)
    call("make_editable")
    played = sample(updated([curve]), FRAMES)[0]
    assert np.abs(played - blink).max() < 0.08 and not played[blink == 0].any()
    assert len(key_frames(curve)) < 10


def test_hand_set_keys_stay_as_they_are():
    obj = scenes.add_mesh()
    for frame in np.cumsum([1, 7, 4, 9, 3, 5, 8, 4, 6, 11, 4, 5]).tolist():
        obj.location.z = np.sin(frame / 20)
        obj.keyframe_insert("location", frame=frame)
    before = scenes.snapshot(curves_of(obj))
    call("make_editable")
    assert scenes.snapshot(curves_of(obj)) == before


def test_a_key_of_type_extreme_becomes_a_main_pose():
    rig = figure()
    curves_of(rig)[5].keyframe_points[76].type = "EXTREME"
    call("make_editable")
    assert all(77 in main_poses(curve) for curve in curves_of(rig))
    assert [point.co[0] for point in curves_of(rig)[5].keyframe_points if point.type == "EXTREME"] == [77]


@pytest.fixture
def stepped():
    """A result that shows its main poses, with its curves, and their keys and values from before."""
    curves = curves_of(figure())
    call("make_editable")
    full = scenes.snapshot(curves), sample(curves, FRAMES)
    bpy.ops.keyspline.toggle_poses()
    return curves, *full


def test_main_poses_play_stepped_and_switch_back_exactly(stepped):
    curves, keys, values = stepped
    (poses,) = {tuple(key_frames(curve)) for curve in curves}
    shown = np.array(poses, int)[np.searchsorted(poses, FRAMES, "right") - 1]
    assert (sample(curves, FRAMES) == values[:, shown - 1]).all()
    bpy.ops.keyspline.toggle_poses()
    assert scenes.snapshot(curves) == keys and not curves[0].id_data.keys()


def test_breakdowns_follow_poses_that_were_edited_while_stepped(stepped):
    curves, _, values = stepped
    for curve in curves:
        for point in curve.keyframe_points:
            point.co_ui = 2 * point.co[0], point.co[1] + 1
        for point in curve.keyframe_points[0], curve.keyframe_points[-1]:
            point.handle_left_type = point.handle_right_type = "AUTO_CLAMPED"
        curve.update()
    bpy.ops.keyspline.toggle_poses()
    assert np.abs(sample(curves, 2 * FRAMES) - 1 - values)[:, 60:120].max() < 1e-3


def test_a_pose_that_was_added_while_stepped_stays(stepped):
    curves, _, values = stepped
    frame = key_frames(curves[0])[-2] + 3
    curves[0].keyframe_points.insert(frame, 5)
    bpy.ops.keyspline.toggle_poses()
    assert curves[0].evaluate(frame) == 5
    assert np.abs(sample(curves, FRAMES) - values)[:, :100].max() < 1e-3


def test_no_job_runs_on_stepped_poses(stepped):
    curves, full, _ = stepped
    with pytest.raises(RuntimeError, match="Main Poses Only"):
        bpy.ops.keyspline.simplify()
    bpy.ops.keyspline.toggle_poses()
    assert scenes.snapshot(curves) == full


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
    call("make_editable", key_times=key_times, min_gap=9, detail=1.2, handles="SMOOTH")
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
    assert len(frames_of_limb(rig, "left")) < 36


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
    assert all(handle_types(curve.keyframe_points) == {"AUTO_CLAMPED"} for curve in curves)
    written = sample(curves, FRAMES)
    assert np.abs(sample(updated(curves), FRAMES) - written).max() < 1e-5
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
    monkeypatch.setattr("keyspline.core.jobs.editable.columns.WINDOW", 70)
    monkeypatch.setattr("keyspline.core.jobs.editable.solve.WINDOW_VALUES", 1500)
    rig = figure()
    before = rig_points(rig, FRAMES)
    call("make_editable")
    assert distances(rig_points(rig, FRAMES), before).mean() < 0.008
    assert not any(map(broken_frames, curves_of(rig))) and count_keys(curves_of(rig)) < 30 * 25


def test_captures_with_a_t_pose_on_the_frames_of_a_slower_scene(shared):
    figures = []
    for name in ("cmu_06_14", "cmu_12_01"):
        bpy.data.batch_remove(list(bpy.data.objects))
        rig = takes.load(shared / f"data/mocap/{name}.bvh")
        frames = takes.frames_of(curves_of(rig))
        before = rig_points(rig, frames, skin=0)[:, :, :2]
        call("make_editable", handles="SMOOTH")
        moved = distances(rig_points(rig, frames, skin=0)[:, :, :2], before)
        assert moved[:2].max() < 0.01
        # A thumb of the first take jumps, and the cap asks for keys on both sides of each jump.
        curves = [curve for curve in curves_of(rig) if "Thumb" not in curve.data_path]
        gaps = np.concatenate([np.diff(key_frames(curve))[1:] for curve in curves])
        assert (gaps < 6).mean() < 0.03
        assert sum(len(set(broken_frames(curve)) - {2}) for curve in curves) < 0.01 * len(gaps)
        moving = [curve for curve in curves_of(rig) if len(curve.keyframe_points) > 3]
        columns = count_keys(moving) / len(moving) * 120 / len(frames)
        figures.append([columns, moved.mean(), np.percentile(moved, 99)])
    # The targets are for the geometric mean over takes.
    assert (np.exp(np.log(figures).mean(axis=0)) < [4.2, 0.005, 0.02]).all()


@pytest.mark.parametrize("name", ["gltf/Fox.glb", "fbx/ozz_pab_run.fbx", "fbx/ozz_pab_crossarms.fbx"])
@pytest.mark.parametrize(("handles", "parts"), [("AUTO", 150), ("SMOOTH", 200)])
def test_game_clips(shared, name, handles, parts):
    rig = takes.load(shared / "data" / name)
    frames, dense = takes.frames_of(curves_of(rig)), count_keys(curves_of(rig))
    before = rig_points(rig, frames, skin=0)
    report = report_of("make_editable", handles=handles)
    size, moved = np.ptp(before[0], axis=(0, 1)).max(), distances(rig_points(rig, frames, skin=0), before)
    assert moved.mean() < size / parts and report.errors[0].mean > moved.mean() / 2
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
