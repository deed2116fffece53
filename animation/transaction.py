"""All or nothing: every change to Blender's data registers how it is taken back."""

from collections.abc import Callable
from typing import Any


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
