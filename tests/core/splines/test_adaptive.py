import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline, make_lsq_spline, splrep

from keyspline.core.splines.adaptive import Trial
from keyspline.core.splines.bspline import fit_bspline

pytestmark = pytest.mark.filterwarnings("error")


def adaptive(times, values, count, **options):
    return fit_bspline(times, values, control_points=count, knots="adaptive", **options)


def ratios_to_fitpack(times, values, uniform_count):
    """RMS and largest error over those of a least-squares fit on FITPACK's knots, which beats its own."""
    target = fit_bspline(times, values, control_points=uniform_count).rms_error ** 2 * len(times)
    knots = splrep(times, values, s=target / 2)[0]
    theirs = np.abs(make_lsq_spline(times, values, knots)(times) - values)
    fit = adaptive(times, values, len(knots) - 4)
    return fit.rms_error / np.sqrt(np.mean(theirs**2)), fit.max_error / theirs.max()


def wander(count, seed=0):
    return np.arange(float(count)), np.random.default_rng(seed).normal(size=(count, 2)).cumsum(axis=0)


@pytest.mark.parametrize("uniform_count", [12, 40, 120])
@pytest.mark.parametrize("peak", [lambda x: np.exp(-np.abs(x)), lambda x: 1 / (1 + x**2)])
def test_beats_fitpack_on_a_sharp_peak(peak, uniform_count):
    times = np.linspace(0, 1, 500)
    assert max(ratios_to_fitpack(times, peak((times - 0.37) / 0.01) + np.sin(5 * times), uniform_count)) < 1


def test_beats_fitpack_on_mocap(shared):
    ratios = []
    for path in sorted((shared / "data" / "mocap").glob("*.bvh")):
        channels = np.loadtxt(path.read_text().split("Frame Time:")[1].splitlines()[1:401])
        moving = channels[:, channels[1:].std(axis=0) > 0.01]
        times = np.arange(float(len(moving)))
        ratios += [ratios_to_fitpack(times, curve, 25) for curve in moving.T[::16]]
    rms, largest = np.transpose(ratios)
    assert rms.max() < 1
    # Least squares does not minimise the largest error, so that is held over the curves together.
    assert np.median(largest) < 1


def test_beats_fitpack_with_hundreds_of_control_points():
    times, values = wander(3000)
    assert ratios_to_fitpack(times, values[:, 0], 200)[0] < 1


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_finds_the_knots_of_a_spline(degree):
    times, breaks = np.arange(301.0), np.array([0, 40.3, 71.7, 180.5, 230.2, 300])
    points = np.random.default_rng(1).normal(size=(degree + 5, 3))
    values = BSpline(np.pad(breaks, degree, mode="edge"), points, degree)(times)
    assert_allclose(adaptive(times, values, degree + 5, degree=degree).breaks, breaks, atol=1e-3)


@pytest.mark.parametrize("degree", [1, 2, 3, 6])
def test_the_gradient_and_removal_costs_match_refitting(degree):
    trial = Trial(*wander(200), np.array([0, 20.5, 33.2, 90.7, 140.1, 170.9, 199]), degree)
    nudges = 1e-4 * np.eye(7)[1:-1]
    slopes = [
        (trial.refitted(trial.breaks + nudge).error - trial.refitted(trial.breaks - nudge).error) / 2e-4
        for nudge in nudges
    ]
    assert_allclose(-2 * trial.gauss_newton()[1], slopes, rtol=1e-4)
    without = [trial.refitted(np.delete(trial.breaks, knot)).error for knot in range(1, 6)]
    assert_allclose(trial.error + trial.removal_costs(), without, rtol=1e-8)


def test_is_deterministic_and_free_of_units():
    times, values = wander(300)
    breaks = adaptive(times, values, 20).breaks
    assert_array_equal(adaptive(times, values, 20).breaks, breaks)
    assert_array_equal(adaptive(times * 2.0**-40, values * 2.0**30, 20).breaks, breaks * 2.0**-40)


@pytest.mark.parametrize("slope", [0, 1])
def test_data_that_need_no_knots_get_even_ones(slope):
    times = np.arange(101.0)
    assert_allclose(adaptive(times, 3 + slope * times, 13).breaks, np.linspace(0, 100, 11))


def test_bridges_a_gap_in_the_samples():
    times = np.r_[0:100, 400:500] / 100
    assert adaptive(times, np.sin(times), 20).max_error < 1e-4


@pytest.mark.parametrize("degree", [2, 3, 5])
def test_does_not_swing_between_samples_after_a_stray_first_one(degree):
    times, values = wander(120)
    values[0] += 100
    fit = adaptive(times, values, 60, degree=degree, pin_ends=True)
    assert_array_equal(fit.control_points[[0, -1]], values[[0, -1]])
    assert_allclose(fit(times[1:-1] + 0.5), (values[1:-1] + values[2:]) / 2, atol=5)


def test_long_data_are_searched_thinned_and_fitted_whole():
    times = np.linspace(-1, 1, 50_000)
    values = 1 / (1 + (30 * times) ** 2)
    fit = adaptive(times, values, 15)
    assert len(fit.errors) == len(times)
    assert fit.rms_error < fit_bspline(times, values, control_points=60).rms_error
