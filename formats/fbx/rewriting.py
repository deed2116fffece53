"""FBX in, FBX out: only the keys of sampled curves change. Needs no Blender."""

from collections import Counter
from dataclasses import replace

from ...core.progress import Work
from ...core.report import Notes
from ..clips import Request
from ..errors import well_formed
from ..reducing import Reduced, fit_clips, settings_for_files, summarise_clips
from .animations import FbxClip
from .meshes import Meshes
from .objects import FbxObjects
from .skeleton import FbxSkeleton
from .stacks import read_stacks
from .tree import FbxFile


class FbxRewriter:
    def __init__(self, file: FbxFile, request: Request, notes: Notes) -> None:
        """Reads and checks all that the fit and the writing will need."""
        self.file, self._notes = file, notes
        self._request = request = replace(request, settings=settings_for_files(request.settings, False))
        with well_formed("FBX"):
            objects = FbxObjects(file)
            stacks, self._rate = read_stacks(objects), request.fps or objects.rate
            # From a scene, lengths are in its units, as the settings are.
            skeleton = FbxSkeleton(
                objects, 1.0 if request.is_from_scene else objects.metres, request.bone_lengths
            )
            meshes = Meshes(file, skeleton)
            uses = Counter(
                curve
                for stack in stacks
                for nodes in stack.nodes.values()
                for node in nodes
                for curve in node.curves
            )
            shared = {curve for curve, count in uses.items() if curve and count > 1}
            self._clips = [
                FbxClip(stack, skeleton, meshes, request, self._rate, objects.ticks, shared, notes)
                for stack in stacks
                if stack.keys
            ]
            if objects.all("Constraint") and self._clips:
                notes.add("the file's constraints are kept, and the errors are measured without them")

    def reduce(self) -> Work[Reduced]:
        """Afterwards `file` can give the new bytes."""
        fitted = yield from fit_clips([*self._clips], self._request, self._notes)
        for clip in self._clips:
            for curve, keys in clip.results.items():
                keys.write(curve.record)
            if any(keys.is_cubic for keys in clip.results.values()):
                self._notes.add(
                    "Blender and three.js ignore the tangents of the cubic keys in", f'"{clip.name}"'
                )
        return summarise_clips(fitted, self._notes, self._rate)
