"""Every call of `keyspline.core` in 0.1.0 still works."""

import numpy as np
import pytest
from scipy.interpolate import BSpline, PPoly

from keyspline import core
from support.released import REQUIRED, assert_takes

TIMES = np.arange(81.0)
PHASE = TIMES * np.pi / 40
LOOP = np.stack([np.sin(PHASE), np.cos(PHASE), np.sin(2 * PHASE)], axis=1)
TURNS = np.stack([np.cos(LOOP[:, 0] / 2), np.sin(LOOP[:, 0] / 2), 0 * TIMES, 0 * TIMES], axis=1)
FITTING = {"control_points": REQUIRED, "degree": 3, "knots": "uniform", "pin_ends": False, "snap_to": None}
CALLS = {
    "simplify": ("times values max_error", {"handles": "SMOOTH", "key_times": "PROPERTY", "effort": "FAST"}),
    "natural_spline": ("times values", {"derivatives": (), "ends": "free", "end_derivatives": None}),
    "fit_bspline": ("times values", FITTING),
    "fit_quaternions": ("times quaternions", FITTING),
    "BezierKeys": ("times values slopes_in slopes_out automatic", {}),
}


def test_the_names():
    assert {*CALLS, "InputError", "OscillationWarning"} <= set(core.__all__)


@pytest.mark.parametrize("name", CALLS)
def test_arguments_keep_their_names_places_and_defaults(name):
    positional, keywords = CALLS[name]
    assert_takes(getattr(core, name), dict.fromkeys(positional.split(), REQUIRED), keywords)


@pytest.mark.parametrize("handles", ["SMOOTH", "FREE", "AUTO"])
@pytest.mark.parametrize("effort", ["FAST", "BEST"])
def test_simplify(handles, effort):
    keys = core.simplify(times=TIMES, values=LOOP, max_error=0.01, handles=handles, effort=effort)
    count = len(keys)
    assert isinstance(keys, core.BezierKeys)
    assert count < len(TIMES) / 2
    assert np.abs(keys(t=TIMES) - LOOP).max() <= 0.01
    assert set(keys.times) <= set(TIMES)
    assert keys.values.shape == keys.slopes_in.shape == keys.slopes_out.shape == (count, 3)
    assert keys.handle_left.shape == keys.handle_right.shape == (count, 3, 2)
    assert len(keys.automatic) == count
    np.testing.assert_allclose(keys(keys.times[:-1], nu=1), keys.slopes_out[:-1], atol=1e-9)
    np.testing.assert_allclose(keys([-10, 100]), keys.values[[0, -1]])


def test_simplify_one_curve_or_each_with_its_own_bound():
    alone = core.simplify(TIMES, LOOP[:, 0], 0.01, key_times="PROPERTY")
    assert alone.handle_left.shape == (len(alone), 2)
    bounds = [0.1, 0.01, 0.001]
    curves = core.simplify(TIMES, LOOP, bounds, key_times="CURVE")
    assert isinstance(curves, list)
    for keys, values, bound in zip(curves, LOOP.T, bounds, strict=True):
        assert np.abs(keys(TIMES) - values).max() <= bound


@pytest.mark.parametrize("derivatives", [(), [np.zeros(3)], [np.zeros(3)] * 2])
@pytest.mark.parametrize(
    "options", [{"ends": "free"}, {"ends": "closed"}, {"ends": "clamped", "end_derivatives": (1, -1)}]
)
def test_natural_spline(derivatives, options):
    spline = core.natural_spline(times=[0, 1, 3], values=[0, 1, 0], derivatives=derivatives, **options)
    assert isinstance(spline, PPoly)
    assert len(spline.c) == 4 + 2 * len(derivatives)
    np.testing.assert_allclose(spline([0, 1, 3]), [0, 1, 0], atol=1e-9)


@pytest.mark.parametrize(("name", "values"), [("fit_bspline", LOOP), ("fit_quaternions", TURNS)])
@pytest.mark.parametrize("knots", ["uniform", "adaptive", "periodic", list(range(5, 80, 5))])
def test_fits(name, values, knots):
    options = {"control_points": 20, "degree": 4, "knots": knots, "pin_ends": True, "snap_to": TIMES}
    fit = getattr(core, name)(TIMES, values, **options)
    assert np.abs(fit(t=TIMES) - values).max() < 0.01
    assert fit(TIMES, nu=1).shape == values.shape
    assert (fit.degree, fit.control_points.shape) == (4, (20, values.shape[1]))
    assert {0, 80} <= set(fit.breaks) <= set(TIMES)
    assert isinstance(fit.spline, BSpline)
    assert fit.errors.shape == TIMES.shape
    assert [fit.mean_error, fit.rms_error, fit.max_error] == pytest.approx(
        [fit.errors.mean(), np.sqrt(np.mean(fit.errors**2)), fit.errors.max()]
    )


def test_the_error_and_the_warning():
    assert issubclass(core.InputError, ValueError)
    with pytest.raises(core.InputError, match="max_error"):
        core.simplify(TIMES, LOOP, -1)
    with pytest.warns(core.OscillationWarning):
        core.fit_bspline(TIMES, LOOP, control_points=50)
