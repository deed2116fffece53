import bpy
import numpy as np
import pytest

from support import scenes
from support.running import report_of, simplify
from support.scenes import (
    add_chain,
    add_object,
    animate_bones,
    count_keys,
    curves_of,
    distances,
    key,
    rig_points,
    wobble,
)

FRAMES = np.arange(1.0, 101)
BOUND = 0.004


def simplify_and_check(rig, bound=BOUND, **settings):
    before, keys = rig_points(rig, FRAMES), count_keys(curves_of(rig))
    report = report_of(**{"max_distance": bound, "skin_distance": 0.03} | settings)
    moved = distances(rig_points(rig, FRAMES), before)
    assert bound / 10 < moved.max() <= bound
    assert count_keys(curves_of(rig)) < 0.85 * keys
    return report, moved


def baked_leg():
    """Hips sway over a foot that stands for 60 frames and then lifts."""
    joints = [(0, 0, 1), (0, -0.1, 0.55), (0, 0, 0.1), (0, -0.2, 0.1)]
    names = ["thigh", "shin", "foot"]
    rig = scenes.add_rig(
        [(name, ([None, *names])[i], joints[i], joints[i + 1]) for i, name in enumerate(names)]
    )
    target = add_object("Target")
    key(target, "location", FRAMES, [0 * FRAMES, 0 * FRAMES, 0.1 + np.maximum(FRAMES - 60, 0) ** 2 / 5000])
    key(rig.pose.bones["thigh"], "location", FRAMES, wobble(FRAMES, size=0.1) + np.c_[[0, 0.15, 0]])
    ik = rig.pose.bones["shin"].constraints.new("IK")
    ik.target, ik.chain_count = target, 2
    rig.pose.bones["foot"].constraints.new("COPY_ROTATION").target = target
    bpy.context.scene.frame_end = 100
    scenes.select_only(rig)
    return rig, target


@pytest.mark.parametrize("hold", [True, False])
def test_a_planted_foot_is_held_tighter(hold):
    rig, _ = baked_leg()
    bpy.ops.keyspline.interpolate(source="VISUAL")
    report, moved = simplify_and_check(rig, hold_contacts=hold)
    assert (moved[:60, 2].max() <= BOUND / 5) == hold
    assert (report.slides is not None) == hold
    assert ("slide" in report.summary()) == hold


@pytest.mark.parametrize("mode", ["XYZ", "QUATERNION", "AXIS_ANGLE"])
@pytest.mark.parametrize("key_times", ["PROPERTY", "CURVE", "POSE"])
def test_a_long_tail(mode, key_times):
    rig = add_chain(10, mode=mode)
    animate_bones(rig, FRAMES, noise=0.0001)
    report, moved = simplify_and_check(rig, key_times=key_times)
    frame, bone, _ = np.unravel_index(moved.argmax(), moved.shape)
    assert report.errors[0].largest == pytest.approx(moved.max(), rel=0.01)
    assert (
        moved[int(report.errors[0].frame) - 1, int(report.errors[0].place.bone[1:])].max()
        > 0.99 * moved[frame, bone].max()
    )
    assert (len({tuple(scenes.key_frames(curve)) for curve in curves_of(rig)}) == 1) == (key_times == "POSE")


@pytest.mark.parametrize("handles", ["FREE", "AUTO"])
def test_other_handles(handles):
    rig = add_chain(6, mode="QUATERNION")
    animate_bones(rig, FRAMES)
    simplify_and_check(rig, handles=handles)
    before = scenes.sample(curves_of(rig), FRAMES)
    for curve in curves_of(rig):
        curve.update()
    np.testing.assert_allclose(scenes.sample(curves_of(rig), FRAMES), before, atol=1e-5)


def test_scale_and_partial_inheritance():
    rig = add_chain(6, length=30)
    rig.scale = (0.01, 0.01, 0.02)
    animate_bones(rig, FRAMES)
    key(rig.pose.bones[0], "scale", FRAMES, 1 + wobble(FRAMES, 9))
    rig.data.bones[2].use_inherit_rotation = False
    rig.data.bones[4].inherit_scale = "NONE"
    simplify_and_check(rig)


@pytest.mark.parametrize("selected", [True, False])
def test_an_animated_object_and_parent(selected):
    parent, rig = add_object("Parent"), add_chain()
    rig.parent, rig.location = parent, (3, 0, 0)
    animate_bones(rig, FRAMES)
    key(rig, "rotation_euler", FRAMES, wobble(FRAMES, 7))
    carrying = key(parent, "scale", FRAMES, 2 + wobble(FRAMES, 8)) + key(
        parent, "rotation_euler", FRAMES, wobble(FRAMES)
    )
    parent.select_set(selected)
    simplify_and_check(rig)
    assert (count_keys(carrying) < 600) == selected


