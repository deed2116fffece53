"""How far each foot has to move on each sample, so that it stands still during its contacts."""

import numpy as np
from scipy.sparse import bsr_array, csr_array, diags_array, eye_array, kron
from scipy.sparse.linalg import splu

from .legs import Leg
from .stances import Stance

# Weights of squared lengths, with time in units of the gait's time scale. Empirical, on CMU takes.
# The slip of a planted foot; then the offset along each axis, its velocity and its acceleration.
SLIP, OFFSET, VELOCITY, ACCELERATION = 1e5, (0.01, 0.01, 0.2), 1.0, 3.0
# The offset of a foot that skids, and of one whose curves may not change.
SKIDDING, FIXED = 30.0, 1e10
# An offset along a straight leg, which only the hips can follow. It halves where the knee is this share of
# the rig's size from the line from hip to ankle.
REACH, STRAIGHT_KNEE = 1.0, 0.02


def find_offsets(
    leg: Leg,
    stance: Stance,
    positions: np.ndarray,
    slips: np.ndarray,
    editable: np.ndarray,
    time_scale: float,
    closed: bool,
) -> np.ndarray:
    """The least and smoothest offsets (3, samples) whose steps cancel the slips of a planted foot.

    `positions` (points, 3, samples) and `slips` (3, steps) are in units of the rig's size. The whole foot
    gets one offset, so it rolls and pivots as in the take. If `closed`, the last sample repeats the first.
    """
    count = len(editable)
    samples = np.arange(count)
    folding = csr_array((np.ones(count), (samples, samples % (count - closed))))
    velocity = csr_array(
        time_scale * (eye_array(count - 1, count, k=1) - eye_array(count - 1, count)) @ folding
    )
    acceleration = time_scale * (velocity[samples[1:] % (count - 1)] - velocity)[: count - 2 + closed]
    held = SLIP * stance.planted
    in_time = (
        velocity.T @ diags_array(held + VELOCITY) @ velocity + ACCELERATION * acceleration.T @ acceleration
    )

    pinning = SKIDDING * on_samples(stance.skids) + FIXED * ~editable
    blocks = np.diag(OFFSET) + pinning[:, None, None] * np.eye(3)
    if leg.knees:
        bends = [np.tensordot(leg.knee_mix(knee, positions), positions[list(knee)], 1) for knee in leg.knees]
        straightness = 1 / (1 + np.square(bends).sum(axis=(0, 1)) / STRAIGHT_KNEE**2)
        along = positions[leg.knees[-1][2]] - positions[leg.knees[0][0]]
        along /= np.maximum(np.linalg.norm(along, axis=0), 1e-9)
        blocks += np.einsum("f,if,jf->fij", REACH * straightness, along, along)
    unfolding = kron(folding, np.eye(3))
    in_space = unfolding.T @ bsr_array((blocks, samples, np.arange(count + 1))) @ unfolding

    loads = velocity.T @ (-time_scale * held * slips).T
    solved = splu((kron(in_time, eye_array(3)) + in_space).tocsc()).solve(loads.ravel())
    return (folding @ solved.reshape(-1, 3)).T


def on_samples(steps: np.ndarray) -> np.ndarray:
    """The samples at either end of the steps in a mask."""
    return np.append(steps, False) | np.append(False, steps)
