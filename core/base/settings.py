"""Every setting, defined once: operator properties, command-line options and the manual follow it."""

import math
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any

from .checks import InputError, choice

Conflict = tuple[str, str, int]  # what is wrong, and the setting and its value that would mend it


@dataclass(frozen=True)
class Option:
    label: str
    description: str
    choices: dict[str, tuple[str, str]] | None = None  # identifier: (label, description)
    unit: str = "NONE"  # one of Blender's subtypes
    low: float = -math.inf
    high: float = math.inf
    low_excluded: bool = False


def _option(default: Any, label: str, description: str, **more: Any) -> Any:
    return field(default=default, metadata={"option": Option(label, description, **more)})


def _positive(default: float, label: str, description: str, **more: Any) -> Any:
    return _option(default, label, description, low=0, low_excluded=True, **more)


def _distance(label: str, description: str) -> Any:
    """Its default, zero, stands for an automatic one."""
    return _option(0.0, label, description, unit="DISTANCE", low=0)


def _choice(label: str, description: str, **choices: tuple[str, str]) -> Any:
    return _option(next(iter(choices)), label, description, choices=choices)


def options_of(settings: "type[Settings] | Settings") -> dict[str, tuple[Any, Option]]:
    """Each setting's name, with its default and its description."""
    return {item.name: (item.default, item.metadata["option"]) for item in fields(settings) if item.metadata}


@dataclass(frozen=True)
class Settings:
    scope: str = _choice(
        "Scope",
        "Choose which keys to work on",
        AUTO=(
            "Automatic",
            "Selected keys in an animation editor, selected bones in Pose Mode, else selected objects",
        ),
        SELECTED_KEYS=("Selected Keys", "Runs of selected keys"),
        SELECTED_BONES=("Selected Bones", "The curves of the selected bones"),
        SELECTED_OBJECTS=(
            "Selected Objects",
            "The selected objects, with their data, shape keys, materials and NLA strips",
        ),
        ALL_ACTIONS=("All Actions", "Every action in the file"),
    )
    source: str = _choice(
        "Source",
        "Choose what to sample",
        CURVES=("Curves", "The F-curves as they are"),
        VISUAL=(
            "Visual",
            "The evaluated transforms, with constraints, IK, parents and physics, baked to a new action",
        ),
    )
    keep_original: bool = _option(
        False, "Keep Original", "Keep the dense action beside the result, to compare and restore"
    )

    @staticmethod
    def conflicts(chosen: Any) -> Iterator[Conflict]:
        """Between settings that are each in range. `chosen` may also be the properties in a redo panel."""
        return iter(())

    def __post_init__(self) -> None:
        for name, (default, option) in options_of(self).items():
            value = getattr(self, name)
            if option.choices:
                object.__setattr__(self, name, choice(name, value, option.choices))
            elif not isinstance(default, bool):
                _check_number(name, value, option, whole=isinstance(default, int))
        for message, _, _ in self.conflicts(self):
            raise InputError(message)


def _check_number(name: str, value: Any, option: Option, whole: bool) -> None:
    if not isinstance(value, int if whole else int | float) or not math.isfinite(value):
        raise InputError(f"{name} must be a {'whole' if whole else 'finite'} number, not {value!r}")
    if value < option.low or (option.low_excluded and value == option.low):
        raise InputError(
            f"{name} must be {'above' if option.low_excluded else 'at least'} {option.low:g}, not {value:g}"
        )
    if value > option.high:
        raise InputError(f"{name} must be at most {option.high:g}, not {value:g}")


def _max_error() -> Any:
    return _positive(0.001, "Max Error", "Limit the difference of any F-curve's value, in its own unit")


def _interpolation(automatic: str = "Bezier in Blender, and linear in glTF and FBX files") -> Any:
    return _choice(
        "Interpolation",
        "Choose the kind of keys",
        AUTO=("Automatic", automatic),
        BEZIER=("Bezier", "The fewest keys; many programs that read glTF or FBX ignore their tangents"),
        LINEAR=("Linear", "Straight lines between the keys, which every program plays alike"),
    )


