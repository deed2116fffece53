"""Fill a packed band's spans with pieces: search once, then again where they fail between samples."""

from dataclasses import replace

import numpy as np

from ..progress import Work, within
from .band import PackedBand
from .efforts import Effort
from .reach import estimate_reach
from .search import search
from .segments import Segments, hermite_basis, ranges
from .spans import windows_around

# The slope at a split is a central difference over the reach divided by this. Empirical: a shorter
# difference follows noise, a longer one misses the curve's shape.
SLOPE_PARTS = 8
# Absorbs rounding in a cumulative sum over all spans, or a curve's splits would depend on other curves.
SUM_ROUNDING = 1e-6
FIRST_SEARCH_SHARE = 0.9  # of the progress bar


def fill_spans(packed: PackedBand, spans: Segments, effort: Effort, free_handles: bool) -> Work[Segments]:
    reach = estimate_reach(packed, spans)
    effort = effort.suited_to(packed.centre.size // 2, reach, free_handles)
    cuts = _even_cuts(spans, reach, effort.cubics_per_span)
    first_search = search(
        packed, _cut(packed, spans, cuts, reach, free_handles), reach, effort.breadth, free_handles
    )
    pieces = yield from within(first_search, 0, FIRST_SEARCH_SHARE)
    violating = _leaves_band_between_samples(packed, pieces)
    if not violating.any():
        return pieces
    windows = windows_around(violating, spans, pieces, pieces.are_steps | free_handles)
    strict = replace(packed, longest_with_halfway_points=np.inf)
    second_search = search(strict, windows, reach, effort.breadth, free_handles)
    return pieces.replaced(windows, (yield from within(second_search, FIRST_SEARCH_SHARE, 1)))


def _even_cuts(spans: Segments, reach: np.ndarray, cubics_per_span: int) -> np.ndarray:
    """Samples that divide each span into parts that need about equally many keys."""
    cubics = np.cumsum(1 / reach)
    needed = cubics[spans.last] - cubics[spans.first]
    parts = np.ceil(needed / cubics_per_span - SUM_ROUNDING).clip(1).astype(np.intp)
    span = np.repeat(np.arange(len(spans)), parts - 1)
    share = ranges(np.ones_like(parts), parts - 1) / parts[span]
    return np.searchsorted(cubics, cubics[spans.first[span]] + share * needed[span] - SUM_ROUNDING)


def _cut(
    packed: PackedBand, spans: Segments, cuts: np.ndarray, reach: np.ndarray, free_handles: bool
) -> Segments:
    """Split the spans at `cuts`, pinning each split to the middle of the band."""
    span = spans.containing(cuts)
    to_span_end = np.minimum(cuts - spans.first[span], spans.last[span] - cuts)
    distance = np.minimum(1 + reach[cuts] // SLOPE_PARTS, to_span_end)
    before, after = 2 * (cuts - distance), 2 * (cuts + distance)
    slopes = (packed.centre[:, after] - packed.centre[:, before]) / (
        packed.times[after] - packed.times[before]
    )
    return spans.split(cuts, packed.centre[:, 2 * cuts].T, slopes.T * (np.nan if free_handles else 1))


def _leaves_band_between_samples(packed: PackedBand, pieces: Segments) -> np.ndarray:
    """Which pieces leave the band at a halfway point that the search did not look at."""
    long = np.flatnonzero(pieces.last - pieces.first > packed.longest_with_halfway_points)
    checked, violating = pieces[long], np.zeros(len(pieces), bool)
    if len(long):
        counts, start = checked.last - checked.first, packed.times[2 * checked.first]
        halfway = 2 * ranges(checked.first, counts) + 1
        length = packed.times[2 * checked.last] - start
        basis = hermite_basis(packed.times[halfway] - start.repeat(counts), length.repeat(counts))
        values = np.einsum("kn,knd->dn", basis, checked.ends.repeat(counts, axis=1))
        deviations = np.abs(values - packed.centre.take(halfway, axis=1))
        errors = deviations * packed.inverse_tolerance.take(halfway, axis=1)
        violating[long] = np.maximum.reduceat(errors.max(axis=0), counts.cumsum() - counts) > 1
    return violating
