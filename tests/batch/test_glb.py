"""The .glb output, judged by an independent player and by the Khronos validator."""

import json
import subprocess
import sys
from pathlib import Path

import bpy
import numpy as np
import pytest
from batch_takes import keys_in, save, write_bvh

from support import scenes
from support.gltf_player import Player, y_up

FRAMES = np.arange(1, 81)
SECONDS = (FRAMES - 1) / 24
BEZIER = "--interpolation", "bezier"
CMU_UNIT = 0.0254 / 0.45  # metres


def heads(obj, frames):
    return y_up(scenes.matrices(obj, frames)[..., :3, 3])


def bone_error(player, clip, rig, frames, fps):
    played = player.positions(clip, rig.pose.bones.keys(), (frames - 1) / fps)
    return scenes.distances(played, heads(rig, frames)).max()


def test_euler_turns_through_180_degrees_are_right_between_keys(cli, validate, tmp_path):
    source = write_bvh(tmp_path / "spin.bvh", frames=240, spin=800, frame_time="0.0333667")
    assert (
        cli("simplify", source, "-o", "spin.glb", "--max-distance", 0.003, *BEZIER, "--report", "r.json")[0]
        == 0
    )
    bpy.ops.import_anim.bvh(filepath=str(source))
    player, frames = Player("spin.glb"), np.arange(1, 241)
    error = bone_error(player, "spin", bpy.context.object, frames, 1 / 0.0333667)
    reported = json.loads(Path("r.json").read_text())["files"][0]["errors"][0]
    assert error <= reported["largest"] + 1e-5
    assert reported["largest"] <= reported["bound"] == 0.003
    assert set(player.interpolations("spin")) == {"CUBICSPLINE"}
    assert player.key_times("spin")[[0, -1]] == pytest.approx([0, 239 * 0.0333667])
    assert not validate("spin.glb")


def test_constraints_rest_poses_props_and_several_clips(cli, validate):
    rig = scenes.add_rig(
        [
            ("hip", None, (0, 0, 1), (0.1, 0, 0.6)),
            ("knee", "hip", (0.1, 0, 0.6), (0, -0.3, 0.2)),
            ("foot", "knee", (0, -0.3, 0.2), (0, -0.5, 0.2)),
            ("toe", "foot", (0, -0.5, 0.2), (0.1, -0.6, 0.2)),
        ]
    )
    rig.location, rig.rotation_euler, rig.scale = (1, 2, 0), (0.3, 0, 1), (2, 2, 2)
    rig.data.bones["foot"].use_inherit_rotation = False
    rig.pose.bones["hip"].rotation_mode = "AXIS_ANGLE"
    goal, prop = scenes.add_object("Goal"), scenes.add_mesh("Prop", 0.2)
    prop.parent, prop.parent_type, prop.parent_bone, prop.location = rig, "BONE", "toe", (0.1, 0, 0.1)
    rig.pose.bones["knee"].constraints.new("DAMPED_TRACK").target = goal
    scenes.key(rig.pose.bones["foot"], "rotation_euler", FRAMES, scenes.wobble(FRAMES, 7))
    nod = rig.animation_data.action
    nod.name, nod.use_fake_user = "Nod", True
    expected = {"Nod": (heads(rig, FRAMES), heads(prop, FRAMES))}
    rig.animation_data.action = None
    scenes.animate_bones(rig, FRAMES)
    rig.animation_data.action.name = "Kick"
    scenes.key(goal, "location", FRAMES, scenes.wobble(FRAMES, 9) - scenes.wobble(FRAMES, 9)[:, :1])
    expected["Kick"] = heads(rig, FRAMES), heads(prop, FRAMES)
    bpy.context.scene.frame_set(1)
    save("rig.blend")
    assert cli("simplify", "rig.blend", "-o", "rig.glb", "--max-distance", 0.004)[0] == 0
    player = Player("rig.glb")
    assert list(player.clips) == ["Kick", "Nod"]
    for clip, both in expected.items():
        played = player.positions(clip, [*rig.pose.bones.keys(), "Prop"], SECONDS)
        assert scenes.distances(played, np.concatenate(both, axis=1)).max() <= 0.004
        assert set(player.interpolations(clip)) == {"LINEAR"}
    assert not validate("rig.glb")


