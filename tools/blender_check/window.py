"""A user's hands and eyes. Steps are generators, and Blender handles its events at each yield."""

import json
import os
import subprocess
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import bpy
import numpy as np

Steps = Iterator[None]
TICK = 0.02  # seconds
PATIENCE = 90
# Less than the height of a button, in pixels.
SCAN_STEP = 14


def play(steps: Steps, passed: Path) -> None:
    def tick() -> float | None:
        try:
            next(steps)
        except StopIteration:
            passed.touch()
            bpy.ops.wm.quit_blender()
            return None
        except Exception:
            traceback.print_exc()
            sys.stderr.flush()
            try:
                list(screenshot(passed.with_name("guide-failure.png")))
            finally:
                os._exit(1)
        return TICK

    bpy.context.preferences.view.show_tooltips = False
    bpy.context.preferences.view.smooth_view = 0
    bpy.app.timers.register(tick, first_interval=1, persistent=True)


def window() -> Any:
    return bpy.context.window_manager.windows[0]


def editor() -> Any:
    return max(window().screen.areas, key=lambda area: area.width * area.height)


def region(kind: str = "WINDOW") -> Any:
    return next(each for each in editor().regions if each.type == kind)


def inside(kind: str = "WINDOW") -> Any:
    return bpy.context.temp_override(window=window(), area=editor(), region=region(kind))


def is_busy() -> bool:
    return any(each.bl_idname.startswith("KEYSPLINE") for each in window().modal_operators)


def wait(ticks: int = 3) -> Steps:
    for _ in range(ticks):
        yield


def wait_until(condition: Callable[[], object], what: str) -> Steps:
    deadline = time.monotonic() + PATIENCE
    yield from wait()
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"Waited in vain for {what}")
        yield
    yield from wait()


def wait_for_work() -> Steps:
    return wait_until(lambda: not is_busy(), "the operator to end")


class Hands:
    def __init__(self) -> None:
        self.x = self.y = 0

    def move(self, x: float, y: float, **modifiers: bool) -> Steps:
        self.x, self.y = int(x), int(y)
        window().event_simulate("MOUSEMOVE", "NOTHING", x=self.x, y=self.y, **modifiers)
        yield from wait(2)

    def move_into(self, kind: str = "WINDOW", across: float = 0.4, up: float = 0.6) -> Steps:
        target = region(kind)
        return self.move(target.x + across * target.width, target.y + up * target.height)

    def press(self, key: str, **modifiers: Any) -> Steps:
        for value in ("PRESS",) if key.startswith("WHEEL") else ("PRESS", "RELEASE"):
            window().event_simulate(key, value, x=self.x, y=self.y, **modifiers)
            modifiers.pop("unicode", None)
            yield from wait(2)

    def hover(self, kind: str, name: str, across: float = 0.7) -> Steps:
        """Go down a region until the property or the operator of that name is under the pointer."""
        target, seen = region(kind), set()
        for y in range(target.y + target.height - SCAN_STEP, target.y, -SCAN_STEP):
            yield from self.move(target.x + across * target.width, y)
            if name in (hovered := _hovered(kind)):
                return
            seen.add(hovered)
        raise LookupError(f"There is no {name} in the {kind} region, only {sorted(seen)}")

    def click(self, kind: str, name: str, across: float = 0.7) -> Steps:
        yield from self.hover(kind, name, across)
        yield from self.press("LEFTMOUSE")

    def type_into(self, kind: str, name: str, text: str) -> Steps:
        yield from self.click(kind, name)
        yield from self.type(text)

    def type(self, text: str, confirm: bool = True) -> Steps:
        for letter in text:
            yield from self.press("A", unicode=letter)
        if confirm:
            yield from self.press("RET")

    def open_menu(self, menu: str, from_end: int) -> Steps:
        """Open a menu, and go to an entry, counted from its end."""
        yield from self.move_into()
        with inside():
            bpy.ops.wm.call_menu(name=menu)
        yield from wait()
        # A menu opens with the pointer on the entry that was last used; Page Down goes to its end.
        yield from self.press("PAGE_DOWN")
        for _ in range(from_end - 1):
            yield from self.press("UP_ARROW")

    def choose(self, menu: str, from_end: int) -> Steps:
        yield from self.open_menu(menu, from_end)
        yield from self.press("RET")


def _hovered(kind: str) -> str:
    with inside(kind):
        if hovered := bpy.context.property:
            return hovered[1]
        if bpy.ops.ui.copy_python_command_button.poll():  # type: ignore[call-arg]
            bpy.ops.ui.copy_python_command_button()
            return bpy.context.window_manager.clipboard.partition("(")[0] + "("
    return ""


def capture(path: Path) -> np.ndarray:
    """Save the window's picture. Gives its colours (rows from the bottom, columns, 3)."""
    with inside():
        bpy.ops.screen.screenshot(filepath=str(path))
    if not _read(path).any():
        # Blender cannot read its window back from a virtual X server. ImageMagick can.
        x, y, width, height = window().x, window().y, window().width, window().height
        crop = ["-gravity", "SouthWest", "-crop", f"{width}x{height}+{x}+{y}", "+repage"]
        subprocess.run(
            ["import", "-silent", "-window", "root", *crop, str(path)], check=True, timeout=PATIENCE
        )
    return _read(path)


def _read(path: Path) -> np.ndarray:
    image: Any = bpy.data.images.load(str(path))
    pixels = np.empty((image.size[1], image.size[0], 4), np.float32)
    image.pixels.foreach_get(pixels.ravel())
    bpy.data.images.remove(image)
    return pixels[..., :3]


def screenshot(path: Path, part: Any = None) -> Steps:
    """Of the window, with the box to crop it to: that of an area or a region."""
    yield from wait()
    height, width, _ = capture(path).shape
    top = max(area.y + area.height for area in window().screen.areas)
    box = [0, height - top, width, height]
    if part:
        box = [part.x, height - part.y - part.height, part.x + part.width, height - part.y]
    path.with_suffix(".json").write_text(json.dumps(box), encoding="utf-8")


def open_sidebar() -> Steps:
    editor().spaces.active.show_region_ui = True
    yield from wait(15)
    region("UI").active_panel_category = "KeySpline"
    editor().tag_redraw()
    yield from wait()
