"""FBX in, FBX out: only the keys of sampled curves change. Needs no Blender."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np

from ...core.base.arrays import spread_samples
from ...core.base.keys import LinearKeys
from ...core.base.patterns import matches
from ...core.base.progress import Work
from ...core.base.report import Notes
from ...core.base.take import (
    ABSENT,
    LOCATION,
    OTHER,
    SCALE,
    Curve,
    Edit,
    KeyFormat,
    KeyRange,
    Property,
    Take,
    spaced_out,
)
from ...core.jobs.table import method_for
from ...core.rig.kinematics import world_matrices
from ..clips import ClipFacts, FileClip, Request, rig_of, rounding_noise
from ..errors import check_size, well_formed
from ..reducing import Reduced, fit_clips, settings_for_files, summarise_clips
from .curves import FbxKeys, split_wide_turns
from .objects import FbxObject, FbxObjects
from .skeleton import TRANSFORM_PROPERTIES, FbxSkeleton, Meshes
from .stacks import DEFORM_PERCENT, ROTATION, SCALING, TRANSLATION, CurveNode, Stack, euler_order, read_stacks
from .tree import FbxFile

# A curve is sampled, and not keyed by hand, if it has this many keys that are usually one frame apart, or two
# frames as 3ds Max writes them, or that are evenly spaced. Empirical.
FEWEST_ON_ONES, FEWEST_ON_TWOS, FEWEST_EVEN = 6, 10, 24
# The plain rig stands for the file's if its matrices are within this share of their size.
SAME_MATRIX = 2e-5


class FbxClip(FileClip):
    """`results` has the new keys of the curves that changed."""

    def __init__(
        self,
        stack: Stack,
        skeleton: FbxSkeleton,
        meshes: Meshes,
        request: Request,
        rate: float,
        second: int,
        shared: set[FbxObject],
        notes: Notes,
    ) -> None:
        """`shared` are the curves that play in more than one place."""
        self.name, self.duration = stack.name, (stack.stop - stack.start) / second
        self._stack, self._skeleton, self._rate, self._second = stack, skeleton, rate, second
        self._facts = request.facts.get(self.name, ClipFacts())
        self.keys_before = sum(map(len, stack.keys.values()))
        self._nodes = [node for nodes in stack.nodes.values() for node in nodes]
        self._moving = {
            curve: node
            for node in self._nodes
            for curve in node.curves
            if curve and not self._is_constant(curve, node)
        }
        self._editable: set[FbxObject] = set()
        self._constants: dict[FbxObject, FbxKeys] = {}
        is_named = any(
            matches(alias, request.patterns.actions) for alias in (self.name, *self._facts.actions)
        )
        for node in self._nodes if is_named else ():
            if request.patterns.choose(skeleton.place_of(node.target[0])) and any(node.curves):
                self.is_chosen = True
                self._sort_curves(node, request, shared, notes)
        self.results = dict(self._constants)
        if self._editable:
            self._read_take(request)
            self._read_rig(meshes)

    @property
    def keys_after(self) -> int:
        return sum(map(len, (self._stack.keys | self.results).values()))

    def play(self, times: np.ndarray, *, source: bool) -> np.ndarray:
        keys, seconds = (
            self._stack.keys if source else self._stack.keys | self.results,
            self._ticks_at(times) / self._second,
        )
        return np.array([keys[curve](seconds) * self._unit(node) for curve, node in self._moving.items()])

    def apply(self, edits: list[Edit], tolerances: np.ndarray | None = None) -> None:
        assert self.take
        self.results, curves = dict(self._constants), list(self._moving)
        for edit in edits if tolerances is None else split_wide_turns(self.take, edits, tolerances):
            curve, keys = curves[edit.row], edit.keys
            unit = self._unit(self._moving[curve])
            if edit.values_only:
                self.results[curve] = self._stack.keys[curve].with_values(keys.values / unit)
                continue
            # Some importers find the length of a take from its keys.
            times = keys.times if len(keys) > 1 else self.take.times[edit.key_range.keys[[0, -1]]]
            result = FbxKeys.linear(self._ticks_at(times), keys(times) / unit, self._second)
            if not isinstance(keys, LinearKeys) and len(keys) > 1:
                result = result.with_slopes(*np.array([keys.slopes_in, keys.slopes_out]) * self._rate / unit)
            self.results[curve] = result

    def worlds(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        return np.moveaxis(self._matrices(values, times)[..., :3, :], 1, -1)

    def _matrices(self, values: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(nodes, samples, 4, 4), by the file's own rules."""

        def play(node: CurveNode) -> np.ndarray:
            prop = self._properties[node]
            return (prop.gather(values) if len(prop.keyed) else prop.defaults[:, None]) / self._unit(node)

        models = list(dict.fromkeys(self._models[1:]))
        worlds = self._skeleton.worlds(models, partial(self._stack.blended, play=play), len(times))
        return np.array([worlds[model] for model in self._models])

    def _unit(self, node: CurveNode) -> float:
        """The take's value for one of the file's."""
        units = {TRANSLATION: self._skeleton.metres, ROTATION: np.radians(1), DEFORM_PERCENT: 0.01}
        return units.get(node.target[1], 1.0)

    def _ticks_at(self, frames: np.ndarray) -> np.ndarray:
        # The samples keep their exact ticks.
        nearest = self._frames.searchsorted(frames).clip(0, len(self._frames) - 1)
        return self._ticks[nearest] + np.rint(
            (frames - self._frames[nearest]) * self._second / self._rate
        ).astype(np.int64)

    def _is_constant(self, curve: FbxObject, node: CurveNode) -> bool:
        """But for float32 rounding, which is that of the whole vector, or of a rotation matrix."""
        sizes = [np.abs(self._stack.keys[other].values).max() for other in node.curves if other]
        size = 1 if node.target[1] == ROTATION else max(sizes) * self._unit(node)
        keys = self._stack.keys[curve]
        return keys.swing() * self._unit(node) <= rounding_noise(size) and not keys.is_extrapolated

    def _sort_curves(self, node: CurveNode, request: Request, shared: set[FbxObject], notes: Notes) -> None:
        """Into those to fit, constants that need only their ends, and those to keep."""
        (owner, path), fits_any_keys = node.target, not method_for(request.settings).for_capture
        name = str(replace(self._skeleton.place_of(owner), path=path))
        for curve in filter(None, node.curves):
            keys = self._stack.keys[curve]
            is_sampled = is_sampled_at(keys.seconds * self._rate) or request.is_from_scene
            is_switch = (
                path not in (TRANSLATION, ROTATION, SCALING, DEFORM_PERCENT) and not (keys.values % 1).any()
            )
            if curve not in self._moving:
                if is_sampled and len(keys) > 2 and curve not in shared:
                    self._constants[curve] = FbxKeys.linear(
                        keys.ticks[[0, -1]], keys.values[[0, 0]], self._second
                    )
            elif (
                curve in shared
                or keys.is_extrapolated
                or owner.record.name == "AnimationLayer"
                or path in TRANSFORM_PROPERTIES[3:]
            ):
                notes.add(
                    "kept as they are, because they are shared, repeat, or move a pivot or a layer", name
                )
            elif keys.jumps.any() or is_switch or not np.diff(keys.ticks).all():
                notes.add("kept as they are, because they step", name)
            elif is_sampled or fits_any_keys:
                self._editable.add(curve)
            else:
                notes.add("kept as they are, because they are keyed by hand or reduced already", name)

    def _read_take(self, request: Request) -> None:
        keys = self._stack.keys
        ticks = np.unique(np.concatenate([keys[curve].ticks for curve in self._editable]))
        keyed = _as_frames(ticks, self._rate / self._second)
        check_size(f'"{self.name}"', max(len(keyed), np.ptp(keyed)), len(self._moving))
        whole = np.arange(np.ceil(keyed[0]), keyed[-1])
        # Programs round a frame's ticks in their own ways, so keys a few ticks apart are one sample.
        self._frames, first = np.unique(np.append(keyed, whole), return_index=True)
        self._ticks = np.append(ticks, np.rint(whole * self._second / self._rate).astype(np.int64))[first]
        self.checked_times = times = self._frames

        rows = {curve: row for row, curve in enumerate(self._moving)}
        self._properties: dict[CurveNode, Property] = {}
        for node in self._nodes:
            owner, path = node.target
            kinds = {TRANSLATION: LOCATION, ROTATION: euler_order(owner), SCALING: SCALE}
            label = owner.name if path == DEFORM_PERCENT else path
            defaults = [
                keys[c].values[0] if c else value for c, value in zip(node.curves, node.defaults, strict=True)
            ]
            self._properties[node] = Property(
                replace(self._skeleton.place_of(owner), path=label),
                kinds.get(path, OTHER),
                np.array([rows.get(curve, ABSENT) for curve in node.curves]),
                np.array(defaults) * self._unit(node),
                keeps_notation=len(self._stack.nodes[node.target]) > 1,
            )
        properties = tuple(self._properties[node] for node in dict.fromkeys(self._moving.values()))
        values = self.play(times, source=True).astype(np.float32)
        # Some importers take the times of a whole vector from one of its components.
        key_format = KeyFormat(vector_keys=True, has_frames=False)
        self.take = Take(
            times,
            values,
            tuple(map(self._curve, self._moving)),
            properties,
            self._rate,
            key_format=key_format,
        )

    def _curve(self, curve: FbxObject) -> Curve:
        source, times = self._stack.keys[curve], self._frames
        keys = times.searchsorted(_as_frames(source.ticks, self._rate / self._second)).clip(0, len(times) - 1)
        extent = int(keys[0]), int(keys[-1])
        if curve not in self._editable or not np.diff(keys).all():
            return Curve((), extent)
        samples = spaced_out(times, keys, np.arange(*extent))
        markers = [time * self._rate for time in self._facts.markers]
        kept = tuple(int(samples[np.abs(times[samples] - frame).argmin()]) for frame in markers)
        key_range = KeyRange(samples, keys, True, kept=kept, is_linear=not source.is_cubic)
        return Curve((key_range,), extent, in_cyclic_action=self._facts.loops)

    def _read_rig(self, meshes: Meshes) -> None:
        assert self.take
        skeleton, properties = self._skeleton, self._properties
        movers = [
            (skeleton.index[node.target[0]], properties[node].keyed)
            for node in dict.fromkeys(self._moving.values())
            if node.target[0] in skeleton.index and node.target[1] in TRANSFORM_PROPERTIES
        ]
        moving = skeleton.hierarchy.below({model for model, _ in movers})
        surfaces = []
        for surface, channels in meshes.surfaces:
            weights = [
                [properties[node] for node in self._stack.nodes.get((c, DEFORM_PERCENT), [])]
                for c in channels
            ]
            if channels:
                rests = [
                    sum(p.defaults[0] * (not len(p.keyed)) for p in found)
                    if found
                    else c.number(DEFORM_PERCENT) / 100
                    for c, found in zip(channels, weights, strict=True)
                ]
                keyed = [
                    (target, prop.keyed[0])
                    for target, found in enumerate(weights)
                    for prop in found
                    if len(prop.keyed)
                ]
                surface = surface.morphed(np.array(rests), *np.array(keyed, np.intp).reshape(-1, 2).T)
            if len(surface.rows) or moving.intersection(surface.joints.tolist()):
                surfaces.append(surface)
        models = skeleton.hierarchy.above(moving.union(*(surface.joints.tolist() for surface in surfaces)))
        lowest = {target: properties[nodes[0]] for target, nodes in self._stack.nodes.items()}
        nodes, self._models = skeleton.build(models, moving, lowest)
        self._rig_nodes = {model: node for node, model in enumerate(self._models)}
        self.meshes = [surface.on_rig(self._rig_nodes) for surface in surfaces]
        self.rig = rig_of(nodes, self.meshes, self.take.values)
        if not self._is_plain(sum(len(rows) for _, rows in movers)):
            moves = np.zeros((len(self._moving), len(nodes)), bool)
            for model, rows in movers:
                moves[rows] |= np.isin(self._models, list(skeleton.hierarchy.below({model})))
            self.rig = replace(self.rig, evaluate=self._matrices, moves=moves)

    def _is_plain(self, moving_rows: int) -> bool:
        """Whether the rig's own kinematics, which the joint solve needs, give the file's matrices."""
        assert self.take
        driven = np.concatenate([node.rows for node in self.rig.nodes])
        if not len(driven) == len(set(driven.tolist())) == moving_rows:
            return False
        survey = spread_samples(len(self._frames), 100)
        values, ends = self.take.values[:, survey].astype(np.float64), list(self._rig_nodes.values())
        plain, exact = (
            world_matrices(self.rig.nodes, values)[ends],
            self.worlds(values, self._frames[survey])[ends],
        )
        return bool((np.abs(plain - exact) <= SAME_MATRIX * np.abs(exact).max(axis=(0, 1, 3))[:, None]).all())


def is_sampled_at(frames: np.ndarray) -> bool:
    if len(frames) < FEWEST_ON_ONES:
        return False
    gaps = np.diff(frames)
    is_even = len(frames) >= FEWEST_EVEN and gaps[1:-1].max() < 1.01 * gaps[1:-1].min()
    return bool(is_even or np.median(gaps) < (2.01 if len(frames) >= FEWEST_ON_TWOS else 1.01))


def _as_frames(ticks: np.ndarray, frames_per_tick: float) -> np.ndarray:
    frames = ticks * frames_per_tick
    return np.where(np.abs(frames - np.rint(frames)) < 1e-3, np.rint(frames), frames)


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
