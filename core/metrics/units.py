"""What an error is called, and how its size is written."""

import math
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Quantity:
    """Errors of one quantity share one line of the report."""

    label: str
    symbol: str = ""
    factor: float = 1.0  # from the metric's unit to the symbol's
    is_length: bool = False  # in scene units, which only the caller can write
    rank: int = 100  # lower ones come first in the report

    @property
    def kind(self) -> str:
        """Its identifier in scripts and stored reports."""
        return self.label.upper()

    def format(self, size: float, length: Callable[[float], str]) -> str:
        if self.is_length:
            return length(size)
        return f"{size * self.factor:.3g}{self.symbol}" if self.symbol else f"{size:.4g}"


PIXELS = Quantity("Pixels", " px", rank=-1)
DISTANCE = Quantity("Distance", is_length=True, rank=0)
ANGLE = Quantity("Angle", "°", math.degrees(1), rank=1)
VALUE = Quantity("Value", rank=2)
PERCENT = Quantity("Percent", "%", rank=3)