@dataclass(frozen=True)
class SimplifySettings(Settings):
    measure: str = _choice(
        "Measure",
        "Choose what counts as error",
        AUTO=("Automatic", "What a viewer sees: distances in the world, and pixels for a camera"),
        CURVE=("Curve", "The difference of each F-curve's value"),
        TRANSFORM=("Transform", "The distance between locations and the angle between orientations"),
        WORLD=("World", "How far any point of a rig, its skin or an object moves"),
    )
    max_error: float = _max_error()
    max_distance: float = _distance(
        "Max Distance",
        "Limit how far a location or a point of the rig may move; zero takes it from their size",
    )
    max_angle: float = _positive(
        math.radians(0.5),
        "Max Angle",
        "Limit how far an orientation turns. A bone that moves far may turn up to four times as much",
        unit="ANGLE",
    )
    max_percent: float = _positive(
        0.5,
        "Max Percent",
        "Limit other properties to this percentage of their usable range, and scale of its value",
        unit="PERCENTAGE",
    )
    skin_distance: float = _distance(
        "Skin Distance",
        "Measure also this far from each bone's head, so that twist counts; zero goes by the rig's size",
    )
    hold_contacts: bool = _option(True, "Hold Contacts", "Hold planted feet and hands to a tighter bound")
    contact_factor: float = _positive(
        0.2, "Contact Factor", "Hold a planted point to this share of Max Distance", unit="FACTOR", high=1
    )
    target: str = _choice(
        "Target",
        "Choose what is fixed: the error or the number of keys",
        ERROR=("Error", "The fewest keys within the error"),
        RATIO=("Ratio", "The least error within a share of the keys"),
    )
    keep_ratio: float = _option(
        0.1, "Keep", "Keep at most this share of the keys", unit="FACTOR", low=0, high=1
    )
    handles: str = _choice(
        "Handles",
        "Choose the kind of handles",
        SMOOTH=("Smooth", "Aligned, and broken only at cuts, corners and one-frame segments"),
        FREE=("Free", "Broken wherever that saves keys"),
        AUTO=("Automatic", "Blender's automatic handles, which stay smooth when a key is moved"),
    )
    key_times: str = _choice(
        "Key Times",
        "Choose which curves share their key frames",
        PROPERTY=("Per Property", "The components of a property"),
        CURVE=("Per Curve", "None, which gives the fewest keys"),
        POSE=("Whole Pose", "The whole rig, or the selected bones"),
        LIMB=("Per Limb", "The bones of a limb"),
    )
    cyclic: str = _choice(
        "Loop",
        "Close the loop in value and slope",
        AUTO=("Automatic", "Where there is a Cycles modifier or a cyclic action, and within the error"),
        ON=("On", "Always, spreading any gap between the ends over the cycle"),
        OFF=("Off", "Never"),
    )
    effort: str = _choice(
        "Effort",
        "Choose how long to search",
        FAST=("Fast", "Quick enough to adjust live"),
        BEST=("Best", "Search longer for fewer keys"),
    )
    keep_extremes: bool = _option(
        True, "Keep Marked Keys", "Keep keys that you gave the Keyframe Type Extreme"
    )
    keep_markers: bool = _option(False, "Keep Markers", "Put a key on every frame that has a marker")
    key_peaks: bool = _option(False, "Key Peaks", "Put keys on each curve's major peaks and valleys")
    max_pixels: float = _positive(
        1.0, "Max Pixels", "Limit how far anything in a camera's picture moves, and how much its blur changes"
    )
    interpolation: str = _interpolation()


@dataclass(frozen=True)
class CleanSettings(Settings):
    jitter: float = _option(
        1.0,
        "Jitter",
        "Multiply the amount of smoothing that is found for each curve; zero is none",
        low=0,
        high=10,
    )
    spikes: bool = _option(
        True, "Repair Glitches", "Repair spikes, drop-outs, flips, swapped limbs and repeated frames"
    )
    _: KW_ONLY  # which puts the rest after the settings of a subclass
    lock_feet: bool = _option(False, "Lock Feet", "Stop planted feet from sliding")
    contacts: str = _choice(
        "Contacts",
        "Choose where Lock Feet takes a foot to be planted",
        AUTO=("Automatic", "Where it finds a contact"),
        RANGE=("Whole Range", "All through the chosen keys of each chosen leg, but a few frames at each end"),
    )
    floor: bool = _option(
        False, "Floor", "Remove tilt and drift in height, and stand the feet on a level floor"
    )
    floor_height: float = _option(0.0, "Floor Height", "Set the floor's height in the world", unit="DISTANCE")
    rebuild_travel: bool = _option(
        False,
        "Rebuild Travel",
        "Take the root's travel from the planted feet, for capture that has none or drifts",
    )