def test_steps_weights_cameras_and_vanishing_objects(cli, validate):
    stepped, face = scenes.add_mesh("Stepped"), scenes.add_mesh("Face")
    camera = scenes.add_object("Camera", bpy.data.cameras.new("Camera"))
    scenes.add_mesh("Carried").parent = stepped
    scenes.key(stepped, "location", [1, 20, 50, 80], [[0, 1, -1, 2]], interpolation="CONSTANT")
    scenes.key(stepped, "scale", [1, 30, 40, 80], [[1, 0, 0, 1]] * 3)
    scenes.key(camera, "rotation_euler", FRAMES, scenes.wobble(FRAMES))
    (mixed,) = scenes.key(camera, "location", [1, 40, 41, 80], [[0, 1, 5, 4]])
    mixed.keyframe_points[1].interpolation = "CONSTANT"
    shapes = [face.shape_key_add(name=name) for name in ("Basis", "Smile", "Blink")][1:]
    weights = 0.5 + scenes.wobble(FRAMES, 3, components=2)
    for shape, row in zip(shapes, weights, strict=True):
        shape.data[0].co.x += 1
        scenes.key(shape, "value", FRAMES, row)
    for owner, name in ((stepped, "Hop"), (camera, "Shot"), (face.data.shape_keys, "Talk")):
        owner.animation_data.action.name = name
    save("scene.blend")
    assert cli("simplify", "scene.blend", "-o", "scene.glb", "--max-distance", 0.002, *BEZIER)[0] == 0
    player, between = Player("scene.glb"), np.arange(1, 80, 0.5)
    assert "STEP" in player.interpolations("Hop")
    for clip, obj in (("Hop", stepped), ("Shot", camera)):
        played = player.positions(clip, [obj.name], (between - 1) / 24)
        assert scenes.distances(played, heads(obj, between)).max() <= 0.004
    sizes = player.values("Hop", "Stepped", "scale", SECONDS)[:, 0]
    np.testing.assert_allclose(sizes, scenes.matrices(stepped, FRAMES)[:, 0, 0, 0], atol=0.004)
    sight = player.worlds("Shot", SECONDS)["Camera"][:, :3, 2]
    assert scenes.distances(sight, y_up(scenes.matrices(camera, FRAMES)[:, 0, :3, 2])).max() <= np.radians(
        0.62
    )
    errors = np.abs(player.values("Talk", "Face", "weights", SECONDS) - weights.T).max(axis=0)
    assert (errors <= 0.005 * np.ptp(weights, axis=1) + 1e-6).all()
    assert player.interpolations("Talk") == ["CUBICSPLINE"]
    assert not validate("scene.glb")


@pytest.mark.parametrize(
    ("arguments", "bounded", "within"),
    [
        ("fit-bspline --control-points 20", False, 0.01),
        ("interpolate --keep every-nth --step 3", False, 0.01),
        ("simplify --target ratio --keep-ratio 0.2 --interpolation bezier", False, 0.01),
        ("simplify --source visual --bones Head --max-distance 0.002 --interpolation bezier", True, 0.002),
    ],
)
def test_other_methods_state_only_the_bounds_that_were_checked(cli, tmp_path, arguments, bounded, within):
    source = write_bvh(tmp_path / "take.bvh", frames=80)
    assert cli(*arguments.split(), source, "-o", "take.glb", "--report", "r.json")[0] == 0
    bpy.ops.import_anim.bvh(filepath=str(source))
    (clip,) = json.loads(Path("r.json").read_text())["files"][0]["clips"]
    player = Player("take.glb")
    assert bone_error(player, clip["name"], bpy.context.object, FRAMES, 60) <= within
    assert "CUBICSPLINE" in player.interpolations(clip["name"])
    assert (clip["joints"]["bound"] is not None) == bounded


def test_a_sparse_glb_is_read_with_its_tangents_and_its_rate(cli, tmp_path):
    write_bvh(tmp_path / "take.bvh", frames=80, frame_time="0.02")
    assert cli("simplify", "take.bvh", "-o", "take.glb", "--max-distance", 0.01, *BEZIER)[0] == 0
    assert cli("simplify", "take.glb", "-o", "back.blend", "--max-distance", 0.0005)[0] == 0
    keys_in("back.blend")
    assert bpy.context.scene.render.fps == 50
    rig = next(obj for obj in bpy.data.objects if obj.pose)
    assert "CUBICSPLINE" in Player("take.glb").interpolations("take")
    played = Player("take.glb").positions("take", rig.pose.bones.keys(), (FRAMES - 1) / 50)
    assert scenes.distances(played, heads(rig, FRAMES - 1)).max() <= 0.0005


@pytest.fixture(scope="module")
def cartwheel(shared, tmp_path_factory):
    from keyspline import batch

    source, output = shared / "data/mocap/cmu_90_02.bvh", tmp_path_factory.mktemp("glb") / "cartwheel.glb"
    options = batch.Options(scale=CMU_UNIT, timeout=120)
    assert batch.run(source, output, batch.SimplifySettings(max_distance=0.005), options).ok
    return source, output


def import_cartwheel(source):
    bpy.ops.import_anim.bvh(filepath=str(source), global_scale=CMU_UNIT, update_scene_fps=True)
    return bpy.context.object


@pytest.mark.xdist_group("cartwheel")
def test_the_cartwheel_is_valid_and_within_5_mm(cartwheel, validate):
    source, output = cartwheel
    assert bone_error(Player(output), "cmu_90_02", import_cartwheel(source), np.arange(1, 783), 120) <= 0.005
    assert not validate(output)


@pytest.mark.xdist_group("cartwheel")
def test_the_cartwheel_takes_half_the_room_of_blenders_export(cartwheel, tmp_path):
    source, output = cartwheel
    import_cartwheel(source)
    save(tmp_path / "dense.blend")
    # A process in which bpy 4.2 has exported glTF crashes at its exit.
    export = (
        "import bpy, os; bpy.ops.wm.open_mainfile(filepath=os.path.abspath('dense.blend'));"
        "bpy.ops.export_scene.gltf(filepath=os.path.abspath('dense.glb')); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", export], cwd=tmp_path, timeout=120, check=True)
    assert Player(output).animation_bytes() <= Player(tmp_path / "dense.glb").animation_bytes() / 2
