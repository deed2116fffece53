"""A take goes from arrays to keys and a report, with no Blender."""

import re
from pathlib import Path

import numpy as np
import pytest

from keyspline.core.base.settings import BSplineSettings, InterpolateSettings, SimplifySettings
from keyspline.core.jobs import pipeline
from keyspline.core.jobs.table import method_for
from keyspline.core.metrics.selection import bounding_metrics
from support.skeletons import chain, played, run, swaying, tails


def test_a_rig_is_reduced_within_a_distance_in_the_world():
    take, rig = chain(swaying(6, 200, noise=1e-4))
    edits, report = run(take, rig, SimplifySettings(measure="WORLD", max_distance=0.004))
    moved = np.linalg.norm(tails(played(take, edits)) - tails(take.values), axis=-1).max()
    assert 0.002 < moved <= report.errors[0].largest * 1.001
    assert report.errors[0].largest <= 0.004
    assert report.keys_after == sum(len(edit.keys) for edit in edits) < take.values.size / 8


@pytest.mark.parametrize(
    ("settings", "keys"),
    [
        (BSplineSettings(control_points=12), 10),
        (InterpolateSettings(keep="EVERY_NTH", step=11, ends="CLAMPED"), 10),
        (SimplifySettings(target="RATIO", keep_ratio=0.1), 10),
    ],
)
def test_every_method_runs_on_arrays(settings, keys):
    take, rig = chain(swaying(2, 100))
    edits, report = run(take, rig, settings)
    assert 0.9 * keys <= np.mean([len(edit.keys) for edit in edits]) <= keys
    assert np.abs(played(take, edits) - take.values).max() < 0.01
    assert report.errors[0].largest > 0


def test_raw_values_are_kept_apart_from_the_reference():
    angles = swaying(1, 50)
    angles[0, 0, 25:] += 2 * np.pi
    take, rig = chain(angles)
    prepared = pipeline.Pipeline(method_for(SimplifySettings()), pipeline.Notes()).add(take, rig).prepared
    assert np.array_equal(prepared.raw.values, angles[0].astype(np.float32))
    assert np.abs(np.diff(prepared.take.values)).max() < 0.1


def test_the_manuals_metric_is_solved_for_and_reported(monkeypatch):
    manual, names = (Path(__file__).parents[2] / "docs/contributing.md").read_text(encoding="utf-8"), {}
    exec(re.search("```python\n(.*?)```", manual, re.DOTALL)[1], names)

    def with_sum(take, *arguments, **settings):
        added = names["SumMetric"](take, list(take.properties), 1e-4)
        return [*bounding_metrics(take, *arguments, **settings), added]

    monkeypatch.setattr("keyspline.core.jobs.simplify.bounding_metrics", with_sum)
    take, rig = chain(swaying(4, 120))
    edits, report = run(take, rig, SimplifySettings())
    changes = (played(take, edits) - take.values).reshape(4, 3, -1)
    assert 5e-5 < np.abs(changes.sum(axis=1)).max() <= 1e-4 and report.keys_after < report.keys_before / 3
    assert report.errors[-1].kind == "SUM" and "of 0.0001 units allowed" in report.summary()
