"""FBX in, FBX out: only the keys of sampled curves change. Needs no Blender."""

from collections import Counter
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from ...core.base.arrays import spread_samples
from ...core.base.keys import LinearKeys
from ...core.base.report import Notes
from ...core.base.take import ABSENT, LOCATION, OTHER, SCALE, Edit, KeyFormat, Property, Take
from ...core.jobs.table import method_for
from ...core.metrics.selection import LEAST_SCALING
from ...core.rig import affine
from ...core.rig.kinematics import world_matrices
from ...core.rig.model import Rig
from .. import clips
from ..clips import AnimationFile, FileClip, Request, Timing, split_steps
from . import stacks
from .curves import FbxKeys, split_wide_turns
from .skeleton import COMPENSATES, SCALES_BY_AXIS, TRANSFORM_PROPERTIES, FbxSkeleton
from .stacks import DEFORM_PERCENT, ROTATION, SCALING, TRANSLATION, TRS, CurveNode, FbxObject, FlatTake, Stack
from .tree import FbxFile

# A curve is sampled, and not keyed by hand, if it has this many keys that are usually one frame apart, or two
# frames as 3ds Max writes them, or that are evenly spaced. Empirical.
FEWEST_ON_ONES, FEWEST_ON_TWOS, FEWEST_EVEN = 6, 10, 24
# The plain rig stands for the file's if its matrices are within this share of their size.
SAME_MATRIX = 2e-5


