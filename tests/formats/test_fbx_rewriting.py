"""FBX to FBX, judged by ufbx."""

import numpy as np
import pytest
import ufbx

from keyspline.core.base.settings import CleanSettings, EditableSettings, SimplifySettings
from keyspline.formats.fbx.curves import THIRDS
from keyspline.formats.fbx.skeleton import FbxSkeleton
from keyspline.formats.fbx.stacks import FbxObjects, read_stacks
from keyspline.formats.fbx.tree import FbxFile
from support.fbx_player import FbxPlayer, largest_move
from support.game_files import FbxCharacter, rewrite, wave

BOUND = 0.01
SECONDS = np.arange(120) / 60
PIVOTS = {
    "PreRotation": (20, -30, 50),
    "PostRotation": (-15, 40, 10),
    "RotationPivot": (5, 8, -3),
    "RotationOffset": (1, -4, 2),
    "ScalingPivot": (-6, 2, 9),
    "ScalingOffset": (3, 3, -5),
    "Lcl Scaling": (1.2, 0.9, 1.1),
}


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def reduce(character, settings=None):
    report = rewrite(character.save("in.fbx"), "out.fbx", settings or SimplifySettings(max_distance=BOUND))
    return FbxPlayer("in.fbx"), FbxPlayer("out.fbx"), report


def count(player):
    return sum(map(len, player.keyframes()))


def without_keys(record):
    return (
        record.name,
        record.data,
        [without_keys(c) for c in record.children if not c.name.startswith("Key")],
    )


@pytest.mark.parametrize("interpolation", ["AUTO", "BEZIER"])
@pytest.mark.parametrize(
    "joint",
    [
        {"version": 7500},
        PIVOTS | {"RotationOrder": 4},
        PIVOTS | {"RotationOrder": 1, "InheritType": 0},
        PIVOTS | {"RotationOrder": 3, "InheritType": 2},
    ],
)
def test_vertices_keep_the_bound_and_only_keys_change(tmp_path, joint, interpolation):
    settings = SimplifySettings(max_distance=BOUND, interpolation=interpolation)
    before, after, report = reduce(FbxCharacter(SECONDS, **joint), settings)
    assert BOUND / 4 < largest_move(before, after) <= report.errors[0].largest * 1.001 <= BOUND
    assert report.keys_after == count(after) < count(before) / 2
    kinds = {key.interpolation for keys in after.keyframes() for key in keys}
    assert kinds == {ufbx.Interpolation.CUBIC if interpolation == "BEZIER" else ufbx.Interpolation.LINEAR}
    before, after = (FbxFile((tmp_path / name).read_bytes()).root for name in ("in.fbx", "out.fbx"))
    assert without_keys(after) == without_keys(before)


@pytest.mark.parametrize(
    "layer", [{"BlendMode": 0}, {"BlendMode": 0, "RotationAccumulationMode": 1}, {"BlendMode": 2}]
)
def test_layers_takes_and_hand_keys_stay(layer):
    character, poses = FbxCharacter(SECONDS), SECONDS[[0, 30, 80, 119]]
    character.add_take("Later", SECONDS + 5, seed=20)
    first = len(FbxPlayer(character.save("plain.fbx")).curves)
    tweak = character.add("AnimationLayer", "Tweak", "", layer | {"Weight": 60.0}, character.stack)
    character.key(
        tweak, character.bones[1], "Lcl Rotation", poses, wave(poses, 9, 50), flags=np.full(4, 0x408)
    )
    before, after, report = reduce(character)
    assert after.ranges() == before.ranges() and list(after.takes) == ["Dance", "Later"]
    assert after.keyframes()[first:] == before.keyframes()[first:] and len(before.keyframes()[first:]) == 3
    assert largest_move(before, after) <= report.errors[0].largest * 1.001 <= BOUND
    assert count(after) < count(before) / 2
    assert "keyed by hand" in report.notes[0]


def test_wrapped_angles_are_unwrapped():
    character = FbxCharacter()
    spin = (np.c_[300 * SECONDS, 0 * SECONDS, 20 * SECONDS] + 180) % 360 - 180
    character.key(
        character.layer, prop := character.add("Model", "prop", "Null", {}, 0), "Lcl Rotation", SECONDS, spin
    )
    character.add("Model", "tip", "Null", {"Lcl Translation": (0, 100, 0)}, prop)
    before, after, _ = reduce(character)
    assert largest_move(before, after) <= BOUND
    assert np.ptp([key.value for key in after.keyframes()[-3]]) == pytest.approx(595, abs=1)


