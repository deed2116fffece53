"""Numbers as the user reads them."""

import bpy
from bpy.types import Scene

from ..animation.review import Cause
from ..core.metrics.units import Quantity
from ..core.report import Error, Report


def length(scene: Scene, distance: float) -> str:
    units = scene.unit_settings
    if units.system == "NONE":
        return f"{distance:.4g}"
    return bpy.utils.units.to_string(units.system, "LENGTH", distance * units.scale_length, precision=3)


def size(scene: Scene, quantity: Quantity, value: float) -> str:
    return quantity.format(value, lambda distance: length(scene, distance))


def summary(scene: Scene, report: Report) -> str:
    return report.summary(lambda distance: length(scene, distance))


def outcome(scene: Scene, report: Report) -> str:
    """The keys and the main error, in a few words."""
    parts = [
        keys(report),
        *(cycle.describe(lambda distance: length(scene, distance)) for cycle in report.cycles),
    ]
    for error in report.errors[: 0 if report.cycles else 1]:
        mean = "" if error.bound else f", mean {size(scene, error.quantity, error.mean)}"
        parts.append(f"largest error {largest(scene, error)}{mean}")
    return ", ".join(parts)


def keys(report: Report) -> str:
    """Of the keys that were worked on."""
    before, after = (count - report.keys_unselected for count in (report.keys_before, report.keys_after))
    if before == after:
        return f"{before:,} {'selected ' * bool(report.keys_unselected)}keys"
    share = f" ({after / before:.1%})" if after < before and not report.cycles else ""
    return f"{before:,} → {after:,} keys{share}"


def curve(cause: Cause) -> str:
    path = cause.place.path
    name = path if "[" in path else path.replace("_", " ").title()
    name = "Rotation" if path.startswith("rotation_") else name
    return " ".join(filter(None, [cause.place.bone or cause.place.owner, cause.component, name]))


def largest(scene: Scene, error: Error) -> str:
    allowed = "" if error.bound is None else f" of {size(scene, error.quantity, error.bound)}"
    return size(scene, error.quantity, error.largest) + allowed


def where(error: Error) -> str:
    return f"{error.place.bone or error.place.owner}, frame {round(error.scene_frame, 2):g}"
