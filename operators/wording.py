"""Numbers as the user reads and types them."""

import math
from dataclasses import dataclass

import bpy
from bpy.types import Scene

from ..animation.run.review import Cause
from ..core.base.report import Error, Quantity, Report

# The bar covers this many doublings to each side of where the drag began.
REACH = 3


def length(scene: Scene, distance: float) -> str:
    units = scene.unit_settings
    if units.system == "NONE":
        return f"{distance:.4g}"
    metres = distance * units.scale_length
    if units.system == "METRIC" and abs(metres) < 0.9995:
        # As in the fields beside it.
        return f"{round(1000 * metres, 6):.3g} mm"
    return bpy.utils.units.to_string(units.system, "LENGTH", metres, precision=3)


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


@dataclass(frozen=True)
class Amount:
    name: str  # of the operator's property
    label: str
    low: float
    high: float
    unit: float = 1.0  # the user reads the property times this
    kind: str = ""  # "LENGTH", "PERCENT", or a plain number
    may_be_zero: bool = False

    def clamped(self, value: float) -> float:
        return min(max(value, self.low), self.high)

    def rounded(self, value: float, digits: int, scene: Scene) -> float:
        unit = self.unit * (scene.unit_settings.scale_length if self.kind == "LENGTH" else 1)
        return self.clamped(float(f"{value * unit:.{digits}g}") / unit)

    def text(self, value: float, scene: Scene) -> str:
        if self.kind == "LENGTH":
            return length(scene, value * self.unit)
        return f"{value * self.unit:.3g}{'%' * (self.kind == 'PERCENT')}"

    def parse(self, typed: str, scene: Scene, like: float) -> float | None:
        """None if it is no number, or out of range. A bare length has the unit in which `like` is shown."""
        units, typed = scene.unit_settings, typed.replace(",", ".")
        try:
            if self.kind == "LENGTH" and units.system != "NONE":
                shown = self.text(like, scene)
                number = bpy.utils.units.to_value(units.system, "LENGTH", typed, str_ref_unit=shown)
                number /= units.scale_length
            else:
                number = float(typed.removesuffix("%"))
        except ValueError:
            return None
        value = number / self.unit
        return value if self.low <= value <= self.high or (self.may_be_zero and value == 0) else None

    def position(self, value: float, start: float) -> float:
        """From 0 to 1 along the bar."""
        return min(max(0.5 + math.log2(self.clamped(value) / start) / (2 * REACH), 0), 1)


@dataclass(frozen=True)
class Gauge:
    """What the slider's bar shows."""

    label: str
    text: str
    position: float
    outcome: str  # the keys and the error, or that they are being found
