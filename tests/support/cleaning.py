"""Clean plain arrays, with no take and no rig."""

from typing import NamedTuple

import numpy as np

from keyspline.core.signal.cleaning import Capture


class Cleaned(NamedTuple):
    values: np.ndarray
    glitches: np.ndarray


def clean_properties(times, properties, jitter, spikes, loop=False):
    capture = Capture(
        np.asarray(times, float), [(kind, np.array(v, float)) for kind, v in properties], 30, loop
    )
    faults = capture.find_faults([]) if spikes else []
    smoothed = capture.smoothed(capture.mended(faults), faults, jitter)
    repaired = np.zeros((len(properties), len(times)), bool)
    for fault in faults:
        repaired[fault.index, fault.start : fault.stop] |= fault.kind != "LONG"
    return list(map(Cleaned, smoothed, repaired))
