"""The nodes of an exported scene, each with the object or bone that it stands for."""

from typing import Any

import numpy as np
from mathutils import Matrix

from ...core.take import ChannelPath
from ..gltf.document import Document
from ..gltf.samplers import WEIGHTS
from ..gltf.skeleton import DEFAULTS
from .loading import current_scene
from .sampling import SceneNode
from .transforms import Y_UP, Pose


def find_nodes(document: Document) -> list[SceneNode]:
    """Parents come before their children."""
    entries, found = document.json.get("nodes", []), []
    claimed: set[ChannelPath] = set()
    objects = {obj.name: obj for obj in current_scene().objects}
    # An object may have the name of a bone.
    joints = {joint for skin in document.entries("skins") for joint in skin["joints"]}
    scenes = document.json.get("scenes") or [{}]
    waiting: list[tuple[int, SceneNode | None]] = [(index, None) for index in scenes[0].get("nodes", [])]
    while waiting:
        index, parent = waiting.pop(0)
        entry = entries[index]
        rest = {path: np.array([entry.get(path, default)], float) for path, default in DEFAULTS.items()}
        above = parent.place if parent else None
        name, holder = entry.get("name", ""), objects[above.owner] if above else None
        bone = holder.data.bones.get(name) if holder and holder.pose and index in joints else None
        obj = None if index in joints else objects.get(name)
        if above and bone and getattr(bone.parent, "name", "") == above.bone:
            place = ChannelPath(above.owner, name)
            node = SceneNode(index, parent, rest, place, axes=np.eye(4))
        elif obj and (parent is None or (holder and obj.parent == holder)):
            node = _object_node(index, parent, rest, obj, document)
        else:
            node = SceneNode(index, parent, rest)
        if node.place in claimed:
            node = SceneNode(index, parent, rest)
        elif node.place:
            claimed.add(node.place)
        found.append(node)
        waiting += [(child, node) for child in entry.get("children", [])]
    return found


def _object_node(index: int, parent: SceneNode | None, rest: Pose, obj: Any, document: Document) -> SceneNode:
    entry = document.json["nodes"][index]
    # Cameras and lights look down their own -Z in both programs.
    aims = "camera" in entry or "KHR_lights_punctual" in entry.get("extensions", {})
    axes = np.eye(4) if aims else Y_UP.T
    if obj.instance_type == "COLLECTION" and obj.instance_collection:
        axes = np.array(Matrix.Translation(-obj.instance_collection.instance_offset)) @ axes
    mesh = document.json["meshes"][entry["mesh"]] if "mesh" in entry else {}
    shapes = tuple(mesh.get("extras", {}).get("targetNames", ()))
    if shapes:
        rest[WEIGHTS] = np.array([mesh.get("weights", [0] * len(shapes))], float)
    return SceneNode(index, parent, rest, ChannelPath(obj.name), "skin" in entry, axes, shapes)
