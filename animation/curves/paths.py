"""What an F-curve's data path points at."""

import re
from typing import Any

import bpy
from bpy.types import ID

from ...core.base.take import LOCATION, OTHER, SCALE

_BONE_PATH = re.compile(r'pose\.bones\["((?:[^"\\]|\\.)*)"\]\.?(.*)', re.DOTALL)
_LAST_NAME = re.compile(r'(.*?)\.?(\["(?:[^"\\]|\\.)*"\]|\w*)', re.DOTALL)
# Wider limits only guard against nonsense, and say nothing of how a property is used.
WIDEST_RANGE = 360

# Each transform property, with its kind and its value at rest.
TRANSFORMS: dict[str, tuple[str, tuple[float, ...]]] = {
    "location": (LOCATION, (0, 0, 0)),
    "rotation_euler": ("XYZ", (0, 0, 0)),
    "rotation_quaternion": ("QUATERNION", (1, 0, 0, 0)),
    "rotation_axis_angle": ("AXIS_ANGLE", (0, 0, 1, 0)),
    "scale": (SCALE, (1, 1, 1)),
}
ROTATIONS = tuple(name for name in TRANSFORMS if name.startswith("rotation"))


def split_bone(path: str) -> tuple[str, str]:
    """The bone that a path belongs to, or "", and the rest of the path."""
    match = _BONE_PATH.fullmatch(path)
    return (bpy.utils.unescape_identifier(match[1]), match[2]) if match else ("", path)


def join_bone(bone: str, name: str) -> str:
    return f'pose.bones["{bpy.utils.escape_identifier(bone)}"].{name}' if bone else name


def without_component(path: str) -> str:
    """A driver's variable may name one component, as location[0] or location.x."""
    return re.sub(r"(\[\d+\]|\.[wxyz])$", "", path)


def transform_name(path: str) -> str | None:
    name = split_bone(path)[1].removeprefix("delta_")
    return name if name in TRANSFORMS else None


def rotation_name(mode: str) -> str:
    return f"rotation_{mode.lower()}" if mode in ("QUATERNION", "AXIS_ANGLE") else "rotation_euler"


def mode_path(path: str) -> str:
    """The path of the rotation mode that goes with a transform's path."""
    return join_bone(split_bone(path)[0], "rotation_mode")


def resolve(owner: ID | None, path: str) -> Any:
    """The value at a path, or None where the path does not resolve."""
    try:
        return owner.path_resolve(path) if owner else None
    except ValueError:
        return None


def holder_at(owner: ID | None, path: str) -> tuple[Any, str]:
    """What has a property, and its name. As an attribute, Blender also takes the ["name"] of a custom one."""
    holder_path, name = _LAST_NAME.fullmatch(path).groups()
    return resolve(owner, holder_path) if holder_path else owner, name


def kind_of(path: str, owners: list[ID]) -> str:
    name = transform_name(path)
    if name != "rotation_euler":
        return TRANSFORMS[name][0] if name else OTHER
    modes = {resolve(owner, mode_path(path)) for owner in owners}
    orders = modes - {None, "QUATERNION", "AXIS_ANGLE"} or {"XYZ"}
    # Users that read the same angles in different orders have no one orientation.
    return orders.pop() if len(orders) == 1 else OTHER


def is_discrete(owner: ID | None, path: str, index: int) -> bool:
    """Whether the property is a boolean, an enum or an integer."""
    value = resolve(owner, path)
    if hasattr(value, "__len__") and not isinstance(value, str | set):
        value = value[index] if 0 <= index < len(value) else None
    return isinstance(value, int | str | set)


def usable_range(owner: ID | None, path: str) -> float:
    """The span of a property's slider, or zero if it has no ends that mean anything."""
    holder, name = holder_at(owner, path)
    try:
        if name.startswith("["):
            limits = holder.id_properties_ui(bpy.utils.unescape_identifier(name[2:-2])).as_dict()
            span = limits["soft_max"] - limits["soft_min"]
        elif name == "value" and hasattr(holder, "slider_max"):
            span = holder.slider_max - holder.slider_min
        else:
            prop = holder.bl_rna.properties[name]
            is_share = prop.subtype in ("FACTOR", "PERCENTAGE")
            span = prop.soft_max - prop.soft_min if is_share else prop.hard_max - prop.hard_min
    except (AttributeError, KeyError, TypeError):
        return 0.0
    return float(span) if 0 < span <= WIDEST_RANGE else 0.0
