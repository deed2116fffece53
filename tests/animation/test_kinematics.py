import bpy
import numpy as np
import pytest

from keyspline.animation.curves.scope import find_scope
from keyspline.animation.curves.users import Users
from keyspline.animation.rig.reading import Reader
from keyspline.animation.rig.relations import find_dependency_groups
from keyspline.animation.rig.rigs import build_rig
from keyspline.core.base.report import Notes
from keyspline.core.base.settings import SimplifySettings
from keyspline.core.jobs.table import method_for
from keyspline.core.rig.affine import to_matrices
from keyspline.core.rig.kinematics import world_matrices
from support import scenes

FRAMES = np.arange(1.0, 5)
MODES = ["XYZ", "XZY", "YXZ", "YZX", "ZXY", "ZYX", "QUATERNION", "AXIS_ANGLE"]
INHERIT_SCALE = ["FULL", "FIX_SHEAR", "ALIGNED", "AVERAGE", "NONE", "NONE_LEGACY"]


def animate(holder, random, prefix=""):
    rotation = {"QUATERNION": "rotation_quaternion", "AXIS_ANGLE": "rotation_axis_angle"}.get(
        holder.rotation_mode, "rotation_euler"
    )
    for name, low, high in (("location", -0.3, 0.3), (rotation, -2, 2), ("scale", 0.8, 1.2)):
        if hasattr(holder, prefix + name):
            values = random.uniform(low, high, (len(getattr(holder, name)), len(FRAMES)))
            setattr(holder, prefix + name, values[:, 0])
            for index in np.flatnonzero(random.random(len(values)) < 0.8):
                scenes.key(holder, prefix + name, FRAMES, values[index], int(index))


@pytest.mark.parametrize("seed", range(25))
def test_arrays_agree_with_blender(seed):
    random = np.random.default_rng(seed)
    bones = [(f"b{i}", f"b{random.integers(-1, i)}", *random.uniform(-0.5, 0.5, (2, 3))) for i in range(7)]
    parent, prop = scenes.add_object("Parent"), scenes.add_object("Prop")
    rig = scenes.add_rig(bones)
    bpy.ops.object.mode_set(mode="EDIT")
    for bone in rig.data.edit_bones:
        bone.roll, bone.use_connect = random.uniform(-3, 3), random.random() < 0.3
        bone.use_inherit_rotation, bone.use_local_location = (random.random(2) < 0.7).tolist()
        bone.inherit_scale = random.choice(INHERIT_SCALE)
    bpy.ops.object.mode_set(mode="OBJECT")
    rig.parent, prop.parent, prop.parent_type, prop.parent_bone = parent, rig, "BONE", "b5"
    for holder in (parent, rig, prop, *rig.pose.bones):
        holder.rotation_mode = random.choice(MODES)
        animate(holder, random)
    animate(rig, random, "delta_")
    prop.matrix_parent_inverse = rig.pose.bones[0].matrix_basis

    scope, users = find_scope(bpy.context, "ALL_ACTIONS"), Users()
    (dependents,) = find_dependency_groups(list(scope.curves), users)
    reader = Reader(scope, users, method_for(SimplifySettings()), Notes())
    reading = reader.read(reader.properties_in(*dependents.channels))
    described = build_rig(dependents, reading, users, Notes())
    assert described.evaluate is None
    played = {obj.name: scenes.matrices(obj, FRAMES) for obj in (parent, rig, prop)}
    for node, computed in zip(
        described.nodes, to_matrices(world_matrices(described.nodes, reading.take.values)), strict=True
    ):
        if node.place.bone or node.place.owner != rig.name:
            expected = played[node.place.owner][
                :, rig.pose.bones.find(node.place.bone) if node.place.bone else 0
            ]
            np.testing.assert_allclose(computed, expected, atol=1e-5, err_msg=str(node.place))
