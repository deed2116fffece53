"""How far a clip's new keys move its joints and its real vertices."""

import numpy as np

from ..core.blocks import in_blocks, spread_samples
from ..core.metrics.base import Metric
from ..core.metrics.indirect import MorphMetric
from ..core.metrics.units import DISTANCE
from ..core.metrics.world import DISTANCE_PER_SIZE
from ..core.preprocess.reference import PreparedTake
from ..core.report import Error
from ..core.settings import Settings
from ..core.skeleton.affine import ORIGIN, axis_lengths
from ..core.skeleton.rig import Morphs
from ..core.statistics import summarise
from ..core.take import ChannelPath, Take
from .clips import FileClip

# Where nodes move too, morph targets get this share of the distance. Their errors seldom peak together.
MORPH_SHARE = 0.4


def world_error(clip: FileClip, prepared: PreparedTake) -> Error:
    """On all of the clip's checked times. It states no bound."""
    # Where Euler angles wrap, the source swings the long way round between two keys. The reference does not.
    unwrapped = [
        row for prop in prepared.renotated if len(prop.rows) == 3 and not prepared.gaps for row in prop.keyed
    ]
    nodes, times = clip.rig.nodes, clip.checked_times
    measured = [index for index, node in enumerate(nodes) if len(node.points)]
    parts = [nodes[index].place for index in measured] + [surface.place for surface in clip.meshes]
    sizes = np.zeros((max(len(parts), 1), len(times)), np.float32)
    for where, block in in_blocks(times, len(nodes)):
        values = np.array([clip.play(block, source=source) for source in (True, False)])
        for row in unwrapped:
            reference = np.interp(block, prepared.take.times, prepared.take.values[row])
            is_unchanged = np.array_equal(*values[:, row])
            values[: 1 + is_unchanged, row] = reference
        worlds = np.array([clip.worlds(played, block) for played in values])
        for part, index in enumerate(measured):
            change = worlds[1, index] - worlds[0, index]
            moves = nodes[index].points @ change[:, :ORIGIN] + change[:, None, ORIGIN]
            sizes[part, where] = np.linalg.norm(moves, axis=0).max(axis=0)
        for part, surface in enumerate(clip.meshes, len(measured)):
            sizes[part, where] = surface.largest_moves(worlds[:, surface.joints], values)
    return summarise(DISTANCE, sizes, parts or [ChannelPath("")], times, None)


def morph_metrics(
    clip: FileClip, take: Take, world: float | None, settings: Settings
) -> tuple[list[Metric], float | None]:
    """Also the clip's distance: `world` where its nodes have that bound, or else one for its meshes."""
    morphed = [surface for surface in clip.meshes if surface.offsets is not None]
    if not morphed:
        return [], world
    survey = spread_samples(len(take.times), 50)
    worlds = clip.worlds(take.values[:, survey].astype(np.float64), take.times[survey])
    editable, found = {row for prop in take.editable_properties for row in prop.keyed}, []
    for mesh in morphed:
        scale = axis_lengths(np.einsum("jkcf,jcd->jkdf", worlds[mesh.joints], mesh.binds)).max()
        offsets = scale * mesh.offsets
        moves = offsets.any(axis=(1, 2)) & np.isin(mesh.rows, list(editable))
        size = scale * np.ptp(mesh.positions, axis=0).max() or np.abs(offsets).max()
        found += [Morphs(mesh.rows[moves], offsets[moves], float(size))] * bool(moves.any())
    size = max((morphs.size for morphs in found), default=0)
    distance = world or getattr(settings, "max_distance", 0) or DISTANCE_PER_SIZE * size
    return [MorphMetric(take, morphs, distance * (MORPH_SHARE if world else 1)) for morphs in found], distance
