"""The fit of one channel group, with the band that it is held to."""

from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_dilation, minimum_filter1d

from ..base.settings import SimplifySettings
from ..base.take import OTHER, ChannelGroup, ChannelPath, Property, is_euler
from ..reduction.band import Band
from ..reduction.features import find_major_peaks
from ..reduction.reducer import ROUNDING_SHARE, Fit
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
NARROWEST = 1e-12  # a band's least half-width, as a share of its curve's values


def float32_noise(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far (dimensions, 1) Blender's evaluation of keys through these samples may be off."""
    largest = np.abs(values).max(axis=1, keepdims=True).astype(np.float32)
    noise = VALUE_PLACES * np.spacing(largest) + FLAT_SEGMENT
    chords = np.abs(values[:, 1:] - values[:, :-1]) / (times[1:] - times[:-1])
    # The smaller of two chords, because a cut is a straight step and has no such error.
    slopes = np.minimum(chords[:, 1:], chords[:, :-1]).max(axis=1, keepdims=True, initial=0)
    return noise + FRAME_PLACES * slopes * np.spacing(np.float32(max(-times[0], times[-1])))


def _close_seam(
    times: np.ndarray, curve: np.ndarray, widths: np.ndarray, cycle: str, is_negated: bool
) -> tuple[float, float]:
    """Make ends that nearly meet equal, in place, and give the slopes with which they join."""
    if cycle == "MIRROR":
        return 0.0, 0.0
    sign = -1 if is_negated else 1
    rise = curve[1] - curve[0] + sign * (curve[-1] - curve[-2])
    slope, gap = rise / (times[1] - times[0] + times[-1] - times[-2]), sign * curve[-1] - curve[0]
    if cycle != "REPEAT_OFFSET" and abs(gap) <= widths[[0, -1]].min():
        curve[0] += gap / 2
        curve[-1] = sign * curve[0]
        widths[[0, -1]] -= abs(gap) / 2
    return slope, sign * slope


class GroupFit:
    """`widths` are how far the keys may deviate from the samples. `fit` is None once left as it was."""

    def __init__(
        self, prepared: PreparedTake, channels: ChannelGroup, widths: np.ndarray, settings: SimplifySettings
    ) -> None:
        take = prepared.take
        self.channels, self._take = channels, take
        self.fit: Fit | None = None
        self.is_joint = False  # it is solved together with the rest of its rig
        self.widening: np.ndarray | float = 1.0  # of its band, for the keys that such a solve starts from
        self.violated: np.ndarray | None = None  # a mask of the samples to refit
        self.on_source_keys: Fit | None = None  # see keep_source_times
        times, values = take.times, take.values[channels.rows]
        if len(channels.samples) < len(times):
            times, values = times[channels.samples], np.ascontiguousarray(values[:, channels.samples])
            widths = widths[:, channels.samples]
        widths = np.maximum(widths - float32_noise(times, values), LEAST_SHARE * widths)
        self.widths = widths.astype(np.float32)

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
        kept = channels.samples.searchsorted([sample for part in channels.ranges for sample in part.kept])
        if settings.key_peaks:
            kept = np.append(kept, find_major_peaks(values, self.widths, kept))
        slopes = np.array([key_range.end_slopes for key_range in channels.ranges]).T
        curves = [take.curves[row] for row in channels.rows]
        loops = {
            index: curve.cycle
            for index, curve in enumerate(curves if channels.whole and settings.cyclic != "OFF" else ())
            if settings.cyclic == "ON" or curve.cycle or curve.in_cyclic_action
        }
        for index, cycle in loops.items():
            negated = any(index in group and ends_negated(values[list(group)]) for group in units)
            slopes[:, index] = _close_seam(times, values[index], self.widths[index], cycle, negated)
        smooth_at = None if settings.measure == "CURVE" else self._smooth_at(properties)
        standalone = channels.whole and not loops and not any(curve.cycle for curve in curves)
        step = take.key_format.rotation_step * (settings.interpolation == "LINEAR")
        step *= bool(units) and step <= ROUNDING_SHARE * self.widths.min()
        slerps = take.key_format.vector_keys and settings.interpolation == "LINEAR"
        self.track = Track(times, values, slopes, kept, standalone, smooth_at, units, slerps, step)
        was_closed = any(row in prepared.gaps for row in position)
        self.must_be_written = was_closed or (settings.cyclic == "ON" and channels.whole)

    def _smooth_at(self, properties: list[Property]) -> np.ndarray | None:
        """Near gimbal lock two angles cancel only if both run straight between the frames."""
        transforms = [prop for prop in properties if prop.kind != OTHER]
        smooth_at = np.ones(len(self.channels.samples), bool)
        for euler in (prop for prop in transforms if is_euler(prop.kind)):
            middle = euler.gather(self._take.values)["XYZ".index(euler.kind[1]), self.channels.samples]
            smooth_at &= np.abs(np.cos(middle)) > GIMBAL_LOCK
        return smooth_at if transforms else None

    def band(self) -> Band:
        """Made when it is needed, as it takes four times the memory of the values."""
        values, widths = self.track.values.astype(np.float64), self.widths * self.widening
        return Band(values - widths, values + widths)

    @property
    def outgrows_source(self) -> bool:
        """Whether its keys would take more room in a file than the source's."""
        limits = [part.most_keys for part in self.channels.ranges if part.most_keys is not None]
        return bool(self.fit and limits and len(self.fit) > max(limits))

    def keep_source_times(self) -> None:
        """Give up the fit. Linear quaternions are still rounded, unless that has broken a bound before."""
        source, self.fit = self.channels.ranges[0], None
        alike = all(other.is_linear and other.signature == source.signature for other in self.channels.ranges)
        if alike and self.track.rotation_step and self.on_source_keys is None:
            samples = self.channels.samples.searchsorted(source.keys)
            fit = Fit.linear(self.track, samples, self.track.values.T[samples])
            self.fit = self.on_source_keys = fit.with_unit_keys(self.band())

    def pin_violated(self) -> None:
        """Give linear keys the source's values on the violated samples. Keys beside those keep the rest."""
        assert self.fit and self.violated is not None
        samples = np.union1d(self.fit.pieces.key_samples, np.flatnonzero(binary_dilation(self.violated)))
        source, played = self.track.values.T[samples], self.fit.keys(self.track.times[samples])
        values = np.where(self.violated[samples, None], source, played)
        self.fit = Fit.linear(self.track, samples, values).with_unit_keys(self.band())

    def narrow(self, samples: np.ndarray, factors: np.ndarray) -> None:
        """Shrink the band by factors (dimensions, some samples of the take), and mark those below one.

        The whole of each piece that will be refitted is narrowed, or the violation would only move along it.
        """
        (covered, at), times = self._covered(), self.track.times
        dimension, index = ((factors < 1) & covered[samples]).nonzero()
        if not (self.fit and len(index)):
            return
        pieces, nearest = self.fit.pieces, np.searchsorted((times[:-1] + times[1:]) / 2, at[samples[index]])
        if self.violated is None:
            self.violated = np.zeros(len(times), bool)
        self.violated[nearest] = True
        shrink = np.ones((len(factors), len(pieces)))
        np.minimum.at(shrink, (dimension, pieces.containing(nearest)), factors[dimension, index])
        shrink = minimum_filter1d(shrink, 3)[:, pieces.containing(np.arange(len(times)))]
        floor = NARROWEST * (1 + np.abs(self.track.values).max(axis=1, keepdims=True))
        self.widths[:] = np.maximum(self.widths * shrink, floor)

    def play(self, result: np.ndarray) -> None:
        """Write what its curves now evaluate to into the take's values."""
        (covered, at), rows, times = self._covered(), self.channels.rows, self._take.times
        values = self._take.values[rows]
        if self.fit:
            played = values if (at == times).all() else [np.interp(at, times, row) for row in values]
            values = values + (self.fit.keys(at).T - played)
        result[rows] = np.where(covered, values, result[rows])

    def _covered(self) -> tuple[np.ndarray, np.ndarray]:
        """A mask of the take's samples that its keys control, and the time in its range that each plays."""
        first, last = self.channels.samples[[0, -1]]
        return self._take.decided_by(self.channels.rows[0], first, last, self.channels.whole)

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
