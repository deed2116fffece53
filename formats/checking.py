"""How far a clip's new keys move its joints and its real vertices."""

import numpy as np

from ..core.blocks import in_blocks
from ..core.metrics.base import Metric
from ..core.metrics.curve import ValueMetric
from ..core.metrics.units import DISTANCE
from ..core.metrics.world import DISTANCE_PER_SIZE
from ..core.preprocess.reference import PreparedTake
from ..core.report import Error
from ..core.settings import Settings
from ..core.skeleton.affine import ORIGIN, axis_lengths
from ..core.statistics import summarise
from ..core.take import ChannelPath, Property, Take
from .clips import FileClip

# Where nodes move too, morph targets get this share of the distance. Their errors seldom peak together.
MORPH_SHARE = 0.4


def world_error(clip: FileClip, prepared: PreparedTake) -> Error:
    """On all of the clip's checked times. It states no bound."""
    # Where Euler angles wrap, the source swings the long way round between two keys. That is mended.
    unwrapped = [
        row for prop in prepared.renotated if len(prop.rows) == 3 and not prepared.gaps for row in prop.keyed
    ]
    nodes, times = clip.rig.nodes, clip.checked_times
    measured = [index for index, node in enumerate(nodes) if len(node.points)]
    parts = [nodes[index].place for index in measured] + [surface.place for surface in clip.surfaces]
    sizes = np.zeros((max(len(parts), 1), len(times)), np.float32)
    for where, block in in_blocks(times, len(nodes)):
        values = np.array([clip.play(block, source=source) for source in (True, False)])
        for row in unwrapped:
            mended = np.interp(block, prepared.take.times, prepared.take.values[row])
            is_unchanged = np.array_equal(*values[:, row])
            values[: 1 + is_unchanged, row] = mended
        worlds = np.array([clip.worlds(played, block) for played in values])
        for part, index in enumerate(measured):
            change = worlds[1, index] - worlds[0, index]
            moves = nodes[index].points @ change[:, :ORIGIN] + change[:, None, ORIGIN]
            sizes[part, where] = np.linalg.norm(moves, axis=0).max(axis=0)
        for part, surface in enumerate(clip.surfaces, len(measured)):
            joints = [clip.rig_nodes[node] for node in surface.joints]
            sizes[part, where] = surface.largest_moves(worlds[:, joints], values)
    return summarise(DISTANCE, sizes, parts or [ChannelPath("")], times, None)


class MorphMetric(ValueMetric):
    """Holds each weight so close that together they keep every vertex within a distance."""

    quantity = DISTANCE

    def __init__(self, take: Take, weights: Property, distance: float, reach: np.ndarray) -> None:
        """`reach` is how far vertices could move for each unit by which a weight is off."""
        super().__init__(take, weights, distance)
        self._tolerances = distance / np.maximum(reach, distance)[:, None]

    def tolerances(self) -> np.ndarray:
        return self._tolerances


def morph_metrics(
    clip: FileClip, take: Take, world: float | None, settings: Settings
) -> tuple[list[Metric], float | None]:
    """Also the clip's distance: `world` where its nodes have that bound, or else one for its meshes."""
    morphed = [surface for surface in clip.surfaces if surface.offsets is not None]
    if not morphed:
        return [], world
    survey = np.unique(np.linspace(0, len(take.times) - 1, 50).astype(np.intp))
    worlds = clip.worlds(take.values[:, survey].astype(np.float64), take.times[survey])
    reaches = np.zeros(len(take.values))
    size = 0.0
    for surface in morphed:
        maps = np.einsum("jkcf,jcd->jkdf", worlds[[clip.rig_nodes[n] for n in surface.joints]], surface.binds)
        scale = axis_lengths(maps).max()
        size = max(size, scale * np.ptp(surface.positions, axis=0).max())
        lengths = (
            scale * np.linalg.norm(surface.offsets, axis=2) * take.values[surface.rows].any(axis=1)[:, None]
        )
        longest = lengths.max(axis=1)
        # Targets that move one vertex share its distance.
        overlap = (lengths / np.maximum(longest, 1e-30)[:, None]).sum(axis=0)
        np.maximum.at(reaches, surface.rows, longest * ((lengths > 0) * overlap).max(axis=1))
    distance = world or getattr(settings, "max_distance", 0) or DISTANCE_PER_SIZE * float(size)
    share = MORPH_SHARE if world else 1
    editable = [prop for prop in take.editable_properties if distance and reaches[prop.keyed].any()]
    return [MorphMetric(take, prop, share * distance, reaches[prop.keyed]) for prop in editable], distance
