"""Run a job from start to end, for operators and scripts alike."""

import bpy
import numpy as np
from bpy.types import Context

from ...core.base.checks import CannotRun
from ...core.base.progress import READING_SHARE, Work, within
from ...core.base.report import Notes, Report
from ...core.base.settings import CleanSettings, LoopSettings, Settings
from ...core.base.take import ABSENT, Patterns
from ...core.jobs.feet.floor import root_nodes
from ...core.jobs.feet.locking import find_placement, foot_paths
from ..curves import originals
from ..curves.keyframes import LINEAR, Keyframes
from ..curves.paths import join_bone, rotation_name
from ..curves.scope import Scope, find_scope, scope_by_name, selected_objects
from ..curves.transaction import Transaction
from ..curves.users import active_channels
from ..rig.reading import SceneTake
from .ik_job import IkJob
from .job import Job
from .loop_job import LoopJob, loop_scope
from .source_keys import SourceKeys
from .visual_bake import bake_visual, parts_by_name, parts_in_scope

# A rough estimate of the share of reading that a visual bake takes, for the progress bar.
BAKING_SHARE = 0.8


def open_job(
    context: Context,
    settings: Settings,
    transaction: Transaction,
    patterns: Patterns | None = None,
    source_keys: SourceKeys | None = None,
    scope: Scope | None = None,
) -> Work[Job]:
    """Select and read. `patterns` or a `scope` choose the curves in place of `settings.scope`."""
    notes, used_share = Notes(), 0.0
    is_in_editor = not patterns and settings.scope in ("AUTO", "SELECTED_KEYS") and context.area
    if is_in_editor and context.area.ui_type == "DRIVERS":
        raise CannotRun("This editor shows drivers, which KeySpline leaves alone. Use the Graph Editor")
    if settings.source == "VISUAL":
        scene = context.scene
        parts = parts_by_name(scene, patterns) if patterns else parts_in_scope(context, settings.scope)
        if source_keys:
            source_keys.note_bake(list(filter(None, map(active_channels, selected_objects(context)))))
        baking = bake_visual(scene, parts, getattr(settings, "max_distance", 0.0), transaction, notes)
        scope, used_share = yield from within(baking, 0, BAKING_SHARE)
    elif scope is None:
        scope = scope_by_name(patterns) if patterns else find_scope(context, settings.scope)
    if source_keys:
        source_keys.stash(scope)
    kind = IkJob if getattr(settings, "ik_feet", False) else Job
    if isinstance(settings, LoopSettings):
        kind, scope = LoopJob, loop_scope(scope, settings, patterns)
    job = kind(scope, settings, transaction, notes)
    yield from within(job.read(), BAKING_SHARE if settings.source == "VISUAL" else 0, 1)
    if sum(_give_root_curves(take, settings, scope, transaction) for take in job.takes):
        job = kind(scope, settings, transaction, notes)
        yield from within(job.read(), 1, 1)
        notes.remarks = list(dict.fromkeys(notes.remarks))
    job.used_share = used_share
    return job


def _give_root_curves(entry: SceneTake, settings: Settings, scope: Scope, changes: Transaction) -> bool:
    """Dense keys for the root's curves that are missing or level, so that the job can move the whole body."""
    if not (isinstance(settings, CleanSettings) and (settings.floor or settings.rebuild_travel)):
        return False
    take, sources = entry.problem.prepared.raw, entry.sources
    paths = foot_paths(take, entry.problem.rig)
    if not paths or not all(part.whole for curve in take.curves for part in curve.ranges):
        return False
    times, lacking = take.times[np.unique(paths.samples)], []
    for node in (paths.body.rig.nodes[index] for index in root_nodes(paths.body)):
        owner, location, rotation = node.place.owner, node.transform.location, node.transform.rotation
        of_owner = [sources[row] for row, prop in take.property_of.items() if prop.place.owner == owner]
        # A bone without curves can only be chosen with its whole action.
        chosen = [sources[row] for row in node.rows] or of_owner
        moved = {"location": location} | ({rotation_name(rotation.kind): rotation} if settings.floor else {})
        for name, prop in moved.items() if chosen and all(source.editable for source in chosen) else ():
            for index, (row, values) in enumerate(zip(prop.rows, prop.gather(take.values), strict=True)):
                if row == ABSENT or (sources[row].key_count < len(times) and not np.ptp(values)):
                    lacking.append((of_owner[0].channels, join_bone(node.place.bone, name), index, values[0]))
    if not lacking or find_placement(paths, settings) is None:
        return False
    for channels, path, index, value in lacking:
        record = settings.keep_original or originals.has_original(channels.action)
        keys = Keyframes.through(times, value, LINEAR)
        scope.curves[channels].add(originals.add_keys(channels, path, index, keys, changes, record))
    return True


def work(settings: Settings, patterns: Patterns | None = None, scale: float = 1.0) -> Work[Report]:
    """All of a job, or none of it if it fails or is closed early."""
    with Transaction() as transaction:
        job = yield from within(open_job(bpy.context, settings, transaction, patterns), 0, READING_SHARE)
        report = yield from within(job.run(scale), READING_SHARE, 1)
        job.keep_originals()
    return report
