"""Lock Feet on generated gaits, whose contacts are known, and on real takes."""

import bpy
import numpy as np
import pytest

from keyspline.ui.timeline import lanes_of
from support import scenes, takes
from support.gaits import QUADRUPED, RUN, figure
from support.running import call, report_of
from support.scenes import curves_of, select_keys, snapshot

ONLY_LOCK = {"jitter": 0, "spikes": False, "lock_feet": True}
COUNT = 78
GAITS = {
    "walk": {"travel": 1.15},
    "short steps, diagonally": {"travel": 0.75, "heading": 2.0, "mode": "QUATERNION"},
    "walk at 120 fps": {"travel": 1.15, "period": 128, "count": 160},
    "run": RUN | {"travel": 1.15},
    "run on a root bone": RUN | {"travel": 0.85, "carrier": "root"},
    "upstairs": {"rise": 0.34, "stride": 0.6, "travel": 1.2},
    "downstairs": {"rise": -0.34, "stride": 0.6, "travel": 0.8},
    "four legs": {"legs": QUADRUPED, "travel": 1.15, "carrier": "object"},
    "four legs on stairs": {"legs": QUADRUPED, "travel": 1.2, "rise": 0.3, "stride": 0.6},
    "IK controls": {"ik": True, "travel": 1.15},
    "standing and drifting": {"clock": np.full(COUNT, 2), "glide": 0.05 * np.sin(np.arange(COUNT) / 15)},
}


def walker(**options):
    return figure(**{"count": COUNT} | options)


def knee_bends(walk):
    """(legs, frames): positive while a knee points forward."""
    hips, knees, ankles = (
        walk.heads(*(f"{bone}.{leg}" for leg in walk.planted)) for bone in ("thigh", "shin", "foot")
    )
    return np.cross(ankles - knees, knees - hips) @ np.array(walk.rig.matrix_world)[:3, 0]


def jolt(paths):
    return np.linalg.norm(np.diff(paths, 2, axis=-2), axis=-1).max()


def skidder():
    clock = np.arange(COUNT)
    sliding = np.clip(clock - 34, 0, 12)
    return walker(clock=clock - sliding, glide=0.02 * sliding, travel=1.1)


@pytest.mark.parametrize("gait", GAITS)
def test_planted_feet_stay_and_the_rest_keeps_its_shape(gait):
    walk = walker(**GAITS[gait])
    walk.rig.location.z = -3
    bones = ["hips", "thigh.L", "shin.L", "foot.L", "toe.L"]
    before = walk.heads(*bones)
    assert walk.slide() > 0.04
    report = report_of("clean", **ONLY_LOCK)
    after = walk.heads(*bones)
    assert walk.slide() < 0.001
    assert walk.slide("foot") < 0.002
    assert not report.notes
    assert report.slides.slide_before > 0.04
    assert report.slides.slide_after < 0.001
    lengths = [np.linalg.norm(np.diff(heads, axis=0), axis=-1) for heads in (before, after)]
    assert np.abs(lengths[1] - lengths[0]).max() < 1e-4
    heels = [heads[3, :, 2] - heads[4, :, 2] for heads in (before, after)]
    assert np.abs(heels[1] - heels[0])[walk.planted["L"]].max() < 0.01
    assert scenes.distances(before[0], after[0]).max() < 0.025
    assert knee_bends(walk).min() > 0
    assert jolt(after[2]) < 1.3 * jolt(before[2]) + 1e-3


@pytest.mark.parametrize("options", [{}, RUN, RUN | {"travel": 0}])
def test_feet_that_do_not_slide_are_left_where_they_are(options):
    walk = walker(**options)
    before = scenes.rig_points(walk.rig, walk.frames)
    assert report_of("clean", **ONLY_LOCK).contacts
    assert scenes.distances(before, scenes.rig_points(walk.rig, walk.frames)).max() < 1e-4


def test_the_contacts_of_a_run_are_the_known_ones():
    run = walker(**RUN, travel=1.15)
    contacts = report_of("clean", **ONLY_LOCK).contacts
    for leg, planted in run.planted.items():
        spans = [(found.start, found.end) for found in contacts if found.place.bone == f"foot.{leg}"]
        found = np.any([(run.frames >= start) & (run.frames <= end) for start, end in spans], axis=0)
        assert (found == planted).all()
    lanes = lanes_of(contacts, lambda frame: 10 * frame, 240)
    assert [lane.name for lane in lanes] == ["foot.L", "foot.R"]
    assert lanes[0].bars == [(10, 60, "HELD"), (210, 240, "HELD")]


