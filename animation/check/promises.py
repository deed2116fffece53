"""What a run promises about the scene: a bound for each thing that Blender shows."""

from dataclasses import dataclass, field, replace
from itertools import compress

import numpy as np
from bpy.types import Object, Scene

from ...core.base.progress import Work
from ...core.base.report import Contact, Cycle, Quantity
from ...core.base.rotations import to_quaternions, turns_between
from ...core.base.take import ChannelPath
from ...core.metrics.screen import picture_changes
from ...core.rig.model import FOCUS, Camera
from ..curves.transaction import playing
from ..rig.snapshots import PointsProbe, Probe, Snapshot, take_snapshot
from ..rig.takes import SceneTake

# Two evaluations in float32 can differ by this share of their values. Empirical, on long chains of bones.
ROUNDING = 2e-6
# A loop is checked at these shares of its cycle, to this share of the rig's size.
LOOP_PHASES, LOOP_SHARE = np.array([0.01, 0.3, 0.65, 0.99]), 1e-3
# Of the contacts of a take, this many of the longest are checked.
CHECKED_CONTACTS = 6


@dataclass(eq=False)
class Promise:
    probe: Probe
    places: list[ChannelPath]  # one for each row of `differences`
    quantity: Quantity
    bound: float  # in the quantity's unit, at a tolerance scale of one
    takes: list[SceneTake] = field(default_factory=list)  # those that made the promise
    rotation_mode: str = ""
    unit: float = 1.0  # the difference that counts as one of the quantity's unit
    # The bound is no tolerance: it is not scaled, and it binds methods that have no tolerance too.
    is_strict: bool = False

    def differences(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """(places, times) in the quantity's unit, from what the probe read with the old and the new keys.

        A promise about something other than the change, such as a foot's slide, overrides this.
        """
        return _changes(before, after, self.rotation_mode).reshape(len(before), -1).T / self.unit


class MeshPromise(Promise):
    def differences(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        change = after - before
        largest = np.sqrt(np.fmax.reduce(np.einsum("fvk,fvk->fv", change, change), axis=1, initial=0))
        return np.maximum(largest - ROUNDING * np.fmax.reduce(np.abs(before[:, ::16]), None, initial=1), 0)[
            None
        ]


@dataclass(eq=False, kw_only=True)
class PicturePromise(Promise):
    camera: Camera
    scene_times: np.ndarray  # of the camera's samples

    def differences(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        order = np.argsort(self.scene_times)
        near = np.interp(before[:, -1], self.scene_times[order], self.camera.near[order])
        camera = replace(self.camera, node=0, near=near)
        old, new = (camera.view(shown.T[:12].reshape(1, 3, 4, -1)) for shown in (before, after))
        states = [before.T[12:-1], after.T[12:-1]]
        changes = picture_changes(
            camera, (old, new), states, [state[FOCUS] for state in states], np.arange(len(near))
        )
        rounding = ROUNDING * camera.fitted_pixels * np.abs(old).max(axis=(0, 1)) / np.minimum(near, 1)
        return np.maximum(np.linalg.norm(changes, axis=1).max(axis=0) - rounding, 0)[None]


def differences_of(promises: list[Promise], before: Snapshot, after: Snapshot) -> dict[Promise, np.ndarray]:
    """`differences` of each promise. A rig has many rotations, and they are compared in one go."""
    found: dict[Promise, np.ndarray] = {}
    for mode in {promise.rotation_mode for promise in promises} - {""}:
        alike = [promise for promise in promises if promise.rotation_mode == mode]
        old, new = (np.concatenate([shown[promise.probe] for promise in alike]) for shown in (before, after))
        found |= zip(alike, _changes(old, new, mode).reshape(len(alike), 1, -1), strict=True)
    return found | {
        promise: promise.differences(before[promise.probe], after[promise.probe])
        for promise in promises
        if promise not in found
    }


def _changes(before: np.ndarray, after: np.ndarray, rotation_mode: str) -> np.ndarray:
    """Distances or angles between vectors on the last axis, less what rounding can explain."""
    if rotation_mode:
        change = turns_between(*(to_quaternions(rotation_mode, rows.T) for rows in (before, after))).T
    else:
        change = after - before
    # What was NaN before may stay so; what turns NaN has moved without limit.
    sizes, was_finite = np.nan_to_num(np.linalg.norm(change, axis=-1), nan=np.inf), np.isfinite(before)
    sizes[~was_finite.all(axis=-1)] = 0
    largest = np.abs(before).max(axis=-1 if rotation_mode else None, initial=1, where=was_finite)
    return np.maximum(sizes - ROUNDING * largest, 0)


def unrepeated_places(scene: Scene, objects: list[Object], cycle: Cycle, size: float) -> Work[list[str]]:
    """From any frame to the same frame of the next cycle, each bone and object moves by one fixed vector."""
    probes: list[Probe] = [PointsProbe(obj, _deforming(obj)) for obj in objects]
    times = cycle.start + (cycle.end - cycle.start) * (np.arange(3)[:, None] + LOOP_PHASES)
    with playing(scene, objects):
        snapshot = yield from take_snapshot(scene, probes, times.ravel())
    names: list[str] = []
    for probe in probes:
        assert isinstance(probe, PointsProbe)
        places = list(dict.fromkeys(probe.places))
        shifts = np.diff(snapshot[probe].reshape(*times.shape, -1, len(places), 3), axis=0)
        allowed = LOOP_SHARE * size + ROUNDING * np.abs(snapshot[probe]).max()
        names += map(str, compress(places, np.ptp(shifts, axis=(0, 1, 2)).max(axis=1) > allowed))
    return names


def unplanted_contacts(scene: Scene, take: SceneTake, contacts: list[Contact]) -> Work[list[Contact]]:
    """During a contact, an ankle goes as far in the scene as it does in the action alone."""
    probes = {obj.name: PointsProbe(obj) for obj in take.objects if obj.pose and take.all_players}
    held = [contact for contact in contacts if not contact.is_skid and contact.place.owner in probes]
    broken = []
    with playing(scene, take.objects):
        for contact in sorted(held, key=lambda contact: contact.start - contact.end)[:CHECKED_CONTACTS]:
            probe = probes[contact.place.owner]
            snapshot = yield from take_snapshot(scene, [probe], np.array([contact.start, contact.end]))
            start, end = snapshot[probe][:, probe.places.index(contact.place)]
            if abs(np.linalg.norm(end - start) - contact.ankle_travel) > contact.allowed:
                broken.append(contact)
    return broken


def _deforming(obj: Object) -> dict[str, float] | None:
    """A helper bone may stretch from the origin to the travelling body."""
    return (
        {bone.name: bone.bone.length for bone in obj.pose.bones if bone.bone.use_deform} if obj.pose else None
    )
