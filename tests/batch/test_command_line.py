"""Files in and out, as a user of the command meets them."""

import json
import math
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import bpy
import numpy as np
import pytest
from batch_takes import files_in, keys_in, save, write_bvh

from keyspline import batch
from keyspline.batch.cli import build_parser, settings_from
from keyspline.core.base.settings import options_of
from keyspline.core.jobs.table import BY_COMMAND
from support import scenes
from support.gaits import figure

FRAMES = np.arange(1, 61)


def test_a_library_keeps_its_structure_rates_and_bound(cli, tmp_path):
    source = write_bvh(tmp_path / "in/a/walk.bvh", frames=90)
    write_bvh(tmp_path / "in/b c/walk.bvh", frame_time="0.0333667")
    (tmp_path / "in/notes.txt").write_text("not a take")
    arguments = ["--max-distance", 0.004, "--scale", 2, "--jobs", 2, "--report", "r.json", "--plot", "p.png"]
    status, out, err = cli("simplify", "in", "-o", "out", *arguments)
    assert (status, err) == (0, "")
    assert files_in("out") == ["a/walk.blend", "b c/walk.blend"]
    assert "2 done" in out
    assert Path("p.png").read_bytes().startswith(b"\x89PNG")

    bpy.ops.import_anim.bvh(filepath=str(source), global_scale=2)
    before = scenes.rig_points(bpy.context.object, range(1, 91))[:, :, :2]
    keys = sum(len(curve[3]) for curve in keys_in("out/a/walk.blend")[0])
    moved = scenes.distances(before, scenes.rig_points(bpy.data.objects["walk"], range(1, 91))[:, :, :2])
    scene = bpy.context.scene
    assert (scene.render.fps, scene.render.fps_base, scene.frame_start, scene.frame_end) == (60, 1, 1, 90)
    report = json.loads(Path("r.json").read_text())
    first, second = report["files"]
    assert (report["version"], first["keys_before"], first["keys_after"]) == (1, 12 * 90, keys)
    assert keys < 12 * 90 / 3
    assert 0 < moved.max() <= first["errors"][0]["largest"] + 1e-5
    assert first["errors"][0]["largest"] <= first["errors"][0]["bound"] == 0.004
    assert second["fps"] == pytest.approx(29.97, abs=1e-3)


def test_the_command_gives_the_operators_keys(cli, tmp_path):
    bpy.ops.import_anim.bvh(filepath=str(write_bvh(tmp_path / "take.bvh")))
    save("dense.blend")
    for command, operator, flags, properties in [
        (
            "simplify",
            "simplify",
            "--measure transform --max-angle 2",
            {"measure": "TRANSFORM", "max_angle": 0.03490658503988659},
        ),
        ("fit-bspline", "fit_bspline", "--control-points 8", {"control_points": 8}),
        ("interpolate", "interpolate", "--keep every-nth --step 7", {"keep": "EVERY_NTH", "step": 7}),
    ]:
        assert cli(command, "dense.blend", "-o", f"{command}.blend", *flags.split())[0] == 0
        dense = keys_in("dense.blend")
        getattr(bpy.ops.keyspline, operator)(scope="ALL_ACTIONS", **properties)
        expected = [scenes.key_frames(curve) for curve in scenes.curves_in(bpy.data.actions[0])]
        assert keys_in(f"{command}.blend") != dense
        assert [scenes.key_frames(curve) for curve in scenes.curves_in(bpy.data.actions[0])] == expected


