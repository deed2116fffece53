"""Say why a run saved no keys, and what would help."""

import numpy as np

from ..core.report import Notes
from .keyframes import CONSTANT
from .sources import Source

# Keys that are on average further apart than this many frames are not a dense capture. Empirical.
DENSE_GAP = 2.5

UNSELECTED = "no curve has three selected keys in a row. Select a longer run of keys"
STEPPED = (
    "the keys are Constant, and each step has a new value. "
    "If they are samples of a smooth motion, set Key > Interpolation Mode to Linear first"
)
SPARSE = "the keys are already few. A larger tolerance may remove some"
NOISY = (
    "the tolerance is below the noise or detail in the curves. "
    "Raise it, or remove the noise with Clean Capture"
)


def explain_no_saving(sources: list[Source], selected_keys_only: bool, notes: Notes) -> None:
    """`sources` are the editable curves. The reason that applies to the most keys is given."""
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
    notes.add(f"nothing was saved: {max(weights, key=weights.__getitem__)}")
