"""The operators of the jobs. They run at once for scripts, and in slices for a window."""

from collections.abc import Callable
from typing import Any

import bpy
from bpy.types import Context, Event

from ..core.base.presets import checked_scale
from ..core.base.settings import Settings, options_of
from ..core.jobs.table import JOBS, JobType
from . import automatic, layouts, results, wording
from .base import BaseOperator
from .loading import is_loaded
from .modal import LiveRun, cancels
from .poses import is_stepped
from .properties import properties_of, settings_from, values_from
from .results import draw_report
from .runs import Run
from .stored import SHARED, store, stored_in

# Work that ends within this many seconds shows no progress bar.
AT_ONCE = 0.25


class RunningOperator(BaseOperator):
    _live: LiveRun | None = None

    def execute(self, context: Context) -> Any:
        return self._guarded(lambda: self._finish(context, self._new_run(context)))

    def invoke(self, context: Context, event: Event) -> Any:
        return self._guarded(lambda: self._start(context, event))

    def modal(self, context: Context, event: Event) -> Any:
        live = self._live
        if not live or live.is_over or cancels(event):
            self.cancel(context)
            return {"CANCELLED"}
        if live.lets_through(event):
            return {"PASS_THROUGH"}
        return self._guarded(lambda: self._handle(context, event, live))

    def cancel(self, context: Context) -> None:
        if self._live:
            self._live.close()

    def _is_by_hand(self) -> bool:
        """From a button, a menu or the redo panel, and not from a script."""
        return self.options.is_invoke or self.options.is_repeat

    def _new_run(self, context: Context, *, live: bool = False) -> Run:
        raise NotImplementedError

    def _start(self, context: Context, event: Event) -> set[str]:
        run = self._new_run(context, live=True)
        # Loading takes long enough to need the status bar.
        run.advance(AT_ONCE if is_loaded() else 0)
        if run.is_settled:
            return self._finish(context, run)
        return self._go_live(context, run, [("EVENT_ESC", "Cancel")])

    def _go_live(self, context: Context, run: Run, hints: list[tuple[Any, str]]) -> set[str]:
        self._live = LiveRun(context, run, self.bl_label, hints)
        context.window_manager.modal_handler_add(self)
        return {"RUNNING_MODAL"}

    def _handle(self, context: Context, event: Event, live: LiveRun) -> set[str]:
        if event.type == "TIMER":
            live.advance()
        return self._finish(context, live.run) if live.run.is_settled else {"RUNNING_MODAL"}

    def _finish(self, context: Context, run: Run) -> set[str]:
        result = run.commit()
        results.record(context.scene, result)
        self.warn(result.report.notes)
        describe = wording.outcome if self._is_by_hand() else wording.summary
        return self._finished(describe(context.scene, result.report))

    def _guarded(self, step: Callable[[], set[str]]) -> set[str]:
        """Give the window back however the operator ends."""
        outcome = {"CANCELLED"}
        try:
            return (outcome := super()._guarded(step))
        finally:
            if self._live and "RUNNING_MODAL" not in outcome:
                self._live.close()


class FittingOperator(RunningOperator):
    job: JobType
    _drafts = _suits = False

    @classmethod
    def refusal(cls, context: Context) -> str | None:
        if context.area and not bpy.data.actions and not context.scene.objects:
            return "The file has no animation"
        return "Only the main poses are showing; turn Main Poses Only off" if is_stepped(context) else None

    def invoke(self, context: Context, event: Event) -> Any:
        stored = stored_in(context.scene)
        values = values_from(getattr(stored, self.job.name), self.job.settings)
        values |= {name: getattr(stored, name) for name in SHARED if name in values}
        self._suits = (
            stored.suit_splines
            and self.job.suits_take
            and not any(map(self.properties.is_property_set, self._suited()))
        )
        for name, value in values.items():
            if not self.properties.is_property_set(name):
                setattr(self, name, value)
        return super().invoke(context, event)

    def draw(self, context: Context) -> None:
        # The redo panel grows upward, so only with the report on top do the settings stay under the pointer.
        if result := results.latest(context.scene):
            draw_report(self.layout.box(), context, result, jump_buttons=False)
        layouts.draw_amount(self.layout, self.job, self.properties)
        layouts.draw_options(self.layout, self.job, self.properties)
        if "keep_original" in options_of(self.job.settings):
            self.layout.prop(self.properties, "keep_original")

    def check(self, context: Context) -> bool:
        conflicts = list(self.job.settings.conflicts(self.properties))
        for _, name, value in conflicts:
            setattr(self.properties, name, value)
        return bool(conflicts)

    def _request(self) -> tuple[Settings, float]:
        """The settings, and the scale of their bounds."""
        chosen: Any = self.properties
        scale = checked_scale(chosen.tolerance_scale) if getattr(chosen, "target", "") == "ERROR" else 1.0
        return settings_from(chosen, self.job.settings), scale

    def _suited(self) -> list[str]:
        """The settings that it takes from the take, when it is started by hand."""
        names = (*self.job.amount, "knots") if self.job.suits_take else ()
        return [name for name in names if name in options_of(self.job.settings)]

    def _new_run(self, context: Context, *, live: bool = False) -> Run:
        drafts, suits = live and self._drafts, live and self._suits
        return Run(context, *self._request(), by_hand=self._is_by_hand(), drafts=drafts, suits=suits)

    def _finish(self, context: Context, run: Run) -> set[str]:
        outcome = super()._finish(context, run)
        # A script's arguments are its own; what is chosen in the window is kept for next time.
        if self._is_by_hand():
            for name in self._suited():
                setattr(self.properties, name, getattr(run.settings, name))
            store(context.scene, self.job.name, values_from(self, self.job.settings))
        if hasattr(self, "automatic_distance") and not self.max_distance and run.distance_bound:  # type: ignore[attr-defined]
            automatic.record(context, run.distance_bound)
        return outcome


def operator_of(job: JobType, base: type[FittingOperator] = FittingOperator, **members: str) -> type:
    members = {
        "bl_idname": f"keyspline.{job.name}",
        "bl_label": job.label,
        "__doc__": job.description,
    } | members
    name = members["bl_idname"].replace("keyspline.", "KEYSPLINE_OT_")
    return type(name, (base,), {**members, "job": job, "__annotations__": properties_of(job.settings)})


CLASSES = [operator_of(job) for job in JOBS]
