"""The rig of IK Feet: a control bone for each leg, and Blender's own constraints, which actions switch.

The IK constraint is on the foot, and takes its tail and its rotation to the control. That needs no bone whose
tail is on the next joint, which imported skeletons lack. The solver starts from the leg's own keys, so those
aim the knee. A constant bend is added to them first, so that a straight leg bends the right way. That
constraint turns the knee by one radian, and each action keys the share of it that it needs.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import product
from typing import Any

import bpy
import numpy as np
from bpy.types import FCurve, Object
from mathutils import Matrix, Quaternion, Vector

from ...core.base.checks import CannotRun
from ...core.base.rotations import from_scipy
from ...core.jobs.feet.ik import IkLeg, rotations_in
from ..curves import originals, paths
from ..curves.keyframes import CONSTANT, LINEAR, Keyframes
from ..curves.transaction import Transaction, temporary_changes
from ..curves.users import Users
from ..curves.versions import Channels, is_linked
from .evaluation import sample_action
from .relations import IK_MARK, constraints_of, drivers_of, lineage

# The version of this rig, which each control bone holds in its custom property IK_MARK.
VERSION = 1
PREFIX, COLLECTION = "IK ", "IK Feet"
# The constraints. The first three are on the leg and are switched; the others are on the control.
REACH, TURN, BEND, PIVOT, ANCHOR = (
    f"{originals.OWN_CONSTRAINT}{name}" for name in ("IK", "Turn", "Bend", "Pivot", "Anchor")
)
# A control's box is this share of its leg's length across.
SHAPE_SHARE = 0.2
# Twist bones lie in the chain, and the solver is to leave them as they are keyed. This is Blender's most.
STIFF = 0.99
# Less shear than this moves no joint by a millimetre.
LEAST_SHEAR = 1e-3


def controls_of(rig: Any) -> dict[str, Any]:
    """The pose bone of each foot's control, by the foot's name."""
    found = {}
    for foot in rig.pose.bones if rig.pose else ():
        if REACH in foot.constraints and (control := rig.pose.bones.get(foot.constraints[REACH].subtarget)):
            if control.bone.get(IK_MARK, VERSION) > VERSION:
                raise CannotRun(f'The IK feet of "{rig.name}" are from a newer KeySpline; update the add-on')
            found[foot.name] = control
    return found


def chain_of(rig: Any, foot: str) -> list[Any]:
    """The pose bones from the foot up to the thigh."""
    bone = rig.pose.bones[foot]
    return [bone, *bone.parent_recursive][: bone.constraints[REACH].chain_count]


def actions_of(rig: Object, users: Users) -> list[Channels]:
    return [channels for channels in originals.every_channels() if rig in users.of(channels)]


def driven_feet(rig: Any, channels: Channels) -> list[str]:
    """Those whose IK is not switched off in an action."""
    switches = {foot: rig.pose.bones[foot].constraints[REACH] for foot in controls_of(rig)}
    curves = {foot: channels.find_curve(at.path_from_id("influence"), 0) for foot, at in switches.items()}
    return [foot for foot, curve in curves.items() if curve and Keyframes.of(curve).values.any()]


def added_curves(rig: Any, channels: Channels) -> list[FCurve]:
    """Those of the controls, and the switches."""
    controls = tuple(control.path_from_id() for control in controls_of(rig).values())
    return [at for at in channels.curves() if originals.is_switch(at) or at.data_path.startswith(controls)]


def switch(
    rig: Any, channels: Channels, feet: list[str], changes: Transaction, bends: dict[str, float] | None = None
) -> None:
    """On, with each knee's start bend, or else off. A property without keys would keep its last value."""
    start = np.array([min((curve.range()[0] for curve in channels.curves()), default=0)])
    for bone in (bone for foot in feet for bone in chain_of(rig, foot)):
        keys = Keyframes.through(start, np.array([min(bends.get(bone.name, 1), 1) if bends else 0]), CONSTANT)
        for constraint in filter(_is_own, bone.constraints):
            originals.add_keys(channels, constraint.path_from_id("influence"), 0, keys, changes)


