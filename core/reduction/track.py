"""What the reducer is given: dense samples, and what its keys must respect."""

from dataclasses import dataclass, field

import numpy as np

from .efforts import Effort


@dataclass(frozen=True, eq=False)
class Track:
    """One curve, or several that will share their key times."""

    times: np.ndarray  # (samples,)
    values: np.ndarray  # (dimensions, samples)
    end_slopes: np.ndarray | None = None  # (2, dimensions); NaN leaves a slope free
    kept: np.ndarray = field(default_factory=lambda: np.empty(0, np.intp))  # samples that must be keys
    # Nothing joins its ends: it may shrink to one key, and its end handles may be automatic.
    standalone: bool = True
    smooth_at: np.ndarray | None = None  # (samples,), if it stays in step with others; see halfway_band
    unit_groups: tuple[tuple[int, ...], ...] = ()  # dimensions whose key values form a unit quaternion
    is_linear: bool = False  # it gets linear keys; the two fields below apply only to those
    slerps: bool = False  # its quaternions are blended on the sphere
    rotation_step: float = 0.0  # their components may be rounded to multiples of this


@dataclass(frozen=True)
class Style:
    handles: str
    effort: Effort
