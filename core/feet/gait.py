"""The pace of a take, the velocity of its ground, and what each leg does. All shares are empirical."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d

from ..preprocess.contacts import UP
from .legs import Leg
from .stances import LONGEST_SLIDE, Stance, StanceSearch

# The pace is this percentile of the feet's speeds under their hips. The time in which it covers this share of
# the rig's size is the time scale, within these numbers of samples.
PACE_PERCENTILE, PACE_STRETCH, TIME_SCALES = 90, 0.05, (1.0, 8.0)
# Velocities are smoothed until their noise is this share of the pace.
NOISE_SHARE = 0.03
# On the spot, the body travels at less than this share of the speed at which the ground passes under it,
# and the lowest foot goes the ground's way at more than that share of its speed, three times out of four.
SPOT_TRAVEL, SPOT_FOLLOWING = 0.25, 0.3


@dataclass(frozen=True, eq=False)
class Gait:
    stances: list[Stance]  # for each leg
    ground: np.ndarray  # (3,): the ground's velocity per frame, which is zero except on the spot
    time_scale: float  # in samples


def find_gait(
    times: np.ndarray,
    positions: np.ndarray,
    legs: list[Leg],
    size: float,
    fps: float,
    forced: list[np.ndarray] | None = None,
) -> Gait:
    """From positions (points, 3, samples). `forced` gives each leg's planted steps, instead of the search."""
    feet = [leg for leg in legs if leg.is_foot] or legs
    rough = _velocities(times, positions, 1.0)
    swings = [np.linalg.norm(rough[leg.sole] - rough[leg.joints[0]], axis=1).ravel() for leg in feet]
    pace = float(np.percentile(np.concatenate(swings), PACE_PERCENTILE))
    step = float(np.median(np.diff(times)))
    time_scale = float(np.clip(PACE_STRETCH * size / max(pace * step, 1e-30), *TIME_SCALES))
    smoothing = _smoothing_for_noise(positions[np.concatenate([leg.sole for leg in feet])], pace * step)
    velocities = _velocities(times, positions, np.clip(smoothing, time_scale / 3, time_scale))
    ground = _ground_velocity(times, positions, velocities, feet, size)
    search = StanceSearch(times, positions, velocities, ground, legs, size=size, pace=pace, fps=fps)
    stances = [
        search.stance(leg, time_scale, None if forced is None else forced[number])
        for number, leg in enumerate(legs)
    ]
    if forced is None:
        # Captured hands slide much more than feet, so each is compared with its own kind.
        for are_feet in (True, False):
            search.mark_long_slides(
                [stance for leg, stance in zip(legs, stances, strict=True) if leg.is_foot == are_feet]
            )
    if ground.any():
        # The mean over the contacts leaves the least to correct.
        slips = np.hstack([stance.slips(positions)[:, stance.planted] for stance in stances])
        duration = sum(np.diff(times)[stance.planted].sum() for stance in stances)
        ground = slips.sum(axis=1) / duration * (ground != 0) if duration else ground
    return Gait(stances, ground, time_scale)


def _smoothing_for_noise(paths: np.ndarray, stride: float) -> float:
    """The width of the Gaussian that leaves NOISE_SHARE of `stride` in the steps of some noisy paths."""
    if paths.shape[-1] < 5 or not stride:
        return 0.0
    # Fourth differences multiply white noise by the root of 70. Their lower quartile ignores real motion.
    noise = np.percentile(np.linalg.norm(np.diff(paths, 4), axis=1), 25) / np.sqrt(70)
    return float((0.376 * noise / (NOISE_SHARE * stride)) ** (2 / 3))


def _velocities(times: np.ndarray, positions: np.ndarray, smoothing: float) -> np.ndarray:
    return gaussian_filter1d(np.diff(positions) / np.diff(times), smoothing, mode="nearest")


def _ground_velocity(
    times: np.ndarray, positions: np.ndarray, velocities: np.ndarray, feet: list[Leg], size: float
) -> np.ndarray:
    """That of the lowest foot, if it is steady while the body stays where it is."""
    points = np.concatenate([leg.sole for leg in feet])
    heights = positions[points, UP, 1:] + positions[points, UP, :-1]
    lowest = heights.min(axis=0)
    # In a run, the lowest foot is in the air for half of the time.
    steps = np.flatnonzero(lowest <= np.percentile(lowest, 35) + 1e-3 * size)
    found = velocities[points[heights.argmin(axis=0)[steps]], :, steps]
    ground = np.median(found, axis=0)
    ground[UP] *= abs(ground[UP]) > SPOT_TRAVEL * np.linalg.norm(ground)
    speed, duration = np.linalg.norm(ground), np.ptp(times)
    hips = positions[[leg.joints[0] for leg in feet]].mean(axis=0)
    stays = np.linalg.norm(hips[:, -1] - hips[:, 0]) < SPOT_TRAVEL * speed * duration
    is_steady = np.percentile(found @ ground, 25) > SPOT_FOLLOWING * speed**2
    return ground if stays and is_steady and speed * duration > LONGEST_SLIDE * size else np.zeros(3)