class FbxClip(FileClip):
    """`results` has the new keys of the curves that changed."""

    skeleton: FbxSkeleton

    def __init__(self, stack: Stack, file: "FbxAnimation") -> None:
        self.stack, self._second, self._shared = stack, file.objects.ticks, file.shared
        super().__init__(stack.name, stack.seconds[0], stack.seconds[1], file)
        self.keys_before = sum(map(len, stack.keys.values()))
        self.results, self._constants = dict[FbxObject, FbxKeys](), dict[FbxObject, FbxKeys]()
        nodes, models = [node for nodes in stack.nodes.values() for node in nodes], self.skeleton.index
        keyed = {curve: node for node in nodes for curve in node.curves if curve}
        self._moving = {curve: node for curve, node in keyed.items() if not self._is_constant(curve, node)}
        rows = {curve: row for row, curve in enumerate(self._moving)}
        self._of_node = {node: self._property(node, rows) for node in nodes}
        lowest = {target: nodes[0] for target, nodes in stack.nodes.items() if target[0] in models}
        self.properties = {(models[of], path): self._of_node[node] for (of, path), node in lowest.items()}
        placing = [node for node in nodes if node.target in lowest and node.target[1] in TRANSFORM_PROPERTIES]
        self._placing = [(models[node.target[0]], self._of_node[node].keyed) for node in placing]
        self.movers = {model for model, rows in self._placing if len(rows)}

    def count_keys(self) -> int:
        return sum(map(len, (self.stack.keys | self.results).values()))

    def weight_of(self, channel: FbxObject) -> tuple[float, list[int]]:
        layers = [self._of_node[node] for node in self.stack.nodes.get((channel, DEFORM_PERCENT), [])]
        rest = sum(prop.defaults[0] for prop in layers if not len(prop.keyed))
        rows = [row for prop in layers for row in prop.keyed[:1]]
        return rest if layers else channel.number(DEFORM_PERCENT) / 100, rows

    def values_at(self, seconds: np.ndarray, *, source: bool) -> np.ndarray:
        keys = self.stack.keys if source else self.stack.keys | self.results
        rows = [keys[curve](seconds) * self._unit(node) for curve, node in self._moving.items()]
        return np.reshape(rows, (-1, len(seconds)))

    def read_take(self) -> Take | None:
        keys, editable = self.stack.keys, set[FbxObject]()
        for node in self._of_node:
            if any(node.curves) and self.choose(self.skeleton.place_of(node.target[0])):
                editable.update(curve for curve in node.curves if curve and self._is_editable(curve, node))
        self.results = dict(self._constants)
        if not editable:
            return None
        # The takes of a file can be parts of one timeline, and a cycle has to lie in its own.
        span = self.stack.seconds if self.request.makes_loops else (-np.inf, np.inf)
        times = {curve: np.unique(keys[curve].seconds.clip(*span)) for curve in self._moving}
        seconds = np.unique(np.concatenate([times[curve] for curve in editable]))
        seconds = clips.with_whole_frames(self.name, seconds, self.rate, len(self._moving))
        self.timing = Timing(seconds, [], self.rate)
        values = self.values_at(seconds := self.timing.seconds, source=True)
        if self.request.simplifies:
            # Halfway between two frames, cubic keys leave the straight line, and so do wide Euler turns.
            angles = values[[node.target[1] == ROTATION for node in self._moving.values()]]
            is_cubic = any(keys[curve].is_cubic for curve in editable)
            is_bent = is_cubic | (np.abs(np.diff(angles)).max(axis=0, initial=0) > clips.LARGEST_TURN)
            self.checked_frames = split_steps(self.timing.frames, 2)
            halves = split_steps(seconds, 1 + is_bent)
            self.timing = Timing(halves if is_cubic else seconds, halves, self.rate)
            values = self.values_at(self.timing.seconds, source=True)
        curve_of = partial(self.timing.curve, facts=self.facts)
        curves = [curve_of(times[c], c in editable, is_linear=not keys[c].is_cubic) for c in times]
        properties = tuple(self._of_node[node] for node in dict.fromkeys(self._moving.values()))
        take = Take(self.timing.frames, values.astype(np.float32), tuple(curves), properties, self.rate)
        # Some importers take the times of a whole vector from one of its components.
        self._take = replace(take, key_format=KeyFormat(vector_keys=True, has_frames=False))
        return self._take

    def apply(self, edits: list[Edit], tolerances: np.ndarray | None = None) -> None:
        self.results, curves = dict(self._constants), list(self._moving)
        for edit in edits if tolerances is None else split_wide_turns(self._take, edits, tolerances):
            curve, keys = curves[edit.row], edit.keys
            unit = self._unit(self._moving[curve])
            if edit.values_only:
                self.results[curve] = self.stack.keys[curve].with_values(keys.values / unit)
                continue
            # Some importers find the length of a take from its keys.
            times = keys.times if len(keys) > 1 else self._take.times[edit.key_range.keys[[0, -1]]]
            result = FbxKeys.sampled(self.timing.seconds_at(times), keys(times) / unit, self._second)
            if not isinstance(keys, LinearKeys) and len(keys) > 1:
                result = result.with_slopes(*np.array([keys.slopes_in, keys.slopes_out]) * self.rate / unit)
            self.results[curve] = result

    def resampled(self, seconds: np.ndarray, values: np.ndarray) -> FlatTake:
        """The layers are merged."""
        curves = {}
        for target, nodes in self.stack.nodes.items():
            keys = [self.stack.keys[curve] for node in nodes for curve in node.curves if curve]
            if (keys or target[1] in TRANSFORM_PROPERTIES) and target[0].record.name != "AnimationLayer":
                rows = self.stack.blended(target, nodes[0].defaults.tolist(), partial(self._play, values))
                steps = any(curve.jumps.any() for curve in keys) and not any(c.is_cubic for c in keys)
                rows = np.broadcast_to(rows, (len(rows), len(seconds)))
                curves[target] = [FbxKeys.sampled(seconds, row, self._second, steps) for row in rows]
        return curves

    def rig(self, take: Take) -> Rig:
        """It is evaluated by the file's own rules only where the solver's kinematics miss them."""
        rig, ends = super().rig(take), list(self.rig_nodes.values())
        driven = np.concatenate([node.rows for node in rig.nodes])
        if len(driven) == len(set(driven.tolist())) == sum(len(rows) for _, rows in self._placing):
            values = take.values[:, spread_samples(len(take.times), 100)].astype(np.float64)
            plain, exact = world_matrices(rig.nodes, values)[ends], self.worlds(values)[ends]
            if (np.abs(plain - exact) <= SAME_MATRIX * np.abs(exact).max(axis=(0, 1, 3))[:, None]).all():
                return rig
        moves = np.zeros((len(self._moving), len(rig.nodes)), bool)
        for model, rows in self._placing:
            moves[rows] |= np.isin(self.owners, list(self.skeleton.below({model})))
        return replace(rig, evaluate=lambda values, _: affine.to_matrices(self.worlds(values)), moves=moves)

    def worlds(self, values: np.ndarray) -> np.ndarray:
        """By the file's own rules."""
        lookup = partial(self.stack.blended, play=partial(self._play, values))
        worlds = self.skeleton.worlds(list(self.rig_nodes)[1:], lookup, values.shape[1])
        return affine.from_matrices(np.array([worlds[model] for model in self.owners]))

    def _play(self, values: np.ndarray, node: CurveNode) -> np.ndarray:
        prop = self._of_node[node]
        return (prop.gather(values) if len(prop.keyed) else prop.defaults[:, None]) / self._unit(node)

    def _unit(self, node: CurveNode) -> float:
        """The take's value for one of the file's."""
        units = {TRANSLATION: self.skeleton.metres, ROTATION: np.radians(1), DEFORM_PERCENT: 0.01}
        return units.get(node.target[1], 1.0)

    def _property(self, node: CurveNode, rows: dict[FbxObject, int]) -> Property:
        (owner, path), pairs = node.target, zip(node.curves, node.defaults, strict=True)
        return Property(
            replace(self.skeleton.place_of(owner), path=owner.name if path == DEFORM_PERCENT else path),
            {TRANSLATION: LOCATION, ROTATION: owner.euler_order, SCALING: SCALE}.get(path, OTHER),
            np.array([rows.get(curve, ABSENT) if curve else ABSENT for curve in node.curves]),
            np.array([self.stack.keys[c].values[0] if c else value for c, value in pairs]) * self._unit(node),
            keeps_notation=len(self.stack.nodes[node.target]) > 1,
        )

    def _is_constant(self, curve: FbxObject, node: CurveNode) -> bool:
        """But for float32 rounding, which is that of the whole vector, or of a rotation matrix."""
        sizes = [np.abs(self.stack.keys[other].values).max() for other in node.curves if other]
        size = 1 if node.target[1] == ROTATION else max(sizes) * self._unit(node)
        keys = self.stack.keys[curve]
        return keys.swing() * self._unit(node) <= clips.rounding_noise(size) and not keys.is_extrapolated

    def _is_editable(self, curve: FbxObject, node: CurveNode) -> bool:
        """A sampled constant is cut down to its ends here, and a curve that has to stay gets a note."""
        (owner, path), keys, request = node.target, self.stack.keys[curve], self.request
        is_sampled = is_sampled_at(keys.seconds * self.rate) or self.name in request.facts
        if curve not in self._moving:
            if is_sampled and len(keys) > 2 and curve not in self._shared:
                ends = keys.seconds[[0, -1]]
                self._constants[curve] = FbxKeys.sampled(ends, keys.values[[0, 0]], keys.second)
            return False
        is_switch = path not in (*TRS, DEFORM_PERCENT) and not (keys.values % 1).any()
        is_special = owner.record.name == "AnimationLayer" or path in TRANSFORM_PROPERTIES[3:]
        if (is_special or curve in self._shared or keys.is_extrapolated) and not request.makes_loops:
            cause = "are shared, repeat, or move a pivot or a layer"
        elif keys.jumps.any() or is_switch or not np.diff(keys.ticks).all():
            cause = "step"
        elif is_sampled or not method_for(request.settings).for_capture:
            return True
        else:
            cause = "are keyed by hand or reduced already"
        place = replace(self.skeleton.place_of(owner), path=path)
        self.notes.add(f"kept as they are, because they {cause}", str(place))
        return False


