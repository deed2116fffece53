"""Every run on a random scene either keeps its promise or changes nothing.

KEYSPLINE_SEEDS=1000:5000,7123 runs other seeds. The single ones of the default have found faults.
"""

import contextlib
import os

import bpy
import numpy as np
import pytest

from keyspline.core.base.checks import CannotRun
from support import scenes
from support.random_scenes import LAST_FRAME, RandomScene
from support.running import report_of

CHOSEN = os.environ.get("KEYSPLINE_SEEDS", "0:20,1029,10110,10278")
SPANS = [[*map(int, span.split(":"))] for span in CHOSEN.split(",")]
SEEDS = [seed for span in SPANS for seed in (range(*span) if span[1:] else span)]
FRAMES = range(1, LAST_FRAME + 1)
# Of the size of a value: float32 rounding in Blender's evaluation.
ROUNDING = 5e-6


def state():
    """All that a run can change."""
    found = [(action.name, scenes.snapshot(scenes.curves_in(action))) for action in bpy.data.actions]
    for obj in bpy.data.objects:
        data = obj.animation_data
        tracks = [(track.mute, track.is_solo) for track in data.nla_tracks]
        found.append(
            (obj.parent, data.action, data.action_blend_type, tracks, [d.mute for d in data.drivers])
        )
    return found


def shown(objects):
    """On every frame: the points in the world, and the location and rotation channels."""
    holders = [holder for obj in objects for holder in (obj, *(obj.pose.bones if obj.pose else ()))]
    points, locations, turns = [], [], []
    playhead = bpy.context.scene.frame_current
    # On a jump in time, a keyed rotation mode converts the rotation once.
    bpy.context.scene.frame_set(FRAMES[0])
    for frame in FRAMES:
        bpy.context.scene.frame_set(frame)
        points.append(np.concatenate([scenes.world_points(obj) for obj in objects]))
        locations.append([holder.location[:] for holder in holders])
        turns.append([np.array(scenes.rotation_of(holder)) for holder in holders])
    bpy.context.scene.frame_set(playhead)
    return np.array(points), np.array(locations), np.array(turns)


def assert_within(before, after, limit):
    assert scenes.distances(before, after).max() <= limit + ROUNDING * max(1, np.abs(before).max())


def plays_between_frames(obj):
    strips = [strip for track in obj.animation_data.nla_tracks for strip in track.strips]
    curves = [curve for action in bpy.data.actions for curve in scenes.curves_in(action)]
    return any(
        strip.scale != 1 or (strip.use_reverse and strip.action_frame_end % 1) for strip in strips
    ) or any(curve.modifiers and curve.range()[1] % 1 for curve in curves)


def choose_run(scene):
    name = scene.pick(*["simplify"] * 6, "fit_bspline", "interpolate", "clean", "make_editable")
    settings = {"scope": scene.pick("SELECTED_OBJECTS", "ALL_ACTIONS"), "keep_original": scene.chance(0.2)}
    if name == "interpolate":
        settings["keep"] = "EVERY_NTH"
    if name == "simplify":
        settings |= {
            "measure": scene.pick("WORLD", "WORLD", "WORLD", "TRANSFORM"),
            "max_distance": scene.pick(0.002, 0.02),
            "max_angle": 0.01,
            "key_times": scene.pick("PROPERTY", "PROPERTY", "CURVE", "POSE"),
            "handles": scene.pick("SMOOTH", "SMOOTH", "FREE", "AUTO"),
        }
        if settings["measure"] == "WORLD":
            settings["source"] = scene.pick("CURVES", "CURVES", "VISUAL")
    return name, settings


@contextlib.contextmanager
def hidden_or_resting(scene, settings):
    """Sometimes, Blender does not evaluate an object during the run. It must be left in that state."""
    obj = scene.pick(*scene.objects)
    holder, name, off, on = obj, "hide_viewport", True, False
    if obj.pose and scene.chance(0.5):
        holder, name, off, on = obj.data, "pose_position", "REST", "POSE"
    state = off if settings["scope"] == "ALL_ACTIONS" and scene.chance(0.3) else on
    setattr(holder, name, state)
    try:
        yield
    finally:
        assert getattr(holder, name) == state
        setattr(holder, name, on)


@contextlib.contextmanager
def some_keys_selected(scene, settings):
    """Sometimes, the run is on a span of keys. Outside it no curve moves, even once it is recalculated."""
    if settings.get("source") == "VISUAL" or not scene.chance(0.2):
        yield
        return
    settings["scope"], first, last = "SELECTED_KEYS", scene.pick(1, 8), 28
    curves = [curve for action in bpy.data.actions for curve in scenes.curves_in(action)]
    for point in (point for curve in curves for point in curve.keyframe_points):
        point.select_control_point = first <= point.co.x <= last
    frames = np.r_[1:first, last + 1 : 32]
    before = scenes.sample(curves, frames)
    yield
    for curve in curves:
        curve.update()
    assert np.abs(scenes.sample(curves, frames) - before).max() < 1e-4


@pytest.mark.parametrize("seed", SEEDS)
def test_a_run_holds_its_bound_or_changes_nothing(seed):
    scene = RandomScene(seed)
    name, settings = choose_run(scene)
    scenes.select_only(scene.pick(*scene.objects), *(obj for obj in scene.objects if scene.chance(0.5)))
    playhead, (points, locations, turns) = bpy.context.scene.frame_current, shown(scene.objects)
    is_world = settings.get("measure") == "WORLD"
    if is_world and settings["source"] == "CURVES" and settings["keep_original"]:
        # An earlier run on other objects, whose errors count too.
        chosen = bpy.context.selected_objects
        scenes.select_only(scene.pick(*scene.objects))
        with contextlib.suppress(CannotRun):
            report_of(name, **settings | {"scope": "SELECTED_OBJECTS"})
        scenes.select_only(*chosen)
        unchanged = shown(scene.objects)[0]
    else:
        unchanged = points
    with some_keys_selected(scene, settings), hidden_or_resting(scene, settings):
        stored, report = state(), None
        with contextlib.suppress(CannotRun):
            report = report_of(name, **settings)
        assert report or state() == stored
    assert bpy.context.scene.frame_current == playhead
    new_points, new_locations, new_turns = shown(scene.objects)

    if report is None:
        assert_within(unchanged, new_points, 0)
        return
    largest = {"DISTANCE": 0, "ANGLE": 0} | {error.kind: error.largest for error in report.errors}
    # The one exception: the report says that a strip shows the curves between their frames, and by how much.
    is_excused = any("between frames" in note or "earlier run" in note for note in report.notes)
    assert not is_excused or any(map(plays_between_frames, scene.objects))
    if name in ("clean", "make_editable"):
        assert_within(points, new_points, 1.001 * largest["DISTANCE"])
        assert name != "clean" or report.keys_after == report.keys_before
        return
    if is_world:
        limit = settings["max_distance"]
        assert_within(points, new_points, max(limit, 1.001 * largest["DISTANCE"]) if is_excused else limit)
        return
    # A driven location is not a curve of the run, and may amplify the error of one.
    driven = any(obj.animation_data.drivers for obj in scene.objects)
    assert_within(locations, locations if driven else new_locations, 1.001 * largest["DISTANCE"])
    assert scenes.angles(turns, new_turns).max() <= 1.001 * largest["ANGLE"] + 1e-4
    if name == "simplify" and not is_excused:
        assert largest["DISTANCE"] <= settings["max_distance"]
        assert largest["ANGLE"] <= settings["max_angle"]
