"""The operators of the jobs. They run at once for scripts, and in slices for a window."""

from collections.abc import Callable
from typing import Any

from bpy.types import Context, Event, Operator, UILayout

from ..core.base.checks import CannotRun, InputError
from ..core.base.presets import checked_scale
from ..core.base.settings import (
    BSplineSettings,
    CleanSettings,
    EditableSettings,
    InterpolateSettings,
    LoopSettings,
    Settings,
    SimplifySettings,
    options_of,
)
from . import automatic, layouts, results, wording
from .loading import is_loaded
from .modal import LiveRun, allowed, cancels, redraw_editors, why_not_fit
from .properties import settings_from, values_from, with_properties
from .results import draw_report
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


class SimplifyingOperator(FittingOperator):
    settings_type, group = SimplifySettings, "simplify"

    def draw_settings(self, layout: UILayout) -> None:
        layouts.draw_tolerance(layout, self.properties)
        layouts.draw_simplify_options(layout, self.properties)

    def _request(self) -> tuple[Settings, float]:
        chosen: Any = self.properties
        scale = checked_scale(chosen.tolerance_scale) if chosen.target == "ERROR" else 1.0
        return settings_from(chosen, SimplifySettings), scale

    def _finish(self, context: Context, run: Run) -> set[str]:
        outcome = super()._finish(context, run)
        if not self.properties.max_distance and run.distance_bound:  # type: ignore[attr-defined]
            automatic.record(context, run.distance_bound)
        return outcome


class EditableOperator(FittingOperator):
    settings_type, group = EditableSettings, "make_editable"

    def draw_settings(self, layout: UILayout) -> None:
        layout.prop(self.properties, "detail")
        layouts.draw_editable_options(layout, self.properties)


class CleaningOperator(FittingOperator):
    settings_type, group = CleanSettings, "clean"

    def draw_settings(self, layout: UILayout) -> None:
        layout.prop(self.properties, "jitter")
        layouts.draw_clean_options(layout, self.properties)


@with_properties(SimplifySettings)
class KEYSPLINE_OT_simplify(SimplifyingOperator):
    """Replace dense keys with a few Bezier keys that stay within an error"""

    bl_idname = "keyspline.simplify"
    bl_label = "Simplify Keyframes"


@with_properties(EditableSettings)
class KEYSPLINE_OT_make_editable(EditableOperator):
    """Clean a capture, and replace its keys with a few for each limb, as an animator would set them"""

    bl_idname = "keyspline.make_editable"
    bl_label = "Make Editable"


@with_properties(CleanSettings)
class KEYSPLINE_OT_clean(CleaningOperator):
    """Remove jitter and spikes from dense keys, keeping their times"""

    bl_idname = "keyspline.clean"
    bl_label = "Clean Capture"


@with_properties(LoopSettings)
class KEYSPLINE_OT_make_loop(FittingOperator):
    """Find the best cycle in a take, and assign it as a new action that repeats without a jump"""

    bl_idname = "keyspline.make_loop"
    bl_label = "Make Loop"
    settings_type, group = LoopSettings, "make_loop"

    def draw_settings(self, layout: UILayout) -> None:
        layouts.draw_loop_options(layout, self.properties)

    def check(self, context: Context) -> bool:
        """In the redo panel, the longest length follows the shortest."""
        chosen: Any = self.properties
        crossed = 0 < chosen.max_length < chosen.min_length
        if crossed:
            chosen.max_length = chosen.min_length
        return crossed


@with_properties(BSplineSettings)
class KEYSPLINE_OT_fit_bspline(FittingOperator):
    """Replace the keys with a least-squares B-spline of a chosen size"""

    bl_idname = "keyspline.fit_bspline"
    bl_label = "Fit B-Spline"
    settings_type, group = BSplineSettings, "fit_bspline"
    suited = ("control_points", "knots")

    def draw_settings(self, layout: UILayout) -> None:
        layouts.draw_bspline(layout, self.properties)

    def check(self, context: Context) -> bool:
        """In the redo panel, a higher degree brings the control points that it needs."""
        chosen: Any = self.properties
        too_few = chosen.control_points <= chosen.degree
        if too_few:
            chosen.control_points = chosen.degree + 1
        return too_few


@with_properties(InterpolateSettings)
class KEYSPLINE_OT_interpolate(FittingOperator):
    """Pass a natural spline through the keys, or through a few of them"""

    bl_idname = "keyspline.interpolate"
    bl_label = "Interpolate with Spline"
    settings_type, group = InterpolateSettings, "interpolate"
    suited = ("keep", "step", "max_error")

    def draw_settings(self, layout: UILayout) -> None:
        layouts.draw_interpolate(layout, self.properties)

    def check(self, context: Context) -> bool:
        """Dragging the degree in the redo panel passes over even numbers."""
        chosen: Any = self.properties
        even = chosen.degree % 2 == 0
        if even:
            chosen.degree += 1
        return even
