"""Make Loop and Lock Feet on seeded random walks and scenes: the promise holds, or nothing changes.

KEYSPLINE_SEEDS=100:400 runs other seeds.
"""

import contextlib
import os

import bpy
import numpy as np
import pytest

from keyspline.core.base.checks import CannotRun
from support import scenes
from support.gaits import BIPED, QUADRUPED, figure
from support.random_scenes import LAST_FRAME, RandomScene
from support.running import report_of

SPANS = [[*map(int, span.split(":"))] for span in os.environ.get("KEYSPLINE_SEEDS", "0:4,7,38").split(",")]
SEEDS = [seed for span in SPANS for seed in (range(*span) if span[1:] else span)]


class RandomWalk:
    """A gait of any rate, way, size and rig, whose true speed and contacts are known."""

    def __init__(self, seed, travels, ik_chance):
        self.random = random = np.random.default_rng(seed)
        stride, duty, self.period = self.pick((1.2, 0.6, 32), (0.8, 0.65, 40), (2.0, 0.27, 20))
        self.period *= random.uniform(0.8, 1.3)
        self.travel, self.scale = self.pick(*travels), self.pick(1, 1, 0.1, 30)
        carrier = self.pick("hips", "hips", "root", "object", "parent")
        self.walk = walk = figure(
            self.period,
            stride,
            duty,
            count=int(self.period * random.uniform(2.2, 4)),
            travel=self.travel,
            legs=self.pick(BIPED, BIPED, QUADRUPED),
            heading=random.uniform(-3, 3),
            carrier=carrier,
            ik=self.chance(ik_chance),
            mode=self.pick("XYZ", "QUATERNION"),
            uneven=self.pick(0, 0.02),
        )
        self.speed = self.scale * stride / self.period * 30
        top = walk.rig.parent or walk.rig
        top.parent = scenes.add_object("Stage")
        top.parent.scale, top.parent.location = [self.scale] * 3, random.uniform(-3, 3, 3) * self.scale
        walk.ground *= self.scale
        if self.chance(0.3):
            key = scenes.wobble(walk.frames, seed, size=0.6)
            walk.rig.pose.bones["head"].rotation_mode = "XYZ"
            scenes.key(walk.rig.pose.bones["head"], "rotation_euler", walk.frames, key)
        if self.chance(0.15):
            bpy.context.scene.collection.objects.link(walk.rig.copy())
        scenes.select_only(walk.rig)

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def chance(self, probability):
        return bool(self.random.random() < probability)


def stored():
    actions = [(action.name, scenes.snapshot(scenes.curves_in(action))) for action in bpy.data.actions]
    playing = [obj.animation_data and obj.animation_data.action for obj in bpy.data.objects]
    return actions, playing, bpy.context.scene.frame_start, bpy.context.scene.frame_end


def run_or_leave(name, **settings):
    before, report = stored(), None
    with contextlib.suppress(CannotRun):
        report = report_of(name, **settings)
    assert report or stored() == before
    return report


def shift_of(points, period, size):
    """Of paths (frames, points, 3) over two cycles, whose seam bends no more than the rest."""
    bends = np.linalg.norm(np.diff(points, 2, axis=0), axis=-1).max(axis=1)
    assert bends[period - 1] <= 1.5 * np.delete(bends, period - 1).max() + 1e-4 * size
    shifts = points[period:] - points[:-period]
    assert np.ptp(shifts, axis=0).max() < 1e-3 * size
    return shifts.mean(axis=0)


@pytest.mark.parametrize("seed", SEEDS)
def test_a_walk_loops_in_whole_strides_at_its_speed(seed):
    scene = RandomWalk(seed, travels=(1, 1, 0), ik_chance=0.15)
    walk = scene.walk
    if scene.chance(0.15):
        report_of("make_editable")
    settings = {
        name: scene.chance(0.4) for name in ("in_place", "root_motion", "from_frame_one", "set_range")
    }
    (cycle,) = (report := report_of("make_loop", **settings)).cycles
    start, end = walk.rig.animation_data.action.frame_range
    period = round(end - start)
    assert abs(period - scene.period * round(period / scene.period)) < 1.5
    assert cycle.speed == pytest.approx(scene.speed, rel=0.03)
    assert not report.notes
    bones = ["hips", "head", *(f"toe.{leg}" for leg in walk.planted)]
    points = walk.heads(*bones, frames=start + np.arange(2 * period + 1)).swapaxes(0, 1)
    expected = np.array(cycle.velocity) * period / 30 * (cycle.travel == "KEPT")
    assert np.abs(shift_of(points, period, scene.scale) - expected).max() < 2e-3 * scene.scale
    assert (cycle.travel == "KEPT") == (
        not settings["in_place"] and bool(scene.travel or settings["root_motion"])
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_locked_feet_slide_no_more_than_before_and_than_reported(seed):
    # Blender's IK misses its target on single frames of some of these walks, so their contacts are not known.
    scene = RandomWalk(seed, travels=(1, 0.93, 1.06, 0), ik_chance=0)
    walk = scene.walk
    before, keys = walk.slide(), stored()
    report = run_or_leave("clean", lock_feet=True, jitter=0, spikes=False)
    if not report.slides:
        assert "No feet were locked" in "".join(report.notes)
        assert stored() == keys
        return
    # A contact's first and last frame may be taken for the landing and the lift.
    margin = 0.25 * before + 0.01 * scene.scale + 0.02 * scene.speed * (not scene.travel)
    assert walk.slide() <= report.slides.slide_after + margin
    assert report.slides.slide_after <= max(before / 4, 0.002 * scene.scale)


@pytest.mark.parametrize("seed", SEEDS)
def test_any_scene_repeats_or_says_what_does_not(seed):
    """Parents, constraints, drivers and layers. Their motion seldom repeats, so a length is often forced."""
    scene = RandomScene(seed)
    scenes.select_only(*scene.objects)
    length, playhead = scene.pick(0, 12, 20), bpy.context.scene.frame_current
    settings = {
        name: scene.chance(0.3) for name in ("in_place", "root_motion", "from_frame_one", "set_range")
    }
    report = run_or_leave("make_loop", min_length=length, max_length=length, **settings)
    assert bpy.context.scene.frame_current == playhead
    for obj in scene.objects if report and not report.notes else ():
        if (action := obj.animation_data.action) and action.use_cyclic:
            start, end = action.frame_range
            points = scenes.played_points(obj, np.linspace(start, 2 * end - start, 9))
            assert np.ptp(points[4:] - points[:-4], axis=0).max() < 0.02 * max(1, np.abs(points).max())


@pytest.mark.parametrize("seed", SEEDS)
def test_any_scene_stays_within_what_lock_feet_reports(seed):
    scene, frames = RandomScene(seed), range(1, LAST_FRAME + 1)
    scenes.select_only(*scene.objects)
    before = [scenes.played_points(obj, frames) for obj in scene.objects]
    report = run_or_leave("clean", lock_feet=True, jitter=0, spikes=False)
    largest = (
        max((error.largest for error in report.errors if error.kind == "DISTANCE"), default=0)
        if report
        else 0
    )
    for obj, points in zip(scene.objects, before, strict=True):
        assert scenes.distances(scenes.played_points(obj, frames), points).max() <= 1.001 * largest + 1e-4
