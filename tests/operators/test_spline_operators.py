import numpy as np
import pytest
from scipy.interpolate import CubicSpline

from keyspline.core import fit_bspline, fit_quaternions, natural_spline
from support.running import call, notes_of, report_of
from support.scenes import add_object, key, key_frames, sample, snapshot, wobble

FRAMES = np.arange(1.0, 122)
QUARTERS = np.arange(1, 121.01, 0.25)
VALUES = wobble(FRAMES, size=2, noise=0.003).astype(np.float32)
HAND_FRAMES, HAND_VALUES = [1, 20, 45, 80, 121], [0, 2, -1, 1.5, 0]
FLOAT32 = 1e-5


def end_slopes(curve):
    first, last = curve.keyframe_points[0], curve.keyframe_points[-1]
    return [offset.y / offset.x for offset in (first.handle_right - first.co, last.handle_left - last.co)]


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("knots", ["UNIFORM", "ADAPTIVE"])
@pytest.mark.parametrize("snap", [True, False])
def test_low_degrees_bake_exactly(degree, knots, snap):
    curves = key(add_object(), "location", FRAMES, VALUES)
    report = report_of("fit_bspline", degree=degree, control_points=16, knots=knots, snap_to_frames=snap)
    options = {
        "control_points": 16,
        "degree": degree,
        "knots": knots.lower(),
        "snap_to": FRAMES if snap else None,
    }
    fit = fit_bspline(FRAMES, VALUES.T, **options)
    np.testing.assert_allclose(sample(curves, QUARTERS).T, fit(QUARTERS), atol=FLOAT32)
    np.testing.assert_allclose(key_frames(curves[0]), fit.breaks, atol=1e-4)
    error = report.errors[0]
    assert [error.mean, error.rms, error.largest] == pytest.approx(
        [fit.mean_error, fit.rms_error, fit.max_error], rel=1e-3
    )


@pytest.mark.parametrize("degree", [4, 7])
def test_higher_degrees_bake_within_the_stated_error(degree):
    curves = key(add_object(), "location", FRAMES, VALUES)
    notes = notes_of("fit_bspline", degree=degree, control_points=14)
    fit = fit_bspline(FRAMES, VALUES.T, control_points=14, degree=degree, snap_to=FRAMES)
    stated = float(notes.split("within ")[1])
    assert np.abs(sample(curves, QUARTERS).T - fit(QUARTERS)).max() <= 1.05 * stated < 1e-3


@pytest.mark.parametrize("knots", ["UNIFORM", "PERIODIC"])
def test_quaternions_bake_to_unit_keys(knots):
    angle = (FRAMES - 1) * np.pi / 120
    turns = np.array([np.cos(angle), 0.6 * np.sin(angle), 0.8 * np.sin(angle), 0.2 * np.sin(3 * angle)])
    turns /= np.linalg.norm(turns, axis=0)
    curves = key(add_object(), "rotation_quaternion", FRAMES, turns)
    call("fit_bspline", control_points=7, knots=knots)
    fit = fit_quaternions(FRAMES, turns.T, control_points=7, knots=knots.lower(), snap_to=FRAMES)
    baked = sample(curves, QUARTERS).T
    baked /= np.linalg.norm(baked, axis=1, keepdims=True)
    assert np.degrees(2 * np.linalg.norm(baked - fit(QUARTERS), axis=1)).max() < 0.1
    np.testing.assert_allclose(np.linalg.norm(sample(curves, key_frames(curves[0])), axis=0), 1, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("fit_bspline", {"knots": "PERIODIC"}),
        ("fit_bspline", {"knots": "PERIODIC", "degree": 5}),
        ("interpolate", {"ends": "CLOSED", "keep": "EVERY_NTH", "step": 7}),
        ("interpolate", {"ends": "CLOSED", "keep": "WITHIN_ERROR", "degree": 5}),
    ],
)
def test_loops_are_blended_and_seamless(name, settings):
    phase = (FRAMES - 1) / 120
    swing = np.sin(2 * np.pi * phase + 1)
    loop, travel = key(add_object(), "location", FRAMES, [swing + 0.1 * phase, 0.1 * swing + 4 * phase])
    assert "by 0.1" in notes_of(name, **settings)
    assert loop.evaluate(1) == loop.evaluate(121)
    assert travel.evaluate(121) - travel.evaluate(1) == pytest.approx(4)
    assert np.abs(sample(loop, FRAMES) - swing).max() < 0.002
    for curve in (loop, travel):
        assert np.subtract(*end_slopes(curve)) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("properties", "condition"),
    [
        ({"ends": "FREE"}, "natural"),
        ({"ends": "CLOSED"}, "periodic"),
        ({"ends": "CLAMPED"}, "clamped"),
        (
            {"ends": "CLAMPED", "custom_ends": True, "start_derivative": 0.5, "end_derivative": -0.1},
            ((1, 0.5), (1, -0.1)),
        ),
    ],
)
def test_the_cubic_through_the_keys_bakes_exactly(properties, condition):
    curve = key(add_object(), "location", HAND_FRAMES, HAND_VALUES, 0)
    call("interpolate", **properties)
    expected = CubicSpline(HAND_FRAMES, HAND_VALUES, bc_type=condition)
    np.testing.assert_allclose(sample(curve, QUARTERS), expected(QUARTERS), atol=FLOAT32)
    assert key_frames(curve) == HAND_FRAMES


