"""The animator's corrections to repairs and contacts, stored on the action; see docs/python.md."""

import json
from collections.abc import Iterable

from bpy.types import Action

from ...core.base.checks import CannotRun
from ...core.base.take import Mark
from .transaction import Transaction
from .versions import Channels

RECORD, FORMAT_VERSION = "keyspline_marks", 1


def marks_of(channels: Channels, owner: str) -> list[Mark]:
    """A file from before slots has no handle, and its marks apply to any slot."""
    return [
        Mark(entry["kind"], owner, entry["bone"], entry["start"], entry["end"])
        for entry in _entries(channels.action)
        if entry["slot"] in (None, channels.handle) or channels.handle is None
    ]


def add_marks(channels: Channels, marks: Iterable[Mark], transaction: Transaction) -> None:
    added = [
        {"kind": mark.kind, "slot": channels.handle, "bone": mark.bone, "start": mark.start, "end": mark.end}
        for mark in marks
    ]
    store_marks(channels.action, _entries(channels.action) + added, transaction)


def store_marks(action: Action, entries: list[dict], transaction: Transaction | None = None) -> None:
    text = json.dumps({"version": FORMAT_VERSION, "marks": entries}) if entries else None
    (transaction or Transaction()).set_property(action, RECORD, text)


def _entries(action: Action) -> list[dict]:
    record = json.loads(action.get(RECORD, '{"version": 1, "marks": []}'))
    if record["version"] > FORMAT_VERSION:
        raise CannotRun(f'"{action.name}" was corrected with a newer KeySpline; update the add-on')
    return record["marks"]
