"""The command line on files that need no Blender."""

import json
import sys
import tomllib
from pathlib import Path

import pytest

from keyspline.batch import BatchReport, FileResult, runner
from keyspline.batch.cli import closing_lines, main
from support.game_files import FbxCharacter, GltfCharacter
from support.gltf_player import Player, largest_move

ROOT = Path(__file__).resolve().parents[2]


def report():
    return json.loads(Path("r.json").read_text(encoding="utf-8"))


def test_a_library_keeps_its_formats_and_its_side_files(cli, validate, tmp_path):
    character, image = GltfCharacter(), b"\x89PNG not looked at"
    (tmp_path / "in/maps").mkdir(parents=True)
    character.save("in/a.glb")
    Path("in/data.bin").write_bytes(character.binary)
    character.save("in/b.gltf", "data.bin")
    character.json["images"] = [{"uri": "maps/the%20skin.png"}]
    Path("in/maps/the skin.png").write_bytes(image)
    character.save("in/c.gltf")
    FbxCharacter().save("in/d.fbx")
    arguments = "simplify in -o out --format same --max-distance 1cm --report r.json --resume"
    status, table, _ = cli(*arguments.split())
    assert status == 0
    for name in ("a.glb", "b.gltf", "c.gltf"):
        assert 0.002 < largest_move(Player(f"in/{name}"), Player(f"out/{name}")) <= 0.01
    assert Path("out/maps/the skin.png").read_bytes() == image and not validate("out/b.gltf")
    assert all(
        file["blender"] is None and file["bytes_after"] < file["bytes_before"] for file in report()["files"]
    )
    assert (
        f"{Path('in/d.fbx').stat().st_size:,}" in table and f"{Path('out/d.fbx').stat().st_size:,}" in table
    )
    assert "4 skipped" in cli(*arguments.split())[1]


def test_a_missing_blender_is_named(cli, monkeypatch):
    monkeypatch.delitem(sys.modules, "bpy", raising=False)
    monkeypatch.setattr(runner, "find_spec", lambda name: None)
    status, _, err = cli("simplify", GltfCharacter().save("a.glb"), "-o", "a.blend")
    assert (
        status == 2 and "Blender's Python module is not installed" in err and "3.11" in err and "3.13" in err
    )
    assert "--format same" in err and [path.name for path in Path().iterdir()] == ["a.glb"]


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--max-distance 5mm --skin-distance 2in", {"max_distance": 0.005, "skin_distance": 0.0508}),
        ("--max-distance 1e-3", {"max_distance": 0.001}),
        ("--preset faithful", {"tolerance_scale": 0.25}),
        ("--preset game-export --effort fast", {"handles": "FREE", "effort": "FAST"}),
        ("--preset editable --target ratio", {"key_peaks": True, "tolerance_scale": 1}),
        ("--preset mine.json --tolerance-scale 3", {"max_angle": 0.1, "tolerance_scale": 3}),
    ],
)
def test_presets_and_units(cli, flags, expected):
    Path("mine.json").write_text(
        json.dumps({"version": 1, "settings": {"max_angle": 0.1, "tolerance_scale": 2}})
    )
    assert cli("simplify", "missing.glb", "-o", "out", "--report", "r.json", *flags.split())[0] == 1
    recipe = report()["recipe"]
    assert {name: (recipe | recipe["settings"])[name] for name in expected} == pytest.approx(expected)


def test_a_preset_scales_the_bound(cli):
    source = GltfCharacter().save("a.glb")
    assert cli("simplify", source, "-o", "b.glb", "--max-distance", "2cm", "--preset", "Faithful")[0] == 0
    assert 0.002 < largest_move(Player(source), Player("b.glb")) <= 0.005


@pytest.mark.parametrize(
    ("flags", "cause"), [("--max-distance 5kg", "one of m, cm"), ("--preset tiny", "not one of default")]
)
def test_wrong_presets_and_units(cli, flags, cause):
    status, _, err = cli("simplify", "a.glb", "-o", "out", *flags.split())
    assert status == 2 and cause in err


@pytest.mark.parametrize("output", ["a.fbx", "b.glb", "out --format same"])
def test_ik_feet_need_a_blend(cli, output):
    status, _, err = cli("make-editable", GltfCharacter().save("a.glb"), "--ik-feet", "-o", *output.split())
    assert status == 2 and "ik_feet needs a .blend output" in err


def test_the_table_has_units():
    found = [
        {"kind": "pixels", "largest": 0.4, "bound": 0.5},
        {"kind": "distance", "largest": 0.002, "bound": None},
    ]
    file = FileResult("a.blend", "b.blend", "done", errors=found)
    assert closing_lines(BatchReport({}, [file], 1))[1].endswith("0.4 px of 0.5 px, 2 mm")


def test_the_version(capsys):
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert main(["--version"]) == 0 and capsys.readouterr().out == f"KeySpline {version}\n"
