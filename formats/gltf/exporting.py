"""Write a sparse .glb: Blender exports the scene at rest, and the animations are added here."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from ...animation import session
from ...animation.scope import Patterns
from ...core.progress import Work, within
from ...core.report import Error, Notes, Report
from ...core.settings import InterpolateSettings, Settings, SimplifySettings
from ...core.statistics import combine_contacts, combine_errors
from ..errors import FileError
from ..loading import call, cause_of, current_scene, frame_rate
from .checking import Samplers
from .clips import Clip, find_clips, scene_clip
from .document import Document
from .fitting import ExportScene, FittedClip, fit_take, is_chosen
from .nodes import GltfNode, find_nodes
from .samplers import STEP, TRANSLATION, Sampler
from .sampling import SampledClip, reveal, sample, stop_playing

# `interpolate` has to work on the file's own keys. Its result is then followed this closely.
_FOLLOW_CLOSELY = SimplifySettings(measure="TRANSFORM", max_angle=np.radians(0.05), max_percent=0.05)
# About the share of the time that playing the clips takes.
SAMPLED = 0.2


@dataclass(frozen=True)
class ClipResult:
    name: str
    duration: float  # seconds
    keys: int
    joints: Error


@dataclass(frozen=True)
class Export:
    report: Report
    clips: list[ClipResult]
    curves: list[dict[str, Any]]


def export_glb(
    path: Path, suffix: str, settings: Settings, patterns: Patterns, wants_curves: bool
) -> Work[Export]:
    """Replaces the current Blender file. `suffix` is that of the input."""
    notes, scene = Notes(), current_scene()
    clips = [scene_clip()] if settings.source == "VISUAL" else find_clips(suffix, notes)
    interpolated = None
    if isinstance(settings, InterpolateSettings) and settings.source == "CURVES" and clips:
        interpolated = session.run(bpy.context, settings, patterns)
        settings, patterns = _FOLLOW_CLOSELY, Patterns()
    if settings.source == "CURVES":
        stop_playing()
    document = _export_at_rest(path, notes)
    nodes = find_nodes(document)
    takes = yield from within(_sample_all(clips, nodes, notes), 0, SAMPLED)
    if takes and patterns != Patterns():
        moving = [(node, take) for take in takes for node, _ in _moving(take)]
        if not any(is_chosen(node, take, patterns) for node, take in moving):
            raise FileError("No curve matches the name patterns")
    origin = min([scene.frame_start, *(take.frames[0] for take in takes)])
    markers = [marker.frame for marker in scene.timeline_markers]
    export = ExportScene(nodes, origin, frame_rate(), markers, patterns, wants_curves)

    fits = []
    for number, take in enumerate(takes):
        start, end = (SAMPLED + (1 - SAMPLED) * done / len(takes) for done in (number, number + 1))
        fits.append((yield from within(fit_take(export, take, settings), start, end)))
    results = []
    animated = {target for fit in fits for target in fit.channels}
    for take, fit in zip(takes, fits, strict=True):
        channels = _completed(fit.channels, animated, take, export)
        document.json.setdefault("animations", []).append(_animation(take.name, channels, document))
        keys = sum(sampler.values.size for sampler in channels.values())
        results.append(ClipResult(take.name, float(np.ptp(take.frames)) / export.fps, keys, fit.joints))
    document.write_glb(path)

    report = _report(fits, sum(take.source_keys for take in takes), sum(clip.keys for clip in results), notes)
    if interpolated:
        all_notes = interpolated.notes + report.notes
        report = replace(interpolated, keys_after=report.keys_after, notes=all_notes)
    return Export(report, results, [curve for fit in fits for curve in fit.curves])


def _export_at_rest(path: Path, notes: Notes) -> Document:
    export = partial(
        call,
        bpy.ops.export_scene.gltf,
        filepath=str(path),
        export_format="GLB",
        export_animations=False,
        export_current_frame=True,
        export_cameras=True,
        export_lights=True,
        use_active_scene=True,
    )
    try:
        export()
    except RuntimeError as error:
        # The exporter fails on some materials, such as those whose linked node group is missing.
        try:
            export(export_materials="NONE")
        except RuntimeError:
            raise FileError(f"Blender cannot export it as glTF: {cause_of(error)}") from None
        notes.add(f"the materials were left out, because Blender cannot export them ({cause_of(error)})")
    return Document(path)


def _sample_all(clips: list[Clip], nodes: list[GltfNode], notes: Notes) -> Work[list[SampledClip]]:
    reveal(nodes)
    takes = []
    for number, clip in enumerate(clips):
        take = yield from within(sample(clip, nodes, notes), number / len(clips), (number + 1) / len(clips))
        if _moving(take) or any(
            node.place and node.movable and node.place.owner in take.owners for node in nodes
        ):
            takes.append(take)
        elif not clip.whole_scene:
            notes.add("left out, because they move nothing that is in the .glb", f'"{clip.name}"')
    if bpy.app.autoexec_fail and takes:
        notes.add("scripts in the file were not run, so drivers that need Python stand still")
    return takes


def _moving(take: SampledClip) -> list[tuple[GltfNode, str]]:
    return [
        (node, path) for node, pose in take.poses.items() for path, values in pose.items() if len(values) > 1
    ]


def _completed(
    fitted: Samplers, animated: set[tuple[GltfNode, str]], take: SampledClip, export: ExportScene
) -> Samplers:
    """Players leave alone what a clip does not mention, so it resets what its object's other clips move."""
    seconds, channels = export.seconds(take), dict(fitted)
    owned = [node for node in export.nodes if node.place and node.place.owner in take.owners]
    targets = [(node, path) for node in owned for path in node.rest if (node, path) in animated]
    if not targets and not channels:
        targets = [(node, TRANSLATION) for node in owned if node.movable][:1]
    for node, path in targets:
        channels.setdefault((node, path), Sampler(path, STEP, seconds[:1], node.rest[path]))
    if max(sampler.times[-1] for sampler in channels.values()) < seconds[-1]:
        # A clip lasts until its last key.
        target = min(channels, key=lambda target: len(channels[target].times))
        channels[target] = _held_until(channels[target], seconds[-1])
    return channels


def _held_until(sampler: Sampler, end: float) -> Sampler:
    tangents = sampler.tangents
    if tangents is not None:
        tangents = np.pad(tangents, ((0, 0), (0, 1), (0, 0)))
        tangents[1, -2] = 0
    values = np.concatenate([sampler.values, sampler.values[-1:]])
    return replace(sampler, times=np.append(sampler.times, end), values=values, tangents=tangents)


def _animation(name: str, channels: Samplers, document: Document) -> dict[str, Any]:
    return {
        "name": name,
        "samplers": [sampler.write(document) for sampler in channels.values()],
        "channels": [
            {"sampler": number, "target": {"node": node.index, "path": path}}
            for number, (node, path) in enumerate(channels)
        ],
    }


def _report(fits: list[FittedClip], keys_before: int, keys_after: int, notes: Notes) -> Report:
    """The largest error of each kind. A bounded distance is the one that was measured on the samplers."""
    reports = [report for fit in fits for report in fit.reports]
    errors = []
    for fit in fits:
        measured = [error for report in fit.reports for error in report.errors]
        if fit.joints.bound is not None:
            measured = [fit.joints, *(error for error in measured if error.quantity != fit.joints.quantity)]
        errors += measured
    lines = notes.lines() + list(dict.fromkeys(note for report in reports for note in report.notes))
    contacts = combine_contacts(report.contacts for report in reports)
    return Report(keys_before, keys_after, combine_errors(errors), contacts, lines)
