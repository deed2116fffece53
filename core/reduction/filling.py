"""Fill the spans of many tracks with keys. A search has a large fixed cost, so they share it."""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..base.progress import Work, within
from .automatic import place_automatic
from .band import HALFWAY_SLACK, Band, PackedBand, halfway_band, join_bands, pack_band
from .search import fill_spans
from .segments import END_SLOPE, END_VALUE, START_SLOPE, START_VALUE, Segments, ranges
from .track import Style, TrackStack, end_to_end

# Values searched together. Empirical: more take more memory, fewer take more NumPy calls.
CHUNK_VALUES = 1 << 18
# In tolerances. A straight step uses one of HALFWAY_SLACK, and its two handles share the rest.
STEP_MIDPOINT_OFFSET = (HALFWAY_SLACK - 1) / 2


class SpanRequest(NamedTuple):
    """Some spans of a stack, to be filled with keys."""

    stack: TrackStack
    spans: Segments
    second_derivatives: np.ndarray | None = None  # of a C2 spline to join; see place_automatic


def place_keys(requests: list[SpanRequest], style: Style) -> Work[list[tuple[Segments, np.ndarray]]]:
    """For each request: the pieces that fill its spans, and the samples at which a C2 spline had to break."""
    found, wanted = [], []
    for request in requests:
        trivial = _needs_no_fit(request)
        found.append([request.spans[trivial]])
        wanted.append(request.spans[~trivial])
    done, total = 0, sum(_sizes(spans).sum() for spans in wanted)
    for chunk in _chunks(wanted):
        start, done = done, done + sum(_sizes(spans).sum() for spans in chunk.values())
        parts = [requests[index]._replace(spans=spans) for index, spans in chunk.items()]
        placed = yield from within(_fill_chunk(parts, style), start / total, done / total)
        for index, pieces in zip(chunk, placed, strict=True):
            found[index].append(pieces)
    results = []
    for request, pieces in zip(requests, map(Segments.joined, found), strict=True):
        corners = pieces[np.isnan(pieces.ends[START_SLOPE, :, 0])]
        _set_step_slopes(request, pieces, style.handles)
        results.append((pieces, np.append(corners.first, corners.last)))
    return results


def _needs_no_fit(request: SpanRequest) -> np.ndarray:
    """Single steps and exact holds."""
    spans, values = request.spans, end_to_end(request.stack.values)
    moves = np.append(0, np.cumsum((values[:, 1:] != values[:, :-1]).any(axis=0)))
    level = ~spans.ends[[START_SLOPE, END_SLOPE]].any(axis=(0, 2))
    level &= (spans.ends[START_VALUE] == spans.ends[END_VALUE]).all(axis=1)
    level &= (spans.ends[START_VALUE] == values[:, spans.first].T).all(axis=1)
    return spans.are_steps | (level & (moves[spans.first] == moves[spans.last]))


def _sizes(spans: Segments) -> np.ndarray:
    return (spans.last - spans.first + 1) * spans.ends.shape[2]


def _chunks(wanted: list[Segments]) -> list[dict[int, Segments]]:
    """Spans of equally many dimensions, about CHUNK_VALUES at a time, by the index of their request."""
    chunks: dict[tuple[int, int], dict[int, Segments]] = defaultdict(dict)
    totals: dict[int, int] = defaultdict(int)
    for index, spans in enumerate(wanted):
        dimensions, sizes = spans.ends.shape[2], _sizes(spans)
        labels = (totals[dimensions] + sizes.cumsum()) // CHUNK_VALUES
        totals[dimensions] += sizes.sum()
        for label in dict.fromkeys(labels.tolist()):
            chunks[dimensions, label][index] = spans[labels == label]
    return list(chunks.values())


