"""Write a dense .glb: Blender exports the scene at rest, and the clips are added as Blender plays them.

The exporter's own animations would not keep the clips' names and ranges, nor their jumps.
"""

from functools import partial
from pathlib import Path

import bpy
import numpy as np

from ...core.progress import Work, within
from ...core.report import Notes
from ..errors import FileError
from ..gltf.document import Document, Entry
from ..gltf.packing import Packer
from ..gltf.samplers import LINEAR, STEP, TRANSLATION, Sampler
from .clips import SceneClip
from .gltf_nodes import GltfNode, find_nodes
from .loading import call, cause_of, frame_rate
from .sampling import SampledClip, reveal, sample


def export_dense_glb(path: Path, clips: list[SceneClip], modifiers: bool, notes: Notes) -> Work[None]:
    document = _export_at_rest(path, modifiers, notes)
    nodes, packer = find_nodes(document), Packer(document)
    reveal({node.place.owner for node in nodes if node.place})
    takes = []
    for number, clip in enumerate(clips):
        take = yield from within(sample(clip, nodes, notes), number / len(clips), (number + 1) / len(clips))
        moves = any(len(values) > 1 for pose in take.poses.values() for values in pose.values())
        if moves or any(node.movable for node in _owned(take)):
            takes.append(take)
        elif not clip.whole_scene:
            notes.add("left out, because they move nothing that is in the file", f'"{clip.name}"')
    animated = {target for take in takes for target in _posed(take)}
    for take in takes:
        packer.json.setdefault("animations", []).append(_animation(take, animated, packer))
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


def _owned(take: SampledClip) -> list[GltfNode]:
    return [node for node in take.poses if node.place and node.place.owner in take.owners]


def _posed(take: SampledClip) -> list[tuple[GltfNode, str]]:
    """What is not at rest."""
    return [(node, path) for node, pose in take.poses.items() for path in pose if pose[path] is not node.rest[path]]


def _animation(take: SampledClip, animated: set[tuple[GltfNode, str]], packer: Packer) -> Entry:
    # Players leave alone what a clip does not mention, so it resets what its object's other clips move.
    reset = [(node, path) for node in _owned(take) for path in node.rest if (node, path) in animated]
    targets = list(dict.fromkeys(_posed(take) + reset))
    targets = targets or [(node, TRANSLATION) for node in _owned(take) if node.movable][:1]
    seconds, samplers = (take.frames - take.frames[0]) / frame_rate(), []
    for node, path in targets:
        values = take.poses[node][path]
        times = np.unique(seconds[[0, -1]]) if len(values) == 1 else seconds
        values = np.broadcast_to(values, (len(times), values.shape[1]))
        changes = np.flatnonzero((values[1:] != values[:-1]).any(axis=1))
        mode = STEP if len(changes) and take.before_jump[changes].all() else LINEAR
        samplers.append(Sampler(path, mode, times, values).write(packer))
    channels = [{"sampler": n, "target": {"node": node.index, "path": path}} for n, (node, path) in enumerate(targets)]
    return {"name": take.name, "samplers": samplers, "channels": channels}
