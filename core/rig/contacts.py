"""Which points of a rig stand still in a contact, for the jobs that hold them tighter."""

import numpy as np
from scipy.ndimage import binary_dilation

from ..signal.timeline import even_samples
from .gait import find_gait, on_samples
from .legs import UP as UP
from .legs import Body
from .points import distances

FEWEST_SAMPLES = 4


def still_points(body: Body) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The node and the end of each point, and the samples of the take on which it stands in the world."""
    take, samples = body.take, even_samples(body.take)
    points = np.arange(2 * len(body.nodes))
    planted = np.zeros((len(points), len(take.times)), bool)
    if body.legs and len(samples) >= FEWEST_SAMPLES:
        times, positions = take.times[samples], body.locate(body.posed(take.values), samples)
        gait = find_gait(times, positions, body.legs, body.size, take.fps)
        for leg, contact in zip(body.legs, gait.legs, strict=True):
            # A heel stands before the foot has settled, and a toe after it has begun to lift.
            near = binary_dilation(contact.planted, iterations=round(2 * gait.time_scale))
            for point in points[np.isin(body.nodes, leg.nodes[leg.nodes.index(leg.foot) :]).repeat(2)]:
                planted[point] = np.interp(take.times, times, on_samples(near & gait.still[point])) == 1
    return np.array(body.nodes, np.intp)[points // 2], points % 2, planted


def largest_slide(positions: np.ndarray, planted: np.ndarray) -> float:
    """The furthest that a point gets from where its contact began."""
    begins = planted & ~np.pad(planted[:, :-1], ((0, 0), (1, 0)))
    start = np.maximum.accumulate(begins * np.arange(planted.shape[1]), axis=1)
    anchors = np.take_along_axis(positions, start[:, None], axis=2)
    return float(np.max(distances(positions, anchors), where=planted, initial=0))
