"""The check that samples form a loop."""

import numpy as np

from ..checks import InputError

# Ends that differ by this share of the largest value differ by rounding, as sin(0) and sin(2 pi) do.
_CLOSURE_TOLERANCE = 1e-9


def require_closed(name: str, values: np.ndarray, purpose: str, sign: int = 1) -> None:
    """Raise unless the last of `values` is `sign` times the first, up to rounding."""
    gap = np.abs(values[-1] - sign * values[0]).max()
    if gap > 0 and gap > _CLOSURE_TOLERANCE * max(values.max(), -values.min()):
        raise InputError(
            f"{name} do not close: {purpose} needs the last sample to repeat the first, "
            f"but {name}[0] is {values[0]} and {name}[-1] is {values[-1]}"
        )
