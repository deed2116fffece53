"""The reducer's inner promises: its solver is least squares, and mending is local."""

import numpy as np
import pytest

from keyspline.core.base.progress import finish
from keyspline.core.reduction.band import Band
from keyspline.core.reduction.chains import ChainUnknowns, solve, sum_products
from keyspline.core.reduction.reducer import reduce_tracks, refit_locally
from keyspline.core.reduction.segments import END_SLOPE, END_VALUE, START_SLOPE, START_VALUE, hermite_basis
from keyspline.core.reduction.track import FAST, Style, Track

TIMES = np.arange(3000.0)
WIDTH = 0.01


def mended(handles, narrowed, width, noise=0.0):
    """A long fit before and after its band is narrowed on some samples."""
    values = np.array([np.sin(TIMES / 9) + np.sin(TIMES / 23), np.cos(TIMES / 13)])
    values += np.random.default_rng(1).normal(0, noise, values.shape)
    style, widths = Style(handles, FAST), np.full(values.shape, WIDTH)
    [before] = finish(reduce_tracks([Track(TIMES, values)], [Band(values - widths, values + widths)], style))
    widths[:, narrowed] = width
    faulty = (np.abs(before.keys(TIMES).T - values) > widths).any(axis=0)
    assert faulty.any()
    [after] = finish(refit_locally([before], [Band(values - widths, values + widths)], [faulty], style))
    assert (np.abs(after.keys(TIMES).T - values) <= widths).all()
    return before, after


@pytest.mark.parametrize("handles", ["SMOOTH", "FREE", "AUTO"])
@pytest.mark.parametrize(("width", "noise"), [(1e-3, 0), (1e-7, 2e-3)])
def test_mending_leaves_the_rest_of_a_long_curve_alone(handles, width, noise):
    before, after = mended(handles, slice(1500, 1510), width, noise)
    far = TIMES[np.abs(TIMES - 1505) > 150]
    np.testing.assert_allclose(after.keys(far), before.keys(far), rtol=0, atol=1e-12)


@pytest.mark.parametrize("narrowed", [slice(2, 9), slice(1500, 1510), slice(2970, 2998)])
def test_automatic_handles_stay_c2_where_they_are_mended(narrowed):
    _, after = mended("AUTO", narrowed, 1e-3)
    pieces, ends = after.pieces, after.pieces.ends
    length = (pieces.last - pieces.first)[:, None]
    chords = (ends[END_VALUE] - ends[START_VALUE]) / length
    leaving = (6 * chords - 4 * ends[START_SLOPE] - 2 * ends[END_SLOPE]) / length
    arriving = (4 * ends[END_SLOPE] + 2 * ends[START_SLOPE] - 6 * chords) / length
    inner = ~np.isin(pieces.first[1:], after.spans.first)
    assert inner.mean() > 0.95
    np.testing.assert_allclose(leaving[1:][inner], arriving[:-1][inner], atol=1e-9)


@pytest.mark.parametrize("broken", [False, True])
def test_a_chain_is_fitted_by_least_squares(broken):
    random, count = np.random.default_rng(2), 9
    basis = hermite_basis(np.arange(1.0, count + 1), np.full(count, float(count)))
    targets, start = random.normal(size=2 * count), 0.3
    pins = np.full((4, 1, 2), np.nan)
    pins[START_VALUE, 0, 0] = start
    sums = sum_products(np.vstack([np.tile(basis, 2), targets]), None, np.array([0, count]))
    found = solve(sums, ChainUnknowns.of(pins, np.array([[broken]])))[:, 0]

    # Unknown 0 is the pinned value.
    numbers = np.array([[1, 0, 2, 3], [6 if broken else 3, 2, 4, 5]])
    design = np.zeros((2, count, numbers.max() + 1))
    for rows, own in zip(design, numbers, strict=True):
        rows[:, own] = basis.T
    design = np.concatenate(design)
    expected = np.append(start, np.linalg.lstsq(design[:, 1:], targets - start * design[:, 0], rcond=None)[0])
    np.testing.assert_allclose(found, expected[numbers.T], atol=1e-10)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("handles", ["SMOOTH", "AUTO", "LINEAR"])
def test_a_curve_that_moves_nothing_may_share_its_keys(handles):
    values = np.array([np.sin(TIMES[:200] / 9), np.cos(TIMES[:200] / 13)])
    widths, track = np.c_[[WIDTH, np.inf]], Track(TIMES[:200], values)
    [fit] = finish(reduce_tracks([track], [Band(values - widths, values + widths)], Style(handles, FAST)))
    played = fit.keys(track.times).T
    assert np.abs(played[0] - values[0]).max() <= WIDTH and len(fit) < 60
    assert np.isfinite(played).all()