def test_unselected_descendants_count():
    rig = add_chain(8)
    animate_bones(rig, FRAMES)
    scenes.select_bones(rig, "b0", "b1")
    others = scenes.snapshot(curves_of(rig)[6:])
    simplify_and_check(rig, scope="SELECTED_BONES")
    assert scenes.snapshot(curves_of(rig)[6:]) == others


def test_selected_keys_on_a_rig():
    rig = add_chain()
    animate_bones(rig, FRAMES)
    for curve in curves_of(rig):
        curve.keyframe_points.foreach_set("select_control_point", ((FRAMES > 20) & (FRAMES < 80)).tolist())
    _, moved = simplify_and_check(rig, scope="SELECTED_KEYS")
    assert not moved[:21].any()


@pytest.mark.parametrize("attached_by", ["parent", "constraint"])
def test_a_prop_in_the_hand_counts(attached_by):
    prop, rig = scenes.add_mesh("Sword", 4), add_chain()
    if attached_by == "parent":
        prop.parent, prop.parent_type, prop.parent_bone = rig, "BONE", "b3"
    else:
        constraint = prop.constraints.new("COPY_TRANSFORMS")
        constraint.target, constraint.subtarget = rig, "b3"
    animate_bones(rig, FRAMES)
    corners = np.array([(*vertex.co, 1) for vertex in prop.data.vertices]).T
    before = scenes.matrices(prop, FRAMES) @ corners
    simplify_and_check(rig)
    assert np.linalg.norm(scenes.matrices(prop, FRAMES) @ corners - before, axis=2).max() <= BOUND


def test_a_camera_is_bounded_in_angle():
    camera = add_object("Camera", bpy.data.cameras.new("Camera"))
    curves = key(camera, "rotation_euler", FRAMES, wobble(FRAMES)) + key(
        camera, "location", FRAMES, wobble(FRAMES, 1)
    )
    before = scenes.matrices(camera, FRAMES)
    simplify(measure="WORLD", max_distance=0.05, max_angle=0.002)
    assert scenes.angles(before, scenes.matrices(camera, FRAMES)).max() <= 0.002
    assert count_keys(curves) < 120


def test_ik_is_measured_through_blender():
    rig, target = baked_leg()
    target.select_set(True)
    scene = [len(blocks) for blocks in (bpy.data.objects, bpy.data.actions, bpy.data.scenes)]
    report, moved = simplify_and_check(rig)
    assert report.errors[0].largest >= 0.99 * moved.max()
    assert count_keys(curves_of(target)) < 60
    assert [len(blocks) for blocks in (bpy.data.objects, bpy.data.actions, bpy.data.scenes)] == scene


@pytest.mark.parametrize("through", ["constraint", "driver"])
def test_an_amplifying_link_is_seen(through):
    rig = scenes.add_rig([("dial", None, (0, 0, 0), (0, 0.01, 0)), ("boom", None, (1, 0, 0), (1, 5, 0))])
    dial, boom = rig.pose.bones["dial"], rig.pose.bones["boom"]
    if through == "constraint":
        key(dial, "rotation_euler", FRAMES, wobble(FRAMES))
        constraint = boom.constraints.new("COPY_ROTATION")
        constraint.target, constraint.subtarget = rig, "dial"
    else:
        dial["turn"] = 0.0
        key(dial, '["turn"]', FRAMES, wobble(FRAMES)[0])
        driver = boom.driver_add("rotation_euler", 0).driver
        driver.type = "SUM"
        target = driver.variables.new().targets[0]
        target.id, target.data_path = rig, 'pose.bones["dial"]["turn"]'
    simplify_and_check(rig)


def test_modifiers_and_shorter_loops_play_within_the_bound():
    rig = add_chain()
    animate_bones(rig, FRAMES)
    curves_of(rig)[0].modifiers.new("NOISE")
    loop = np.arange(1.0, 32)
    key(rig.pose.bones[1], "rotation_euler", loop, np.sin((loop - 1) * np.pi / 15) / 2, 0).modifiers.new(
        "CYCLES"
    )
    simplify_and_check(rig)


def test_a_clip_that_is_not_playing_is_bounded_on_its_rig():
    rig = add_chain(8)
    animate_bones(rig, FRAMES)
    before, clip = rig_points(rig, FRAMES), rig.animation_data.action
    rig.animation_data.action = None
    simplify(scope="ALL_ACTIONS", max_distance=BOUND, skin_distance=0.03)
    scenes.play(rig, clip)
    assert BOUND / 2 < distances(rig_points(rig, FRAMES), before).max() <= BOUND


