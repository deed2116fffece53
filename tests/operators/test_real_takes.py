"""The promises on real files, checked through Blender's evaluation alone."""

import bpy
import numpy as np
import pytest

from support import scenes, takes
from support.curves import swing
from support.running import THINNING, call, report_of, simplify
from support.scenes import curves_in, curves_of, distances, rig_points, sample

MOCAP = [
    "cmu_05_20",
    "cmu_06_13",
    "cmu_06_14",
    "cmu_102_01",
    "cmu_12_01",
    "cmu_144_01",
    "cmu_49_04",
    "cmu_85_02",
    "cmu_90_02",
    "fair_wave_hello",
    "pymo_walk",
]
GAME_CLIPS = ["fbx/ozz_pab_crossarms.fbx", "fbx/ozz_pab_run.fbx", "gltf/Fox.glb"]
RIGS = [*(f"mocap/{name}.bvh" for name in MOCAP), *GAME_CLIPS]
SCENES = [
    *GAME_CLIPS,
    *(
        f"gltf/{name}"
        for name in ("AnimatedMorphCube.glb", "MorphStressTest.gltf", "interpolation_test.gltf")
    ),
    *(
        f"blend/{name}.blend"
        for name in (
            "00_looping_animation",
            "03_all_animations",
            "26_nla_export_mode",
            "28_shapekeys_anim",
            "RobotExpressive",
        )
    ),
    "tracks/livelinkface_alex_rom_4.csv",
]
SHORT_RIGS = [name for name in RIGS if not any(long in name for long in ("06_13", "144_01"))]


def load_scene(path):
    (takes.load_face if path.suffix == ".csv" else takes.load)(path)
    return [curve for action in bpy.data.actions for curve in curves_in(action) if len(curve.keyframe_points)]


@pytest.mark.parametrize("name", RIGS)
def test_curves_keep_the_bound_and_do_not_swing(shared, name):
    curves = curves_of(takes.load(shared / "data" / name))
    frames = takes.frames_of(curves)
    before = sample(curves, frames)
    simplify(measure="CURVE", max_error=0.003, key_times="CURVE")
    assert np.abs(sample(curves, frames) - before).max() <= 0.003
    assert max(map(swing, before, sample(curves, frames[:-1] + 0.5))) <= 2 * 0.003


@pytest.mark.parametrize("name", SHORT_RIGS)
@pytest.mark.parametrize("key_times", ["PROPERTY", "CURVE", "POSE"])
def test_rigs_keep_the_bound_and_do_not_swing(shared, name, key_times):
    rig = takes.load(shared / "data" / name)
    frames = takes.frames_of(curves_of(rig))
    before, halfway = rig_points(rig, frames), rig_points(rig, frames[:-1] + 0.5)
    bound = np.ptp(before[0], axis=(0, 1)).max() / 360
    report = report_of(max_distance=bound, skin_distance=0.03, key_times=key_times)
    assert distances(rig_points(rig, frames), before).max() <= bound
    assert report.keys_after < report.keys_before or key_times == "POSE"
    assert not report.notes
    # Halfway between two frames, no point is further from their middle than the source's own path takes it.
    middle = (before[1:] + before[:-1]) / 2
    bends = np.pad(np.linalg.norm(np.diff(before, 2, axis=0), axis=-1), ((1, 1), (0, 0), (0, 0)), mode="edge")
    allowed = (
        np.maximum(distances(before[1:], middle), distances(halfway, middle))
        + np.maximum(bends[1:], bends[:-1]) / 4
    )
    assert (distances(rig_points(rig, frames[:-1] + 0.5), middle) - allowed).max() <= 2 * bound


@pytest.mark.parametrize("name", SCENES)
def test_whole_files_with_default_settings(shared, name):
    curves = load_scene(shared / "data" / name)
    frames = [np.union1d(takes.frames_of([curve]), scenes.key_frames(curve)) for curve in curves]
    before, counts = list(map(sample, curves, frames)), [len(curve.keyframe_points) for curve in curves]
    rigs = [
        obj
        for obj in bpy.context.scene.objects
        if obj.pose and obj.animation_data and obj.animation_data.action
    ]
    points = [rig_points(rig, takes.frames_of(curves_of(rig)), skin=0) for rig in rigs]
    report = report_of(scope="ALL_ACTIONS")
    assert all(len(curve.keyframe_points) <= count for curve, count in zip(curves, counts, strict=True))
    assert all(error.largest <= error.bound for error in report.errors)
    assert not [note for note in report.notes if "could not be kept" in note]
    for curve, own, values in zip(curves, frames, before, strict=True):
        if curve.data_path.endswith("value"):
            assert np.abs(sample(curve, own) - values).max() <= 0.005 * np.ptp(values) + 2e-6
    for rig, own in zip(rigs, points, strict=True):
        ends = [
            rig.matrix_world @ end for bone in rig.data.bones for end in (bone.head_local, bone.tail_local)
        ]
        moved = distances(rig_points(rig, takes.frames_of(curves_of(rig)), skin=0), own)
        assert moved.max() <= np.linalg.norm(np.ptp(ends, axis=0)) / 600


@pytest.mark.parametrize("name", SCENES)
def test_whole_files_curve_by_curve(shared, name):
    curves = load_scene(shared / "data" / name)
    frames = [np.union1d(takes.frames_of([curve]), scenes.key_frames(curve)) for curve in curves]
    before = list(map(sample, curves, frames))
    simplify(scope="ALL_ACTIONS", measure="CURVE")
    assert (
        max(
            np.abs(sample(*pair) - values).max() for *pair, values in zip(curves, frames, before, strict=True)
        )
        <= 0.001
    )


@pytest.mark.parametrize(
    "name", ["gltf/Fox.glb", "gltf/interpolation_test.gltf", "blend/RobotExpressive.blend"]
)
@pytest.mark.parametrize("operator", ["fit_bspline", "interpolate"])
def test_the_other_operators_run_on_whole_files(shared, name, operator):
    curves = load_scene(shared / "data" / name)
    call(operator, scope="ALL_ACTIONS", **THINNING[operator])
    assert np.isfinite(sample(curves, np.arange(30))).all()


def test_feet_stay_planted_in_a_walk(shared):
    keys = []
    for hold in (False, True):
        bpy.ops.wm.read_homefile(use_empty=True)
        rig = takes.load(shared / "data/mocap/cmu_12_01.bvh")
        frames = takes.frames_of(curves_of(rig))
        feet = [
            index for index, bone in enumerate(rig.pose.bones) if "Foot" in bone.name or "Toe" in bone.name
        ]
        before = rig_points(rig, frames)[:, feet]
        keys.append(report_of(max_distance=0.005, skin_distance=0.03, hold_contacts=hold).keys_after)
    # Planted: slower than 15 cm/s over a tenth of a second, at 120 frames a second.
    planted = distances(before[12:], before[:-12]) < 0.015
    planted[:2] = False
    assert planted.mean() > 0.25
    assert distances(rig_points(rig, frames)[:, feet], before)[6:-6][planted].max() <= 0.001
    assert keys[1] <= 1.4 * keys[0]
