"""Keep a run going from a timer, with its progress in the status bar."""

from typing import Any

import bpy
from bpy.types import Context, Event

from . import results
from .loading import is_loaded
from .runs import Run
from .wording import Gauge

# Seconds between two slices of work, and in each.
PAUSE, SLICE = 0.01, 0.08
# All other input is held back, because the run holds on to the curves.
NAVIGATION = {"MIDDLEMOUSE", "WHEELUPMOUSE", "WHEELDOWNMOUSE", "TRACKPADPAN", "TRACKPADZOOM", "NDOF_MOTION"}
# Blender's own, for smooth zooming, reports and sliding regions.
TIMERS = {"TIMER1", "TIMER_REPORT", "TIMERREGION"}
PLAYBACK = "TIMER0"
WIDE_ICONS = ("EVENT_ESC", "EVENT_CTRL")


class LiveRun:
    """A run, with what it borrows from the window. There is one at a time."""

    current: "LiveRun | None" = None

    def __init__(self, context: Context, run: Run, title: str, hints: list[tuple[Any, str]]) -> None:
        """`hints` are the status bar's icons and their words."""
        self.run, self._title, self._hints = run, title, hints
        self.gauge: Gauge | None = None  # of a slider
        self.area, self._workspace = context.area, context.workspace
        self._timer = context.window_manager.event_timer_add(PAUSE, window=context.window)
        LiveRun.current = self
        self._show_status()

    @property
    def is_over(self) -> bool:
        return LiveRun.current is not self

    def lets_through(self, event: Event) -> bool:
        # Playback waits for the fit, which may be changing frames itself.
        return event.type in NAVIGATION | TIMERS or (event.type == PLAYBACK and self.run.is_settled)

    def advance(self) -> None:
        if self.run.is_settled:
            return
        shown = self.run.shown
        self.run.advance(SLICE)
        self._show_status()
        if self.run.shown != shown:
            results.preview(self.run.result)
            redraw_editors()

    def show_gauge(self, gauge: Gauge) -> None:
        if gauge != self.gauge and self.area in _areas():
            self.gauge = gauge
            self.area.tag_redraw()

    def close(self) -> None:
        """Give the window back. What the run has not committed is undone."""
        if self.is_over:
            return
        LiveRun.current = None
        self.run.cancel()
        results.preview(None)
        bpy.context.window_manager.event_timer_remove(self._timer)
        self._workspace.status_text_set(None)
        redraw_editors()

    def _show_status(self) -> None:
        def draw(header: Any, _context: Context) -> None:
            for icon, words in self._hints:
                # Blender draws the icons of named keys wider than the room that it gives them.
                header.layout.label(text="  " * (icon in WIDE_ICONS) + words, icon=icon)
            if not self.run.is_settled:
                row = header.layout.row()
                row.ui_units_x = 14
                stage = f"{self.run.progress:.0%}" if is_loaded() else "loading SciPy"
                row.progress(factor=self.run.progress, text=f"{self._title}: {stage}")

        self._workspace.status_text_set(draw)


def cancels(event: Event) -> bool:
    return event.type in ("ESC", "RIGHTMOUSE") and event.value == "PRESS"


def close_live_run() -> None:
    if LiveRun.current:
        LiveRun.current.close()


def redraw_editors() -> None:
    for area in _areas():
        area.tag_redraw()


def _areas() -> list[Any]:
    return [area for window in bpy.context.window_manager.windows for area in window.screen.areas]
