"""Generated walks and runs, whose contacts are known exactly. The figure is 1.7 m tall, and faces +Y."""

from dataclasses import dataclass

import bpy
import numpy as np
from mathutils import Matrix, Vector

from . import scenes

THIGH, SHIN, BALL = 0.45, 0.43, np.array([0.15, -0.07])
BIPED = {"L": (0.1, 0, 0.0), "R": (-0.1, 0, 0.5)}  # each leg's x, y and phase
QUADRUPED = BIPED | {"FL": (0.1, 1.3, 0.25), "FR": (-0.1, 1.3, 0.75)}
WALK = {"period": 32, "stride": 1.2, "duty": 0.6}
RUN = {"period": 20, "stride": 2.4, "duty": 0.27}


@dataclass
class Figure:
    rig: bpy.types.Object
    frames: np.ndarray
    planted: dict  # by leg: the frames on which the ball of the foot stands
    flat: dict  # likewise, those on which the heel stands too
    ground: np.ndarray  # the ground's velocity, per frame

    def heads(self, *bones, frames=None):
        """(bones, frames, 3) in the world."""
        matrices = scenes.matrices(self.rig, self.frames if frames is None else frames)
        return np.array([matrices[:, self.rig.pose.bones.find(bone), :3, 3] for bone in bones])

    def slide(self, bone="toe", frames=None, axes=3):
        """The furthest that a ball, or with "foot" an ankle, moves over the ground in one contact."""
        frames = self.frames if frames is None else frames
        masks = self.planted if bone == "toe" else self.flat
        paths = self.heads(*(f"{bone}.{leg}" for leg in masks), frames=frames) - frames[:, None] * self.ground
        slides = []
        for path, mask in zip(paths, masks.values(), strict=True):
            down = np.flatnonzero(mask[np.isin(self.frames, frames)])
            for contact in np.split(down, np.flatnonzero(np.diff(down) > 1) + 1) if len(down) else ():
                slides.append(np.linalg.norm((path[contact] - path[contact[0]])[:, :axes], axis=1).max())
        return max(slides)


def figure(
    period=32,
    stride=1.2,
    duty=0.6,
    count=130,
    rise=0.0,
    travel=1.0,
    legs=BIPED,
    heading=0.0,
    carrier="hips",
    ik=False,
    mode="XYZ",
    clock=None,
    glide=None,
    uneven=0.0,
):
    """`travel` scales the body's path, so that the feet slide; zero is on the spot. `rise` is per stride.

    `clock` gives the gait's time on each frame, `glide` is added to the path, and `uneven` varies the pose.
    """
    frames = np.arange(1.0, count + 1)
    cycles = ((frames - 1) if clock is None else clock) / period
    sway = uneven * scenes.wobble(frames, seed=3, size=1.0)
    hips = np.array([stride * cycles, 0.86 + rise * (cycles - 0.15) + 0.015 * np.cos(4 * np.pi * cycles)])
    hips[1] += 0.2 * sway[0] - 0.2 * abs(rise)
    extra = np.array([(travel - 1) * stride * cycles + (0 if glide is None else glide), 0 * cycles])
    rig = _rig(legs, mode, ik)
    bones, planted, flat = rig.pose.bones, {}, {}
    turn = Matrix.Rotation(heading, 3, "Z")

    def pitch(name, angles):
        turns = [Matrix.Rotation(angle, 3, "X") for angle in angles]
        if mode == "QUATERNION":
            scenes.key(
                bones[name], "rotation_quaternion", frames, np.array([m.to_quaternion() for m in turns]).T
            )
        else:
            scenes.key(bones[name], "rotation_euler", frames, [angles, 0 * angles, 0 * angles])

    def place(holder, path, axes=None):
        path = np.vstack([0 * frames, path])
        scenes.key(holder, "location", frames, path if axes is None else np.array(axes) @ path)

    forward = (hips + extra) * [[1], [0]] * (carrier != "hips")
    place(bones["hips"], hips + extra - forward - [[0], [THIGH + SHIN - BALL[1]]])
    if carrier == "root":
        place(bones["root"], forward)
    elif carrier == "object":
        place(rig, forward, turn)
    elif carrier == "parent":
        rig.parent = scenes.add_object("Mover")
        place(rig.parent, forward, turn)
        scenes.select_only(rig)
    rig.rotation_euler.z = heading

    for leg, (_, _, phase) in legs.items():
        number, share = np.divmod(np.round(cycles + phase, 9), 1)
        swing = np.clip((share - duty) / (1 - duty), 0, 1)
        steps = number - phase + swing * swing * (3 - 2 * swing)
        ball = np.array(
            [stride * (steps + duty / 2) + 0.08, rise * steps + 0.14 * np.sin(np.pi * swing) ** 2]
        )
        heel = np.clip((share - 0.6 * duty) / (1 - 0.6 * duty), 0, 1)
        tilt = -0.8 * np.sin(np.pi * heel) ** 2
        ankle = ball - np.einsum(
            "ijf,j->if", [[np.cos(tilt), -np.sin(tilt)], [np.sin(tilt), np.cos(tilt)]], BALL
        )
        planted[leg], flat[leg] = share <= duty, share <= 0.6 * duty
        reach = ankle - hips
        length = np.linalg.norm(reach, axis=0)
        assert length.max() < THIGH + SHIN
        thigh = np.arctan2(reach[0], -reach[1]) + np.arccos(
            (THIGH**2 + length**2 - SHIN**2) / (2 * THIGH * length)
        )
        knee = np.arccos((THIGH**2 + SHIN**2 - length**2) / (2 * THIGH * SHIN)) - np.pi
        if ik:
            place(bones[f"control.{leg}"], ankle + extra - forward + [[0], [BALL[1]]])
            pitch(f"control.{leg}", tilt)
            bones[f"shin.{leg}"].rotation_euler.x = -0.5
        else:
            for name, angles in (("thigh", thigh), ("shin", knee), ("foot", tilt - thigh - knee)):
                pitch(f"{name}.{leg}", angles)
        pitch(f"toe.{leg}", -tilt * (1 - swing))
        if len(legs) == 2:
            pitch(f"arm.{leg}", -0.4 * np.cos(2 * np.pi * (cycles + phase)) + sway[1])
            pitch(f"forearm.{leg}", 0.5 - 0.2 * np.cos(2 * np.pi * (cycles + phase)) + sway[2])
    ground = np.array(turn @ Vector((0, -stride / period, 0))) * (travel == 0)
    bpy.context.scene.render.fps = 30
    return Figure(rig, frames, planted, flat, ground)


