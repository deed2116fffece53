"""One bundle of runs on its way through the reducer, with the band that it is held to."""

import numpy as np

from ..keys import BezierKeys
from ..prepare import Bundle, Prepared, ends_negated
from ..reduction.features import find_major_peaks
from ..reduction.fit import Fit
from ..reduction.handles import keys_of
from ..reduction.track import Style, Track
from ..reduction.tube import Band
from ..settings import SimplifySettings
from ..take import OTHER, Edit, Place, Property

# Blender evaluates in float32. Its result is off by up to this many last places of the value,
VALUE_PLACES = 6
# and, as handles cannot sit exactly on thirds, by the slope times this many last places of the frame.
FRAME_PLACES = 0.25
# It also takes a segment for flat if its four values are within this.
FLAT_SEGMENT = 1.2e-7
# However large the rounding, this share of the allowance is used. Blender then has the last word.
LEAST_SHARE = 0.05
# The cosine of the middle Euler angle below which the other two nearly share an axis.
GIMBAL_LOCK = 0.4


def float32_noise(times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far (dimensions, 1) Blender's evaluation of keys through these samples may be off."""
    noise = (
        VALUE_PLACES * np.spacing(np.abs(values).max(axis=1, keepdims=True).astype(np.float32)) + FLAT_SEGMENT
    )
    chords = np.abs(values[:, 1:] - values[:, :-1]) / (times[1:] - times[:-1])
    # The smaller of two chords, because a cut is a straight step and has no such error.
    slopes = np.minimum(chords[:, 1:], chords[:, :-1]).max(axis=1, keepdims=True, initial=0)
    return noise + FRAME_PLACES * slopes * np.spacing(np.float32(max(-times[0], times[-1])))


class Strand:
    """`widths` are how far the keys may stray from the samples. `fit` is None once left as it was."""

    def __init__(
        self, prepared: Prepared, bundle: Bundle, widths: np.ndarray, settings: SimplifySettings
    ) -> None:
        take = prepared.take
        self.bundle, self._take = bundle, take
        self.fit: Fit | None = None
        times, values = take.times, take.values[bundle.rows]
        if len(bundle.samples) < len(times):
            times, values = times[bundle.samples], np.ascontiguousarray(values[:, bundle.samples])
            widths = widths[:, bundle.samples]
        self.widths = np.maximum(widths - float32_noise(times, values), LEAST_SHARE * widths).astype(
            np.float32
        )

        position = {row: index for index, row in enumerate(bundle.rows.tolist())}
        properties = list(dict.fromkeys(take.property_of[row] for row in position))
        self.places: list[Place] = [prop.place for prop in properties]
        units = tuple(
            tuple(position[row] for row in prop.keyed)
            for prop in properties
            if prop in prepared.unit
            and all(row in position for row in prop.keyed)
            and not prop.defaults[prop.rows < 0].any()
        )
        kept = np.searchsorted(bundle.samples, [sample for run in bundle.runs for sample in run.kept])
        if settings.key_peaks:
            kept = np.append(kept, find_major_peaks(values, self.widths))
        slopes = np.array([run.end_slopes for run in bundle.runs]).T
        cycles = [take.curves[row].cycle for row in bundle.rows]
        loops = self._loops(settings.cyclic)
        for index in np.flatnonzero(loops):
            negated = any(index in group and ends_negated(values[list(group)]) for group in units)
            slopes[:, index] = self._close_seam(times, values, index, cycles[index], -1 if negated else 1)
        may_sag = None if settings.measure == "CURVE" else self._may_sag(properties)
        standalone = bundle.whole and not loops.any() and not any(cycles)
        self.track = Track(
            times, values, None if np.isnan(slopes).all() else slopes, kept, standalone, may_sag, units
        )
        self.must_be_written = any(row in prepared.gaps for row in bundle.rows) or (
            settings.cyclic == "ON" and bundle.whole
        )

    def _may_sag(self, properties: list[Property]) -> np.ndarray | None:
        """Near gimbal lock two angles cancel only if both run straight between the frames."""
        transforms = [each for each in properties if each.kind != OTHER]
        may_sag = np.ones(len(self.bundle.samples), bool)
        for euler in (each for each in transforms if sorted(each.kind) == list("XYZ")):
            middle = euler.gather(self._take.values)["XYZ".index(euler.kind[1]), self.bundle.samples]
            may_sag &= np.abs(np.cos(middle)) > GIMBAL_LOCK
        return may_sag if transforms else None

    def _loops(self, cyclic: str) -> np.ndarray:
        curves = [self._take.curves[row] for row in self.bundle.rows]
        asked = [
            cyclic == "ON" or (cyclic == "AUTO" and (bool(c.cycle) or c.in_cyclic_action)) for c in curves
        ]
        return np.array(asked) & self.bundle.whole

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

    def band(self) -> Band:
        """Made when it is needed, as it takes four times the memory of the values."""
        values = self.track.values.astype(np.float64)
        return Band(values - self.widths, values + self.widths)

    @property
    def source_keys(self) -> int:
        return max(len(run.keys) for run in self.bundle.runs)

    @property
    def covered(self) -> tuple[np.ndarray, np.ndarray]:
        """Which samples of the take its keys decide, and the time in its own range that each one plays."""
        row, (first, last) = self.bundle.rows[0], self.bundle.samples[[0, -1]]
        if self.bundle.whole:
            return np.ones(len(self._take.times), bool), self._take.echo(row, first, last)
        curve, times = self._take.curves[row], self._take.times
        echo = self._take.echo(row, *curve.extent) if curve.cycle else times
        return (echo > times[first]) & (echo < times[last]), echo

    def own_samples(self, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which of some samples of the take its keys decide, and the nearest of its own to each of those."""
        (covered, echo), times = self.covered, self.track.times
        return covered[samples], np.searchsorted(
            (times[:-1] + times[1:]) / 2, echo[samples[covered[samples]]]
        )

    def play(self, result: np.ndarray, style: Style) -> None:
        """Write what its curves now evaluate to into the take's values."""
        (covered, echo), rows, times = self.covered, self.bundle.rows, self._take.times
        values = self._take.values[rows]
        if self.fit is not None:
            # Only the finished keys tell how a one-sample piece bends between its samples.
            fitted = (
                keys_of([self.fit], [self.widths], style.handles)[0](echo).T
                if self.skips_samples
                else self.fit(echo)
            )
            played = values if (echo == times).all() else [np.interp(echo, times, row) for row in values]
            values = values + (fitted - played)
        result[rows] = np.where(covered, values, result[rows])

    @property
    def skips_samples(self) -> bool:
        """Whether the take has samples that it decides, but on which it may not put a key."""
        samples, cycles = self.bundle.samples, self._take.curves[self.bundle.rows[0]].cycle
        return bool(len(samples) < (len(self._take.times) if cycles else samples[-1] - samples[0] + 1))

    def edits(self, keys: BezierKeys) -> list[Edit]:
        return [
            Edit(int(row), run, keys.component(index))
            for index, (row, run) in enumerate(zip(self.bundle.rows, self.bundle.runs, strict=True))
        ]
