import bpy
import numpy as np
import pytest
from mathutils import Matrix, Vector

from keyspline.core.base.settings import EditableSettings
from keyspline.operators.runs import Run
from support import gaits, scenes, takes
from support.running import by_hand, call, notes_of, report_of
from support.scenes import count_keys, curves_of, snapshot


def walker(**options):
    return gaits.figure(**{"count": 60} | options)


def heads(rig, frames, names=None):
    """(bones, frames, 3) in the world, of some bones or of all but the controls."""
    names = names or [name for name in rig.pose.bones.keys() if not name.startswith("IK ")]  # noqa: SIM118
    return scenes.matrices(rig, frames)[..., :3, 3].swapaxes(0, 1)[list(map(rig.pose.bones.find, names))]


def apart(first, second):
    return np.linalg.norm(first - second, axis=-1)


def controls_of(rig):
    return [bone.name for bone in rig.pose.bones if bone.name.startswith("IK ")]


def location_curves(rig, bone):
    path = rig.pose.bones[bone].path_from_id("location") if bone else "location"
    return [curve for curve in curves_of(rig) if curve.data_path == path]


def shift(rig, bone, by):
    """Move all location keys of a bone, or of the object for "", by a vector of the world."""
    bpy.context.scene.frame_set(int(curves_of(rig)[0].range()[0]))
    if bone:
        by = (rig.matrix_world @ rig.data.bones[bone].matrix_local).to_3x3().inverted() @ Vector(by)
    for curve in location_curves(rig, bone):
        for point in curve.keyframe_points:
            point.co_ui = np.add(point.co, (0, by[curve.array_index]))
        curve.update()


def normals(points):
    """Of the plane of hip, knee and ankle."""
    return np.cross(points[1] - points[0], points[2] - points[1])


def state():
    """All that IK Feet changes."""
    rigs = [obj for obj in bpy.data.objects if obj.pose]
    return (
        [
            [
                (bone.name, [(c.name, c.enabled) for c in bone.constraints], bone.ik_stiffness_x)
                for bone in rig.pose.bones
            ]
            for rig in rigs
        ],
        [rig.data.collections.keys() for rig in rigs],
        [blocks.keys() for blocks in (bpy.data.objects, bpy.data.meshes, bpy.data.scenes, bpy.data.actions)],
        [snapshot(scenes.curves_in(action)) for action in bpy.data.actions],
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"mode": "QUATERNION", "heading": 1.0},
        {"legs": gaits.QUADRUPED},
        {"carrier": "object"},
        {"carrier": "parent"},
    ],
    ids=str,
)
def test_feet_stay_when_the_hips_drop_and_a_footstep_can_be_moved(options):
    figure = walker(**options)
    rig, frames, toes = figure.rig, figure.frames, [f"toe.{leg}" for leg in figure.planted]
    take = heads(rig, frames)
    assert not notes_of("make_editable", ik_feet=True)
    assert sorted(controls_of(rig)) == sorted(f"IK foot.{leg}" for leg in figure.planted)
    assert apart(take, heads(rig, frames)).mean() < 0.008
    assert figure.slide() < 0.001
    before = heads(rig, frames, toes)
    shift(rig, "hips", (0, 0, -0.08))
    assert apart(before, heads(rig, frames, toes)).max() < 0.001
    shift(rig, "IK foot.L", (0, 0, 0.1))
    before[0, :, 2] += 0.1
    assert apart(before, heads(rig, frames, toes)).max() < 0.001


@pytest.mark.parametrize("settings", [{}, {"handles": "SMOOTH"}, {"interpolation": "LINEAR"}], ids=str)
def test_a_control_is_flat_while_its_foot_stands_and_has_keys_like_the_rest(settings):
    figure = walker()
    call("make_editable", ik_feet=True, **settings)
    rig, bone = figure.rig, figure.rig.pose.bones["IK foot.L"]
    assert bone.custom_shape and not bone.bone.use_deform and bone.bone.collections.keys() == ["IK Feet"]
    stands = figure.planted["L"][1:] & figure.planted["L"][:-1]
    curves = location_curves(rig, bone.name)
    assert np.abs(np.diff(scenes.sample(curves, figure.frames))[:, stands]).max() < 1e-6

    def kinds(curves):
        return {
            (key.interpolation == "BEZIER" and key.handle_left_type, key.type)
            for c in curves
            for key in c.keyframe_points[1:-1]
        }

    assert kinds(curves) <= kinds([curve for curve in curves_of(rig) if "IK" not in curve.data_path])
    # The heel is up when the ball leaves the ground.
    assert figure.heads("foot.L")[0, figure.planted["L"], 2].max() > 0.1