def is_sampled_at(frames: np.ndarray) -> bool:
    if len(frames) < FEWEST_ON_ONES:
        return False
    gaps = np.diff(frames)
    is_even = len(frames) >= FEWEST_EVEN and gaps[1:-1].max() < 1.01 * gaps[1:-1].min()
    return bool(is_even or np.median(gaps) < (2.01 if len(frames) >= FEWEST_ON_TWOS else 1.01))


class FbxAnimation(AnimationFile):
    kind = "FBX"
    skeleton: FbxSkeleton
    clips: list[FbxClip]

    def __init__(self, path: Path, request: Request, notes: Notes) -> None:
        self.objects = stacks.FbxObjects(FbxFile(path.read_bytes()))
        self.rate = request.fps or self.objects.rate
        # From a scene, lengths are in its units, as the settings are.
        self.skeleton = FbxSkeleton(self.objects, 1.0 if request.fps else self.objects.metres)
        self._open_clips(request)
        if self.objects.all("Constraint") and self.clips:
            notes.add("the errors are measured without the file's constraints")
        self._note_inheritance(notes)

    def set_clips(self, takes: dict[str, FlatTake], request: Request) -> None:
        stacks.set_stacks(self.objects, takes)
        self._open_clips(request)

    def save(self, path: Path, notes: Notes) -> None:
        for clip in self.clips:
            for curve, keys in clip.results.items():
                keys.write(curve.record)
            if any(keys.is_cubic for keys in clip.results.values()):
                clip.notes.add(f"Blender and three.js {clips.IGNORED_TANGENTS}")
        path.write_bytes(self.objects.file.encode())

    def _open_clips(self, request: Request) -> None:
        self.request, takes = request.for_files(), stacks.read_stacks(self.objects)
        nodes = [node for stack in takes for nodes in stack.nodes.values() for node in nodes]
        uses = Counter(curve for node in nodes for curve in node.curves)
        self.shared = {curve for curve, count in uses.items() if count > 1}  # they play in several places
        self.clips = [FbxClip(stack, self) for stack in takes if stack.keys]

    def _note_inheritance(self, notes: Notes) -> None:
        """Blender's importer lets every model inherit all of its parent's scale."""
        for stack, parent in product((clip.stack for clip in self.clips), self.skeleton.models):
            scales = stack.blended((parent, SCALING), [1, 1, 1], stack.player(np.linspace(*stack.seconds)))
            changes = {COMPENSATES: np.abs(scales - 1).max(), SCALES_BY_AXIS: np.ptp(scales, axis=0).max()}
            for model in parent.connected("Model"):
                if changes.get(int(model.number("InheritType")), 0) > LEAST_SCALING:
                    note = "Blender ignores segment scale compensation, so these move differently"
                    notes.add(note, f'"{model.name}"')