def test_make_editable_writes_cubic_keys_and_clean_keeps_the_times():
    before, after, _ = reduce(FbxCharacter(SECONDS), EditableSettings())
    assert {key.interpolation for keys in after.keyframes() for key in keys} == {ufbx.Interpolation.CUBIC}
    assert count(after) < count(before) / 5 and largest_move(before, after) < 0.05
    character, path = FbxCharacter(SECONDS), wave(SECONDS, 3, 40)
    path[50, 1] += 60
    character.key(character.layer, character.bones[2], "Lcl Translation", SECONDS, path)
    before, after, _ = reduce(character, CleanSettings())
    assert count(after) == count(before)
    assert after.keyframes()[-2][50].value == pytest.approx(path[50, 1] - 60, abs=1)


WEIGHTS = np.array([1000, 6000], "<u2").view("<f4")[0]


@pytest.mark.parametrize(
    ("flags", "attributes", "extrapolation"),
    [
        (0x2, (0, 0, THIRDS, 0), [("R", -1), ("M", -1)]),
        (0x102, (0, 0, THIRDS, 0), []),
        (0x4, (0, 0, THIRDS, 0), [("M", 1), ("A", 2)]),
        (0xC08, (30, -50, THIRDS, 0), [("A", -1), ("R", 1)]),
        (0x3000C08, (30, -50, WEIGHTS, 0), []),
        (0x108, (0, 0, THIRDS, 0), []),
        (0x108, (60, -60, THIRDS, 0), []),
        (0x108, (-700, 30, THIRDS, 0), []),
        (0x2108, (0, 0, THIRDS, 0), []),
        (0x6108, (0, 0, THIRDS, 0), []),
        (0x208, (0.3, -0.4, 0.5, 0), []),
    ],
)
def test_curves_play_as_in_ufbx(flags, attributes, extrapolation):
    character, poses = FbxCharacter(), np.array([0, 0.3, 1.0, 1.2, 2.0, 2.5])
    changes = {"flags": np.full(6, flags), "attributes": np.tile(np.array(attributes, "<f4"), (6, 1))}
    character.key(
        character.layer,
        character.bones[2],
        "Lcl Translation",
        poses,
        wave(poses, 4, 50),
        extrapolation,
        **changes,
    )
    curve, times = FbxPlayer(character.save("in.fbx")).curves[-1], np.linspace(-6.01, 9.02, 400)
    *_, keys = read_stacks(FbxObjects(character.file()))[0].keys.values()
    np.testing.assert_allclose(
        keys(times), [ufbx.evaluate_curve(curve, time, 0) for time in times], atol=0.01
    )


@pytest.mark.parametrize("name", ["maya_anim_layers", "maya_transform_animation", "max_transformed_skin"])
def test_hand_keyed_public_files_are_understood_and_left_as_they_are(shared, tmp_path, name):
    path = shared / f"data/fbx/{name}_7500_binary.fbx"
    rewrite(path, "out.fbx")
    assert (tmp_path / "out.fbx").read_bytes() == path.read_bytes()
    objects, player = FbxObjects(FbxFile(path.read_bytes())), FbxPlayer(path)
    skeleton, (stack,) = FbxSkeleton(objects, objects.metres), read_stacks(objects)
    times, order = player.frames(stack.name), skeleton.order
    worlds = skeleton.worlds(order, lambda *asked: stack.blended(*asked, stack.player(times)), len(times))
    expected = player.worlds(stack.name, times)
    for index in order:
        found = (np.linalg.inv(worlds[-1]) @ worlds[index])[:, :3]
        np.testing.assert_allclose(
            found, expected[:, player.names.index(skeleton.models[index].name)], atol=1e-4
        )


@pytest.mark.matrix
@pytest.mark.parametrize("name", ["ozz_pab_run", "maya_game_sausage_7500_binary_combined"])
def test_public_game_clips(shared, name):
    bound = rewrite(path := shared / f"data/fbx/{name}.fbx", "out.fbx").errors[0].bound
    before, after = FbxPlayer(path), FbxPlayer("out.fbx")
    assert after.ranges() == before.ranges()
    assert largest_move(before, after) <= bound and count(after) < count(before)
