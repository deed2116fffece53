"""Fill the spans of many tracks with keys, in chunks of bounded size."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..base.progress import Work, within
from .automatic import place_automatic
from .band import PackedBand, halfway_band, join_bands, pack_band
from .search import search
from .segments import (
    END_SLOPE,
    END_VALUE,
    START_SLOPE,
    START_VALUE,
    Segments,
    hermite_basis,
    join_segments,
    ranges,
)
from .spans import windows_around
from .track import Effort, Style, TrackStack, end_to_end

# A cubic goes through any four samples, so this is the shortest stretch that can fail.
SHORTEST = 4
# Empirical: the resolution of the estimate, in length and in position, against its cost.
LENGTH_RATIO = 1.3
STARTS_PER_LENGTH = 4
# Empirical: the least-squares error, in half-widths, above which a cubic that must also join its neighbours
# is taken to fail.
BREAKING_ERROR = 1.0
# Values in one matrix product. Empirical: small enough for BLAS to use one thread.
BLAS_BLOCK = 1 << 14
# The slope at a split is a central difference over the reach divided by this. Empirical: a shorter
# difference follows noise, a longer one misses the curve's shape.
SLOPE_PARTS = 8
# Absorbs rounding in a cumulative sum over all spans, or a curve's splits would depend on other curves.
SUM_ROUNDING = 1e-6
FIRST_SEARCH_SHARE = 0.9  # of the progress bar
# Values searched together. Empirical: more take more memory, fewer take more NumPy calls.
CHUNK_VALUES = 1 << 18
# Searching this many values more takes about as long as the fixed cost of another search. Empirical.
SPARE_VALUES = 1 << 14


def estimate_reach(packed: PackedBand, spans: Segments) -> np.ndarray:
    """For each sample, about how many steps one cubic can cover before it leaves the band or its span.

    Returns integers (samples,). The spans must cover all the samples of `packed`. Windows of geometrically
    growing length are projected onto the cubics, and the first whose residual leaves the band sets the
    reach. The heuristic is this project's own. It only guides the search, which checks every fit.
    """
    times, centre = packed.times[::2], packed.centre[:, ::2].copy()
    inverse_tolerance = packed.inverse_tolerance[:, ::2].copy()
    size = len(times)
    blocked_at = np.repeat(spans.last + 1, spans.last - spans.first + 1)
    span_start = np.repeat(spans.first, spans.last - spans.first + 1)
    position = np.arange(size)
    length = SHORTEST
    while (open_ := blocked_at - position > length).any():
        starts = np.flatnonzero(open_)
        starts = starts[(starts - span_start[starts]) % max(1, length // STARTS_PER_LENGTH) == 0]
        index = np.arange(length + 1)[:, None] + starts
        window = centre.take(index, axis=1)
        if packed.evenly_spaced:
            basis = _even_cubics(length)
            # In blocks, because BLAS starts threads for larger products, and their waiting slows the rest.
            for block in np.array_split(window, 1 + window[0].size // BLAS_BLOCK, axis=2):
                block -= basis.T @ (basis @ block)
        else:
            basis = _orthonormal_cubics(times[index])
            window -= np.einsum("kpn,dkn->dpn", basis, np.einsum("kpn,dpn->dkn", basis, window))
        window *= inverse_tolerance.take(index, axis=1)
        blocked = starts[np.abs(window, out=window).max(axis=(0, 1)) > BREAKING_ERROR]
        # If no cubic fits a window, none fits a window that contains it.
        blocked_at[blocked] = blocked + length
        blocked_at = np.minimum.accumulate(blocked_at[::-1])[::-1]
        length = round(length * LENGTH_RATIO)
    return blocked_at - position


@cache
def _even_cubics(length: int) -> np.ndarray:
    return _orthonormal_cubics(np.arange(length + 1.0)[:, None])[..., 0]


def _orthonormal_cubics(times: np.ndarray) -> np.ndarray:
    """A basis (4, points, windows) for the cubics on each column of times, by Gram-Schmidt."""
    u = (times - times[0]) / (times[-1] - times[0]) - 0.5
    basis = [np.full(u.shape, len(u) ** -0.5)]
    for _ in range(3):
        direction = basis[-1] * u
        for earlier in basis[-2:]:
            direction -= earlier * (direction * earlier).sum(axis=0)
        basis.append(direction / np.linalg.norm(direction, axis=0))
    return np.array(basis)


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


@dataclass(frozen=True)
class SpanRequest:
    """Some spans of a stack, to be filled with keys."""

    stack: TrackStack
    spans: Segments
    second_derivatives: np.ndarray | None = None  # of a C2 spline to join; see place_automatic


@dataclass(frozen=True)
class _Part:
    """Some spans of one request, with their samples copied out and numbered afresh."""

    request: int
    samples: np.ndarray
    spans: Segments
    packed: PackedBand
    second_derivatives: np.ndarray | None

    def widened(self, dimensions: int) -> "_Part":
        """With copies of its last dimension."""
        rows, packed = np.arange(dimensions).clip(max=len(self.packed.centre) - 1), self.packed
        packed = replace(packed, centre=packed.centre[rows], inverse_tolerance=packed.inverse_tolerance[rows])
        joins = None if self.second_derivatives is None else self.second_derivatives[rows]
        spans = replace(self.spans, ends=self.spans.ends[..., rows])
        return _Part(self.request, self.samples, spans, packed, joins)


def place_keys(requests: list[SpanRequest], style: Style) -> Work[list[Segments]]:
    """The pieces that fill each request's spans."""
    found: list[list[Segments]] = [[] for _ in requests]
    wanted = []
    for request, pieces in zip(requests, found, strict=True):
        trivial = _needs_no_fit(request)
        pieces.append(request.spans[trivial])
        wanted.append(request.spans[~trivial])
    total = sum(_size(spans).sum() for spans in wanted)
    done = 0
    for chunk in _chunks(requests, wanted):
        offsets = np.cumsum([0, *(len(part.samples) for part in chunk)])
        packed = join_bands([part.packed for part in chunk])
        spans = join_segments([part.spans for part in chunk], offsets)
        if style.handles == "AUTO":
            known = [part.second_derivatives for part in chunk if part.second_derivatives is not None]
            second_derivatives = np.concatenate(known, axis=1) if known else None
            steps = place_automatic(packed, spans, second_derivatives, style.effort.prunings)
        else:
            steps = fill_spans(packed, spans, style.effort, style.handles == "FREE")
        size = _size(spans).sum()
        placed = yield from within(steps, done / total, (done + size) / total)
        done += size
        bounds = np.searchsorted(placed.first, offsets)
        for part, at, begin, end in zip(chunk, offsets, bounds, bounds[1:], strict=False):
            local = placed[begin:end]
            ends = local.ends[..., : len(requests[part.request].stack.values)]
            found[part.request].append(
                Segments(part.samples[local.first - at], part.samples[local.last - at], ends)
            )
    return [
        _with_straight_steps(request, join_segments(pieces).in_order(), style)
        for request, pieces in zip(requests, found, strict=True)
    ]


