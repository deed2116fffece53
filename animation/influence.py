"""Which curves can change which nodes and driven values, through parents, constraints and drivers."""

from typing import Any

import numpy as np
from bpy.types import ID, FCurve, Object

from ..core.skeleton.nodes import Node, descendants
from . import paths
from .dependency_groups import DependencyGroup
from .reading import Reading
from .relations import Part, chain_of, constraints_of, drivers_of, has_plain_object_motion, influences_on
from .users import Users


def find_influence(
    group: DependencyGroup, reading: Reading, nodes: list[Node], index: dict[Part, int], unread: list[Object]
) -> tuple[np.ndarray, np.ndarray]:
    """Which curves can move which nodes (curves, nodes), and the nodes that their hierarchy does not place.

    The `unread` objects play keys that are not in the take.
    """
    reaches = descendants(nodes)
    for cause, effect in (pair for obj in group.objects for pair in influences_on(obj)):
        start, end = (index.get(part, index[part[0], ""]) for part in (cause, effect))
        reaches[reaches[:, start]] |= reaches[end]
    steered = [
        (obj, moved)
        for obj in group.objects
        for bone, constraint in constraints_of(obj)
        for moved in (chain_of(obj.pose.bones[bone], constraint) if bone else [""])
    ]
    steered += [
        (obj, paths.split_bone(driver.data_path)[0]) for obj in group.objects for driver in drivers_of(obj)
    ]
    is_steered = reaches[[index[part] for part in steered if part in index]].any(axis=0)
    moves = np.zeros((len(reading.sources), len(nodes)), bool)
    # Any property that is not a transform may feed a driver or a constraint.
    moves[[not paths.transform_name(source.curve.data_path) for source in reading.sources]] = is_steered
    for node, reached in zip(nodes, reaches, strict=True):
        moves[node.rows] |= reached
    whole = [index[obj, ""] for obj in group.objects if obj in unread or not has_plain_object_motion(obj)]
    return moves, is_steered | (reaches[whole].sum(axis=0) > 0)


def value_drivers(group: DependencyGroup, users: Users) -> list[tuple[ID, FCurve]]:
    """The drivers that read the group's objects and move none of them, each with its owner."""
    found = [pair for obj in group.objects if obj in group.moved for pair in users.drivers_reading(obj)]
    moving = {
        curve
        for owner in {owner for owner, _ in found}
        if isinstance(owner, Object)
        for curve in drivers_of(owner)
    }
    return [(owner, curve) for owner, curve in dict.fromkeys(found) if curve not in moving]


def rows_feeding(
    driver: FCurve,
    group: DependencyGroup,
    reading: Reading,
    index: dict[Part, int],
    moves: np.ndarray,
    constrained: np.ndarray,
) -> np.ndarray:
    """A mask of the curves that a driver's value can depend on."""
    feeding = np.zeros(len(moves), bool)
    variables: Any = driver.driver.variables
    for variable, target in [(found, target) for found in variables for target in found.targets]:
        obj, is_property = target.id, variable.type == "SINGLE_PROP"
        if (obj, "") not in index:
            continue
        path = paths.without_component(target.data_path)
        bone = paths.split_bone(path)[0] if is_property else target.bone_target
        read = None  # the keyed properties that it reads, if nothing else can change them
        if is_property and (paths.transform_name(path) or path.endswith('"]')):
            read = {path}
        elif variable.type == "TRANSFORMS" and target.transform_space != "WORLD_SPACE":
            is_free = (obj, bone) in index and not constrained[index[obj, bone]]
            read = {paths.join_bone(bone, name) for name in paths.TRANSFORMS} if is_free and bone else None
        if read and read.isdisjoint(other.data_path for other in drivers_of(obj)):
            role = group.roles.get(obj)
            feeding |= [
                source.channels == role and source.curve.data_path in read for source in reading.sources
            ]
        else:
            feeding |= moves[:, index.get((obj, bone), index[obj, ""])]
    return feeding
