"""Bake what is seen to dense keys in a new action, and switch off what produced it."""

from dataclasses import dataclass
from typing import Any

import bpy
import numpy as np
from bpy.types import FCurve, Object, Scene
from mathutils import Matrix

from ...core.base.arrays import spread_samples
from ...core.base.checks import MOST_FRAMES, MOST_SAMPLES, CannotRun
from ...core.base.progress import Work, finish
from ...core.base.report import DISTANCE, Notes
from ...core.base.rotations import from_quaternions, to_matrices
from ...core.base.take import CLOSEST_KEYS
from ...core.rig.points import DISTANCE_PER_SIZE
from ..check.promises import Promise
from ..curves import originals, paths
from ..curves.keyframes import LINEAR, Keyframes
from ..curves.scope import Scope
from ..curves.transaction import Transaction, go_to, playing, stretch_of
from ..curves.users import Users, active_channels, played_by, strips_of
from ..curves.versions import Channels
from ..rig.evaluation import simulate_until
from ..rig.relations import (
    Part,
    drivers_of,
    has_plain_parent,
    holder_of,
    parts_of,
    simulated_bodies,
    with_sources,
)
from ..rig.skins import world_size
from ..rig.snapshots import MatrixProbe, can_move, take_snapshot
from ..rig.takes import STILL_SIMULATED
from .causes import baked_action, switch_off, unparent

# Frames that are compared first. Empirical: each costs a scene evaluation.
CHECKED_FRAMES = 12
# Shares of the allowed distance. A bake within the first is exact, and one beyond the second is not kept.
EXACT_SHARE, LARGEST_SHARE = 1e-3, 0.5
# Twist and shear are measured this many allowed distances from each origin: 3 cm on a human.
SKIN_FACTOR = 10
# Empirical: matrices that differ by less than this, relative to their size, differ only by rounding.
SAME_MATRIX = 1e-4

Worlds = dict[MatrixProbe, np.ndarray]  # (frames, parts, 4, 4)
# Location, scale, and a rotation of up to four components.
CURVES_PER_PART = 10
# Axes within this share of their length differ only by float32 rounding. Empirical.
SAME_AXES = 1e-5
# These kinds of parent deform their child, which keys cannot do.
DEFORMING_PARENTS = ("ARMATURE", "LATTICE")


def differ(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.abs(first - second).max() > SAME_MATRIX * np.abs(second).max())


def is_sheared(matrices: np.ndarray) -> bool:
    products = matrices[:, :3, :3].swapaxes(1, 2) @ matrices[:, :3, :3]
    return differ(products * np.eye(3), products)


def bystanders(scene: Scene, baked: list[Object], notes: Notes) -> list[Object]:
    """The other objects that must play as before. With rigid bodies among them, none can be held to that."""
    others = [obj for obj in scene.objects if obj not in baked and can_move(obj)]
    bodies = [obj for obj in simulated_bodies(scene) if obj not in baked]
    if bodies and any(obj.rigid_body for obj in baked):
        notes.add(STILL_SIMULATED, *(f'"{obj.name}"' for obj in bodies))
    return [] if bodies else others


def check_bake(
    scene: Scene, world: Worlds, frames: np.ndarray, allowed: float, sheared: bool, notes: Notes
) -> float:
    """Give the share of the allowed distance that the bake has used, or refuse a bake that plays differently.

    `world` is what played before.
    """
    samples = spread_samples(len(frames), CHECKED_FRAMES)
    # A driver that reads a baked channel can differ on any single frame.
    is_read = any(drivers_of(probe.owner) for probe in world)
    if (
        not (sheared or is_read)
        and _largest_move(scene, world, frames, samples, allowed)[0] <= EXACT_SHARE * allowed
    ):
        return 0.0
    distance, (obj, bone), frame = _largest_move(scene, world, frames, np.arange(len(frames)), allowed)
    name = f'"{bone}" of "{obj.name}"' if bone else f'"{obj.name}"'
    if distance > LARGEST_SHARE * allowed:
        cause = (
            "Keys cannot hold shear, which comes from a rotation under uneven scale"
            if sheared
            else "Keys cannot move a connected bone, or stand in for numbers that a driver reads"
        )
        raise CannotRun(
            f"Nothing was changed: the bake would move {name} by {distance:.3g} on frame {frame:g}. {cause}"
        )
    if distance <= EXACT_SHARE * allowed:
        return 0.0
    notes.add(
        "the bake is not exact, and its error counts toward the bound",
        f"{name} by {distance:.3g} on frame {frame:g}",
    )
    return distance / allowed


