"""Write edits to F-curves so that they can be written again or taken back, and say why none saved keys."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cached_property

import numpy as np

from ...core.base.report import Notes
from ...core.base.take import DENSE_GAP, Edit
from ...core.jobs.method import Method
from . import originals
from .keyframes import CONSTANT, Keyframes, swapped, with_edits
from .sources import Source
from .transaction import Transaction
from .versions import Channels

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


class Writer:
    def __init__(self, transaction: Transaction, free_handles: bool) -> None:
        self._transaction, self._free_handles = transaction, free_handles
        self.backups: dict[Source, Keyframes] = {}
        self._written: dict[Source, Keyframes] = {}

    @cached_property
    def kept(self) -> list[originals.Pair]:
        """Read this before writing, which makes them look edited."""
        return originals.unedited_in_file()

    def write(self, plan: Plan, *, steps: bool = True) -> None:
        """Curves that have no edits get the keys that they started from, less repeated `steps`."""
        for source, edits in plan.items():
            if edits or (steps and source.steps):
                keys = with_edits(self._start(source), edits, source.steps, self._free_handles)
                keys.write_to(source.curve)
                self._written[source] = keys
            elif source.original or source in self.backups:
                self._written.pop(source, None)
                self._start(source).write_to(source.curve)
        self._keep_ranges(plan)

    def old_keys(self, wanted: Callable[[Source], bool] = bool) -> AbstractContextManager[None]:
        """For a while, give the wanted curves that were written the keys that they started from."""
        sources = filter(wanted, self._written)
        return swapped((source.curve, self._written[source], self._start(source)) for source in sources)

    def other_keys(self, plan: Plan) -> AbstractContextManager[None]:
        """For a while, give the curves that were written these edits instead."""
        return swapped(
            (source.curve, self._written[source], with_edits(self._start(source), plan[source], source.steps))
            for source in filter(plan.get, self._written)
        )

    @contextmanager
    def first_keys(self, wanted: Callable[[Channels], bool] = bool) -> Iterator[None]:
        """Like `old_keys`, but a curve whose original an earlier run kept plays that."""
        pairs = [pair for pair in self.kept if wanted(pair.channels)]
        kept = {pair.curve for pair in pairs}
        with self.old_keys(lambda at: wanted(at.channels) and at.curve not in kept), originals.played(pairs):
            yield

    def _start(self, source: Source) -> Keyframes:
        if source not in self.backups:
            backup = self.backups[source] = source.current().detached()
            self._transaction.on_rollback(lambda: backup.write_to(source.curve))
        return source.start(self.backups[source])

    def _keep_ranges(self, plan: Plan) -> None:
        """Give a one-key curve a second key if its slot's frame range would otherwise shrink."""
        still = [each for each in plan if each in self.backups and len(each.curve.keyframe_points) == 1]
        ends = {source: float(self.backups[source].times[-1]) for source in reversed(still)}
        last = {source.channels: (source, ends[source]) for source in sorted(ends, key=ends.__getitem__)}
        for channels, (source, end) in last.items():
            if all(other.range()[1] < end for other in channels.curves()):
                keys = Keyframes.of(source.curve).take(np.array([0, 0]))
                thirds = np.array([[-1, 1]]).T * (end - keys.times[0]) / 3
                keys["co"][1, 0] = end
                keys["handle_left"][:, 0], keys["handle_right"][:, 0] = keys.times + thirds
                keys.write_to(source.curve)
                self._written[source] = keys


def explain_no_saving(plan: Plan, saved: int, method: Method, notes: Notes) -> None:
    """Add a note if a run was in vain. The reason that applies to the most keys is given."""
    if saved > LEAST_SAVED_SHARE * sum(source.keys_in_scope for source in plan):
        return
    # Without a bound, new keys may be the point even where they are no fewer.
    if not method.is_bounded and any(plan.values()):
        return
    reason = _reason(list(plan))
    if method.is_bounded or reason in (UNSELECTED, STEPPED):
        outcome = "nothing was changed" if method.keeps_key_times else "nothing was saved"
        notes.add(f"{'almost ' * (saved > 0)}{outcome}: {reason}")
    elif not (method.keeps_key_times or notes.lines()):
        notes.add("nothing was saved: the keys are already as few as these settings ask for")


def _reason(sources: list[Source]) -> str:
    weights = dict.fromkeys((SPARSE, UNSELECTED, STEPPED, NOISY), 0)
    for source in sources:
        keys = source.current()
        chosen = keys["select_control_point"] | (not source.selected_keys_only)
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
