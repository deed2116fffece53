"""Compare a visual bake with what the scene played before it."""

import numpy as np
from bpy.types import Object, Scene

from ..core.blocks import spread_samples
from ..core.checks import CannotRun
from ..core.metrics.world import DISTANCE_PER_SIZE
from ..core.progress import finish
from ..core.report import Notes
from .findings import STILL_SIMULATED
from .poses import sample_poses
from .promises import ROUNDING
from .relations import Part, drivers_of, rest_size, simulated_bodies
from .snapshots import can_move

# Frames that are compared first. Empirical: each costs a scene evaluation.
CHECKED_FRAMES = 12
# Shares of the allowed distance. A bake within the first is exact, and one beyond the second is not kept.
EXACT_SHARE, LARGEST_SHARE = 1e-3, 0.5
# Twist and shear are measured this many allowed distances from each origin: 3 cm on a human.
SKIN_FACTOR = 10
# Empirical: matrices that differ by less than this, relative to their size, differ only by rounding.
SAME_MATRIX = 1e-4

Matrices = dict[Part, np.ndarray]


def differ(first: np.ndarray, second: np.ndarray) -> bool:
    return bool(np.abs(first - second).max() > SAME_MATRIX * np.abs(second).max())


def is_sheared(matrices: np.ndarray) -> bool:
    products = matrices[:, :3, :3].swapaxes(1, 2) @ matrices[:, :3, :3]
    return differ(products * np.eye(3), products)


def bystanders(scene: Scene, baked: list[Object], notes: Notes) -> list[Object]:
    """The other objects that must play as before. With rigid bodies among them, none can be held to that."""
    others = [obj for obj in scene.objects if obj not in baked and can_move(obj)]
    bodies = [obj for obj in simulated_bodies(scene) if obj not in baked]
    if bodies and any(obj.rigid_body for obj in baked):
        notes.add(STILL_SIMULATED, *(f'"{obj.name}"' for obj in bodies))
    return [] if bodies else others


def check_bake(
    scene: Scene, world: Matrices, local: Matrices, frames: np.ndarray, max_distance: float, notes: Notes
) -> float:
    """Give the share of the allowed distance that the bake has used, or refuse a bake that plays differently.

    `world` is what played before, and `local` what was keyed. A distance of zero goes by the objects' size.
    """
    objects = dict.fromkeys(obj for obj, _ in local)
    allowed = max_distance or DISTANCE_PER_SIZE * max(_size(obj, world[obj, ""]) for obj in objects)
    sheared = any(map(is_sheared, local.values()))
    samples = spread_samples(len(frames), CHECKED_FRAMES)
    # A driver that reads a baked channel can differ on any single frame.
    is_read = any(drivers_of(obj) for obj, bone in world if not bone)
    if (
        not sheared
        and not is_read
        and _largest_move(scene, world, frames, samples, allowed)[0] <= EXACT_SHARE * allowed
    ):
        return 0.0
    distance, (obj, bone), frame = _largest_move(scene, world, frames, np.arange(len(frames)), allowed)
    name = f'"{bone}" of "{obj.name}"' if bone else f'"{obj.name}"'
    if distance > LARGEST_SHARE * allowed:
        cause = (
            "Keys cannot hold shear, which comes from a rotation under uneven scale"
            if sheared
            else "Keys cannot move a connected bone, or stand in for numbers that a driver reads"
        )
        raise CannotRun(
            f"Nothing was changed: the bake would move {name} by {distance:.3g} on frame {frame:g}. {cause}"
        )
    if distance <= EXACT_SHARE * allowed:
        return 0.0
    notes.add(
        "the bake is not exact, and its error counts toward the bound",
        f"{name} by {distance:.3g} on frame {frame:g}",
    )
    return distance / allowed


def _size(obj: Object, matrices: np.ndarray) -> float:
    """In the world. An object without a size goes by its motion."""
    scale = np.linalg.norm(matrices[:, :3, :3], axis=1).max()
    return float(rest_size(obj) * scale or np.ptp(matrices[:, :3, 3], axis=0).max() or 1.0)


def _largest_move(
    scene: Scene, world: Matrices, frames: np.ndarray, samples: np.ndarray, allowed: float
) -> tuple[float, Part, float]:
    moves = []
    for part, played in finish(sample_poses(scene, list(world), frames[samples])).items():
        before, after = (
            _points(part, matrices, SKIN_FACTOR * allowed) for matrices in (world[part][samples], played)
        )
        distances = np.nan_to_num(np.linalg.norm(after - before, axis=1).max(axis=1), nan=np.inf)
        distances[~np.isfinite(before).all(axis=(1, 2))] = 0
        rounding = 2 * ROUNDING * np.nan_to_num(np.abs(before)).max()
        moves.append((float(distances.max() - rounding), part, float(frames[samples[distances.argmax()]])))
    return max(moves, key=lambda move: move[0])


def _points(part: Part, matrices: np.ndarray, skin: float) -> np.ndarray:
    """(frames, 3, points): a bone's ends or an object's bounding box, and a point along each axis."""
    obj, bone = part
    corners = [(0, 0, 0), (0, obj.pose.bones[bone].bone.length, 0)] if bone else np.array(obj.bound_box)
    axes, origins = matrices[:, :3, :3], matrices[:, :3, 3:]
    return origins + np.concatenate(
        [axes @ np.transpose(corners), axes * skin / (np.abs(axes).max() or 1)], axis=2
    )
