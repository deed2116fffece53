"""Changes to Blender's data that can be taken back: for a failed run, or once the scene is sampled."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import bpy
from bpy.types import Object, Scene

from .users import curves_on


class Transaction:
    def __init__(self) -> None:
        self._undo_steps: list[Callable[[], object]] = []

    def on_rollback(self, undo: Callable[[], object]) -> None:
        self._undo_steps.append(undo)

    def set(self, holder: Any, name: str, value: Any) -> None:
        previous = getattr(holder, name)
        # Matrices, vectors and arrays are live views of the property.
        if hasattr(previous, "freeze"):
            previous = previous.copy()
        elif isinstance(value, tuple):
            previous = tuple(previous)
        self.on_rollback(lambda: setattr(holder, name, previous))
        setattr(holder, name, value)

    def rollback(self) -> None:
        while self._undo_steps:
            self._undo_steps.pop()()


def go_to(scene: Scene, time: float) -> None:
    scene.frame_set(int(time // 1), subframe=time % 1)


@contextmanager
def temporary_changes(scene: Scene) -> Iterator[Transaction]:
    """What is done through the transaction is undone on leaving, and the playhead is put back."""
    frame, subframe, changes = scene.frame_current, scene.frame_subframe, Transaction()
    try:
        yield changes
    finally:
        changes.rollback()
        scene.frame_set(frame, subframe=subframe)


@contextmanager
def at_first_frame(scene: Scene) -> Iterator[None]:
    """So that whatever is read only once does not depend on where the user left the playhead."""
    with temporary_changes(scene):
        scene.frame_set(scene.frame_start)
        yield


@contextmanager
def playing(scene: Scene, objects: Iterable[Object]) -> Iterator[None]:
    """Inside this, frames can be played in any order, in the time of the keys, and show the objects."""
    with temporary_changes(scene) as changes:
        stop_time_stretching(scene, changes)
        stop_simulation(scene, changes)
        reveal(scene, objects, changes)
        yield


def stretch_of(scene: Scene) -> float:
    """The frames of the keys that pass in one frame of the scene."""
    return scene.render.frame_map_old / scene.render.frame_map_new


def stop_time_stretching(scene: Scene, changes: Transaction) -> None:
    """Scene frames are then the frames of the keys."""
    if scene.render.frame_map_new != scene.render.frame_map_old:
        changes.set(scene.render, "frame_map_new", scene.render.frame_map_old)


def stop_simulation(scene: Scene, changes: Transaction) -> None:
    """Rigid bodies that are not baked give no repeatable result when frames are skipped."""
    world = scene.rigidbody_world
    if world and world.enabled and not world.point_cache.is_baked:
        changes.set(world, "enabled", False)


def reveal(scene: Scene, objects: Iterable[Object], changes: Transaction) -> None:
    """Have Blender evaluate objects that are disabled, excluded or in Rest Position, on every frame."""
    for obj in objects:
        keep_enabled(obj, changes)
        data: Any = obj.data
        if obj.pose and data.pose_position != "POSE":
            changes.set(data, "pose_position", "POSE")
        # The scene's own collection can be neither excluded nor disabled.
        if scene.collection not in obj.users_collection and not _is_always_visible(scene, obj):
            scene.collection.objects.link(obj)
            changes.on_rollback(lambda obj=obj: scene.collection.objects.unlink(obj))  # type: ignore[misc]


def keep_enabled(obj: Object, changes: Transaction) -> None:
    for curve in curves_on(obj, "hide_viewport"):
        changes.set(curve, "mute", True)
    if obj.hide_viewport:
        changes.set(obj, "hide_viewport", False)


def _is_always_visible(scene: Scene, obj: Object) -> bool:
    return scene == bpy.context.scene and obj.visible_get()
