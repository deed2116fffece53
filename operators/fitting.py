"""The operators that clean dense keys, or turn them into spline keys."""

from typing import Any

from bpy.types import Context, UILayout

from ..core.presets import checked_scale
from ..core.settings import (
    BSplineSettings,
    CleanSettings,
    EditableSettings,
    InterpolateSettings,
    LoopSettings,
    Settings,
    SimplifySettings,
)
from . import automatic, layouts
from .base import FittingOperator
from .properties import settings_from, with_properties
from .runs import Run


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
