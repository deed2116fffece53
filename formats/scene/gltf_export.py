"""Write a dense .glb: Blender exports the scene at rest, and the clips are added as Blender plays them.

The exporter's own animations would not keep the clips' names and ranges, nor their jumps.
"""

from functools import partial
from pathlib import Path

import bpy

from ...core.progress import Work
from ...core.report import Notes
from ..errors import FileError
from ..gltf.document import Document
from ..gltf.packing import Packer
from .clips import SceneClip
from .gltf_nodes import find_nodes
from .loading import call, cause_of
from .sampling import dense_clips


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
