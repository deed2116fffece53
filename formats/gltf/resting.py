"""Find the bones' translations and scales that no clip moves by more than a sliver of the bound.

Baking leaves such noise on most bones. Each of their channels costs as much JSON as some twenty keys.
"""

import numpy as np

from ...core.metrics.world import DISTANCE_PER_SIZE, SKIN_PER_SIZE
from ...core.settings import SimplifySettings
from ...core.skeleton.affine import ORIGIN
from ..clips import Request
from ..hierarchy import NO_PARENT
from .samplers import SCALE, TRANSLATION, Sampler
from .skeleton import Skeleton, Target

# Of the bound, for all such changes along one limb, added in squares. Planted feet have a fifth of it.
RESTING_SHARE = 0.08
# A bone is taken to carry vertices this many skin distances beyond the joints below it.
SKIN_REACH = 6


def near_rest(skeleton: Skeleton, sources: list[tuple[Target, Sampler]], request: Request) -> set[Target]:
    settings, hierarchy = request.settings, skeleton.hierarchy
    bones = [node for node in hierarchy.order() if hierarchy.is_bone[node]]
    if not (
        isinstance(settings, SimplifySettings)
        and (settings.measure, settings.target) == ("WORLD", "ERROR")
        and bones
    ):
        return set()
    worlds = skeleton.rest_worlds()
    origins = np.array([worlds[node][:, ORIGIN] for node in range(len(hierarchy.names))])
    owners = np.array([skeleton.places[bone].owner for bone in bones])
    size = min(np.ptp(origins[bones][owners == owner], axis=0).max() for owner in set(owners))
    budget = RESTING_SHARE * request.scale * (settings.max_distance or DISTANCE_PER_SIZE * size)

    changes: dict[Target, float] = {}
    for (node, path), sampler in sources:
        if hierarchy.is_bone[node] and path in (TRANSLATION, SCALE):
            change = np.linalg.norm(sampler.values - skeleton.rest(node, path), axis=1).max()
            if sampler.tangents is not None:
                change += np.abs(sampler.tangents).max() * np.diff(sampler.times).max(initial=0)
            changes[node, path] = max(changes.get((node, path), 0), change)
    below = {node: sorted(hierarchy.below({node})) for node, _ in changes}
    for node, path in changes:
        if path == TRANSLATION:
            parent = hierarchy.parents[node]
            changes[node, path] *= (
                1 if parent == NO_PARENT else np.linalg.norm(worlds[parent][:, :ORIGIN], axis=0).max()
            )
        else:
            reach = (
                np.linalg.norm(origins[below[node]] - origins[node], axis=1).max()
                + SKIN_REACH * SKIN_PER_SIZE * size
            )
            changes[node, path] *= reach / max(np.abs(skeleton.rest(node, path)).min(), 1e-30)

    chosen, squares = set(), np.zeros(len(origins))
    for target in sorted(changes, key=changes.__getitem__) if size else ():
        if squares[below[target[0]]].max() + changes[target] ** 2 <= budget**2:
            squares[below[target[0]]] += changes[target] ** 2
            chosen.add(target)
    return chosen