def test_defaults_follow_the_size_of_the_rig():
    reports = []
    for unit in (1, 100):
        rig = add_chain(6, 0.3 * unit, name=f"Rig{unit}")
        animate_bones(rig, FRAMES)
        key(rig.pose.bones[0], "location", FRAMES, unit * wobble(FRAMES))
        reports.append(report_of())
    assert [report.errors[0].bound for report in reports] == pytest.approx([0.003, 0.3])
    assert reports[1].keys_after == pytest.approx(reports[0].keys_after, rel=0.05)


def test_poses_within_a_budget():
    rig = add_chain(6)
    animate_bones(rig, FRAMES, noise=0.001)
    simplify(key_times="POSE", target="RATIO", keep_ratio=0.1)
    (frames,) = {tuple(scenes.key_frames(curve)) for curve in curves_of(rig)}
    assert 9 <= len(frames) <= 10


@pytest.mark.parametrize("constrained", [False, True])
@pytest.mark.parametrize(
    ("frames", "interpolation"), [([5], "BEZIER"), ([5, 6], "BEZIER"), ([1, 4, 8, 9], "CONSTANT")]
)
@pytest.mark.parametrize("settings", [{}, {"key_times": "POSE"}, {"target": "RATIO", "keep_ratio": 1.0}])
def test_a_rig_with_nothing_to_save(frames, interpolation, constrained, settings):
    rig = add_chain()
    if constrained:
        rig.pose.bones[2].constraints.new("DAMPED_TRACK").target = rig
    key(
        rig.pose.bones[1], "rotation_euler", frames, wobble(9 * np.array(frames)), interpolation=interpolation
    )
    before = scenes.snapshot(curves_of(rig))
    simplify(**settings)
    assert scenes.snapshot(curves_of(rig)) == before


def test_a_rig_that_grows_from_nothing():
    rig = add_chain()
    animate_bones(rig, FRAMES)
    key(rig, "scale", FRAMES, [np.clip((FRAMES - 30) / 30, 0, 1)] * 3)
    before = rig_points(rig, FRAMES[30:])
    assert not report_of(max_distance=BOUND, skin_distance=0.03).notes
    assert distances(rig_points(rig, FRAMES[30:]), before).max() <= BOUND
    assert count_keys(curves_of(rig)) < 400


def test_a_branching_rig_is_solved_without_local_refits(monkeypatch):
    monkeypatch.setattr("keyspline.core.solver.group_fit.GroupFit.narrow", lambda *_: pytest.fail("gave up"))
    bones = [
        (f"b{i}", f"b{(i - 1) // 2}" if i else None, (i / 60, 0, 0), (i / 60, 0.2, 0)) for i in range(30)
    ]
    rig = scenes.add_rig(bones)
    frames = np.arange(300)
    for seed, bone in enumerate(rig.pose.bones):
        key(bone, "rotation_euler", frames, wobble(frames, seed, noise=2e-4), interpolation="LINEAR")
    before = rig_points(rig, frames)
    simplify(max_distance=0.001, skin_distance=0.03)
    assert distances(rig_points(rig, frames), before).max() <= 0.001
    assert count_keys(curves_of(rig)) < 90 * 300 / 4


def test_the_report_names_what_could_not_be_solved(monkeypatch):
    """With no joint solve and no refit, the wide starting bands leave violations."""
    monkeypatch.setattr("keyspline.core.solver.refinement.MOST_PASSES", 0)
    monkeypatch.setattr("keyspline.core.solver.take_solver.MOST_ROUNDS", 3)
    monkeypatch.setattr(
        "keyspline.core.solver.take_solver.refit_locally", lambda fits, *_: (yield from ()) or fits
    )
    rig = scenes.add_rig([(f"b{i}", f"b{i - 1}" if i else None, (0, i, 0), (0, i + 1, 0)) for i in range(3)])
    for seed, bone in enumerate(rig.pose.bones):
        key(bone, "rotation_euler", FRAMES, wobble(FRAMES, seed), interpolation="LINEAR")
    before = rig_points(rig, FRAMES)
    report = report_of(max_distance=BOUND, skin_distance=0.03)
    assert distances(rig_points(rig, FRAMES), before).max() <= BOUND
    dense = {c.data_path.split('"')[1] for c in curves_of(rig) if len(c.keyframe_points) == len(FRAMES)}
    (note,) = report.notes
    assert note.startswith("Left alone (no fewer keys were found")
    assert dense == set(note.split('"')[1::2])
