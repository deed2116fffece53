"""Correct the last result: reject a repair, change a contact or turn a switch on, and run its job again."""

from dataclasses import replace
from typing import Any

from bpy.props import BoolProperty, FloatProperty, IntProperty, StringProperty
from bpy.types import Context, Event

from ..animation.curves.originals import add_marks, store_marks
from ..animation.curves.users import Users
from ..core.base.checks import CannotRun
from ..core.base.report import Contact, Report, Span
from ..core.base.settings import options_of
from ..core.base.take import ChannelPath, Mark
from ..core.jobs.table import job_of
from . import results
from .fitting import FittingOperator, RunningOperator
from .runs import Run
from .stored import store

NO_TAKE = "The take of the last result is gone. Run the job from the sidebar, or with Keep Original"


class CorrectingOperator(RunningOperator):
    """It starts from the take again, on the curves of the last result, whatever is selected by now."""

    bl_options = {"UNDO"}

    @classmethod
    def refusal(cls, context: Context) -> str | None:
        result = results.latest(context.scene)
        return FittingOperator.refusal(context) or (None if result and result.recipe else NO_TAKE)

    def _correct(self, run: Run, report: Report) -> None:
        raise NotImplementedError

    def _new_run(self, context: Context, *, live: bool = False) -> Run:
        result = results.latest(context.scene)
        assert result and result.recipe
        run = Run(context, result.recipe.settings, by_hand=True, scope=result.recipe.scope())
        self._correct(run, result.report)
        return run


class KEYSPLINE_OT_reject_repair(CorrectingOperator):
    """Keep the take's own motion on these frames, and all other repairs"""

    bl_idname, bl_label = "keyspline.reject_repair", "Reject Repair"
    index: IntProperty(name="Index", min=0, options={"HIDDEN", "SKIP_SAVE"})  # type: ignore[valid-type]

    def _correct(self, run: Run, report: Report) -> None:
        _mark(run, "KEEP", _entry(report.repairs, self.index))


class KEYSPLINE_OT_edit_contact(CorrectingOperator):
    """Set the frames on which a foot is planted, and lock the feet again"""

    bl_idname, bl_label = "keyspline.edit_contact", "Edit Contact"
    index: IntProperty(name="Index", default=-1, options={"HIDDEN", "SKIP_SAVE"})  # type: ignore[valid-type]
    remove: BoolProperty(name="Remove", options={"HIDDEN", "SKIP_SAVE"})  # type: ignore[valid-type]
    bone: StringProperty(name="Foot", options={"SKIP_SAVE"})  # type: ignore[valid-type]
    start: FloatProperty(name="Start", precision=0, step=100, options={"SKIP_SAVE"})  # type: ignore[valid-type]
    end: FloatProperty(name="End", precision=0, step=100, options={"SKIP_SAVE"})  # type: ignore[valid-type]

    def invoke(self, context: Context, event: Event) -> Any:
        if self.remove:
            return super().invoke(context, event)
        return context.window_manager.invoke_props_dialog(self)

    def draw(self, context: Context) -> None:
        if self.index < 0 and context.object and context.object.pose:
            self.layout.prop_search(self.properties, "bone", context.object.pose, "bones")
        row = self.layout.row(align=True)
        row.prop(self.properties, "start")
        row.prop(self.properties, "end")

    def _correct(self, run: Run, report: Report) -> None:
        if not self.remove and self.end <= self.start:
            raise CannotRun("A contact must end after it starts")
        if self.index >= 0:
            _mark(run, "NO_CONTACT", contact := _entry(report.contacts, self.index))
        else:
            owners = [each.place.owner for each in report.contacts if each.place.bone == self.bone]
            contact = Contact(ChannelPath(next(iter(owners), ""), self.bone), 0, 0, 0, False, 0, 0)
        if not self.remove:
            _mark(run, "CONTACT", replace(contact, start=self.start, end=self.end))


class KEYSPLINE_OT_clear_corrections(CorrectingOperator):
    """Forget the rejected repairs and the edited contacts, and run again"""

    bl_idname, bl_label = "keyspline.clear_corrections", "Clear Corrections"

    def _correct(self, run: Run, report: Report) -> None:
        for channels in run.scope.curves if run.scope else ():
            store_marks(channels.action, [], run.transaction)


class KEYSPLINE_OT_turn_on(CorrectingOperator):
    """Run the last job again with this switch on"""

    bl_idname, bl_label = "keyspline.turn_on", "Turn On"
    setting: StringProperty(name="Setting", options={"HIDDEN", "SKIP_SAVE"})  # type: ignore[valid-type]

    def _correct(self, run: Run, report: Report) -> None:
        if not isinstance(options_of(run.settings).get(self.setting, (None,))[0], bool):
            raise CannotRun(f'The last job has no switch "{self.setting}"')
        run.settings = replace(run.settings, **{self.setting: True})  # type: ignore[arg-type]

    def _finish(self, context: Context, run: Run) -> set[str]:
        outcome = super()._finish(context, run)
        store(context.scene, job_of(run.settings).name, {self.setting: True})
        return outcome


def _entry(entries: list[Any], index: int) -> Any:
    if index >= len(entries):
        raise CannotRun(f"The last result lists {len(entries)}, so there is none with the index {index}")
    return entries[index]


def _mark(run: Run, kind: str, span: Span) -> None:
    """A span without an owner goes to the first armature that has its bone."""
    users, place = Users(), span.place
    for channels in run.scope.curves if run.scope else ():
        owner: Any = next(iter(users.of(channels)), channels.action)
        has_bone = getattr(owner, "pose", None) and place.bone in owner.pose.bones
        is_owner = owner.name == place.owner if place.owner else has_bone
        if is_owner and span.clip in ("", channels.action.name):
            scale, offset = users.time_map(channels)
            start, end = sorted((frame - offset) / scale for frame in (span.start, span.end))
            add_marks(channels, [Mark(kind, owner.name, place.bone, start, end)], run.transaction)
            return
    raise CannotRun(f"The last result has no curves of {place}")


CLASSES = (
    KEYSPLINE_OT_reject_repair,
    KEYSPLINE_OT_edit_contact,
    KEYSPLINE_OT_clear_corrections,
    KEYSPLINE_OT_turn_on,
)
