"""Which objects and bones a visual bake works on, and how what moved them is switched off."""

from typing import Any

import numpy as np
from bpy.types import Context, Object, Scene
from mathutils import Matrix

from ...core.base.checks import CannotRun
from ...core.base.patterns import Patterns, matches
from ..curves import originals, paths
from ..curves.keyframes import CONSTANT, Keyframes
from ..curves.layers import has_solo_track
from ..curves.scope import selected_bones, selected_objects, works_on_bones
from ..curves.transaction import Transaction
from ..curves.users import active_channels, curves_on, played_by, strips_of
from ..curves.versions import HAS_SLOTS, Channels, assign, channels_in, new_channels
from ..rig.relations import (
    Part,
    chains_of,
    constraints_of,
    drivers_of,
    has_plain_motion,
    holder_of,
    is_simulated,
    parts_of,
    switches_of,
)

# How an action must be set up for its keys to be exactly what plays.
PLAIN_ACTION = {"action_blend_type": "REPLACE", "action_influence": 1.0, "action_extrapolation": "HOLD"}


def parts_in_scope(context: Context, scope: str) -> list[Part]:
    if scope == "ALL_ACTIONS":
        return parts_by_name(context.scene, Patterns())
    if works_on_bones(context, scope):
        return [part for rig, bones in selected_bones(context).items() for part in _with_chains(rig, bones)]
    if not selected_objects(context):
        raise CannotRun("No object is selected")
    return [part for obj in selected_objects(context) for part in parts_of(obj)]


def parts_by_name(scene: Scene, patterns: Patterns) -> list[Part]:
    objects = [
        obj
        for obj in scene.objects
        if matches(obj.name, patterns.objects) and (patterns.objects or _moves(obj))
    ]
    if not patterns.bones:
        return [part for obj in objects for part in parts_of(obj)]
    named = {obj: {name for _, name in parts_of(obj)[1:] if matches(name, patterns.bones)} for obj in objects}
    return [part for obj, bones in named.items() if bones for part in _with_chains(obj, bones)]


def _moves(obj: Object) -> bool:
    return bool(played_by(obj) or not has_plain_motion(obj) or is_simulated(obj))


def _with_chains(rig: Object, bones: set[str]) -> list[Part]:
    """An IK chain is baked whole, because its constraint can only be switched off whole."""
    chains = list(map(set, chains_of(rig)))
    while more := [chain for chain in chains if chain & bones and chain - bones]:
        bones = bones.union(*more)
    return [part for part in parts_of(rig) if part[1] in bones]


def baked_action(obj: Object, bones: list[str], transaction: Transaction) -> Channels:
    """Assign a new action on top of the stack. All but the baked parts' transforms play on as before."""
    previous, had_data = active_channels(obj), obj.animation_data is not None
    carried = previous
    if has_solo_track(obj):
        _end_solo(obj, transaction)
        carried = None
    elif previous and _is_layer(obj) and not all(_is_baked(curve, bones) for curve in previous.curves()):
        _push_down(obj, previous, transaction)
        carried = None
    channels = carried.in_copy(carried.action.copy()) if carried else new_channels(obj.name)
    transaction.own(channels.action)
    transaction.on_rollback(lambda: assign(obj, previous) if had_data else obj.animation_data_clear())
    if previous:
        transaction.set(previous.action, "use_fake_user", True)
    action: Any = channels.action
    originals.unmark(action)
    action.name, action.use_frame_range = f"{previous.action.name if previous else obj.name} Baked", False
    for other in channels_in(action):
        if other != channels:
            action.slots.remove(other.slot)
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


def _is_layer(obj: Object) -> bool:
    data = obj.animation_data
    return any(strips_of(obj, playing=True)) and any(
        getattr(data, name) != value for name, value in PLAIN_ACTION.items()
    )


def _end_solo(obj: Object, transaction: Transaction) -> None:
    """Muting the other tracks plays the same, and lets the active action through."""
    tracks = obj.animation_data.nla_tracks
    for track in tracks:
        transaction.set(track, "mute", not track.is_solo)
    for track in [track for track in tracks if track.is_solo]:
        transaction.set(track, "is_solo", False)


def _push_down(obj: Object, channels: Channels, transaction: Transaction) -> None:
    """Keep the active action blending as it does, from a strip."""
    data: Any = obj.animation_data
    track = data.nla_tracks.new(prev=data.nla_tracks[-1])
    transaction.on_rollback(lambda: data.nla_tracks.remove(track))
    strip = track.strips.new(channels.action.name, 0, channels.action)
    if HAS_SLOTS:
        strip.action_slot = channels.slot
    strip.frame_start_ui = strip.action_frame_start
    strip.blend_type, strip.extrapolation = data.action_blend_type, data.action_extrapolation
    if data.action_influence != 1:
        strip.influence, strip.use_animated_influence = data.action_influence, True


def unparent(obj: Object, transaction: Transaction) -> None:
    transaction.set(obj, "matrix_parent_inverse", Matrix())
    for name in ("parent_bone", "parent_type"):
        transaction.set(obj, name, getattr(obj, name))
    transaction.set(obj, "parent", None)


def switch_off(
    obj: Object, modes: dict[str, str], channels: Channels, frame: int, transaction: Transaction
) -> None:
    """`modes` has the rotation mode of each baked bone, and of the object itself under ""."""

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

    for bone, constraint in list(constraints_of(obj)):
        if bone in modes:
            for path, state in zip(switches_of(constraint), (False, True), strict=True):
                hold(path, state)
            transaction.set(constraint, "enabled", False)
    for driver in drivers_of(obj):
        if _is_baked(driver, list(modes)):
            transaction.set(driver, "mute", True)
    for bone, mode in modes.items():
        holder = holder_of(obj, bone)
        # The new keys overwrite these, and a rollback has to bring them back.
        for name in paths.TRANSFORMS:
            transaction.set(holder, name, tuple(getattr(holder, name)))
        hold(
            paths.join_bone(bone, "rotation_mode"),
            holder.bl_rna.properties["rotation_mode"].enum_items[mode].value,
        )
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