def test_a_foot_still_pivots():
    walk = walker(clock=np.full(COUNT, 2), glide=np.linspace(0, 0.04, COUNT))
    turn = np.linspace(0, 0.7, COUNT)
    ball = walk.heads("toe.L")[0, 0]
    about = complex(*ball[:2]) * (1 - np.exp(1j * turn))
    scenes.key(walk.rig, "rotation_euler", walk.frames, turn, index=2)
    scenes.key(walk.rig, "location", walk.frames, [about.real, about.imag, 0 * turn])
    scenes.select_bones(walk.rig, "thigh.L", "shin.L", "foot.L", "toe.L")
    call("clean", scope="SELECTED_BONES", **ONLY_LOCK)
    ankle, toe = walk.heads("foot.L", "toe.L")
    assert scenes.distances(toe, toe[0]).max() < 0.003
    assert np.ptp(np.arctan2(*(toe - ankle).T[:2])) == pytest.approx(0.7, abs=0.08)


def test_on_the_spot_feet_move_evenly_with_the_ground_and_the_cycle_stays_closed():
    walk = figure(travel=0, count=33, glide=0.02 * np.sin(np.arange(33) * np.pi / 8))
    assert "on the spot" in report_of("clean", **ONLY_LOCK).summary()
    steps = np.diff(walk.heads("toe.L")[0, walk.frames <= 20], axis=0)
    assert np.ptp(steps, axis=0).max() < 3e-4
    assert steps.mean(axis=0) == pytest.approx(walk.ground, abs=0.002)
    ends = scenes.rig_points(walk.rig, [1, 33])
    assert scenes.distances(*ends).max() < 1e-5


def test_a_skid_is_left_and_named():
    walk = skidder()
    report = report_of("clean", **ONLY_LOCK)
    assert '"foot.L" on frames 35 to 47' in "".join(report.notes)
    assert scenes.distances(*walk.heads("toe.L", frames=[35, 47])[0]) == pytest.approx(0.24, abs=0.005)
    assert walk.slide(frames=walk.frames[:34]) < 0.001


def test_one_long_slide_among_good_steps_is_a_skid():
    walk = walker(glide=0.3 * np.clip((np.arange(COUNT) - 32) / 19, 0, 1))
    before = walk.heads("toe.L", frames=[33, 52])
    assert '"foot.L" on frames 33 to 52' in "".join(report_of("clean", **ONLY_LOCK).notes)
    assert np.abs(walk.heads("toe.L", frames=[33, 52]) - before).max() < 0.01


def test_a_chosen_range_can_be_held_whole():
    walk = skidder()
    others = [curve for curve in curves_of(walk.rig) if ".L" not in curve.data_path]
    untouched, outside = scenes.sample(others, walk.frames), walk.heads("toe.L", frames=[20, 29, 53, 60])
    select_keys(walk.rig, 29, 53, lambda path: ".L" in path)
    report = report_of("clean", scope="SELECTED_KEYS", contacts="RANGE", **ONLY_LOCK)
    assert [str(contact) for contact in report.contacts] == ['"foot.L" on frames 34 to 48']
    assert scenes.distances(*walk.heads("toe.L", frames=[35, 47])[0]) < 0.01
    assert (walk.heads("toe.L", frames=[20, 29, 53, 60]) == outside).all()
    assert (scenes.sample(others, walk.frames) == untouched).all()


def test_only_the_chosen_frames_change():
    walk = walker(travel=1.15)
    before = scenes.rig_points(walk.rig, walk.frames)
    select_keys(walk.rig, 25, 60)
    call("clean", scope="SELECTED_KEYS", **ONLY_LOCK)
    moved = scenes.distances(before, scenes.rig_points(walk.rig, walk.frames)).max(axis=(1, 2))
    assert not moved[(walk.frames <= 25) | (walk.frames >= 60)].any()
    toe = walk.heads("toe.L", frames=np.arange(33, 53))[0]
    assert scenes.distances(toe, toe[0]).max() < 0.001


