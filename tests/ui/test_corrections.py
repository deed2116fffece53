"""Repairs are rejected, contacts edited and suggestions followed, each by running the last job again."""

import json

import bpy
import numpy as np
import pytest

import keyspline
from support import gaits, scenes
from support.running import by_hand, call
from support.scenes import curves_of, snapshot

FRAMES = np.arange(1.0, 121)
SPIKES = (30, 80)


@pytest.fixture
def spiky():
    rig = scenes.add_chain(2)
    angles = 0.3 * np.sin(FRAMES / 9 + np.c_[[0, 1, 2]]) + np.random.default_rng(0).normal(0, 0.002, (3, 120))
    scenes.key(rig.pose.bones[1], "rotation_euler", FRAMES, angles)
    angles[0, np.isin(FRAMES, SPIKES)] += 0.9
    scenes.key(rig.pose.bones[0], "rotation_euler", FRAMES, angles)
    return rig


def spikes_left(rig):
    (curve,) = (curve for curve in curves_of(rig) if "b0" in curve.data_path and not curve.array_index)
    return [frame for frame in SPIKES if curve.evaluate(frame) - curve.evaluate(frame + 4) > 0.6]


def planted(bone):
    return [
        (each["start"], each["end"]) for each in keyspline.last_result()["planted"] if each["bone"] == bone
    ]


def test_there_is_no_result_before_a_job(spiky):
    assert keyspline.last_result() is None


def test_the_last_result_is_plain_data_with_each_repair(spiky):
    call("clean")
    result = keyspline.last_result(bpy.context.scene)
    assert json.loads(json.dumps(result)) == result
    assert result["keys_before"] == result["keys_after"] == 720 and result["errors"][0]["kind"] == "distance"
    found = [
        (each["object"], each["bone"], each["kind"], each["start"], each["end"]) for each in result["repairs"]
    ]
    assert found == [(spiky.name, "b0", "SPIKE", frame, frame) for frame in SPIKES]
    assert {each["clip"] for each in result["repairs"]} == {spiky.animation_data.action.name}


def test_one_repair_is_rejected_and_the_other_kept_whatever_is_selected(spiky):
    by_hand("clean")
    cleaned = snapshot(curves_of(spiky))
    spiky.select_set(False)
    call("reject_repair", index=0)
    assert spikes_left(spiky) == [30]
    assert [each["start"] for each in keyspline.last_result()["repairs"]] == [80]
    call("clear_corrections")
    assert snapshot(curves_of(spiky)) == cleaned and "keyspline_marks" not in spiky.animation_data.action


def test_a_rejection_is_saved_with_the_file(spiky, tmp_path):
    call("clean", keep_original=True)
    call("reject_repair", index=1)
    call("restore_original")
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "marked.blend"))
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "marked.blend"))
    call("clean", scope="ALL_ACTIONS")
    assert spikes_left(bpy.data.objects["Rig"]) == [80]


def test_marks_of_version_1_are_read_and_later_ones_refused(spiky):
    mark = {"kind": "KEEP", "slot": None, "bone": "b0", "start": 30, "end": 30}
    spiky.animation_data.action["keyspline_marks"] = json.dumps({"version": 2, "marks": [mark]})
    with pytest.raises(RuntimeError, match="newer KeySpline"):
        call("clean")
    spiky.animation_data.action["keyspline_marks"] = json.dumps({"version": 1, "marks": [mark]})
    call("clean")
    assert spikes_left(spiky) == [30]


def test_a_correction_needs_the_take_and_an_entry(spiky):
    by_hand("clean")
    with pytest.raises(RuntimeError, match="none with the index 2"):
        call("reject_repair", index=2)
    call("clean")
    with pytest.raises(RuntimeError, match="take of the last result is gone"):
        call("reject_repair", index=0)


def test_a_switch_is_turned_on_for_the_last_job_and_in_the_sidebar():
    gaits.figure(travel=1.1)
    by_hand("clean")
    call("turn_on", setting="lock_feet")
    assert planted("foot.L") and bpy.context.scene.keyspline.make_editable.lock_feet
    with pytest.raises(RuntimeError, match='no switch "jitter"'):
        call("turn_on", setting="jitter")


def test_a_contact_is_trimmed_removed_and_added():
    gaits.figure(travel=1.1)
    contacts = by_hand("clean", lock_feet=True).report.contacts
    found = planted("foot.L")
    start, end = found[1]
    index = next(at for at, each in enumerate(contacts) if (each.place.bone, each.start) == ("foot.L", start))
    call("edit_contact", index=index, start=start + 3, end=end - 2)
    assert planted("foot.L") == [found[0], (start + 3, end - 2), *found[2:]]
    call("edit_contact", index=index, remove=True)
    assert planted("foot.L") == [found[0], *found[2:]]
    call("edit_contact", bone="foot.L", start=start, end=end)
    assert planted("foot.L") == found
    with pytest.raises(RuntimeError, match="must end after"):
        call("edit_contact", bone="foot.L", start=5, end=5)
