"""Which curves an operator works on."""

from dataclasses import dataclass

import bpy
from bpy.types import ID, Action, Context, FCurve, Object

from ...core.base.checks import CannotRun
from ...core.base.take import Patterns, matches
from .keyframes import Keyframes
from .originals import every_channels, has_original
from .paths import split_bone
from .users import active_channels, ids_of, played_by
from .versions import Channels, channels_in, is_hidden, is_selected

EDITORS = ("GRAPH_EDITOR", "DOPESHEET_EDITOR")


@dataclass(frozen=True)
class Scope:
    curves: dict[Channels, set[FCurve]]
    selected_keys_only: bool = False


def find_scope(context: Context, scope: str) -> Scope:
    """The curves in scope. There is at least one, or the error says why not."""
    if scope == "ALL_ACTIONS":
        return scope_by_name(Patterns())
    shown = _curves_in_editor(context) if scope in ("AUTO", "SELECTED_KEYS") else {}
    if scope == "SELECTED_KEYS" or (scope == "AUTO" and shown):
        objects = selected_objects(context) or [obj for obj in context.scene.objects if obj.visible_get()]
        curves = shown or _unhidden_curves([owner for obj in objects for owner in ids_of(obj)])
        every = (curve for group in curves.values() for curve in group if curve.keyframe_points)
        chosen = {curve for curve in every if Keyframes.of(curve)["select_control_point"].any()}
        selected = {channels: group & chosen for channels, group in curves.items()}
        if scope == "AUTO" and not any(selected.values()):
            return _required(curves, "The curves in this editor have no keys")
        return _required(selected, "No keys are selected", selected_keys_only=True)
    if works_on_bones(context, scope):
        found: dict[Channels, set[FCurve]] = {}
        for rig, bones in selected_bones(context).items():
            for channels in played_by(rig):
                found.setdefault(channels, set()).update(_curves_of_bones(channels, bones))
        return _required(found, "The selected bones have no keys")
    if not (objects := selected_objects(context)):
        raise CannotRun("No object is selected")
    found = {channels: set(channels.curves()) for channels in _channels_under(objects)}
    return _required(found, "The selected objects have no keys")


def scope_by_name(patterns: Patterns) -> Scope:
    objects = [obj for obj in bpy.data.objects if matches(obj.name, patterns.objects)]
    found = _channels_under(objects) if patterns.objects else every_channels()
    curves = {slot: set(slot.curves()) for slot in found if matches(slot.action.name, patterns.actions)}
    for kept in curves.values() if patterns.bones else ():
        kept -= {curve for curve in kept if not patterns.choose_bone(split_bone(curve.data_path)[0])}
    reason = "No curve matches the name patterns"
    return _required(curves, "The file has no action with keys" if patterns == Patterns() else reason)


def actions_with_originals(context: Context, scope: str) -> list[Action]:
    found = every_channels() if scope == "ALL_ACTIONS" else _channels_under(selected_objects(context))
    actions = dict.fromkeys(channels.action for channels in found)
    return [action for action in actions if has_original(action) and not action.library]


def works_on_bones(context: Context, scope: str) -> bool:
    if scope in ("AUTO", "SELECTED_KEYS"):
        return context.mode == "POSE" and any(map(_bones_selected_in, _rigs(context)))
    return scope == "SELECTED_BONES"


def selected_objects(context: Context) -> list[Object]:
    return [obj for obj in context.view_layer.objects if obj and (obj.select_get() or obj.mode == "POSE")]


def selected_bones(context: Context) -> dict[Object, set[str]]:
    found = {rig: bones for rig in _rigs(context) if (bones := _bones_selected_in(rig))}
    if not found:
        raise CannotRun("No bone is selected")
    return found


def _rigs(context: Context) -> list[Object]:
    objects = selected_objects(context) or [context.view_layer.objects.active]
    return [obj for obj in objects if obj and obj.pose and (obj.mode == "POSE" or context.mode != "POSE")]


def _bones_selected_in(rig: Object) -> set[str]:
    return {bone.name for bone in rig.pose.bones if is_selected(bone)}


def _curves_of_bones(channels: Channels, bones: set[str]) -> set[FCurve]:
    return {curve for curve in channels.curves() if split_bone(curve.data_path)[0] in bones}


def _channels_under(objects: list[Object]) -> list[Channels]:
    return [channels for obj in objects for owner in ids_of(obj) for channels in played_by(owner)]


def _unhidden_curves(owners: list[ID]) -> dict[Channels, set[FCurve]]:
    """Of the active actions. Hidden keys keep their selection flags, but nobody sees them as selected."""
    found: dict[Channels, set[FCurve]] = {}
    for owner in owners:
        if channels := active_channels(owner):
            bones = owner.pose.bones if isinstance(owner, Object) and owner.pose else ()
            hidden = _curves_of_bones(channels, {bone.name for bone in bones if is_hidden(bone)})
            shown = {curve for curve in channels.curves() if not curve.hide} - hidden
            found.setdefault(channels, set()).update(shown)
    return found


def _curves_in_editor(context: Context) -> dict[Channels, set[FCurve]]:
    """Empty outside the animation editors. In one, the user has chosen what it shows and nothing else."""
    if not context.area or context.area.type not in EDITORS:
        return {}
    shown = set(context.visible_fcurves or ())
    owners = {curve.id_data for curve in shown}
    slots = [channels for action in bpy.data.actions if action in owners for channels in channels_in(action)]
    curves = {channels: shown.intersection(channels.curves()) for channels in slots}
    if not any(curves.values()):
        raise CannotRun("This editor shows no curve. Select or unhide some, or choose another Scope")
    return {channels: visible for channels, visible in curves.items() if visible}


def _required(found: dict[Channels, set[FCurve]], reason: str, selected_keys_only: bool = False) -> Scope:
    keyed = {slot: {at for at in found[slot] if at.keyframe_points or at.sampled_points} for slot in found}
    if not any(keyed.values()):
        raise CannotRun(reason)
    return Scope({slot: curves for slot, curves in keyed.items() if curves}, selected_keys_only)
