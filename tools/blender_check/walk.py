"""A generated walk as a BVH file: a key on every frame, with a little sensor noise or with video's faults."""

import numpy as np

FRAMES, FRAMES_PER_STRIDE = 150, 34
NOISE = 0.04  # degrees
STRIDE, STANCE = 0.94, 0.6  # in metres, and the share of it for which a foot stands

# Name, offset from the parent in metres, swing about X in degrees (mean, size, phase), children.
Joint = tuple[str, tuple[float, float, float], tuple[float, float, float], list]


def _chain(*joints: tuple) -> Joint:
    name, offset, swing = joints[0]
    return name, offset, swing, [_chain(*joints[1:])] if joints[1:] else []


def _limbs(side: str, x: float, phase: float) -> tuple[Joint, Joint]:
    leg = _chain(
        (f"Thigh.{side}", (0.1 * x, -0.05, 0), (-8, 24, phase)),
        (f"Shin.{side}", (0, -0.44, 0), (28, 26, phase - 1.4)),
        (f"Foot.{side}", (0, -0.42, 0), (-55, 14, phase - 0.4)),
    )
    arm = _chain(
        (f"Arm.{side}", (0.2 * x, 0.2, 0), (4, 20, phase + np.pi)),
        (f"Forearm.{side}", (0.03 * x, -0.29, 0), (-28, 14, phase + 2.7)),
        (f"Hand.{side}", (0, -0.25, 0), (-5, 8, phase + 2.2)),
    )
    return leg, arm


def _skeleton() -> Joint:
    legs, arms = zip(_limbs("L", 1, 0), _limbs("R", -1, np.pi), strict=True)
    chest = ("Chest", (0, 0.2, 0), (2, 2, 1), [("Head", (0, 0.3, 0), (0, 3, 2), []), *arms])
    return "Hips", (0, 0, 0), (2, 2, 0), [("Spine", (0, 0.1, 0), (2, 2, 0.5), [chest]), *legs]


def walk_bvh() -> str:
    return _text(*_walk(NOISE))


def video_bvh() -> str:
    """It jitters, floats above a tilted floor, slides, loses an arm for a while, and flips a forearm."""
    lines, rows = _walk(0)
    names = [line.split()[1] for line in lines if line.startswith(("ROOT", "JOINT"))]
    at = {name: 3 + 3 * number for number, name in enumerate(names)}
    cycles, random = np.arange(FRAMES) / FRAMES_PER_STRIDE, np.random.default_rng(2)
    rows[:6] = 0
    rows[1], rows[2] = 0.93 + 0.012 * np.cos(4 * np.pi * (cycles - STANCE / 2)), STRIDE * cycles
    for side, phase in (("L", cycles), ("R", cycles + 0.5)):
        leg = slice(at[f"Thigh.{side}"], at[f"Thigh.{side}"] + 9)
        rows[leg] = 0
        rows[leg][::3] = _stepping(phase % 1, rows[1] - 0.05)
    rows[2] *= 1.08
    rows[1] += 0.1 + 0.04 * rows[2]
    rows[:3] += random.normal(0, 0.003, (3, FRAMES))
    rows[3:] += random.normal(0, 0.7, rows[3:].shape)
    arm = slice(at["Arm.L"], at["Arm.L"] + 9)
    rows[arm, 45:52] = rows[arm, 44:45]
    rows[at["Forearm.R"], 98:103] += 180
    return _text(lines, rows)


def _stepping(phase: np.ndarray, hip_height: np.ndarray) -> np.ndarray:
    """The angles of a thigh, a shin and a foot that stands still for the first part of each cycle."""
    swing = np.clip((phase - STANCE) / (1 - STANCE), 0, 1)
    ahead = STRIDE * (STANCE / 2 - phase + swing * swing * (3 - 2 * swing))
    below = hip_height - 0.08 - 0.09 * np.sin(np.pi * swing) ** 2
    reach = np.hypot(ahead, below)
    bend = np.arccos((reach**2 - 0.44**2 - 0.42**2) / (2 * 0.44 * 0.42))
    thigh = -np.arctan2(ahead, below) - np.arcsin(0.42 * np.sin(bend) / reach)
    return np.degrees([thigh, bend, -np.arccos(0.08 / 0.14) - thigh - bend])


def _walk(noise: float) -> tuple[list[str], np.ndarray]:
    """The lines of the hierarchy, and the channels (channels, frames)."""
    random = np.random.default_rng(1)
    turn = 2 * np.pi * np.arange(FRAMES) / FRAMES_PER_STRIDE
    lines = ["HIERARCHY"]
    columns = [0.03 * np.sin(turn), 0.98 + 0.02 * np.cos(2 * turn), 0.15 * turn]

    def add(joint: Joint, root: bool = False) -> None:
        name, offset, (mean, size, phase), children = joint
        channels = "6 Xposition Yposition Zposition" if root else "3"
        lines.extend([f"{'ROOT' if root else 'JOINT'} {name}", "{", "OFFSET {} {} {}".format(*offset)])
        lines.append(f"CHANNELS {channels} Xrotation Yrotation Zrotation")
        for centre, reach in ((mean, size), (0, size / 4), (0, size / 6)):
            # No two strides are the same.
            drift = np.sin(turn * random.uniform(0.2, 0.4) + random.uniform(0, 6))
            wave = np.sin(turn + phase) * (1 + 0.2 * drift) + 0.25 * np.sin(2 * turn + random.uniform(0, 6))
            columns.append(centre + reach * wave + random.normal(0, noise, FRAMES))
        for child in children:
            add(child)
        if not children:
            lines.extend(["End Site", "{", f"OFFSET 0 {0.2 if name == 'Head' else -0.14} 0", "}"])
        lines.append("}")

    add(_skeleton(), root=True)
    return lines, np.array(columns)


def _text(hierarchy: list[str], columns: np.ndarray) -> str:
    lines = [*hierarchy, "MOTION", f"Frames: {FRAMES}", "Frame Time: 0.0333333"]
    lines += [" ".join(f"{value:.5f}" for value in row) for row in np.transpose(columns)]
    return "\n".join(lines) + "\n"
