"""What is stored on an action: the dense keys beside the result, and the animator's corrections.

The user's action keeps its name and its users. It holds a record that points to a second action,
the stash, which has the keys that are not showing. docs/python.md gives the formats.
"""

import json
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any

import bpy
import numpy as np
from bpy.types import Action, FCurve

from ...core.base.checks import CannotRun
from ...core.base.take import Mark
from .keyframes import LINEAR, Keyframes, swapped
from .paths import resolve, split_bone
from .transaction import Transaction, temporary_changes
from .users import Users
from .versions import Channels, channels_in, forget_property, forget_system_copy

RECORD, STASH_MARK = "keyspline_original", "keyspline_stash"
ADDED = "keyspline_added_keys"
FORMAT_VERSION = 1
MARKS, MARKS_VERSION = "keyspline_marks", 1
# The names of IK Feet's constraints start with this. The record of an action that it changed has this key.
OWN_CONSTRAINT, IK = "KeySpline ", "ik_feet"


@dataclass(frozen=True)
class Pair:
    """A curve that was changed, with its other version."""

    channels: Channels
    curve: FCurve
    stashed: FCurve
    checksum: int  # of the result as it was written


def every_channels() -> list[Channels]:
    """Of all actions but the stashes."""
    return [slot for action in bpy.data.actions if not action.get(STASH_MARK) for slot in channels_in(action)]


def has_original(action: Action) -> bool:
    return action.get(RECORD, {}).get("action") is not None


def shows_original(action: Action) -> bool:
    return has_original(action) and bool(action[RECORD]["showing_original"])


def pairs_of(action: Action) -> list[Pair]:
    if not has_original(action):
        return []
    record = action[RECORD]
    if record["version"] > FORMAT_VERSION:
        raise CannotRun(f'The original of "{action.name}" was kept by a newer KeySpline; update the add-on')
    entries = json.loads(record["curves"])
    pairs = []
    for number, channels in enumerate(channels_in(action)):
        # A file from before slots has no handle, and its curves are in the first slot.
        handles = (channels.handle,) if number else (channels.handle, None)
        slot_entries = [entry for entry in entries if entry["slot"] in handles]
        if not slot_entries:
            continue
        curves = channels.curves()
        live, stashed = _by_address(curves), _by_address(channels.in_copy(record["action"]).curves())
        for entry in slot_entries:
            address = (entry["path"], entry["index"])
            curve = live.get(address) or _renamed(curves, entry, stashed)
            if curve and address in stashed:
                pairs.append(Pair(channels, curve, stashed[address], entry["checksum"]))
    return pairs


def unedited_pairs(channels: Channels) -> list[Pair]:
    """Those of properties that are as the last run left them. A hand edit has replaced the original."""
    pairs = [pair for pair in pairs_of(channels.action) if pair.channels == channels]
    edited = {pair.curve.data_path for pair in pairs if Keyframes.of(pair.curve).checksum() != pair.checksum}
    return [pair for pair in pairs if pair.curve.data_path not in edited]


def unedited_in_file() -> list[Pair]:
    """Without those in a newer format, which do not stop a run on other actions."""
    actions = filter(has_original, bpy.data.actions)
    known = [action for action in actions if action[RECORD]["version"] <= FORMAT_VERSION]
    return [pair for action in known for slot in channels_in(action) for pair in unedited_pairs(slot)]


def played(pairs: list[Pair]) -> AbstractContextManager[None]:
    """For a while, have the curves play their stashed keys."""
    return swapped((at.curve, Keyframes.of(at.curve).detached(), Keyframes.of(at.stashed)) for at in pairs)


def _by_address(curves: list[FCurve]) -> dict[tuple[str, int], FCurve]:
    return {(curve.data_path, curve.array_index): curve for curve in curves}


def _renamed(curves: list[FCurve], entry: dict, stashed: dict[tuple[str, int], FCurve]) -> FCurve | None:
    """Find a curve whose bone was renamed: Blender updates the paths in the action, but not in the stash."""
    for curve in curves[entry["position"] :][:1]:
        is_new = (curve.data_path, curve.array_index) not in stashed
        same_channel = split_bone(curve.data_path)[1] == split_bone(entry["path"])[1]
        if is_new and same_channel and curve.array_index == entry["index"]:
            return curve
    return None


