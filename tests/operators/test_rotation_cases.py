import numpy as np
import pytest
from mathutils import Euler, Quaternion

from support import scenes
from support.running import THINNING, call, simplify
from support.scenes import add_object, angles, count_keys, key, key_frames, matrices, sample, snapshot, wobble

FRAMES = np.arange(1.0, 122)
HALVES = FRAMES[:-1] + 0.5
ANGLE = np.radians(0.5)
ORDERS = ["XYZ", "XZY", "YXZ", "YZX", "ZXY", "ZYX"]


def turn(angle, axis=(0, 0, 1)):
    axis = np.array(axis) / np.linalg.norm(axis)
    return np.vstack([np.cos(angle / 2), np.outer(axis, np.sin(angle / 2))])


def rotating(mode, values, name="Thing"):
    obj = add_object(name)
    obj.rotation_mode = mode
    path = {"QUATERNION": "rotation_quaternion", "AXIS_ANGLE": "rotation_axis_angle"}.get(
        mode, "rotation_euler"
    )
    return obj, key(obj, path, FRAMES, values, interpolation="LINEAR")


def simplify_and_check(obj, **properties):
    before = matrices(obj, FRAMES)
    simplify(**{"measure": "TRANSFORM", "max_angle": ANGLE} | properties)
    assert angles(before, matrices(obj, FRAMES)).max() <= ANGLE
    return before


def assert_no_spin_between_frames(obj, before):
    assert (angles(matrices(obj, HALVES), before[:-1]) <= angles(before[1:], before[:-1]) + 3 * ANGLE).all()


def test_two_full_turns_stay_two_with_unit_keys():
    obj, curves = rotating("QUATERNION", turn(np.linspace(0, 4 * np.pi, len(FRAMES))))
    simplify_and_check(obj)
    after = matrices(obj, FRAMES)
    assert angles(after[1:], after[:-1]).sum() == pytest.approx(4 * np.pi, rel=0.01)
    keys = scenes.sample(curves, scenes.key_frames(curves[0]))
    np.testing.assert_allclose(np.linalg.norm(keys, axis=0), 1, atol=1e-6)
    assert count_keys(curves) <= 4 * len(FRAMES) / 10


@pytest.mark.parametrize("key_times", ["PROPERTY", "CURVE", "POSE"])
@pytest.mark.parametrize("handles", ["SMOOTH", "AUTO"])
def test_negated_frames_cost_nothing(key_times, handles):
    smooth = turn(2 * np.sin(FRAMES / 30), (1, 2, 3))
    _, plain = rotating("QUATERNION", smooth, "Plain")
    obj, negated = rotating("QUATERNION", smooth * np.where((FRAMES >= 20) & (FRAMES < 40), -1, 1))
    before = simplify_and_check(obj, key_times=key_times, handles=handles)
    assert count_keys(negated) == count_keys(plain) < 100
    assert_no_spin_between_frames(obj, before)


@pytest.mark.parametrize("name", THINNING)
def test_every_operator_mends_signs_and_wraps(name):
    flipped, _ = rotating("QUATERNION", turn(FRAMES / 50) * np.where(FRAMES % 9 < 4, -1, 1), "Flipped")
    wrapped, _ = rotating("XYZ", np.outer([0, 0, 1], (FRAMES / 10 + np.pi) % (2 * np.pi) - np.pi))
    before = [matrices(obj, FRAMES) for obj in (flipped, wrapped)]
    call(name, **THINNING[name])
    for obj, own in zip((flipped, wrapped), before, strict=True):
        assert angles(own, matrices(obj, FRAMES)).max() <= ANGLE
        assert_no_spin_between_frames(obj, own)


@pytest.mark.parametrize("measure", ["TRANSFORM", "WORLD"])
def test_scaled_and_zero_quaternions_keep_the_pose_that_showed(measure):
    values = 3 * turn(FRAMES / 40, (1, 1, 0))
    values[:, 60] = 0
    obj, curves = rotating("QUATERNION", values)
    simplify_and_check(obj, measure=measure, max_distance=0.005, skin_distance=1)
    assert np.isfinite(sample(curves, HALVES)).all()
    assert count_keys(curves) < 60


@pytest.mark.parametrize("order", ORDERS)
def test_euler_wraps_and_gimbal_flips_become_continuous(order):
    middle = np.eye(3)["XYZ".index(order[1])] + 0.001
    spin = [Quaternion(middle, frame / 15).to_matrix() for frame in FRAMES]
    values = np.array([matrix.to_euler(order) for matrix in spin]).T
    assert np.abs(np.diff(values)).max() > 3
    obj, curves = rotating(order, values)
    before = simplify_and_check(obj)
    assert_no_spin_between_frames(obj, before)
    assert np.abs(np.diff(sample(curves, FRAMES))).max() < 1


def test_axis_angle_through_a_half_turn_and_the_identity():
    turns = [Euler((frame / 9 + 0.01, 0, 0)).to_quaternion().to_matrix().to_quaternion() for frame in FRAMES]
    obj, curves = rotating("AXIS_ANGLE", np.array([(each.angle, *each.axis) for each in turns]).T)
    assert_no_spin_between_frames(obj, simplify_and_check(obj))
    assert count_keys(curves) <= 16


def test_an_authored_spin_keeps_its_turns():
    _, dense = rotating("XYZ", np.outer([0, 0, 1], np.linspace(0, 10 * np.pi, len(FRAMES))))
    fast = key(add_object("Fast"), "rotation_euler", [1, 5, 9], [0, 16, 32], 2, "LINEAR")
    simplify(measure="TRANSFORM")
    assert dense[2].evaluate(FRAMES[-1]) == pytest.approx(10 * np.pi)
    assert len(key_frames(dense[2])) < 20
    assert fast.evaluate(9) == 32


@pytest.mark.parametrize("x", [0, 0.3])
def test_missing_components_use_the_property(x):
    obj = add_object()
    obj.rotation_mode, obj.rotation_quaternion = "QUATERNION", (1, x, 0, 0)
    values = turn(2 * np.sin(FRAMES / 20))
    curves = [key(obj, "rotation_quaternion", FRAMES, values[index], index) for index in (0, 3)]
    simplify_and_check(obj)
    assert count_keys(curves) < 50


def test_a_locked_component_stays_and_the_signs_with_it():
    obj, curves = rotating("QUATERNION", turn(FRAMES / 40, (1, 2, 3)) * np.where(FRAMES > 50, -1, 1))
    curves[1].lock = True
    locked = snapshot(curves[1:2])
    simplify_and_check(obj)
    assert snapshot(curves[1:2]) == locked
    assert len(key_frames(curves[0])) < 20


@pytest.mark.parametrize("key_times", ["PROPERTY", "CURVE"])
def test_distance_and_angle_are_true_ones(key_times):
    obj, _ = rotating("ZXY", wobble(FRAMES, 1, size=2, noise=0.001))
    moves = key(obj, "location", FRAMES, wobble(FRAMES, 2, noise=0.001))
    before = sample(moves, FRAMES)
    simplify_and_check(obj, max_distance=0.005, key_times=key_times)
    assert 0.003 < np.linalg.norm(sample(moves, FRAMES) - before, axis=0).max() <= 0.005
    assert (len({tuple(key_frames(curve)) for curve in moves}) == 1) == (key_times == "PROPERTY")