def _size(spans: Segments) -> np.ndarray:
    return (spans.last - spans.first + 1) * spans.ends.shape[2]


def _needs_no_fit(request: SpanRequest) -> np.ndarray:
    """Single steps and exact holds."""
    spans, values = request.spans, end_to_end(request.stack.values)
    moves = np.append(0, np.cumsum((values[:, 1:] != values[:, :-1]).any(axis=0)))
    level = ~spans.ends[[START_SLOPE, END_SLOPE]].any(axis=(0, 2))
    level &= (spans.ends[START_VALUE] == spans.ends[END_VALUE]).all(axis=1)
    level &= (spans.ends[START_VALUE] == values[:, spans.first].T).all(axis=1)
    return spans.are_steps | (level & (moves[spans.first] == moves[spans.last]))


def _chunks(requests: list[SpanRequest], wanted: list[Segments]) -> Iterator[list[_Part]]:
    waiting: dict[tuple[int, bool], list[_Part]] = defaultdict(list)
    sizes: dict[tuple[int, bool], int] = defaultdict(int)
    for index, spans in enumerate(wanted):
        group = spans.first * spans.ends.shape[2] // CHUNK_VALUES
        for label in dict.fromkeys(group.tolist()):
            part = _copy_out(index, requests[index], spans[group == label])
            kind = (len(part.packed.centre), part.packed.evenly_spaced)
            waiting[kind].append(part)
            sizes[kind] += part.packed.centre.size // 2
            if sizes[kind] >= CHUNK_VALUES:
                del sizes[kind]
                yield waiting.pop(kind)
    # A search has a large fixed cost, so a few tracks join those with more dimensions.
    for dimensions, even in sorted(waiting):
        parts, wider = waiting.pop((dimensions, even)), [other for other, alike in waiting if alike == even]
        if wider and sum(len(part.samples) for part in parts) * (min(wider) - dimensions) < SPARE_VALUES:
            waiting[min(wider), even] += [part.widened(min(wider)) for part in parts]
        else:
            yield parts


def _copy_out(index: int, request: SpanRequest, spans: Segments) -> _Part:
    counts = spans.last - spans.first + 1
    samples, first = ranges(spans.first, counts), np.cumsum(counts) - counts
    stack, smooth_at = request.stack, request.stack.smooth_at
    owner, sample = np.divmod(samples, len(stack.times))
    # One more sample on each side gives the second difference at the ends.
    around = slice(max(0, sample.min() - 1), sample.max() + 2)
    times, band = stack.times[around], stack.band.part(around)
    halfway = halfway_band(
        times, stack.values[..., around], band, None if smooth_at is None else smooth_at[:, around]
    )
    packed = pack_band(times, band, halfway)
    return _Part(
        index,
        samples,
        Segments(first, first + counts - 1, spans.ends),
        packed.take(owner * len(times) + sample - around.start),
        None if request.second_derivatives is None else request.second_derivatives[:, samples],
    )


def _with_straight_steps(request: SpanRequest, pieces: Segments, style: Style) -> Segments:
    times, spans = request.stack.times, request.spans
    # Under automatic handles a step inside a span is a piece of its C2 spline like any other.
    whole = spans[spans.containing(pieces.first)] if style.handles == "AUTO" else pieces
    steps = np.flatnonzero(whole.are_steps)
    rise = pieces.ends[END_VALUE, steps] - pieces.ends[START_VALUE, steps]
    chords = rise / np.diff(times)[pieces.first[steps] % len(times), None]
    pieces.ends[START_SLOPE, steps] = pieces.ends[END_SLOPE, steps] = chords
    return pieces
