"""Fill a packed band's spans with pieces: a wide first search, then a second look at its weak places."""

from dataclasses import replace

import numpy as np

from ..progress import Work, within
from .band import PackedBand
from .efforts import Effort
from .reach import estimate_reach
from .search import search
from .segments import Segments, hermite_basis, ranges
from .spans import windows_around

# The slope at a cut is taken over one part in this many of a piece, so that noise does not mislead it.
SLOPE_PARTS = 8
# Of a count of cubics that is summed over all spans. Without it, a curve's cuts would depend on the others.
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
    strays = _leaves_band_between_samples(packed, pieces)
    if not strays.any():
        return pieces
    windows = windows_around(strays, spans, pieces, pieces.are_steps | free_handles)
    strict = replace(packed, longest_with_halfway_points=np.inf)
    second_search = search(strict, windows, reach, effort.breadth, free_handles)
    return pieces.replaced(windows, (yield from within(second_search, FIRST_SEARCH_SHARE, 1)))


def _even_cuts(spans: Segments, reach: np.ndarray, cubics_per_span: int) -> np.ndarray:
    """Samples that divide each span into parts that need about equally many keys."""
    cubics = np.cumsum(1 / reach)
    own = cubics[spans.last] - cubics[spans.first]
    parts = np.ceil(own / cubics_per_span - SUM_ROUNDING).clip(1).astype(np.intp)
    span = np.repeat(np.arange(len(spans)), parts - 1)
    share = ranges(np.ones_like(parts), parts - 1) / parts[span]
    return np.searchsorted(cubics, cubics[spans.first[span]] + share * own[span] - SUM_ROUNDING)


def _cut(
    packed: PackedBand, spans: Segments, cuts: np.ndarray, reach: np.ndarray, free_handles: bool
) -> Segments:
    """Shorter spans, which meet in the middle of the band."""
    span = spans.containing(cuts)
    room = np.minimum(cuts - spans.first[span], spans.last[span] - cuts)
    distance = np.minimum(1 + reach[cuts] // SLOPE_PARTS, room)
    before, after = 2 * (cuts - distance), 2 * (cuts + distance)
    slopes = (packed.centre[:, after] - packed.centre[:, before]) / (
        packed.times[after] - packed.times[before]
    )
    return spans.split(cuts, packed.centre[:, 2 * cuts].T, slopes.T * (np.nan if free_handles else 1))


def _leaves_band_between_samples(packed: PackedBand, pieces: Segments) -> np.ndarray:
    """Which pieces leave the band at a halfway point that the search did not look at."""
    long = np.flatnonzero(pieces.last - pieces.first > packed.longest_with_halfway_points)
    own, strays = pieces[long], np.zeros(len(pieces), bool)
    if len(long):
        counts, start = own.last - own.first, packed.times[2 * own.first]
        halfway = 2 * ranges(own.first, counts) + 1
        length = packed.times[2 * own.last] - start
        basis = hermite_basis(packed.times[halfway] - start.repeat(counts), length.repeat(counts))
        values = np.einsum("kn,knd->dn", basis, own.ends.repeat(counts, axis=1))
        misses = np.abs(values - packed.centre.take(halfway, axis=1)) * packed.inverse_tolerance.take(
            halfway, axis=1
        )
        strays[long] = np.maximum.reduceat(misses.max(axis=0), counts.cumsum() - counts) > 1
    return strays