def _largest_move(
    scene: Scene, world: Worlds, frames: np.ndarray, samples: np.ndarray, allowed: float
) -> tuple[float, Part, float]:
    """Of a bone's ends or an object's bounding box, and of a point along each axis."""
    simulate_until(scene, frames[0])
    moves, played = [], finish(take_snapshot(scene, list(world), frames[samples]))
    for probe, matrices in world.items():
        for number, (obj, bone) in enumerate(parts_of(probe.owner)):
            before, after = matrices[samples, number, :3], played[probe][:, number, :3]
            corners = [(0, 0, 0), (0, obj.pose.bones[bone].bone.length, 0)] if bone else obj.bound_box
            skin = SKIN_FACTOR * allowed / (np.nan_to_num(np.abs(before[..., :3])).max() or 1)
            points = np.vstack([corners, skin * np.eye(3)])
            ends = (maps[:, None, :, 3] + points @ maps[..., :3].swapaxes(1, 2) for maps in (before, after))
            distances = Promise(probe, [], DISTANCE, allowed).differences(*ends).max(axis=0)
            moves.append((float(distances.max()), (obj, bone), float(frames[samples[distances.argmax()]])))
    return max(moves, key=lambda move: move[0])


@dataclass(frozen=True)
class _LocalProbe:
    """A part's matrix in its parent's space (16), its scale (3), and its rotation in one mode."""

    owner: Object
    bone: str
    mode: str

    def read(self) -> np.ndarray:
        holder, matrix = holder_of(self.owner, self.bone), _local_matrix(self.owner, self.bone)
        return np.concatenate(
            [np.ravel(matrix), holder.scale, getattr(holder, paths.rotation_name(self.mode))]
        )


def bake_visual(
    scene: Scene, parts: list[Part], max_distance: float, transaction: Transaction, notes: Notes
) -> Work[tuple[Scope, float]]:
    """Key the evaluated pose of the parts on every frame.

    Gives the new curves, and the share of `max_distance` by which they differ from what played before.
    """
    objects = list(dict.fromkeys(obj for obj, _ in parts))
    frames = _frames(scene, objects, len(parts))
    watched = [*objects, *bystanders(scene, objects, notes)]
    for obj in with_sources(objects):
        if obj.pose and getattr(obj.data, "is_editmode", False):
            raise CannotRun(f'Leave Edit Mode on "{obj.name}" before baking: Blender does not pose it there')
    evaluated = with_sources(watched)
    with playing(scene, evaluated, simulate=True), originals.played(_kept_originals(parts)):
        simulate_until(scene, frames[0])
        go_to(scene, frames[0])
        local = {part: _LocalProbe(*part, holder_of(*part).rotation_mode) for part in parts}
        shown = yield from take_snapshot(scene, [*map(MatrixProbe, watched), *local.values()], frames)
    world = {probe: shown[probe] for probe in map(MatrixProbe, watched)}
    matrices = {part: shown[probe][:, :16].reshape(-1, 4, 4) for part, probe in local.items()}

    curves: dict[Channels, set[FCurve]] = {}
    for obj in objects:
        modes = {probe.bone: probe.mode for probe in local.values() if probe.owner == obj}
        channels = baked_action(obj, list(modes), transaction)
        if "" in modes and _leaves_parent(obj, objects, world[MatrixProbe(obj)][:, 0], matrices[obj, ""]):
            matrices[obj, ""] = world[MatrixProbe(obj)][:, 0]
            unparent(obj, transaction)
        switch_off(obj, modes, channels, int(frames[0]), transaction)
        curves[channels] = set()
        for bone, mode in modes.items():
            rows = _channel_values(mode, matrices[obj, bone], shown[local[obj, bone]][:, 16:].T)
            curves[channels].update(_key(channels, bone, frames, rows))
    size = max(world_size(obj, world[MatrixProbe(obj)][:, 0]) for obj in objects) or 1.0
    allowed, sheared = max_distance or DISTANCE_PER_SIZE * size, any(map(is_sheared, matrices.values()))
    with playing(scene, evaluated, simulate=True):
        return Scope(curves), check_bake(scene, world, frames, allowed, sheared, notes)


