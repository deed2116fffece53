"""Removing jitter and glitches from all the properties of a take at once."""

from dataclasses import dataclass

import numpy as np

from .events import find_events, in_long_runs
from .filter_curves import FilterCurves
from .glitches import SHORTEST_CURVE
from .noise import FEWEST_SAMPLES, estimate_noise
from .timeline import Timeline
from .whittaker import smooth

# Empirical, from CMU takes with known noise: order 3 or more rounds cost time and gain little.
_ORDER, _ROUNDS = 2, 3


@dataclass(frozen=True)
class Cleaned:
    """One property after cleaning.

    Attributes:
        values: Shape (components, samples), in the source's notation.
        glitches: Shape (samples,), True where a sample was repaired.
        cuts: Shape (samples - 1,), True where a step is a jump that was kept.
        noise: The estimated standard deviation of each component. For Euler angles that all move, and for
            an angle with a moving axis, it is in radians about the local axes, which gimbal lock spares.
    """

    values: np.ndarray
    glitches: np.ndarray
    cuts: np.ndarray
    noise: np.ndarray


def clean_properties(
    times: np.ndarray,
    properties: list[tuple[str, np.ndarray]],
    *,
    jitter: float,
    spikes: bool,
    loop: bool = False,
) -> list[Cleaned]:
    """Repair glitches and smooth noise away, keeping impacts, cuts, holds and flat curves.

    Args:
        times: Shape (samples,), strictly increasing, in any unit.
        properties: Pairs of a kind and finite values (components, samples). The kind is "LOCATION",
            "SCALE", "OTHER" or a mode of `core.rotations`; rotations are continuous. Pass a whole rig in one
            call, and no more: its properties share evidence on cuts and noise, and may share one filter.
        jitter: Multiplies the width of the smoothing. With 0, samples that are not glitches stay bit for
            bit, unless a glitch left a false whole turn or change of sign in them.
        spikes: Whether to repair glitches.
        loop: The last sample is the first of the next cycle, plus any travel.

    `events` finds the glitches, cuts and holds, `noise` how much to smooth, and `whittaker` does so.
    Curves of fewer than 8 samples come back as they are, and those of fewer than 12 are not smoothed.
    """
    count = len(times)
    properties = [(kind, np.array(values, dtype=np.float64)) for kind, values in properties]
    if count < SHORTEST_CURVE or not properties:
        return [
            Cleaned(values, np.zeros(count, bool), np.zeros(max(count - 1, 0), bool), np.zeros(len(values)))
            for _, values in properties
        ]
    timeline = Timeline(np.asarray(times, dtype=np.float64), loop)
    glitches, cuts, coupled = find_events(timeline, properties, spikes)
    channels = [
        FilterCurves(timeline, kind, values, glitches[index], cuts[index])
        for index, (kind, values) in enumerate(properties)
    ]

    owners = np.repeat(np.arange(len(channels)), [len(group.curves) for group in channels])
    curves = np.concatenate([group.curves for group in channels])
    pinned = np.concatenate([group.pinned for group in channels])
    deviations = np.zeros(len(curves))
    moving = ~pinned.all(axis=1)
    if moving.any():
        rows = owners[moving]
        curves[moving], deviations[moving] = _smoothed(
            timeline, curves[moving], pinned[moving], glitches[rows], cuts[rows], coupled[rows], jitter
        )

    results = []
    for index, group in enumerate(channels):
        noise = deviations[owners == index]
        values = group.values(curves[owners == index], noise)
        if jitter == 0:
            values = np.where(glitches[index], values, group.source)
        results.append(Cleaned(values, glitches[index], cuts[index], group.noise(noise)))
    return results


def _smoothed(
    timeline: Timeline,
    curves: np.ndarray,
    pinned: np.ndarray,
    glitches: np.ndarray,
    cuts: np.ndarray,
    coupled: np.ndarray,
    jitter: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The smoothed curves, and the deviations of their noise."""
    # A short move between two holds, such as a blink, is as rough as noise.
    usable = in_long_runs(~pinned, FEWEST_SAMPLES)
    noise = estimate_noise(timeline.crop(timeline.times), curves, usable, cuts, _ORDER)
    smoothed = smooth(
        timeline.times,
        timeline.extend(curves),
        noise,
        order=_ORDER,
        rounds=_ROUNDS,
        amount=jitter,
        missing=timeline.extend_mask(glitches),
        pinned=timeline.extend_mask(pinned),
        cuts=timeline.extend_mask(cuts),
        coupled=coupled,
    )
    return np.where(pinned, curves, timeline.crop(smoothed)), noise.deviation
