"""Make Editable with IK Feet, and the way back. The legs get their usual keys first, then the controls."""

from collections import defaultdict
from dataclasses import replace
from itertools import product
from typing import Any

import bpy
import numpy as np
from bpy.types import FCurve, Object
from mathutils import Matrix

from ...core.base.progress import Work, finish
from ...core.base.report import DISTANCE, Measurement, Notes, Report
from ...core.base.settings import EditableSettings, SimplifySettings
from ...core.base.take import ChannelPath
from ...core.jobs.feet.ik import IkLeg, LegMotion, fit_control
from ..curves import originals, paths
from ..curves.keyframes import BEZIER, Keyframes, add_cycle, with_edits
from ..curves.scope import Scope
from ..curves.transaction import Transaction, go_to
from ..curves.users import Users, is_blended
from ..curves.versions import is_linked
from ..rig import ik
from ..rig.reading import SceneTake
from ..rig.relations import constraints_of, has_plain_object_motion
from .job import Job

# Of the body's size. If IK adds more than this to the largest error, Blender's solver cannot drive the legs.
LARGEST_LOSS = 0.1
# The shares of the usual errors at which the controls are fitted, until the cap holds. No number of keys
# helps against an excess above this, which comes from an overstretched knee.
ERROR_SHARES, HOPELESS_EXCESS = (1.0, 0.7, 0.35), 1.6
NOT_ADDED = "no IK feet were added"
BEYOND_CAP = "further than Max Distance with IK feet (an IK knee cannot bend backwards, for one)"
STRETCHED = "its bones are scaled unevenly, so Blender's IK takes this foot only near its control"
CONTROL_CHANNELS = [*product(["location"], range(3)), *product(["rotation_quaternion"], range(4))]

Clips = dict[SceneTake, LegMotion]


