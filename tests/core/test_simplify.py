import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import CubicSpline

from keyspline.core import simplify
from keyspline.core.reduction.band import Band, pack_band
from support.curves import KINDS, generate, swing

HANDLES = ["SMOOTH", "FREE", "AUTO"]


def sampled_keys(frames, frames_per_radian, tolerance):
    """Keys that a sine needs if they lie on it with its own slopes: the error is h^4 / 384."""
    return frames / (frames_per_radian * (384 * tolerance) ** 0.25)


@settings(max_examples=250)
@given(
    kind=st.sampled_from(KINDS),
    count=st.sampled_from([1, 2, 3, 4, 5, 7, 12, 40, 150]),
    seed=st.integers(0, 10**6),
    scale=st.sampled_from([1.0, 1e-9, 1e9, 1e-200, 1e200]),
    share=st.sampled_from([1e-18, 1e-6, 1e-3, 1e-2, 0.3]),
    handles=st.sampled_from(HANDLES),
    effort=st.sampled_from(["FAST", "FAST", "BEST"]),
)
def test_the_four_promises(kind, count, seed, scale, share, handles, effort):
    times, values, tolerance = np.arange(count) - 7.0, generate(kind, count, seed) * scale, share * scale
    keys = simplify(times, values, tolerance, handles=handles, effort=effort)
    assert np.abs(keys(times) - values).max() <= tolerance
    assert swing(values, keys(times[:-1] + 0.5)) <= 2 * tolerance + 1e-13 * scale
    assert np.isin(keys.times, times).all()
    np.testing.assert_allclose(keys.handle_right[:-1, 0], keys.times[:-1] + np.diff(keys.times) / 3)
    assert len(keys) <= count


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), handles=st.sampled_from(HANDLES), dimensions=st.integers(1, 6))
def test_uneven_vectors_keep_each_bound(seed, handles, dimensions):
    random = np.random.default_rng(seed)
    chosen = np.sort(random.choice(300, 120, replace=False))
    values = np.stack([generate(KINDS[k % 5], 300, seed + k)[chosen] for k in range(dimensions)], axis=1)
    times, tolerance = chosen * 0.2 + 1e5, random.uniform(0.002, 0.05, dimensions)
    keys = simplify(times, values, tolerance, handles=handles)
    assert (np.abs(keys(times) - values) <= tolerance).all()
    assert keys.handle_left.shape == (len(keys), dimensions, 2)


@pytest.mark.parametrize("handles", ["SMOOTH", "FREE"])
def test_one_cubic_needs_two_keys(handles):
    t = np.linspace(-1, 2, 400)
    assert len(simplify(t, t**3 - t, 1e-9, handles=handles)) == 2


def test_dimensions_can_have_their_own_keys():
    t = np.arange(200.0)
    values = np.stack([np.sin(t / 9), t / 50], axis=1)
    wave, line = simplify(t, values, 0.01, key_times="CURVE")
    assert len(line) == 2 < len(wave)
    assert np.abs(wave(t) - values[:, 0]).max() <= 0.01


def test_a_still_curve_needs_one_key():
    keys = simplify(np.arange(50), 2 + 1e-7 * np.sin(np.arange(50)), 1e-3)
    assert len(keys) == 1
    assert keys(1000.0) == 2


def test_smooth_motion_gets_aligned_handles_and_no_crowded_keys():
    t = np.arange(400.0)
    keys = simplify(t, np.sin(t / 15), 1e-3)
    np.testing.assert_allclose(keys.slopes_in, keys.slopes_out)
    assert np.diff(keys.times).min() > 2
    assert len(keys) < sampled_keys(400, 15, 1e-3)


def test_automatic_keys_are_the_c2_spline_through_their_values():
    t = np.arange(300.0)
    keys = simplify(t, np.sin(t / 15), 2e-3, handles="AUTO")
    assert keys.automatic.all()
    np.testing.assert_allclose(keys(t), CubicSpline(keys.times, keys.values, bc_type="clamped")(t), atol=1e-9)
    # Flat end handles on a sloping curve cost a few keys at each end.
    assert len(keys) < 2 * sampled_keys(300, 15, 2e-3)


def test_more_freedom_and_more_effort_each_save_keys():
    t, values = np.arange(900), generate("noisy", 900, 3)
    fast = len(simplify(t, values, 0.02))
    assert len(simplify(t, values, 0.02, effort="BEST")) < fast
    assert len(simplify(t, values, 0.02, handles="FREE")) < fast


def test_a_curve_longer_than_a_chunk_keeps_the_bound():
    t = np.arange(300_000.0)
    values = np.sin(t / 300) + np.sin(t / 77)
    keys = simplify(t, values, 1e-3)
    assert np.abs(keys(t) - values).max() <= 1e-3
    assert len(keys) < 4000


def test_derivatives():
    t = np.linspace(0, 1, 50)
    keys = simplify(t, t**3, 1e-9)
    assert [keys(0.5, nu) for nu in range(4)] == pytest.approx([0.125, 0.75, 3, 6])
    assert keys(2.0, 1) == 0


@pytest.mark.parametrize(
    ("times", "values", "max_error", "options", "named"),
    [
        ([0, 1, 2], [0, np.nan, 1], 0.1, {}, r"values\[1\] is nan"),
        ([0, np.inf, 2], [0, 1, 1], 0.1, {}, r"times\[1\] is inf"),
        ([0, 2, 1], [0, 1, 1], 0.1, {}, "times must increase"),
        ([0, 1, 1], [0, 1, 1], 0.1, {}, "times must increase"),
        ([0, 1, 2], [0, 1], 0.1, {}, "values must have shape"),
        ([[0, 1]], [0, 1], 0.1, {}, "times must have shape"),
        ([], [], 0.1, {}, "times has 0"),
        ([0, 1], [0, 1], 0, {}, "max_error must be above zero"),
        ([0, 1], [0, 1], -1, {}, "max_error must be above zero"),
        ([0, 1], [0, 1], np.nan, {}, "max_error must be finite"),
        ([0, 1], [0, 1], [1, 2, 3], {}, "max_error must be a number"),
        ([0, 1], [0, 1], 1, {"handles": "round"}, "handles must be one of"),
    ],
)
def test_bad_arguments_are_named(times, values, max_error, options, named):
    with pytest.raises(ValueError, match=named):
        simplify(times, values, max_error, **options)


def test_the_infinite_band_of_a_curve_that_moves_nothing_packs_without_nan():
    widths = np.array([0.1, np.inf])[:, None, None] * np.ones(5)
    with np.errstate(invalid="raise"):
        halfway = Band(-widths[..., 1:], widths[..., 1:])
        packed = pack_band(np.arange(5.0), Band(-widths, widths), halfway, np.arange(5))
    assert not packed.centre.any() and not packed.inverse_tolerance[1].any()
