"""What the fitting operators share: running at once for scripts, and in slices for a window."""

from collections.abc import Callable
from typing import Any

from bpy.types import Context, Event, Operator, UILayout

from ..core.checks import CannotRun, InputError
from ..core.settings import Settings, options_of
from . import results, wording
from .loading import is_loaded
from .modal import LiveRun, cancels, redraw_editors
from .properties import settings_from, values_from
from .refusals import allowed, why_not_fit
from .report_layout import draw_report
from .runs import Run
from .stored import store, stored_in

# Work that ends within this many seconds shows no progress bar.
AT_ONCE = 0.25


class FittingOperator(Operator):
    bl_options = {"REGISTER", "UNDO"}
    settings_type: type[Settings]
    group: str  # the name of its settings in the scene
    suited: tuple[str, ...] = ()  # the settings that it takes from the take, when it is started by hand
    _drafts = _suits = False
    _live: LiveRun | None = None

    @classmethod
    def poll(cls, context: Context) -> bool:
        return allowed(cls, why_not_fit(context))

    def execute(self, context: Context) -> Any:
        return self._guarded(lambda: self._finish(context, self._new_run(context)))

    def invoke(self, context: Context, event: Event) -> Any:
        stored = stored_in(context.scene)
        values = values_from(getattr(stored, self.group), self.settings_type)
        if "keep_original" in values:
            values["keep_original"] = stored.keep_original
        self._suits = (
            stored.suit_splines
            and bool(self.suited)
            and not any(map(self.properties.is_property_set, self.suited))
        )
        for name, value in values.items():
            if not self.properties.is_property_set(name):
                setattr(self, name, value)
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

    def draw(self, context: Context) -> None:
        # The redo panel grows upward, so only with the report on top do the settings stay under the pointer.
        if result := results.latest(context.scene):
            draw_report(self.layout.box(), context, result, jump_buttons=False)
        self.draw_settings(self.layout)
        if "keep_original" in options_of(self.settings_type):
            self.layout.prop(self.properties, "keep_original")

    def draw_settings(self, layout: UILayout) -> None:
        raise NotImplementedError

    def _is_by_hand(self) -> bool:
        """From a button, a menu or the redo panel, and not from a script."""
        return self.options.is_invoke or self.options.is_repeat

    def _request(self) -> tuple[Settings, float]:
        """The settings, and the scale of their bounds."""
        return settings_from(self.properties, self.settings_type), 1.0

    def _new_run(self, context: Context, *, live: bool = False) -> Run:
        drafts, suits = live and self._drafts, live and self._suits
        return Run(context, *self._request(), by_hand=self._is_by_hand(), drafts=drafts, suits=suits)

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
        # A script's arguments are its own; what is chosen in the window is kept for next time.
        if by_hand := self._is_by_hand():
            for name in self.suited:
                setattr(self.properties, name, getattr(run.settings, name))
            store(context.scene, self.group, values_from(self, self.settings_type))
        for note in result.report.notes:
            self.report({"WARNING"}, note)
        self.report({"INFO"}, (wording.outcome if by_hand else wording.summary)(context.scene, result.report))
        redraw_editors()
        return {"FINISHED"}

    def _guarded(self, step: Callable[[], set[str]]) -> set[str]:
        """Report a refusal, and give the window back however the operator ends."""
        outcome = {"CANCELLED"}
        try:
            outcome = step()
        except (CannotRun, InputError) as error:
            self.report({"ERROR"}, str(error))
        finally:
            if self._live and "RUNNING_MODAL" not in outcome:
                self._live.close()
        return outcome