def _fill_chunk(requests: list[SpanRequest], style: Style) -> Work[list[Segments]]:
    """Copy the samples of all spans end to end, fill those, and number the pieces as in their stacks."""
    counts = [request.spans.last - request.spans.first + 1 for request in requests]
    samples = [ranges(request.spans.first, count) for request, count in zip(requests, counts, strict=True)]
    packed = join_bands([_packed(request.stack, at) for request, at in zip(requests, samples, strict=True)])
    edges = np.append(0, np.concatenate(counts).cumsum())
    ends = np.concatenate([request.spans.ends for request in requests], axis=1)
    spans = Segments(edges[:-1], edges[1:] - 1, ends)
    if style.handles == "AUTO":
        known = [part[:, at] for (_, _, part), at in zip(requests, samples, strict=True) if part is not None]
        second_derivatives = np.hstack(known) if known else None
        pieces = yield from place_automatic(packed, spans, second_derivatives, style.effort.prunings)
    else:
        pieces = yield from fill_spans(packed, spans, style)
    origin, bounds = np.concatenate(samples), pieces.first.searchsorted(np.cumsum([0, *map(len, samples)]))
    pieces = Segments(origin[pieces.first], origin[pieces.last], pieces.ends)
    return [pieces[start:stop] for start, stop in pairwise(bounds)]


def _packed(stack: TrackStack, samples: np.ndarray) -> PackedBand:
    owner, sample = np.divmod(samples, len(stack.times))
    # One more sample on each side gives the second difference at the ends.
    around, smooth_at = slice(max(0, sample.min() - 1), sample.max() + 2), stack.smooth_at
    times, values = stack.times[around], stack.values[..., around]
    band = Band(stack.band.low[..., around], stack.band.high[..., around])
    halfway = halfway_band(times, values, band, None if smooth_at is None else smooth_at[:, around])
    return pack_band(times, band, halfway, owner * len(times) + sample - around.start)


def _set_step_slopes(request: SpanRequest, pieces: Segments, handles: str) -> None:
    """Give one-sample pieces their chords as slopes, in place, or the slopes beside them if those are near.

    Only a curve that moves something alone may ease through a whole step. One that eased while the others
    of its transform or rig ran straight would make the limb pop between the frames.
    """
    stack, spans = request.stack, request.spans
    leaving, arriving, is_step = pieces.ends[START_SLOPE], pieces.ends[END_SLOPE], pieces.are_steps
    span = spans.containing(pieces.first)
    if handles == "AUTO":  # its other steps are pieces of a C2 spline
        is_step = spans.are_steps[span] | np.isnan(leaving[:, 0])
    steps = np.flatnonzero(is_step)
    first, last, span = pieces.first[steps], pieces.last[steps], span[steps]
    length = np.diff(stack.times)[first % len(stack.times), None]
    chord = (pieces.ends[END_VALUE, steps] - pieces.ends[START_VALUE, steps]) / length
    leaving[steps] = arriving[steps] = chord
    if handles in ("AUTO", "LINEAR") or not len(steps):
        return
    opens, closes = (first == spans.first[span])[:, None], (last == spans.last[span])[:, None]
    width = end_to_end(stack.band.half_width).T
    # A slope that differs from the chord by d moves the middle of the step by d * length / 8.
    allowed = 8 * STEP_MIDPOINT_OFFSET * np.minimum(width[first], width[last]) / length
    share = np.where(is_step[1:] & is_step[:-1], 0.5, is_step[:-1])[:, None]
    key_slopes = np.full((len(pieces) + 1, chord.shape[1]), np.nan)
    if handles == "SMOOTH":
        key_slopes[1:-1] = arriving[:-1] * (1 - share) + leaving[1:] * share
    for slopes, at_span_end, pinned, shared in (
        (leaving, opens, spans.ends[START_SLOPE, span], key_slopes[steps]),
        (arriving, closes, spans.ends[END_SLOPE, span], key_slopes[steps + 1]),
    ):
        wanted = np.where(at_span_end, pinned, shared)
        # Slopes from zero to three chords keep a cubic between its two values.
        monotone = (wanted * chord >= 0) & (np.abs(wanted) <= 3 * np.abs(chord))
        slight = np.abs(wanted - chord) <= allowed
        eases = monotone & (stack.tracks[0].smooth_at is None)
        usable = np.where(at_span_end, slight | eases, slight & (monotone | ~(opens | closes)))
        slopes[steps] = np.where(usable, wanted, chord)
