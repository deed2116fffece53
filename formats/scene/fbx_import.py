"""Prepare an FBX file so that Blender's importer plays what the file says.

The importer ignores tangents, steps, layers and whole turns between keys. In a temporary copy each take
becomes one layer, and the curves that would be misread get a key on every frame.
"""

import glob
import os
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from ...core.base.report import Notes
from ...core.metrics.selection import LEAST_SCALING
from ..errors import check_size, well_formed
from ..fbx.curves import FbxKeys
from ..fbx.objects import FbxObjects
from ..fbx.skeleton import COMPENSATES, SCALES_BY_AXIS
from ..fbx.stacks import ROTATION, SCALING, TRANSLATION, CurveNode, FbxTarget, Stack, add_stack, read_stacks
from ..fbx.tree import Record, read_fbx
from ..gltf.document import is_file

LOST = "a Blender scene does not carry"
# In frames. Keys up to this far apart leave no frame between them that could be misread.
DENSE_GAP = 1.01


@dataclass(frozen=True)
class ImportedTake:
    name: str
    layer: str  # its lowest
    seconds: tuple[float, float]


def prepare_fbx(source: Path, path: Path, whole_poses: bool, notes: Notes) -> dict[str, ImportedTake]:
    """Write the file to import, and give its takes by the short names that they have there.

    Blender cuts long names off. With `whole_poses`, each take keys all that any take moves.
    """
    with well_formed("FBX"):
        objects = FbxObjects(read_fbx(source))
        stacks, takes = [stack for stack in read_stacks(objects) if stack.keys], dict[str, ImportedTake]()
        moved = [
            target
            for stack in stacks
            for target in stack.nodes
            if target[1] in (TRANSLATION, ROTATION, SCALING)
        ]
        targets = [dict.fromkeys([*stack.nodes, *moved * whole_poses]) for stack in stacks]
        flat = [
            {target: _flattened(stack, target, objects, notes) for target in found}
            for stack, found in zip(stacks, targets, strict=True)
        ]
        objects.remove("AnimationStack", "AnimationLayer", "AnimationCurveNode", "AnimationCurve")
        for stack, curves in zip(stacks, flat, strict=True):
            label, seconds = f"<{len(takes)}>", (stack.start / objects.ticks, stack.stop / objects.ticks)
            takes[label] = ImportedTake(stack.name, stack.layers[0].name, seconds)
            add_stack(
                objects,
                label,
                stack.start,
                stack.stop,
                {target: keys for target, keys in curves.items() if keys},
            )
            if len(stack.layers) > 1:
                notes.add("the layers were merged in", f'"{stack.name}"')
        if any(mesh.record.all("LayerElementTangent") for mesh in objects.all("Geometry")):
            notes.add(LOST, "vertex tangents")
        if objects.all("Constraint"):
            notes.add(LOST, "FBX constraints")
        _note_inheritance(objects, flat, notes)
        _anchor_textures(objects, source.absolute().parent)
    path.write_bytes(objects.file.encode())
    return takes


def _flattened(stack: Stack, target: FbxTarget, objects: FbxObjects, notes: Notes) -> list[FbxKeys]:
    nodes: list[CurveNode] = stack.nodes.get(target, [])
    curves = [stack.keys[curve] for node in nodes for curve in node.curves if curve]
    if not curves and target[1] not in (TRANSLATION, ROTATION, SCALING):
        return []
    per_frame = objects.ticks / objects.rate
    ticks = np.unique(
        np.concatenate([keys.ticks for keys in curves] or [np.array([stack.start, stack.stop])])
    )
    is_layered = any(node.layer is not stack.layers[0] for node in nodes)
    is_misread = any(_is_misread(keys, target[1], per_frame) for keys in curves)
    if is_layered or is_misread:
        if is_layered or any(keys.is_extrapolated for keys in curves):
            ticks = np.union1d(ticks, [stack.start, stack.stop])
        frames = ticks / per_frame
        check_size(f'"{stack.name}"', np.ptp(frames), len(stack.keys))
        whole = np.setdiff1d(
            np.arange(np.ceil(frames[0]), frames[-1]),
            np.rint(frames[np.abs(frames - np.rint(frames)) < 0.02]),
        )
        ticks = np.union1d(ticks, np.rint(whole * per_frame).astype(np.int64))
    if is_misread:
        notes.add(
            "curves that were keyed by hand or reduced were sampled on every frame in", f'"{stack.name}"'
        )
    default = nodes[0].defaults.tolist() if nodes else [float(target[1] == SCALING)] * 3
    values = stack.blended(target, default, stack.player(ticks / objects.ticks))
    return [FbxKeys.linear(ticks, np.broadcast_to(row, ticks.shape), objects.ticks) for row in values]


def _is_misread(keys: FbxKeys, path: str, per_frame: float) -> bool:
    is_straight = not (keys.is_cubic or keys.jumps.any() or path == ROTATION)
    has_gaps = (np.diff(keys.ticks) > DENSE_GAP * per_frame).any()
    return bool(keys.swing() and (keys.is_extrapolated or (has_gaps and not is_straight)))


def _note_inheritance(objects: FbxObjects, takes: list[dict[FbxTarget, list[FbxKeys]]], notes: Notes) -> None:
    """The importer lets every model inherit all of its parent's scale."""
    for parent in objects.all("Model"):
        keyed = [
            [keys.values for keys in take[parent, SCALING]] for take in takes if (parent, SCALING) in take
        ]
        scales = np.hstack([parent.numbers(SCALING, [1, 1, 1])[:, None], *keyed])
        changes = {COMPENSATES: np.abs(scales - 1).max(), SCALES_BY_AXIS: np.ptp(scales, axis=0).max()}
        for model in parent.connected("Model"):
            if changes.get(int(model.number("InheritType")), 0) > LEAST_SCALING:
                notes.add(
                    "Blender ignores segment scale compensation, so these move differently", f'"{model.name}"'
                )


def _anchor_textures(objects: FbxObjects, folder: Path) -> None:
    """The copy is in another folder. The importer takes the full name where there is no relative one."""
    for record in (found.record for kind in ("Texture", "Video") for found in objects.all(kind)):
        names = [
            record.value(name, "").replace("\\", "/") for name in ("RelativeFilename", "FileName", "Filename")
        ]
        paths = [folder / name for name in names if Path(name).name]
        if paths:
            below = folder.rglob(glob.escape(paths[0].name))
            full = os.path.normpath(next(filter(is_file, chain(paths, below)), paths[0]))
            for name, value in (("RelativeFilename", ""), ("FileName", full), ("Filename", full)):
                record.put(Record.of(name, value))
