"""Which locations carry a body through the world, and what each adds from one cycle to the next."""

import numpy as np

from ..preprocess.contacts import UP
from ..preprocess.reference import TRAVEL_SHARE
from ..skeleton.affine import ORIGIN
from ..skeleton.nodes import NO_NODE
from ..skeleton.playback import Playback
from ..skeleton.rig import Rig
from ..take import Take

# Of the rig's size: less travel than this in a cycle is drift, and so is less of a climb. Empirical.
LEAST_TRAVEL, LEAST_CLIMB = 0.02, 0.025
# A location carries the body if it adds at least this share of the travel.
CARRIED_SHARE = 0.05
FLAT = 1e-6


def body_travel(positions: np.ndarray, size: float) -> np.ndarray:
    """From positions (points, 3, samples) in one cycle. A level walk gets no climb from a tilted floor."""
    centre = positions.mean(axis=0)
    travel = centre[:, -1] - centre[:, 0]
    lowest = positions[:, UP].min(axis=0)
    climb = min(abs(travel[UP]), abs(lowest[-1] - lowest[0]))
    travel[UP] *= climb > LEAST_CLIMB * size
    least = max(LEAST_TRAVEL * size, TRAVEL_SHARE * float(np.linalg.norm(np.ptp(centre, axis=1))))
    return travel * (np.linalg.norm(travel) > least)


class Carriers:
    """Travel can be on an object, a root bone or the hips, shared among them, or on every IK control."""

    def __init__(self, cycle: Take, rig: Rig, travel: np.ndarray) -> None:
        playback, first = Playback(cycle, rig), np.array([0])
        values = cycle.values.astype(np.float64)
        changes = values[:, -1] - values[:, 0]
        start = playback.worlds(values, first)[:, :, ORIGIN, 0]

        def moved_by(rows: np.ndarray, amounts: np.ndarray | float) -> np.ndarray:
            """How far (nodes, 3) every node goes."""
            nudged = values[:, :1].copy()
            nudged[rows, 0] += amounts
            return playback.worlds(nudged, first)[:, :, ORIGIN, 0] - start

        reaches: dict[int, np.ndarray] = {}  # by carrier: the nodes that it takes along
        rows, slopes, weights = [], [], []
        for index, node in enumerate(rig.nodes if travel.any() else ()):
            for location in (transform.location for transform in (node.transform, node.delta) if transform):
                moving = location.keyed[np.ptp(values[location.keyed], axis=1) > FLAT]
                length = float(np.linalg.norm(changes[moving]))
                if length <= TRAVEL_SHARE * np.linalg.norm(np.ptp(values[moving], axis=1)):
                    continue
                distances = np.linalg.norm(moved_by(moving, changes[moving]), axis=1)
                if distances[index] > CARRIED_SHARE * np.linalg.norm(travel):
                    reaches[index] = distances > distances[index] / 2
                    rows += moving.tolist()
                    slopes += [moved_by(row, length) / length for row in moving]
                    weights += [length] * len(moving)
        self.rows, self._weights = np.array(rows, np.intp), np.array(weights)
        self.offsets, self.travel = np.zeros(len(rows)), np.zeros(3)
        self.on_bones = all(rig.nodes[index].armature != NO_NODE for index in reaches)
        if not reaches:
            return
        # Each carrier that carries no other has to arrive at the same travel, or the limbs would part.
        effects, carried = np.stack(slopes, axis=-1), list(reaches)
        ends = [index for index in reaches if reaches[index][carried].sum() == 1] or carried
        self._slopes = effects[ends]
        main = max(ends, key=lambda index: reaches[index].sum())
        wanted = effects[main] @ changes[rows]
        wanted[UP] *= travel[UP] != 0
        self.offsets = changes[rows] + self.moving_by(wanted - self._slopes @ changes[rows])
        self.travel = effects[main] @ self.offsets

    def moving_by(self, distances: np.ndarray) -> np.ndarray:
        """The change of each row that moves the whole body by a vector, or each of its ends by its own."""
        wanted = np.broadcast_to(distances, self._slopes.shape[:2]).ravel()
        matrix = self._slopes.reshape(len(wanted), -1) * self._weights
        return self._weights * np.linalg.lstsq(matrix, wanted, rcond=1e-4)[0]
