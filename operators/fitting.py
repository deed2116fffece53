"""The three operators that turn dense keys into spline keys."""

from typing import Any

from bpy.types import Context, Operator

from ..animation.errors import CannotRun
from ..core.checks import InputError
from ..core.settings import BSplineSettings, InterpolateSettings, Settings, SimplifySettings
from .properties import settings_from, with_properties


class FittingOperator(Operator):
    bl_options = {"REGISTER", "UNDO"}
    settings_type: type[Settings]

    def execute(self, context: Context) -> Any:
        # Imported here, because it loads SciPy.
        from ..animation.session import run

        try:
            report = run(context, settings_from(self, self.settings_type))
        except (CannotRun, InputError) as error:
            self.report({"ERROR"}, str(error))
            return {"CANCELLED"}
        for note in report.notes:
            self.report({"WARNING"}, note)
        self.report({"INFO"}, report.summary())
        return {"FINISHED"}


@with_properties(SimplifySettings)
class KEYSPLINE_OT_simplify(FittingOperator):
    """Replace dense keys with a few Bezier keys that stay within an error"""

    bl_idname = "keyspline.simplify"
    bl_label = "Simplify Keyframes"
    settings_type = SimplifySettings


@with_properties(BSplineSettings)
class KEYSPLINE_OT_fit_bspline(FittingOperator):
    """Replace the keys with a least-squares B-spline of a chosen size"""

    bl_idname = "keyspline.fit_bspline"
    bl_label = "Fit B-Spline"
    settings_type = BSplineSettings


@with_properties(InterpolateSettings)
class KEYSPLINE_OT_interpolate(FittingOperator):
    """Pass a natural spline through the keys, or through a few of them"""

    bl_idname = "keyspline.interpolate"
    bl_label = "Interpolate with Spline"
    settings_type = InterpolateSettings
