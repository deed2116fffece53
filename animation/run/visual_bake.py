"""Bake what is seen to dense keys in a new action, switch off what produced it, and check the result."""

from dataclasses import dataclass
from typing import Any

import bpy
import numpy as np
from bpy.types import Context, FCurve, Object, Scene
from mathutils import Matrix

from ...core.base.arrays import spread_samples
from ...core.base.checks import MOST_FRAMES, MOST_SAMPLES, CannotRun
from ...core.base.progress import Work, finish
from ...core.base.report import Notes
from ...core.base.rotations import from_quaternions, to_matrices
from ...core.base.take import CLOSEST_KEYS, Patterns, matches
from ...core.rig.points import DISTANCE_PER_SIZE
from ..check.promises import changes_between
from ..curves import originals, paths
from ..curves.keyframes import CONSTANT, LINEAR, Keyframes
from ..curves.scope import Scope, selected_bones, selected_objects, works_on_bones
from ..curves.transaction import Transaction, go_to, playing, stretch_of
from ..curves.users import Users, active_channels, curves_on, has_solo_track, played_by, strips_of
from ..curves.versions import Channels, assign, new_channels, put
from ..rig import relations
from ..rig.evaluation import sample_poses
from ..rig.reading import STILL_SIMULATED
from ..rig.relations import Part, has_plain_motion, holder_of, is_simulated, parts_of, with_sources
from ..rig.skins import transformed, world_size

# Frames that are compared first. Empirical: each costs a scene evaluation.
CHECKED_FRAMES = 12
# Shares of the allowed distance. A bake within the first is exact, and one beyond the second is not kept.
EXACT_SHARE, LARGEST_SHARE = 1e-3, 0.5
# Twist and shear are measured this many allowed distances from each origin: 3 cm on a human.
SKIN_FACTOR = 10
# Empirical: matrices that differ by less than this, relative to their size, differ only by rounding.
SAME_MATRIX = 1e-4
# Location, scale, and a rotation of up to four components.
CURVES_PER_PART = 10
# Axes within this share of their length differ only by float32 rounding. Empirical.
SAME_AXES = 1e-5
# These kinds of parent deform their child, which keys cannot do.
DEFORMING_PARENTS = ("ARMATURE", "LATTICE")
# How an action must be set up for its keys to be exactly what plays.
PLAIN_ACTION = {"action_blend_type": "REPLACE", "action_influence": 1.0, "action_extrapolation": "HOLD"}
SHEARED = "Keys cannot hold shear, which comes from a rotation under uneven scale"
UNKEYABLE = "Keys cannot move a connected bone, or stand in for numbers that a driver reads"


def parts_in_scope(context: Context, scope: str) -> list[Part]:
    if scope == "ALL_ACTIONS":
        return parts_by_name(context.scene, Patterns())
    if works_on_bones(context, scope):
        return [part for rig, bones in selected_bones(context).items() for part in _with_chains(rig, bones)]
    if not selected_objects(context):
        raise CannotRun("No object is selected")
    return [part for obj in selected_objects(context) for part in parts_of(obj)]


def parts_by_name(scene: Scene, patterns: Patterns) -> list[Part]:
    objects = [obj for obj in scene.objects if matches(obj.name, patterns.objects)]
    if not patterns.objects:
        objects = [obj for obj in objects if played_by(obj) or is_simulated(obj) or not has_plain_motion(obj)]
    if not patterns.bones:
        return [part for obj in objects for part in parts_of(obj)]
    named = {obj: {name for _, name in parts_of(obj)[1:] if matches(name, patterns.bones)} for obj in objects}
    return [part for obj, bones in named.items() if bones for part in _with_chains(obj, bones)]


def _with_chains(rig: Object, bones: set[str]) -> list[Part]:
    """An IK chain is baked whole, because its constraint can only be switched off whole."""
    chains = list(map(set, relations.chains_of(rig)))
    while more := [chain for chain in chains if chain & bones and chain - bones]:
        bones = bones.union(*more)
    return [part for part in parts_of(rig) if part[1] in bones]


