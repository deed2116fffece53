"""What all operators share: a poll that says why not, and refusals that become reports."""

from collections.abc import Callable
from typing import Any

from bpy.types import Context, Operator

from ..core.base.checks import CannotRun, InputError
from .modal import LiveRun, redraw_editors


def why_not_change_keys(context: Context) -> str | None:
    if LiveRun.current:
        return "KeySpline is still working; wait, or press Esc"
    # Undo there covers only the edited data, so each redo would work on the last result.
    if context.area and context.mode.startswith("EDIT") and context.edit_object:
        return "Leave Edit Mode, where Blender cannot undo changes to keys"
    return None


class BaseOperator(Operator):
    bl_options = {"REGISTER", "UNDO"}
    changes_keys = True

    @classmethod
    def refusal(cls, context: Context) -> str | None:
        """Why it cannot run now."""
        return None

    def apply(self, context: Context) -> str | None:
        """Do the work, and give the line for the status bar. Raises CannotRun if nothing was changed."""
        raise NotImplementedError

    @classmethod
    def poll(cls, context: Context) -> bool:
        if refusal := (cls.changes_keys and why_not_change_keys(context)) or cls.refusal(context):
            cls.poll_message_set(refusal)
        return not refusal

    def execute(self, context: Context) -> Any:
        return self._guarded(lambda: self._finished(self.apply(context)))

    def warn(self, notes: list[str]) -> None:
        for note in notes:
            self.report({"WARNING"}, note)

    def _finished(self, line: str | None) -> set[str]:
        if line:
            self.report({"INFO"}, line)
        redraw_editors()
        return {"FINISHED"}

    def _guarded(self, step: Callable[[], set[str]]) -> set[str]:
        try:
            return step()
        except (CannotRun, InputError, OSError) as error:
            self.report({"ERROR"}, str(error))
            return {"CANCELLED"}
