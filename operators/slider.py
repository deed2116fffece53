"""Run a job while dragging, like Blender's own sliders."""

import time
from dataclasses import replace
from typing import Any

from bpy.types import Context, Event

from ..core.base.presets import TOLERANCE_SCALE
from ..core.base.settings import options_of
from ..core.jobs.table import JOBS
from . import wording
from .fitting import FittingOperator, operator_of
from .modal import LiveRun
from .runs import Run
from .wording import Amount, Gauge

PIXELS_PER_DOUBLING = 120
PRECISION = 0.1  # of the speed, with Shift
LEAST_RATIO, LEAST_AMOUNT = 0.001, 0.05
# The real fit has steps too long to follow a hand, so it waits until the amount has rested this many seconds.
REST = 0.25
CONFIRM = ("LEFTMOUSE", "RET", "NUMPAD_ENTER", "SPACE")
HINTS = [
    ("MOUSE_MOVE", "Adjust, or type a number"),
    ("MOUSE_LMB", "Confirm"),
    ("EVENT_ESC", "Cancel"),
    ("EVENT_SHIFT", "Precision"),
    ("EVENT_CTRL", "Round"),
]


class SliderOperator(FittingOperator):
    """It moves the operator's own property, so that the redo panel starts from what is shown."""

    bl_options = {"REGISTER", "UNDO", "BLOCKING", "GRAB_CURSOR_X"}
    _drafts = True
    _mouse_x: int | None = None

    def modal(self, context: Context, event: Event) -> Any:
        if event.type == "MIDDLEMOUSE":
            # Moving the view is not a drag.
            self._mouse_x = None
        return super().modal(context, event)

    def _amount(self, run: Run) -> Amount:
        if hasattr(self.properties, "tolerance_scale"):
            return _simplify_amount(self.properties, run)
        name = self.job.amount[0]
        option = options_of(self.job.settings)[name][1]
        return Amount(name, option.label, option.low or LEAST_AMOUNT, option.high, may_be_zero=not option.low)

    def _start(self, context: Context, event: Event) -> set[str]:
        run = self._new_run(context, live=True)
        amount = self._amount(run)
        self._first = self._dragged = amount.clamped(getattr(self.properties, amount.name))
        self._mouse_x, self._typed, self._confirmed, self._changed_at = event.mouse_x, "", False, 0.0
        run.advance(0)
        return self._go_live(context, run, HINTS)

    def _handle(self, context: Context, event: Event, live: LiveRun) -> set[str]:
        run = live.run
        if event.type == "TIMER":
            if self._confirmed or run.is_outdated or not run.is_drafted or self._has_rested():
                live.advance()
        elif not self._confirmed:
            self._take_input(context, event, run)
        if self._confirmed and run.is_settled:
            return self._finish(context, run)
        live.show_gauge(self._gauge(context, run))
        return {"RUNNING_MODAL"}

    def _has_rested(self) -> bool:
        return time.monotonic() > self._changed_at + REST

    def _take_input(self, context: Context, event: Event, run: Run) -> None:
        amount, value = self._amount(run), None
        if event.type == "MOUSEMOVE":
            pixels = 0 if self._mouse_x is None else event.mouse_x - self._mouse_x
            self._mouse_x = event.mouse_x
            if pixels and not self._typed:
                value = self._drag(context, event, amount, pixels)
        elif event.value != "PRESS":
            return
        elif event.type == "BACK_SPACE" and self._typed:
            self._typed = self._typed[:-1]
            value = self._typed_value(context, amount) if self._typed else self._dragged
        elif _is_part_of_number(event.unicode, self._typed):
            self._typed += event.unicode
            value = self._typed_value(context, amount)
        elif event.type in CONFIRM:
            self._confirmed = not self._typed or self._typed_value(context, amount) is not None
        if value is not None:
            setattr(self.properties, amount.name, value)
            # Read back, because the property has less precision than Python.
            run.settings, run.scale = self._request()
            self._changed_at = time.monotonic()

    def _drag(self, context: Context, event: Event, amount: Amount, pixels: int) -> float:
        doublings = pixels / (PIXELS_PER_DOUBLING * context.preferences.system.ui_scale)
        self._dragged = amount.clamped(self._dragged * 2 ** (doublings * (PRECISION if event.shift else 1)))
        return amount.rounded(self._dragged, 1 if event.ctrl else 3, context.scene)

    def _typed_value(self, context: Context, amount: Amount) -> float | None:
        return amount.parse(self._typed, context.scene, like=self._dragged)

    def _gauge(self, context: Context, run: Run) -> Gauge:
        amount, scene = self._amount(run), context.scene
        value = getattr(self.properties, amount.name)
        text = amount.text(value, scene)
        if self._typed:
            is_valid = self._typed_value(context, amount) is not None
            text = f"[{self._typed}|] = {text if is_valid else 'Invalid'}"
        if run.is_settled and run.result:
            outcome = wording.outcome(scene, run.result.report)
        else:
            outcome = "Rough preview; the real keys follow…" if run.shown else "Reading the take…"
        return Gauge(amount.label, text, amount.position(value, self._first), outcome)


def _is_part_of_number(letter: str, typed: str) -> bool:
    """A number starts with a digit or a point, and may end with a unit."""
    return bool(letter) and (
        letter in "0123456789.," or (bool(typed) and (letter.isalpha() or letter in " %'\""))
    )


def _simplify_amount(chosen: Any, run: Run) -> Amount:
    if chosen.target == "RATIO":
        return Amount("keep_ratio", "Keep", LEAST_RATIO, 1, 100, "PERCENT")
    scale = Amount("tolerance_scale", "Times the Limits", TOLERANCE_SCALE.low, TOLERANCE_SCALE.high)
    if chosen.measure == "CURVE":
        return replace(scale, label="Max Error", unit=chosen.max_error)
    if run.is_read and not run.distance_bound:
        return scale
    distance = run.distance_bound or chosen.real_max_distance / chosen.tolerance_scale
    return replace(scale, label="Max Distance", unit=chosen.max_distance or distance, kind="LENGTH")


CLASSES = [
    operator_of(
        job,
        SliderOperator,
        bl_idname=f"keyspline.{job.name}_slider",
        bl_label=f"{job.short_label} with Slider",
        __doc__=job.slider,
    )
    for job in JOBS
    if job.slider
]
