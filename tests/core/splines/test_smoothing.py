import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import make_smoothing_spline

from keyspline.core import InputError, smoothing_spline

TIMES = np.arange(400.0)


def noise(shape=400, seed=0):
    return np.random.default_rng(seed).normal(scale=0.005, size=shape)


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def rebound(width):
    """A swing whose velocity reverses within a few widths, and its acceleration."""
    phase = (TIMES - 230) / width
    values = np.sin(TIMES / 100) + 0.01 * width * np.logaddexp(phase, -phase)
    return values, -np.sin(TIMES / 100) / 100**2 + 0.01 / width / np.cosh(phase) ** 2


@pytest.mark.parametrize("width", [3, 5, 8])
def test_acceleration_at_an_impact_beats_cross_validation(width):
    truth, acceleration = rebound(width)
    errors = np.zeros((2, 2))
    for seed in range(4):
        for row, method in zip(errors, (smoothing_spline, make_smoothing_spline), strict=True):
            found = method(TIMES, truth + noise(seed=seed))(TIMES, 2)
            row += rms(found - acceleration), abs(found.max() - acceleration.max())
    assert (errors[0] < 0.85 * errors[1]).all()


def test_dimensions_on_uneven_times_in_any_unit():
    times = np.cumsum(np.random.default_rng(1).uniform(0.001, 0.02, 400))
    scales = np.array([1e-9, 1e6, 0])
    spline = smoothing_spline(times, (np.sin(3 * times)[:, None] + noise((400, 3))) * scales)
    for dimension in (0, 1):
        assert rms(spline(times)[:, dimension] / scales[dimension] - np.sin(3 * times)) < 0.002
        assert rms(spline(times, 1)[:, dimension] / scales[dimension] - 3 * np.cos(3 * times)) < 0.05
    assert not spline(times)[:, 2].any()


def test_spikes_are_ignored_unless_asked_not_to():
    truth = np.sin(TIMES / 30)
    values = truth + noise()
    values[[100, 200, 201]] += 0.5
    assert np.abs(smoothing_spline(TIMES, values)(TIMES) - truth).max() < 0.01
    assert np.abs(smoothing_spline(TIMES, values, spikes=False)(TIMES) - truth).max() > 0.1


def test_amount():
    values = np.sin(TIMES / 30) + noise()
    changes = [rms(smoothing_spline(TIMES, values, amount=a)(TIMES) - values) for a in (0, 0.3, 1, 5, 1e300)]
    assert changes[0] < 1e-12 and (np.diff(changes) > 0).all()


@pytest.mark.parametrize("count", [2, 3, 4, 5, 6, 8, 12, 100])
def test_a_line_is_reproduced(count):
    spline = smoothing_spline(TIMES[:count], 2 * TIMES[:count] + 1)
    assert_allclose([spline(0.5), spline(0.5, 1), spline(0.5, 2)], [2, 2, 0], atol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"times": [0], "values": [1]}, "too few samples"),
        ({"times": [0, 2, 1]}, "times must increase"),
        ({"values": [0, np.nan, 1]}, "values must be finite"),
        ({"values": [0, 1]}, "values must have shape"),
        ({"amount": -1}, "amount must be"),
        ({"amount": np.inf}, "amount must be finite"),
        ({"amount": [1, 2]}, "amount must be"),
        ({"spikes": "no"}, "spikes must be"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(InputError, match=message):
        smoothing_spline(**({"times": [0, 1, 2], "values": [0, 1, 0]} | change))