class IkJob(Job):
    _settings: EditableSettings

    def read(self) -> Work[None]:
        """Legs with controls from an earlier run are read without them, and baked if they were edited."""
        changes, curves = self._transaction, self.scope.curves
        self._added, self._baked, self._muted = Transaction(), set(), []
        originals.show((channels.action for channels in curves), changes, original=False)
        for rig in [obj for obj in bpy.data.objects if ik.controls_of(obj)]:
            own = [channels for channels in curves if rig in self._users.of(channels)]
            if not own or self._obstacle(rig):
                continue
            for channels in own:
                curves[channels].difference_update(ik.added_curves(rig, channels))
                if ik.driven_feet(rig, channels) and not originals.is_ik_unedited(channels):
                    curves[channels] |= ik.bake(rig, channels, changes)
                    self._baked.add(channels)
                ik.switch(rig, channels, list(ik.controls_of(rig)), changes)
            self._muted += ik.mute(rig, changes)
        with originals.hidden([channels.action for channels in self._baked]):
            yield from super().read()

    def run(self, scale: float = 1.0) -> Work[Report]:
        self._added.rollback()
        return (yield from super().run(scale))

    def write_drafts(self, scale: float, visible: set[FCurve], in_view: bool) -> None:
        self._added.rollback()
        super().write_drafts(scale, visible, in_view)

    def keep_originals(self) -> None:
        super().keep_originals()
        for channels in self._control_keys:
            originals.mark_ik(channels, can_restart=channels not in self._baked)

    def _report(self, notes: Notes) -> Work[Report]:
        """The controls are added in one step, after the usual keys have passed their check."""
        self._transaction.on_rollback(self._added.rollback)
        self._control_keys: dict[Any, int] = {}
        clips: dict[Object, Clips] = defaultdict(dict)
        for take in self.takes:
            for rig, channels in take.group.roles.items() if take.group else ():
                if rig.pose and (channels, rig) in take.players:
                    fitted = self._pipeline.results[take.problem]
                    clips[rig][take] = LegMotion(take.problem, fitted, self.played(take.problem), rig.name)
        for constraint in self._muted:
            self._added.set(constraint, "enabled", True)
        for rig, own in clips.items():
            changes = self._added.nested()
            if reason := self._obstacle(rig) or self._drive(rig, own, changes, notes):
                changes.rollback()
                notes.add(f"{NOT_ADDED} ({reason})", f'"{rig.name}"')
        if not clips:
            notes.add(f"{NOT_ADDED} (nothing in scope is a take of an armature)")
        go_to(bpy.context.scene, bpy.context.scene.frame_float)
        report = yield from super()._report(notes)
        return replace(report, keys_after=report.keys_after + sum(self._control_keys.values()))

    def _obstacle(self, rig: Any) -> str:
        """Why an armature cannot get IK feet, if it cannot."""
        actions, chosen = ik.actions_of(rig, self._users), self.scope.curves
        blocks = rig, rig.data, *(channels.action for channels in actions)
        sharers = [obj for obj in bpy.data.objects if obj.data == rig.data]
        is_shared = len(sharers) > 1 or any(len(self._users.of(channels)) > 1 for channels in actions)
        solvers = {found.name for _, found in constraints_of(rig) if "IK" in found.type}
        legs = {bone.name for foot in ik.controls_of(rig) for bone in ik.chain_of(rig, foot)}
        left_out = [curve for own in actions if own in chosen for curve in set(own.curves()) - chosen[own]]
        posed = {paths.split_bone(curve.data_path)[0] for curve in left_out if not originals.is_switch(curve)}
        reasons = {
            "it has IK already": solvers - {ik.REACH},
            "it or one of its actions is linked from another file": any(map(is_linked, blocks)),
            "it is in Edit Mode": rig.data.is_editmode,
            "another object has the same armature or action": is_shared,
            "NLA layers are blended with its action": is_blended(rig),
            "only some of the legs' keys are chosen": self.scope.selected_keys_only or legs & posed,
            "its parent, rotation modes or inheritance are not plain": not has_plain_object_motion(rig),
        }
        return next((reason for reason, applies in reasons.items() if applies), "")

    def _drive(self, rig: Any, clips: Clips, changes: Transaction, notes: Notes) -> str:
        """Add and key the controls, and measure what then plays. Gives the reason if that fails."""
        if not (legs := _drivable_legs(rig, clips, notes)):
            return "no leg that it can drive was found"
        if new := [leg for leg in legs if leg.foot not in ik.controls_of(rig)]:
            moving = (Matrix(clip.armature[0].tolist()) for clip in clips.values() if clip.moves_object)
            ik.add_controls(rig, new, next(moving, None), changes)
            for channels in ik.actions_of(rig, self._users):
                ik.switch(rig, channels, [leg.foot for leg in new], changes)
            bpy.context.view_layer.update()
        measurements, counts = {}, {}
        for take, clip in clips.items():
            channels = take.group.roles[rig] if take.group else None
            for share in ERROR_SHARES:
                attempt = changes.nested()
                counts[channels] = sum(self._key(rig, channels, clip, leg, share, attempt) for leg in legs)
                measurements[take.problem] = found = self._measure(rig, channels, take)
                if not found.breach or found.breach.excess > HOPELESS_EXCESS or share == ERROR_SHARES[-1]:
                    break
                attempt.rollback()
            pairs = zip(found.errors, self.measurement_of(take).errors, strict=True)
            losses = [new.largest - old.largest for new, old in pairs if new.quantity == DISTANCE]
            if not max(losses) <= LARGEST_LOSS * clip.size:
                return "Blender's IK solver does not pose its legs as the take does"
            # The control turns the foot now, so one key is left of the foot's own. Only the curves that the
            # run has written may change, as only they have a kept original.
            for source in (take.sources[row] for leg in legs for row in clip.rotation_rows(leg.foot)):
                if self._plan.get(source):
                    changes.back_up(source.curve).take(np.arange(1)).write_to(source.curve)
        self._pipeline.measurements |= measurements
        self._control_keys |= counts
        for breach in filter(None, (found.breach for found in measurements.values())):
            notes.add(BEYOND_CAP, *breach.places)
        for leg in (leg for leg in legs if any(clip.is_stretched(leg) for clip in clips.values())):
            notes.add(STRETCHED, f'"{leg.foot}"')
        names = ", ".join(f'"{ik.controls_of(rig)[leg.foot].name}"' for leg in legs)
        notes.remarks.append(f"The feet are keyed on {names}")
        return ""

    def _key(self, rig: Any, slot: Any, clip: LegMotion, leg: IkLeg, share: float, undo: Transaction) -> int:
        """Write one action's curves of one control, and give the number of their keys."""
        target = clip.target(leg, *ik.control_space(rig, leg, clip.armature))
        edits, control = fit_control(clip, target, self._settings, share), ik.controls_of(rig)[leg.foot]
        blank = Keyframes.through(clip.take.times[:1], np.zeros(1), BEZIER, "CONT_ACCEL")
        for (name, index), edit in zip(CONTROL_CHANNELS, edits, strict=True):
            keys = with_edits(blank, [edit], [])
            curve = originals.add_keys(slot, control.path_from_id(name), index, keys, undo)
            if clip.cycle and not curve.modifiers:
                add_cycle(curve, clip.cycle)
        ik.switch(rig, slot, [leg.foot], undo, clip.start_bends(leg))
        return sum(len(edit.keys) for edit in edits)

    def _measure(self, rig: Any, channels: Any, take: SceneTake) -> Measurement:
        """With the legs as Blender's solver poses them."""
        played, fitted = self.played(take.problem), self._pipeline.results[take.problem]
        solved = ik.solved_values(rig, channels, take.problem.prepared.take.times)
        for row, source in enumerate(take.sources):
            path, index = source.curve.data_path, source.curve.array_index
            # Of the scale that the solver adds, only that along the bone moves a joint.
            if source.channels == channels and path in solved and (index == 1 or not path.endswith("scale")):
                played[row] = solved[path][index]
        return self._pipeline.measure(take.references[0], fitted, played, 1.0)


