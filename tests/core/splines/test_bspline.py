import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import BSpline, PPoly, make_lsq_spline
from scipy.linalg import null_space

from keyspline.core.base.checks import InputError
from keyspline.core.splines.bspline import OscillationWarning, fit_bspline

pytestmark = pytest.mark.filterwarnings("error")


def noise(seed=0, count=200, shape=(3,)):
    random = np.random.default_rng(seed)
    return np.cumsum(random.uniform(0.5, 1.5, count)), random.normal(size=(count, *shape))


def dense_design(times, count, degree, periodic):
    """One column per control point, each from SciPy's evaluation of a unit coefficient."""
    if not periodic:
        knots = np.pad(np.linspace(times[0], times[-1], count - degree + 1), degree, mode="edge")
        return BSpline(knots, np.eye(count), degree)(times)
    knots = times[0] + np.ptp(times) * np.arange(-degree, count + degree + 1) / count
    return BSpline(knots, np.eye(count)[np.arange(count + degree) % count], degree)(times)


@pytest.mark.parametrize("degree", range(1, 10))
def test_given_knots_agree_with_scipy(degree):
    times, values = noise()
    interior = [11.5, 30, 41, 90, 120, 170]
    fit = fit_bspline(times, values, control_points=degree + 7, degree=degree, knots=interior)
    assert_array_equal(fit.breaks, [times[0], *interior, times[-1]])
    expected = make_lsq_spline(times, values, np.pad(fit.breaks, degree, mode="edge"), degree)
    assert fit.degree == degree
    assert_allclose(fit.control_points, expected.c, atol=1e-9)
    assert_allclose(fit(times, 1), expected(times, 1), atol=1e-9)


@pytest.mark.parametrize("pin_ends", [False, True])
@pytest.mark.parametrize("knots", ["uniform", "periodic"])
@pytest.mark.parametrize("spare", [1, 2, 15])
@pytest.mark.parametrize("degree", range(1, 10))
def test_agrees_with_a_dense_solve(degree, spare, knots, pin_ends):
    times, values = noise()
    values[-1] = values[0]
    count = degree + spare
    design = dense_design(times, count, degree, knots == "periodic")
    pins = ([0] if knots == "periodic" else [0, -1]) if pin_ends else []
    particular = np.linalg.lstsq(design[pins], values[pins], rcond=None)[0]
    freedom = null_space(design[pins]) if pins else np.eye(count)
    rest = np.linalg.lstsq(design @ freedom, values - design @ particular, rcond=None)[0]
    fit = fit_bspline(times, values, control_points=count, degree=degree, knots=knots, pin_ends=pin_ends)
    assert_allclose(fit.control_points, particular + freedom @ rest, atol=1e-8)
    assert_allclose(fit(times[pins]), values[pins], atol=1e-10)


@given(
    seed=st.integers(0, 2**32),
    degree=st.integers(1, 7),
    spare=st.integers(1, 20),
    knots=st.sampled_from(["uniform", "adaptive", "periodic"]),
    snapped=st.booleans(),
)
def test_is_continuous_at_every_knot_and_across_the_seam(seed, degree, spare, knots, snapped):
    times, values = noise(seed, 80, ())
    frames = np.arange(200) if snapped else None
    fit = fit_bspline(
        times, values, control_points=degree + spare, degree=degree, knots=knots, snap_to=frames
    )
    assert fit.control_points.shape == (degree + spare,)
    assert len(fit.breaks) == spare + 1 + degree * (knots == "periodic")
    assert (np.diff(fit.breaks) > 0).all()
    assert_array_equal(fit.breaks[[0, -1]], times[[0, -1]])
    if snapped:
        assert np.isin(fit.breaks[1:-1], frames).all()
    joints = fit.breaks if knots == "periodic" else fit.breaks[1:-1]
    for nu in range(degree):
        size = np.abs(fit(fit.breaks, nu)).max()
        assert_allclose(fit(joints - 1e-10, nu), fit(joints + 1e-10, nu), atol=1e-7 * size)


def test_many_samples_agree_with_scipy():
    times, values = noise(count=40_000)
    fit = fit_bspline(times, values, control_points=25)
    expected = make_lsq_spline(times, values, np.pad(fit.breaks, 3, mode="edge"))
    assert_allclose(fit.control_points, expected.c, atol=1e-12)
    assert_allclose(fit.errors, np.linalg.norm(expected(times) - values, axis=1), atol=1e-12)