def mute(rig: Any, changes: Transaction) -> list[Any]:
    """Turn off the constraints and give them. The rig then reads as a plain skeleton."""
    own = [constraint for bone in rig.pose.bones for constraint in filter(_is_own, bone.constraints)]
    for constraint in own:
        changes.set(constraint, "enabled", False)
    return own


def _is_own(constraint: Any) -> bool:
    return constraint.name.startswith(originals.OWN_CONSTRAINT)


def why_not_drivable(rig: Any, leg: IkLeg) -> str:
    steered = {bone for bone, constraint in constraints_of(rig) if not _is_own(constraint)}
    steered |= {paths.split_bone(driver.data_path)[0] for driver in drivers_of(rig)}
    bones = [rig.pose.bones[name] for name in leg.chain]
    limits = [f"{kind}_{axis}" for kind in ("lock_ik", "use_ik_limit") for axis in "xyz"]
    if steered.intersection(leg.chain) or any(getattr(bone, name) for bone in bones for name in limits):
        return "constraints, drivers or IK limits act on it"
    return "" if all(bone.bone.use_inherit_rotation for bone in bones) else "a bone does not inherit rotation"


def control_space(rig: Any, leg: IkLeg, armature: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The world matrices of the space of a control's location, and the point of the foot that it places."""
    control = controls_of(rig)[leg.foot]
    offset, anchor = control.constraints[PIVOT].offset, control.constraints.get(ANCHOR)
    space = np.array(anchor.target.matrix_world) if anchor else armature
    ball = np.array(offset) / leg.scale + [0, rig.data.bones[leg.foot].length, 0]
    return space @ np.array(control.bone.matrix_local @ Matrix.Translation(offset)), ball


def solved_values(rig: Any, channels: Channels, times: np.ndarray) -> dict[str, np.ndarray]:
    """By data path, the values (components, times) that would pose the legs without IK as it poses them."""
    bones = [bone for foot in driven_feet(rig, channels) for bone in chain_of(rig, foot)]
    worlds, found = sample_action(rig, channels, times), {}
    for bone in reversed(bones):
        rest, parent = bone.bone.matrix_local, bone.parent
        offset = np.array(parent.bone.matrix_local.inverted() @ rest if parent else rest)
        space = worlds[parent.name if parent else ""] @ offset
        turns = rotations_in(local := np.linalg.pinv(space) @ worlds[bone.name])
        path = paths.join_bone(bone.name, paths.rotation_name(bone.rotation_mode))
        found[path] = from_scipy(bone.rotation_mode, turns)
        # Under uneven scale the solver shears a bone. Keys keep its length, and its child makes up the rest.
        scales = np.linalg.norm(local[:, :3, :3], axis=1)
        axes = turns.as_matrix() * scales[:, None]
        if bone.bone.inherit_scale == "FULL" and not np.allclose(axes, local[:, :3, :3], atol=LEAST_SHEAR):
            found[paths.join_bone(bone.name, "scale")], local[:, :3, :3] = scales.T, axes
            worlds[bone.name] = space @ local
    return found


def bake(rig: Any, channels: Channels, changes: Transaction) -> set[FCurve]:
    """Key the legs on every frame as IK poses them, and switch it off. Gives the legs' curves."""
    first, last = np.percentile([curve.range() for curve in channels.curves()], [0, 100])
    whole = np.arange(np.ceil(first + 0.02), last - 0.02)
    times, baked = np.unique([first, *whole, last]), set()
    for path, rows in solved_values(rig, channels, times).items():
        for index, values in enumerate(rows):
            keys = Keyframes.through(times, values, LINEAR)
            baked.add(originals.add_keys(channels, path, index, keys, changes))
    switch(rig, channels, list(controls_of(rig)), changes)
    return baked


def add_controls(rig: Any, legs: list[IkLeg], anchor: Matrix | None, changes: Transaction) -> None:
    """Where the armature object itself carries the motion, the controls stay in the space `anchor`."""
    feet = [leg.foot for leg in legs]
    changes.on_rollback(partial(remove_controls, rig, feet))
    with _editing(rig.data) as bones:
        controls = []
        for leg in legs:
            thigh, foot = bones[leg.chain[0]], bones[leg.foot]
            control = bones.new(PREFIX + foot.name)
            control.length, control.use_deform = 1, False
            control.matrix = Matrix.Translation(foot.vector) @ foot.matrix
            control.length = SHAPE_SHARE / 2 * (foot.head - thigh.head).length * leg.scale
            controls.append(control.name)
    collection = rig.data.collections_all.get(COLLECTION) or rig.data.collections.new(COLLECTION)
    shape, anchoring = _box(), _anchoring(rig, anchor) if anchor else {}
    for leg, name in zip(legs, controls, strict=True):
        control, foot = rig.pose.bones[name], rig.pose.bones[leg.foot]
        control.bone[IK_MARK], control.bone.show_wire, control.bone.color.palette = VERSION, True, "THEME01"
        collection.assign(control)
        offset = Vector(leg.ball - [0, foot.bone.length, 0]) * leg.scale
        control.custom_shape, control.custom_shape_translation = shape, offset
        control.rotation_mode, control.lock_scale = "QUATERNION", (True,) * 3
        pivot = {"owner_space": "LOCAL", "rotation_range": "ALWAYS_ACTIVE", "offset": offset}
        _constrain(control, "PIVOT", PIVOT, **pivot)
        if anchoring:
            _constrain(control, "COPY_TRANSFORMS", ANCHOR, **anchoring)
        aim = {"target": rig, "subtarget": name, "influence": 0}
        _constrain(foot, "COPY_ROTATION", TURN, **aim)
        _constrain(foot, "IK", REACH, chain_count=len(leg.chain), use_rotation=True, use_stretch=False, **aim)
        for bone in (rig.pose.bones[name] for name in leg.chain[1:-1]):
            if (hinge := leg.hinges.get(bone.name)) is None:
                bone.ik_stiffness_x = bone.ik_stiffness_y = bone.ik_stiffness_z = STIFF
                continue
            angles = zip("xyz", Quaternion(hinge.tolist(), 1.0).to_euler()[:], strict=True)
            constant = {f"to_{end}_{axis}_rot": angle for axis, angle in angles for end in ("min", "max")}
            modes = {"map_to": "ROTATION", "to_euler_order": "XYZ", "mix_mode_rot": "AFTER"}
            _constrain(bone, "TRANSFORM", BEND, owner_space="LOCAL", **modes, **constant, **aim)


def remove_controls(rig: Any, feet: list[str]) -> None:
    """With all that was made for them, except their curves."""
    controls = {foot: control for foot, control in controls_of(rig).items() if foot in feet}
    names = [control.name for control in controls.values()]
    shapes = {control.custom_shape for control in controls.values()} - {None}
    anchors = [control.constraints[ANCHOR] for control in controls.values() if ANCHOR in control.constraints]
    empties = {empty for anchor in anchors for empty in (anchor.target, anchor.space_object) if empty}
    for foot, control in controls.items():
        control.custom_shape = None
        for bone in chain_of(rig, foot):
            if np.isclose(bone.ik_stiffness_x, STIFF):
                bone.ik_stiffness_x = bone.ik_stiffness_y = bone.ik_stiffness_z = 0
            for constraint in list(filter(_is_own, bone.constraints)):
                bone.constraints.remove(constraint)
    with _editing(rig.data) as bones:
        for name in names:
            bones.remove(bones[name])
    if (collection := rig.data.collections_all.get(COLLECTION)) and not collection.bones:
        rig.data.collections.remove(collection)
    boxes = [shape for shape in shapes if not shape.users and IK_MARK in shape]
    bpy.data.batch_remove([*boxes, *(box.data for box in boxes), *empties])


def take_away(rig: Object) -> None:
    """Delete the controls, their curves and the switches. No action may need them any more."""
    for channels in actions_of(rig, Users()):
        for curve in added_curves(rig, channels):
            channels.remove_curve(curve)
    remove_controls(rig, list(controls_of(rig)))


def drop_unused(restored: list[Channels]) -> None:
    """After Restore Original: these actions lose their IK, and their rigs the controls that no other uses."""
    users = Users()
    for rig in {owner for channels in restored for owner in users.of(channels) if isinstance(owner, Object)}:
        actions = actions_of(rig, users)
        for channels in (channels for channels in actions if channels in restored):
            for curve in added_curves(rig, channels):
                channels.remove_curve(curve)
            switch(rig, channels, list(controls_of(rig)), Transaction())
        if controls_of(rig) and not any(driven_feet(rig, channels) for channels in actions):
            take_away(rig)


def bake_away(rig: Object) -> None:
    """For a file that is about to be exported: dense keys on the legs, and no controls."""
    if controls_of(rig) and not is_linked(rig):
        for channels in filter(partial(driven_feet, rig), actions_of(rig, Users())):
            bake(rig, channels, Transaction())
        take_away(rig)


def _constrain(bone: Any, kind: str, name: str, **settings: Any) -> None:
    constraint = bone.constraints.new(kind)
    for setting, value in ({"name": name} | settings).items():
        setattr(constraint, setting, value)


def _box() -> Object:
    corners = list(product((-1, 1), repeat=3))
    mesh = bpy.data.meshes.new(f"{COLLECTION} Shape")
    mesh.from_pydata(corners, [(at, at | bit) for at in range(8) for bit in (1, 2, 4) if not at & bit], [])
    shape = bpy.data.objects.new(mesh.name, mesh)
    shape[IK_MARK] = VERSION
    return shape


def _anchoring(rig: Any, matrix: Matrix) -> dict[str, Any]:
    """The settings of a constraint that puts a bone in the space of `matrix`, in place of its armature's.

    It applies an empty that stands still, as seen from one that moves with the armature. Blender does not
    take a bone's own object for that.
    """
    fixed, moving = (bpy.data.objects.new(f"{rig.name} {name}", None) for name in ("IK Ground", "IK Body"))
    for collection, empty in product(rig.users_collection, (fixed, moving)):
        collection.objects.link(empty)
    # Parents that only place the character take the feet along.
    still = [obj for obj in lineage(rig)[1:] if not any(above.animation_data for above in lineage(obj))]
    fixed.parent, moving.parent = still[0] if still else None, rig
    fixed.matrix_basis = still[0].matrix_world.inverted_safe() @ matrix if still else matrix
    spaces = {"owner_space": "POSE", "target_space": "CUSTOM", "space_object": moving}
    return {"target": fixed, "mix_mode": "BEFORE_FULL", **spaces}


@contextmanager
def _editing(armature: Any) -> Iterator[Any]:
    """Its edit bones, by way of a scene of its own, which leaves the user's mode and selection alone."""
    with temporary_changes() as changes:
        scene = changes.own(bpy.data.scenes.new(COLLECTION))
        obj = changes.own(bpy.data.objects.new(COLLECTION, armature))
        scene.collection.objects.link(obj)
        layer = scene.view_layers[0]
        layer.update()
        layer.objects.active = obj
        changes.set(armature, "use_mirror_x", False)
        with bpy.context.temp_override(scene=scene, view_layer=layer, active_object=obj, object=obj):
            bpy.ops.object.mode_set(mode="EDIT")
            try:
                yield armature.edit_bones
            finally:
                bpy.ops.object.mode_set(mode="OBJECT")
