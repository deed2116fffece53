"""Place keys by a beam search that moves through all spans together, one key at a time.

A span keeps its few paths that have come furthest with the same number of keys. Each path is tried
with several next keys, and its last pieces are fitted again with the new one, so a key's value and
slope are settled only once the keys after it are known. No path ever leaves the tube.
"""

from dataclasses import dataclass

import numpy as np

from ..progress import Work
from .chains import Chains, fit_chains
from .segments import END_SLOPE, END_VALUE, START_SLOPE, START_VALUE, Segments, join_segments
from .tube import Tube


@dataclass(frozen=True)
class Breadth:
    """How widely to search."""

    paths: int  # kept for each span
    next_keys: int  # tried for each path
    open_pieces: int  # fitted again with each new key
    reweightings: int  # rounds from the least-squares fit toward the minimax one
    # Next keys are tried between these shares of a free cubic's reach; a joined one gets less far.
    nearest: float = 0.5
    furthest: float = 0.9


# The leading path also tries this share on top of the fit it has, in case all else fails.
CAUTIOUS = 0.2
# From this reach on the other paths try that key too, as a one-sample piece would stand out there.
LONG_REACH = 12
# A key that cannot be the last leaves this share of the way, so that none crowds the span's end.
LAST_PIECE = 0.25
# Of the paths to one key, evenly spaced keys edit better and cost nothing: a piece e times as long
# as the one before it counts as this much error.
UNEVENNESS = 2.0
# A path whose last piece is under this share of the leader's would only crowd two keys together.
CROWDED = 0.2


@dataclass(frozen=True)
class _Paths:
    """Sorted by span, the furthest first. Only the open pieces are held; `origin` leads to the rest."""

    span: np.ndarray
    keys: np.ndarray  # (open pieces + 1, paths)
    ends: np.ndarray  # (4, open pieces, paths, dimensions)
    start: np.ndarray  # (2, paths, dimensions): slope and value at the first open key
    origin: np.ndarray  # index of the path that this one grew from

    def __getitem__(self, which: np.ndarray) -> "_Paths":
        return _Paths(
            self.span[which],
            self.keys[:, which],
            self.ends[:, :, which],
            self.start[:, which],
            self.origin[which],
        )

    def piece(self, index: int) -> Segments:
        return Segments(self.keys[index], self.keys[index + 1], self.ends[:, index])


@dataclass(frozen=True)
class _Proposals:
    parent: np.ndarray
    next_key: np.ndarray
    cautious: np.ndarray  # these leave the parent's pieces as they are


def search(
    tube: Tube, spans: Segments, reach: np.ndarray, breadth: Breadth, free_handles: bool
) -> Work[Segments]:
    """Fill the spans with few pieces. Pieces one sample long come back without slopes."""
    every = np.arange(len(spans))
    paths = _Paths(every, spans.first[None], spans.ends[:, None][:, :0], spans.ends[:2], every)
    history: list[tuple[_Paths, _Paths]] = []
    while len(paths.span):
        proposals = _propose(spans, paths, reach, breadth)
        grown, error = _grow(tube, spans, paths, proposals, breadth, free_handles)
        going, arrived = _choose(grown, error, spans, breadth)
        history.append((going, arrived))
        paths = _settle_first_piece(going, free_handles) if len(going.keys) > breadth.open_pieces else going
        yield 1 - (spans.last[paths.span] - paths.keys[-1]).sum() / (len(reach) * breadth.paths)
    return _trace_back(history, breadth)


def _starts_of_runs(*labels: np.ndarray) -> np.ndarray:
    starts = np.ones(len(labels[0]), bool)
    starts[1:] = np.logical_or.reduce([label[1:] != label[:-1] for label in labels])
    return starts


def _propose(spans: Segments, paths: _Paths, reach: np.ndarray, breadth: Breadth) -> _Proposals:
    """Next keys for each path, all beyond the span's leading path."""
    leads = _starts_of_runs(paths.span)
    span, front = paths.span[leads], paths.keys[-1, leads]
    room = spans.last[span] - front
    own_reach = reach[front, None]
    furthest = np.minimum(own_reach * breadth.furthest, room[:, None] * (1 - LAST_PIECE))
    spacing = np.maximum(1, furthest * (1 - breadth.nearest) / (breadth.next_keys - 1))
    spread = furthest - spacing * np.arange(breadth.next_keys)
    columns = [
        room[:, None],
        spread,
        np.minimum(own_reach * CAUTIOUS, spread[:, -1:]),
        np.ones_like(own_reach),
    ]
    lengths = np.maximum(1, np.rint(np.concatenate(columns, axis=1))).astype(np.intp)
    wanted = np.ones(lengths.shape, bool)
    wanted[:, 1:] = lengths[:, 1:] < lengths[:, :-1]
    wanted[:, 0] = room <= own_reach[:, 0]
    row = np.cumsum(leads) - 1
    wanted = wanted[row]
    wanted[~leads, -1] = False
    wanted[:, -2] &= leads | (own_reach[row, 0] >= LONG_REACH)
    # A path that lags behind cannot jump further than a free cubic from its own key would.
    own_key = paths.keys[-1]
    next_keys = (front[:, None] + lengths)[row]
    wanted[~leads] &= (next_keys <= (own_key + reach[own_key])[:, None])[~leads]
    parent, column = np.nonzero(wanted)
    return _Proposals(parent, next_keys[parent, column], (column > breadth.next_keys) & leads[parent])


