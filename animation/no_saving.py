"""Say why a run saved no keys, and what would help."""

import numpy as np

from ..core.methods import Method
from ..core.report import Notes
from ..core.take import DENSE_GAP
from .keyframes import CONSTANT
from .sources import Source
from .writing import Plan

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
    elif method.keeps_key_times:
        notes.remarks.append("Nothing was changed: no jitter or glitch was found")
    elif not notes.lines():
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
