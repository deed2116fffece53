"""Files that pass through a scene: File > Export, FBX output, and FBX input."""

import json
from pathlib import Path

import bpy
import numpy as np
import pytest
from batch_takes import save, write_bvh

from keyspline.core.base.report import Notes
from keyspline.core.base.take import ChannelPath
from keyspline.formats.scene.clips import ScenePlayer, find_clips
from support import scenes
from support.fbx_player import FbxPlayer
from support.gaits import figure
from support.game_files import FbxCharacter, GltfCharacter, wave
from support.gltf_player import Player, y_up

FRAMES = np.arange(1, 61)


def heads(obj, frames):
    return y_up(scenes.matrices(obj, frames)[..., :3, 3])


def notes():
    files = json.loads(Path("r.json").read_text(encoding="utf-8"))["files"]
    return " ".join(note for file in files for note in file["notes"])


def state():
    curves = {action.name: scenes.snapshot(scenes.curves_in(action)) for action in bpy.data.actions}
    playing = {obj.name: obj.animation_data and obj.animation_data.action for obj in bpy.data.objects}
    return curves, playing, bpy.data.filepath, bpy.context.scene.frame_current


@pytest.mark.parametrize("kind", ["glb", "fbx"])
def test_file_export(tmp_path, validate, kind):
    rig, prop = scenes.add_chain(), scenes.add_mesh("Prop", 0.2)
    camera = scenes.add_object("Camera", bpy.data.cameras.new("Camera"))
    rig.location, rig.rotation_euler = (1, 2, 0), (0.3, 0, 1)
    prop.parent, prop.parent_type, prop.parent_bone = rig, "BONE", rig.pose.bones[-1].name
    scenes.animate_bones(rig, FRAMES - 100)
    early = rig.animation_data.action
    early.name, early.use_fake_user = "Early", True
    expected = {"Early": np.hstack([heads(rig, FRAMES - 100), heads(prop, FRAMES - 100)])}
    rig.animation_data.action = None
    scenes.animate_bones(rig, FRAMES)
    rig.animation_data.action.name = "Walk"
    scenes.select_only(rig)
    bpy.ops.keyspline.simplify(keep_original=True)
    expected["Walk"] = np.hstack([heads(rig, FRAMES), heads(prop, FRAMES)])
    scenes.key(camera, "rotation_euler", FRAMES, scenes.wobble(FRAMES))
    camera.animation_data.action.name = "Shot"
    sight = -y_up(scenes.matrices(camera, FRAMES)[:, 0, :3, 2])
    before, path = state(), tmp_path / f"scene.{kind}"

    assert getattr(bpy.ops.keyspline, f"export_{kind}")(filepath=str(path), max_distance=0.004) == {
        "FINISHED"
    }

    np.testing.assert_equal(state(), before)
    assert list(tmp_path.iterdir()) == [path]
    player, seconds = (Player if kind == "glb" else FbxPlayer)(path), (FRAMES - 1) / 24
    for clip, points in expected.items():
        played = player.positions(clip, [*rig.pose.bones.keys(), "Prop"], seconds)
        assert 1e-4 < scenes.distances(played, points).max() <= 0.004
    if kind == "glb":
        ranges = {clip: tuple(player.key_times(clip)[[0, -1]]) for clip in player.clips}
        looks = -player.worlds("Shot", seconds)["Camera"][:, :3, 2]
        assert not validate(path)
    else:
        ranges, looks = player.ranges(), player.worlds("Shot", seconds)[:, player.names.index("Camera"), :, 0]
    assert ranges == dict.fromkeys(["Early", "Walk", "Shot"], pytest.approx((0, 59 / 24)))
    assert scenes.distances(looks, sight).max() <= np.radians(0.62)


def test_a_refused_export_writes_nothing(tmp_path):
    with pytest.raises(RuntimeError, match="cannot be Selected Keys"):
        bpy.ops.keyspline.export_glb(filepath=str(tmp_path / "a.glb"), scope="SELECTED_KEYS")
    assert not list(tmp_path.iterdir())


