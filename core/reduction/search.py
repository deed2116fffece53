"""Place keys by a beam search that moves through all spans together, one key at a time.

A path is a candidate sequence of keys from the start of a span. Each span keeps the few paths that have
come furthest with the same number of keys. Each path is tried with several next keys, and its last ("open")
pieces are refitted with the new one, so a key's value and slope are fixed only once the keys after it are
known. No path ever leaves the band.
"""

from dataclasses import dataclass

import numpy as np

from ..base.progress import Work
from .band import PackedBand
from .chains import Chains, fit_chains
from .segments import END_SLOPE, END_VALUE, START_SLOPE, START_VALUE, Segments, join_segments
from .track import Breadth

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


@dataclass(frozen=True)
class _Paths:
    """Sorted by span, the furthest first. Only the open pieces are held; `origin` leads to the rest."""

    span: np.ndarray
    keys: np.ndarray  # (paths, open pieces + 1)
    ends: np.ndarray  # (4, paths, dimensions, open pieces)
    start: np.ndarray  # (2, paths, dimensions): slope and value at the first open key
    origin: np.ndarray  # index of the path that this one grew from

    def __getitem__(self, which: np.ndarray) -> "_Paths":
        return _Paths(
            self.span[which],
            self.keys.take(which, axis=0),
            self.ends.take(which, axis=1),
            self.start.take(which, axis=1),
            self.origin[which],
        )

    @property
    def open_pieces(self) -> int:
        return self.ends.shape[3]

    def piece(self, index: int) -> Segments:
        return Segments(self.keys[:, index], self.keys[:, index + 1], self.ends[..., index])


@dataclass(frozen=True)
class _Proposals:
    parent: np.ndarray
    next_key: np.ndarray
    fallback: np.ndarray  # mask: these extend the parent without refitting its pieces


def search(
    packed: PackedBand, spans: Segments, reach: np.ndarray, breadth: Breadth, free_handles: bool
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
        proposals = _propose(spans, paths, reach, breadth)
        grown, error = _grow(packed, spans, paths, proposals, breadth, free_handles)
        beam, arrived = _choose(grown, error, spans, breadth)
        history.append((beam, arrived))
        paths = _settle_first_piece(beam, free_handles) if beam.open_pieces == breadth.open_pieces else beam
        yield 1 - (spans.last[paths.span] - paths.keys[:, -1]).sum() / (len(reach) * breadth.paths)
    return _trace_back(history, breadth)


def _group_starts(labels: np.ndarray) -> np.ndarray:
    """A mask of the first element in each group of equal, adjacent labels."""
    starts = np.empty(len(labels), bool)
    starts[:1] = True
    np.not_equal(labels[1:], labels[:-1], out=starts[1:])
    return starts


def _propose(spans: Segments, paths: _Paths, reach: np.ndarray, breadth: Breadth) -> _Proposals:
    """Next keys for each path, all beyond the span's leading path."""
    leads = _group_starts(paths.span)
    span, front = paths.span[leads], paths.keys[leads, -1]
    remaining = spans.last[span] - front
    lead_reach = reach[front, None]
    furthest = np.minimum(lead_reach * breadth.furthest, remaining[:, None] * (1 - LAST_PIECE))
    spacing = np.maximum(1, furthest * (1 - breadth.nearest) / (breadth.next_keys - 1))
    spread = furthest - spacing * np.arange(breadth.next_keys)
    columns = [
        remaining[:, None],
        spread,
        np.minimum(lead_reach * FALLBACK_SHARE, spread[:, -1:]),
        np.ones_like(lead_reach),
    ]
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
    return _Proposals(parent, next_keys[parent, column], (column > breadth.next_keys) & leads[parent])


def _grow(
    packed: PackedBand,
    spans: Segments,
    paths: _Paths,
    proposals: _Proposals,
    breadth: Breadth,
    free_handles: bool,
) -> tuple[_Paths, np.ndarray]:
    """The proposed paths with their open pieces refitted, and the error of each in half-widths."""
    parent, next_key = proposals.parent, proposals.next_key
    old = paths[parent]
    keys = np.concatenate([old.keys, next_key[:, None]], axis=1)
    broken = _broken_keys(keys, free_handles)
    is_step = next_key - keys[:, -2] == 1
    pins = np.full((*old.ends.shape[:3], old.open_pieces + 1), np.nan)
    pins[:END_VALUE, ..., 0] = old.start
    newest = pins[..., -1]
    steps, arrives = is_step.nonzero()[0], (next_key == spans.last[old.span]).nonzero()[0]
    newest[END_VALUE, steps] = packed.centre[:, 2 * next_key[steps]].T
    newest[END_VALUE:, arrives] = spans.ends[END_VALUE:, old.span[arrives]]
    if old.open_pieces:
        kept = (proposals.fallback | is_step).nonzero()[0]
        pins[:, kept, :, :-1] = settled = old.ends.take(kept, axis=1)
        newest[START_VALUE, kept] = settled[END_VALUE, ..., -1]
        newest[START_SLOPE, kept] = np.where(broken[kept, -1:], np.nan, settled[END_SLOPE, ..., -1])
    # A straight step to the next sample leaves the pieces before it alone, so it always fits.
    # It breaks the handles, and is given the worst score that passes.
    newest[START_SLOPE, steps] = newest[END_SLOPE, steps] = 0
    ends, error = pins, np.ones(len(parent))
    if len(curved := (~is_step).nonzero()[0]):
        chains = Chains(keys.take(curved, axis=0), pins.take(curved, axis=1), broken.take(curved, axis=0))
        ends[:, curved], error[curved] = fit_chains(packed, chains, breadth.reweightings)
    return _Paths(old.span, keys, ends, old.start, parent), error


def _broken_keys(keys: np.ndarray, free_handles: bool) -> np.ndarray:
    steps = keys[:, 1:] - keys[:, :-1] == 1
    return steps[:, :-1] | steps[:, 1:] | free_handles


def _choose(grown: _Paths, error: np.ndarray, spans: Segments, breadth: Breadth) -> tuple[_Paths, _Paths]:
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
    return grown[best[(position - lead < breadth.paths) & ~arrived[lead] & ~crowded]], grown[best[arrived]]


def _settle_first_piece(paths: _Paths, free_handles: bool) -> _Paths:
    start = paths.ends[:END_VALUE, ..., 1].copy()
    start[START_SLOPE, _broken_keys(paths.keys[:, :3], free_handles)[:, 0]] = np.nan
    return _Paths(paths.span, paths.keys[:, 1:], paths.ends[..., 1:], start, paths.origin)


def _trace_back(history: list[tuple[_Paths, _Paths]], breadth: Breadth) -> Segments:
    """Collect the pieces of each span's winning path, following `origin` back through the rounds."""
    pieces = []
    winners = np.empty(0, np.intp)
    for beam, arrived in reversed(history):
        if beam.open_pieces == breadth.open_pieces:
            pieces.append(beam.piece(0)[winners])
        if len(arrived.span):
            pieces += [arrived.piece(index) for index in range(arrived.open_pieces)]
        winners = np.concatenate([beam.origin[winners], arrived.origin])
    return join_segments(pieces).in_order()