def test_chosen_frames_are_locked_after_a_run_that_kept_its_original():
    walk = walker(travel=1.15)
    select_keys(walk.rig, 1, 20)
    call("simplify", scope="SELECTED_KEYS", keep_original=True)
    select_keys(walk.rig, 25, 60)
    call("clean", scope="SELECTED_KEYS", **ONLY_LOCK)
    toe = walk.heads("toe.L", frames=np.arange(33, 53))[0]
    assert scenes.distances(toe, toe[0]).max() < 0.001


def test_the_hips_do_not_drag_a_foot_that_is_not_chosen():
    walk = walker(travel=1.15)
    before = walk.heads("toe.R")[0]
    scenes.select_bones(walk.rig, "hips", "thigh.L", "shin.L", "foot.L")
    call("clean", scope="SELECTED_BONES", **ONLY_LOCK)
    assert scenes.distances(before, walk.heads("toe.R")[0])[walk.planted["R"]].max() < 0.002


def test_what_cannot_be_locked_is_said():
    walk = walker(travel=1.15)
    before = snapshot(curves_of(walk.rig))
    scenes.select_bones(walk.rig, "foot.L")
    assert "no whole leg" in report_of("clean", scope="SELECTED_BONES", **ONLY_LOCK).notes[0]
    assert snapshot(curves_of(walk.rig)) == before
    scenes.select_only()
    scenes.key(scenes.add_object(), "location", walk.frames, scenes.wobble(walk.frames))
    assert "rig with legs" in report_of("clean", **ONLY_LOCK).notes[0]


def test_feet_that_another_layer_moves_are_named():
    walk = walker(travel=1.15)
    data, take = walk.rig.animation_data, walk.rig.animation_data.action
    data.action = None
    scenes.key(walk.rig, "location", [1, COUNT], [0, 1], index=0, interpolation="LINEAR")
    data.nla_tracks.new().strips.new("Drift", 1, data.action)
    scenes.play(walk.rig, take)
    data.action_influence = 0.8
    assert "other layers" in "".join(report_of("clean", **ONLY_LOCK).notes)


@pytest.mark.parametrize("options", [{"travel": 1.15}, RUN | {"travel": 1.15}])
def test_make_editable_locks_first(options):
    walk = walker(**options)
    report = report_of("make_editable", lock_feet=True)
    assert walk.slide() < 0.012
    along_ground = walk.slide(axes=2)
    assert max(contact.slide for contact in report.contacts) == pytest.approx(along_ground, abs=0.003)
    assert report.keys_after < report.keys_before / 3
    # The largest slide is that of a new search, as the next job makes it.
    following = report_of("clean", **ONLY_LOCK)
    assert report.slides.slide_after == pytest.approx(following.slides.slide_before, abs=1e-4)


@pytest.mark.matrix
def test_feet_that_slide_far_are_locked_without_a_pop(shared):
    rig = takes.load(path := shared / "data/capture/style_transfer.bvh")
    takes.thin(rig, path, 30)
    frames = takes.frames_of(curves_of(rig))

    def largest_bend():
        return np.linalg.norm(np.diff(scenes.played_points(rig, frames), 2, axis=0), axis=-1).max()

    before = largest_bend()
    call("clean", floor=True, lock_feet=True)
    assert largest_bend() < 1.1 * before


def test_hands_in_a_cartwheel(shared):
    rig = takes.load(shared / "data/mocap/cmu_90_02.bvh")
    frames = np.arange(445, 466)
    select_keys(rig, 380, 520)

    def slide():
        wrist = scenes.matrices(rig, frames)[:, rig.pose.bones.find("RightHand"), :3, 3]
        return scenes.distances(wrist, wrist[0]).max()

    before = slide()
    call("clean", scope="SELECTED_KEYS", **ONLY_LOCK)
    assert slide() < 0.2 * before


@pytest.mark.matrix
def test_a_fox_on_the_spot_has_four_feet(shared):
    rig = takes.load(shared / "data/gltf/Fox.glb")
    scenes.play(rig, next(action for action in bpy.data.actions if action.name.startswith("Walk")))
    for track in list(rig.animation_data.nla_tracks):
        rig.animation_data.nla_tracks.remove(track)
    report = report_of("clean", **ONLY_LOCK)
    assert len({contact.place for contact in report.contacts}) == 4
    assert report.slides.slide_after < 0.1 * report.slides.slide_before
