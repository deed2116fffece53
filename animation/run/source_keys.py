"""A cache of each curve's source keys, the keys that it had before a run. It lasts while the file is open.

The editors draw them, and a run by hand starts from them again. For such a run they are put into the action's
stash, so that reading and measuring treat them like an original that Keep Original stored.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from bpy.types import Action, FCurve

from ...core.base.take import DENSE_GAP
from ..curves import originals
from ..curves.keyframes import ALIGNED, FREE, HANDLE_TYPES, Keyframes, evaluate
from ..curves.scope import Scope
from ..curves.transaction import Transaction
from ..curves.versions import Channels, channels_in

# The action's session_uid, which undo and renaming keep, the slot's handle, the data path and the index.
Address = tuple[int, int | None, str, int]
MOST_FILLED_FRAMES = 20_000
ON_TOP = (
    "Not all keys could start from a dense take. "
    "Their error is measured from the keys as they were, and comes on top of any earlier run's"
)
# Results remembered for each curve, which is how far undo can go back and still find the take.
RESULTS_KEPT = 8
# Blender moves aligned handles by up to this much when it updates a curve.
HANDLE_ROUNDING = 1e-4


@dataclass(frozen=True, eq=False)
class Trace:
    """One stretch of a curve, in action time."""

    times: np.ndarray
    values: np.ndarray
    band: np.ndarray | None = None  # how far the result may be from each value


Ghosts = dict[Address, list[Trace]]


def address_of(channels: Channels, curve: FCurve) -> Address:
    return channels.action.session_uid, channels.handle, curve.data_path, curve.array_index


def ghosts_of_originals(action: Action) -> Ghosts:
    """The keys that Keep Original stored, while the result is showing."""
    if originals.shows_original(action):
        return {}
    ghosts: Ghosts = {}
    for pair in originals.pairs_of(action):
        times = Keyframes.of(pair.stashed).times.astype(np.float64)
        if len(times) > 1 and np.isfinite(times).all():
            step = max(1, np.ptp(times) / MOST_FILLED_FRAMES)
            times = np.union1d(times, np.arange(np.ceil(times[0]), times[-1], step))
            ghosts[address_of(pair.channels, pair.curve)] = [Trace(times, evaluate(pair.stashed, times))]
    return ghosts


@dataclass(frozen=True, eq=False)
class _Entry:
    result: Keyframes
    start: Keyframes
    is_cleaned: bool  # the result is a dense take itself, from which other jobs start
    is_derived: bool  # the start is an edited result, and not the take


_cache: dict[Address, list[_Entry]] = defaultdict(list)


class SourceKeys:
    """For one run: `stash` before it reads, and `settle` after it has kept its originals."""

    def __init__(self, transaction: Transaction, *, cleans: bool) -> None:
        self._transaction, self._cleans = transaction, cleans
        self.is_on_top = False  # the take is gone, so the error adds to that of an earlier run
        self._starts: dict[FCurve, Keyframes] = {}
        self._derived: set[FCurve] = set()

    def note_bake(self, sources: list[Channels]) -> None:
        """A visual bake samples these as they play, so it starts from their results."""
        curves = {address_of(channels, curve): curve for channels in sources for curve in channels.curves()}
        self.is_on_top = any(_entry_for(Keyframes.of(curves[at]), _cache.get(at, [])) for at in curves)

    def stash(self, scope: Scope) -> None:
        actions = [action for action in {channels.action for channels in scope.curves} if not action.library]
        originals.show(actions, self._transaction, original=False)
        self._without_original = [action for action in actions if not originals.has_original(action)]
        for action in actions:
            if cached := [found for channels in channels_in(action) for found in self._look_up(channels)]:
                originals.keep(action, cached, self._transaction)
        # A kept original may be older than the cleaned take. It is put back when the run ends.
        self._overwritten = self._transaction.nested()
        for pair in (pair for action in actions for pair in originals.pairs_of(action)):
            if (start := self._starts.get(pair.curve)) and not _is_same(Keyframes.of(pair.stashed), start):
                self._overwritten.back_up(pair.stashed)
                start.write_to(pair.stashed)
        in_scope = [curve for curves in scope.curves.values() for curve in curves]
        starts = [self._starts.get(curve) or Keyframes.of(curve) for curve in in_scope]
        self.is_on_top |= bool(self._derived.intersection(in_scope)) or not _is_dense(starts)

    def settle(self, written: list[tuple[Channels, FCurve, Keyframes]], *, keep_original: bool) -> None:
        """`written` has the keys that each curve had before the run."""
        self._overwritten.rollback()
        if not keep_original:
            originals.discard_hidden(list(filter(originals.has_original, self._without_original)))
        for channels, curve, earlier in written:
            start, is_derived = self._starts.get(curve, earlier), curve in self._derived
            entries = _cache[address_of(channels, curve)]
            entries.append(_Entry(Keyframes.of(curve).detached(), start, self._cleans, is_derived))
            del entries[:-RESULTS_KEPT]

    def _look_up(self, channels: Channels) -> list[tuple[Channels, FCurve, Keyframes]]:
        """The curves that have source keys in the cache, with those keys. A property has all or none."""
        stashed = {pair.curve: pair.stashed for pair in originals.unedited_pairs(channels)}
        found, edited = {}, set()
        for curve in channels.curves():
            entries, keys = _cache.get(address_of(channels, curve), []), Keyframes.of(curve)
            if entry := _entry_for(keys, entries):
                # Cleaning starts from the raw take. Other jobs start from the cleaned one, if there is one.
                if self._cleans:
                    entry = _entry_for(entry.start, [each for each in entries if each.is_cleaned]) or entry
                start = entry.result if entry.is_cleaned and not self._cleans else entry.start
                found[curve] = start, entry.is_derived
            elif curve in stashed:
                self._starts[curve] = Keyframes.of(stashed[curve]).detached()
            elif entries and not any(_is_same(keys, entry.start) for entry in entries):
                edited.add(curve.data_path)
        self._derived |= {curve for curve in channels.curves() if curve.data_path in edited}
        found = {curve: start for curve, start in found.items() if curve.data_path not in edited}
        self._starts |= {curve: keys for curve, (keys, _) in found.items()}
        self._derived |= {curve for curve, (_, is_derived) in found.items() if is_derived}
        return [(channels, curve, self._starts[curve]) for curve in found]


def _is_dense(curves: list[Keyframes]) -> bool:
    """Whether most of the curves that move have a key on nearly every frame."""
    gaps = [np.ptp(keys.times) / (len(keys) - 1) for keys in curves if len(keys) > 2]
    return bool(gaps) and bool(np.median(gaps) <= DENSE_GAP)


def forget(actions: list[Action] | None = None) -> None:
    """Empty the cache for some actions, or for all."""
    ids = None if actions is None else {action.session_uid for action in actions}
    for address in [address for address in _cache if ids is None or address[0] in ids]:
        del _cache[address]


def _entry_for(keys: Keyframes, entries: list[_Entry]) -> _Entry | None:
    return next((entry for entry in reversed(entries) if _is_same(keys, entry.result)), None)


def _is_same(keys: Keyframes, other: Keyframes) -> bool:
    """Whatever is selected, and wherever Blender has put the handles that it computes."""
    if not all(np.array_equal(keys[at], other[at]) for at in ("co", "interpolation", "type", *HANDLE_TYPES)):
        return False
    for name in ("handle_left", "handle_right"):
        placed = np.isin(keys[f"{name}_type"], (FREE, ALIGNED))
        if not np.allclose(keys[name][placed], other[name][placed], rtol=1e-6, atol=HANDLE_ROUNDING):
            return False
    return True