def test_shape_keys_steps_and_modifiers_in_an_fbx(cli):
    face, half = scenes.add_mesh("Face"), scenes.add_mesh("Half")
    face.shape_key_add(name="Basis")
    smile = face.shape_key_add(name="Smile")
    smile.data[0].co.x += 1
    scenes.key(smile, "value", FRAMES, weights := 0.5 + scenes.wobble(FRAMES, 3, components=1)[0])
    scenes.key(half, "location", [1, 20, 50, 60], [[0, 1, -1, 2]], interpolation="CONSTANT")
    half.modifiers.new("Copies", "ARRAY").count = 3
    face.data.shape_keys.animation_data.action.name, half.animation_data.action.name = "Talk", "Hop"
    save("scene.blend")
    assert cli("simplify", "scene.blend", "-o", "scene.fbx", "--report", "r.json")[0] == 0
    player, between = FbxPlayer("scene.fbx"), np.arange(1.25, 60, 0.5)
    moved = player.vertices("Talk", (FRAMES - 1) / 24)
    assert moved.shape[1] == 4 * len(face.data.vertices) and "odifiers were applied" in notes()
    np.testing.assert_allclose(moved[:, 0, 0] - moved[0, 0, 0], weights - weights[0], atol=0.005)
    assert (
        scenes.distances(player.positions("Hop", ["Half"], (between - 1) / 24), heads(half, between)).max()
        < 1e-5
    )


@pytest.mark.parametrize("kind", ["glb", "fbx"])
def test_blenders_importers_play_the_keys(cli, tmp_path, kind):
    """They blend quaternions straight, for which a fifth more than the bound is allowed."""
    source = write_bvh(tmp_path / "take.bvh", frames=120, frame_time="0.0416667", spin=500)
    assert cli("simplify", source, "-o", f"take.{kind}", "--max-distance", "5mm")[0] == 0
    played = []
    for load, path in (
        (bpy.ops.import_anim.bvh, source),
        (getattr(bpy.ops.import_scene, kind.replace("glb", "gltf")), tmp_path / f"take.{kind}"),
    ):
        bpy.ops.wm.read_homefile(use_empty=True)
        load(filepath=str(path))
        rig = next(obj for obj in bpy.data.objects if obj.pose)
        played.append(heads(rig, np.arange(120) + (path.suffix != ".glb")))
    assert 0.001 < scenes.distances(*played).max() <= 0.006


def test_fbx_takes_with_layers_and_tangents_reach_a_glb(cli):
    character, poses = FbxCharacter(PreRotation=(10, 20, 0)), np.array([0, 1, 2, 89 / 30])
    character.add_take(
        "A later take with a name that is longer than Blender lets an action have",
        5 + np.arange(30) / 30,
        seed=9,
    )
    tweak = character.add("AnimationLayer", "Tweak", "", {"Weight": 60.0}, character.stack)
    character.key(
        tweak, character.bones[1], "Lcl Rotation", poses, wave(poses, 9, 80), flags=np.full(4, 0x408)
    )
    source = FbxPlayer(character.save("in.fbx"))
    assert cli("simplify", "in.fbx", "-o", "out.glb", "--max-distance", "3mm", "--report", "r.json")[0] == 0
    player, names = Player("out.glb"), ["hips", "spine", "head"]
    assert list(player.clips) == list(source.takes)
    for take, (first, last) in source.ranges().items():
        times = source.frames(take)
        assert player.key_times(take)[[0, -1]] == pytest.approx([0, last - first])
        assert (
            scenes.distances(
                player.positions(take, names, times - first), source.positions(take, names, times)
            ).max()
            <= 0.003
        )
    assert "layers were merged" in notes() and "keyed by hand" in notes()