@dataclass(frozen=True)
class EditableSettings(CleanSettings):
    detail: float = _option(
        1.0, "Detail", "Set how many keys to make; two gives about twice as many", low=0.1, high=10
    )
    key_times: str = _choice(
        "Key Times",
        "Choose which curves share their key frames",
        LIMB=("Per Limb", "The bones of a limb, or an object's transform"),
        POSE=("Whole Pose", "The whole rig, or the selected bones"),
        PROPERTY=("Per Property", "The components of a property"),
    )
    min_gap: int = _option(
        0,
        "Min Gap",
        "Keep keys this many frames apart, except at cuts; zero goes by the motion",
        low=0,
        high=100,
    )
    handles: str = _choice(
        "Handles",
        "Choose the kind of handles",
        AUTO=("Auto Clamped", "Blender's own, so that every peak is a key and the curve follows an edit"),
        SMOOTH=("Smooth", "Aligned and fitted, which needs fewer keys"),
    )
    max_distance: float = _distance(
        "Max Distance",
        "Limit how far any point gets from the cleaned take; zero is a fortieth of the body's size, "
        "and more with a Detail below one",
    )
    interpolation: str = _interpolation("Bezier, also in files")
    ik_feet: bool = _option(
        False,
        "IK Feet",
        "Give each leg an IK control, so that feet stay where they are when the body is edited",
    )


@dataclass(frozen=True)
class LoopSettings(Settings):
    keep_original: bool = True  # no option, because the take is always kept
    min_length: int = _option(
        0, "Min Length", "Look for a cycle of at least this many frames; zero is automatic", low=0
    )
    max_length: int = _option(
        0, "Max Length", "Look for a cycle of at most this many frames; zero is automatic", low=0
    )
    in_place: bool = _option(False, "In Place", "Remove the travel and keep the sway, for a game engine")
    root_motion: bool = _option(
        False, "Root Motion", "Put the travel and heading on a root bone, or else on the object"
    )
    from_frame_one: bool = _option(False, "Start at Frame 1", "Move the loop to start on frame 1")
    set_range: bool = _option(False, "Set Playback Range", "Play just the loop in the scene")
    max_distance: float = _distance(
        "Max Distance",
        "Limit how far fewer keys may move a point from the closed cycle; zero goes by the rig's size",
    )
    interpolation: str = _interpolation()

    @staticmethod
    def conflicts(chosen: Any) -> Iterator[Conflict]:
        if 0 < (longest := chosen.max_length) < (shortest := chosen.min_length):
            yield f"max_length is {longest}, which is below min_length, {shortest}", "max_length", shortest


@dataclass(frozen=True)
class BSplineSettings(Settings):
    degree: int = _option(
        3, "Degree", "Set the degree; up to 3 the keys are the spline exactly", low=1, high=9
    )
    control_points: int = _option(
        20, "Control Points", "Set the size of the spline, up to half the samples", low=2
    )
    knots: str = _choice(
        "Knots",
        "Choose where the knots go",
        UNIFORM=("Uniform", "Evenly spaced"),
        ADAPTIVE=("Adaptive", "Where the motion needs them"),
        PERIODIC=("Periodic", "Evenly spaced around a seamless loop"),
    )
    snap_to_frames: bool = _option(True, "Snap to Frames", "Round the knots to whole frames before the fit")
    pin_ends: bool = _option(False, "Pin Ends", "Keep the first and last value exactly")

    @staticmethod
    def conflicts(chosen: Any) -> Iterator[Conflict]:
        if (count := chosen.control_points) <= (degree := chosen.degree):
            reason = f"control_points is {count}, and degree {degree} needs at least {degree + 1}"
            yield f"too few control points: {reason}", "control_points", degree + 1


@dataclass(frozen=True)
class InterpolateSettings(Settings):
    degree: int = _option(3, "Degree", "Set the degree: 3, 5 or 7", low=3, high=7)
    ends: str = _choice(
        "Ends",
        "Choose how the spline ends",
        FREE=("Free", "Without bending"),
        CLAMPED=("Clamped", "With the source's own derivatives, or custom ones"),
        CLOSED=("Closed", "In a seamless loop"),
    )
    keep: str = _choice(
        "Keep",
        "Choose the keys to pass through",
        ALL=("All Keys", "Every key"),
        EVERY_NTH=("Every Nth", "Every few keys, and the last"),
        WITHIN_ERROR=("Within Error", "As few as stay within Max Error"),
    )
    step: int = _option(4, "Step", "Keep one key in this many", low=1)
    max_error: float = _max_error()
    custom_ends: bool = _option(False, "Custom Ends", "Clamp the ends to the derivatives given here")
    start_derivative: float = _option(
        0.0,
        "Start Derivative",
        "Set the first slope per frame; for degree 5 the acceleration, for 7 the jerk",
    )
    end_derivative: float = _option(
        0.0, "End Derivative", "Set the last slope per frame; for degree 5 the acceleration, for 7 the jerk"
    )

    @staticmethod
    def conflicts(chosen: Any) -> Iterator[Conflict]:
        if chosen.degree % 2 == 0:
            yield f"degree must be 3, 5 or 7, not {chosen.degree}", "degree", chosen.degree + 1