def _kept_originals(parts: list[Part]) -> list[originals.Pair]:
    """A bake starts from these, as any run does. Not so in an action that goes on playing elsewhere."""
    baked, objects, users = set(parts), {obj for obj, _ in parts}, Users()
    return [
        pair
        for channels in dict.fromkeys(channels for obj in objects for channels in played_by(obj))
        for pair in originals.unedited_pairs(channels)
        if paths.transform_name(pair.curve.data_path)
        and all((user, paths.split_bone(pair.curve.data_path)[0]) in baked for user in users.of(channels))
    ]


def _frames(scene: Scene, objects: list[Object], part_count: int) -> np.ndarray:
    """The scene's range, and as much more as the objects' actions and strips need."""
    if not objects:
        raise CannotRun("Nothing in the scene moves")
    stretch = stretch_of(scene)
    ends = [scene.frame_start * stretch, scene.frame_end * stretch]
    for obj in objects:
        if obj.library:
            raise CannotRun(f'"{obj.name}" is linked from another file, and cannot be baked')
        if obj.animation_data and obj.animation_data.use_tweak_mode:
            raise CannotRun(f'Leave NLA tweak mode on "{obj.name}" before baking')
        if (channels := active_channels(obj)) and channels.curves():
            ends += np.array(channels.action.frame_range).tolist()
        ends += [
            end for strip in strips_of(obj, playing=True) for end in (strip.frame_start, strip.frame_end)
        ]
    first, last = np.floor(min(ends)), np.ceil(max(ends))
    count = int(last - first) + 1 + (scene.frame_end - scene.frame_start) * bool(stretch % 1)
    if count > MOST_FRAMES or count * part_count * CURVES_PER_PART > MOST_SAMPLES:
        raise CannotRun(
            f"Baking {count:,} frames of {part_count:,} objects and bones is past the limit of "
            f"{MOST_FRAMES:,} frames and {MOST_SAMPLES:,} samples. Shorten the frame range"
        )
    # Under Time Stretching the scene's frames fall between those of the keys, and get keys too.
    shown = np.arange(scene.frame_start, scene.frame_end + 1) * stretch
    shown = shown[:: int(np.ceil(2 * CLOSEST_KEYS / stretch))]
    return np.union1d(np.arange(first, last + 1), shown[np.abs(shown - np.rint(shown)) > 2 * CLOSEST_KEYS])


def _local_matrix(obj: Object, bone: str) -> Any:
    if bone:
        pose_bone = obj.pose.bones[bone]
        return obj.convert_space(
            pose_bone=pose_bone, matrix=pose_bone.matrix, from_space="POSE", to_space="LOCAL"
        )
    if not obj.parent:
        return obj.matrix_world
    # Only the evaluated object knows where its parent's path and vertices are.
    evaluated = obj.evaluated_get(bpy.context.evaluated_depsgraph_get())
    return obj.matrix_parent_inverse.inverted_safe() @ evaluated.matrix_local


def _leaves_parent(obj: Object, baked: list[Object], world: np.ndarray, local: np.ndarray) -> bool:
    """A plain parent that is baked too, or that stands still, goes on carrying its child."""
    if not obj.parent or obj.parent_type in DEFORMING_PARENTS or is_sheared(world):
        return False
    if not has_plain_parent(obj) or is_sheared(local):
        return True
    carrier = world @ np.linalg.pinv(local)
    return obj.parent not in baked and differ(carrier, carrier[0])


def _key(channels: Channels, bone: str, frames: np.ndarray, rows: dict[str, np.ndarray]) -> list[FCurve]:
    curves = []
    for name, components in rows.items():
        for index, values in enumerate(components):
            curves.append(
                channels.ensure_curve(paths.join_bone(bone, name), index, bone or "Object Transforms")
            )
            Keyframes.through(frames, values, LINEAR, curves[-1].auto_smoothing).write_to(curves[-1])
    return curves


def _channel_values(mode: str, matrices: np.ndarray, own: np.ndarray) -> dict[str, np.ndarray]:
    """The part's `own` values if they give its matrices, which have lost fast spins and zero scales."""
    scales, rotations = np.split(own, [3])
    axes = (to_matrices(mode, rotations) * scales).transpose(2, 0, 1)
    if not np.abs(axes - matrices[:, :3, :3]).max() <= SAME_AXES * np.abs(axes).max():
        _, turns, sizes = zip(*(Matrix(matrix).decompose() for matrix in matrices.tolist()), strict=True)
        rotations, scales = from_quaternions(mode, np.transpose(turns)), np.transpose(sizes)
    return {"location": matrices[:, :3, 3].T, paths.rotation_name(mode): rotations, "scale": scales}
