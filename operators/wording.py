"""Numbers as the user reads them."""

import bpy
from bpy.types import Scene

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


def keys(report: Report) -> str:
    share = report.keys_after / max(report.keys_before, 1)
    return f"{report.keys_before:,} → {report.keys_after:,} keys ({share:.1%})"


def largest(scene: Scene, error: Error) -> str:
    allowed = "" if error.bound is None else f" of {size(scene, error.quantity, error.bound)}"
    return size(scene, error.quantity, error.largest) + allowed


def where(error: Error) -> str:
    return f"{error.place.bone or error.place.owner}, frame {round(error.scene_frame, 2):g}"
