"""Repair the faults and remove the jitter of properties that were sampled together."""

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy.ndimage import distance_transform_edt

from ..base.arrays import in_steps, stretches
from ..base.rotations import nearest_notation, rejoined, to_matrices, to_quaternions, turned, unrolled
from ..base.take import OTHER, is_euler, is_rotation
from .faults import Fault, Twins, find_drop_outs, find_flips, find_stand_in, find_swaps
from .glitches import LONGEST_GLITCH, bridged, find_cuts, find_holds, score_spikes
from .reference import FLAT, Timeline, sign_and_turns
from .smoothing import Masks, Properties, estimate_noise, find_coupled, find_jitter, in_long_runs, smooth

# Empirical, from CMU takes with known noise: order 3 or more rounds cost time and gain little.
_ORDER, _ROUNDS = 2, 3
# In seconds: the longest fault that is repaired, and the gap up to which a spline is as good as a stand-in.
LONGEST_FAULT, _SPLINE = 1.25, 0.2
# This many seconds into a gap, half of a spline's swing is kept. Empirical, on depth-camera and CMU takes.
_MOMENTUM = 0.3
# Empirical, from CMU takes as captured, and from game clips. The score that a spike needs where joints twitch
# together, and the rate below which a flick of a foot looks like one.
_COUPLED_SPIKE, _SPIKE_RATE = 2.5, 24
# Likewise. A fault in motion without jitter is this many times that quantile of the take's corners.
_CONTRAST, _USUAL = 3.0, 0.97
# A shape key that rises by this much, and no higher than this, blinks. From Live Link Face capture.
_BLINK_HEIGHT, _BLINK_TOP = 0.25, 1.1


