"""Run a job from start to end, for operators and scripts alike."""

from bpy.types import Context

from ..core.patterns import Patterns
from ..core.progress import READING_SHARE, Work, finish, within
from ..core.report import Notes, Report
from ..core.settings import LoopSettings, Settings
from .bake_scope import parts_by_name, parts_in_scope
from .job import Job
from .loop_job import LoopJob, only_characters, only_playing
from .recall import Recall
from .scope import find_scope, refuse_drivers_editor, scope_by_name, selected_objects
from .transaction import Transaction
from .users import active_channels
from .visual import bake_visual

# A rough estimate of the share of reading that a visual bake takes, for the progress bar.
BAKING_SHARE = 0.8


def open_job(
    context: Context,
    settings: Settings,
    transaction: Transaction,
    patterns: Patterns | None = None,
    recall: Recall | None = None,
) -> Work[Job | LoopJob]:
    """Select and read. With `patterns`, names choose the curves instead of `settings.scope`."""
    notes, used_share = Notes(), 0.0
    if not patterns:
        refuse_drivers_editor(context, settings.scope)
    if settings.source == "VISUAL":
        parts = (
            parts_by_name(context.scene, patterns) if patterns else parts_in_scope(context, settings.scope)
        )
        if recall:
            recall.note_bake(list(filter(None, map(active_channels, selected_objects(context)))))
        baking = bake_visual(context.scene, parts, getattr(settings, "max_distance", 0.0), transaction, notes)
        scope, used_share = yield from within(baking, 0, BAKING_SHARE)
    else:
        scope = scope_by_name(patterns) if patterns else find_scope(context, settings.scope)
    if recall:
        recall.lend(scope)
    job: Job | LoopJob
    if isinstance(settings, LoopSettings):
        if patterns is None and settings.scope != "ALL_ACTIONS":
            scope = only_playing(scope)
        elif patterns and not patterns.objects:
            scope = only_characters(scope)
        job = LoopJob(scope, settings, transaction, notes)
    else:
        job = Job(scope, settings, transaction, notes, used_share)
    yield from within(job.read(), BAKING_SHARE if settings.source == "VISUAL" else 0, 1)
    return job


def work(
    context: Context, settings: Settings, patterns: Patterns | None = None, scale: float = 1.0
) -> Work[Report]:
    """All of a job, or none of it if it fails or is closed early."""
    transaction = Transaction()
    try:
        job = yield from within(open_job(context, settings, transaction, patterns), 0, READING_SHARE)
        report = yield from within(job.write(scale), READING_SHARE, 1)
        job.keep_originals()
    except BaseException:
        transaction.rollback()
        raise
    return report


def run(context: Context, settings: Settings, patterns: Patterns | None = None) -> Report:
    return finish(work(context, settings, patterns))
