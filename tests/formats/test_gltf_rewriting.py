"""glTF to glTF, judged by an independent player and by the Khronos validator."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from keyspline.core.base.settings import CleanSettings, EditableSettings, SimplifySettings
from keyspline.core.base.take import Patterns
from keyspline.core.solver import joint_keys, take_solver
from keyspline.formats.safety import FileError
from support.game_files import GltfCharacter, rewrite, wave
from support.gltf_player import Player, largest_move

BOUND = 0.01
UNEVEN = np.cumsum(np.random.default_rng(0).uniform(0.002, 0.04, 120))


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def reduce(character, settings=None, **request):
    report = rewrite(
        character.save("in.glb"), "out.glb", settings or SimplifySettings(max_distance=BOUND), **request
    )
    return Player("in.glb"), Player("out.glb"), report


def outputs(player):
    return {
        (name, channel["target"]["node"], channel["target"]["path"]): player.stored(
            clip["samplers"][channel["sampler"]]["output"]
        )
        for name, clip in player.clips.items()
        for channel in clip["channels"]
        if "node" in channel["target"]
    }


def set_output(character, sampler, values):
    character.json["animations"][0]["samplers"][sampler]["output"] = character.add(values)


@pytest.mark.parametrize("interpolation", ["AUTO", "BEZIER"])
@pytest.mark.parametrize(
    ("seconds", "source"),
    [(np.arange(150) / 59.94, "LINEAR"), (1 + UNEVEN, "LINEAR"), (np.arange(90) / 30, "CUBICSPLINE")],
)
def test_vertices_keep_the_bound_at_any_time(seconds, source, interpolation):
    settings = SimplifySettings(max_distance=BOUND, interpolation=interpolation)
    before, after, report = reduce(GltfCharacter(seconds, source), settings)
    assert BOUND / 4 < largest_move(before, after, parts=7) <= BOUND == report.errors[0].bound
    assert after.animation_bytes() < 0.7 * before.animation_bytes()
    assert ("CUBICSPLINE" in after.interpolations("Dance")) == (interpolation == "BEZIER")
    np.testing.assert_array_equal(*(player.key_times("Dance")[[0, -1]] for player in (before, after)))


@pytest.mark.parametrize(("rate", "source"), [(2, "LINEAR"), (2, "CUBICSPLINE"), (30, "STEP")])
def test_no_sampler_grows(rate, source):
    before, after, _ = reduce(GltfCharacter(np.arange(8) / rate, source), SimplifySettings(max_distance=1e-4))
    assert largest_move(before, after, parts=7) <= 1e-4
    assert all(values.nbytes <= outputs(before)[target].nbytes for target, values in outputs(after).items())


@pytest.mark.parametrize(
    ("bound", "quantize", "kind"),
    [(BOUND, True, "int16"), (2e-5, True, "float32"), (BOUND, False, "float32")],
)
def test_rotations_get_16_bits_if_asked_and_the_bound_allows(validate, bound, quantize, kind):
    before, after, _ = reduce(GltfCharacter(), SimplifySettings(max_distance=bound), quantize=quantize)
    assert outputs(after)["Dance", 0, "rotation"].dtype == kind
    assert largest_move(before, after) <= bound
    assert not validate("out.glb")


def test_values_are_fitted_and_not_picked():
    before, after, _ = reduce(GltfCharacter())
    keys, samples = (outputs(player)["Dance", 0, "translation"] for player in (after, before))
    assert np.isin(keys[1:-1, 0], samples[:, 0]).mean() < 0.5


def test_all_but_the_animation_stays(validate):
    character = GltfCharacter()
    content, clip = character.json, character.json["animations"][0]
    content["asset"]["copyright"] = "Somebody"
    content["nodes"][0]["extras"] = clip["extras"] = clip["channels"][0]["extras"] = {"event": 3}
    content["materials"] = [{"pbrMetallicRoughness": {}}]
    table, glow = character.add(wave(np.arange(5), 0, 1)), character.add(np.linspace(0, 1, 90))
    content["extensionsUsed"] = ["ACME_table", "KHR_animation_pointer"]
    content["extensions"] = {"ACME_table": {"accessor": table}}
    pointer = {"KHR_animation_pointer": {"pointer": "/materials/0/pbrMetallicRoughness/metallicFactor"}}
    clip["channels"].append(
        {"sampler": len(clip["samplers"]), "target": {"path": "pointer", "extensions": pointer}}
    )
    clip["samplers"].append({"input": clip["samplers"][0]["input"], "output": glow})
    before, after, _ = reduce(character, quantize=True)
    for part in set(content) - {"accessors", "bufferViews", "animations"}:
        assert after.json[part] == content[part]
    for index in (*range(6), table):
        np.testing.assert_array_equal(after.stored(index), before.stored(index))
    new = after.clips["Dance"]
    assert new["extras"] == new["channels"][0]["extras"] == {"event": 3}
    np.testing.assert_array_equal(after.stored(new["samplers"][-1]["output"]), before.stored(glow))
    assert len(after.binary) < len(before.binary) / 2
    assert not validate("out.glb")


@pytest.mark.parametrize("name", ["meshopt", "Draco"])
def test_compressed_meshes_pass_through(name):
    character, payload = GltfCharacter(), np.arange(40, dtype="u1")[:, None]
    content, view = character.json, character.json["accessors"][character.add(payload)]["bufferView"]
    content["accessors"].pop()
    if name == "Draco":
        del content["accessors"][0]["bufferView"]
        content["meshes"][0]["primitives"][0]["extensions"] = {
            "KHR_draco_mesh_compression": {"bufferView": view}
        }
    else:
        packed = {"EXT_meshopt_compression": content["bufferViews"].pop()}
        content["bufferViews"][0] |= {"buffer": 1, "extensions": packed}
        content["buffers"] = [{"byteLength": len(character.binary)}, {"byteLength": 108}]
    before, after, report = reduce(character)
    views = after.json["bufferViews"]
    place = views[view] if name == "Draco" else views[0]["extensions"]["EXT_meshopt_compression"]
    assert after.binary[place["byteOffset"] :][: place["byteLength"]] == payload.tobytes()
    assert after.json["meshes"] == content["meshes"]
    assert largest_move(before, after, vertices=False) <= BOUND and report.keys_after < report.keys_before / 2
    assert f"not the vertices that {name} compresses" in report.notes[0]


def test_baking_noise_is_dropped_but_not_what_another_clip_moves():
    character, seconds = GltfCharacter(), np.arange(90) / 30
    set_output(character, 5, 1 + wave(seconds, 0, 5e-5))
    before, after, _ = reduce(character)
    assert ("Dance", 1, "scale") not in outputs(after) and largest_move(before, after) <= BOUND
    character.add_clip("Grow", seconds)
    character.json["animations"][1]["samplers"][5]["output"] = character.add(1 + wave(seconds, 0, 0.3))
    before, after, _ = reduce(character)
    assert ("Dance", 1, "scale") in outputs(after) and largest_move(before, after) <= BOUND


def test_a_flip_of_half_a_turn_goes_the_same_way_round():
    character = GltfCharacter()
    angles = wave(np.arange(90) / 30, 0, 0.5, 1)[:, 0] + (np.arange(90) // 10) * (np.pi - 1e-4)
    angles[10::10] = angles[9:-1:10] + np.pi - 1e-5
    set_output(character, 2, np.c_[np.sin(angles / 2)[:, None] * [0.6, 0, 0.8], np.cos(angles / 2)])
    before, after, report = reduce(character)
    assert BOUND / 4 < largest_move(before, after) <= BOUND and not report.notes


def test_a_cut_costs_cubic_keys_only_where_it_is():
    seconds, settings = np.arange(300) / 60, SimplifySettings(max_distance=BOUND, interpolation="BEZIER")
    character = GltfCharacter(seconds)
    smooth = reduce(character, settings)[1].animation_bytes()
    turns = wave(seconds, 1, 0.5)
    turns[0, 0] += 2.5
    set_output(character, 1, Rotation.from_rotvec(turns).as_quat())
    before, after, _ = reduce(character, settings)
    assert largest_move(before, after, parts=7) <= BOUND
    assert after.animation_bytes() < 1.5 * smooth


def test_windows_meet_on_keys(monkeypatch):
    """Every other sample of a cubic fit lies between the file's keys."""
    found = []

    def record(groups, samples):
        found.append((groups, joint_keys.window_borders(groups, samples)))
        return found[-1][1]

    monkeypatch.setattr(joint_keys, "WINDOW_VALUES", 1)
    monkeypatch.setattr(take_solver, "window_borders", record)
    settings = SimplifySettings(max_distance=BOUND, interpolation="BEZIER")
    before, after, _ = reduce(GltfCharacter(np.arange(600) / 30), settings)
    assert largest_move(before, after) <= BOUND
    groups, borders = found[0]
    assert len(borders) > 4 and np.isin(borders, groups[0].channels.samples).all()


