"""Linear keys, played by plain interpolation."""

from dataclasses import replace

import numpy as np
import pytest

from keyspline.core.base.settings import SimplifySettings
from keyspline.core.reduction.segments import END_VALUE, START_VALUE
from keyspline.core.solver.take_solver import TakeSolver
from support.skeletons import chain, run, swaying, tails


def interpolated(take, edits):
    values = take.values.astype(float)
    for edit in edits:
        values[edit.row] = np.interp(take.times, edit.keys.times, edit.keys.values)
    return values


def by_curve(values, bound, **key_range):
    take, _ = chain(np.reshape(values, (1, 3, -1)))
    curve = replace(take.curves[0], ranges=(replace(take.curves[0].ranges[0], **key_range),))
    take = replace(take, curves=(curve,) * 3)
    edits, _ = run(take, None, SimplifySettings(measure="CURVE", max_error=bound, interpolation="LINEAR"))
    assert np.abs(interpolated(take, edits) - take.values).max() <= bound
    return edits[0].keys


@pytest.mark.parametrize("more", [{}, {"key_times": "POSE"}, {"key_times": "CURVE"}, {"handles": "AUTO"}])
def test_a_rig_stays_within_its_bound(more):
    take, rig = chain(swaying(5, 200, noise=2e-4))
    edits, report = run(take, rig, SimplifySettings(max_distance=0.005, interpolation="LINEAR", **more))
    moved = np.linalg.norm(tails(interpolated(take, edits)) - tails(take.values), axis=-1)
    assert 0.003 < moved.max() <= 0.005
    assert report.keys_after < report.keys_before / (2 if more.get("key_times") == "POSE" else 3)


def test_a_violation_after_the_joint_solve_is_mended_where_it_is(monkeypatch):
    take, rig = chain(swaying(5, 200, noise=2e-4))
    settings = SimplifySettings(max_distance=0.005, interpolation="LINEAR")
    solved, solve = interpolated(take, run(take, rig, settings)[0]), TakeSolver.solve_jointly

    def solve_and_spoil(solver, style):
        yield from solve(solver, style)
        group = solver.groups[0]
        pieces = group.fit.pieces
        ends, key = pieces.ends.copy(), pieces.first.searchsorted(100)
        ends[START_VALUE, key] += 0.02
        ends[END_VALUE, key - 1] += 0.02
        group.fit = replace(group.fit, pieces=replace(pieces, ends=ends))

    monkeypatch.setattr(TakeSolver, "solve_jointly", solve_and_spoil)
    mended = interpolated(take, run(take, rig, settings)[0])
    assert np.linalg.norm(tails(mended) - tails(take.values), axis=-1).max() <= 0.005
    changed = np.flatnonzero(np.abs(mended - solved).max(axis=0) > 1e-6)
    assert changed[0] > 80 and changed[-1] < 125


def test_fitted_values_need_fewer_keys_than_any_subset_of_the_samples():
    # A chord of n steps is n^2 / 4 times the parabola's factor away from it, so 20 steps at most fit.
    keys = by_curve([1e-5 * np.arange(601.0) ** 2] * 3, 0.001)
    assert len(keys) < 31


def test_a_long_line_has_two_keys():
    assert len(by_curve([np.linspace(0, 1, 1000)] * 3, 0.001)) == 2


def test_holds_ends_and_kept_keys_are_exact():
    values = np.sin(np.arange(150) / 9).astype(np.float32)
    values[60:90] = values[60]
    keys = by_curve([values] * 3, 0.01, kept=(33,))
    exact = [0, 33, *range(60, 90), 149]
    assert 34 in keys.times
    assert np.interp(np.add(exact, 1), keys.times, keys.values).tolist() == values[exact].tolist()


def test_a_budget_is_met():
    take, rig = chain(swaying(3, 120))
    settings = SimplifySettings(target="RATIO", keep_ratio=0.15, interpolation="LINEAR")
    report = run(take, rig, settings)[1]
    assert 0.12 * report.keys_before <= report.keys_after <= 0.15 * report.keys_before
