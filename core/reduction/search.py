"""Place keys by a beam search that moves through all spans together, one key at a time.

A path is a candidate sequence of keys from the start of a span. Each span keeps the few paths that have
come furthest with the same number of keys. Each path is tried with several next keys, and its last ("open")
pieces are refitted with the new one, so a key's value and slope are fixed only once the keys after it are
known. No path ever leaves the band.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..base.progress import Work, within
from .band import PackedBand
from .chains import fit_chains
from .segments import END_SLOPE, END_VALUE, START_SLOPE, START_VALUE, Segments, hermite_basis, ranges
from .track import Effort, Style

# These constants are empirical. They trade key count against search time and evenly spaced keys.
# As a fallback, the leading path also tries a piece of this share of the reach, without refitting.
FALLBACK_SHARE = 0.2
# From this reach on, the other paths try that key too, as a one-sample piece would stand out there.
LONG_REACH = 12
# A key short of the span's end leaves at least this share of the remaining length, to avoid crowding.
LAST_PIECE = 0.25
# Among paths to the same key, evenly spaced keys are easier to edit. This weighs the log of the ratio of
# the last two pieces' lengths against the error in half-widths.
UNEVENNESS = 2.0
# A path whose last piece is under this share of the leader's is dropped: its keys are too close.
CROWDED = 0.2
# The resolution of the estimated reach, in length and in position, against its cost.
LENGTH_RATIO, STARTS_PER_LENGTH = 1.3, 4
# Values in one matrix product. Empirical: small enough for BLAS to use one thread.
BLAS_BLOCK = 1 << 14
# The slope at a split is a central difference over the reach divided by this: a shorter one follows noise.
SLOPE_PARTS = 8
# Absorbs rounding in a cumulative sum over all spans, or a curve's splits would depend on other curves.
SUM_ROUNDING = 1e-6


def fill_spans(packed: PackedBand, spans: Segments, style: Style) -> Work[Segments]:
    """Few pieces that stay inside the band, on the samples and halfway between them.

    Long pieces seldom ring, so they are checked halfway only afterwards, and searched again if they fail.
    """
    if style.handles == "LINEAR":  # no line can ring
        packed = replace(packed, degree=1, longest_with_halfway_points=0)
    reach, all_broken = estimate_reach(packed, spans), style.breaks_keys
    effort = style.effort.suited_to(packed.centre.size // 2, reach, all_broken)
    parts = _split_evenly(packed, spans, reach, effort.cubics_per_span, all_broken)
    pieces = yield from search(packed, parts, reach, effort, all_broken)
    if packed.degree == 1 or not (ringing := _leaves_band_halfway(packed, pieces)).any():
        return pieces
    windows = pieces.windows_around(ringing, spans, pieces.are_steps | all_broken)
    strict = replace(packed, longest_with_halfway_points=np.inf)
    second_search = search(strict, windows, reach, effort, all_broken)
    return pieces.replaced(windows, (yield from within(second_search, 1, 1)))


def estimate_reach(packed: PackedBand, spans: Segments) -> np.ndarray:
    """For each sample, about how many steps one cubic can cover before it leaves the band or its span.

    Returns integers (samples,). The spans must cover all the samples of `packed`. Windows of geometrically
    growing length are projected onto the cubics, and the first whose residual leaves the band sets the
    reach. The heuristic is this project's own. It only guides the search, which checks every fit.
    """
    times, centre = packed.times[::2], packed.centre[:, ::2].copy()
    inverse_tolerance = packed.inverse_tolerance[:, ::2].copy()
    blocked_at = np.repeat(spans.last + 1, spans.last - spans.first + 1)
    span_start = np.repeat(spans.first, spans.last - spans.first + 1)
    position = np.arange(len(times))
    length = terms = packed.degree + 1  # no shorter window can fail
    while (open_ := blocked_at - position > length).any():
        starts = np.flatnonzero(open_)
        starts = starts[(starts - span_start[starts]) % max(1, length // STARTS_PER_LENGTH) == 0]
        index = np.arange(length + 1)[:, None] + starts
        window = centre.take(index, axis=1)
        if packed.evenly_spaced:
            basis = _even_cubics(length)[:terms]
            # In blocks, because BLAS starts threads for larger products, and their waiting slows the rest.
            for block in np.array_split(window, 1 + window[0].size // BLAS_BLOCK, axis=2):
                block -= basis.T @ (basis @ block)
        else:
            basis = _orthonormal_cubics(times[index])[:terms]
            window -= np.einsum("kpn,dkn->dpn", basis, np.einsum("kpn,dpn->dkn", basis, window))
        window *= inverse_tolerance.take(index, axis=1)
        blocked = starts[np.abs(window, out=window).max(axis=(0, 1)) > 1]
        # If no cubic fits a window, none fits a window that contains it.
        blocked_at[blocked] = blocked + length
        blocked_at = np.minimum.accumulate(blocked_at[::-1])[::-1]
        length = round(length * LENGTH_RATIO)
    return blocked_at - position


@cache
def _even_cubics(length: int) -> np.ndarray:
    return _orthonormal_cubics(np.arange(length + 1.0)[:, None])[..., 0]


def _orthonormal_cubics(times: np.ndarray) -> np.ndarray:
    """A basis (4, points, windows) of rising degree for the cubics on each column of times."""
    u = (times - times[0]) / (times[-1] - times[0]) - 0.5
    return np.linalg.qr(np.polynomial.polynomial.polyvander(u.T, 3))[0].T


def _split_evenly(
    packed: PackedBand, spans: Segments, reach: np.ndarray, cubics_per_span: int, all_broken: bool
) -> Segments:
    """Divide each span into parts that need about equally many keys, pinned to the middle of the band."""
    cubics = np.cumsum(1 / reach)
    needed = cubics[spans.last] - cubics[spans.first]
    parts = np.ceil(needed / cubics_per_span - SUM_ROUNDING).clip(1).astype(np.intp)
    span = np.repeat(np.arange(len(spans)), parts - 1)
    share = ranges(np.ones_like(parts), parts - 1) / parts[span]
    cuts = np.searchsorted(cubics, cubics[spans.first[span]] + share * needed[span] - SUM_ROUNDING)

    to_span_end = np.minimum(cuts - spans.first[span], spans.last[span] - cuts)
    distance = np.minimum(1 + reach[cuts] // SLOPE_PARTS, to_span_end)
    before, after = 2 * (cuts - distance), 2 * (cuts + distance)
    rise, run = packed.centre[:, after] - packed.centre[:, before], packed.times[after] - packed.times[before]
    return spans.split(cuts, packed.centre[:, 2 * cuts].T, (rise / run).T * (np.nan if all_broken else 1))


def _leaves_band_halfway(packed: PackedBand, pieces: Segments) -> np.ndarray:
    """Which pieces leave the band at a halfway point that the search did not look at."""
    counts, start = pieces.last - pieces.first, packed.times[2 * pieces.first]
    halfway, length = 2 * ranges(pieces.first, counts) + 1, packed.times[2 * pieces.last] - start
    basis = hermite_basis(packed.times[halfway] - start.repeat(counts), length.repeat(counts))
    values = np.einsum("kn,knd->dn", basis, pieces.ends.repeat(counts, axis=1))
    errors = np.abs(values - packed.centre[:, halfway]) * packed.inverse_tolerance[:, halfway]
    worst = np.maximum.reduceat(errors.max(axis=0), counts.cumsum() - counts)
    return (worst > 1) & (counts > packed.longest_with_halfway_points)


@dataclass(frozen=True)
class _Paths:
    """Sorted by span, the furthest first. Only the open pieces are held; `origin` leads to the rest."""

    span: np.ndarray
    keys: np.ndarray  # (paths, open pieces + 1)
    ends: np.ndarray  # (4, paths, dimensions, open pieces)
    start: np.ndarray  # (2, paths, dimensions): slope and value at the first open key
    origin: np.ndarray  # index of the path that this one grew from

    def __getitem__(self, which: np.ndarray) -> "_Paths":
        ends, start = self.ends.take(which, axis=1), self.start.take(which, axis=1)
        return _Paths(self.span[which], self.keys.take(which, axis=0), ends, start, self.origin[which])

    @property
    def open_pieces(self) -> int:
        return self.ends.shape[3]

    def piece(self, index: int) -> Segments:
        return Segments(self.keys[:, index], self.keys[:, index + 1], self.ends[..., index])


def search(
    packed: PackedBand, spans: Segments, reach: np.ndarray, effort: Effort, all_broken: bool
) -> Work[Segments]:
    """Fill the spans with few cubic pieces that stay inside the band.

    `spans.ends` (4, spans, dimensions) pins the values and slopes at the spans' ends, and `reach`
    (samples,) comes from `estimate_reach`. The result's `ends` is (4, pieces, dimensions); the slopes of
    one-sample pieces are left for the caller to set.

    The objective is the fewest keys: all paths gain one key per round, and the first to reach its span's
    end wins. A one-sample step always fits, so every span finishes. Beam search is standard; this use of it
    is the project's own, and does not guarantee the minimum.
    """
    all_spans = np.arange(len(spans))
    paths = _Paths(all_spans, spans.first[:, None], spans.ends[..., None][..., :0], spans.ends[:2], all_spans)
    history: list[tuple[_Paths, _Paths]] = []
    while len(paths.span):
        grown, error = _grow(packed, spans, paths, reach, effort, all_broken)
        beam, arrived = _choose(grown, error, spans, effort)
        history.append((beam, arrived))
        paths = _settle_first_piece(beam, all_broken) if beam.open_pieces == effort.open_pieces else beam
        yield 1 - (spans.last[paths.span] - paths.keys[:, -1]).sum() / (len(reach) * effort.paths)
    return _trace_back(history, effort)


def _group_starts(labels: np.ndarray) -> np.ndarray:
    """A mask of the first element in each group of equal, adjacent labels."""
    return np.concatenate([[True], labels[1:] != labels[:-1]])


def _propose(spans: Segments, paths: _Paths, reach: np.ndarray, effort: Effort) -> tuple[np.ndarray, ...]:
    """Paths, a next key for each beyond its span's leading path, and which of those are fallbacks."""
    leads = _group_starts(paths.span)
    span, front = paths.span[leads], paths.keys[leads, -1]
    remaining = spans.last[span] - front
    lead_reach = reach[front, None]
    furthest = np.minimum(lead_reach * effort.furthest, remaining[:, None] * (1 - LAST_PIECE))
    spacing = np.maximum(1, furthest * (1 - effort.nearest) / (effort.next_keys - 1))
    spread = furthest - spacing * np.arange(effort.next_keys)
    fallback = np.minimum(lead_reach * FALLBACK_SHARE, spread[:, -1:])
    columns = [remaining[:, None], spread, fallback, np.ones_like(lead_reach)]
    lengths = np.maximum(1, np.rint(np.concatenate(columns, axis=1))).astype(np.intp)
    wanted = np.ones(lengths.shape, bool)
    wanted[:, 1:] = lengths[:, 1:] < lengths[:, :-1]
    wanted[:, 0] = remaining <= lead_reach[:, 0]
    row = np.cumsum(leads) - 1
    wanted = wanted[row]
    wanted[~leads, -1] = False
    wanted[:, -2] &= leads | (lead_reach[row, 0] >= LONG_REACH)
    # A path that lags behind cannot jump further than the reach from its last key.
    last_key = paths.keys[:, -1]
    next_keys = (front[:, None] + lengths)[row]
    wanted[~leads] &= (next_keys <= (last_key + reach[last_key])[:, None])[~leads]
    parent, column = np.nonzero(wanted)
    return parent, next_keys[parent, column], (column > effort.next_keys) & leads[parent]


