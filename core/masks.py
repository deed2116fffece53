"""Boolean masks along the last axis. NumPy's general functions for these take many times as long."""

import numpy as np


def padded(mask: np.ndarray) -> np.ndarray:
    """With one False before and one after."""
    result = np.zeros((*mask.shape[:-1], mask.shape[-1] + 2), bool)
    result[..., 1:-1] = mask
    return result


def stretches(mask: np.ndarray) -> np.ndarray:
    """The start and stop (stretches, 2) of each run of consecutive True values in a 1D mask."""
    wide = padded(mask)
    return (wide[1:] != wide[:-1]).nonzero()[0].reshape(-1, 2)
