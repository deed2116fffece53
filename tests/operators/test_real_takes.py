"""The promises on real files, checked through Blender's evaluation alone."""

import bpy
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from keyspline.core import fit_bspline, fit_quaternions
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
# Keyed by hand, with no key to spare.
SPARSE = [
    f"blend/{name}.blend" for name in ("00_looping_animation", "26_nla_export_mode", "28_shapekeys_anim")
]


def cases(names):
    """Two short takes try each Blender's BVH importer. The others differ only in their motion."""
    extra = {f"mocap/{name}.bvh" for name in MOCAP if name not in ("cmu_49_04", "cmu_102_01")}
    return [pytest.param(name, marks=[pytest.mark.matrix] if name in extra else []) for name in names]


def keys_in_file():
    return sum(scenes.count_keys(curves_in(action)) for action in bpy.data.actions)


def load_scene(path):
    (takes.load_face if path.suffix == ".csv" else takes.load)(path)
    return [curve for action in bpy.data.actions for curve in curves_in(action) if len(curve.keyframe_points)]


@pytest.mark.parametrize("name", cases(RIGS))
def test_curves_keep_the_bound_and_do_not_swing(shared, name):
    curves = curves_of(takes.load(shared / "data" / name))
    frames = takes.frames_of(curves)
    before, keys = sample(curves, frames), scenes.count_keys(curves)
    simplify(measure="CURVE", max_error=0.003, key_times="CURVE")
    assert scenes.count_keys(curves) < keys
    assert np.abs(sample(curves, frames) - before).max() <= 0.003
    assert max(map(swing, before, sample(curves, frames[:-1] + 0.5))) <= 2 * 0.003


@pytest.mark.parametrize("name", cases(SHORT_RIGS))
@pytest.mark.parametrize("key_times", ["PROPERTY", "CURVE", "POSE"])
def test_rigs_keep_the_bound_and_do_not_swing(shared, name, key_times):
    rig = takes.load(shared / "data" / name)
    frames = takes.frames_of(curves_of(rig))
    before, halfway = rig_points(rig, frames), rig_points(rig, frames[:-1] + 0.5)
    bound = np.ptp(before[0], axis=(0, 1)).max() / 360
    keys = keys_in_file()
    report = report_of(max_distance=bound, skin_distance=0.03, key_times=key_times)
    assert distances(rig_points(rig, frames), before).max() <= bound
    assert report.keys_before - report.keys_after == keys - keys_in_file()
    assert keys_in_file() < keys
    moving = [curve for curve in curves_of(rig) if np.ptp(sample(curve, frames[1:-1])) > 0]
    assert key_times != "POSE" or len({tuple(scenes.key_frames(curve)) for curve in moving}) == 1
    assert not report.notes
    # Halfway between two frames, no point is further from their middle than the source's own path takes it.
    middle = (before[1:] + before[:-1]) / 2
    bends = np.pad(np.linalg.norm(np.diff(before, 2, axis=0), axis=-1), ((1, 1), (0, 0), (0, 0)), mode="edge")
    allowed = (
        np.maximum(distances(before[1:], middle), distances(halfway, middle))
        + np.maximum(bends[1:], bends[:-1]) / 4
    )
    assert (distances(rig_points(rig, frames[:-1] + 0.5), middle) - allowed).max() <= 2 * bound


@pytest.mark.parametrize("name", cases(name for name in RIGS if name not in SHORT_RIGS))
@pytest.mark.parametrize(("handles", "share"), [("SMOOTH", 1 / 3), ("AUTO", 1 / 2)])
def test_long_rigs_are_mended_without_giving_up_their_savings(shared, name, handles, share):
    rig = takes.load(shared / "data" / name)
    frames, keys = takes.frames_of(curves_of(rig)), scenes.count_keys(curves_of(rig))
    bound = default_distance(rig)
    # The default skin distance is ten times the default bound.
    before = rig_points(rig, frames, skin=10 * bound)
    report = report_of(handles=handles)
    assert distances(rig_points(rig, frames, skin=10 * bound), before).max() <= bound
    assert scenes.count_keys(curves_of(rig)) < share * keys
    assert not report.notes
    assert all(error.largest <= error.bound for error in report.errors)
    assert report.keys_after < share * report.keys_before


def slots_of(action):
    """The curves of each slot, with its index."""
    if not hasattr(action, "slots"):
        return [(0, list(action.fcurves))]
    bags = [bag for layer in action.layers for bag in layer.strips[0].channelbags]
    return [(list(action.slots).index(bag.slot), list(bag.fcurves)) for bag in bags]


