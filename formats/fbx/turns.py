"""Keep linear Euler keys close enough for importers that turn each key into a quaternion.

Blender and three.js do that, and then blend the quaternions, which is another path than that of the angles.
"""

from dataclasses import replace

import numpy as np

from ...core.keys import LinearKeys
from ...core.rotations import to_quaternions, turns_between
from ...core.take import Edit, Property, Take

# How far the two paths may part, as a share of the angle that the rotation may be off if no other is.
# Empirical: the joints of three CMU takes then keep their bound in Blender.
PATH_SHARE = 0.25


def split_wide_turns(take: Take, edits: list[Edit], tolerances: np.ndarray) -> list[Edit]:
    """With more keys on the same straight pieces. `tolerances` is (curves, samples)."""
    by_row = {edit.row: edit for edit in edits}
    for prop in take.properties:
        found = [by_row.get(row) for row in prop.keyed.tolist()]
        if prop.is_rotation and all(edit and isinstance(edit.keys, LinearKeys) for edit in found):
            by_row |= {edit.row: edit for edit in _split(take, prop, list(filter(None, found)), tolerances)}
    return list(by_row.values())


def _split(take: Take, rotation: Property, edits: list[Edit], tolerances: np.ndarray) -> list[Edit]:
    samples = edits[0].key_range.samples
    times, limits = take.times[samples], PATH_SHARE * tolerances[rotation.keyed][:, samples].min(axis=0)
    angles = np.tile(rotation.defaults[:, None], len(times))
    angles[rotation.rows >= 0] = [edit.keys(times) for edit in edits]
    true = to_quaternions(rotation.kind, angles)
    is_key = np.isin(times, np.concatenate([times[[0, -1]], *(edit.keys.times for edit in edits)]))
    had_key = is_key.copy()
    while True:
        keys = np.flatnonzero(is_key)
        piece = np.minimum(np.cumsum(is_key) - 1, len(keys) - 2)
        first, last = keys[piece], keys[piece + 1]
        share = (times - times[first]) / (times[last] - times[first])
        signs = np.where((true[:, first] * true[:, last]).sum(axis=0) < 0, -1, 1)
        blended = to_quaternions("QUATERNION", true[:, first] * (1 - share) + signs * true[:, last] * share)
        is_off = (np.linalg.norm(turns_between(true, blended), axis=0) > limits) & ~is_key
        if not is_off.any():
            break
        is_key[(first + last)[is_off] // 2] = True
    added = times[is_key & ~had_key]
    unions = [np.union1d(edit.keys.times, added) for edit in edits]
    return [
        replace(edit, keys=LinearKeys.through(at, edit.keys(at)))
        for edit, at in zip(edits, unions, strict=True)
    ]
