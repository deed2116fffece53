"""Rigs with constraints: judged by their deforming bones, with Jacobians from Blender."""

import bpy
import numpy as np
import pytest

from keyspline.animation.curves.transaction import Transaction
from keyspline.animation.run.session import open_job
from keyspline.core.base.progress import finish
from keyspline.core.base.settings import EditableSettings, SimplifySettings
from keyspline.core.rig.playback import Playback
from keyspline.operators.runs import Run
from support import scenes
from support.running import call, report_of
from support.scenes import count_keys, curves_of, distances, key, key_frames, rig_points, wobble

FRAMES = np.arange(1.0, 121)


def biped():
    """A spine of copied controls, and two legs on IK with far poles."""
    bones = [("torso", None, (0, 0, 1), (0, 0.3, 1)), ("hips", "torso", (0, 0, 1), (0, 0, 1.1))]
    for i in range(3):
        ends = (0, 0, 1.1 + 0.2 * i), (0, 0, 1.3 + 0.2 * i)
        bones += [
            (f"spine{i}", f"spine{i - 1}" if i else "hips", *ends),
            (f"fk{i}", f"fk{i - 1}" if i else "torso", *ends),
        ]
    for side, x in (("L", 0.1), ("R", -0.1)):
        joints = [(x, 0, 1), (x, -0.2, 0.55), (x, 0, 0.1), (x, -0.2, 0)]
        for name, parent, head, tail in zip(
            ("thigh", "shin", "foot"),
            ("hips", f"thigh{side}", f"shin{side}"),
            joints,
            joints[1:],
            strict=False,
        ):
            bones.append((name + side, parent, head, tail))
        bones += [
            (f"ik{side}", None, joints[2], joints[3]),
            (f"pole{side}", None, (x, -2, 0.5), (x, -2.1, 0.5)),
        ]
    rig = scenes.add_rig(bones, mode="QUATERNION")
    pose = rig.pose.bones
    for bone in rig.data.bones:
        bone.use_deform = not bone.name.startswith(("torso", "fk", "ik", "pole"))

    def constrain(bone, kind, target):
        constraint = pose[bone].constraints.new(kind)
        constraint.target, constraint.subtarget = rig, target
        return constraint

    for i in range(3):
        constrain(f"spine{i}", "COPY_ROTATION", f"fk{i}").influence = 0.6
    for side in "LR":
        solver = constrain(f"shin{side}", "IK", f"ik{side}")
        solver.chain_count, solver.pole_target, solver.pole_subtarget = 2, rig, f"pole{side}"
        constrain(f"ik{side}", "COPY_LOCATION", "fk2").influence = 0  # a parent switch that is off
        constrain(f"foot{side}", "COPY_ROTATION", f"ik{side}")
    for seed, bone in enumerate(bone for bone in pose if not bone.bone.use_deform):
        if not bone.name.startswith("pole"):
            turns = np.vstack([np.ones(len(FRAMES)), wobble(FRAMES, seed, size=0.15, noise=0.0001)])
            key(bone, "rotation_quaternion", FRAMES, turns / np.linalg.norm(turns, axis=0))
        if not bone.name.startswith("fk"):
            key(bone, "location", FRAMES, wobble(FRAMES, 20 + seed, size=0.04, noise=0.0001))
    return rig


def deforming_points(rig):
    return rig_points(rig, FRAMES)[:, [bone.bone.use_deform for bone in rig.pose.bones]]


def test_deforming_bones_keep_the_bound_and_controls_get_few_keys():
    rig = biped()
    before = deforming_points(rig)
    report = report_of(max_distance=0.003, skin_distance=0.03, hold_contacts=False)
    moved = distances(deforming_points(rig), before).max()
    assert 0.002 < moved <= 0.003 and not report.notes
    assert report.errors[0].largest == pytest.approx(moved, rel=0.01)
    assert rig.data.bones[report.errors[0].place.bone].use_deform
    assert report.keys_after < report.keys_before / 9


def test_an_idle_constraint_costs_no_keys():
    counts = []
    for constrained in (False, True):
        rig = scenes.add_chain(8)
        scenes.animate_bones(rig, FRAMES, noise=0.0002)
        if constrained:
            rig.pose.bones["b7"].constraints.new("LIMIT_SCALE")
        call("simplify", max_distance=0.003)
        counts.append(count_keys(curves_of(rig)))
    assert counts[1] <= 1.05 * counts[0] < 24 * 40


def test_a_switch_between_two_controls_counts_on_every_frame():
    rig = biped()
    solver = rig.pose.bones["shinL"].constraints[0]
    key(solver, "influence", FRAMES, np.clip(np.abs(FRAMES - 70) / 3 - 1, 0, 1)[::-1] * -1 + 1)
    before = deforming_points(rig)
    report = report_of(max_distance=0.003, skin_distance=0.03)
    assert distances(deforming_points(rig), before).max() <= 0.003
    assert report.keys_after < report.keys_before / 5


@pytest.mark.parametrize("operator", ["make_editable", "clean"])
def test_capture_tools_work_on_controls(operator):
    rig = biped()
    before = deforming_points(rig)
    call(operator)
    assert 0 < distances(deforming_points(rig), before).mean() < 0.006
    if operator == "make_editable":
        columns = {
            limb: {
                tuple(key_frames(curve)) for curve in curves_of(rig) if curve.data_path.split('"')[1] in limb
            }
            for limb in (("ikL", "poleL"), ("ikR", "poleR"), ("fk0", "fk1", "fk2"))
        }
        frames = [frozenset().union(*found) for found in columns.values()]
        assert max(map(len, frames)) <= 15
        assert len(set(frames)) == 3 and count_keys(curves_of(rig)) < 39 * 15


def test_the_jacobian_is_probed_around_the_kept_original():
    """An earlier run's error is no response to a nudge."""
    slopes = []
    for simplified_before in (False, True):
        rig = biped()
        if simplified_before:
            scenes.select_bones(rig, "torso")
            call("simplify", scope="SELECTED_BONES", keep_original=True, max_distance=0.003)
        scenes.select_bones(rig, "ikL", "ikR")
        job = finish(open_job(bpy.context, SimplifySettings(scope="SELECTED_BONES"), Transaction()))
        (problem,) = (take.problem for take in job.takes)
        assert bool(problem.prepared.take.originals) == simplified_before
        slopes.append(Playback(problem.prepared.take, problem.rig).jacobian.slopes)
    assert slopes[0].max() > 0.5
    assert np.abs(slopes[1] - slopes[0]).max() < 0.01


def test_a_slider_ends_on_the_keys_of_a_plain_run():
    rig = biped()
    run = Run(bpy.context, EditableSettings(), drafts=True)
    while not run.is_settled:
        run.advance(1)
    run.settings = EditableSettings(detail=2.0)
    while not run.is_settled:
        run.advance(1)
    dragged = scenes.snapshot(curves_of(rig))
    run.cancel()
    call("make_editable", detail=2)
    assert scenes.snapshot(curves_of(rig)) == dragged