def stander(*, twist=False, toes=True, unit=1.0):
    """It stands on straight legs and waves its spine. Its bones point sideways, as in many imported files."""
    joints = {
        "hips": (None, (0, 0, 1)),
        "spine": ("hips", (0, 0, 1.2)),
        "neck": ("spine", (0, 0, 1.5)),
        "head": ("neck", (0, 0, 1.7)),
    }
    for side, x in (("L", 0.1), ("R", -0.1)):
        heights = {"thigh": 0.95, **({"twist": 0.75} if twist else {}), "shin": 0.5, "foot": 0.08}
        chain = [(f"{name}.{side}", (x, 0, height)) for name, height in heights.items()]
        chain += [(f"toe.{side}", (x, 0.15, 0))]
        for parent, (name, head) in zip(["hips", *dict(chain)], chain, strict=False):
            joints[name] = parent, head
    bones = [(name, parent, head, np.add(head, (0.1, 0, 0))) for name, (parent, head) in joints.items()]
    if not toes:
        tails = dict(reversed(joints.values()))
        bones = [
            (name, parent, head, tails.get(name, tail))
            for name, parent, head, tail in bones
            if "toe" not in name
        ]
    rig = scenes.add_rig([(name, parent, *np.divide(ends, unit)) for name, parent, *ends in bones])
    rig.scale = (unit,) * 3
    frames = np.arange(1.0, 31)
    scenes.key(rig.pose.bones["spine"], "rotation_euler", frames, scenes.wobble(frames))
    scenes.key(rig.pose.bones["hips"], "location", frames, np.zeros((3, len(frames))))
    return rig, frames


@pytest.mark.parametrize("options", [{}, {"twist": True}, {"toes": False}, {"unit": 0.01}], ids=str)
def test_a_straight_leg_bends_forward_and_its_knee_can_be_aimed(options):
    rig, frames = stander(**options)
    take, feet = heads(rig, frames), heads(rig, frames, ["foot.L", "foot.R"])
    assert not notes_of("make_editable", ik_feet=True)
    assert apart(take, heads(rig, frames)).max() < 0.03
    shift(rig, "hips", (0, 0, -0.08))
    assert apart(feet, heads(rig, frames, ["foot.L", "foot.R"])).max() < 0.002
    knee = heads(rig, frames, ["shin.L"])[0]
    assert np.abs(knee[:, 0] - 0.1).max() < 0.01 and knee[:, 1].min() > 0.12
    thigh = rig.pose.bones["thigh.L"]
    thigh.rotation_euler = Matrix.Rotation(-0.5, 3, thigh.bone.matrix_local.row[2].xyz).to_euler()
    assert (heads(rig, frames, ["shin.L"])[0] - knee)[:, 0].min() > 0.05
    assert apart(feet, heads(rig, frames, ["foot.L", "foot.R"])).max() < 0.002


def test_other_actions_play_as_before_also_after_this_one():
    figure = walker()
    rig, take = figure.rig, figure.rig.animation_data.action
    other = take.copy()
    for curve in scenes.curves_in(other):
        for key in curve.keyframe_points:
            key.co.y *= 0.5
    scenes.play(rig, other)
    before = heads(rig, figure.frames)
    scenes.play(rig, take)
    call("make_editable", ik_feet=True)
    assert figure.slide() < 0.001
    scenes.play(rig, other)
    assert apart(before, heads(rig, figure.frames)).max() < 1e-5


@pytest.mark.parametrize("run", [call, by_hand])
def test_a_second_run_reuses_the_controls_and_keeps_an_edit(run):
    figure = walker()
    run("make_editable", ik_feet=True, keep_original=True)
    first, bones = heads(figure.rig, figure.frames), figure.rig.pose.bones.keys()
    run("make_editable", ik_feet=True, keep_original=True)
    assert apart(first, heads(figure.rig, figure.frames)).max() < 1e-3
    shift(figure.rig, "IK foot.L", (0, 0, 0.1))
    edited = figure.heads("toe.L")
    for _ in range(2):
        run("make_editable", ik_feet=True, keep_original=True)
        assert apart(edited, figure.heads("toe.L")).max() < 0.03
    assert figure.rig.pose.bones.keys() == bones


