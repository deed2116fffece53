"""ASCII FBX, BVH output, loops in files, and what other programs write. No Blender is needed."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import ufbx
from scipy.spatial.transform import Rotation

from keyspline.core.base.settings import CleanSettings, EditableSettings, LoopSettings, SimplifySettings
from keyspline.formats.fbx.tree import FbxFile
from keyspline.formats.gltf.rewriting import GltfFile
from keyspline.formats.safety import FileError
from support import fbx_player, gltf_player
from support.fbx_player import FbxPlayer
from support.game_files import HIERARCHY, FbxCharacter, GltfCharacter, rewrite, stand_in_package, wave
from support.gltf_player import Player

BOUND = 0.005
WITHIN = SimplifySettings(max_distance=BOUND)
SECONDS = np.arange(130) / 30
PERIOD = 1.6


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def swing(seconds, seed, size, count=3):
    """Motion that repeats every PERIOD, but for a slow drift."""
    phases = np.random.default_rng(seed).uniform(0, 6, count)
    return size * (np.sin(2 * np.pi * seconds[:, None] / PERIOD + phases) + 0.01 * seconds[:, None])


def write_bvh(path, rows, hierarchy=HIERARCHY, encoding="utf-8"):
    lines = "".join(" ".join(f"{value:.4f}" for value in row) + "\n" for row in rows)
    Path(path).write_bytes(
        f"{hierarchy}MOTION\nFrames: {len(rows)}\nFrame Time: .0333333\n{lines}".encode(encoding)
    )
    return path


def read_rows(path, encoding="utf-8"):
    head, _, rows = Path(path).read_text(encoding=encoding).partition("Frame Time: .0333333\n")
    return head, np.loadtxt(rows.splitlines())


@pytest.mark.parametrize("version", [7100, 7500])
@pytest.mark.parametrize("interpolation", ["LINEAR", "BEZIER"])
def test_ascii_fbx_gets_the_keys_of_its_binary_twin(version, interpolation):
    character = FbxCharacter(version=version, PreRotation=(20, -30, 50))
    settings = SimplifySettings(max_distance=BOUND, interpolation=interpolation)
    rewrite(character.save("binary.fbx"), "twin.fbx", settings)
    rewrite(character.save("in.fbx", as_text=True), "out.fbx", settings)
    assert BOUND / 4 < fbx_player.largest_move(FbxPlayer("in.fbx"), FbxPlayer("out.fbx")) <= BOUND
    assert fbx_player.largest_move(FbxPlayer("twin.fbx"), FbxPlayer("out.fbx"), step=7) < 1e-6

    def without_keys(path):
        return [
            line
            for line in Path(path).read_text().splitlines()
            if not line.strip().startswith(("Key", "a:", "}"))
        ]

    assert without_keys("out.fbx") == without_keys("in.fbx")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda text: text[: len(text) // 2], "cut off"),
        (lambda text: text[: text.index("Connections:")], "cut off"),
        (lambda text: text.replace("*90 {", "*91 {", 1), r"line \d+ is damaged: its array claims 91 numbers"),
        (lambda text: text.replace("KeyVer: 4009", "KeyVer 4009", 1), "does not start with a name"),
    ],
)
def test_a_damaged_ascii_fbx_names_its_cause(change, cause):
    with pytest.raises(FileError, match=cause):
        FbxFile(change(FbxCharacter().text()).encode())


@pytest.mark.parametrize("pitch", [52, 88])
def test_fbx_keeps_its_bound_between_frames_or_names_the_swing_that_it_took_out(pitch):
    """At 88 degrees, the angles jump to their other solution, and the source swings between two frames."""
    character = FbxCharacter(SECONDS)
    turns = Rotation.from_euler("xyz", [0, pitch, 0], degrees=True) * Rotation.from_rotvec(
        wave(3 * SECONDS, 2, 0.4)
    )
    prop = character.add("Model", "prop", "Null", {}, 0)
    character.add("Model", "tip", "Null", {"Lcl Translation": (60, 60, 60)}, prop)
    character.key(
        character.layer, prop, "Lcl Rotation", SECONDS, np.degrees(np.unwrap(turns.as_euler("xyz"), axis=0))
    )
    report = rewrite(character.save("in.fbx"), "out.fbx", WITHIN)
    halves = SECONDS[:-1] + 1 / 60
    before, after = (FbxPlayer(name).positions("Dance", ["tip"], halves) for name in ("in.fbx", "out.fbx"))
    moved = np.linalg.norm(before - after, axis=-1).max()
    assert moved <= 1.01 * report.errors[0].largest and report.keys_after < 0.85 * report.keys_before
    assert (moved > BOUND) == any("only between frames" in note for note in report.notes) == (pitch == 88)


def test_an_fbx_property_that_is_named_by_a_number():
    Path("in.fbx").write_text(FbxCharacter().text().replace(', "DeformPercent"', ", 2"))
    report = rewrite("in.fbx", "out.fbx", WITHIN)
    assert report.keys_after < report.keys_before


def test_fbx_keys_without_an_interpolation_are_linear():
    character = FbxCharacter(SECONDS)
    path, flags = wave(SECONDS, 3, 40), np.zeros(len(SECONDS), int)
    character.key(character.layer, character.bones[2], "Lcl Translation", SECONDS, path, flags=flags)
    assert not rewrite(character.save("in.fbx"), "out.fbx", WITHIN).notes
    assert len(FbxPlayer("out.fbx").keyframes()[-1]) < 0.7 * len(SECONDS)


def test_in_between_shapes_are_in_the_bound():
    character = FbxCharacter(SECONDS)
    shape = {"Indexes": np.arange(9, dtype="<i4"), "Vertices": wave(np.arange(9), 5, 150).ravel()}
    character.add("Geometry", "grin", "Shape", {}, character.smile, **shape)
    channel = character.objects[character.smile - 100]
    channel.put(type(channel).of("FullWeights", np.array([50.0, 100])))
    report = rewrite(character.save("in.fbx"), "out.fbx", WITHIN)
    moved = fbx_player.largest_move(FbxPlayer("in.fbx"), FbxPlayer("out.fbx"))
    assert 0 < moved <= 1.001 * report.errors[0].largest <= BOUND


def test_gpu_instances_are_in_the_bound():
    character = GltfCharacter(SECONDS)
    copies = {"attributes": {"TRANSLATION": character.add(np.array([[0, 0, 0], [20.0, 0, 0]]))}}
    character.json["meshes"].append(
        {"primitives": [{"attributes": {"POSITION": character.add(0.2 * np.eye(3))}}]}
    )
    character.json["nodes"][2] |= {"mesh": 1, "extensions": {"EXT_mesh_gpu_instancing": copies}}
    rewrite(character.save("in.glb"), "out.glb", WITHIN)
    before, after = (
        Player(name).worlds("Dance", SECONDS)["head"] @ [20, 0, 0, 1] for name in ("in.glb", "out.glb")
    )
    assert 0 < np.linalg.norm(before - after, axis=1).max() <= BOUND


def test_a_buffer_view_that_holds_meshes_and_keys_loses_only_the_keys(validate):
    character = GltfCharacter(SECONDS)
    views = character.json["bufferViews"]
    for accessor in character.json["accessors"][5:]:
        accessor |= {"bufferView": 5, "byteOffset": views[accessor["bufferView"]]["byteOffset"]}
    views[5:] = [{"buffer": 0, "byteLength": len(character.binary)}]
    rewrite(character.save("in.glb"), "out.glb", SimplifySettings(max_distance=0.02))
    before, after = Player("in.glb"), Player("out.glb")
    assert gltf_player.largest_move(before, after) <= 0.02 and len(after.binary) < len(before.binary) / 2
    assert not validate("out.glb")


def test_the_last_check_reads_the_bytes_that_were_written(monkeypatch):
    """A writer that moves a joint by 5 cm."""
    save = GltfFile.save

    def faulty(self, *arguments):
        self.packer.json["nodes"][2]["translation"] = [0, 0.55, 0]
        return save(self, *arguments)

    monkeypatch.setattr(GltfFile, "save", faulty)
    report = rewrite(GltfCharacter().save("in.glb"), "out.glb", WITHIN)
    assert report.errors[0].largest == pytest.approx(0.05, abs=BOUND) and report.errors[0].clip == "Dance"
    assert "mm off the source" in report.notes[0] and report.notes[0].endswith('Clip: "Dance"')


def test_make_editable_writes_linear_keys_if_asked():
    settings = EditableSettings(interpolation="LINEAR")
    rewrite(GltfCharacter().save("in.glb"), "out.glb", settings)
    rewrite(FbxCharacter().save("in.fbx"), "out.fbx", settings)
    assert set(Player("out.glb").interpolations("Dance")) == {"LINEAR"}
    assert {key.interpolation for keys in FbxPlayer("out.fbx").keyframes() for key in keys} == {
        ufbx.Interpolation.LINEAR
    }


def test_clean_keeps_a_bvh_its_hierarchy_and_its_other_columns():
    hierarchy = HIERARCHY.replace("Head", "頭").replace(
        "3 Zrotation Xrotation Yrotation", "3 Xrotation Xscale Yrotation", 1
    )
    true = wave(SECONDS, 0, 1, 12) * np.repeat([0.3, 30], [3, 9])
    spiked = true.copy()
    spiked[40, 3] += 70
    report = rewrite(write_bvh("in.bvh", spiked, hierarchy, "cp932"), "out.bvh", CleanSettings())
    (head, before), (new_head, after) = (read_rows(name, "cp932") for name in ("in.bvh", "out.bvh"))
    assert head == new_head and [(repair.place.bone, repair.start) for repair in report.repairs] == [
        ("Hips", 41)
    ]
    np.testing.assert_array_equal(after[:, 7], before[:, 7])
    np.testing.assert_allclose(after, true, atol=0.5)


def test_a_bvh_becomes_a_closed_cycle():
    report = rewrite(
        write_bvh("in.bvh", swing(SECONDS, 0, 1, 12) * np.repeat([0, 30], [3, 9])), "out.bvh", LoopSettings()
    )
    (_, take), (head, cycle) = read_rows("in.bvh"), read_rows("out.bvh")
    first = int(report.cycles[0].start) - 1
    assert (len(cycle) - 1) % 48 == 0 and head == f"{HIERARCHY}MOTION\nFrames: {len(cycle)}\n"
    np.testing.assert_array_equal(cycle[0], cycle[-1])
    np.testing.assert_allclose(cycle, take[first : first + len(cycle)], atol=2)


@pytest.mark.parametrize("kind", ["glb", "fbx", "ascii.fbx"])
@pytest.mark.parametrize("interpolation", ["AUTO", "BEZIER"])
def test_a_loop_starts_at_zero_and_has_godots_name(monkeypatch, validate, kind, interpolation):
    monkeypatch.setattr("support.game_files.wave", swing)
    name, seconds, joints = f"in.{kind}", 5 + SECONDS, ["spine", "head"]
    if kind == "glb":
        GltfCharacter(seconds).save(name)
    else:
        FbxCharacter(seconds).save(name, as_text=kind != "fbx")
    played, keys = [], []
    for distance in (1e-5, 0.02):
        report = rewrite(
            name, f"out.{kind}", LoopSettings(max_distance=distance, interpolation=interpolation)
        )
        player = (Player if kind == "glb" else FbxPlayer)(f"out.{kind}")
        (cycle,), spans = report.cycles, player.ranges() if kind != "glb" else {}
        spans = spans or {clip: tuple(player.key_times(clip)[[0, -1]]) for clip in player.clips}
        assert spans == {"Dance_Loop": pytest.approx((0, (cycle.end - cycle.start) / 30))}
        frames = np.arange(cycle.start, cycle.end + 1)
        played.append(player.positions("Dance_Loop", joints, (frames - frames[0]) / 30))
        keys.append(report.keys_after)
    take = type(player)(name).positions("Dance", joints, frames / 30)
    assert (len(frames) - 1) % 48 == 0 and np.abs(played[0] - take).max() < 0.02
    assert 0.002 < np.linalg.norm(played[0] - played[1], axis=-1).max() <= 0.02 and keys[1] < keys[0]
    np.testing.assert_allclose(np.ptp(played[1][[0, -1]] - played[0][[0, -1]], axis=0), 0, atol=1e-5)
    assert kind != "glb" or not validate("out.glb")


def test_the_table_names_clips_and_causes(cli):
    Path("in").mkdir()
    character = GltfCharacter(np.arange(8) / 2)
    character.add_clip("Run", SECONDS)
    character.save("in/a.glb")
    write_bvh("in/b.bvh", wave(SECONDS, 0, 1, 12))
    status, table, _ = cli("clean", "in", "-o", "out", "--format", "bvh")
    assert status == 1 and "only a BVH file can be written as BVH" in table and ' mm in "b"' in table
    status, _, err = cli("simplify", "in", "-o", "out", "--format", "bvh")
    assert status == 2 and "BVH cannot hold the sparse keys" in err
    assert cli("simplify", "in/a.glb", "-o", "b.glb", "--quantize", "--report", "r.json")[0] == 0
    report = json.loads(Path("r.json").read_text())
    worst = max(report["files"][0]["clips"], key=lambda clip: clip["joints"]["largest"])
    assert report["files"][0]["errors"][0]["clip"] == worst["name"] and report["recipe"]["quantize"]


def test_a_closed_pipe_gives_no_traceback():
    stand_in_package(Path())
    reading, writing = os.pipe()
    os.close(reading)
    command = [
        sys.executable,
        "-m",
        "keyspline",
        "simplify",
        GltfCharacter().save("a.glb"),
        "-o",
        "out",
        "--dry-run",
    ]
    done = subprocess.run(command, stdout=writing, stderr=subprocess.PIPE, timeout=60, check=False)
    os.close(writing)
    assert (done.returncode, done.stderr) == (0, b"")
