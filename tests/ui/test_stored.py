"""Presets. Those of earlier releases are in tests/release."""

import json
import re
import shutil
from pathlib import Path

import bpy
import numpy as np
import pytest

from keyspline.core.base.settings import SimplifySettings
from keyspline.operators import presets
from keyspline.operators.properties import values_from
from support.scenes import count_keys, curves_of, key_frames, sample

MANUAL = Path(__file__).parents[2] / "docs" / "python.md"


@pytest.fixture
def folder():
    folder = presets.user_folder()
    folder.mkdir(parents=True, exist_ok=True)
    yield folder
    shutil.rmtree(folder)


def sidebar():
    return bpy.context.scene.keyspline.simplify


def keys_with(rig, preset):
    bpy.ops.keyspline.apply_preset(name=preset)
    bpy.ops.keyspline.simplify(**values_from(sidebar(), SimplifySettings) | {"keep_original": True})
    return count_keys(curves_of(rig))


def test_built_in_presets_do_what_they_say(rig):
    dense = sample(curves_of(rig), np.arange(1, 61))
    counts = {name: keys_with(rig, name) for name in presets.BUILT_IN}
    assert counts["Faithful"] > counts["Default"] > counts["Game Export"]
    keys_with(rig, "Editable")
    widest = np.ptp(dense, axis=1).argmax()
    peaks = {1 + dense[widest].argmax(), 1 + dense[widest].argmin()}
    away_from_ends = peaks & set(range(10, 51))
    assert away_from_ends and away_from_ends <= set(key_frames(curves_of(rig)[widest]))
    keys_with(rig, "Key Poses")
    assert len({tuple(key_frames(curve)) for curve in curves_of(rig)}) == 1
    assert count_keys(curves_of(rig)) <= 72


def test_own_presets_are_saved_applied_and_removed(folder):
    sidebar().max_distance, sidebar().handles, sidebar().scope = 0.02, "FREE", "ALL_ACTIONS"
    saved = values_from(sidebar(), SimplifySettings)
    bpy.ops.keyspline.save_preset(name="Föhn 2.0")
    bpy.ops.wm.read_homefile(use_empty=True)
    bpy.ops.keyspline.apply_preset(name="Föhn 2.0")
    assert values_from(sidebar(), SimplifySettings) == saved | {"scope": "AUTO"}
    bpy.ops.keyspline.remove_preset(name="Föhn 2.0")
    assert not list(folder.iterdir())


@pytest.mark.parametrize("name", ["", " ", "Faithful", "walk/run", ".hidden", "x" * 61])
def test_bad_names_are_refused(folder, name):
    with pytest.raises(RuntimeError, match="name"):
        bpy.ops.keyspline.save_preset(name=name)
    assert not list(folder.iterdir())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("{", "cannot be used"),
        ("[]", "cannot be used"),
        ('{"settings": {}}', "has no 'version'"),
        ('{"version": 2, "settings": {}}', "newer KeySpline"),
        ('{"version": 1, "settings": {"effort": "BEST", "max_distance": -1}}', "max_distance"),
        ('{"version": 1, "settings": {"tolerance_scale": 0}}', "tolerance_scale"),
        ('{"version": 1, "settings": {"key_peaks": "yes"}}', "key_peaks"),
        ('{"version": 1, "settings": {"colour": 1}}', "colour"),
    ],
)
def test_a_damaged_preset_says_why_and_changes_nothing(folder, content, message):
    (folder / "Bad.json").write_text(content)
    before = values_from(sidebar(), SimplifySettings)
    with pytest.raises(RuntimeError, match=message):
        bpy.ops.keyspline.apply_preset(name="Bad")
    assert values_from(sidebar(), SimplifySettings) == before


def test_the_manuals_preset_applies(folder):
    manual = MANUAL.read_text(encoding="utf-8")
    (preset,) = re.findall("```json\n(.*?)```", manual, re.DOTALL)
    (folder / "Guide.json").write_text(preset)
    bpy.ops.keyspline.apply_preset(name="Guide")
    assert sidebar().max_distance == pytest.approx(json.loads(preset)["settings"]["max_distance"])