def play_clip(action, slot, curves):
    """The armature that has the clip's bones, and its points while that clip alone plays."""
    bones = {curve.data_path.split('"')[1] for curve in curves if curve.data_path.startswith("pose.bones")}
    rigs = [obj for obj in bpy.context.scene.objects if obj.pose]
    rig = max(rigs, key=lambda obj: (len(bones & set(obj.pose.bones.keys())), obj.animation_data is not None))
    data = rig.animation_data_create()
    before, pose = data.action, [bone.matrix_basis.copy() for bone in rig.pose.bones]
    held_slot, held_nla, data.use_nla = getattr(data, "action_slot", None), data.use_nla, False
    scenes.play(rig, action, slot)
    points = rig_points(rig, takes.frames_of(curves), skin=0)
    data.action, data.use_nla = before, held_nla
    if held_slot:
        data.action_slot = held_slot
    for bone, matrix in zip(rig.pose.bones, pose, strict=True):
        bone.matrix_basis = matrix
    return rig, points


def plays_action(obj):
    return bool(obj.animation_data and obj.animation_data.action)


def path_of(obj):
    return scenes.matrices(obj, takes.frames_of(curves_of(obj)))[..., :3, 3]


def default_distance(rig):
    ends = [rig.matrix_world @ end for bone in rig.data.bones for end in (bone.head_local, bone.tail_local)]
    skins = [obj for obj in bpy.data.objects if obj.find_armature() == rig]
    ends += [obj.matrix_world @ vertex.co for obj in skins for vertex in obj.data.vertices]
    return np.linalg.norm(np.ptp(ends, axis=0)) / 600


def default_tolerances_used(path, before, after):
    """The largest error of one property (components, frames) outside a rig, in default tolerances."""
    noise = 4e-6 * max(1, np.abs(before).max())
    if path == "location":
        return distances(before.T, after.T).max() / max(np.ptp(before, axis=1).max() / 600, noise)
    if path == "rotation_quaternion":
        first, second = (Rotation.from_quat(np.roll(each.T, -1, axis=1)) for each in (before, after))
    elif path == "rotation_euler":
        first, second = (
            Rotation.from_euler("xyz", np.pad(each, ((0, 3 - len(each)), (0, 0))).T)
            for each in (before, after)
        )
    else:
        size = np.abs(before) if path == "scale" else np.ptp(before, axis=1, keepdims=True)
        size = np.maximum(size, path.startswith("key_blocks"))  # the slider's range
        return (np.abs(after - before) / np.maximum(0.005 * size, noise)).max()
    return (first.inv() * second).magnitude().max() / np.radians(0.5)


@pytest.mark.parametrize("name", SCENES)
def test_whole_files_with_default_settings(shared, name):
    curves = load_scene(shared / "data" / name)
    counts = [len(curve.keyframe_points) for curve in curves]
    # What hangs on an armature is measured with it, in the world.
    props = [obj for obj in bpy.context.scene.objects if obj.parent and obj.parent.pose and plays_action(obj)]
    paths = [path_of(obj) for obj in props]
    clips, properties = [], []
    for action in bpy.data.actions:
        for slot, own in slots_of(action):
            if any(own == curves_of(obj) for obj in props):
                continue
            if any(curve.data_path.startswith("pose.bones") for curve in own):
                clips.append((action, slot, own))
                continue
            for path in dict.fromkeys(curve.data_path for curve in own):
                group = [curve for curve in own if curve.data_path == path]
                frames = np.union1d(takes.frames_of(group), scenes.key_frames(group[0]))
                properties.append((path, group, frames, sample(group, frames)))
    points = [play_clip(*clip)[1] for clip in clips]

    report = report_of(scope="ALL_ACTIONS")
    assert all(len(curve.keyframe_points) <= count for curve, count in zip(curves, counts, strict=True))
    assert scenes.count_keys(curves) < sum(counts) or name in SPARSE
    assert all(error.largest <= error.bound for error in report.errors)
    assert not [note for note in report.notes if "could not be kept" in note]
    for path, group, frames, values in properties:
        assert default_tolerances_used(path, values, sample(group, frames)) <= 1, (
            group[0].id_data.name,
            path,
        )
    for obj, before in zip(props, paths, strict=True):
        assert distances(path_of(obj), before).max() <= default_distance(obj.parent), obj.name
    for clip, before in zip(clips, points, strict=True):
        rig, after = play_clip(*clip)
        assert distances(after, before).max() <= default_distance(rig), clip[0].name


