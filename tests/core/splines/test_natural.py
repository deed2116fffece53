from math import perm

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.interpolate import CubicSpline

from keyspline.core.base.checks import InputError
from keyspline.core.splines.natural import natural_spline

ENDS = ["free", "clamped", "closed"]


def random_problem(seed, count, degree, ends, shape=()):
    """Uneven times, the given derivatives stacked by order, and end derivatives."""
    random = np.random.default_rng(seed)
    times = np.cumsum(random.uniform(0.3, 2, count))
    known = random.normal(size=(degree // 2, count, *shape))
    if ends == "closed":
        known[:, -1] = known[:, 0]
    return times, known, random.normal(size=(2, *shape)) if ends == "clamped" else None


def build(times, known, clamps, ends):
    return natural_spline(times, known[0], derivatives=known[1:], ends=ends, end_derivatives=clamps)


def dense_coefficients(times, known, clamps, ends):
    """Every defining equation as one row of one matrix."""
    order, lengths = len(known), np.diff(times)
    width, last = 2 * order + 2, len(lengths) - 1

    def row(segment, side, nu):
        entries = np.zeros((len(lengths), width))
        for power in range(nu, width):
            entries[segment, power] = perm(power, nu) * (side * lengths[segment]) ** (power - nu)
        return entries.ravel()

    equations = [
        (row(segment, side, nu), known[nu][segment + side])
        for segment in range(last + 1)
        for side in (0, 1)
        for nu in range(order)
    ]
    for segment in range(last + (ends == "closed")):
        following = (segment + 1) % (last + 1)
        equations += [(row(segment, 1, nu) - row(following, 0, nu), 0) for nu in (order, order + 1)]
    if ends == "free":
        equations += [(row(0, 0, order + 1), 0), (row(last, 1, order + 1), 0)]
    if ends == "clamped":
        equations += [(row(0, 0, order), clamps[0]), (row(last, 1, order), clamps[1])]
    return np.linalg.solve(*map(np.array, zip(*equations, strict=True))).reshape(-1, width).T[::-1]


def assert_conditions(spline, known, clamps, ends, tolerance):
    """Check each segment's own polynomial at both of its ends, relative to the size of each derivative."""
    order = len(known)
    lengths = np.diff(spline.x).reshape((-1,) + (1,) * (known.ndim - 2))
    for nu in range(order + 2):
        coefficients = spline.derivative(nu).c
        starts, stops = coefficients[-1], 0
        for coefficient in coefficients:
            stops = stops * lengths + coefficient
        misses = [stops[:-1] - starts[1:]]
        if nu < order:
            misses += [starts - known[nu][:-1], stops - known[nu][1:]]
        if ends == "closed":
            misses += [stops[-1] - starts[0]]
        if ends == "clamped" and nu == order:
            misses += [starts[0] - clamps[0], stops[-1] - clamps[1]]
        if ends == "free" and nu == order + 1:
            misses += [starts[0], stops[-1]]
        inside = spline(spline.x[:-1] + 0.3 * np.diff(spline.x), nu)
        size = max(np.abs([starts, inside, stops]).max(), 1)
        assert max(np.abs(miss).max(initial=0) for miss in misses) <= tolerance * size, f"derivative {nu}"


@pytest.mark.parametrize("count", [2, 3, 4, 40])
@pytest.mark.parametrize("ends", ENDS)
def test_cubic_agrees_with_scipy(ends, count):
    times, known, clamps = random_problem(1, count, 3, ends, (3,))
    condition = {"free": "natural", "closed": "periodic"}.get(ends) or [(1, clamp) for clamp in clamps]
    spline, expected = build(times, known, clamps, ends), CubicSpline(times, known[0], bc_type=condition)
    probes = np.linspace(times[0] - 1, times[-1] + 1, 200)
    for nu in range(5):
        assert_allclose(spline(probes, nu), expected(probes, nu), atol=1e-10)


@pytest.mark.parametrize("count", [2, 3, 9])
@pytest.mark.parametrize("ends", ENDS)
@pytest.mark.parametrize("degree", [3, 5, 7, 9])
def test_agrees_with_a_dense_solve(degree, ends, count):
    problem = random_problem(2, count, degree, ends)
    assert_allclose(build(*problem, ends).c, dense_coefficients(*problem, ends), rtol=1e-8, atol=1e-8)


@given(
    seed=st.integers(0, 2**32),
    count=st.integers(2, 30),
    degree=st.sampled_from([3, 5, 7, 9, 11]),
    ends=st.sampled_from(ENDS),
    shape=st.sampled_from([(), (1,), (4,)]),
)
def test_is_continuous_at_every_knot_and_across_the_seam(seed, count, degree, ends, shape):
    times, known, clamps = random_problem(seed, count, degree, ends, shape)
    assert_conditions(build(times, known, clamps, ends), known, clamps, ends, 1e-8)


@pytest.mark.parametrize("data", ["noise", "smooth"])
@pytest.mark.parametrize("degree", [3, 5])
def test_a_million_closed_samples_meet_their_conditions(degree, data):
    times, known, _ = random_problem(3, 1_000_000, degree, "closed")
    if data == "smooth":
        times = 200 * np.pi * (times - times[0]) / (times[-1] - times[0])
        known = np.array([np.sin(times), np.cos(times)][: degree // 2])
    assert_conditions(build(times, known, None, "closed"), known, None, "closed", 1e-8)


def test_segment_lengths_may_differ_by_six_orders_of_magnitude():
    times = np.cumsum(10 ** np.random.default_rng(4).uniform(-3, 3, 500))
    values = np.sin(times / 300)
    values[-1] = values[0]
    expected = CubicSpline(times, values, bc_type="periodic")
    assert_allclose(natural_spline(times, values, ends="closed")(times, 1), expected(times, 1), atol=1e-10)


def test_leaves_its_arguments_alone_and_keeps_no_reference():
    times, values = np.array([0.0, 1, 3]), np.array([0, 1, 1e-16])
    spline = natural_spline(times, values, ends="closed")
    assert_array_equal(values, [0, 1, 1e-16])
    times *= 2
    assert spline(1.0) == pytest.approx(1)


def test_one_number_clamps_every_dimension():
    spline = natural_spline([0, 1], [[0, 1], [2, 5]], ends="clamped", end_derivatives=(0, [1, 2]))
    assert_allclose(spline([0, 1], 1), [[0, 0], [1, 2]], atol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0], "values": [1]}, "too few samples: times has 1"),
        ({"times": [0, 1, 1]}, "times must increase strictly"),
        ({"values": [0, np.nan, 0]}, r"values\[1\] is nan"),
        ({"ends": "open"}, "ends must be one of .* not 'open'"),
        ({"ends": "closed", "values": [0, 1, 0.001]}, r"values do not close.*values\[-1\] is 0.001"),
        ({"ends": "closed", "derivatives": [[1, 0, 2]]}, r"derivatives\[0\] do not close"),
        ({"ends": "clamped"}, "clamped ends need end_derivatives.* not None"),
        ({"ends": "clamped", "end_derivatives": (1, None)}, "clamped ends need end_derivatives"),
        ({"ends": "clamped", "end_derivatives": 1}, "clamped ends need end_derivatives"),
        ({"ends": "clamped", "end_derivatives": (1, [1, 2])}, r"end_derivatives\[1\] must be a number"),
        ({"end_derivatives": (0, 0)}, "needs ends='clamped', not 'free'"),
        ({"derivatives": [1, 2, 3]}, r"derivatives\[0\] must have the shape of values"),
        ({"derivatives": None}, "derivatives must be a sequence"),
    ],
)
def test_bad_input_names_the_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        natural_spline(**{"times": [0, 1, 2], "values": [0, 1, 0]} | arguments)
