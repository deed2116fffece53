"""Choose the frames that get keys: main poses for the whole body, columns for each limb, keys for each curve.

The objective is each curve's weighted squared error, plus a price for each column and for each key. The
search starts with too many columns, and then moves, removes and adds them (knot removal: Lyche and Mørken,
1987). It judges each change by fitting the keys around it again, with the handles that they will really have.
"""

from itertools import groupby, pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from ...base.progress import Work, within
from ...base.settings import EditableSettings
from .handles import FITTED, Chains, ahead, behind
from .targets import Targets

# The means of the products of the four Hermite basis functions, in the order of `Chains.coefficients`.
MASS = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) / 420
# Integration by parts: from a curve's first four antiderivatives on a segment's ends to its means with those.
AT_START = np.array([[-1, 0, 6, 12], [0, 1, 4, 6], [0, 0, -6, -12], [0, 0, 2, 6]], float)
AT_END = np.array([[0, 0, 6, -12], [0, 0, 2, -6], [1, 0, -6, 12], [0, -1, 4, -6]], float)
# Samples that are searched at a time. This bounds the memory, and the rounding of the antiderivatives.
WINDOW = 1200
# Columns this many apart hardly affect each other, and are tried together.
PHASES, NOWHERE = 3, -1
# All numbers from here on are empirical, on CMU takes at 30 and 120 fps, with Euler angles and quaternions.
# A column costs as much as a typical segment with this error.
COLUMN_ERROR = {"AUTO": 28.0, "SMOOTH": 34.5, "LINEAR": 25.0}
# In columns: the price of a key, and of one that is closer to the next than the least gap. A column that is
# costs as much as this many such keys, for each frame.
KEY_PRICE, CROWDING_PRICE, CROWDED_KEYS = 0.0075, 0.7, 4
# Columns grow by this power of Detail, so that keys grow about as it does.
DETAIL_POWER = 1.15
# The first columns are this many least gaps apart. The first sweeps move them by these shares of their gaps.
FIRST_GAPS, FIRST_SWEEPS = 2, (0.3, 0.3, 0.2)
# The least gap is a twentieth of a second, or this share of the typical gap if more, within limits.
GAP_SECONDS, GAP_SHARE, SMALLEST_GAP, LARGEST_GAP = 1 / 20, 0.4, 2, 6
# Main poses are at least this many seconds apart, and this many typical gaps.
POSE_SECONDS, POSE_GAPS = 0.8, 2.5
# Beside the share of the limbs that have a column: the votes for a main pose of a contact's end, and of a
# standstill. They spread over this share of the typical gap.
CONTACT_VOTE, SLOWNESS_VOTE, VOTE_WIDTH = 0.3, 1.5, 0.15
# Jacobi steps on the values of a trial, and on its slopes in each; and the damping of a fitted slope's step.
RELAXATIONS, JACOBI, SLOPE_STEP = 2, 2, 0.7


class Prices(NamedTuple):
    column: float  # in units of the squared error, summed over time
    key: float  # in columns
    gap: float  # columns should be this many frames apart
    crowding: float  # in columns, for each frame by which they are not