@dataclass(frozen=True)
class _LocalProbe:
    """A part's matrix in its parent's space (16), its scale (3), and its rotation in one mode."""

    owner: Object
    bone: str
    mode: str

    def read(self) -> np.ndarray:
        obj, holder = self.owner, holder_of(self.owner, self.bone)
        matrix: Any = obj.matrix_world
        if self.bone:
            spaces: Any = {"from_space": "POSE", "to_space": "LOCAL"}
            matrix = obj.convert_space(pose_bone=holder, matrix=holder.matrix, **spaces)
        elif obj.parent:
            # Only the evaluated object knows where its parent's path and vertices are.
            evaluated = obj.evaluated_get(bpy.context.evaluated_depsgraph_get())
            matrix = obj.matrix_parent_inverse.inverted_safe() @ evaluated.matrix_local
        return np.array([*np.ravel(matrix), *holder.scale, *getattr(holder, paths.rotation_name(self.mode))])


def bake_visual(
    scene: Scene, parts: list[Part], max_distance: float, transaction: Transaction, notes: Notes
) -> Work[tuple[Scope, float]]:
    """Key the evaluated pose of the parts on every frame.

    Gives the new curves, and the share of `max_distance` by which they differ from what played before.
    """
    objects = list(dict.fromkeys(obj for obj, _ in parts))
    frames = _frames(scene, objects, len(parts))
    # Other objects must play as before. With rigid bodies among them, none can be held to that.
    bodies = [obj for obj in relations.simulated_bodies(scene) if obj not in objects]
    if bodies and any(obj.rigid_body for obj in objects):
        notes.add(STILL_SIMULATED, *(f'"{obj.name}"' for obj in bodies))
    watched = list(dict.fromkeys([*objects, *filter(relations.can_move, () if bodies else scene.objects)]))
    for obj in with_sources(objects):
        if obj.pose and getattr(obj.data, "is_editmode", False):
            raise CannotRun(f'Leave Edit Mode on "{obj.name}" before baking: Blender does not pose it there')
    evaluated, seen = with_sources(watched), [part for obj in watched for part in parts_of(obj)]
    with playing(evaluated, simulate=True), originals.played(_kept_originals(parts)):
        go_to(scene, frames[0])
        local = {part: _LocalProbe(*part, holder_of(*part).rotation_mode) for part in parts}
        shown = yield from sample_poses(scene, seen, frames, *local.values())
    matrices = {part: shown[probe][:, :16].reshape(-1, 4, 4) for part, probe in local.items()}

    curves: dict[Channels, set[FCurve]] = {}
    for obj in objects:
        modes = {probe.bone: probe.mode for probe in local.values() if probe.owner == obj}
        channels = _baked_action(obj, list(modes), transaction)
        if "" in modes and _leaves_parent(obj, objects, shown[obj, ""], matrices[obj, ""]):
            matrices[obj, ""] = shown[obj, ""]
            transaction.set(obj, "matrix_parent_inverse", Matrix())
            transaction.keep(obj, "parent_bone", "parent_type")
            transaction.set(obj, "parent", None)
        _switch_off(obj, modes, int(frames[0]), transaction)
        curves[channels] = set()
        for bone, mode in modes.items():
            own, group = shown[local[obj, bone]][:, 16:].T, bone or "Object Transforms"
            for name, rows in _channel_values(mode, matrices[obj, bone], own).items():
                for index, values in enumerate(rows):
                    curve = channels.ensure_curve(paths.join_bone(bone, name), index, group)
                    Keyframes.through(frames, values, LINEAR, curve.auto_smoothing).write_to(curve)
                    curves[channels].add(curve)
    size = max(world_size(obj, shown[obj, ""]) for obj in objects) or 1.0
    allowed, sheared = max_distance or DISTANCE_PER_SIZE * size, any(map(_is_sheared, matrices.values()))
    # A driver that reads a baked channel can differ on any single frame.
    is_suspect, every = sheared or any(map(relations.drivers_of, watched)), np.arange(len(frames))
    with playing(evaluated, simulate=True):
        for samples in [every] if is_suspect else [spread_samples(len(frames), CHECKED_FRAMES), every]:
            played = finish(sample_poses(scene, seen, frames[samples]))
            distance, where = _largest_move(shown, played, frames, samples, allowed)
            if distance <= EXACT_SHARE * allowed:
                return Scope(curves), 0.0
    if distance > LARGEST_SHARE * allowed:
        cause = SHEARED if sheared else UNKEYABLE
        raise CannotRun(f"Nothing was changed: the bake would move {where}. {cause}")
    notes.add("the bake is not exact, and its error counts toward the bound", where)
    return Scope(curves), distance / allowed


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
        for strip in strips_of(obj, playing=True):
            ends += strip.frame_start, strip.frame_end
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


