"""Write drafts of a job's result while a slider moves, for the curves in view first."""

import numpy as np
from bpy.types import FCurve

from ..core.drafts import Draft, Draftable
from ..core.progress import Work
from .job import Job


class Drafting:
    def __init__(self, job: Job, in_view: set[FCurve]) -> None:
        """With no curve in view, as in the 3D Viewport, all count as in view."""
        self._job = job
        self._drafts = {take: Draft(take.problem) for take in job.takes}
        self._in_view = {
            take: np.array([source.curve in in_view or not in_view for source in take.sources])
            for take in job.takes
        }

    def prepare(self, settings: Draftable) -> Work[None]:
        for draft in self._drafts.values():
            yield from draft.prepare(settings)

    def write(self, settings: Draftable, scale: float, *, in_view: bool) -> None:
        for take, draft in self._drafts.items():
            if (wanted := self._in_view[take] == in_view).any():
                self._job.write_unchecked(take, draft.edits(settings, scale, wanted))

    def learn(self, settings: Draftable, scale: float) -> None:
        """From the real result, which the curves now hold."""
        for take, draft in self._drafts.items():
            # A draft has two keys where a flat curve really gets one.
            keys = sum(
                max(len(source.curve.keyframe_points), 2) - source.key_count + source.keys_in_scope
                for source in take.sources
                if source.editable
            )
            draft.learn(settings, scale, keys)