@pytest.mark.parametrize("name", SCENES)
def test_whole_files_curve_by_curve(shared, name):
    curves = load_scene(shared / "data" / name)
    frames = [np.union1d(takes.frames_of([curve]), scenes.key_frames(curve)) for curve in curves]
    before, keys = list(map(sample, curves, frames)), scenes.count_keys(curves)
    simplify(scope="ALL_ACTIONS", measure="CURVE")
    assert scenes.count_keys(curves) < keys or name in SPARSE
    assert (
        max(
            np.abs(sample(*pair) - values).max() for *pair, values in zip(curves, frames, before, strict=True)
        )
        <= 0.001
    )


def largest_difference(group, times, values):
    """Of a property from `values` (times, components). A quaternion counts as the turn that it stands for."""
    played = sample(group, times).T
    if not group[0].data_path.endswith("quaternion"):
        return np.abs(played - values).max() / max(1, np.abs(values).max())
    return (Rotation.from_quat(played).inv() * Rotation.from_quat(values)).magnitude().max()


def assert_is_the_bspline(group, keys, times, values):
    """Says whether there was anything to check, as the next one does."""
    # Fewer samples than this get a spline of another size.
    if len(times) < 24:
        return False
    is_turn = group[0].data_path.endswith("quaternion")
    fit = (fit_quaternions if is_turn else fit_bspline)(
        times, values, control_points=12, snap_to=times[times % 1 == 0]
    )
    # Quaternions are baked to unit keys, which takes more of them and is not exact.
    assert largest_difference(group, times, fit(times)) < (np.radians(0.1) if is_turn else 1e-4)
    assert is_turn or all(len(curve.keyframe_points) <= 10 for curve in group)
    return True


def assert_passes_every_fourth_key(group, keys, times, values):
    kept = [sorted({*own[::4], own[-1]}) for own in keys]
    assert [scenes.key_frames(curve) for curve in group] == kept, group[0].data_path
    common = sorted(set(times).intersection(*kept))
    assert largest_difference(group, common, values[np.searchsorted(times, common)]) < 1e-5
    return kept != keys


@pytest.mark.parametrize(
    "name", ["gltf/Fox.glb", "gltf/interpolation_test.gltf", "blend/RobotExpressive.blend"]
)
@pytest.mark.parametrize("operator", ["fit_bspline", "interpolate"])
def test_the_other_operators_run_on_whole_files(shared, name, operator):
    curves = load_scene(shared / "data" / name)
    smooth, stepped = [], []
    for _, own in (slot for action in bpy.data.actions for slot in slots_of(action)):
        for path in dict.fromkeys(curve.data_path for curve in own):
            group = [curve for curve in own if curve.data_path == path]
            keys = [scenes.key_frames(curve) for curve in group]
            times = np.union1d(takes.frames_of(group), np.concatenate(keys))
            steps = group[0].keyframe_points[0].interpolation == "CONSTANT" or len(times) == 1
            (stepped if steps else smooth).append((group, keys, times, sample(group, times).T))
    call(operator, scope="ALL_ACTIONS", **THINNING[operator])
    assert np.isfinite(sample(curves, np.arange(30))).all()
    for group, _, times, values in stepped:
        assert largest_difference(group, times, values) < 1e-6
    check = assert_is_the_bspline if operator == "fit_bspline" else assert_passes_every_fourth_key
    assert sum(check(*each) for each in smooth) > 0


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
        dense = scenes.count_keys(curves_of(rig))
        simplify(max_distance=0.005, skin_distance=0.03, hold_contacts=hold)
        keys.append(scenes.count_keys(curves_of(rig)))
    # Planted: slower than 15 cm/s over a tenth of a second, at 120 frames a second.
    planted = distances(before[12:], before[:-12]) < 0.015
    planted[:2] = False
    assert planted.mean() > 0.25
    assert distances(rig_points(rig, frames)[:, feet], before)[6:-6][planted].max() <= 0.001
    assert keys[1] <= 1.4 * keys[0] < dense / 2


def test_a_toe_does_not_pop_as_it_leaves_the_ground(shared):
    path = shared / "data/mocap/cmu_12_01.bvh"
    rig = takes.load(path)
    takes.thin(rig, path, 30)
    frames, toe = np.arange(80, 92, 0.25), rig.pose.bones.find("LeftToeBase")
    before = rig_points(rig, frames)[:, toe, 0]
    simplify(max_distance=0.003)
    assert distances(rig_points(rig, frames)[:, toe, 0], before).max() <= 2 * 0.003
