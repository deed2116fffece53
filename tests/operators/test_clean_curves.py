"""What Simplify promises of its curves: flat ones stay flat, bones keep their angle, and nothing pops."""

import numpy as np
import pytest

from support import looks, scenes, takes
from support.running import call, report_of
from support.scenes import count_keys, curves_of, distances, key, rig_points, sample, wobble

FRAMES = np.arange(1.0, 121)


def test_flat_curves_get_one_key_beside_moving_ones():
    rig = scenes.add_chain(8)
    for seed, bone in enumerate(rig.pose.bones):
        key(
            bone,
            "rotation_euler",
            FRAMES,
            wobble(FRAMES, seed, noise=0.001) * np.c_[[1, seed < 6, seed < 6]] + 0.1,
        )
    flat = [curve for curve in curves_of(rig) if not np.ptp(sample(curve, FRAMES))]
    call("simplify")
    assert [len(curve.keyframe_points) for curve in flat] == [1] * 4
    assert sample(flat, FRAMES) == pytest.approx(0.1)


def test_a_settled_body_stays_at_rest():
    crate, fade = scenes.add_mesh(size=0.3), np.exp(-FRAMES / 4)
    tremor = np.random.default_rng(0).normal(0, 2e-6, (3, len(FRAMES)))
    key(crate, "location", FRAMES, wobble(3 * FRAMES, 0, size=2) * fade + tremor)
    key(crate, "rotation_euler", FRAMES, wobble(3 * FRAMES, 1, size=3) * fade + tremor)
    call("simplify")
    rest = scenes.played_points(crate, FRAMES[55:])
    assert distances(rest, rest[-1]).max() < 1e-4 and count_keys(curves_of(crate)) < 120


def test_an_eyes_darts_survive():
    rig = scenes.add_rig(
        [("head", None, (0, 0, 0), (0, 0, 1.8)), ("eye", "head", (0, -0.08, 1.68), (0, -0.1, 1.68))]
    )
    darts = np.random.default_rng(1).uniform(-0.03, 0.03, (3, 12)).repeat(10, axis=1)
    key(rig.pose.bones["eye"], "rotation_euler", FRAMES, darts + wobble(FRAMES, size=0.002))
    before = scenes.matrices(rig, FRAMES)
    call("simplify")
    assert np.degrees(scenes.angles(scenes.matrices(rig, FRAMES), before).max()) <= 0.6
    assert count_keys(curves_of(rig)) < 120


@pytest.mark.parametrize(("size", "factor"), [(0.02, 1), (1.0, 4)])
def test_a_bones_own_angle_is_bounded_by_how_far_it_turns(size, factor):
    rig = scenes.add_chain(4, length=0.02)
    for seed, bone in enumerate(rig.pose.bones):
        key(bone, "rotation_euler", FRAMES, wobble(FRAMES, seed, size=size, noise=0.001))

    def turns():
        return looks.shown(lambda: [scenes.rotation_of(bone) for bone in rig.pose.bones], FRAMES)

    before = turns()
    call("simplify", max_distance=1.0, max_angle=0.01)
    assert 0.006 * factor < scenes.angles(turns(), before).max() <= 0.01001 * factor


def largest_pop(read, frames, simplify):
    """How much further from its chord a point is between frames than before, beyond a smooth arc."""
    source, shares = read(frames), (0.25, 0.5, 0.75)
    before = [read(frames[:-1] + share) for share in shares]
    simplify()
    steps = np.diff(source, axis=0)
    bends = np.pad(
        np.linalg.norm(np.diff(steps, axis=0), axis=-1), [(1, 1)] + [(0, 0)] * (source.ndim - 2), "edge"
    )
    pops = []
    for share, was in zip(shares, before, strict=True):
        chords = source[:-1] + share * steps
        pops.append(distances(read(frames[:-1] + share), chords) - distances(was, chords))
    return (np.array(pops) - np.maximum(bends[:-1], bends[1:]) / 4).max()


def test_a_box_does_not_pop_at_an_impact():
    box, flight = scenes.add_mesh(), np.minimum(FRAMES, 40)
    key(box, "location", FRAMES, [0.1 * flight, 0 * flight, 8 - 0.005 * flight**2], interpolation="LINEAR")
    key(box, "rotation_euler", FRAMES, np.c_[[0.2, 0.11, 0.05]] * flight, interpolation="LINEAR")
    pop = largest_pop(
        lambda at: scenes.played_points(box, at), FRAMES, lambda: call("simplify", max_distance=0.002)
    )
    assert pop <= 0.004 and count_keys(curves_of(box)) < 60


@pytest.mark.matrix
def test_a_knee_that_leaves_a_hold_does_not_pop(shared):
    rig = takes.load(shared / "data/mocap/cmu_12_01.bvh")
    takes.thin(rig, shared / "data/mocap/cmu_12_01.bvh", 30)
    frames = takes.frames_of(curves_of(rig))
    assert (
        largest_pop(lambda at: rig_points(rig, at), frames, lambda: call("simplify", max_distance=0.003))
        <= 0.006
    )


@pytest.mark.parametrize("still", ["foot", "head", "pole", "ear"])
def test_only_a_foot_is_planted(still):
    """One part stands still while the rest of the body sways."""
    bones = [("hips", None, (0, 0, 1), (0, 0, 1.1)), ("pole", None, (0, -1, 0.5), (0, -1.1, 0.5))]
    bones += [("spine", "hips", (0, 0, 1.1), (0, 0, 1.55)), ("head", "spine", (0, 0, 1.55), (0, 0, 1.8))]
    bones += [("ear", "head", (0.1, 0, 1.7), (0.15, 0, 1.7))]
    for side, x in (("", 0.1), ("2", -0.1)):
        bones += [
            (f"thigh{side}", "hips", (x, 0, 1), (x, 0, 0.5)),
            (f"shin{side}", f"thigh{side}", (x, 0, 0.5), (x, 0, 0.08)),
            (f"foot{side}", f"shin{side}", (x, 0, 0.08), (x, -0.15, 0)),
        ]
    rig = scenes.add_rig(bones)
    swinging = {"foot": ["spine", "thigh2"], "head": ["thigh", "thigh2"], "ear": ["thigh", "thigh2", "pole"]}
    for name in swinging.get(still, ["thigh", "thigh2", "spine"]):
        key(
            rig.pose.bones[name],
            "rotation_euler",
            FRAMES,
            0.3 * np.array([np.sin(FRAMES / 5), 0 * FRAMES, np.cos(FRAMES / 5)]),
        )
    assert (report_of().slides is not None) == (still == "foot")
