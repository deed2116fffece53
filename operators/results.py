"""The latest results, for panels and overlays. They hold no Blender data, and are not saved."""

import uuid
from dataclasses import dataclass, field

from bpy.types import Scene

from ..animation.ghosts import Ghosts
from ..animation.review import Review
from ..core.report import Report

# How far undo can go back and still find its result. Each holds a copy of the dense values.
RESULTS_KEPT = 4


@dataclass(frozen=True, eq=False)
class Result:
    report: Report
    ghosts: Ghosts
    review: Review = field(default_factory=Review)  # only of a run by hand


_results: dict[str, Result] = {}
_preview: Result | None = None


def latest(scene: Scene) -> Result | None:
    return _preview or _results.get(scene.keyspline.result_id)  # type: ignore[attr-defined]


def record(scene: Scene, result: Result | None) -> None:
    """The scene holds only an id, so that undo and redo bring back the result that fits the keys."""
    result_id = uuid.uuid4().hex if result else ""
    scene.keyspline.result_id = result_id  # type: ignore[attr-defined]
    if result:
        _results[result_id] = result
    for old in list(_results)[:-RESULTS_KEPT]:
        del _results[old]


def preview(result: Result | None) -> None:
    """Show a result that is not confirmed yet."""
    global _preview
    _preview = result


def forget() -> None:
    preview(None)
    _results.clear()