class Window:
    """Some samples of a search, with integrals that give the error of any segment in constant time."""

    def __init__(self, search: "Search", samples: np.ndarray) -> None:
        targets = self._targets = search.targets.on_samples(samples)
        self.keyed, self.poses = search.keyed.take(samples, axis=1), search.poses[samples]
        targets.values[:] -= targets.values.mean(axis=1, keepdims=True)
        times, values, steps = targets.times, targets.values.astype(np.float64), np.diff(targets.times)
        slopes = self._slopes = np.gradient(values, times, axis=1)
        secants = np.pad(np.diff(values) / steps * targets.fitted[:, :-1], ((0, 0), (1, 1)))
        is_end = ~(targets.fitted & np.roll(targets.fitted, 1, axis=1))
        slopes[is_end] = (secants[:, :-1] + secants[:, 1:])[is_end]
        cubics = np.array([values[:, :-1], slopes[:, :-1] * steps, values[:, 1:], slopes[:, 1:] * steps])
        squares, weights = (np.tensordot(MASS, cubics, 1) * cubics).sum(axis=0), search.weights[:, samples]
        means = squares, (weights[:, :-1] + weights[:, 1:]) / 2
        sums = [np.pad((mean * steps).cumsum(axis=1), ((0, 0), (1, 0))) for mean in means]
        spline = CubicHermiteSpline(times, values, slopes, axis=1)
        self._integrals = np.reshape([spline.antiderivative(n)(times) for n in range(1, 5)] + sums, (6, -1))

    def sweep(self, prices: Prices, shift: int, wanted: np.ndarray) -> None:
        """Try each column, and a new one in each gap, where `wanted` (limbs, samples)."""
        targets = self._targets
        fixed = targets.by_limb(targets.forced) | self.poses
        for phase in range(PHASES + 2):
            limb, at = (targets.by_limb(self.keyed) | self.poses).nonzero()
            if phase < PHASES:
                chosen = np.arange(1 + phase, len(at) - 1, PHASES)
                before, here, after = at[chosen - 1], at[chosen], at[chosen + 1]
            else:
                chosen = np.arange(phase - PHASES, len(at) - 1, 2)
                before, here, after = at[chosen], (at[chosen] + at[chosen + 1]) // 2, at[chosen + 1]
            limb = limb[chosen]
            tried = (before < here) & (here < after) & wanted[limb, here] & ~self.poses[here]
            limb, before, here, after = (array[tried] for array in (limb, before, here, after))
            places = np.clip(here + np.c_[[0, -shift, shift]] * ~fixed[limb, here], before + 1, after - 1)
            beside = np.array([before, after])
            costs = (1 + self._crowding(places, beside, prices)) * ~fixed[limb, here]
            self._decide(limb, places, costs, beside, prices)

    def move_poses(self, prices: Prices, shift: int) -> None:
        """Try each main pose a little earlier and later."""
        targets, keyed, poses = self._targets, self.keyed, self.poses
        here = np.flatnonzero(poses & ~targets.forced.any(axis=0))
        here = here[(here > shift) & (here < len(poses) - 1 - shift)]
        (number, curve), places = keyed[:, here].T.nonzero(), here + np.c_[[0, -shift, shift]]
        costs = self._try_keys(curve, here[number], places[:, number], prices)
        totals = np.array([np.bincount(number, row, len(here)) for row in costs], float)
        for at in map(np.flatnonzero, targets.by_limb(keyed) | poses):
            totals += self._crowding(places, at[at.searchsorted(here) + np.c_[[-1, 1]]], prices)
        there = places[totals.argmin(axis=0), np.arange(len(here))]
        keyed[curve, here[number]] = poses[here] = False
        keyed[curve, there[number]] = poses[there] = True

    def _crowding(self, places: np.ndarray, beside: np.ndarray, prices: Prices) -> np.ndarray:
        gaps = np.abs(self._targets.times[places] - self._targets.times[beside][:, None])
        return CROWDED_KEYS * prices.crowding * np.maximum(prices.gap - gaps, 0).sum(axis=0)

    def _decide(
        self, limb: np.ndarray, places: np.ndarray, costs: np.ndarray, beside: np.ndarray, prices: Prices
    ) -> None:
        """Put each column on the best of its `places`, or nowhere, with keys on the units that gain by one.

        The other units do without, or move their key to a column `beside` it.
        """
        targets, keyed, here = self._targets, self.keyed, places[0]
        is_open = (targets.fitted & ~targets.forced)[:, here].T
        column, curve = (is_open & (targets.limb == limb[:, None])).nonzero()
        if not len(column):
            return
        beside = beside[:, column] * keyed[curve, here[column]]
        options = np.vstack([np.full(len(column), NOWHERE), beside, places[:, column]])
        is_new = np.diff(column * len(keyed) + targets.unit[curve], prepend=-1) != 0
        tried = self._try_keys(curve, here[column], options, prices)
        tried, unit = np.add.reduceat(tried, np.flatnonzero(is_new), axis=1), is_new.cumsum() - 1
        savings = np.maximum(tried[:3].min(axis=0) - tried[3:], 0)
        gains = [np.bincount(column[is_new], saving, len(here)) for saving in savings] - costs
        best = gains.argmax(axis=0)[column]
        stays = (gains.max(axis=0) > 0)[column] & (savings[best, unit] > 0)
        there = options[np.where(stays, 3 + best, tried[:3].argmin(axis=0)[unit]), np.arange(len(column))]
        keyed[curve, here[column]] = False
        keyed[curve[there != NOWHERE], there[there != NOWHERE]] = True

    def _try_keys(self, curve: np.ndarray, here: np.ndarray, there: np.ndarray, prices: Prices) -> np.ndarray:
        """The costs in columns, once any key on `here` is replaced by one on `there` (options, trials).

        The nearest key on each side is fitted again, and the next one stays as it is.
        """
        targets, costs = self._targets, np.full(there.shape, np.inf)
        if not len(curve):
            return costs
        self._relax(keys := targets.chains(self.keyed))
        cells, tried = keys.curve * len(self.poses) + keys.sample, curve * len(self.poses) + here
        before, after = cells.searchsorted(tried) - 1, cells.searchsorted(tried, "right")
        is_valid = (there == NOWHERE) | ((keys.sample[before] < there) & (there < keys.sample[after]))
        trial, at = is_valid.nonzero()[1], there[is_valid]
        curve, before, after, is_key = curve[trial], before[trial], after[trial], at != NOWHERE
        used = np.ones((len(trial), 5), bool)
        used[:, 0], used[:, 2], used[:, 4] = ~keys.is_last[before - 1], is_key, ~keys.is_last[after]
        chain, place = used.nonzero()
        which = np.c_[before - 1, before, before, after, after + 1][used]
        part = keys.excerpts(which, place % 4 == 0, np.diff(chain, append=-1) != 0)
        new, cell = np.flatnonzero(place == 2), (curve[is_key], at[is_key])
        part.sample[new], part.times[new], part.pinned[new] = (
            cell[1],
            targets.times[cell[1]],
            targets.pinned[cell],
        )
        part.values[new], part.slopes[new] = targets.values[cell], self._slopes[cell]
        part.kind[new] = FITTED * (targets.style != "AUTO")
        crowding = prices.crowding * (~part.is_last & (part.lengths < prices.gap))
        costs[is_valid] = (
            np.bincount(chain, self._relax(part) / prices.column + crowding) + prices.key * is_key
        )
        return costs

    def _relax(self, keys: Chains) -> np.ndarray:
        """Move keys toward each curve's own least-squares fit. Gives the error of each segment."""
        start = self._integrals.take(keys.curve * len(self.poses) + keys.sample, axis=1)
        end, scale = np.roll(start, -1, axis=1), 1 / keys.lengths
        scales = np.array([scale, square := scale * scale, square * scale, square * square])
        means = AT_START @ (start[:4] * scales) + AT_END @ (end[:4] * scales)
        # A segment with no sample inside has no error.
        weights = (end[5] - start[5]) * (~keys.is_last & (ahead(keys.sample) - keys.sample > 1))
        levers = weights * keys.lengths
        value_steps = ~keys.pinned / (MASS[0, 0] * (weights + behind(weights)) + 1e-30)
        stiffness = MASS[1, 1] * levers * keys.lengths
        slope_steps = SLOPE_STEP * (keys.kind == FITTED) / (stiffness + behind(stiffness) + 1e-30)
        for step in range(RELAXATIONS + 1):
            keys.update_slopes(JACOBI)
            excess = MASS @ (cubics := keys.coefficients()) - means
            if step < RELAXATIONS:
                keys.values -= value_steps * (weights * excess[0] + behind(weights * excess[2]))
                keys.slopes -= slope_steps * (levers * excess[1] + behind(levers * excess[3]))
        return weights * (np.einsum("kn,kn->n", excess - means, cubics) + (end[4] - start[4]) * scale)


