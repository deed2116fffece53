"""What Clean Capture promises, on seeded random takes, as Blender or an independent player shows them."""

from dataclasses import replace

import bpy
import numpy as np
import pytest
from scipy.interpolate import CubicSpline, PchipInterpolator
from scipy.ndimage import gaussian_filter1d, maximum_filter1d
from scipy.spatial.transform import Rotation

from keyspline.core.base.settings import CleanSettings
from keyspline.core.base.take import Mark
from keyspline.core.jobs import cleaning
from support import gaits, scenes
from support.game_files import GltfCharacter, rewrite, wave
from support.gltf_player import Player, largest_move
from support.running import call, report_of
from support.scenes import curves_of, distances, key, sample

FRAMES = np.arange(1.0, 97)
LEG = ("thigh", "shin", "foot", "toe")
STYLES = ("eased", "linear", "stepped", "twos", "bounce", "blink", "snap")


def hand_keyed(style, random, frames=FRAMES):
    """Baked angles (3, frames), with holds."""
    times = np.cumsum(random.integers(2, 13, len(frames))) - 12
    poses = random.normal(0, 0.35, (3, len(times)))
    for held in np.flatnonzero(random.random(len(times) - 1) < 0.2):
        poses[:, held + 1] = poses[:, held]
    eased, segment = PchipInterpolator(times, poses, axis=1), times.searchsorted(frames, "right") - 1
    return {
        "eased": eased(frames),
        "linear": np.array([np.interp(frames, times, row) for row in poses]),
        "stepped": poses[:, segment],
        "twos": eased(frames // 2 * 2),
        "bounce": poses[:, :1] * np.abs(np.sin(frames / random.uniform(2, 7))),
        "blink": poses[:, :1] * np.isin(frames, np.r_[times[::3], times[::6] + 1]),
        "snap": eased(frames) + poses[:, segment // 3],
    }[style]


class Walker:
    """A generated walk, as arrays by bone that can be spoilt and keyed again."""

    def __init__(self, seed, degrees=0.5, sway=0.05, period=0, **gait):
        self.random = np.random.default_rng(seed)
        period = period or self.random.uniform(28, 38)
        self.rig = gaits.figure(period, count=len(FRAMES), **gait).rig
        self.bones, self.values = self.rig.pose.bones, {}
        for name, bone in self.bones.items():
            for path in ("location", "rotation_euler"):
                if curves := [c for c in curves_of(self.rig) if c.data_path == bone.path_from_id(path)]:
                    self.values[name if path != "location" else "path"] = sample(curves, FRAMES)
        for name in ("hips", "spine"):
            self.values[name] = sway * np.sin(2 * np.pi * (FRAMES - 1) / period + np.c_[[0, 1, 2]])
        self.truth = self.key()
        for name, values in self.values.items():
            values += self.random.normal(
                0, 0.003 * degrees if name == "path" else np.radians(degrees), values.shape
            )

    def joints(self):
        return scenes.played_points(self.rig, FRAMES)

    def span(self, length):
        start = int(self.random.integers(20, 70 - length // 2))
        return slice(start, start + length)

    def key(self):
        for name, values in self.values.items():
            path = "location" if name == "path" else "rotation_euler"
            key(self.bones["hips" if name == "path" else name], path, FRAMES, values, interpolation="LINEAR")
        return self.joints()

    def clean(self, **settings):
        self.before = self.key()
        self.report = report_of("clean", **settings)
        self.after = self.joints()
        return distances(self.after, self.truth).max(axis=1)

    def repairs(self):
        return {(each.place.bone, each.kind, each.start, each.end) for each in self.report.repairs}


def listed(bones, kind, span):
    return {(bone, kind, span.start + 1, span.stop) for bone in bones}


def new_pop(before, after):
    """How far a point's acceleration exceeds any that it had nearby."""
    was, now = (np.linalg.norm(np.diff(points, 2, axis=0), axis=-1) for points in (before, after))
    return (now - maximum_filter1d(was, 5, axis=0) - np.median(was, axis=0)).max()


@pytest.fixture
def cleaned_file(tmp_path):
    """Cleans a glTF clip of three bones' angles (3, 3, samples). Gives both players and the report."""

    def clean(angles):
        character = GltfCharacter(np.arange(angles.shape[-1]) / 30)
        outputs = [Rotation.from_euler("xyz", each.T).as_quat() for each in angles]
        outputs += [np.zeros((angles.shape[-1], 3)), np.zeros(2 * angles.shape[-1])]
        for sampler, values in zip(character.json["animations"][0]["samplers"], outputs, strict=False):
            sampler["output"] = character.add(values)
        report = rewrite(character.save(tmp_path / "in.glb"), tmp_path / "out.glb", CleanSettings())
        return Player(tmp_path / "in.glb"), Player(tmp_path / "out.glb"), report

    return clean


def file_points(player, count=96):
    return player.vertices("Dance", np.arange(count) / 30)


# Motion without noise or faults comes back as it was.


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("style", STYLES)
def test_baked_hand_keys_come_back_as_they_were(style, seed, cleaned_file):
    random, rig = np.random.default_rng(seed), scenes.add_chain(5)
    angles = np.array([hand_keyed(style, random) for _ in rig.pose.bones])
    for bone, values in zip(rig.pose.bones, angles, strict=True):
        key(bone, "rotation_euler", FRAMES, values)
    before = scenes.snapshot(curves_of(rig))
    assert "keyed by hand" in report_of("clean").summary()
    assert scenes.snapshot(curves_of(rig)) == before
    source, result, report = cleaned_file(angles[:3])
    assert largest_move(source, result) < 1e-6 and "Nothing was cleaned" in "".join(report.notes)


@pytest.mark.parametrize("seed", range(3))
def test_a_walk_at_12_fps_comes_back_as_it_was(seed):
    figure = gaits.figure(period=np.random.default_rng(seed).uniform(11, 15), count=60, uneven=0.05)
    bpy.context.scene.render.fps = 12
    before = scenes.played_points(figure.rig, figure.frames)
    call("clean")
    assert distances(before, scenes.played_points(figure.rig, figure.frames)).max() < 0.003


@pytest.mark.parametrize("seed", range(2))
def test_reduced_keys_come_back_as_they_were(seed):
    walker = Walker(seed, degrees=0.1)
    walker.key()
    call("simplify", max_distance=0.02, max_angle=0.05)
    before = scenes.snapshot(curves_of(walker.rig))
    assert "sparse or reduced" in report_of("clean").summary()
    assert scenes.snapshot(curves_of(walker.rig)) == before


def test_blinks_of_one_frame_survive_in_a_noisy_face():
    face, random = scenes.add_mesh(), np.random.default_rng(0)
    face.shape_key_add(name="Basis")
    weights = 0.1 + random.normal(0, 0.01, len(FRAMES))
    weights[[20, 50, 51, 80]] = 0.9
    curve = key(face.shape_key_add(name="Blink"), "value", FRAMES, weights)
    assert not report_of("clean").repairs
    assert sample(curve, FRAMES)[[20, 50, 51, 80]].min() > 0.8


# A repair is judged in the world.


@pytest.mark.parametrize("seed", range(4))
def test_a_twitch_that_the_legs_take_back_leaves_the_feet_planted(seed):
    walker = Walker(seed, degrees=0, sway=0, clock=np.full(len(FRAMES), 1.0))
    twitch = gaussian_filter1d(walker.random.normal(0, 0.01, len(FRAMES)), 0.5)
    twitch[walker.span(1 + seed)] += 0.3
    walker.values["hips"][0] += twitch
    for side in "LR":
        walker.values[f"thigh.{side}"][0] -= twitch
    walker.values["spine"] += walker.random.normal(0, 0.01, (3, len(FRAMES)))
    walker.clean()
    toes = [2 * walker.bones.find(f"toe.{side}") for side in "LR"]
    assert distances(walker.before, walker.before[0])[:, toes].max() < 1e-4
    assert distances(walker.after, walker.before)[:, toes].max() < 0.003


def cancelling(seed):
    """Angles (3, 3, frames). A spike in the second bone hides that the first one jumps a frame early."""
    random = np.random.default_rng(seed)
    angles = np.array([wave(FRAMES / 30, seed + n, 0.2).T for n in range(3)])
    angles += random.normal(0, 0.003, angles.shape)
    at = random.integers(20, 70)
    angles[0, 0, at:] += 0.5
    angles[1, 0, at] -= 0.9
    angles[1, 0, at + 1 :] -= 0.5 * np.exp(-np.arange(len(FRAMES) - at - 1) / 5)
    return angles


@pytest.mark.parametrize("seed", range(3))
def test_no_repair_adds_a_pop_further_down(seed, cleaned_file):
    rig, angles = scenes.add_chain(3), cancelling(seed)
    for bone, values in zip(rig.pose.bones, angles, strict=True):
        key(bone, "rotation_euler", FRAMES, values)
    before = scenes.played_points(rig, FRAMES)
    call("clean")
    assert new_pop(before, scenes.played_points(rig, FRAMES)) < 0.003
    assert new_pop(*map(file_points, cleaned_file(angles)[:2])) < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_a_spike_is_left_if_a_restless_joint_below_takes_it_back(seed):
    rig = scenes.add_rig([("a", None, (0, 0, 0), (0, 0, 0.5)), ("b", "a", (0, 0, 0), (0, 0, 1))])
    rig.pose.bones["b"].rotation_mode = "YXZ"
    random, spike = np.random.default_rng(seed), np.outer([0.25, 0, 0], FRAMES == 50)
    key(rig.pose.bones["a"], "rotation_euler", FRAMES, random.normal(0, 0.001, spike.shape) + spike)
    # A twist that moves no tip, but hides the spike in this joint.
    key(
        rig.pose.bones["b"],
        "rotation_euler",
        FRAMES,
        random.normal(0, [[0], [0.08], [0]], spike.shape) - spike,
    )
    assert not report_of("clean").repairs
    tips = scenes.played_points(rig, FRAMES)[:, -1]
    assert distances(tips, tips[0]).max() < 0.02


def test_a_twist_that_the_foot_takes_back_is_repaired_though_the_leg_lands_beside_its_path():
    walker = Walker(0, degrees=0.05, period=120)
    walker.values["thigh.L"][1, 40:43] += 2.2
    walker.values["foot.L"][1, 40:43] -= 2.2
    walker.values["thigh.L"][0, 40:] += 0.15
    walker.clean()
    assert listed(["thigh.L", "foot.L"], "SPIKE", slice(40, 43)) <= walker.repairs()


# A cycle that was closed stays closed.


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("ending", ["repeated", "modifier", "open"])
def test_a_cycle_stays_closed(ending, seed, cleaned_file):
    period = len(FRAMES) - (ending != "open")
    walker = Walker(seed, degrees=1, period=period / 3, travel=0)
    for values in walker.values.values() if ending != "open" else ():
        values[:, -1] = values[:, 0]
    walker.key()
    for curve in curves_of(walker.rig) if ending == "modifier" else ():
        curve.modifiers.new("CYCLES")
    call("clean")
    angles = np.array([walker.values[name] for name in ("arm.L", "forearm.L", "arm.R")])
    for points in (walker.joints(), file_points(cleaned_file(angles)[1])):
        if ending != "open":
            assert distances(points[0], points[-1]).max() < 1e-5
        bends = np.linalg.norm(np.diff(np.tile(points[:period], (2, 1, 1)), 2, axis=0), axis=-1).mean(axis=1)
        assert bends[period - 2 : period].max() < 1.1 * np.delete(bends, [period - 2, period - 1]).max()


# The report's figures are of what a viewer sees.


@pytest.mark.parametrize(("stretch", "names"), [(1, ""), (100, ""), (100, ("toe", "thigh.L"))])
def test_the_report_has_the_distances_that_are_seen(stretch, names):
    walker = Walker(stretch)
    walker.values["thigh.L"][0, 40] += 0.6
    walker.key()
    heads, lengths = scenes.matrices(walker.rig, FRAMES)[..., :3, 3], {b.name: b.length for b in walker.bones}
    bpy.ops.object.mode_set(mode="EDIT")
    for bone in walker.rig.data.edit_bones:
        bone.length = lengths[bone.name] * (stretch if bone.name.startswith(names) else 1)
    bpy.ops.object.mode_set(mode="OBJECT")
    report = report_of("clean")
    seen = distances(heads, scenes.matrices(walker.rig, FRAMES)[..., :3, 3]).max()
    assert seen <= report.errors[0].largest < 1.25 * seen
    assert max(each.size for each in report.repairs) == pytest.approx(report.errors[0].largest, rel=1e-3)


def test_a_files_report_has_the_distance_that_is_seen(cleaned_file):
    angles = np.array([wave(FRAMES / 30, n, 0.3).T for n in range(3)])
    angles += np.random.default_rng(0).normal(0, 0.005, angles.shape)
    angles[1, 0, 40] += 0.6
    source, result, report = cleaned_file(angles)
    assert report.errors[0].largest == pytest.approx(largest_move(source, result), rel=0.25)
    assert [(each.place.bone, each.kind, each.clip) for each in report.repairs] == [
        ("spine", "SPIKE", "Dance")
    ]


# What is repaired.


@pytest.mark.parametrize("degrees", [0, 0.5])
@pytest.mark.parametrize("zeroed", [False, True])
@pytest.mark.parametrize("whole", [False, True])
def test_drop_outs_are_bridged(whole, zeroed, degrees):
    walker = Walker(whole + 2 * zeroed, degrees)
    span, names = walker.span(5), list(walker.values) if whole else [f"{name}.L" for name in LEG]
    known = np.delete(FRAMES, span)
    for values in map(walker.values.get, names):
        values[:, span] = CubicSpline(known, np.delete(values, span, 1), axis=1)(FRAMES[span])
    best = distances(walker.key(), walker.truth).max()  # of a cubic that is told where the gap is
    for values in map(walker.values.get, names):
        values[:, span] = 0 if zeroed else values[:, [span.start - 1]]
    assert walker.clean().max() < 1.25 * best + 0.02
    assert listed(["thigh.L"], "DROP_OUT", span) <= walker.repairs()
    assert len(walker.repairs()) == len(walker.report.repairs)


@pytest.mark.parametrize("degrees", [0, 0.5])
def test_single_frames_of_zeros_are_no_swaps(degrees):
    walker = Walker(0, degrees)
    for values in walker.values.values():
        values[:, [20, 50, 80]] = 0
    assert walker.clean().max() < 0.06
    assert "SWAP" not in {each.kind for each in walker.report.repairs}


def test_a_lost_step_is_taken_from_another():
    walker = Walker(0, period=30)
    for name in LEG:
        walker.values[f"{name}.L"][:, 12:34] = walker.values[f"{name}.L"][:, [11]]
    assert walker.clean().max() < 0.06


def test_a_long_gap_is_named_and_left():
    walker = Walker(0)
    for name in LEG:
        walker.values[f"{name}.L"][:, 20:70] = walker.values[f"{name}.L"][:, [19]]
    walker.clean()
    assert '.L" on frames 21 to 70' in "".join(walker.report.notes)
    thigh = [curve for curve in curves_of(walker.rig) if "thigh.L" in curve.data_path]
    assert not np.ptp(sample(thigh, FRAMES[19:70]), axis=1).any()


@pytest.mark.parametrize("degrees", [0, 0.5])
@pytest.mark.parametrize(
    ("bone", "axis", "length"), [("hips", 2, 28), ("forearm.L", 1, 9), ("thigh.R", 0, 1)]
)
def test_flips_are_turned_back(bone, axis, length, degrees):
    walker = Walker(length, degrees)
    span, values = walker.span(length), walker.values[bone]
    flipped = Rotation.from_euler("xyz", values[:, span].T) * Rotation.from_rotvec(np.pi * np.eye(3)[axis])
    values[:, span] = flipped.as_euler("xyz").T
    assert walker.clean().max() < 0.05
    assert listed([bone], "FLIP", span) <= walker.repairs()
    between = scenes.played_points(walker.rig, FRAMES[:-1] + 0.5)
    assert distances(between, (walker.after[1:] + walker.after[:-1]) / 2).max() < 0.02


@pytest.mark.parametrize("degrees", [0, 0.5])
@pytest.mark.parametrize("length", [1, 6, 27])
def test_swapped_legs_change_back(length, degrees):
    walker = Walker(length, degrees)
    span = walker.span(length)
    for left, right in ((walker.values[f"{name}.L"], walker.values[f"{name}.R"]) for name in LEG):
        left[:, span], right[:, span] = right[:, span].copy(), left[:, span].copy()
    assert walker.clean().max() < 0.05
    assert listed(["shin.L", "shin.R"], "SWAP", span) <= walker.repairs()


@pytest.mark.parametrize("rate", [0.5, 0.8])
def test_repeated_poses_are_filled_in(rate):
    walker, poses = Walker(0, period=48, stride=0.8), (np.arange(len(FRAMES)) * rate).astype(int)
    shown = np.rint(poses / rate).astype(int)
    walker.values = {name: values[:, shown] for name, values in walker.values.items()}
    walker.clean()
    bends = [np.abs(np.diff(points, 2, axis=0)).mean() for points in (walker.before, walker.after)]
    assert bends[1] < bends[0] / 4 and distances(walker.after, walker.truth).mean() < 0.02
    assert ("hips", "REPEAT", 1, 96) in walker.repairs()


def test_jitter_is_followed_along_the_take():
    frames = np.arange(1.0, 601)
    truth, levels = scenes.wobble(frames), np.where(frames < 150, 0.02, 0.001)
    noisy = truth + levels * np.random.default_rng(0).normal(size=truth.shape)
    curves = key(scenes.add_mesh(), "location", frames, noisy)
    call("clean")
    left = (sample(curves, frames) - truth) / levels
    assert left[:, :140].std() < 0.5 and left[:, 170:].std() < 0.8


def test_a_rejected_repair_is_left_out_and_the_others_stay(monkeypatch):
    walker, clean_take = Walker(0), cleaning.clean_take
    walker.values["arm.L"][0, [30, 60]] += 0.8
    walker.values["arm.R"][0, 30] += 0.8
    marks = (Mark("KEEP", walker.rig.name, "arm.L", 31, 31),)
    monkeypatch.setattr(
        cleaning, "clean_take", lambda take, *rest: clean_take(replace(take, marks=marks), *rest)
    )
    walker.key()
    found = {(each.place.bone, each.start) for each in report_of("clean").repairs if "arm" in each.place.bone}
    assert found == {("arm.L", 61), ("arm.R", 31)}
    assert distances(walker.joints(), walker.truth)[30].max() > 0.3


@pytest.mark.parametrize("mode", ["XYZ", "QUATERNION"])
def test_a_flip_in_one_block_leaves_no_swing_in_the_next(mode, monkeypatch):
    monkeypatch.setattr("keyspline.core.jobs.cleaning.BLOCK", 250)
    frames, box = np.arange(700.0), scenes.add_mesh()
    box.rotation_mode, angles = mode, scenes.wobble(frames, noise=0.003)
    angles[2] += np.pi * (frames >= 20) + np.pi * (frames >= 30)
    quaternions = np.roll(Rotation.from_euler("xyz", angles.T).as_quat().T, 1, axis=0)
    name, values = ("rotation_euler", angles) if mode == "XYZ" else ("rotation_quaternion", quaternions)
    curves = key(box, name, frames, values)
    assert [(each.kind, each.start, each.end) for each in report_of("clean").repairs] == [("FLIP", 20, 29)]
    assert np.abs(np.diff(sample(curves, frames))).max() < 0.1


def test_the_result_says_why_nothing_was_changed():
    frames = np.arange(1.0, 15)
    key(scenes.add_mesh(), "location", frames, scenes.wobble(frames, noise=0.05))
    assert "too short" in report_of("clean").summary()
    assert "are off" in report_of("clean", jitter=0, spikes=False).summary()
