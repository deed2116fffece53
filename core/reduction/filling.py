"""Fill a tube's spans with pieces: a wide first search, then a second look at its weak places."""

from dataclasses import replace

import numpy as np

from ..progress import Work, within
from .efforts import Effort
from .reach import estimate_reach
from .search import search
from .segments import Segments, hermite_basis, ranges
from .spans import windows_around
from .tube import Tube

# The slope at a cut is taken over one part in this many of a piece, so that noise does not mislead it.
SLOPE_PARTS = 8
# Of a count of cubics that is summed over all spans. Without it, a curve's cuts would depend on the others.
SUM_ROUNDING = 1e-6
FIRST_SEARCH_SHARE = 0.9  # of the progress bar


def fill_spans(tube: Tube, spans: Segments, effort: Effort, free_handles: bool) -> Work[Segments]:
    reach = estimate_reach(tube, spans)
    effort = effort.suited_to(tube.centre.size // 2, reach, free_handles)
    cuts = _even_cuts(spans, reach, effort.cubics_per_span)
    first_search = search(
        tube, _cut(tube, spans, cuts, reach, free_handles), reach, effort.breadth, free_handles
    )
    pieces = yield from within(first_search, 0, FIRST_SEARCH_SHARE)
    strays = _strays_between_samples(tube, pieces)
    if not strays.any():
        return pieces
    windows = windows_around(strays, spans, pieces, pieces.are_steps | free_handles)
    strict = replace(tube, longest_with_halfway_points=np.inf)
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


def _cut(tube: Tube, spans: Segments, cuts: np.ndarray, reach: np.ndarray, free_handles: bool) -> Segments:
    """Shorter spans, which meet in the middle of the tube."""
    span = spans.containing(cuts)
    room = np.minimum(cuts - spans.first[span], spans.last[span] - cuts)
    distance = np.minimum(1 + reach[cuts] // SLOPE_PARTS, room)
    before, after = 2 * (cuts - distance), 2 * (cuts + distance)
    slopes = (tube.centre[:, after] - tube.centre[:, before]) / (tube.times[after] - tube.times[before])
    return spans.split(cuts, tube.centre[:, 2 * cuts].T, slopes.T * (np.nan if free_handles else 1))


def _strays_between_samples(tube: Tube, pieces: Segments) -> np.ndarray:
    """Which pieces leave the tube at a halfway point that the search did not look at."""
    long = np.flatnonzero(pieces.last - pieces.first > tube.longest_with_halfway_points)
    own, strays = pieces[long], np.zeros(len(pieces), bool)
    if len(long):
        counts, start = own.last - own.first, tube.times[2 * own.first]
        halfway = 2 * ranges(own.first, counts) + 1
        length = tube.times[2 * own.last] - start
        basis = hermite_basis(tube.times[halfway] - start.repeat(counts), length.repeat(counts))
        values = np.einsum("kn,knd->dn", basis, own.ends.repeat(counts, axis=1))
        misses = np.abs(values - tube.centre.take(halfway, axis=1)) * tube.tightness.take(halfway, axis=1)
        strays[long] = np.maximum.reduceat(misses.max(axis=0), counts.cumsum() - counts) > 1
    return strays
