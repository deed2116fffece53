import numpy as np
import pytest

from keyspline.core.reduction.band import Band
from keyspline.core.reduction.features import with_level_rests
from keyspline.core.reduction.track import Track, TrackStack


@pytest.mark.parametrize(("unit_groups", "is_levelled"), [((), True), (((0, 1),), False)])
def test_a_quaternion_rests_only_as_a_whole(unit_groups, is_levelled):
    times = np.arange(60.0)
    settling = np.maximum(20 - times, 0) / 50 + np.random.default_rng(0).normal(0, 1e-5, len(times))
    values = np.array([settling, np.sin(times / 9)])
    track = Track(times, values, unit_groups=unit_groups)
    stack = with_level_rests(TrackStack.of({track: Band(values - 0.01, values + 0.01)}))
    assert (np.ptp(stack.values[0, 0, 25:]) == 0) == is_levelled