class Search:
    """Its result is in `keyed` (curves, samples) and `poses` (samples,).

    A column costs as much as a typical segment with a certain error, under the `weights` of squared errors.
    That way nothing depends on the rate at which the take plays, which need not be that of its capture.
    """

    def __init__(self, targets: Targets, weights: np.ndarray, fps: float, settings: EditableSettings) -> None:
        self.targets, self.weights, self._fps, self._settings = targets, weights, fps, settings
        self._error, self._gap_share, self.spacing = COLUMN_ERROR[targets.style], 1.0, 0.0
        # A file's samples need not lie on frames.
        self.frames = (targets.times % 1 == 0) | (2 * (targets.times % 1 == 0).sum() < np.ptp(targets.times))
        samples, self.poses, self.keyed = self._samples(), targets.forced.min(axis=0), targets.forced.copy()
        self._borders = samples[np.linspace(0, len(samples) - 1, 2 + len(samples) // WINDOW).astype(np.intp)]
        self.poses[self._borders] = True

    @property
    def gap(self) -> int:
        """The least between two columns, in frames."""
        usual = min(GAP_SHARE * self.spacing, LARGEST_GAP), np.ceil(self._fps * GAP_SECONDS - 1e-3)
        return self._settings.min_gap or max(SMALLEST_GAP, round(max(usual[0], usual[1] * self._gap_share)))

    def start(self, room: float) -> Work[None]:
        """Find the typical gap and the prices. `room` limits the error, as a share of the usual one."""
        detail, most = self._settings.detail, self._error * room
        self._error, self.spacing = min(self._error, most), FIRST_GAPS * self.gap
        even = np.append(self._samples()[:: int(self.spacing)], self._borders)
        self.keyed[:, even] |= self.targets.fitted[:, even]
        shifts = FIRST_SWEEPS * (1 if detail == 1 else 3)
        for number, shift in enumerate(shifts):
            if number == len(FIRST_SWEEPS):
                wanted = self.spacing / detail**DETAIL_POWER
            if number >= len(FIRST_SWEEPS):
                # The error falls as about the square of the keys.
                self._error = min(self._error * np.clip(wanted / self.spacing, 0.5, 2) ** 2, most)
            self._gap_share = min(1, room**0.5, 1 / detail if number >= len(FIRST_SWEEPS) else 1)
            sweep = self.improve(np.ones(self.keyed.shape, bool), (shift,))
            yield from within(sweep, number / len(shifts), (number + 1) / len(shifts))
            # The geometric mean, without cuts, holds and the ends of key ranges.
            columns, forced = (
                self.targets.by_limb(each)[:, self._samples()] for each in (self.keyed, self.targets.forced)
            )
            is_free = ~forced[columns]
            gaps = np.diff(columns.nonzero()[1])[is_free[1:] | is_free[:-1]]
            self.spacing = float(np.exp(np.log(gaps.clip(1)).mean())) if len(gaps) else self.spacing

    def improve(self, wanted: np.ndarray, shifts: tuple[float, ...]) -> Work[None]:
        """Sweep where `wanted` (curves, samples), for each of the `shifts`, in typical gaps."""
        self.keyed |= self.targets.forced
        every, limbs = self._samples(), self.targets.by_limb(wanted)
        # The keys fit the few samples of a short segment better than the motion, so those count less.
        share = self.spacing / (self.spacing + 4)
        crowding = 1e9 if self._settings.min_gap else CROWDING_PRICE
        prices = Prices(self._error**2 * self.spacing * share, KEY_PRICE / share, self.gap, crowding)
        for first, last in pairwise(every.searchsorted(self._borders)):
            if limbs[:, samples := every[first : last + 1]].any():
                window = Window(self, samples)
                for shift, _ in groupby(max(1, round(share * self.spacing)) for share in shifts):
                    window.sweep(prices, shift, limbs[:, samples])
                    if limbs.all():
                        window.move_poses(prices, shift)
                    yield first / len(every)
                self.keyed[:, samples], self.poses[samples] = window.keyed, window.poses

    def choose_poses(self, marked: list[int], contacts: np.ndarray) -> None:
        """Key the whole body on the `marked` samples, and where columns, `contacts` and extremes coincide."""
        targets, width, self.poses[marked] = self.targets, VOTE_WIDTH * self.spacing, True
        columns, anchors = targets.by_limb(self.keyed).mean(axis=0), targets.forced.any(axis=0)
        squares = self.weights.mean(axis=1) @ (np.diff(targets.values, append=0) * targets.fitted) ** 2
        speeds = gaussian_filter1d(np.sqrt(squares), width)
        slowness = np.exp(-speeds / (gaussian_filter1d(speeds, self.spacing) + 1e-30))
        votes = columns + CONTACT_VOTE * contacts
        votes += gaussian_filter1d(votes, width) * width * np.sqrt(2 * np.pi) + SLOWNESS_VOTE * slowness
        apart = max(POSE_SECONDS * self._fps, POSE_GAPS * self.spacing)
        is_crowded = maximum_filter1d(anchors, 2 * self.gap - 1) & ~anchors
        votes *= (
            (columns > 0) & ~is_crowded & ~maximum_filter1d(self.poses, max(int(apart), 2 * self.gap) | 1)
        )
        for at in np.argsort(-votes * (is_peak := votes == maximum_filter1d(votes, 3)))[: is_peak.sum()]:
            if votes[at] > 0:
                self.poses[at], votes[max(0, at + 1 - round(apart)) : at + round(apart)] = True, 0
        self.keyed |= self.poses & targets.fitted

    def _samples(self) -> np.ndarray:
        return np.flatnonzero(
            (self.frames & self.targets.fitted.any(axis=0)) | self.targets.forced.any(axis=0)
        )