@pytest.mark.parametrize("degree", [5, 7])
def test_higher_degrees_keep_the_keys_and_their_slopes(degree):
    curve = key(add_object(), "location", HAND_FRAMES, HAND_VALUES, 0)
    call("interpolate", degree=degree)
    assert set(HAND_FRAMES) < set(key_frames(curve))
    np.testing.assert_allclose(sample(curve, HAND_FRAMES), HAND_VALUES, atol=1e-7)
    if degree == 5:
        expected = natural_spline(HAND_FRAMES, HAND_VALUES, derivatives=[np.zeros(5)])
        np.testing.assert_allclose(sample(curve, QUARTERS), expected(QUARTERS), atol=7e-4)


def test_every_nth_keeps_the_last_key():
    curve = key(add_object(), "location", FRAMES, VALUES[0], 0)
    call("interpolate", keep="EVERY_NTH", step=50)
    assert key_frames(curve) == [1, 51, 101, 121]


@pytest.mark.parametrize("degree", [3, 5, 7])
def test_within_error(degree):
    values = wobble(FRAMES, size=2)
    curves = key(add_object(), "location", FRAMES, values)
    call("interpolate", keep="WITHIN_ERROR", max_error=0.01, degree=degree)
    assert np.abs(sample(curves, FRAMES) - values).max() <= 0.01
    assert len(key_frames(curves[0])) < (20 if degree == 3 else 50)


def test_too_many_control_points_are_clamped():
    curves = key(add_object(), "location", FRAMES, VALUES)
    assert "clamped to 60 for 121 samples" in notes_of("fit_bspline", control_points=500)
    # A cubic has two control points more than it has breaks.
    assert [len(key_frames(curve)) for curve in curves] == [58] * 3


@pytest.mark.parametrize(
    ("name", "properties", "reason"),
    [
        ("fit_bspline", {"degree": 0}, "degree must be at least 1"),
        ("fit_bspline", {"degree": 40}, "degree must be at most 9"),
        ("fit_bspline", {"control_points": 3}, "too few control points"),
        ("fit_bspline", {}, "too few samples"),
        ("interpolate", {"degree": 4}, "degree must be 3, 5 or 7"),
        ("interpolate", {"keep": "EVERY_NTH", "step": 0}, "step must be at least 1"),
    ],
)
def test_refusals_name_the_cause(name, properties, reason):
    curve = key(add_object(), "location", [1, 2, 3], [0, 1, 0], 0)
    before = snapshot([curve])
    with pytest.raises(RuntimeError, match=reason):
        call(name, **properties)
    assert snapshot([curve]) == before
