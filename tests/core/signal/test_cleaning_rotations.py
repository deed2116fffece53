import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.transform import Rotation

from keyspline.core.base.rotations import continuous, nearest_notation, to_quaternions, turns_between
from support.cleaning import clean_properties

FRAMES = np.arange(241.0)
PHASE = 2 * np.pi * FRAMES / 240
NOISE = 0.01
ORDERS = ["XYZ", "XZY", "YXZ", "YZX", "ZXY", "ZYX"]
MODES = ["QUATERNION", "AXIS_ANGLE", "XYZ", "ZYX"]
TUMBLE = Rotation.from_euler("xyz", np.column_stack([np.sin(PHASE), 0.7 * np.cos(2 * PHASE), PHASE]))


def written(mode, rotations):
    """Continuous values in a mode of Blender's, by way of SciPy."""
    if mode == "QUATERNION":
        values = np.roll(rotations.as_quat(), 1, axis=1).T
    elif mode == "AXIS_ANGLE":
        values = np.vstack([rotations.magnitude(), rotations.as_rotvec().T])
    else:
        values = rotations.as_euler(mode.lower()).T[[mode.index(axis) for axis in "XYZ"]]
    return continuous(mode, values)


def noise(seed=0):
    return np.random.default_rng(seed).normal(scale=NOISE, size=(len(FRAMES), 3))


def errors(mode, values, truth):
    return np.linalg.norm(turns_between(to_quaternions(mode, values), written("QUATERNION", truth)), axis=0)


def clean(mode, values, jitter=1.0, loop=False):
    return clean_properties(FRAMES, [(mode, values)], jitter=jitter, spikes=True, loop=loop)[0]


@pytest.mark.parametrize("mode", [*ORDERS, "AXIS_ANGLE"])
def test_notation_survives_a_round_trip(mode):
    values = continuous(mode, np.random.default_rng(0).uniform(-9, 9, (3 if mode in ORDERS else 4, 50)))
    if mode in ORDERS:
        values["XYZ".index(mode[1]), :2] = np.pi / 2, -np.pi / 2
    assert_allclose(nearest_notation(mode, to_quaternions(mode, values), values), values, atol=1e-6)


@pytest.mark.parametrize("mode", MODES)
def test_every_mode_gives_the_same_rotations(mode):
    noisy = TUMBLE * Rotation.from_rotvec(noise())
    values = clean(mode, written(mode, noisy)).values
    quaternions = clean("QUATERNION", written("QUATERNION", noisy)).values
    assert_allclose(np.linalg.norm(quaternions, axis=0), 1, atol=1e-12)
    assert np.abs(turns_between(to_quaternions(mode, values), quaternions)).max() < 1e-6
    assert errors(mode, values, TUMBLE).mean() < 0.8 * NOISE


def test_gimbal_lock():
    angles = np.column_stack([0.3 * PHASE, np.pi / 2 + 0.05 * np.sin(PHASE), 0 * PHASE + 0.2])
    truth = Rotation.from_euler("xyz", angles)
    cleaned = clean("XYZ", written("XYZ", truth * Rotation.from_rotvec(noise())))
    assert errors("XYZ", cleaned.values, truth).mean() < 0.6 * NOISE
    assert not cleaned.glitches.any()
    # Blender interpolates the angles, so the rotation must also be right between the frames.
    joined = continuous("XYZ", cleaned.values)
    halfway = (joined[:, 1:] + joined[:, :-1]) / 2
    assert errors("XYZ", halfway, truth[1:]).max() < 0.05


@pytest.mark.parametrize("jitter", [0, 1])
@pytest.mark.parametrize("mode", ["QUATERNION", "XYZ", "ZYX"])
def test_a_spike_that_was_taken_for_a_wrap(mode, jitter):
    turns = np.column_stack([0.3 * np.sin(PHASE), 0.2 + 0 * PHASE, 1 + PHASE / 2]) + 0.1 * noise(1)
    expected = written(mode, Rotation.from_euler("xyz", turns))
    turns[100, 2] += np.pi
    source = written(mode, Rotation.from_euler("xyz", turns))
    assert np.abs(source - expected)[:, -1].max() > 0.5
    cleaned = clean(mode, source, jitter)
    assert np.flatnonzero(cleaned.glitches).tolist() == [100]
    assert_allclose(cleaned.values, expected, atol=0.01)


@pytest.mark.parametrize("mode", MODES)
def test_without_jitter_only_glitches_change(mode):
    offsets = noise()
    offsets[80] += 0.5
    source = written(mode, TUMBLE * Rotation.from_rotvec(offsets)).astype(np.float32)
    assert np.flatnonzero((clean(mode, source, jitter=0).values != source).any(axis=0)).tolist() == [80]


@pytest.mark.parametrize("mode", ["QUATERNION", "XYZ", "ZYX"])
def test_a_hinge_stays_a_hinge_after_a_rest_pose(mode):
    vectors = np.outer(1 + 0.5 * np.sin(PHASE) + noise()[:, 0], [1, 0, 0])
    vectors[0] = 0, 0.3, 0.2
    source = written(mode, Rotation.from_rotvec(vectors))
    cleaned = clean(mode, source)
    assert_array_equal(cleaned.values[-2:], source[-2:])
    assert_array_equal(cleaned.values[:, 0], source[:, 0])
    assert np.diff(cleaned.values[:, 1:], 2).std() < 0.1 * np.diff(source[:, 1:], 2).std()


@pytest.mark.parametrize("mode", MODES)
def test_long_holds_stay_exact(mode):
    source = written(mode, TUMBLE * Rotation.from_rotvec(noise()))
    source[:, 100:160] = source[:, 100:101]
    assert_array_equal(clean(mode, source).values[:, 100:160], source[:, 100:160])


@pytest.mark.parametrize("spike", [0, 0.5])
@pytest.mark.parametrize("mode", MODES)
def test_a_loop_with_a_whole_turn(mode, spike):
    offsets = noise()
    offsets[0] = offsets[-1] = offsets[0] + spike
    source = written(mode, TUMBLE * Rotation.from_rotvec(offsets))
    values = clean(mode, source, loop=True).values
    quaternions = to_quaternions(mode, values)
    assert_allclose(quaternions[:, -1], -quaternions[:, 0], atol=1e-9)
    assert errors(mode, values, TUMBLE).max() < 2 * NOISE
    across = np.hstack([-quaternions[:, -3:-1], quaternions[:, :3]])
    assert np.abs(np.diff(across, 2)).max() < 1.5 * np.abs(np.diff(quaternions, 2)).max()


def test_joints_whose_noise_cancels_keep_cancelling():
    """Pairs of a slow parent and a fast child, whose sum is free of noise."""
    swing = 0.5 * np.sin(10 * PHASE)
    properties = []
    for seed in range(3):
        twitch = noise(seed)[:, 0]
        for angle in (twitch, swing - twitch):
            properties.append(("XYZ", np.array([angle, 0 * angle, 0 * angle])))
    results = clean_properties(FRAMES, properties, jitter=1, spikes=True)
    parent, child = results[0].values[0], results[1].values[0]
    alone = sum(clean(mode, values).values[0] for mode, values in properties[:2])
    assert parent.std() < 0.85 * NOISE
    left, left_alone = (np.diff(total - swing, 4)[10:-10].std() for total in (parent + child, alone))
    assert left < 0.3 * left_alone