def keep(action: Action, written: list[tuple[Channels, FCurve, Keyframes]], transaction: Transaction) -> None:
    """Record the written curves, and stash the earlier keys of those that have no original yet."""
    _ensure_private_stash(action, transaction)
    pairs = {pair.curve: pair for pair in pairs_of(action)}
    for channels, curve, earlier in written:
        if curve in pairs:
            stashed = pairs[curve].stashed
        else:
            stash = channels.in_copy(action[RECORD]["action"])
            earlier.write_to(stashed := stash.ensure_curve(curve.data_path, curve.array_index))
        pairs[curve] = Pair(channels, curve, stashed, Keyframes.of(curve).checksum())
    positions = {curve: at for channels in channels_in(action) for at, curve in enumerate(channels.curves())}
    entries = [
        {
            "slot": pair.channels.handle,
            "path": pair.stashed.data_path,
            "index": pair.stashed.array_index,
            "position": positions[pair.curve],
            "checksum": pair.checksum,
        }
        for pair in pairs.values()
    ]
    action[RECORD]["curves"] = json.dumps(entries)


def _ensure_private_stash(action: Action, transaction: Transaction) -> None:
    """Give the action a stash that no copy of the action shares."""
    forget_system_copy(action, RECORD)
    record = before = action[RECORD].to_dict() if has_original(action) else None
    if before is None or before["action"].users - before["action"].use_fake_user > 1:
        stash = transaction.own((before["action"] if before else action).copy())
        stash.name, stash.use_fake_user, stash[STASH_MARK] = f"{action.name} Original", False, FORMAT_VERSION
        empty = {"version": FORMAT_VERSION, "showing_original": False, "curves": "[]"}
        record = (before or empty) | {"action": stash}
    transaction.set_property(action, RECORD, record)


def show(actions: Iterable[Action], transaction: Transaction, *, original: bool) -> None:
    """Where the other version is showing, swap the keys of every changed curve with those in the stash."""
    for action in actions:
        if not has_original(action) or action.library or shows_original(action) == original:
            continue
        _ensure_private_stash(action, transaction)
        for pair in pairs_of(action):
            live, stashed = transaction.back_up(pair.curve), transaction.back_up(pair.stashed)
            stashed.write_to(pair.curve)
            live.write_to(pair.stashed)
        action[RECORD]["showing_original"] = original
        for channels in channels_with_ik(action):
            _silence_switches(channels, original)
            transaction.on_rollback(partial(_silence_switches, channels, not original))
        hidden_version = "Result" if original else "Original"
        transaction.set(action[RECORD]["action"], "name", f"{action.name} {hidden_version}")


def add_keys(
    channels: Channels, path: str, index: int, keys: Keyframes, changes: Transaction, record: bool = False
) -> FCurve:
    """Give keys to a curve that may be missing. With `record`, restoring takes level ones away again."""
    action, curve = channels.action, channels.find_curve(path, index)
    frames = changes.back_up(curve).times.tolist() if curve else []
    if not curve:
        curve = channels.ensure_curve(path, index, split_bone(path)[0])
        changes.on_rollback(partial(_remove_flat, channels, curve))
    keys.write_to(curve)
    if record:
        entry = {"slot": channels.handle, "path": path, "index": index, "frames": frames}
        changes.set_property(action, ADDED, json.dumps([*json.loads(action.get(ADDED, "[]")), entry]))
    return curve


def remove_added_keys(action: Action) -> None:
    """While the original is showing."""
    for entry, channels in product(json.loads(action.get(ADDED, "[]")), channels_in(action)):
        is_own = entry["slot"] in (None, channels.handle)
        curve = channels.find_curve(entry["path"], entry["index"]) if is_own else None
        if curve and len(set(values := Keyframes.of(curve).values)) == 1:
            if entry["frames"]:
                Keyframes.through(np.array(entry["frames"]), values[0], LINEAR).write_to(curve)
            else:
                _remove_flat(channels, curve)