def _leaves_parent(obj: Object, baked: list[Object], world: np.ndarray, local: np.ndarray) -> bool:
    """A plain parent that is baked too, or that stands still, goes on carrying its child."""
    if not obj.parent or obj.parent_type in DEFORMING_PARENTS or _is_sheared(world):
        return False
    if not relations.has_plain_parent(obj) or _is_sheared(local):
        return True
    carrier = world @ np.linalg.pinv(local)
    return obj.parent not in baked and _differ(carrier, carrier[0])


def _channel_values(mode: str, matrices: np.ndarray, own: np.ndarray) -> dict[str, np.ndarray]:
    """The part's `own` values if they give its matrices, which have lost fast spins and zero scales."""
    scales, rotations = np.split(own, [3])
    axes = (to_matrices(mode, rotations) * scales).transpose(2, 0, 1)
    if not np.abs(axes - matrices[:, :3, :3]).max() <= SAME_AXES * np.abs(axes).max():
        _, turns, sizes = zip(*(Matrix(matrix).decompose() for matrix in matrices.tolist()), strict=True)
        rotations, scales = from_quaternions(mode, np.transpose(turns)), np.transpose(sizes)
    return {"location": matrices[:, :3, 3].T, paths.rotation_name(mode): rotations, "scale": scales}


def _baked_action(obj: Object, bones: list[str], transaction: Transaction) -> Channels:
    """Assign a new action on top of the stack. All but the baked parts' transforms play on as before."""
    data: Any = obj.animation_data
    carried = previous = active_channels(obj)
    if has_solo_track(obj):
        # Muting the other tracks plays the same, and lets the active action through.
        for track in data.nla_tracks:
            transaction.set(track, "mute", not track.is_solo)
        for track in [track for track in data.nla_tracks if track.is_solo]:
            transaction.set(track, "is_solo", False)
        carried = None
    elif previous and any(strips_of(obj, playing=True)):
        is_layer = any(getattr(data, name) != value for name, value in PLAIN_ACTION.items())
        if is_layer and not all(_is_baked(curve, bones) for curve in previous.curves()):
            _push_down(data, previous, transaction)
            carried = None
    channels = originals.plain_copy([carried])[0] if carried else new_channels(obj.name)
    transaction.own(channels.action)
    transaction.on_rollback(lambda: assign(obj, previous) if data else obj.animation_data_clear())
    if previous:
        transaction.set(previous.action, "use_fake_user", True)
    action: Any = channels.action
    action.name, action.use_frame_range = f"{previous.action.name if previous else obj.name} Baked", False
    for curve in channels.curves():
        if _is_baked(curve, bones):
            channels.remove_curve(curve)
    for group in {curve.group for curve in channels.curves()} - {None}:
        # New curves join these groups, and must not be muted or locked with them.
        for curve in group.channels:
            curve.mute, curve.lock = curve.mute or group.mute, curve.lock or group.lock
        group.mute = group.lock = False
    assign(obj, channels)
    for name, value in PLAIN_ACTION.items():
        transaction.set(obj.animation_data, name, value)
    return channels