@pytest.mark.parametrize("carrier", ["hips", "object"])
def test_the_original_is_shown_and_restored_with_its_rig(carrier, tmp_path):
    figure = walker(carrier=carrier, travel=0.9)
    before, take = state(), heads(figure.rig, figure.frames)
    call("make_editable", ik_feet=True, lock_feet=True, keep_original=True)
    result = heads(figure.rig, figure.frames)
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "shot.blend"))
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "shot.blend"))
    for expected in (take, result):
        call("toggle_original")
        assert apart(expected, heads(bpy.data.objects["Rig"], figure.frames)).max() < 1e-5
    call("restore_original")
    assert state() == before
    assert apart(take, heads(bpy.data.objects["Rig"], figure.frames)).max() < 1e-5


@pytest.mark.parametrize("is_second", [False, True])
def test_cancelling_after_several_amounts_puts_everything_back(is_second):
    figure = walker(carrier="object")
    if is_second:
        call("make_editable", ik_feet=True)
    before, played = state(), heads(figure.rig, figure.frames)
    run = Run(bpy.context, EditableSettings(ik_feet=True), by_hand=True)
    for run.settings in (EditableSettings(ik_feet=True, detail=detail) for detail in (1, 2)):
        while not run.is_settled:
            run.advance(10)
        assert len(controls_of(figure.rig)) == 2
    run.cancel()
    assert state() == before
    assert apart(played, heads(figure.rig, figure.frames)).max() < 1e-5


def test_the_controls_follow_a_changed_amount():
    def keys_after(*details):
        bpy.ops.wm.read_homefile(use_empty=True)
        rig = walker().rig
        run = Run(bpy.context, EditableSettings(ik_feet=True, detail=details[0]))
        for run.settings in (EditableSettings(ik_feet=True, detail=detail) for detail in details):
            while not run.is_settled:
                run.advance(10)
        return count_keys(location_curves(rig, controls_of(rig)[0]))

    assert keys_after(1, 3) == keys_after(3) > keys_after(1)


def test_pose_mode_stays_and_undo_brings_back_the_rig():
    walker()
    bpy.ops.object.mode_set(mode="POSE")
    before = state()
    bpy.ops.ed.undo_push()
    call("make_editable", ik_feet=True, scope="SELECTED_OBJECTS")
    assert bpy.context.mode == "POSE" and controls_of(bpy.context.object)
    bpy.ops.ed.undo_push()
    bpy.ops.ed.undo()
    assert state() == before


@pytest.mark.parametrize("keep_original", [False, True])
def test_removing_keeps_the_edited_motion_with_few_keys(keep_original):
    figure = walker()
    rig, plain = figure.rig, state()[:2]
    call("make_editable", ik_feet=True, keep_original=keep_original)
    shift(rig, "hips", (0, 0, -0.08))
    edited, keys = heads(rig, figure.frames), count_keys(curves_of(rig))
    call("remove_ik_feet")
    assert state()[:2] == plain and bpy.data.objects.keys() == ["Rig"]
    assert not any("IK" in curve.data_path or "constraints" in curve.data_path for curve in curves_of(rig))
    assert apart(edited, heads(rig, figure.frames)).max() < 0.003
    assert count_keys(curves_of(rig)) < 2 * keys
    assert not bpy.ops.keyspline.remove_ik_feet.poll()


@pytest.mark.parametrize(
    ("job", "settings", "limit"), [("simplify", {}, 0.003), ("clean", {"lock_feet": True}, 0.01)]
)
def test_other_jobs_work_on_the_result(job, settings, limit):
    figure = walker()
    call("make_editable", ik_feet=True)
    shift(figure.rig, "hips", (0, 0, -0.08))
    before = heads(figure.rig, figure.frames)
    call(job, **settings)
    assert apart(before, heads(figure.rig, figure.frames)).max() < limit
    assert figure.slide() < 0.003


def test_the_result_loops_and_a_loop_gets_ik_feet():
    for order in (["make_editable", "make_loop"], ["make_loop", "make_editable"]):
        bpy.ops.wm.read_homefile(use_empty=True)
        figure = walker(count=100)
        for job in order:
            assert not notes_of(job, **({"ik_feet": True} if job == "make_editable" else {}))
        start, end = figure.rig.animation_data.action.frame_range
        first, second = (heads(figure.rig, np.arange(start, end) + lap * (end - start)) for lap in (0, 2))
        assert end - start == 32 and apart(second - first, np.array([0, 2.4, 0]))[1:].max() < 0.005


