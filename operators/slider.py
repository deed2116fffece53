"""Simplify while dragging, like Blender's own sliders."""

from typing import Any

from bpy.types import Context, Event

from ..core.presets import TOLERANCE_SCALE
from ..core.settings import SimplifySettings
from . import wording
from .fitting import SimplifyingOperator
from .modal import LiveRun
from .properties import with_properties

PIXELS_PER_DOUBLING = 120
PRECISION = 0.1  # of the speed, with Shift
LEAST_RATIO = 0.001
CONFIRM = ("LEFTMOUSE", "RET", "NUMPAD_ENTER", "SPACE")
HINTS = [
    ("MOUSE_MOVE", "Fewer keys to the right"),
    ("MOUSE_LMB", "Confirm"),
    ("EVENT_ESC", "Cancel"),
    ("EVENT_SHIFT", "Precision"),
    ("EVENT_CTRL", "Round"),
]


@with_properties(SimplifySettings)
class KEYSPLINE_OT_simplify_slider(SimplifyingOperator):
    """Drag to trade keys against error, and watch the curves change"""

    bl_idname = "keyspline.simplify_slider"
    bl_label = "Simplify with Slider"
    bl_options = {"REGISTER", "UNDO", "BLOCKING", "GRAB_CURSOR_X"}
    _mouse_x: int | None = None

    def modal(self, context: Context, event: Event) -> Any:
        if event.type == "MIDDLEMOUSE":
            # Moving the view is not a drag.
            self._mouse_x = None
        return super().modal(context, event)

    def _start(self, context: Context, event: Event) -> set[str]:
        chosen: Any = self.properties
        self._budget = chosen.target == "RATIO"
        if self._budget:
            chosen.keep_ratio = max(chosen.keep_ratio, LEAST_RATIO)
        self._value = chosen.keep_ratio if self._budget else chosen.tolerance_scale
        # What a scale of one stands for in the run.
        self._unit = chosen.keep_ratio if self._budget else 1.0
        self._mouse_x, self._confirmed = event.mouse_x, False
        run = self._new_run(context)
        # The first step finds the curves, while the context is still that of the editor.
        run.advance(0)
        return self._go_live(context, run, HINTS)

    def _handle(self, context: Context, event: Event, live: LiveRun) -> set[str]:
        if event.type == "MOUSEMOVE" and not self._confirmed:
            live.run.scale = self._drag(context, event) / self._unit
        elif event.type in CONFIRM and event.value == "PRESS":
            self._confirmed = True
        elif event.type == "TIMER":
            live.advance()
        if self._confirmed and live.run.is_settled:
            return self._finish(context, live.run)
        live.set_header(self._header(context, live))
        return {"RUNNING_MODAL"}

    def _drag(self, context: Context, event: Event) -> float:
        """Move the operator's own property, so that the redo panel starts from what is shown."""
        pixels = 0 if self._mouse_x is None else event.mouse_x - self._mouse_x
        self._mouse_x = event.mouse_x
        doublings = pixels / (PIXELS_PER_DOUBLING * context.preferences.system.ui_scale)
        doublings *= (PRECISION if event.shift else 1) * (-1 if self._budget else 1)
        low, high = (LEAST_RATIO, 1) if self._budget else (TOLERANCE_SCALE.low, TOLERANCE_SCALE.high)
        self._value = min(max(self._value * 2**doublings, low), high)
        name = "keep_ratio" if self._budget else "tolerance_scale"
        setattr(self.properties, name, float(f"{self._value:.{1 if event.ctrl else 3}g}"))
        # Read back, because the property has less precision than Python.
        return getattr(self.properties, name)

    def _header(self, context: Context, live: LiveRun) -> str:
        chosen: Any = self.properties
        parts = [
            f"Keep: {chosen.keep_ratio:.1%}"
            if self._budget
            else f"Tolerance Scale: {chosen.tolerance_scale:.3g}"
        ]
        if live.run.result:
            report = live.run.result.report
            errors = ", ".join(wording.largest(context.scene, error) for error in report.errors)
            parts += [wording.keys(report), f"Largest error: {errors or 0}"]
        return "   |   ".join(parts) + ("" if live.run.is_settled else "   …")
