"""Write a dense .glb: Blender exports the scene at rest, and the clips are added as Blender plays them.

The exporter's own animations would not keep the clips' names and ranges, nor their jumps.
"""

from functools import partial
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from ...core.base.progress import Work
from ...core.base.report import Notes
from ...core.base.take import ChannelPath
from ..errors import FileError
from ..gltf.document import Document
from ..gltf.packing import Packer
from ..gltf.samplers import WEIGHTS
from ..gltf.skeleton import DEFAULTS
from .clips import SceneClip
from .loading import call, cause_of, current_scene
from .sampling import Y_UP, Pose, SceneNode, dense_clips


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


def export_dense_glb(path: Path, clips: list[SceneClip], modifiers: bool, notes: Notes) -> Work[None]:
    document = _export_at_rest(path, modifiers, notes)
    nodes, packer = find_nodes(document), Packer(document)
    for name, found in (yield from dense_clips(clips, nodes, notes)).items():
        channels = [
            {"sampler": number, "target": {"node": node.index, "path": sampler.path}}
            for number, (node, sampler) in enumerate(found)
        ]
        samplers = [sampler.write(packer) for _, sampler in found]
        packer.json.setdefault("animations", []).append(
            {"name": name, "samplers": samplers, "channels": channels}
        )
    path.write_bytes(packer.glb(notes))


def _export_at_rest(path: Path, modifiers: bool, notes: Notes) -> Document:
    export = partial(
        call,
        bpy.ops.export_scene.gltf,
        filepath=str(path),
        export_format="GLB",
        export_animations=False,
        export_current_frame=True,
        export_cameras=True,
        export_lights=True,
        export_apply=modifiers,
        use_active_scene=True,
    )
    try:
        export()
    except RuntimeError as error:
        # The exporter fails on some materials, such as those whose linked node group is missing.
        try:
            export(export_materials="NONE")
        except RuntimeError:
            raise FileError(f"Blender cannot export it as glTF: {cause_of(error)}") from None
        notes.add(f"the materials were left out, because Blender cannot export them ({cause_of(error)})")
    return Document(path)