def _rig(legs, mode, ik):
    """All bones have X to the side; the hips, the root and the controls have the world's axes."""
    top, knee, ankle = THIGH + SHIN - BALL[1], SHIN - BALL[1], -BALL[1]
    chest, head = ((0, 0, 1.4), (0, 0, 1.7)) if len(legs) == 2 else ((0, 1.3, top), (0, 1.7, 1.3))
    bones = [
        ("root", None, (0, 0, 0), (0, 0.3, 0)),
        ("hips", "root", (0, 0, top), (0, 0.1, top)),
        ("spine", "hips", (0, 0, top + 0.1), chest),
        ("neck", "spine", chest, head),
        ("head", "neck", head, np.add(head, (0, 0.1, 0))),
    ]
    for leg, (x, y, _) in legs.items():
        joints = [(x, y, top), (x, y, knee), (x, y, ankle), (x, y + BALL[0], 0), (x, y + 0.22, 0)]
        chains = [
            (
                ["spine" if y else "hips", *(f"{name}.{leg}" for name in ("thigh", "shin", "foot", "toe"))],
                joints,
            )
        ]
        if len(legs) == 2:
            names = ["spine", *(f"{name}.{leg}" for name in ("arm", "forearm", "hand"))]
            chains.append((names, [(2 * x, 0, height) for height in (1.4, 1.1, 0.85, 0.7)]))
        for names, points in chains:
            bones += zip(names[1:], names, points, points[1:], strict=False)
        if ik:
            bones.append((f"control.{leg}", "root", joints[2], np.add(joints[2], (0, 0.1, 0))))
            bones.append((f"sole.{leg}", f"control.{leg}", joints[2], joints[3]))
    rig = scenes.add_rig(bones, mode=mode)
    for leg in legs if ik else ():
        reaching = rig.pose.bones[f"shin.{leg}"].constraints.new("IK")
        reaching.target, reaching.subtarget, reaching.chain_count = rig, f"control.{leg}", 2
        turning = rig.pose.bones[f"foot.{leg}"].constraints.new("COPY_ROTATION")
        turning.target, turning.subtarget = rig, f"sole.{leg}"
        rig.data.bones[f"control.{leg}"].use_deform = rig.data.bones[f"sole.{leg}"].use_deform = False
    return rig
