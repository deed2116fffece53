import bpy
from ..core.settings import *
from .properties import *
from ..animation.errors import CannotRun
from ..core.checks import InputError
class B:
    bl_options={"REGISTER","UNDO"}
    def execute(self,context):
        from ..animation.session import run
        try: r=run(context,settings_from(self,self.S))
        except (CannotRun,InputError) as e:
            self.report({"ERROR"},str(e)); return {"CANCELLED"}
        for n in r.notes: self.report({"WARNING"},n)
        self.report({"INFO"},r.summary()); return {"FINISHED"}
@with_properties(SimplifySettings)
class KEYSPLINE_OT_simplify(B,bpy.types.Operator):
    bl_idname="keyspline.simplify"; bl_label="S"; S=SimplifySettings
@with_properties(BSplineSettings)
class KEYSPLINE_OT_fit_bspline(B,bpy.types.Operator):
    bl_idname="keyspline.fit_bspline"; bl_label="S"; S=BSplineSettings
@with_properties(InterpolateSettings)
class KEYSPLINE_OT_interpolate(B,bpy.types.Operator):
    bl_idname="keyspline.interpolate"; bl_label="S"; S=InterpolateSettings
