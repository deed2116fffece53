"""What each release stored still opens. Each wrote its own samples, so they are never written again."""

import json
import shutil
from pathlib import Path

import bpy
import numpy as np
import pytest

from keyspline import batch
from keyspline.batch.cli import main
from support import scenes
from support.scenes import count_keys, curves_of, snapshot

SAMPLES = Path(__file__).parent / "samples"
VERSIONS = ("0.1.0", "0.2.0")
FRAMES = np.arange(1, 61)
# The first shows its result, and the second its original.
RIGS = ("Simplified", "Switched")
RUNS = {
    "simplified.blend": "simplify dense.blend --max-distance 0.01",
    "simplified.glb": "simplify take.bvh",
    "fitted.glb": "fit-bspline take.bvh --control-points 8",
    "interpolated.glb": "interpolate take.bvh --keep every-nth",
    "cleaned.glb": "clean take.bvh --jitter 2",
    "editable.glb": "make-editable take.bvh --detail 2",
    "loop.glb": "make-loop cycle.bvh",
}
SETTINGS = {
    "simplify": batch.SimplifySettings,
    "fit-bspline": batch.BSplineSettings,
    "interpolate": batch.InterpolateSettings,
    "clean": batch.CleanSettings,
    "make-editable": batch.EditableSettings,
    "make-loop": batch.LoopSettings,
}
REPORTS = {
    "report-blend.json": "simplified.blend",
    "report-glb.json": "simplified.glb",
    "report-editable.json": "editable.glb",
    "report-loop.json": "loop.glb",
}


def stored_files(names):
    """Each release, with those of the files that it wrote."""
    return [(version, name) for version in VERSIONS for name in names if (SAMPLES / version / name).exists()]


@pytest.fixture(params=VERSIONS)
def version(request):
    return request.param


@pytest.fixture
def copies(version, tmp_path, monkeypatch):
    shutil.copytree(SAMPLES / version, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["kept.blend", "kept-with-slots.blend"])
def kept(request, copies):
    if "slots" in request.param and bpy.app.version < (4, 4):
        pytest.skip("this Blender has no slots")
    return request.param


def open_rigs(name):
    bpy.ops.wm.open_mainfile(filepath=str(Path(name).resolve()))
    return [bpy.data.objects[rig] for rig in RIGS]


def keys_of(rigs):
    return [snapshot(curves_of(rig)) for rig in rigs]


def read_json(name):
    return json.loads(Path(name).read_text(encoding="utf-8"))


def command_for(output, *flags):
    return [*RUNS[output].split(), "-o", output, "--timeout", "120", *flags]


def test_a_kept_original_is_switched_and_restored_exactly(kept):
    dense = keys_of(open_rigs("dense.blend"))
    rigs = open_rigs(kept)
    stored = keys_of(rigs)
    assert stored[0] != dense[0] and stored[1] == dense[1]
    for rig in rigs:
        scenes.select_only(rig)
        bpy.ops.keyspline.toggle_original()
    assert keys_of(rigs)[0] == dense[0]
    assert count_keys(curves_of(rigs[1])) < len(FRAMES) * len(dense[1]) / 4
    for rig in rigs:
        scenes.select_only(rig)
        bpy.ops.keyspline.toggle_original()
    assert keys_of(rigs) == stored
    bpy.ops.keyspline.restore_original(scope="ALL_ACTIONS")
    assert keys_of(rigs) == dense


@pytest.mark.parametrize("operator", ["restore_original", "discard_original"])
def test_no_stash_is_left_behind(kept, operator):
    open_rigs(kept)
    getattr(bpy.ops.keyspline, operator)(scope="ALL_ACTIONS")
    assert len(bpy.data.actions) == len(RIGS)


def test_simplifying_again_starts_from_the_kept_original(kept):
    rigs = open_rigs("dense.blend")
    dense, points = keys_of(rigs), [scenes.rig_points(rig, FRAMES) for rig in rigs]
    rigs = open_rigs(kept)
    assert scenes.distances(scenes.rig_points(rigs[0], FRAMES), points[0]).max() > 0.005
    bpy.ops.keyspline.simplify(
        scope="ALL_ACTIONS", max_distance=0.001, skin_distance=0.03, keep_original=True
    )
    for rig, before in zip(rigs, points, strict=True):
        assert scenes.distances(scenes.rig_points(rig, FRAMES), before).max() <= 0.001
        assert count_keys(curves_of(rig)) < len(FRAMES) * len(curves_of(rig)) / 2
    bpy.ops.keyspline.restore_original(scope="ALL_ACTIONS")
    assert keys_of(rigs) == dense