@pytest.mark.parametrize("suffix", ["glb", "fbx"])
def test_an_exported_file_has_the_motion_and_no_controls(suffix, tmp_path):
    figure = walker(carrier="object")
    call("make_editable", ik_feet=True)
    shift(figure.rig, "hips", (0, 0, -0.08))
    names, path = ["shin.L", "toe.R"], tmp_path / f"walk.{suffix}"
    edited = heads(figure.rig, figure.frames, names)
    call(f"export_{suffix}", filepath=str(path))
    assert controls_of(figure.rig) and b"IK " not in path.read_bytes()
    bpy.ops.wm.read_homefile(use_empty=True)
    bpy.context.scene.render.fps = 30
    rig = takes.load(path)
    start = min(curve.range()[0] for curve in curves_of(rig))
    assert apart(edited, heads(rig, figure.frames - 1 + start, names)).max() < 0.005


def test_a_rig_with_ik_and_a_leg_with_a_constraint_are_left_alone():
    figure = walker(ik=True)
    assert "has IK already" in notes_of("make_editable", ik_feet=True)
    assert not controls_of(figure.rig)
    bpy.ops.wm.read_homefile(use_empty=True)
    figure = walker()
    figure.rig.pose.bones["shin.L"].constraints.new("LIMIT_SCALE")
    assert 'IK limits act on it): "foot.L"' in notes_of("make_editable", ik_feet=True)
    assert controls_of(figure.rig) == ["IK foot.R"]


def test_a_linked_armature_is_left_alone(tmp_path):
    figure = walker()
    bpy.data.libraries.write(str(tmp_path / "rig.blend"), {figure.rig.data})
    bpy.ops.wm.read_homefile(use_empty=True)
    figure = walker()
    with bpy.data.libraries.load(str(tmp_path / "rig.blend"), link=True) as (source, linked):
        linked.armatures = source.armatures
    figure.rig.data = linked.armatures[0]
    assert "linked from another file" in notes_of("make_editable", ik_feet=True)
    assert not controls_of(figure.rig)


def test_the_reported_error_is_what_plays():
    figure = walker(uneven=0.05)
    before = scenes.rig_points(figure.rig, figure.frames, skin=0)
    report = report_of("make_editable", ik_feet=True)
    after = scenes.rig_points(figure.rig, figure.frames, skin=0)[:, : before.shape[1]]
    assert 0.7 < scenes.distances(before, after).max() / report.errors[0].largest <= 1.01
    added = [curve for curve in curves_of(figure.rig) if "constraints" in curve.data_path]
    assert report.keys_after == count_keys(curves_of(figure.rig)) - len(added)


@pytest.mark.parametrize(
    ("name", "clip", "hips", "feet"),
    [
        ("gltf/mannequiny.glb", "run", "pelvis", ["foot.l", "foot.r"]),
        ("gltf/mannequiny.glb", "idle", "pelvis", ["foot.l", "foot.r"]),
        (
            "gltf/Fox.glb",
            "Walk",
            "b_Hip_01",
            ["b_LeftFoot02_018", "b_RightFoot02_022", "b_LeftHand_011", "b_RightHand_08"],
        ),
        ("fbx/ozz_pab_run.fbx", "Hips", "", ["LeftFoot", "RightFoot"]),
    ],
)
def test_game_characters(shared, name, clip, hips, feet):
    rig = takes.load(shared / "data" / name)
    action = min(
        (action for action in bpy.data.actions if action.name.startswith(clip)),
        key=lambda action: len(action.name),
    )
    bpy.data.batch_remove([other for other in bpy.data.actions if other != action])
    scenes.play(rig, action)
    frames = np.arange(np.ceil(action.frame_range[0]), action.frame_range[1])
    take = heads(rig, frames)
    size = np.ptp(take[:, 0], axis=0).max()
    notes = notes_of("make_editable", ik_feet=True)
    assert "IK feet" not in notes and ("scaled unevenly" in notes) == ("mannequiny" in name)
    # The idle stretches its thighs by 3% all through, which Blender's solver does not follow exactly.
    allowed = 5 if clip == "idle" else 1
    assert sorted(controls_of(rig)) == sorted(f"IK {foot}" for foot in feet)
    assert apart(take, heads(rig, frames)).mean() < size / 150
    before = heads(rig, frames, feet)
    stands = before[..., 2] < before[..., 2].min() + size / 50
    shift(rig, hips, (0, 0, -size / 22))
    assert apart(before, heads(rig, frames, feet))[stands].max() < allowed * size / 900
    shift(rig, f"IK {feet[0]}", (0, 0, size / 18))
    before[0, :, 2] += size / 18
    assert apart(before, heads(rig, frames, feet))[stands].max() < allowed * size / 600
    edited = heads(rig, frames)
    call("remove_ik_feet")
    assert apart(edited, heads(rig, frames)).max() < allowed * size / 350