def test_time_stretching_and_an_empty_named_like_a_bone(cli):
    rig, scene = scenes.add_chain(), bpy.context.scene
    scenes.animate_bones(rig, FRAMES)
    expected, first = heads(rig, FRAMES), rig.pose.bones[0].name
    scenes.add_object(first).parent = rig
    scene.render.frame_map_new = 200
    save("in.blend")
    assert cli("simplify", "in.blend", "-o", "out.glb", "--max-distance", "3mm")[0] == 0
    player = Player("out.glb")
    (clip,), tip = player.clips, rig.pose.bones[-1].name
    assert scenes.distances(player.positions(clip, [tip], (FRAMES - 1) / 12), expected[:, -1:]).max() <= 0.003


def test_ascii_fbx_reaches_a_scene(cli, shared):
    source = shared / "data/fbx/maya_game_sausage_7500_ascii_wiggle.fbx"
    assert cli("simplify", source, "-o", "between.blend")[0] == 0
    assert cli("simplify", "between.blend", "-o", "out.fbx")[0] == 0
    before, after = FbxPlayer(source), FbxPlayer("out.fbx")
    (take,), names = before.takes, ["joint1", "joint2", "joint3"]
    times = before.frames(take)
    ((new, span),) = after.ranges().items()
    assert span == pytest.approx((0, np.ptp(times)))
    assert (
        scenes.distances(
            before.positions(take, names, times), after.positions(new, names, times - times[0])
        ).max()
        < 1e-4
    )


def test_what_a_scene_cannot_carry_is_named(cli):
    seconds = np.arange(10) / 30
    scaled = FbxCharacter(seconds, InheritType=2, **{"Lcl Scaling": (2, 2, 2)})
    scaled.key(scaled.layer, scaled.bones[0], "Glow", seconds, wave(seconds, 0, 1))
    scaled.save("in.fbx")
    character = GltfCharacter(seconds)
    character.json["meshes"][0]["primitives"][0]["attributes"]["TANGENT"] = character.add(np.eye(4)[[0] * 9])
    character.save("in.glb")
    assert cli("simplify", "in.fbx", "in.glb", "-o", "out", "--report", "r.json")[0] == 0
    assert 'segment scale compensation, so these move differently: "spine", "head"' in notes()
    assert "place their joints differently" in notes()
    assert "does not carry: vertex tangents" in notes() and "the animation of Glow" in notes()


def test_playing_a_clip_leaves_its_properties_as_they_were():
    rig = scenes.add_chain()
    bone, path = rig.pose.bones[0], 'pose.bones["b0"]["the \\"blend\\""]'
    bone['the "blend"'] = rig["count"] = 0.25
    for name in (path, '["count"]', "location"):
        rig.keyframe_insert(name, frame=1)
    for curve in scenes.curves_of(rig):
        curve.keyframe_points[0].co.y = 1
    (clip,) = find_clips(".blend", Notes())
    rig.animation_data.action = None
    assert dict(ScenePlayer(clip).joints(np.zeros(1)))[ChannelPath(rig.name)].tolist() == [[1]] * 3
    assert (bone['the "blend"'], rig["count"], rig.location[:]) == (0.25, 0.25, (0, 0, 0))


def test_a_centimetre_rig_gets_the_same_bound_through_a_scene(cli):
    """Blender's glTF importer makes such bones a hundred times too long."""
    character = GltfCharacter()
    character.json["nodes"].append({"name": "unit", "scale": [0.01] * 3, "children": [0]})
    character.json["scenes"][0]["nodes"] = [4, 3]
    character.json["nodes"][1]["extras"] = {"socket": 1}
    bounds = []
    for name, flags in (("out.glb", []), ("out.fbx", []), ("scene.glb", ["--source", "visual"])):
        assert cli("simplify", character.save("in.glb"), "-o", name, "--report", "r.json", *flags)[0] == 0
        bounds.append(json.loads(Path("r.json").read_text())["files"][0]["errors"][0]["bound"])
    assert max(bounds) < 1.5 * bounds[0]
    assert {"socket": 1} in [node.get("extras") for node in Player("scene.glb").json["nodes"]]


