"""The fit of one channel group, with the band that it is held to."""

from dataclasses import replace

import numpy as np

from ..base.arrays import batches
from ..base.keys import BezierKeys
from ..base.settings import SimplifySettings
from ..base.take import OTHER, ChannelGroup, ChannelPath, Property, is_euler
from ..reduction.band import Band
from ..reduction.features import find_major_peaks
from ..reduction.polyline import ROUNDING_SHARE, linear_keys, through_samples
from ..reduction.simplify import keys_of
from ..reduction.spans import Fit
from ..reduction.track import Track
from ..signal.reference import PreparedTake, ends_negated

# Blender evaluates in float32. Its result is off by up to this many last places of the value,
VALUE_PLACES = 6
# and, as handles cannot sit exactly on thirds, by the slope times this many last places of the frame.
FRAME_PLACES = 0.25
# It also takes a segment for flat if its four values are within this.
FLAT_SEGMENT = 1.2e-7
# However large the rounding, this share of the tolerance is used. Blender then has the last word.
LEAST_SHARE = 0.05
# The cosine of the middle Euler angle below which the other two nearly share an axis.
GIMBAL_LOCK = 0.4
# A quaternion's component that stays below this adds nothing to its length in float32.
ZERO_COMPONENT = 3e-4


def float32_noise(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far (dimensions, 1) Blender's evaluation of keys through these samples may be off."""
    noise = (
        VALUE_PLACES * np.spacing(np.abs(values).max(axis=1, keepdims=True).astype(np.float32)) + FLAT_SEGMENT
    )
    chords = np.abs(values[:, 1:] - values[:, :-1]) / (times[1:] - times[:-1])
    # The smaller of two chords, because a cut is a straight step and has no such error.
    slopes = np.minimum(chords[:, 1:], chords[:, :-1]).max(axis=1, keepdims=True, initial=0)
    return noise + FRAME_PLACES * slopes * np.spacing(np.float32(max(-times[0], times[-1])))


class GroupFit:
    """`widths` are how far the keys may deviate from the samples. `fit` is None once left as it was."""

    def __init__(
        self, prepared: PreparedTake, channels: ChannelGroup, widths: np.ndarray, settings: SimplifySettings
    ) -> None:
        take = prepared.take
        self.channels, self._take = channels, take
        self.fit: Fit | None = None
        self.keys: BezierKeys | None = None  # the fit, with its final handles; see update_keys
        self.keyed_fit: Fit | None = None
        times, values = take.times, take.values[channels.rows]
        if len(channels.samples) < len(times):
            times, values = times[channels.samples], np.ascontiguousarray(values[:, channels.samples])
            widths = widths[:, channels.samples]
        self.widths = np.maximum(widths - float32_noise(times, values), LEAST_SHARE * widths).astype(
            np.float32
        )

        position = {row: index for index, row in enumerate(channels.rows.tolist())}
        properties = list(dict.fromkeys(take.property_of[row] for row in position))
        self.places: list[ChannelPath] = [prop.place for prop in properties]
        units = tuple(
            tuple(position[row] for row in prop.keyed if row in position)
            for prop in properties
            if prop in prepared.unit
            and all(row in position or np.abs(take.values[row]).max() < ZERO_COMPONENT for row in prop.keyed)
            and not prop.defaults[prop.rows < 0].any()
        )
        kept = np.searchsorted(
            channels.samples, [sample for key_range in channels.ranges for sample in key_range.kept]
        )
        if settings.key_peaks:
            kept = np.append(kept, find_major_peaks(values, self.widths, kept))
        slopes = np.array([key_range.end_slopes for key_range in channels.ranges]).T
        cycles = [take.curves[row].cycle for row in channels.rows]
        loops = self._loops(settings.cyclic)
        for index in np.flatnonzero(loops):
            negated = any(index in group and ends_negated(values[list(group)]) for group in units)
            slopes[:, index] = self._close_seam(times, values, index, cycles[index], -1 if negated else 1)
        smooth_at = None if settings.measure == "CURVE" else self._smooth_at(properties)
        standalone = channels.whole and not loops.any() and not any(cycles)
        self.track = Track(
            times, values, None if np.isnan(slopes).all() else slopes, kept, standalone, smooth_at, units
        )
        if settings.interpolation == "LINEAR":
            step = take.key_format.rotation_step
            step *= bool(units) and step <= ROUNDING_SHARE * self.widths.min()
            self.track = replace(
                self.track, is_linear=True, slerps=take.key_format.vector_keys, rotation_step=step
            )
        self.on_source_keys: Fit | None = None  # see keep_source_times
        self.must_be_written = any(row in prepared.gaps for row in channels.rows) or (
            settings.cyclic == "ON" and channels.whole
        )

    def _smooth_at(self, properties: list[Property]) -> np.ndarray | None:
        """Near gimbal lock two angles cancel only if both run straight between the frames."""
        transforms = [prop for prop in properties if prop.kind != OTHER]
        smooth_at = np.ones(len(self.channels.samples), bool)
        for euler in (prop for prop in transforms if is_euler(prop.kind)):
            middle = euler.gather(self._take.values)["XYZ".index(euler.kind[1]), self.channels.samples]
            smooth_at &= np.abs(np.cos(middle)) > GIMBAL_LOCK
        return smooth_at if transforms else None

    def _loops(self, cyclic: str) -> np.ndarray:
        curves = [self._take.curves[row] for row in self.channels.rows]
        asked = [
            cyclic == "ON" or (cyclic == "AUTO" and (bool(c.cycle) or c.in_cyclic_action)) for c in curves
        ]
        return np.array(asked) & self.channels.whole

    def _close_seam(
        self, times: np.ndarray, values: np.ndarray, index: int, cycle: str, sign: int
    ) -> tuple[float, float]:
        """Make ends that nearly meet equal, in place, and give the slopes with which they join."""
        curve = values[index]
        if cycle == "MIRROR":
            return 0.0, 0.0
        rise = curve[1] - curve[0] + sign * (curve[-1] - curve[-2])
        slope = rise / (times[1] - times[0] + times[-1] - times[-2])
        if cycle != "REPEAT_OFFSET" and abs(sign * curve[-1] - curve[0]) <= self.widths[index, [0, -1]].min():
            shift = (sign * curve[-1] - curve[0]) / 2
            curve[0] += shift
            curve[-1] = sign * curve[0]
            self.widths[index, [0, -1]] -= abs(shift)
        return slope, sign * slope

    def band(self, factor: np.ndarray | float = 1) -> Band:
        """Made when it is needed, as it takes four times the memory of the values."""
        values, widths = self.track.values.astype(np.float64), self.widths * factor
        return Band(values - widths, values + widths)

    @property
    def source_keys(self) -> int:
        return max(len(key_range.keys) for key_range in self.channels.ranges)

    @property
    def outgrows_source(self) -> bool:
        """Whether its keys would take more room in a file than the source's."""
        limits = [
            key_range.most_keys for key_range in self.channels.ranges if key_range.most_keys is not None
        ]
        return bool(self.fit and limits and len(self.fit) > max(limits))

    def keep_source_times(self) -> None:
        """Give up the fit. Linear quaternions are still rounded, unless that has broken a bound before."""
        source, self.fit = self.channels.ranges[0], None
        alike = all(other.is_linear and other.signature == source.signature for other in self.channels.ranges)
        if alike and self.track.rotation_step and self.on_source_keys is None:
            samples = self.channels.samples.searchsorted(source.keys)
            self.fit = self.on_source_keys = through_samples(self.track, samples)

    @property
    def covered(self) -> tuple[np.ndarray, np.ndarray]:
        """A mask of the take's samples that its keys control, and the time in its range that each plays."""
        first, last = self.channels.samples[[0, -1]]
        return self._take.decided_by(self.channels.rows[0], first, last, self.channels.whole)

    def nearest_samples(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A mask of the take's `samples` that its keys control, and for those the nearest in its track."""
        (covered, at), times = self.covered, self.track.times
        return covered[samples], np.searchsorted((times[:-1] + times[1:]) / 2, at[samples[covered[samples]]])

    def play(self, result: np.ndarray) -> None:
        """Write what its curves now evaluate to into the take's values."""
        (covered, at), rows, times = self.covered, self.channels.rows, self._take.times
        values = self._take.values[rows]
        if self.keys is not None:
            played = values if (at == times).all() else [np.interp(at, times, row) for row in values]
            values = values + (self.keys(at).T - played)
        result[rows] = np.where(covered, values, result[rows])

    def keep_samples(self, samples: np.ndarray) -> None:
        """Require keys on some samples of the take, or on the next ones that may be keys."""
        mine = self.channels.samples
        inside = samples[(samples >= mine[0]) & (samples < mine[-1])]
        self.track = replace(self.track, kept=np.append(self.track.kept, mine.searchsorted(inside)))

    @property
    def repeats(self) -> bool:
        """Whether its keys play again within the take, through a Cycles modifier."""
        curve = self._take.curves[self.channels.rows[0]]
        return bool(curve.cycle) and curve.extent != (0, len(self._take.times) - 1)

    @property
    def skips_samples(self) -> bool:
        """Whether the take has samples that its keys control, but on which it may not put a key."""
        samples, cycles = self.channels.samples, self._take.curves[self.channels.rows[0]].cycle
        return bool(len(samples) < (len(self._take.times) if cycles else samples[-1] - samples[0] + 1))


def update_keys(groups: list[GroupFit], handles: str) -> None:
    """Make the keys of the groups whose fit has changed, many at a time."""
    changed = [group for group in groups if group.keyed_fit is not group.fit]
    for group in changed:
        group.keyed_fit, group.keys = group.fit, None
        if group.fit and group.track.is_linear:
            group.keys = linear_keys(group.fit)
    fitted = [(group, group.fit) for group in changed if group.fit and not group.track.is_linear]
    for batch, _, _ in batches([group.track.values.size for group, _ in fitted]):
        members, fits = zip(*fitted[batch], strict=True)
        for group, keys in zip(
            members, keys_of(list(fits), [group.widths for group in members], handles), strict=True
        ):
            group.keys = keys
