"""Changes to Blender's data that can be taken back: for a failed run, or once the scene is sampled."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import bpy
from bpy.types import ID, FCurve, Object, Scene

from .keyframes import Keyframes
from .users import curves_on
from .versions import forget_property

Block = TypeVar("Block", bound=ID)


class Transaction:
    """As a context manager, it rolls back if the block raises."""

    def __init__(self) -> None:
        self._undo_steps: list[Callable[[], object]] = []

    def __enter__(self) -> "Transaction":
        return self

    def __exit__(self, error: type | None, *_: object) -> None:
        if error:
            self.rollback()

    def on_rollback(self, undo: Callable[[], object]) -> None:
        self._undo_steps.append(undo)

    def keep(self, holder: Any, *names: str) -> None:
        """A rollback gives these properties the values that they have now."""
        for name in names:
            value = getattr(holder, name)
            # Matrices, vectors and arrays are live views of the property.
            if hasattr(value, "__setitem__") and not isinstance(value, bpy.types.bpy_struct):
                value = value.copy() if hasattr(value, "freeze") else tuple(value)
            self.on_rollback(partial(setattr, holder, name, value))

    def set(self, holder: Any, name: str, value: Any) -> None:
        self.keep(holder, name)
        setattr(holder, name, value)

    def set_property(self, block: ID, name: str, value: str | dict | None) -> None:
        """A custom property. None removes it."""
        before = block.get(name)
        before = before.to_dict() if hasattr(before, "to_dict") else before
        self.on_rollback(lambda: block.pop(name, None) if before is None else block.__setitem__(name, before))
        forget_property(block, name)
        if value is not None:
            block[name] = value

    def back_up(self, curve: FCurve) -> Keyframes:
        """Its keys as they are now, which a rollback puts back."""
        keys = Keyframes.of(curve).detached()
        self.on_rollback(partial(keys.write_to, curve))
        return keys

    def nested(self) -> "Transaction":
        """One that can be rolled back alone, and is with this one."""
        inner = Transaction()
        self.on_rollback(inner.rollback)
        return inner

    def own(self, block: Block) -> Block:
        """A new data-block, which a rollback removes."""
        self.on_rollback(partial(bpy.data.batch_remove, [block]))
        return block

    def rollback(self) -> None:
        while self._undo_steps:
            self._undo_steps.pop()()


def go_to(scene: Scene, time: float) -> None:
    scene.frame_set(int(time // 1), subframe=time % 1)


@contextmanager
def temporary_changes(scene: Scene | None = None) -> Iterator[Transaction]:
    """What is done through the transaction is undone on leaving, and the scene's playhead is put back."""
    changes = Transaction()
    if scene:
        changes.on_rollback(partial(scene.frame_set, scene.frame_current, subframe=scene.frame_subframe))
    try:
        yield changes
    finally:
        changes.rollback()


@contextmanager
def at_first_frame() -> Iterator[None]:
    """So that whatever is read only once does not depend on where the user left the playhead."""
    with temporary_changes(scene := bpy.context.scene):
        scene.frame_set(scene.frame_start)
        yield


@contextmanager
def playing(objects: Iterable[Object], *, simulate: bool = False) -> Iterator[Transaction]:
    """Play in the time of the keys, and evaluate the objects even if disabled, excluded or in Rest Position.

    Rigid bodies that are not baked stop unless `simulate`, as they need every frame in order.
    """
    with temporary_changes(scene := bpy.context.scene) as changes:
        if stretch_of(scene) != 1:
            changes.set(scene.render, "frame_map_new", scene.render.frame_map_old)
        world = scene.rigidbody_world
        if world and world.enabled and not world.point_cache.is_baked and not simulate:
            changes.set(world, "enabled", False)
        for obj in objects:
            keep_enabled(obj, changes)
            data: Any = obj.data
            if obj.pose and data.pose_position != "POSE":
                changes.set(data, "pose_position", "POSE")
            # The scene's own collection can be neither excluded nor disabled.
            if scene.collection not in obj.users_collection and not obj.visible_get():
                scene.collection.objects.link(obj)
                changes.on_rollback(partial(scene.collection.objects.unlink, obj))
        yield changes


def stretch_of(scene: Scene) -> float:
    """The frames of the keys that pass in one frame of the scene."""
    return scene.render.frame_map_old / scene.render.frame_map_new


def keep_enabled(obj: Object, changes: Transaction) -> None:
    for curve in curves_on(obj, "hide_viewport"):
        changes.set(curve, "mute", True)
    if obj.hide_viewport:
        changes.set(obj, "hide_viewport", False)
