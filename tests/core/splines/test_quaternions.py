import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation

from keyspline.core.base.checks import InputError
from keyspline.core.splines.bspline import fit_bspline, fit_quaternions

TIMES = np.linspace(2, 12, 161)


def tumbling(turns):
    """A wobbling spin as w, x, y, z with continuous signs. After an odd number of turns it ends on -q."""
    phase = np.linspace(0, 2 * np.pi, len(TIMES))
    spin, wobble = turns * phase / 2, 0.4 * np.sin(2 * phase + 1)
    cosine, sine = np.cos(wobble), np.sin(wobble)
    return np.column_stack(
        [np.cos(spin) * cosine, np.cos(spin) * sine, np.sin(spin) * sine, np.sin(spin) * cosine]
    )


@pytest.mark.parametrize("knots", ["uniform", "adaptive", "periodic"])
def test_signs_and_lengths_of_the_samples_do_not_matter(knots):
    factors = np.random.default_rng(0).choice([-4, -1, 0.5, 1], size=(len(TIMES), 1))
    factors[0] = 2
    plain = fit_quaternions(TIMES, tumbling(1), control_points=16, knots=knots)
    scrambled = fit_quaternions(TIMES, tumbling(1) * factors, control_points=16, knots=knots)
    assert_allclose(scrambled(TIMES), plain(TIMES), atol=1e-12)
    assert plain.max_error < 0.02


def test_is_the_normalised_joint_fit():
    linear = fit_bspline(TIMES, tumbling(1), control_points=7, degree=2, pin_ends=True)
    fit = fit_quaternions(TIMES, tumbling(1), control_points=7, degree=2, pin_ends=True)
    assert fit.degree == 2
    assert_allclose(fit.breaks, linear.breaks)
    assert_allclose(fit.control_points, linear.control_points, atol=1e-12)
    assert_allclose(fit(TIMES), linear(TIMES) / np.linalg.norm(linear(TIMES), axis=1)[:, None], atol=1e-12)
    assert fit(5.0).shape == (4,)


@pytest.mark.parametrize("count", [5, 80])
def test_errors_are_angles(count):
    fit = fit_quaternions(TIMES, tumbling(1), control_points=count, degree=4)
    fitted, wanted = (Rotation.from_quat(np.roll(each, -1, axis=1)) for each in (fit(TIMES), tumbling(1)))
    angles = (fitted * wanted.inv()).magnitude()
    expected = angles.mean(), np.sqrt(np.mean(angles**2)), angles.max()
    assert (fit.mean_error, fit.rms_error, fit.max_error) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("nu", [1, 2, 3, 4])
def test_derivatives_are_those_of_the_normalised_curve(nu):
    fit = fit_quaternions(TIMES, tumbling(2), control_points=5)
    probes = np.array([2.5, 4.1, 9.3])
    differences = (fit(probes + 1e-5, nu - 1) - fit(probes - 1e-5, nu - 1)) / 2e-5
    assert_allclose(fit(probes, nu), differences, atol=1e-6)


@given(turns=st.integers(0, 3), degree=st.integers(1, 6), count=st.integers(16, 40), pin_ends=st.booleans())
def test_a_loop_is_smooth_across_the_seam_on_q_or_minus_q(turns, degree, count, pin_ends):
    rotations = tumbling(turns)
    fit = fit_quaternions(
        TIMES, rotations, control_points=count, degree=degree, knots="periodic", pin_ends=pin_ends
    )
    assert fit.control_points.shape == (count, 4)
    assert_allclose(fit(TIMES), rotations, atol=0.05)
    assert_allclose(fit(TIMES + 10), (-1) ** turns * fit(TIMES), atol=1e-10)
    for nu in range(degree):
        assert_allclose(fit(12 - 1e-11, nu), (-1) ** turns * fit(2 + 1e-11, nu), atol=1e-6)
    if pin_ends:
        assert_allclose(fit(TIMES[[0, -1]]), rotations[[0, -1]], atol=1e-12)


def test_a_zero_quaternion_is_named():
    rotations = tumbling(1)
    rotations[17] = 0
    with pytest.raises(InputError, match=r"zero quaternion: quaternions\[17\]"):
        fit_quaternions(TIMES, rotations, control_points=8)


def test_three_components_are_refused():
    with pytest.raises(InputError, match=r"quaternions must have shape \(n, 4\).* \(161, 3\)"):
        fit_quaternions(TIMES, tumbling(1)[:, :3], control_points=8)
