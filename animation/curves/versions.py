"""Everything that differs between Blender versions: action slots, bone selection and custom properties."""

from dataclasses import dataclass
from typing import Any

import bpy
from bpy.types import ID, Action, FCurve, PoseBone

HAS_SLOTS = "slots" in Action.bl_rna.properties


@dataclass(frozen=True)
class Channels:
    """The curves that one action has for one slot. Before Blender 4.4 there are no slots."""

    action: Action
    slot: Any = None

    @property
    def handle(self) -> int | None:
        """Identifies the slot in copies of the action too, and across renaming."""
        return self.slot.handle if self.slot else None

    def curves(self) -> list[FCurve]:
        container = self._container(create=False)
        return list(container.fcurves) if container else []

    def find_curve(self, path: str, index: int) -> FCurve | None:
        container = self._container(create=False)
        return container.fcurves.find(path, index=index) if container else None

    def ensure_curve(self, path: str, index: int, group: str = "") -> FCurve:
        if (curve := self.find_curve(path, index)) is None:
            container = self._container(create=True)
            curve = container.fcurves.new(path, index=index)
            if group:
                curve.group = container.groups.get(group) or container.groups.new(group)
        return curve

    def remove_curve(self, curve: FCurve) -> None:
        self._container(create=False).fcurves.remove(curve)

    def in_copy(self, copy: Action) -> "Channels":
        """The same slot in a copy of the action, made there if the copy is older than the slot."""
        if not HAS_SLOTS:
            return Channels(copy)
        same = [slot for slot in copy.slots if slot.handle == self.handle]
        for slot in same or [slot for slot in copy.slots if slot.identifier == self.slot.identifier]:
            return Channels(copy, slot)
        return _add_slot(copy, self.slot.target_id_type, self.slot.name_display)

    def _container(self, create: bool) -> Any:
        if not HAS_SLOTS:
            return self.action
        strips: list[Any] = [strip for layer in self.action.layers for strip in layer.strips]
        if not strips and create:
            layer = self.action.layers[0] if self.action.layers else self.action.layers.new("Layer")
            strips = [layer.strips.new(type="KEYFRAME")]
        return strips[0].channelbag(self.slot, ensure=create) if strips else None


def channels_in(action: Action) -> list[Channels]:
    return [Channels(action, slot) for slot in action.slots] if HAS_SLOTS else [Channels(action)]


def channels_of(user: Any) -> Channels | None:
    """What animation data or an NLA strip plays."""
    if user is None or user.action is None or (HAS_SLOTS and user.action_slot is None):
        return None
    return Channels(user.action, user.action_slot if HAS_SLOTS else None)


def _add_slot(action: Action, id_type: Any, name: str) -> Channels:
    return Channels(action, action.slots.new(id_type, name) if HAS_SLOTS else None)


def new_channels(name: str) -> Channels:
    """A new action with one slot, for an object."""
    return _add_slot(bpy.data.actions.new(name), "OBJECT", name)


def assign(owner: ID, channels: Channels | None) -> None:
    put(owner.animation_data_create(), channels)


def put(user: Any, channels: Channels | None) -> None:
    """Into animation data, or into an NLA strip."""
    user.action = channels.action if channels else None
    if channels and HAS_SLOTS:
        user.action_slot = channels.slot


def forget_property(block: Any, name: str) -> None:
    block.pop(name, None)
    forget_system_copy(block, name)


def is_linked(block: ID) -> bool:
    return bool(block.library or block.override_library)


def forget_system_copy(block: Any, name: str) -> None:
    """Blender 5 copies an older file's custom properties to a second place, where they still hold users."""
    if hasattr(block, "bl_system_properties_get") and (system := block.bl_system_properties_get()):
        system.pop(name, None)


def _selectable(bone: PoseBone) -> Any:
    return bone if hasattr(bone, "select") else bone.bone


def is_selected(bone: PoseBone) -> bool:
    """A hidden bone keeps its flag, but the user does not see it as selected."""
    return _selectable(bone).select and not is_hidden(bone)


def is_hidden(bone: PoseBone) -> bool:
    groups = bone.bone.collections
    is_shown = not groups or any(group.is_visible_effectively for group in groups)
    return _selectable(bone).hide or not is_shown


def select(bone: PoseBone, selected: bool) -> None:
    _selectable(bone).select = selected