def _grow(
    tube: Tube,
    spans: Segments,
    paths: _Paths,
    proposals: _Proposals,
    breadth: Breadth,
    free_handles: bool,
) -> tuple[_Paths, np.ndarray]:
    parent, next_key = proposals.parent, proposals.next_key
    span, start = paths.span[parent], paths.start[:, parent]
    keys = np.concatenate([paths.keys[:, parent], next_key[None]])
    arrives = next_key == spans.last[span]
    broken = _broken_keys(keys, free_handles)
    pins = np.full((4, len(keys) - 1, *start.shape[1:]), np.nan)
    pins[:END_VALUE, 0] = start
    pins[END_VALUE:, -1, arrives] = spans.ends[END_VALUE:, span[arrives]]
    cautious = np.flatnonzero(proposals.cautious)
    settled = paths.ends[:, :, parent[cautious]]
    pins[START_VALUE, 1:, cautious] = settled[END_VALUE].swapaxes(0, 1)
    pins[START_SLOPE, 1:, cautious] = np.where(
        broken[:, cautious, None], np.nan, settled[END_SLOPE]
    ).swapaxes(0, 1)
    # A straight step to the next sample leaves the pieces before it alone, so it always fits.
    # It breaks the handles, and is given the worst score that passes.
    is_step = next_key - keys[-2] == 1
    steps, curved = np.flatnonzero(is_step), np.flatnonzero(~is_step)
    ends, error = np.zeros_like(pins), np.ones(len(parent))
    if len(curved):
        chains = Chains(*(each.take(curved, axis) for each, axis in ((keys, 1), (pins, 2), (broken, 1))))
        ends[:, :, curved], error[curved] = fit_chains(tube, chains, breadth.reweightings)
    ends[:, :-1, steps] = paths.ends[:, :, parent[steps]]
    ends[START_VALUE, -1, steps] = ends[END_VALUE, -2, steps] if len(keys) > 2 else start[START_VALUE, steps]
    ends[END_VALUE, -1, steps] = np.where(
        arrives[steps, None], pins[END_VALUE, -1, steps], tube.centre[:, 2 * next_key[steps]].T
    )
    return _Paths(span, keys, ends, start, parent), error


def _broken_keys(keys: np.ndarray, free_handles: bool) -> np.ndarray:
    steps = keys[1:] - keys[:-1] == 1
    return steps[:-1] | steps[1:] | free_handles


def _choose(grown: _Paths, error: np.ndarray, spans: Segments, breadth: Breadth) -> tuple[_Paths, _Paths]:
    """The best path to each of the furthest keys, and apart from those the paths that have arrived."""
    span, key = grown.span, grown.keys[-1]
    best = np.flatnonzero(error <= 1)
    lengths = np.diff(grown.keys[-3:], axis=0)
    score = error + UNEVENNESS * np.abs(np.log(lengths[-1] / lengths[0]))
    best = best[np.lexsort((score[best], -key[best], span[best]))]
    best = best[_starts_of_runs(span[best], key[best])]
    position = np.arange(len(best))
    lead = np.maximum.accumulate(position * _starts_of_runs(span[best]))
    arrived = key[best] == spans.last[span[best]]
    length = lengths[-1, best]
    crowded = length < CROWDED * length[lead]
    return grown[best[(position - lead < breadth.paths) & ~arrived[lead] & ~crowded]], grown[best[arrived]]


def _settle_first_piece(paths: _Paths, free_handles: bool) -> _Paths:
    start = paths.ends[:2, 1].copy()
    start[START_SLOPE, _broken_keys(paths.keys[:3], free_handles)[0]] = np.nan
    return _Paths(paths.span, paths.keys[1:], paths.ends[:, 1:], start, paths.origin)


def _trace_back(history: list[tuple[_Paths, _Paths]], breadth: Breadth) -> Segments:
    pieces = []
    winners = np.empty(0, np.intp)
    for going, arrived in reversed(history):
        if len(going.keys) > breadth.open_pieces:
            pieces.append(going.piece(0)[winners])
        if len(arrived.span):
            pieces += [arrived.piece(index) for index in range(len(arrived.keys) - 1)]
        winners = np.concatenate([going.origin[winners], arrived.origin])
    return join_segments(pieces).in_order()
