"""Compare a clip's new keys with its old ones: at its joints, at its real vertices, and curve by curve."""

from typing import Any

import numpy as np

from ..core.base.arrays import in_blocks, spread_samples
from ..core.base.report import DISTANCE, Error, summarise
from ..core.base.settings import Settings
from ..core.base.take import LOCATION, ChannelPath, Edit, Take, is_euler
from ..core.metrics.base import Metric
from ..core.metrics.indirect import MorphMetric
from ..core.rig.affine import ORIGIN, axis_lengths
from ..core.rig.model import Morphs
from ..core.rig.points import DISTANCE_PER_SIZE
from ..core.signal.reference import PreparedTake
from .clips import FileClip

# Where nodes move too, morph targets get this share of the distance. Their errors seldom peak together.
MORPH_SHARE = 0.4
MOST_CURVES = 4
# Empirical, in local units: the smallest range that a change in location is compared with.
LEAST_LOCATION_RANGE = 0.01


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


def changed_curves(clip: FileClip, edits: list[Edit]) -> list[dict[str, Any]]:
    """The fields of a `plot.PlottedCurve` for each, except its file."""
    take = clip.take
    assert take is not None
    after = clip.play(take.times, source=False)
    ranges: dict[str, float] = {}
    for prop in take.properties:
        least = LEAST_LOCATION_RANGE if prop.kind == LOCATION else 1.0
        ranges[prop.kind] = max(ranges.get(prop.kind, least), np.ptp(take.values[prop.keyed], axis=1).max())

    def change(edit: Edit) -> float:
        return float(
            np.abs(after[edit.row] - take.values[edit.row]).max() / ranges[take.property_of[edit.row].kind]
        )

    curves = []
    for edit in filter(change, sorted(edits, key=change, reverse=True)[:MOST_CURVES]):
        prop = take.property_of[edit.row]
        factor, unit = (np.degrees(1), "degrees") if is_euler(prop.kind) else (1, "")
        path = f"{prop.place.path}[{prop.rows.tolist().index(edit.row)}]"
        curves.append(
            {
                "name": " / ".join([clip.name, prop.place.bone or prop.place.owner, path]),
                "unit": "local units" if prop.kind == LOCATION else unit,
                "change": change(edit),
                "frames": take.times.tolist(),
                "before": (take.values[edit.row] * factor).tolist(),
                "after": (after[edit.row] * factor).tolist(),
                "keys": edit.keys.times.tolist(),
            }
        )
    return curves