def test_skins_are_carried_or_named_with_their_size(cli):
    rig = scenes.add_rig([(name, None, (0, at, 0), (0, at, 1)) for at, name in enumerate("abcde")])
    scenes.animate_bones(rig, FRAMES)
    skin = scenes.add_mesh("Skin")
    skin.parent, modifier, every = rig, skin.modifiers.new("Rig", "ARMATURE"), range(len(skin.data.vertices))
    modifier.object = rig
    for name in "abcde":
        skin.vertex_groups.new(name=name).add(every, 0.2, "REPLACE")
    skin.vertex_groups.new(name="Left").add([0], 0.5, "REPLACE")
    _, smile = (skin.shape_key_add(name=name) for name in ("Basis", "Smile"))
    for point in smile.data:
        point.co.z += 0.3
    smile.value, smile.vertex_group = 1, "Left"
    for preserves_volume in (False, True):
        modifier.use_deform_preserve_volume = preserves_volume
        save("in.blend")
        arguments = "in.blend -o out.glb --max-distance 5mm --overwrite --report r.json"
        assert cli("simplify", *arguments.split())[0] == 0
        true = []
        for frame in FRAMES[::6].tolist():
            bpy.context.scene.frame_set(frame)
            mesh = skin.evaluated_get(bpy.context.evaluated_depsgraph_get()).data
            true.append(y_up(np.array([vertex.co for vertex in mesh.vertices])))
        player = Player("out.glb")
        attributes, played = player.json["meshes"][0]["primitives"][0]["attributes"], 0
        # The player blends four weights at a time.
        for pair in [(attributes[f"JOINTS_{at}"], attributes[f"WEIGHTS_{at}"]) for at in (0, 1)]:
            attributes["JOINTS_0"], attributes["WEIGHTS_0"] = pair
            played += player.vertices(next(iter(player.clips)), (FRAMES[::6] - 1) / 24)
        off = np.linalg.norm(played[:, :, None] - np.array(true)[:, None], axis=-1).min(axis=2).max()
        reported = json.loads(Path("r.json").read_text())["files"][0]["errors"][0]["largest"]
        assert (off > 0.005) == ("Preserve Volume" in notes()) == preserves_volume
        assert ("deform the skin differently" in notes()) == preserves_volume
        assert not preserves_volume or reported == pytest.approx(off, rel=0.2)


@pytest.mark.parametrize("kind", ["glb", "fbx"])
@pytest.mark.matrix
def test_feet_are_locked_in_a_file(cli, kind):
    walk = figure(count=70, travel=1.1)
    save("walk.blend")
    assert (
        cli("simplify", "walk.blend", "-o", f"walk.{kind}", "--measure", "curve", "--max-error", 1e-7)[0] == 0
    )
    assert cli("clean", f"walk.{kind}", "-o", f"locked.{kind}", "--lock-feet")[0] == 0
    slides = []
    for name in ("walk", "locked"):
        player = (Player if kind == "glb" else FbxPlayer)(f"{name}.{kind}")
        (clip,) = player.clips if kind == "glb" else player.takes
        toe = player.positions(clip, ["toe.L"], np.arange(70) / walk.rig.users_scene[0].render.fps)[:, 0]
        slides.append(np.quantile(np.linalg.norm(np.diff(toe, axis=0), axis=1), 0.25))
    assert slides[1] < slides[0] / 3


@pytest.mark.matrix
def test_make_loop_gives_a_closed_clip(cli):
    figure(count=110, period=31.6, uneven=0.04)
    save("walk.blend")
    assert cli("make-loop", "walk.blend", "-o", "loop.glb", "--in-place")[0] == 0
    player = Player("loop.glb")
    (clip,) = player.clips
    duration = player.key_times(clip)[-1]
    first, middle, last = player.positions(clip, ["hips", "toe.L", "head"], [0, duration / 4, duration])
    assert clip.endswith("_Loop") and duration < 100 / bpy.context.scene.render.fps
    assert scenes.distances(first, last).max() < 1e-3 and scenes.distances(first, middle).max() > 0.05