def test_bad_files_get_one_line_each_and_the_rest_go_on(cli, tmp_path):
    good = write_bvh(tmp_path / "in/good.bvh")
    bpy.ops.import_anim.bvh(filepath=str(good))
    save("whole.blend")
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "packed.blend"), copy=True, compress=True)
    bpy.ops.export_scene.fbx(filepath="whole.fbx")
    cli("simplify", good, "-o", "whole.glb")
    bad = {"cut_packed.blend": Path("packed.blend").read_bytes()[:20000]}
    for suffix in (".blend", ".fbx", ".glb"):
        whole = Path(f"whole{suffix}").read_bytes()
        bad[f"cut{suffix}"] = whole[: len(whole) // 2]
    for suffix in (".blend", ".bvh", ".fbx", ".glb", ".gltf"):
        bad |= {f"empty{suffix}": b"", f"foreign{suffix}": b"name,value\n1,2\n"}
    for name, data in bad.items():
        (tmp_path / "in" / name).write_bytes(data)
    status, _, err = cli("simplify", "in", "missing.bvh", "-o", "out")
    causes = {Path(line.split(": ")[0]).name: line.split(": ", 1)[1] for line in err.splitlines()}
    assert status == 1
    assert len(err.splitlines()) == len(bad) + 1
    assert causes.pop("missing.bvh") == "there is no such file"
    for name, cause in causes.items():
        assert {"cut": "cut off", "emp": "empty", "for": "is not a"}[name[:3]] in cause
        assert "Traceback" not in cause
    assert files_in("out") == ["good.blend"]


def test_a_blend_keeps_its_paths_and_shelved_clips_and_runs_no_script(cli, tmp_path):
    rig = scenes.add_chain()
    scenes.animate_bones(rig, FRAMES)
    shelved = rig.animation_data.action.copy()
    shelved.name, shelved.use_fake_user = "Shelved", True
    script = bpy.data.texts.new("start.py")
    script.write(f"open({str(tmp_path / 'ran')!r}, 'w').close()")
    script.use_module = True
    image = bpy.data.images.new("Skin", 1, 1)
    image.source, image.filepath, image.use_fake_user = "FILE", "//maps/skin.png", True
    (tmp_path / "in").mkdir()
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "in/shot.blend"), relative_remap=False)
    bpy.ops.wm.read_homefile(use_empty=True)
    save("in/still.blend")
    status, out, _ = cli(
        "simplify", "in", "-o", "far/out", "--actions", "Shel*", "--bones", "b1", "--bones", "b[2]"
    )
    assert status == 0
    assert "still.blend: There is no animation" in out
    assert not (tmp_path / "ran").exists()
    keys_in("far/out/shot.blend")
    path = bpy.data.images["Skin"].filepath
    assert path.startswith("//")
    assert Path(bpy.path.abspath(path)).resolve() == tmp_path / "in/maps/skin.png"
    changed = {
        (action.name, curve.data_path.split('"')[1])
        for action in bpy.data.actions
        for curve in scenes.curves_in(action)
        if len(curve.keyframe_points) < len(FRAMES)
    }
    assert changed == {("Shelved", "b1"), ("Shelved", "b2")}
    assert "No curve matches" in cli("simplify", "in/shot.blend", "-o", "x.blend", "--objects", "Nobody")[2]


def test_an_fbx_keeps_its_takes_its_duration_and_its_texture(cli, tmp_path):
    render = bpy.context.scene.render
    render.fps, render.fps_base = 30, 1.001
    thing = scenes.add_mesh()
    image = bpy.data.images.new("Skin", 1, 1)
    image.filepath_raw = str(tmp_path / "skin.png")
    image.save()
    material = bpy.data.materials.new("Skin")
    material.use_nodes = True
    texture = material.node_tree.nodes.new("ShaderNodeTexImage")
    texture.image = image
    material.node_tree.links.new(texture.outputs[0], material.node_tree.nodes["Principled BSDF"].inputs[0])
    thing.data.materials.append(material)
    scenes.key(thing, "location", FRAMES, scenes.wobble(FRAMES))
    thing.animation_data.action.copy().use_fake_user = True
    bpy.ops.export_scene.fbx(filepath="takes.fbx", bake_anim_simplify_factor=0)
    assert cli("simplify", "takes.fbx", "-o", "out")[0] == 0
    assert len(keys_in("out/takes.blend")) == 2
    render = bpy.context.scene.render
    for action in bpy.data.actions:
        assert all(len(curve.keyframe_points) < len(FRAMES) / 2 for curve in scenes.curves_in(action))
        assert np.ptp(action.frame_range) * render.fps_base / render.fps == pytest.approx(
            59 * 1.001 / 30, rel=1e-4
        )
    assert [image.filepath.replace("\\", "/") for image in bpy.data.images] == ["//../skin.png"]


def test_nothing_is_overwritten_without_its_flag(cli, tmp_path):
    bpy.ops.import_anim.bvh(filepath=str(write_bvh(tmp_path / "take.bvh")))
    save("dense.blend")
    dense = Path("dense.blend").read_bytes()
    for flags in ([], ["--resume"]):
        assert cli("simplify", "take.bvh", "-o", "dense.blend", *flags)[0] == 1
    assert "--overwrite-inputs" in cli("simplify", "dense.blend", "-o", ".", "--overwrite")[2]
    assert cli("simplify", "take.bvh", "-o", "new.blend", "--report", "dense.blend")[0] == 2
    assert Path("dense.blend").read_bytes() == dense
    assert cli("simplify", "dense.blend", "-o", ".", "--overwrite-inputs")[0] == 0
    assert Path("dense.blend").read_bytes() != dense
    assert sum(len(curve[3]) for curve in keys_in("dense.blend")[0]) < 12 * 60 / 2
    assert "1 skipped" in cli("simplify", "dense.blend", "-o", ".", "--overwrite-inputs", "--resume")[1]
    assert files_in(".") == ["dense.blend", "take.bvh"]


