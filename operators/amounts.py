"""The number that a slider moves, as the user reads and types it."""

import math
from dataclasses import dataclass

import bpy
from bpy.types import Scene

from . import wording

# The bar covers this many doublings to each side of where the drag began.
REACH = 3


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
            return wording.length(scene, value * self.unit)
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
