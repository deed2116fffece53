"""Plain curves: locations, scales and weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import PchipInterpolator
from scipy.signal import lfilter

from support.cleaning import clean_properties

FRAMES = np.arange(300.0)
WAVE = np.sin(FRAMES / 20)
NOISE = 0.01


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(scale=NOISE, size=shape or FRAMES.shape)


def clean(values, kind="LOCATION", times=FRAMES, jitter=1.0, spikes=True, loop=False):
    properties = [(kind, np.atleast_2d(values))]
    return clean_properties(times, properties, jitter=jitter, spikes=spikes, loop=loop)[0]


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_each_curve_gets_its_noise_estimated_and_removed():
    levels = np.array([[0.1], [1], [5]])
    cleaned = clean(WAVE + levels * noise(3, 300))
    assert all(rms(error) < 0.65 * NOISE for error in (cleaned.values - WAVE) / levels)
    assert not cleaned.glitches.any()


def test_correlated_noise_is_not_taken_for_motion():
    wander = lfilter([0.8], [1, -0.6], noise(3, 300))
    cleaned = clean(WAVE + wander)
    assert rms(cleaned.values - WAVE) < 0.72 * NOISE


def test_units_of_time_and_value_do_not_matter():
    source = WAVE + noise()
    scaled = clean(100 * source + 7, times=FRAMES / 120 + 3)
    assert_allclose(scaled.values, 100 * clean(source).values + 7, atol=1e-5)


def test_jitter_scales_the_smoothing():
    roughness = [rms(np.diff(clean(WAVE + noise(), jitter=amount).values, 3)) for amount in (0, 0.3, 1, 3)]
    assert (np.diff(roughness) < 0).all()


def test_uneven_times():
    times = np.cumsum(np.random.default_rng(1).uniform(0.2, 2, 300))
    times[150:] += 15
    truth = np.sin(times / 15) + times / 5
    source = truth + noise()
    source[70] += 0.5
    cleaned = clean(source, times=times)
    assert np.flatnonzero(cleaned.glitches).tolist() == [70]
    assert rms(cleaned.values - truth) < 0.55 * NOISE


@pytest.mark.parametrize("length", [1, 2, 3, 4])
def test_glitches_are_repaired(length):
    source = WAVE + noise()
    source[100 : 100 + length] += 0.4
    cleaned = clean(source)
    assert np.flatnonzero(cleaned.glitches).tolist() == list(range(100, 100 + length))
    assert np.abs(cleaned.values - WAVE).max() < 2 * NOISE


def test_without_jitter_only_glitches_change():
    source = WAVE + noise()
    source[[1, 100, 298]] += 0.5
    cleaned = clean(source, jitter=0)
    assert np.flatnonzero(cleaned.values[0] != source).tolist() == [1, 100, 298]
    assert np.abs(cleaned.values - WAVE).max() < 4 * NOISE
    assert_array_equal(clean(source, jitter=0, spikes=False).values[0], source)


@pytest.mark.parametrize("step", [0, 149, 298])
def test_cuts_are_kept(step):
    truth = WAVE + (step < FRAMES)
    cleaned = clean(truth + noise())
    assert not cleaned.glitches.any()
    assert np.abs(cleaned.values - truth).max() < 2.5 * NOISE


def test_a_small_jump_is_a_cut_if_the_whole_rig_jumps():
    heights = [1, 1, 1, 1, 0.03]
    sources = [WAVE + height * (FRAMES > 0) + noise(3, 300, seed=i) for i, height in enumerate(heights)]
    results = clean_properties(FRAMES, [("LOCATION", source) for source in sources], jitter=1, spikes=True)
    for source, cleaned in zip(sources, results, strict=True):
        assert_array_equal(cleaned.values[:, 0], source[:, 0])


def test_a_bouncing_ball_keeps_its_corners():
    phase = FRAMES % 40 / 40
    truth = 4 * phase * (1 - phase)
    cleaned = clean(truth + 0.5 * noise())
    assert not cleaned.glitches.any()
    assert rms(cleaned.values - truth) < 0.4 * NOISE
    assert abs(cleaned.values[0, phase == 0].mean()) < 0.5 * NOISE


def test_holds_stay_exact_even_with_a_spike_on_them():
    source = WAVE + noise()
    source[100:160] = source[100]
    source[130] += 1
    cleaned = clean(source)
    assert_array_equal(cleaned.values[0, 100:160], source[100])
    assert rms((cleaned.values[0] - WAVE)[:100]) < 0.6 * NOISE


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("blink", [[0.75, 0.75], [0.5, 1, 0.5], [1, 1, 1], [0.6, 1, 0.8, 0.5, 0.3, 0.1]])
def test_blinks_are_motion(blink, level):
    truth = np.zeros(300)
    for start in (50, 120, 200):
        truth[start : start + len(blink)] = blink
    source = np.clip(truth + level * noise(), 0, 1)
    cleaned = clean(source, "OTHER")
    assert not cleaned.glitches.any()
    assert np.abs(cleaned.values - truth).max() <= 4 * level * NOISE + 1e-9
    assert cleaned.values.min() >= 0 and cleaned.values.max() <= 1


KEY_TIMES, KEY_VALUES = np.arange(0, 301, 6), np.random.default_rng(2).normal(size=51)
CLEAN_CURVES = {
    "eased": PchipInterpolator(KEY_TIMES, KEY_VALUES)(FRAMES),
    "linear": np.interp(FRAMES, KEY_TIMES, KEY_VALUES),
    "stepped": KEY_VALUES[(FRAMES // 6).astype(int)],
    "on twos": np.sin(FRAMES // 2 / 5),
    "fast": np.sin(FRAMES),
    "bounce": np.abs(np.sin(FRAMES / 7)),
    "sawtooth": FRAMES % 17,
}


@pytest.mark.parametrize("name", CLEAN_CURVES)
def test_clean_curves_are_left_alone(name):
    source = CLEAN_CURVES[name]
    cleaned = clean(source)
    assert not cleaned.glitches.any()
    assert np.abs(cleaned.values - source).max() < 0.002 * np.ptp(source)


@pytest.mark.parametrize("travel", [0, 5])
@pytest.mark.parametrize("spike", [0, 1])
def test_a_loop_does_not_depend_on_where_its_seam_is(travel, spike):
    times = np.arange(121.0)
    cycle = np.sin(2 * np.pi * times[:-1] / 120) + noise(120)
    cycle[0] += spike

    def cleaned_from(start):
        rolled = np.roll(cycle, -start)
        source = np.append(rolled, rolled[0]) + travel * times / 120
        cleaned = clean(source, times=times, loop=True)
        assert cleaned.values[0, -1] - cleaned.values[0, 0] == pytest.approx(travel, abs=1e-12)
        assert cleaned.glitches[:-1].sum() == spike
        return np.roll((cleaned.values[0] - travel * times / 120)[:-1], start)

    assert_allclose(cleaned_from(0), cleaned_from(50), atol=0.2 * NOISE)


@pytest.mark.parametrize("loop", [False, True])
@pytest.mark.parametrize("count", [12, 13, 14, 20])
def test_any_length_and_kind(count, loop):
    kinds = {"LOCATION": 3, "SCALE": 3, "OTHER": 1, "QUATERNION": 4, "AXIS_ANGLE": 4, "ZYX": 3}
    properties = [(kind, 0.5 + noise(size, count, seed=size)) for kind, size in kinds.items()]
    copies = [values.copy() for _, values in properties]
    results = clean_properties(FRAMES[:count], properties, jitter=1, spikes=True, loop=loop)
    for (_, values), copy, cleaned in zip(properties, copies, results, strict=True):
        assert_array_equal(values, copy)
        assert cleaned.values.shape == values.shape and np.abs(cleaned.values - values).max() < 0.2
        assert cleaned.glitches.shape == (count,)


def test_real_blinks_keep_their_height(shared):
    path = shared / "data" / "tracks" / "livelinkface_alex_rom_4.csv"
    source = np.loadtxt(path, delimiter=",", skiprows=1, usecols=2)
    cleaned = clean(source, "OTHER", times=np.arange(len(source)))
    assert np.abs(cleaned.values[0] - source)[source > 0.5].max() < 0.05
    assert cleaned.values.min() >= 0