def _grow(
    packed: PackedBand, spans: Segments, paths: _Paths, reach: np.ndarray, effort: Effort, all_broken: bool
) -> tuple[_Paths, np.ndarray]:
    """The proposed paths with their open pieces refitted, and the error of each in half-widths."""
    parent, next_key, fallback = _propose(spans, paths, reach, effort)
    old = paths[parent]
    keys = np.concatenate([old.keys, next_key[:, None]], axis=1)
    broken = _broken_keys(keys, all_broken)
    is_step = next_key - keys[:, -2] == 1
    pins = np.full((*old.ends.shape[:3], old.open_pieces + 1), np.nan)
    pins[:END_VALUE, ..., 0] = old.start
    newest = pins[..., -1]
    steps, arrives = is_step.nonzero()[0], (next_key == spans.last[old.span]).nonzero()[0]
    newest[END_VALUE, steps] = packed.centre[:, 2 * next_key[steps]].T
    newest[END_VALUE:, arrives] = spans.ends[END_VALUE:, old.span[arrives]]
    if old.open_pieces:
        kept = (fallback | is_step).nonzero()[0]
        pins[:, kept, :, :-1] = settled = old.ends.take(kept, axis=1)
        newest[START_VALUE, kept] = settled[END_VALUE, ..., -1]
        newest[START_SLOPE, kept] = np.where(broken[kept, -1:], np.nan, settled[END_SLOPE, ..., -1])
    # A straight step to the next sample leaves the pieces before it alone, so it always fits.
    # It breaks the handles, and is given the worst score that passes.
    newest[START_SLOPE, steps] = newest[END_SLOPE, steps] = 0
    ends, error = pins, np.ones(len(parent))
    if len(curved := (~is_step).nonzero()[0]):
        chains = keys.take(curved, axis=0), pins.take(curved, axis=1), broken.take(curved, axis=0)
        ends[:, curved], error[curved] = fit_chains(packed, *chains, effort.reweightings)
    return _Paths(old.span, keys, ends, old.start, parent), error