def _drivable_legs(rig: Any, clips: Clips, notes: Notes) -> list[IkLeg]:
    """Those that are legs in at least half of the actions, each as the clearest of them shows it."""
    found: dict[str, list[IkLeg | None]] = defaultdict(list)
    for foot, leg in (pair for clip in clips.values() for pair in clip.legs().items()):
        found[foot].append(leg)
    legs = []
    for foot in (foot for foot in found if 2 * len(found[foot]) >= len(clips) or foot in ik.controls_of(rig)):
        leg = max(filter(None, found[foot]), key=lambda leg: leg.clarity, default=None)
        reason = ik.why_not_drivable(rig, leg) if leg else "it has no knee, or no bone for the foot"
        for (take, clip), name in product(clips.items(), leg.chain if leg else ()):
            if not all(take.sources[row].editable for row in clip.rotation_rows(name)):
                reason = "not all of its curves may change"
        if reason:
            notes.add(f"this leg got no IK control ({reason})", str(ChannelPath(rig.name, foot)))
        elif leg:
            legs.append(leg)
    return legs


def remove_ik_feet(rigs: list[Object]) -> Report | None:
    """Bake the legs of every action that uses the controls, simplify them, and delete the controls."""
    users, baked, report = Users(), {}, None
    with Transaction() as changes:
        for rig in rigs:
            for channels in (own for own in ik.actions_of(rig, users) if ik.driven_feet(rig, own)):
                originals.show([channels.action], changes, original=False)
                baked[channels] = ik.bake(rig, channels, changes)
            ik.mute(rig, changes)
        # The errors count from the edited motion, and not from the take.
        with originals.hidden([channels.action for channels in baked]):
            if baked:
                finish((job := Job(Scope(baked), SimplifySettings(), changes, Notes())).read())
                report = finish(job.run())
    for rig in rigs:
        ik.take_away(rig)
    return report
