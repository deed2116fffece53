"""Write edits to F-curves so that they can be written again or taken back, and say why none saved keys."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property

import bpy
import numpy as np
from bpy.types import Action, FCurve

from ...core.base.report import Notes
from ...core.base.take import DENSE_GAP, Edit
from ...core.jobs.method import Method
from . import originals
from .keyframes import CONSTANT, Keyframes
from .sources import Source
from .splicing import with_edits
from .transaction import Transaction
from .versions import Channels, channels_in

Plan = dict[Source, list[Edit]]
# A run that removes no more than this share of its keys has saved almost nothing.
LEAST_SAVED_SHARE = 0.02

UNSELECTED = "no curve has three selected keys in a row. Select a longer run of keys"
STEPPED = (
    "the keys are Constant, and their steps have new values. "
    "If they are samples of a smooth motion, set Key > Interpolation Mode to Linear first"
)
SPARSE = "the keys are already few. A larger tolerance may remove some"
NOISY = (
    "the tolerance is below the noise or detail in the curves. "
    "Raise it, or remove the noise with Clean Capture"
)


def count_keys(source: Source, edits: list[Edit]) -> int:
    """How many keys the curve has once these edits are written."""
    count = source.key_count + sum(len(edit.keys) - len(edit.key_range.keys) for edit in edits)
    return count - source.repeated_steps


class Writer:
    def __init__(self, transaction: Transaction, selected_keys_only: bool, free_handles: bool) -> None:
        self._transaction, self.selected_keys_only = transaction, selected_keys_only
        self._free_handles = free_handles
        self._backups: dict[FCurve, Keyframes] = {}
        self._written: dict[Source, Keyframes] = {}

    @cached_property
    def kept(self) -> list[originals.Pair]:
        """The file's kept originals. Read this before writing, which makes them look edited."""
        actions = [action for action in bpy.data.actions if originals.is_readable(action)]
        return [
            pair
            for action in actions
            for slot in channels_in(action)
            for pair in originals.unedited_pairs(slot)
        ]

    def write(self, plan: Plan, *, steps: bool = True) -> None:
        """Curves that have no edits get the keys that they started from, less repeated `steps`."""
        for source, edits in plan.items():
            if edits or (steps and source.steps):
                start = self._start(source)
                keys = self._written[source] = with_edits(start, edits, source.steps, self._free_handles)
                keys.write_to(source.curve)
            elif source.original or source.curve in self._backups:
                self._written.pop(source, None)
                self._start(source).write_to(source.curve)
        self._keep_ranges(plan)

    @contextmanager
    def old_keys(self, wanted: Callable[[Source], bool] = bool) -> Iterator[None]:
        """For a while, give the wanted curves that were written the keys that they started from."""
        with ExitStack() as stack:
            for source, keys in self._written.items():
                if wanted(source):
                    stack.callback(self._start(source).swap_in(source.curve, keys))
            yield

    @contextmanager
    def other_keys(self, plan: Plan) -> Iterator[None]:
        """For a while, give the curves that were written these edits instead."""
        with ExitStack() as stack:
            for source in filter(plan.get, self._written):
                keys = with_edits(self._start(source), plan[source], source.steps, free_handles=True)
                stack.callback(keys.swap_in(source.curve, self._written[source]))
            yield

    @contextmanager
    def first_keys(self, wanted: Callable[[Channels], bool] = bool) -> Iterator[None]:
        """Like `old_keys`, but a curve whose original an earlier run kept plays that."""
        pairs = [pair for pair in self.kept if wanted(pair.channels)]
        kept = {pair.curve for pair in pairs}
        with (
            self.old_keys(lambda old: wanted(old.channels) and old.curve not in kept),
            originals.played(pairs),
        ):
            yield

    def written(self, sources: list[Source]) -> list[tuple[Channels, FCurve, Keyframes]]:
        """Those of the curves that were written, each with the keys that it had before."""
        return [
            (source.channels, source.curve, self._backups[source.curve])
            for source in sources
            if source.curve in self._backups
        ]

    def keep_originals(self, sources: list[Source], always: bool) -> None:
        """Stash the earlier keys of the written curves: always, or only in actions that have a stash."""
        written: dict[Action, list[tuple[Channels, FCurve, Keyframes]]] = defaultdict(list)
        for channels, curve, earlier in self.written(sources):
            if always or originals.has_original(channels.action):
                written[channels.action].append((channels, curve, earlier))
        for action, curves in written.items():
            originals.keep(action, curves, self._transaction)

    def _start(self, source: Source) -> Keyframes:
        curve = source.curve
        if curve not in self._backups:
            backup = self._backups[curve] = source.current().detached()
            self._transaction.on_rollback(lambda: backup.write_to(curve))
        return source.keyframes(self._backups[curve], self.selected_keys_only)

    def _keep_ranges(self, plan: Plan) -> None:
        """Give a one-key curve a second key if its slot's frame range would otherwise shrink."""
        last: dict[Channels, tuple[float, Source]] = {}
        for source in plan:
            if source.curve in self._backups and len(source.curve.keyframe_points) == 1:
                end = float(self._backups[source.curve].times[-1])
                if source.channels not in last or end > last[source.channels][0]:
                    last[source.channels] = end, source
        for channels, (end, source) in last.items():
            if all(other.range()[1] < end for other in channels.curves()):
                keys = Keyframes.of(source.curve).take(np.array([0, 0]))
                thirds = np.array([[-1, 1]]).T * (end - keys.times[0]) / 3
                keys["co"][1, 0] = end
                keys["handle_left"][:, 0], keys["handle_right"][:, 0] = keys.times + thirds
                keys.write_to(source.curve)
                self._written[source] = keys


def explain_no_saving(plan: Plan, saved: int, selected_keys_only: bool, method: Method, notes: Notes) -> None:
    """Add a note if a run was in vain. The reason that applies to the most keys is given."""
    if saved > LEAST_SAVED_SHARE * sum(source.keys_in_scope for source in plan):
        return
    # Without a bound, new keys may be the point even where they are no fewer.
    if not method.is_bounded and any(plan.values()):
        return
    reason = _reason(list(plan), selected_keys_only)
    if method.is_bounded or reason in (UNSELECTED, STEPPED):
        outcome = "nothing was changed" if method.keeps_key_times else "nothing was saved"
        notes.add(f"{'almost ' * (saved > 0)}{outcome}: {reason}")
    elif not (method.keeps_key_times or notes.lines()):
        notes.add("nothing was saved: the keys are already as few as these settings ask for")


def _reason(sources: list[Source], selected_keys_only: bool) -> str:
    weights = dict.fromkeys((SPARSE, UNSELECTED, STEPPED, NOISY), 0)
    for source in sources:
        keys = source.current()
        chosen = keys["select_control_point"] | (not selected_keys_only)
        # A key can go only if both of its neighbours are in the run too.
        inner = np.flatnonzero(chosen[:-2] & chosen[1:-1] & chosen[2:]) + 1
        if not len(inner):
            weights[UNSELECTED if len(keys) > 2 and not chosen.all() else SPARSE] += 1
        elif not source.discrete and np.mean(keys["interpolation"][inner] == CONSTANT) > 0.5:
            weights[STEPPED] += len(inner)
        else:
            is_dense = np.mean(np.diff(keys.times)[inner]) <= DENSE_GAP and not source.discrete
            weights[NOISY if is_dense else SPARSE] += len(inner)
    return max(weights, key=weights.__getitem__)