class Capture:
    """The properties of one rig, which share evidence on noise and cuts, and may share one filter.

    Args:
        times: Shape (samples,), strictly increasing, in any unit; at least `FEWEST_SAMPLES`.
        properties: Pairs of a kind and finite values (components, samples). The kind is "LOCATION",
            "SCALE", "OTHER" or a mode of `base.rotations`; rotations are continuous.
        rate: Samples a second.
        loop: The last sample is the first of the next cycle, plus any travel.
    """

    def __init__(self, times: np.ndarray, properties: Properties, rate: float, loop: bool = False) -> None:
        self._times, self._properties, self._rate = in_steps(times), properties, rate
        self._timeline = Timeline(self._times, loop)
        self._kinds = [kind for kind, _ in properties]
        self.noisy = find_jitter(self._times, properties)
        self._coupled = find_coupled(self._times, properties) if self.noisy.any() else self.noisy

    def find_faults(self, twins: list[Twins]) -> list[Fault]:
        """Each kind is sought with the earlier ones mended."""
        rate, longest = self._rate, round(LONGEST_FAULT * self._rate)
        found = [fault.within(longest) for fault in find_drop_outs(self.mended([]), self.noisy)]
        found += find_swaps(self._points(self.mended(found)), twins, longest) if twins else []
        for index, (kind, values) in enumerate(zip(self._kinds, self.mended(found), strict=True)):
            if is_rotation(kind):
                found += [fault.within(longest) for fault in find_flips(index, to_quaternions(kind, values))]
        found += self._find_spikes(self.mended(found), max(1, _SPIKE_RATE / rate))
        found = [fault for fault in found if not self._is_blink(fault)]
        found = found if self.noisy.all() or not found else self._outstanding(found)
        gaps = [each for each in found if each.kind == "DROP_OUT" and each.stop - each.start > _SPLINE * rate]
        points, missing = self._points(self.mended(found)) if gaps else [], self.missing(found)
        for span in {(each.start, each.stop) for each in gaps}:
            limb = [each for each in gaps if (each.start, each.stop) == span]
            if turns := [each.index for each in limb if is_rotation(self._kinds[each.index])]:
                lost = in_long_runs(missing[turns], LONGEST_GLITCH).max(axis=0)
                shift = find_stand_in(np.concatenate([points[index] for index in turns]), lost, *span)
                found = [replace(each, shift=shift) if each in limb else each for each in found]
        return found

    def _outstanding(self, faults: list[Fault]) -> list[Fault]:
        """Without jitter, motion may be an animator's. A fault must then dwarf the take's other corners."""
        corners = np.array([np.abs(np.diff(each, 2)).max(axis=0) for each in self._points(self.mended([]))])
        inside = [(each.index, slice(max(each.start - 2, 0), each.stop)) for each in faults]
        others, rotations = corners.copy(), np.array([is_rotation(kind) for kind in self._kinds])
        for where in inside:
            others[where] = 0
        for alike in (rotations, ~rotations):
            corners[alike] /= np.quantile(others[alike].max(axis=0, initial=FLAT), _USUAL)
        # The small joints of a limb are lost along with its large ones.
        clear = [span for index, span in inside if corners[index, span].max() > _CONTRAST]
        stays = [self.noisy[index] or span in clear for index, span in inside]
        return list(compress(faults, stays))

    def mended(self, faults: list[Fault]) -> list[np.ndarray]:
        """The values with flips and swaps undone, and with straight lines across the missing samples."""
        results, missing = [values for _, values in self._properties], self.missing(faults)
        for fault in faults:
            if fault.quaternions is not None:
                kind, values = self._kinds[fault.index], results[fault.index].copy()
                inside, steps = slice(fault.start, fault.stop), np.arange(1, len(self._times))
                values[:, inside] = nearest_notation(kind, fault.quaternions, values[:, [fault.start - 1]])
                results[fault.index] = rejoined(kind, values, (steps >= fault.start) & (steps <= fault.stop))
        for index in np.flatnonzero(missing.any(axis=1)):
            kind, values, gaps = self._kinds[index], results[index], missing[index]
            values = _without_false_wraps(kind, values, gaps) if is_rotation(kind) else values
            results[index] = near = self._bridged(kind, values, gaps)
            if is_rotation(kind):
                # Near gimbal lock, a straight line between angles swings wide.
                arcs = self._bridged("QUATERNION", to_quaternions(kind, values), gaps)[:, gaps]
                arcs = nearest_notation(kind, to_quaternions("QUATERNION", arcs), near[:, gaps])
                near[:, gaps] = np.where(np.abs(arcs - near[:, gaps]) < FLAT / 100, near[:, gaps], arcs)
        for fault in (fault for fault in faults if fault.shift):
            kind, values = self._kinds[fault.index], results[fault.index]
            at = np.arange(fault.start - 1, fault.stop + 1)
            lent = values[:, at + fault.shift]
            lent *= np.copysign(1, lent[:, 0] @ values[:, at[0]]) if kind == "QUATERNION" else 1
            lent += np.linspace(values[:, at[0]] - lent[:, 0], values[:, at[-1]] - lent[:, -1], len(at)).T
            values[:, at[1:-1]] = (to_quaternions(kind, lent) if kind == "QUATERNION" else lent)[:, 1:-1]
        return results

    def _bridged(self, kind: str, values: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        line, (sign, _) = self._timeline, sign_and_turns(kind, values)
        return line.crop(bridged(line.times, line.extend(values, sign), line.tile(gaps)))

    def missing(self, faults: list[Fault]) -> np.ndarray:
        """The samples (properties, n) whose own values the faults make useless."""
        mask = np.zeros((len(self._kinds), len(self._times)), bool)
        for fault in faults:
            mask[fault.index, fault.start : fault.stop] |= fault.kind in ("SPIKE", "DROP_OUT")
        return mask

    def smoothed(self, mended: list[np.ndarray], faults: list[Fault], jitter: float) -> list[np.ndarray]:
        """Without jitter, and with curves across the missing samples. Impacts, cuts and holds stay.

        `jitter` multiplies the width of the smoothing. Above 1, it applies even where none was found.
        """
        line, wanted = self._timeline, self.noisy | (jitter > 1)
        missing = self.missing([fault for fault in faults if not fault.shift])
        if not (wanted.any() or missing.any()):
            return mended
        cuts = line.crop(find_cuts(line.times, [line.extend(each) for each in self._points(mended)])[0])
        for own, kind, values in zip(cuts, self._kinds, mended, strict=True):
            own |= _is_weight(kind, values) and np.abs(np.diff(values)).max(axis=0) > _BLINK_HEIGHT
        cuts &= ~(missing[:, 1:] | missing[:, :-1])
        channels = [FilterCurves(line, *each) for each in zip(self._kinds, mended, cuts, strict=True)]
        owners = np.repeat(np.arange(len(channels)), [len(channel.curves) for channel in channels])
        curves = np.concatenate([channel.curves for channel in channels])
        pinned = np.concatenate([channel.pinned for channel in channels])
        changes, moving = np.zeros(curves.shape), ~pinned.all(axis=1) & (wanted | missing.any(axis=1))[owners]
        if moving.any():
            rows, curves, pinned = owners[moving], curves[moving], pinned[moving]
            usable = in_long_runs(~pinned) & ~in_long_runs(missing[rows], LONGEST_GLITCH) & wanted[rows, None]
            noise = estimate_noise(self._times, curves, usable, cuts[rows], _ORDER)
            noise, coupled = replace(noise, profile=line.tile(noise.profile)), self._coupled[rows]
            masks = Masks(line.tile(missing[rows]), line.tile(pinned), line.tile(cuts[rows]), coupled)
            result = smooth(line.times, line.extend(curves), noise, masks, rounds=_ROUNDS, amount=jitter or 1)
            changes[moving] = (line.crop(result) - curves) * ~pinned * (missing[rows] | (jitter > 0))
        if missing.any():
            # Deep in a gap, the speeds at its ends say little, and a spline would swing wide.
            depth = distance_transform_edt(missing, (len(self._times), 1))[owners] / self._rate
            changes /= 1 + (depth / _MOMENTUM) ** 3
        changes[:, -1] = changes[:, 0 if line.closed else -1]
        return [each.values(changes[owners == index]) for index, each in enumerate(channels)]

    def _points(self, properties: list[np.ndarray]) -> list[np.ndarray]:
        """Rotations as matrices, which have no sign flips, wraps or gimbal lock."""
        pairs = zip(self._kinds, properties, strict=True)
        return [to_matrices(kind, each).reshape(9, -1) if is_rotation(kind) else each for kind, each in pairs]

    def _find_spikes(self, properties: list[np.ndarray], caution: float) -> list[Fault]:
        timeline, points = self._timeline, self._points(properties)
        scores = timeline.crop(score_spikes(timeline.times, [timeline.extend(each) for each in points]))
        spikes = scores > caution * np.where(self._coupled, _COUPLED_SPIKE, 1)[:, None]
        spikes |= spikes.sum(axis=0) > max(3, len(spikes) / 2)  # the whole body was lost
        if timeline.closed:
            spikes[:, 0] = spikes[:, -1] = spikes[:, 0] | spikes[:, -1]
        elif (lone := self.noisy & ~self._coupled).any():
            # A first or last sample cannot come back, so it is a spike if the rest of the rig goes on.
            jumps = find_cuts(self._times, points)[1]
            spikes[:, [0, -1]] = jumps[:, [0, -1]] & ~spikes[:, [1, -2]] & lone[:, None]
        runs = [(index, *run) for index, mask in enumerate(spikes) for run in stretches(mask).tolist()]
        return [Fault("SPIKE", *run) for run in runs]

    def _is_blink(self, fault: Fault) -> bool:
        """A weight that rises for a moment; or without jitter, any short move out of a hold."""
        kind, values = self._properties[fault.index]
        before = values[:, max(fault.start - 2, 0) : max(fault.start, 1)]
        if fault.kind == "SPIKE" and not (self.noisy[fault.index] or np.diff(before).any()):
            return True
        top = values[:, fault.start : fault.stop].max()
        return kind == OTHER and before[:, -1].max() + _BLINK_HEIGHT < top < _BLINK_TOP


def _without_false_wraps(mode: str, values: np.ndarray, faulty: np.ndarray) -> np.ndarray:
    """Undo the change of sign or whole turn that making a fault continuous left in all later samples."""
    good = np.flatnonzero(~faulty)
    kept, spans = values[:, good], np.diff(good)
    steps = np.linalg.norm(np.diff(kept), axis=0)
    # A fast spin may really cover half a turn during a fault.
    suspect = (spans > 1) & (steps > np.maximum(1, 2 * np.median(steps) * spans))
    if not suspect.any():
        return values
    result = values.copy()
    result[:, good] = rejoined(mode, kept, suspect)
    return result


def _is_weight(kind: str, values: np.ndarray) -> bool:
    return kind == OTHER and np.abs(values).max() < _BLINK_TOP


class FilterCurves:
    """One property as `curves` (curves, n) for a linear filter, with the mask of their `pinned` values."""

    def __init__(self, timeline: Timeline, kind: str, values: np.ndarray, cuts: np.ndarray) -> None:
        self._kind, self._values, self._held = kind, values, find_holds(timeline, values, cuts)
        self.curves, self.pinned, flat = values, self._held, np.asarray(self._held.all(axis=1))
        # With a fixed axis or a flat Euler angle, the other angles are sound coordinates of the joint.
        is_hinge = flat.any() if is_euler(kind) else kind == "AXIS_ANGLE" and flat[1:].all()
        self._quaternions = to_quaternions(kind, values) if is_rotation(kind) and not is_hinge else None
        if self._quaternions is not None:
            self.curves = unrolled(self._quaternions)
            self.pinned = self._held.all(axis=0) | (np.ptp(self.curves, axis=1, keepdims=True) < FLAT)

    def values(self, changes: np.ndarray) -> np.ndarray:
        """The property's values once `curves` have changed."""
        if self._quaternions is None:
            result, is_weight = self._values + changes, _is_weight(self._kind, self._values)
            # The ends of a weight's range are usually hard limits.
            return result.clip(self._values.min(), self._values.max()) if is_weight else result
        result = nearest_notation(self._kind, turned(self._quaternions, changes), self._values)
        # Part of an axis or a quaternion cannot be held without changing its length.
        held = self._held if is_euler(self._kind) else self._held.all(axis=1, keepdims=True)
        return np.where(held | ~changes.any(axis=0), self._values, result)
