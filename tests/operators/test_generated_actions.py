"""Seeded actions that mix everything: the bound holds, and what is out of scope is bit-identical."""

import functools

import numpy as np
import pytest
from mathutils import Euler, Quaternion

from support import scenes
from support.curves import KINDS, generate
from support.running import THINNING, call, report_of
from support.scenes import key, key_frames, sample, snapshot, snapshot_key

MODES = ["XYZ", "ZXY", "YZX", "QUATERNION", "AXIS_ANGLE"]
BOUND = 0.01


def random_rig(seed):
    random = np.random.default_rng(seed)
    rig = scenes.add_chain(3)
    for bone in rig.pose.bones:
        bone.rotation_mode = mode = random.choice(MODES)
        rotation = {"QUATERNION": "rotation_quaternion", "AXIS_ANGLE": "rotation_axis_angle"}.get(
            mode, "rotation_euler"
        )
        for name, size in (("location", 3), (rotation, 3 if len(mode) == 3 else 4)):
            count = random.choice([1, 2, 6, 40, 70])
            frames = random.integers(-5, 10) + np.arange(count) * random.choice([1, 1, 1, 0.4, 3])
            values = (
                np.array(
                    [generate(random.choice(KINDS[:5]), count, random.integers(10**6)) for _ in range(size)]
                )
                / 2
            )
            if mode == "QUATERNION" and size == 4:
                values[0] += 2
                values *= random.choice([1, -1], count, p=[0.95, 0.05]) / np.linalg.norm(values, axis=0)
            curves = key(bone, name, frames, values, interpolation=random.choice(["LINEAR", "BEZIER"]))
            decorate(curves, random)
    return rig, random


def decorate(curves, random):
    count = len(curves[0].keyframe_points)
    selected = (
        np.ones(count, bool) if random.random() < 0.6 else np.arange(count) // random.integers(2, 25) % 2 == 0
    )
    odd = {
        random.integers(count): random.choice(["CONSTANT", "BOUNCE", "SINE"])
        for _ in range(random.choice([0, 0, 4]))
    }
    modifier = random.choice(["", "", "", "", "NOISE", "CYCLES"])
    for curve in curves:
        curve.keyframe_points.foreach_set("select_control_point", selected.tolist())
        for index, interpolation in odd.items():
            curve.keyframe_points[index].interpolation = interpolation
        if modifier:
            curve.modifiers.new(modifier)
        curve.lock = random.random() < 0.08
        curve.extrapolation = random.choice(["CONSTANT", "LINEAR"], p=[0.85, 0.15])


def sample_times(curves):
    """Every whole frame, and the keys that all the curves share."""
    keys = [key_frames(curve) for curve in curves]
    frames = np.arange(np.ceil(min(map(min, keys))), max(map(max, keys)) + 1e-9)
    return np.union1d(functools.reduce(np.intersect1d, keys), frames[~inside_sign_flips(curves, frames)])


def inside_sign_flips(curves, frames):
    """The frames between two keys of opposite sign, where the source swings and the result must not."""
    inside = np.zeros(len(frames), bool)
    for w in (c for c in curves if c.data_path.endswith("quaternion") and c.array_index == 0):
        times = np.array(key_frames(w))
        values = np.array([[p.co.y for p in c.keyframe_points] for c in curves if c.data_path == w.data_path])
        flips = (values[:, 1:] * values[:, :-1]).sum(axis=0) < 0
        for start, end in zip(times[:-1][flips], times[1:][flips], strict=True):
            inside |= (frames > start) & (frames < end)
    return inside


def orientations(bone, curves, times):
    convert = {
        "QUATERNION": lambda v: Quaternion(v).normalized(),
        "AXIS_ANGLE": lambda v: Quaternion(v[1:], v[0]),
    }
    make = convert.get(bone.rotation_mode, lambda v: Euler(v, bone.rotation_mode))
    return np.array([make(values).to_matrix() for values in sample(curves, times).T])


def out_of_scope(curves):
    unselected = [
        [snapshot_key(p) for p in curve.keyframe_points if not p.select_control_point] for curve in curves
    ]
    return unselected, snapshot([curve for curve in curves if curve.lock])


@pytest.mark.parametrize("seed", range(60))
def test_the_bound_holds_and_the_rest_is_untouched(seed):
    rig, random = random_rig(seed)
    curves = scenes.curves_of(rig)
    measure = ["CURVE", "TRANSFORM", "WORLD"][seed % 3]
    properties = {curve.data_path: [c for c in curves if c.data_path == curve.data_path] for curve in curves}
    times = {path: sample_times(own) for path, own in properties.items()}
    rig_times = sample_times(curves)

    def observe():
        if measure == "WORLD":
            return {"": scenes.rig_points(rig, rig_times)}
        return {
            path: orientations(rig.path_resolve(path.rpartition(".")[0]), own, times[path])
            if measure == "TRANSFORM" and "rotation" in path
            else sample(own, times[path]).T
            for path, own in properties.items()
        }

    before, untouched, counts = observe(), out_of_scope(curves), [len(c.keyframe_points) for c in curves]
    source = snapshot(curves)
    key_times = str(random.choice(["PROPERTY", "CURVE", "POSE"]))
    report = report_of(
        scope="SELECTED_KEYS",
        measure=measure,
        key_times=key_times,
        handles=str(random.choice(["SMOOTH", "FREE", "AUTO"])),
        max_error=BOUND,
        max_distance=BOUND,
        max_angle=BOUND,
        skin_distance=0.03,
    )
    for path, after in observe().items():
        if measure == "CURVE":
            errors = np.abs(after - before[path])
        else:
            errors = (scenes.angles if "rotation" in path else scenes.distances)(after, before[path])
        assert errors.max() <= BOUND, path
    assert out_of_scope(curves) == untouched
    assert key_times == "POSE" or all(
        len(c.keyframe_points) <= n for c, n in zip(curves, counts, strict=True)
    )
    # Later cycles can play between a curve's own samples, and may have to be left alone.
    fractional = any(c.modifiers and c.modifiers[0].type == "CYCLES" for c in curves) and any(
        (np.array(key_frames(c)) % 1).any() for c in curves
    )
    left_alone = any("could not be kept" in note for note in report.notes)
    assert fractional or not left_alone
    assert snapshot(curves) != source or left_alone


@pytest.mark.parametrize("seed", range(100, 112))
@pytest.mark.parametrize("name", ["fit_bspline", "interpolate"])
def test_the_other_operators_leave_the_rest_untouched(seed, name):
    curves = scenes.curves_of(random_rig(seed)[0])
    untouched, source = out_of_scope(curves), snapshot(curves)
    loop = {"fit_bspline": {"knots": "PERIODIC"}, "interpolate": {"ends": "CLOSED"}}[name] if seed % 2 else {}
    call(name, scope="SELECTED_KEYS", degree=3 if seed % 3 else 5, **THINNING[name], **loop)
    assert snapshot(curves) != source
    assert out_of_scope(curves) == untouched
    assert np.isfinite(sample(curves, np.arange(-10, 220))).all()


def test_the_same_input_gives_the_same_keys():
    results = []
    for _ in range(2):
        rig, _ = random_rig(7)
        source = snapshot(scenes.curves_of(rig))
        call("simplify")
        results.append(snapshot(scenes.curves_of(rig)))
    assert results[0] == results[1] != source
