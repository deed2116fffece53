"""Clean the key ranges of a take: which samples count, long takes, loops, and blending into what stays."""

from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ..base.arrays import stretches
from ..base.keys import BezierKeys
from ..base.progress import Work
from ..base.report import Notes, Repair
from ..base.settings import CleanSettings
from ..base.take import ABSENT, LOCATION, ChannelGroup, Edit, KeyRange, Property, Take, channel_groups
from ..rig.model import Rig
from ..signal.cleaning import clean_properties

# Keys that are usually at most this many frames apart are samples of a capture, and so are this many evenly
# spaced ones. Others were set by hand: they would look like noise, so their curve is sampled instead.
CAPTURE_GAP, CAPTURE_KEYS = 3, 24
# Where a range joins keys that stay, the change fades out over this many samples.
BLEND_SAMPLES = 6
# Long takes are cleaned this many samples at a time, with this many more to each side, to bound the memory.
BLOCK, OVERLAP = 3000, 100
# A loop whose ends differ by more than this many of its usual steps is not closed, and is not cleaned as one.
CLOSED_STEPS = 3
# A quaternion or an axis whose length is this near to one was only rounded.
UNIT_LENGTH = 1e-3


@dataclass(frozen=True, eq=False)
class CleanedTake:
    take: Take
    repairs: list[Repair]


