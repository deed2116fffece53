"""Find the two samples of a take between which it repeats best."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, uniform_filter1d

from ...base.checks import CannotRun
from ...base.progress import Work

# In samples: the shortest cycle, and the longest that is looked for unless the user asks for more.
SHORTEST, LONGEST = 4, 720
# Poses are compared in this many principal components.
COMPONENTS = 16
# The rest is empirical, on CMU walks, runs and dances at 30 and 120 fps, and on game cycles.
# Velocities count by how far they lead in this share of the cycle, or in the time that the take needs for
# that share of the cycle's motion, if it is shorter. The seam is judged over that time to each side.
VELOCITY_SHARE, MOTION_SHARE = 1 / 16, 0.5
# Of the motion in a cycle: a larger difference at the seam is no repetition.
WIDEST_SEAM = 0.35
# At the ends of the take a velocity is known from one side only, and counts by this share.
END_VELOCITY = 0.3
# A cycle has at least this share of the take's largest motion, and this many times its noise.
LEAST_MOTION, NOISE_MARGIN = 0.15, 3.0
# Seams below this share of the take's largest motion are equally good, so that motion decides between them.
GOOD_SEAM = 0.1
# The cost grows with the length to this power, so that two strides win only with a much better seam.
LENGTH_POWER = 0.6
# A seam at which the pose changes at less than this share of the take's brisk speed costs more, by up to that
# factor. Standing, walking and standing again is no stride.
RESTING_SPEED, RESTING_COST = 0.25, 4.0


@dataclass(frozen=True)
class Candidate:
    first: int
    last: int
    cost: float


def find_cycle(
    poses: np.ndarray, centre: np.ndarray, allowed: np.ndarray, lengths: range, still: float, widest: float
) -> Work[Candidate]:
    """The cycle with the least seam for its motion, among those of some lengths that lie in `allowed`.

    `poses` (features, samples) should return to their values, and the path `centre` (axes, samples) to its
    velocity; the length of a difference is a distance. Motion below `still` is none, and a seam above
    `widest` is too wide for any motion. At most LONGEST pairs are compared for each sample.
    """
    motion = _Motion(poses, centre)
    barred = np.append(0, np.cumsum(~allowed))
    stride = -(-len(lengths) // LONGEST)

    def starts_of(length: int) -> np.ndarray:
        starts = np.arange(0, len(allowed) - length, stride)
        return starts[barred[starts + length + 1] == barred[starts]]

    some = np.unique(np.geomspace(lengths[0], lengths[-1], 12).round().astype(int))
    largest = max(motion.within(starts_of(length), length).max(initial=0) for length in some)
    least = max(still, NOISE_MARGIN * motion.noise, LEAST_MOTION * largest)
    if largest <= least:
        raise CannotRun("nothing moves, apart from noise and steady travel")
    best, nearest = None, np.inf
    for number, length in enumerate(lengths):
        starts = starts_of(length)
        amounts = motion.within(starts, length)
        starts, amounts = starts[amounts > least], amounts[amounts > least]
        if len(starts):
            seams = motion.seams(length, stride, amounts.max())[starts // stride]
            costs = (seams + GOOD_SEAM * largest) / amounts * length**LENGTH_POWER * motion.rest_costs[starts]
            excess = seams / np.minimum(WIDEST_SEAM * amounts, widest)
            costs[excess > 1] = np.inf
            pick, nearest = int(costs.argmin()), min(nearest, excess.min())
            if costs[pick] < (best.cost if best else np.inf):
                first = int(starts[pick])
                best = Candidate(first, first + length, costs[pick])
        yield number / len(lengths)
    if best is None:
        raise CannotRun(
            f"nothing repeats; the two most alike moments differ {nearest:.2f} times as much as a seam may"
        )
    return best


class _Motion:
    def __init__(self, poses: np.ndarray, centre: np.ndarray) -> None:
        poses, centre = (rows - rows.mean(axis=1, keepdims=True) for rows in (poses, centre))
        if len(poses) > COMPONENTS:
            poses = np.linalg.eigh(poses @ poses.T)[1][:, -COMPONENTS:].T @ poses
        paths = np.vstack([poses, centre])
        # Fourth differences multiply the variance of white noise by 70, and leave little of the motion.
        self.noise = float(np.sqrt(np.median(np.square(np.diff(paths, 4)).sum(axis=0)) / 70))
        self._poses, self._velocities = (
            poses,
            gaussian_filter1d(np.gradient(paths, axis=1), 0.7, mode="nearest"),
        )
        speeds = np.linalg.norm(gaussian_filter1d(np.gradient(paths, axis=1), 2, mode="nearest"), axis=0)
        swings = np.linalg.norm(self._velocities[: len(poses)], axis=0)
        self._pace = max(float(np.percentile(swings, 95)), 1e-30)
        resting = 1 - speeds / max(RESTING_SPEED * np.percentile(speeds, 95), 1e-30)
        self.rest_costs = 1 + (RESTING_COST - 1) * resting.clip(0, 1)
        self._sums, self._squares, self._moments = (
            np.pad(rows.cumsum(axis=1), ((0, 0), (1, 0)))
            for rows in (paths, np.square(paths).sum(axis=0)[None], centre * np.arange(paths.shape[1]))
        )

    def within(self, starts: np.ndarray, length: int) -> np.ndarray:
        """The RMS distance from the mean pose of each cycle, and from the centre's steady travel."""
        count = length + 1
        means, squares, moments = (
            (sums[:, starts + count] - sums[:, starts]) / count
            for sums in (self._sums, self._squares, self._moments)
        )
        trends = moments - means[len(self._poses) :] * (starts + length / 2)
        steady = np.square(trends).sum(axis=0) / ((count**2 - 1) / 12)
        return np.sqrt(np.maximum(squares[0] - np.square(means).sum(axis=0) - steady, 0))

    def seams(self, length: int, stride: int, amount: float) -> np.ndarray:
        """How far pose and velocity differ between each `stride`th sample and the one `length` later."""
        pose, velocity = (
            np.square(rows[:, length::stride] - rows[:, :-length:stride]).sum(axis=0)
            for rows in (self._poses, self._velocities)
        )
        velocity[[0, -1]] *= END_VELOCITY**2
        reach = min(VELOCITY_SHARE * length, MOTION_SHARE * amount / self._pace)
        squares = pose + velocity * reach**2
        around = uniform_filter1d(squares, int(2 * reach / stride) | 1, mode="nearest")
        return np.sqrt(np.maximum(squares + around, 0) / 2)
