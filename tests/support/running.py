"""Call the operators as a script would, or their code for its report."""

import bpy

from keyspline.animation.run.session import work
from keyspline.core.base.progress import finish
from keyspline.core.base.settings import (
    BSplineSettings,
    CleanSettings,
    EditableSettings,
    InterpolateSettings,
    LoopSettings,
    SimplifySettings,
)
from keyspline.operators import results
from keyspline.operators.runs import Run

SETTINGS = {
    "simplify": SimplifySettings,
    "fit_bspline": BSplineSettings,
    "interpolate": InterpolateSettings,
    "clean": CleanSettings,
    "make_loop": LoopSettings,
    "make_editable": EditableSettings,
}
# A way to call each operator that thins a dense curve.
THINNING = {"simplify": {}, "fit_bspline": {"control_points": 12}, "interpolate": {"keep": "EVERY_NTH"}}


def call(name, **properties):
    assert getattr(bpy.ops.keyspline, name)(**properties) == {"FINISHED"}


def simplify(**properties):
    call("simplify", **properties)


def by_hand(name, scale=1.0, suits=False, **settings):
    """As from a button, which the bpy module cannot press."""
    result = Run(bpy.context, SETTINGS[name](**settings), scale, by_hand=True, suits=suits).commit()
    results.record(bpy.context.scene, result)
    return result


def report_of(name="simplify", **settings):
    return finish(work(SETTINGS[name](**settings)))


def notes_of(name="simplify", **settings):
    return "\n".join(report_of(name, **settings).notes)