def _remove_flat(channels: Channels, curve: FCurve) -> None:
    # Without its curve, a property would keep the value that it played last.
    for owner in Users().of(channels):
        if hasattr(vector := resolve(owner, curve.data_path), "__setitem__"):
            vector[curve.array_index] = curve.keyframe_points[0].co.y
    channels.remove_curve(curve)


def is_switch(curve: FCurve) -> bool:
    """Whether it turns a constraint of IK Feet on or off."""
    return f'.constraints["{OWN_CONSTRAINT}' in curve.data_path


def _silence_switches(channels: Channels, silent: bool) -> None:
    """The original plays without IK. A modifier holds each switch at zero, and leaves its keys alone."""
    for curve in filter(is_switch, channels.curves()):
        for modifier in [found for found in curve.modifiers if found.type == "LIMITS"]:
            curve.modifiers.remove(modifier)
        if silent:
            limits: Any = curve.modifiers.new("LIMITS")
            limits.use_max_y, limits.max_y = True, 0


def mark_ik(channels: Channels, *, can_restart: bool) -> None:
    """Record that the original has no IK and, if the result has no hand edits, how to tell later ones."""
    if has_original(channels.action):
        marks = channels.action[RECORD].get(IK, {})
        checksum = _checksum(channels) if can_restart else ""
        channels.action[RECORD][IK] = {**marks, str(channels.handle): checksum}


def channels_with_ik(action: Action) -> list[Channels]:
    """A file from before slots has no handles."""
    marks = action[RECORD].get(IK, {}) if has_original(action) else {}
    return [channels for channels in channels_in(action) if str(channels.handle) in marks or "None" in marks]


def is_ik_unedited(channels: Channels) -> bool:
    return channels.action.get(RECORD, {}).get(IK, {}).get(str(channels.handle)) == _checksum(channels)


def _checksum(channels: Channels) -> str:
    return str(sum(Keyframes.of(curve).checksum() for curve in channels.curves()))


@contextmanager
def hidden(actions: list[Action]) -> Iterator[None]:
    """For a while, the actions have no kept original, so that a run starts from their keys as they are."""
    with temporary_changes() as changes:
        for action in actions:
            changes.set_property(action, RECORD, None)
        yield


def plain_copy(slots: list[Channels]) -> list[Channels]:
    """Some slots of one action, in a copy that has no others, and that neither has a stash nor is one."""
    copy: Any = slots[0].action.copy()
    kept = [channels.in_copy(copy) for channels in slots]
    for other in (other for other in channels_in(copy) if other not in kept):
        copy.slots.remove(other.slot)
    for mark in (RECORD, STASH_MARK, ADDED):
        forget_property(copy, mark)
    return kept


def discard_hidden(actions: list[Action]) -> None:
    """Keep the version that is showing, and delete the other."""
    for action in actions:
        stash = action[RECORD]["action"]
        forget_property(action, RECORD)
        forget_property(action, ADDED)
        if not stash.users:
            bpy.data.actions.remove(stash)


def marks_of(channels: Channels, owner: str) -> list[Mark]:
    """A file from before slots has no handle, and its marks apply to any slot."""
    return [
        Mark(entry["kind"], owner, entry["bone"], entry["start"], entry["end"])
        for entry in _stored_marks(channels.action)
        if entry["slot"] in (None, channels.handle) or channels.handle is None
    ]


def add_marks(channels: Channels, marks: Iterable[Mark], transaction: Transaction) -> None:
    fields = "kind", "bone", "start", "end"
    added = [{"slot": channels.handle} | {name: getattr(mark, name) for name in fields} for mark in marks]
    store_marks(channels.action, _stored_marks(channels.action) + added, transaction)


def store_marks(action: Action, entries: list[dict], transaction: Transaction) -> None:
    text = json.dumps({"version": MARKS_VERSION, "marks": entries}) if entries else None
    transaction.set_property(action, MARKS, text)


def _stored_marks(action: Action) -> list[dict]:
    record = json.loads(action.get(MARKS, '{"version": 1, "marks": []}'))
    if record["version"] > MARKS_VERSION:
        raise CannotRun(f'"{action.name}" was corrected with a newer KeySpline; update the add-on')
    return record["marks"]
