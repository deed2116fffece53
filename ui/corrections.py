"""The lists of the last result's repairs and contacts, with the buttons that correct them."""

from collections.abc import Iterator, Sequence
from typing import Any

from bpy.types import Context, UILayout

from ..core.base.report import Span
from ..operators import wording
from ..operators.results import Result, draw_paragraph

ROWS = 6


def draw_corrections(layout: UILayout, context: Context, result: Result) -> None:
    report, frame = result.report, context.scene.frame_current
    for suggestion in report.suggestions:
        box, name = layout.box(), suggestion.setting.replace("_", " ").title()
        draw_paragraph(
            box, context, suggestion.sentence.format(wording.length(context.scene, suggestion.length))
        )
        box.operator("keyspline.turn_on", text=f"Turn On {name}").setting = suggestion.setting
    for index, row in _rows(layout, "Repairs", report.repairs, frame):
        repair = report.repairs[index]
        kind = repair.kind.replace("_", "-").capitalize()
        _draw_jump(row, repair, f"{kind}, {wording.length(context.scene, repair.size)}")
        row.operator("keyspline.reject_repair", text="", icon="X").index = index
    for index, row in _rows(layout, "Contacts", report.contacts, frame):
        contact = report.contacts[index]
        _draw_jump(row, contact, "Skid" * contact.is_skid)
        _draw_edit(row, "", "GREASEPENCIL", index=index, start=contact.start, end=contact.end)
        _draw_edit(row, "", "X", index=index, remove=True)
    row = layout.row(align=True)
    if result.recipe and getattr(result.recipe.settings, "lock_feet", False):
        bone = context.active_pose_bone
        name = bone.name if bone else next((contact.place.bone for contact in report.contacts), "")
        _draw_edit(
            row, "Add Contact", "ADD", bone=name, start=frame, end=frame + context.scene.render.fps // 3
        )
    if result.recipe and result.recipe.is_corrected():
        row.operator("keyspline.clear_corrections")


def _rows(layout: UILayout, title: str, spans: Sequence[Span], frame: int) -> Iterator[Any]:
    """Indices with a row for each. The list follows the playhead, so a click on its last row moves it on."""
    if not spans:
        return
    order = sorted(range(len(spans)), key=lambda index: spans[index].start)
    passed = sum(span.start < frame for span in spans)
    # Spans that start on one frame cannot be reached by moving the playhead, so they all show.
    current = sum(frame <= span.start < frame + 1 for span in spans)
    first = max(min(passed - ROWS // 3, len(spans) - ROWS), 0)
    shown = order[first : max(first + ROWS, passed + current + 1)]
    column = layout.column(align=True)
    column.label(text=f"{title}: {len(spans):,}" + ", near this frame" * (len(shown) < len(spans)))
    for index in shown:
        yield index, column.row(align=True)


def _draw_jump(row: UILayout, span: Span, remark: str) -> None:
    frames = "-".join(dict.fromkeys(f"{frame:.0f}" for frame in (span.start, span.end)))
    text = f"{frames}  {span.place.bone or span.place.owner}  {remark}"
    jump = row.operator("keyspline.jump_to_frame", text=text, translate=False)
    jump.frame, jump.owner, jump.bone = span.start, span.place.owner, span.place.bone


def _draw_edit(row: UILayout, text: str, icon: Any, **values: Any) -> None:
    edit = row.operator("keyspline.edit_contact", text=text, icon=icon)
    for name, value in values.items():
        setattr(edit, name, value)