def clean_take(take: Take, rig: Rig | None, settings: CleanSettings) -> Work[CleanedTake]:
    """Properties with the same key times are cleaned together, so that they share evidence."""
    values, jitter, spikes, repairs = take.values.copy(), settings.jitter, settings.spikes, []
    alike: dict[Hashable, list[ChannelGroup]] = defaultdict(list)
    for group in channel_groups(take, "PROPERTY") if jitter or spikes else []:
        if np.ptp(take.values[group.rows], axis=1).any():
            owner = take.property_of[int(group.rows[0])].place.owner
            alike[owner, group.ranges[0].signature, _is_closed_loop(take, group)].append(group)
    for number, groups in enumerate(alike.values()):
        key_range = groups[0].ranges[0]
        samples = _samples_of(take.times, key_range)
        loop = _is_closed_loop(take, groups[0])
        borders = np.linspace(0, len(samples), 2 if loop else -(-len(samples) // BLOCK) + 1).astype(np.intp)
        for first, last in pairwise(borders):
            window = samples[max(0, first - OVERLAP) : last + OVERLAP]
            inner = slice(min(first, OVERLAP), min(first, OVERLAP) + last - first)
            inputs = [_input_of(take, group, window) for group in groups]
            results = clean_properties(
                take.times[window],
                [(kind, source) for kind, source, _ in inputs],
                jitter=jitter,
                spikes=spikes,
                loop=loop,
            )
            for group, (_, source, components), cleaned in zip(groups, inputs, results, strict=True):
                share = _blend(take, group, samples, cleaned.glitches[inner], np.arange(first, last))
                change = (cleaned.values - source)[components, inner] * share
                values[np.ix_(group.rows, window[inner])] = source[components, inner] + change
                place, times = take.property_of[int(group.rows[0])].place, take.times[window[inner]].tolist()
                for start, stop in stretches(cleaned.glitches[inner] & (share > 0)):
                    size = float(np.abs(change[:, start:stop]).max())
                    repairs.append(Repair(place, times[start], times[stop - 1], "SPIKE", size))
            yield (number + last / len(samples)) / len(alike)
        _fill_between(take, values, np.concatenate([group.rows for group in groups]), samples)
    return CleanedTake(replace(take, values=values), repairs)


def describe_cleaning(cleanings: list[CleanedTake], settings: CleanSettings, notes: Notes) -> None:
    if settings.spikes:
        count = sum(len(cleaned.repairs) for cleaned in cleanings)
        notes.remarks.append(f"Repaired {count:,} glitch{'es' * (count != 1)}")


def _samples_of(times: np.ndarray, key_range: KeyRange) -> np.ndarray:
    gaps = np.diff(times[key_range.keys])
    is_regular = len(gaps) >= CAPTURE_KEYS and np.median(gaps) < 1.01 * gaps.min()
    return key_range.keys if np.median(gaps) <= CAPTURE_GAP or is_regular else key_range.samples


def _is_closed_loop(take: Take, group: ChannelGroup) -> bool:
    """It is meant to repeat, or its last sample is its first."""
    curve, values = take.curves[group.rows[0]], take.values[np.ix_(group.rows, group.samples)]
    if not group.whole or curve.cycle == "MIRROR":
        return False
    gap = np.minimum(np.abs(values[:, -1] - values[:, 0]).max(), np.abs(values[:, -1] + values[:, 0]).max())
    step = np.abs(np.diff(values)).max(axis=0).mean()
    if curve.cycle or curve.in_cyclic_action:
        travels = take.property_of[int(group.rows[0])].kind == LOCATION or curve.cycle == "REPEAT_OFFSET"
        return bool(travels or gap <= CLOSED_STEPS * step)
    return bool(gap <= 1e-4 * step and len(group.samples) <= BLOCK)


def _input_of(take: Take, group: ChannelGroup, samples: np.ndarray) -> tuple[str, np.ndarray, np.ndarray]:
    """The kind and the values to clean, and which of their components are the group's rows."""
    prop = take.property_of[int(group.rows[0])]
    others = np.setdiff1d(prop.keyed, group.rows)
    if prop.is_rotation and not np.ptp(take.values[others], axis=1).any() and not _keeps_numbers(take, prop):
        keyed = (prop.rows != ABSENT)[:, None]
        values = np.where(keyed, take.values[prop.rows[:, None], samples], prop.defaults[:, None])
        return prop.kind, values, np.flatnonzero(np.isin(prop.rows, group.rows))
    # Part of a rotation is no rotation, and is cleaned as plain numbers.
    values = take.values[np.ix_(group.rows, samples)].astype(np.float64)
    return LOCATION if prop.is_rotation else prop.kind, values, np.arange(len(group.rows))


def _keeps_numbers(take: Take, rotation: Property) -> bool:
    """Cleaning as a rotation normalises. What preprocessing had to leave unnormalised must stay so."""
    if rotation.keeps_notation or rotation.kind not in ("QUATERNION", "AXIS_ANGLE"):
        return rotation.keeps_notation
    keys = np.concatenate([part.keys for row in rotation.keyed for part in take.curves[row].ranges])
    vectors = rotation.gather(take.values[:, np.unique(keys)])[int(rotation.kind == "AXIS_ANGLE") :]
    return bool(np.abs(np.linalg.norm(vectors, axis=0) - 1).max() > UNIT_LENGTH)


def _blend(
    take: Take, group: ChannelGroup, samples: np.ndarray, glitches: np.ndarray, at: np.ndarray
) -> np.ndarray:
    """The share of the change that the samples numbered `at` get. A glitch is repaired whole."""
    first, last = take.curves[group.rows[0]].extent
    distance = np.minimum(
        at if samples[0] > first else np.inf, len(samples) - 1 - at if samples[-1] < last else np.inf
    )
    ramp = np.minimum(distance / BLEND_SAMPLES, 1) + 0.0 * at
    return np.where(glitches & (ramp > 0), 1, ramp * ramp * (3 - 2 * ramp))


def _fill_between(take: Take, values: np.ndarray, rows: np.ndarray, samples: np.ndarray) -> None:
    """Samples between the cleaned ones follow them, in place."""
    inside = np.arange(samples[0], samples[-1] + 1)
    for row in rows if len(inside) > len(samples) else ():
        change = values[row, samples] - take.values[row, samples]
        between = np.setdiff1d(inside, samples)
        values[row, between] += np.interp(take.times[between], take.times[samples], change)


def moved_keys(raw: Take, cleaned: Take) -> list[Edit]:
    """Edits that give the keys of each range the cleaned values, where any differs."""
    edits = []
    for row, curve in enumerate(raw.curves):
        for key_range in curve.ranges:
            times, values = raw.times[key_range.keys], cleaned.values[row, key_range.keys].astype(np.float64)
            if (values != raw.values[row, key_range.keys]).any():
                slopes = np.gradient(values, times)
                keys = BezierKeys(times, values, slopes, slopes, np.zeros(len(times), bool))
                edits.append(Edit(row, key_range, keys, values_only=True))
    return edits
