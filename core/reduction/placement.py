"""Fill the spans of many tracks with keys, in chunks of bounded size."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..progress import Work, within
from .automatic import place_automatic
from .band import PackedBand, halfway_band, join_bands, pack_band
from .filling import fill_spans
from .segments import END_SLOPE, END_VALUE, START_SLOPE, START_VALUE, Segments, join_segments, ranges
from .stack import TrackStack, end_to_end
from .track import Style

# Values searched together. Empirical: more take more memory, fewer take more NumPy calls.
CHUNK_VALUES = 1 << 18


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
            found[part.request].append(
                Segments(part.samples[local.first - at], part.samples[local.last - at], local.ends)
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
    yield from waiting.values()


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