@pytest.mark.parametrize("value", [1, 2])
def test_a_clip_of_constants_keeps_its_range(validate, value):
    character = GltfCharacter(1 + np.arange(90) / 30)
    clip = character.json["animations"][0]
    set_output(character, 5, np.full((90, 3), float(value)))
    clip["samplers"], clip["channels"] = [clip["samplers"][5]], [clip["channels"][5] | {"sampler": 0}]
    before, after, _ = reduce(character)
    np.testing.assert_array_equal(after.key_times("Dance"), before.key_times("Dance")[[0, -1]])
    assert largest_move(before, after) == 0 and not validate("out.glb")


def test_a_scale_of_zero():
    character, scales = GltfCharacter(), np.ones((90, 3))
    scales[40, 0] = 0
    set_output(character, 5, scales)
    before, after, report = reduce(character)
    assert largest_move(before, after) <= BOUND and report.keys_after < report.keys_before


def test_patterns_leave_other_samplers_exact():
    before, after, _ = reduce(GltfCharacter(), patterns=Patterns(bones=("head",)))
    changed = {
        target
        for target, values in outputs(before).items()
        if not np.array_equal(values, outputs(after)[target])
    }
    assert changed == {("Dance", 2, "rotation")}
    with pytest.raises(FileError, match="No curve matches"):
        reduce(GltfCharacter(), patterns=Patterns(actions=("Walk",)))


