"""One run of a fitting operator, done a slice at a time so that a window stays alive."""

import time
from dataclasses import replace
from typing import Any

from bpy.types import Context

from ..animation.curves.scope import Scope
from ..animation.curves.transaction import Transaction
from ..animation.run.review import review_of
from ..animation.run.source_keys import ON_TOP, SourceKeys
from ..core.base.progress import READING_SHARE, Work, within
from ..core.base.settings import Settings
from ..core.jobs.table import method_for
from .loading import load_solver
from .results import Recipe, Result


class Run:
    """Reads once, then fits again whenever `settings` or `scale` has changed, until `commit` or `cancel`.

    Of the settings, only an amount may change, which reading does not depend on.
    """

    def __init__(
        self,
        context: Context,
        settings: Settings,
        scale: float = 1.0,
        *,
        by_hand: bool = False,
        drafts: bool = False,
        suits: bool = False,
        scope: Scope | None = None,
    ) -> None:
        """A run `by_hand`, unlike a script's, starts from the remembered take and is reviewed.

        With `drafts`, rough keys are shown before each fit. With `suits`, a spline's size goes by the take.
        A `scope` takes the place of the selection.
        """
        self.settings, self.scope = settings, scope
        self.scale = scale  # multiplies every bound
        self.progress = 0.0
        self.result: Result | None = None
        self.shown = 0  # counts the drafts and results that were written
        self.is_drafted = False  # all curves hold a draft of what is wanted, and the fit has not begun
        self._drafts, self._suits, self._by_hand = drafts, suits, by_hand
        self.transaction = Transaction()
        self._source_keys: SourceKeys | None = None
        self._job: Any = None
        self._aim: tuple[Settings, float] | None = None  # of the latest fit, finished or not
        self._work: Work[None] | None = self._read(context)

    @property
    def is_settled(self) -> bool:
        return self._work is None and not self.is_outdated

    @property
    def is_outdated(self) -> bool:
        return self._aim != (self.settings, self.scale)

    @property
    def is_read(self) -> bool:
        return self._job is not None

    @property
    def distance_bound(self) -> float | None:
        """What Max Distance is at a scale of one, once the take is read."""
        return self._job.distance_bound() if self._job else None

    def advance(self, seconds: float) -> None:
        """Do one step, and more until the time is up or there are new keys. A failure cancels the run."""
        deadline, shown = time.monotonic() + seconds, self.shown
        try:
            while not self.is_settled:
                if self.is_outdated and (self._aim or not self._work):
                    self._start_fit()
                self._step()
                if time.monotonic() >= deadline or self.shown != shown:
                    break
        except BaseException:
            self.cancel()
            raise

    def commit(self) -> Result:
        """Do what is left, and keep it."""
        self._drafts = False
        while not self.is_settled:
            self.advance(float("inf"))
        assert self.result
        try:
            if self._by_hand and not self.result.report.cycles:
                self.result = replace(self.result, review=review_of(self._job, self.result.report))
            if self._source_keys or self.settings.keep_original:
                recipe = Recipe(
                    replace(self.settings, source="CURVES"),
                    set(self.result.ghosts),
                    self._job.scope.selected_keys_only,
                )
                self.result = replace(self.result, recipe=recipe)
            self._job.keep_originals()
            if self._source_keys:
                self._source_keys.settle(self._job.written(), keep_original=self.settings.keep_original)
        except BaseException:
            self.cancel()
            raise
        self.transaction = Transaction()
        return self.result

    def cancel(self) -> None:
        """Put everything back exactly."""
        if self._work:
            self._work.close()
        self.transaction.rollback()

    def _step(self) -> None:
        assert self._work
        try:
            # A search can revise its estimate, but a bar should not go back.
            self.progress = max(self.progress, next(self._work))
        except StopIteration:
            self._work = None

    def _start_fit(self) -> None:
        """Work on an outdated amount is dropped."""
        if self._work:
            self._work.close()
        self.progress = 0.0 if self._aim else READING_SHARE
        self._aim, self.is_drafted = (self.settings, self.scale), False
        self._work = within(self._fit(*self._aim), self.progress, 1)

    def _read(self, context: Context) -> Work[None]:
        yield from load_solver()
        # Imported here, so that enabling the add-on does not load SciPy.
        from ..animation.run.session import open_job
        from ..core.jobs.splines import suited

        self._visible = {curve for curve in getattr(context, "visible_fcurves", None) or () if not curve.hide}
        method = method_for(self.settings)
        if self._by_hand and (self._suits or method.from_take):
            self._source_keys = SourceKeys(self.transaction, cleans=method.keeps_key_times)
        opening = open_job(
            context, self.settings, self.transaction, source_keys=self._source_keys, scope=self.scope
        )
        self._job = job = yield from within(opening, 0, READING_SHARE)
        if self._suits:
            self.settings = suited(self.settings, [take.problem for take in job.takes])  # type: ignore[arg-type]
        if self._drafts:
            yield from job.prepare_drafts()

    def _fit(self, settings: Settings, scale: float) -> Work[None]:
        self._job.change_amount(settings)
        if self._drafts:
            for in_view in (True, False):
                self._job.write_drafts(scale, self._visible, in_view)
                self.shown, self.is_drafted = self.shown + 1, not in_view
                yield 0.0
            self.is_drafted = False
        report = yield from self._job.run(scale)
        self._job.calibrate_drafts(scale)
        if self._source_keys and self._source_keys.is_on_top:
            report = replace(report, remarks=[ON_TOP, *report.remarks])
        self.result = Result(report, self._job.ghosts(scale))
        self.shown += 1