def assert_holds(new, old, *, values, place="report"):
    """`new` has every field of `old`, with the same value or else the same type."""
    if isinstance(old, dict):
        for name in old:
            assert name in new, f"{place} has lost {name}"
            assert_holds(new[name], old[name], values=values, place=f"{place}.{name}")
    elif isinstance(old, list):
        assert len(new) >= len(old), place
        for pair in zip(new, old, strict=False):
            assert_holds(*pair, values=values, place=place)
    elif values:
        assert new == old, place
    elif old is not None:
        assert isinstance(new, int | float if isinstance(old, float) else type(old)), place


@pytest.mark.parametrize(("version", "output"), stored_files(RUNS))
def test_resume_skips_a_finished_file(copies, output):
    """Settings that were added since are missing from the record, which must not make it look outdated."""
    before, record = Path(output).read_bytes(), read_json(f".{output}.keyspline")
    assert main(command_for(output, "--resume", "--report", "new.json")) == 0
    (file,) = read_json("new.json")["files"]
    assert_holds(file, record["result"] | {"status": "skipped"}, values=True)
    assert Path(output).read_bytes() == before


@pytest.mark.parametrize(("version", "output"), stored_files(RUNS))
def test_resume_still_notices_other_settings(copies, output):
    command, source = RUNS[output].split()[:2]
    recipe = read_json(f".{output}.keyspline")["recipe"]["settings"]
    kind = SETTINGS[command]
    options = batch.Options(resume=True, dry_run=True)
    statuses = [
        batch.run(source, output, kind(**recipe | change), options).files[0].status
        for change in ({}, {"source": "VISUAL"})
    ]
    assert statuses == ["skipped", "planned"]


@pytest.mark.parametrize(("version", "name"), stored_files(REPORTS))
def test_a_report_is_read_back_and_replaced_by_one_with_all_its_fields(copies, name):
    old = read_json(name)
    files = [batch.FileResult(**file) for file in old["files"]]
    assert_holds(batch.BatchReport(old["recipe"], files, old["seconds"]).to_json(), old, values=True)
    Path(REPORTS[name]).unlink()
    assert main(command_for(REPORTS[name], "--report", name)) == 0
    new = read_json(name)
    assert_holds(new, old, values=False)
    assert_holds(new, {field: old[field] for field in ("format", "version", "recipe")}, values=True)


@pytest.mark.parametrize("version", ["0.2.0"])
def test_the_sidebar_keeps_the_settings_of_each_job(kept):
    open_rigs(kept)
    stored = bpy.context.scene.keyspline
    simplify, editable, clean, loop = stored.simplify, stored.make_editable, stored.clean, stored.make_loop
    assert (simplify.key_times, simplify.max_pixels, simplify.interpolation) == ("LIMB", 2, "LINEAR")
    assert (editable.detail, editable.key_times, editable.min_gap, editable.lock_feet) == (
        2,
        "PROPERTY",
        3,
        True,
    )
    assert (clean.jitter, clean.spikes, clean.contacts) == (0.5, False, "RANGE")
    assert (loop.min_length, loop.max_length, loop.in_place) == (10, 50, True)


def test_a_version_1_preset_loads():
    folder = Path(bpy.utils.user_resource("SCRIPTS", path="presets/keyspline", create=True))
    sample = Path(shutil.copy(SAMPLES / "preset-v1.json", folder))
    try:
        bpy.ops.keyspline.apply_preset(name="preset-v1")
    finally:
        sample.unlink()
    expected, sidebar = (
        read_json(SAMPLES / "preset-v1.json")["settings"],
        bpy.context.scene.keyspline.simplify,
    )
    assert {name: getattr(sidebar, name) for name in expected} == pytest.approx(expected)


def test_version_1_scene_settings_load():
    with bpy.data.libraries.load(str(SAMPLES / "settings-v1.blend")) as (source, target):
        target.scenes = source.scenes
    stored = target.scenes[0].keyspline
    expected = json.loads((SAMPLES / "preset-v1.json").read_text())["settings"]
    assert {name: getattr(stored.simplify, name) for name in expected} == pytest.approx(expected)
    assert (stored.format_version, stored.show_band, stored.simplify.scope) == (1, False, "SELECTED_OBJECTS")
    assert (stored.fit_bspline.knots, stored.fit_bspline.control_points) == ("PERIODIC", 12)
    assert (stored.interpolate.ends, stored.interpolate.keep) == ("CLOSED", "WITHIN_ERROR")
