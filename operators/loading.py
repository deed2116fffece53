"""Load SciPy and the solver a module at a time, so that a window can say what it waits for."""

import sys
from contextlib import suppress
from importlib import import_module
from importlib.util import resolve_name

import bpy

from ..core.base.checks import CannotRun
from ..core.base.progress import Work, finish

NO_SCIPY = (
    "KeySpline needs SciPy, which could not be loaded ({error}). Install the KeySpline zip that is made "
    "for this system with Preferences > Get Extensions > Install from Disk, then restart Blender"
)
SCIPY = [f"scipy.{name}" for name in ("linalg", "sparse", "special", "spatial", "optimize", "interpolate")]
SOLVER = [resolve_name(name, __package__) for name in ("..core.jobs.pipeline", "..animation.run.session")]

_loading: list[Work[None]] = []


def is_loaded() -> bool:
    return SOLVER[-1] in sys.modules


def load_solver() -> Work[None]:
    """The first time, it yields before each module."""
    for name in SCIPY + SOLVER:
        if not is_loaded():
            yield 0.0
        try:
            import_module(name)
        # A wheel for another NumPy or processor raises one of the last two.
        except (ImportError, ValueError, OSError) as error:
            raise CannotRun(NO_SCIPY.format(error=str(error).strip().partition("\n")[0])) from error


def load_in_background() -> bool:
    """Whether the solver is loaded. If not, a timer loads it, and Blender stays alive between the modules."""
    if bpy.app.background:
        with suppress(CannotRun):
            finish(load_solver())
    elif not is_loaded() and not _loading:
        _loading.append(load_solver())
        bpy.app.timers.register(_load_next, persistent=True)
    return is_loaded()


def stop_loading() -> None:
    if bpy.app.timers.is_registered(_load_next):
        bpy.app.timers.unregister(_load_next)
    _loading.clear()


def _load_next() -> float | None:
    try:
        next(_loading[0])
    # The first run reports a missing SciPy.
    except (StopIteration, CannotRun):
        for window in bpy.context.window_manager.windows:
            for area in window.screen.areas:
                area.tag_redraw()
        return None
    return 0.02