def test_clean_and_make_editable(validate):
    character, seconds = GltfCharacter(), np.arange(90) / 30
    smooth, path = Player(character.save("smooth.glb")), wave(seconds, 5, 0.3) * [1, 0, 1]
    spiked = path.copy()
    spiked[40, 0] += 0.5
    set_output(character, 3, spiked)
    for settings, interpolation in ((CleanSettings(), "LINEAR"), (EditableSettings(), "CUBICSPLINE")):
        _, after, _ = reduce(character, settings)
        assert np.abs(after.values("Dance", 0, "translation", seconds) - path).max() < 0.02
        turns = [player.values("Dance", 1, "rotation", seconds) for player in (smooth, after)]
        assert np.abs(turns[0] - turns[1]).max() < 0.02
        assert after.interpolations("Dance")[3] == interpolation
        assert not validate("out.glb")


@pytest.mark.parametrize(
    "seconds",
    [
        np.arange(90) * 1.001 / 30,
        np.arange(72) * 1.001 / 24,
        0.013 + np.arange(80) / 27.3,
        (np.arange(90) + np.random.default_rng(0).uniform(0, 0.005, 90)) / 30,
        UNEVEN,
    ],
)
def test_make_editable_at_any_rate(seconds):
    before, after, report = reduce(GltfCharacter(seconds), EditableSettings())
    assert largest_move(before, after) < 0.08 and report.keys_after < report.keys_before / 3


@pytest.mark.matrix
@pytest.mark.parametrize("name", ["Fox.glb", "MorphStressTest.gltf", "AnimatedMorphCube.glb"])
def test_public_files(shared, validate, name):
    bound = rewrite(shared / "data/gltf" / name, "out.glb").errors[0].bound
    before, after = Player(shared / "data/gltf" / name), Player("out.glb")
    assert largest_move(before, after, parts=2) <= bound
    assert after.animation_bytes() < 0.8 * before.animation_bytes()
    assert all(
        after.json.get(part) == before.json.get(part) for part in ("asset", "nodes", "meshes", "skins")
    )
    assert not validate("out.glb")
