"""One run of a fitting operator, done a slice at a time so that a window stays alive."""

import time
from importlib import import_module

from bpy.types import Context

from ..animation.transaction import Transaction
from ..core.checks import CannotRun
from ..core.progress import READING_SHARE, Work, within
from ..core.settings import Settings
from .results import Result

NO_SCIPY = (
    "KeySpline needs SciPy, which could not be loaded ({error}). Install the KeySpline zip that is made "
    "for this system with Preferences > Get Extensions > Install from Disk, then restart Blender"
)


class Run:
    """Reads once, then fits again whenever `scale` has changed. It ends with `commit` or `cancel`."""

    def __init__(self, context: Context, settings: Settings, scale: float = 1.0) -> None:
        self.scale = scale  # multiplies every bound, or the share of keys under a budget
        self.progress = 0.0
        self.result: Result | None = None
        self.shown_scale: float | None = None  # that of `result`, and of the keys
        self._transaction = Transaction()
        self._work: Work[None] | None = self._read_and_fit(context, settings)

    @property
    def is_settled(self) -> bool:
        return self._work is None and self.shown_scale == self.scale

    def advance(self, seconds: float) -> None:
        """Do one step, and more until the time is up or there is a new result. A failure cancels the run."""
        deadline = time.monotonic() + seconds
        try:
            while not self.is_settled:
                if not self._work:
                    self._work, self.progress = self._fit(), 0.0
                # A search can revise its estimate, but a bar should not go back.
                self.progress = max(self.progress, next(self._work))
                if time.monotonic() >= deadline:
                    break
        except StopIteration:
            self._work = None
        except BaseException:
            self.cancel()
            raise

    def commit(self) -> Result:
        """Do what is left, and keep it."""
        while not self.is_settled:
            self.advance(float("inf"))
        try:
            self._job.keep_originals()
        except BaseException:
            self.cancel()
            raise
        self._transaction = Transaction()
        assert self.result
        return self.result

    def cancel(self) -> None:
        """Put everything back exactly."""
        if self._work:
            self._work.close()
        self._transaction.rollback()

    def _read_and_fit(self, context: Context, settings: Settings) -> Work[None]:
        _require_scipy()
        # Imported here, so that enabling the add-on does not load SciPy.
        from ..animation.session import open_job

        self._job = yield from within(open_job(context, settings, self._transaction), 0, READING_SHARE)
        yield from within(self._fit(), READING_SHARE, 1)

    def _fit(self) -> Work[None]:
        scale = self.scale
        report = yield from self._job.write(scale)
        self.result = Result(report, self._job.ghosts(scale))
        self.shown_scale = scale


def _require_scipy() -> None:
    try:
        import_module("scipy.linalg")
    # A wheel for another NumPy or processor raises one of the last two.
    except (ImportError, ValueError, OSError) as error:
        raise CannotRun(NO_SCIPY.format(error=str(error).strip().partition("\n")[0])) from error
