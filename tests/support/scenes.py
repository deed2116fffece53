"""Build small scenes in real Blender, and read them back without KeySpline's own code."""

import bpy
import numpy as np
from mathutils import Euler, Quaternion, Vector

POINT_ATTRIBUTES = ("co", "handle_left", "handle_right")
OTHER_ATTRIBUTES = (
    "interpolation",
    "handle_left_type",
    "handle_right_type",
    "type",
    "easing",
    "back",
    "select_control_point",
)


def add_object(name="Thing", data=None, parent=None):
    obj = bpy.data.objects.new(name, data)
    bpy.context.scene.collection.objects.link(obj)
    obj.parent = parent
    obj.select_set(True)
    bpy.context.view_layer.objects.active = obj
    return obj


def add_mesh(name="Mesh", size=1.0):
    mesh = bpy.data.meshes.new(name)
    corners = [(x * size / 2, y * size / 2, z * size / 2) for x in (-1, 1) for y in (-1, 1) for z in (-1, 1)]
    mesh.from_pydata(
        corners, [], [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
    )
    return add_object(name, mesh)


def add_rig(bones, name="Rig", mode="XYZ"):
    """`bones` are (name, parent's name, head, tail)."""
    select_only()
    rig = add_object(name, bpy.data.armatures.new(name))
    bpy.ops.object.mode_set(mode="EDIT")
    for bone_name, parent, head, tail in bones:
        bone = rig.data.edit_bones.new(bone_name)
        bone.head, bone.tail, bone.parent = head, tail, rig.data.edit_bones.get(parent or "")
    bpy.ops.object.mode_set(mode="OBJECT")
    for bone in rig.pose.bones:
        bone.rotation_mode = mode
    return rig


def add_chain(count=4, length=0.3, **options):
    bones = [
        (f"b{i}", f"b{i - 1}" if i else None, (0, 0, i * length), (0, 0, (i + 1) * length))
        for i in range(count)
    ]
    return add_rig(bones, **options)


def select_only(*objects):
    bpy.context.view_layer.update()
    for obj in bpy.context.view_layer.objects:
        obj.select_set(obj in objects)


def select_bones(rig, *names):
    for bone in rig.pose.bones:
        (bone if hasattr(bone, "select") else bone.bone).select = bone.name in names


def select_keys(rig, first, last, wanted=lambda path: True):
    for curve in curves_of(rig):
        for point in curve.keyframe_points:
            point.select_control_point = wanted(curve.data_path) and first <= point.co[0] <= last


def curves_in(action):
    if not hasattr(action, "slots"):
        return list(action.fcurves)
    return [curve for layer in action.layers for bag in layer.strips[0].channelbags for curve in bag.fcurves]


def curves_of(owner):
    data = owner.animation_data
    if not hasattr(data, "action_slot"):
        return list(data.action.fcurves)
    return list(data.action.layers[0].strips[0].channelbag(data.action_slot).fcurves)


def play(owner, action, slot=0):
    data = owner.animation_data_create()
    data.action = action
    if hasattr(data, "action_slot"):
        data.action_slot = action.slots[slot]


def key(holder, name, frames, values, index=None, interpolation="BEZIER"):
    """Key a property as Blender would. Gives its curve for values (n,), or its curves for (components, n)."""
    values = np.asarray(values, dtype=np.float32)
    if values.ndim == 2:
        return [key(holder, name, frames, row, i, interpolation) for i, row in enumerate(values)]
    owner = holder.id_data
    holder.keyframe_insert(name, index=-1 if index is None else index, frame=0)
    path = name if holder == owner else holder.path_from_id() + ("" if name[0] == "[" else ".") + name
    curve = next(c for c in curves_of(owner) if (c.data_path, c.array_index) == (path, index or 0))
    points = curve.keyframe_points
    points.clear()
    points.add(len(values))
    points.foreach_set("co", np.stack([frames, values], axis=1).astype(np.float32).ravel())
    points.foreach_set("interpolation", [("CONSTANT", "LINEAR", "BEZIER").index(interpolation)] * len(values))
    curve.update()
    return curve


def wobble(frames, seed=0, components=3, size=0.5, noise=0.0):
    random = np.random.default_rng(seed)
    rates, phases = random.uniform(0.03, 0.14, (2, components, 1)), random.uniform(0, 6, (2, components, 1))
    return size * np.sin(rates * frames + phases).mean(axis=0) + random.normal(
        0, noise, (components, len(frames))
    )


def animate_bones(rig, frames, noise=0.0):
    for seed, bone in enumerate(rig.pose.bones):
        values = wobble(frames, seed, noise=noise)
        if bone.rotation_mode == "QUATERNION":
            values = np.vstack([np.ones(len(frames)), values / 2])
            key(bone, "rotation_quaternion", frames, values / np.linalg.norm(values, axis=0))
        elif bone.rotation_mode == "AXIS_ANGLE":
            key(bone, "rotation_axis_angle", frames, np.vstack([values[:1], values + np.c_[[0, 1, 0]]]))
        else:
            key(bone, "rotation_euler", frames, values)


def sample(curves, frames):
    if isinstance(curves, bpy.types.FCurve):
        return np.array([curves.evaluate(frame) for frame in np.asarray(frames, float).tolist()])
    return np.array([sample(curve, frames) for curve in curves])


def key_frames(curve):
    return [point.co[0] for point in curve.keyframe_points]


def count_keys(curves):
    return sum(len(curve.keyframe_points) for curve in curves)


def snapshot_key(point):
    return (
        *(tuple(getattr(point, n)) for n in POINT_ATTRIBUTES),
        *(getattr(point, n) for n in OTHER_ATTRIBUTES),
    )


def snapshot(curves):
    """Everything about the keys, for comparing bit by bit."""
    return [
        (c.data_path, c.array_index, c.auto_smoothing, list(map(snapshot_key, c.keyframe_points)))
        for c in curves
    ]


def matrices(obj, frames):
    """World matrices (frames, bones or 1, 4, 4), as Blender evaluates them."""
    found = []
    for frame in np.asarray(frames, float).tolist():
        bpy.context.scene.frame_set(int(frame // 1), subframe=frame % 1)
        own = [obj.matrix_world @ bone.matrix for bone in obj.pose.bones] if obj.pose else [obj.matrix_world]
        found.append(np.array(own))
    return np.array(found)


def rig_points(rig, frames, skin=0.03):
    """Positions (frames, bones, 5, 3): each bone's head, tail and three skin points."""
    world = matrices(rig, frames)
    head, axes = world[..., :3, 3], np.moveaxis(world[..., :3, :3], -1, 0)
    lengths = np.array([bone.bone.length for bone in rig.pose.bones])[:, None]
    around = head + skin * axes / np.linalg.norm(axes, axis=-1, keepdims=True)
    return np.stack([head, head + axes[1] * lengths, *around], axis=2)


def world_points(obj):
    """On the current frame: the ends of an armature's bones, or the vertices of a mesh, or the origin."""
    if obj.pose:
        points = [end for bone in obj.pose.bones for end in (bone.head, bone.tail)]
    else:
        points = [vertex.co for vertex in obj.data.vertices] if obj.data else [Vector()]
    return np.array([obj.matrix_world @ point for point in points])


def played_points(obj, frames):
    """`world_points` (frames, points, 3). The playhead is put back."""
    scene, found = bpy.context.scene, []
    playhead = scene.frame_current
    for frame in np.asarray(frames, float).tolist():
        scene.frame_set(int(frame // 1), subframe=frame % 1)
        found.append(world_points(obj))
    scene.frame_set(playhead)
    return np.array(found)


def rotation_of(holder):
    """The matrix of an object's or a bone's rotation channels."""
    if holder.rotation_mode == "QUATERNION":
        return holder.rotation_quaternion.normalized().to_matrix()
    if holder.rotation_mode == "AXIS_ANGLE":
        return Quaternion(holder.rotation_axis_angle[1:], holder.rotation_axis_angle[0]).to_matrix()
    return Euler(holder.rotation_euler, holder.rotation_mode).to_matrix()


def distances(first, second):
    return np.linalg.norm(first - second, axis=-1)


def angles(first, second):
    """Between the rotations of two sets of matrices without scale."""
    return 2 * np.arcsin(np.minimum(np.linalg.norm((first - second)[..., :3, :3], axis=(-2, -1)) / 8**0.5, 1))