def test_a_dry_run_writes_nothing_and_stems_do_not_collide(cli, tmp_path):
    names = ["a/walk.bvh", "a/Walk.fbx", "b/walk.bvh", "a/run.bvh", "a/walk_fbx.bvh"]
    for name in names:
        write_bvh(tmp_path / name, frames=2)
    status, out, _ = cli("simplify", "a", "b", "a/run.bvh", "-o", "out", "--dry-run", "--report", "r.json")
    outputs = [Path(line.split(" -> ")[1]).name for line in out.splitlines()[:-1]]
    assert status == 0
    assert len({name.lower() for name in outputs}) == len(outputs) == len(names)
    assert {"run.blend", "walk_bvh_a.blend", "walk_bvh_b.blend"} < set(outputs)
    assert files_in(".") == sorted(names)
    assert not Path("out").exists()


def test_resume_notices_changed_settings_inputs_and_outputs(tmp_path):
    for seed, name in enumerate("abc"):
        write_bvh(tmp_path / f"{name}.bvh", seed=seed)

    def statuses(**settings):
        options = batch.Options(resume=True, timeout=120)
        report = batch.run(tmp_path, tmp_path, batch.SimplifySettings(**settings), options)
        return [each.status for each in report.files]

    assert statuses() == ["done"] * 3
    write_bvh(tmp_path / "b.bvh", seed=9)
    assert statuses() == ["skipped", "done", "skipped"]
    (tmp_path / "c.blend").write_bytes(b"an animator's work")
    assert statuses(max_distance=0.02) == ["done", "done", "failed"]
    assert (tmp_path / "c.blend").read_bytes() == b"an animator's work"


def test_a_stored_record_of_version_1_is_still_read(tmp_path):
    from keyspline.batch.outputs import read_record

    (tmp_path / ".a.blend.keyspline").write_text(
        '{"version": 1, "recipe": {"command": "simplify"}, "input_digest": "1", "output_digest": "2",'
        ' "result": {"input": "a.bvh", "output": "a.blend", "status": "done", "keys_after": 7, "later": 0}}'
    )
    assert read_record(tmp_path / "a.blend").result.keys_after == 7


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("a.bvh b.bvh -o one.blend", "give a folder"),
        ("a.bvh -o a.usd", "must be a .blend, .glb, .gltf or .fbx file"),
        ("a.bvh -o a.fbx --keep-original", "keep_original needs a .blend"),
        ("a.bvh -o a.glb --format blend", "is a .glb file"),
        ("a.bvh -o out --jobs 0", "jobs must be"),
        ("a.bvh -o out --max-distance -1", "max_distance must be"),
        ("a.bvh -o out --max-angle -1", "degrees above 0, not -1"),
        ("a.bvh -o out --plot a.txt", "must be a .png"),
        (". -o out", "there is no .blend"),
    ],
)
def test_wrong_usage(cli, arguments, cause):
    status, _, err = cli("simplify", *arguments.split())
    assert status == 2
    assert cause in err
    assert not os.listdir()


@pytest.mark.parametrize("command", BY_COMMAND)
def test_every_setting_is_an_option_and_the_examples_parse(cli, command):
    status, out, _ = cli(command, "--help")
    assert status == 0
    assert all(
        f"--{name.replace('_', '-')}" in out for name in list(options_of(BY_COMMAND[command].settings))[1:]
    )
    examples = [shlex.split(line)[1:] for line in out.splitlines() if line.startswith("  keyspline")]
    assert examples
    for example in examples:
        assert isinstance(
            settings_from(build_parser("keyspline").parse_args(example)), BY_COMMAND[command].settings
        )


def test_angles_are_in_degrees():
    parsed = build_parser("keyspline").parse_args(["simplify", "a", "-o", "b", "--max-angle", "90"])
    assert settings_from(parsed).max_angle == math.pi / 2


@pytest.mark.skipif(os.name == "nt", reason="needs a pseudo-terminal")
def test_a_terminal_gets_a_bar_and_the_parent_needs_no_bpy(tmp_path, environment):
    write_bvh(tmp_path / "take.bvh")
    code = "import sys; from keyspline.batch.cli import main; sys.exit(main() or 'bpy' in sys.modules)"
    screen, terminal = os.openpty()
    command = [sys.executable, "-c", code, "simplify", "take.bvh", "-o", "out"]
    subprocess.run(command, cwd=tmp_path, env=environment, stderr=terminal, timeout=120, check=True)
    assert b"] 100%  1/1 files" in os.read(screen, 1 << 16)
    os.close(screen)
    os.close(terminal)


def test_make_loop_reports_the_speed_that_it_removed(cli, tmp_path):
    figure(count=70)
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "walk.blend"), copy=True)
    status, out, _ = cli("make-loop", "walk.blend", "-o", "loop.blend", "--in-place", "--report", "r.json")
    assert status == 0
    assert re.search(r"Speed removed: 1\.1[23] m a second", out)
    (loop,) = json.loads(Path("r.json").read_text())["files"][0]["loops"]
    assert loop["velocity"] == pytest.approx([0, 1.125, 0], abs=1e-3)
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "loop.blend"))
    poses = scenes.rig_points(bpy.data.objects["Rig"], [3, 3 + 5 * 32])
    assert scenes.distances(*poses).max() < 1e-5