def test_a_periodic_fit_repeats():
    times, values = noise()
    fit = fit_bspline(times, values, control_points=12, knots="periodic")
    assert_allclose(fit(times - 3 * np.ptp(times)), fit(times), atol=1e-10)


def test_errors_are_distances():
    times, values = noise()
    fit = fit_bspline(times, values, control_points=20)
    distances = np.linalg.norm(fit(times) - values, axis=1)
    expected = distances.mean(), np.sqrt(np.mean(distances**2)), distances.max()
    assert (fit.mean_error, fit.rms_error, fit.max_error) == pytest.approx(expected)


@pytest.mark.parametrize("shape", [(), (1,), (5,)])
def test_results_have_the_shape_of_the_values(shape):
    fit = fit_bspline(*noise(shape=shape), control_points=9)
    assert (fit(5.0).shape, fit([5, 6], 2).shape) == (shape, (2, *shape))
    assert fit.control_points.shape == (9, *shape)


def test_scipy_can_convert_the_spline():
    times, values = noise(shape=())
    fit = fit_bspline(times, values, control_points=9)
    assert_allclose(PPoly.from_spline(fit.spline)(times), fit(times), atol=1e-12)


def test_snapping_comes_before_the_fit_and_keeps_crowded_knots_distinct():
    times = np.arange(41) / 2
    values = np.sin(times)
    fit = fit_bspline(times, values, control_points=8, knots=[6.8, 7, 7.2, 14.4], snap_to=np.arange(30))
    assert_array_equal(fit.breaks, [0, 6, 7, 8, 14, 20])
    expected = make_lsq_spline(times, values, np.pad(fit.breaks, 3, mode="edge"))
    assert_allclose(fit.control_points, expected.c, atol=1e-12)


def test_warns_only_above_half_the_samples():
    fit_bspline(*noise(), control_points=100)
    with pytest.warns(OscillationWarning, match="control_points=101 .* 200 samples") as caught:
        fit_bspline(*noise(), control_points=101)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("knots", ["uniform", "adaptive", "periodic"])
@pytest.mark.parametrize("degree", [1, 2, 3, 5])
def test_the_most_control_points_still_follow_smooth_data(degree, knots):
    times, probes = np.linspace(0, 2 * np.pi, 301), np.linspace(0, 2 * np.pi, 2000)
    count = len(times) - (knots == "periodic")
    with pytest.warns(OscillationWarning):
        fit = fit_bspline(times, np.sin(times), control_points=count, degree=degree, knots=knots)
    assert fit.max_error < 1e-5
    assert_allclose(fit(probes), np.sin(probes), atol=0.02)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0, 1, 2], "values": [0, 1, 0]}, "too few samples: times has 3, and degree=3 needs .* 4"),
        ({"control_points": 21}, "too many control points: control_points=21, and 20 samples"),
        ({"control_points": 20, "knots": "periodic"}, "too many control points.* at most 19"),
        ({"control_points": 3}, "too few control points: control_points=3, and degree=3"),
        ({"control_points": 6.5}, "control_points .* integer.* not 6.5"),
        ({"degree": 0}, "degree is out of range.* not 0"),
        ({"degree": 2.5}, "degree is out of range.* not 2.5"),
        ({"knots": "even"}, "knots must be one of .* not 'even'"),
        ({"knots": 5}, "knots must be a name or a list"),
        ({"knots": [4.2, 4.8]}, "empty knot span: .* 4.2 and 4.8"),
        ({"times": np.r_[0:10, 90:100]}, "empty knot span: .* 33 and 66"),
        ({"knots": [5, 5]}, "knots must increase strictly"),
        ({"knots": [5, 19]}, r"knots\[1\] is 19"),
        ({"knots": [5]}, "control_points is 6, but 1 interior knots at degree 3 make 5"),
        ({"snap_to": [0, 5, 19]}, "too many control points for snap_to: they need 2 .* it has 1"),
        ({"knots": "periodic", "pin_ends": True}, "values do not close"),
    ],
)
def test_bad_input_names_the_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        fit_bspline(**{"times": np.arange(20), "values": np.arange(20), "control_points": 6} | arguments)