def _is_baked(curve: Any, bones: list[str]) -> bool:
    return bool(paths.transform_name(curve.data_path)) and paths.split_bone(curve.data_path)[0] in bones


def _push_down(data: Any, channels: Channels, transaction: Transaction) -> None:
    """Keep the active action blending as it does, from a strip."""
    track = data.nla_tracks.new(prev=data.nla_tracks[-1])
    transaction.on_rollback(lambda: data.nla_tracks.remove(track))
    strip = track.strips.new(channels.action.name, 0, channels.action)
    put(strip, channels)
    strip.frame_start_ui = strip.action_frame_start
    strip.blend_type, strip.extrapolation = data.action_blend_type, data.action_extrapolation
    if data.action_influence != 1:
        strip.influence, strip.use_animated_influence = data.action_influence, True


def _switch_off(obj: Object, modes: dict[str, str], frame: int, transaction: Transaction) -> None:
    """`modes` has the rotation mode of each baked bone, and of the object itself under ""."""
    channels = active_channels(obj)

    def hold(path: str, value: float, index: int = 0) -> None:
        """Stop the keys and drivers of a property. Those in strips are overridden by one key."""
        if curve := channels.find_curve(path, index):
            channels.remove_curve(curve)
        for curve in curves_on(obj, path, index):
            if curve.driver:
                transaction.set(curve, "mute", True)
            else:
                key = Keyframes.through(np.array([frame]), np.array([value]), CONSTANT)
                key.write_to(channels.ensure_curve(path, index))

    for bone, constraint in list(relations.constraints_of(obj)):
        if bone in modes:
            for path, state in zip(relations.switches_of(constraint), (False, True), strict=True):
                hold(path, state)
            transaction.set(constraint, "enabled", False)
    for driver in relations.drivers_of(obj):
        if _is_baked(driver, list(modes)):
            transaction.set(driver, "mute", True)
    for bone, mode in modes.items():
        holder = holder_of(obj, bone)
        # The new keys overwrite these, and a rollback has to bring them back.
        transaction.keep(holder, *paths.TRANSFORMS)
        number = holder.bl_rna.properties["rotation_mode"].enum_items[mode].value
        hold(paths.join_bone(bone, "rotation_mode"), number)
        transaction.set(holder, "rotation_mode", mode)
    if "" in modes:
        for name, (_, rest) in paths.TRANSFORMS.items():
            if hasattr(obj, f"delta_{name}"):
                transaction.set(obj, f"delta_{name}", rest)
                for index, value in enumerate(rest):
                    hold(f"delta_{name}", value, index)
        if is_simulated(obj):
            hold("rigid_body.kinematic", True)
            transaction.set(obj.rigid_body, "kinematic", True)


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.abs(first - second).max() > SAME_MATRIX * np.abs(second).max())


def _is_sheared(matrices: np.ndarray) -> bool:
    products = matrices[:, :3, :3].swapaxes(1, 2) @ matrices[:, :3, :3]
    return _differ(products * np.eye(3), products)


def _largest_move(old: dict, new: dict, frames: np.ndarray, at: np.ndarray, bound: float) -> tuple[Any, str]:
    """Of a bone's ends or an object's box, and of a point along each axis. `new` has the samples `at`."""
    moves = []
    for (obj, bone), matrices in new.items():
        before, after = old[obj, bone][at, :3], matrices[:, :3]
        corners = [(0, 0, 0), (0, obj.pose.bones[bone].bone.length, 0)] if bone else obj.bound_box
        skin = SKIN_FACTOR * bound / (np.nan_to_num(np.abs(before[..., :3])).max() or 1)
        points = np.vstack([corners, skin * np.eye(3)])
        distances = changes_between(transformed(points, before), transformed(points, after)).max(axis=1)
        name = f'"{bone}" of "{obj.name}"' if bone else f'"{obj.name}"'
        size, frame = float(distances.max()), frames[at[distances.argmax()]]
        moves.append((size, f"{name} by {size:.3g} on frame {frame:g}"))
    return max(moves, key=lambda move: move[0])