def _broken_keys(keys: np.ndarray, all_broken: bool) -> np.ndarray:
    steps = keys[:, 1:] - keys[:, :-1] == 1
    return steps[:, :-1] | steps[:, 1:] | all_broken


def _choose(grown: _Paths, error: np.ndarray, spans: Segments, effort: Effort) -> tuple[_Paths, _Paths]:
    """The next beam, which has the best path to each of the furthest keys, and the finished paths."""
    best = (error <= 1).nonzero()[0]
    span, keys = grown.span[best], grown.keys[best, -3:]
    key, length = keys[:, -1], keys[:, -1] - keys[:, -2]
    score = error[best] + UNEVENNESS * np.abs(np.log(length / (keys[:, 1] - keys[:, 0])))
    order = np.lexsort((score, -key, span))
    # No two spans have a key in common.
    order = order[_group_starts(key[order])]
    best, span, key, length = best[order], span[order], key[order], length[order]
    position = np.arange(len(best))
    lead = np.maximum.accumulate(position * _group_starts(span))
    arrived = key == spans.last[span]
    crowded = length < CROWDED * length[lead]
    return grown[best[(position - lead < effort.paths) & ~arrived[lead] & ~crowded]], grown[best[arrived]]


def _settle_first_piece(paths: _Paths, all_broken: bool) -> _Paths:
    start = paths.ends[:END_VALUE, ..., 1].copy()
    start[START_SLOPE, _broken_keys(paths.keys[:, :3], all_broken)[:, 0]] = np.nan
    return _Paths(paths.span, paths.keys[:, 1:], paths.ends[..., 1:], start, paths.origin)


def _trace_back(history: list[tuple[_Paths, _Paths]], effort: Effort) -> Segments:
    """Collect the pieces of each span's winning path, following `origin` back through the rounds."""
    pieces = []
    winners = np.empty(0, np.intp)
    for beam, arrived in reversed(history):
        if beam.open_pieces == effort.open_pieces:
            pieces.append(beam.piece(0)[winners])
        if len(arrived.span):
            pieces += [arrived.piece(index) for index in range(arrived.open_pieces)]
        winners = np.concatenate([beam.origin[winners], arrived.origin])
    return Segments.joined(pieces)
