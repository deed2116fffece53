"""Small random scenes of parents, constraints, drivers, layers, rotation modes and key rates, from a seed."""

import bpy
import numpy as np
from mathutils import Euler

from support import scenes
from support.scenes import key, wobble

LAST_FRAME = 48
MODES = ("QUATERNION", "QUATERNION", "XYZ", "ZXY", "AXIS_ANGLE")
BLENDS = ("REPLACE", "COMBINE", "ADD", "SUBTRACT", "MULTIPLY")
CONSTRAINTS = (
    "COPY_LOCATION",
    "COPY_ROTATION",
    "COPY_TRANSFORMS",
    "CHILD_OF",
    "DAMPED_TRACK",
    "COPY_SCALE",
    "IK",
)


class RandomScene:
    """Each object depends only on earlier ones, so there is no cycle."""

    def __init__(self, seed):
        self.random = np.random.default_rng(seed)
        self.objects = []
        bpy.context.scene.frame_end = LAST_FRAME
        for number in range(self.random.integers(1, 4)):
            self.objects.append(self._add_object(f"Object{number}"))
        bpy.context.scene.frame_set(int(self.random.integers(1, LAST_FRAME)))

    def pick(self, *options):
        return options[self.random.integers(len(options))]

    def chance(self, probability):
        return self.random.random() < probability

    def _add_object(self, name):
        if self.chance(0.5):
            obj = scenes.add_chain(self.pick(2, 3), 0.4, name=name)
            holders = [*obj.pose.bones, *[obj] * self.chance(0.3)]
        else:
            obj = scenes.add_mesh(name)
            holders = [obj]
        obj.location, obj.scale = self.random.uniform(-1, 1, 3), [self.pick(1, 1, 0.5, 3)] * 3
        for holder in holders:
            holder.rotation_mode = self.pick(*MODES)
        blend, influence = self._add_layers(obj, holders)
        if self.objects and self.chance(0.4):
            obj.parent = parent = self.pick(*self.objects)
            if parent.pose:
                obj.parent_type, obj.parent_bone = "BONE", "b1"
            elif self.chance(0.3):
                obj.parent_type, obj.parent_vertices = "VERTEX_3", (0, 3, 5)
        if self.objects and self.chance(0.4):
            self._add_constraint(self.pick(*holders))
        if self.objects and self.chance(0.3):
            self._add_driver(self.pick(*holders))
        tracks = obj.animation_data.nla_tracks
        if tracks and self.chance(0.1):
            tracks[0].is_solo = True
        # The stack would blend the modes as numbers, and what plays would depend on the frames played before.
        if not tracks and self.chance(0.1):
            key(self.pick(*holders), "rotation_mode", [1, 25], [1, 6], interpolation="CONSTANT")
        if obj.pose and self.chance(0.1):
            key(obj.data.bones["b1"], "use_inherit_rotation", [1, 30], [1, 0], interpolation="CONSTANT")
        # Last, because Blender cannot insert every key into a layer that blends.
        obj.animation_data.action_blend_type, obj.animation_data.action_influence = blend, influence
        obj.animation_data.use_nla = True
        return obj

    def _add_layers(self, obj, holders):
        """Gives the blend type and the influence for the active action."""
        data = obj.animation_data_create()
        data.use_nla = False
        for layer in range(self.pick(0, 0, 0, 1, 1, 2)):
            blend = self.pick(*BLENDS) if layer else "REPLACE"
            self._animate(holders, blend)
            strip = data.nla_tracks.new().strips.new("Strip", self.pick(1, 1, 12), data.action)
            data.action, strip.blend_type = None, blend
            strip.blend_in, strip.use_reverse = self.pick(0, 0, 8), self.chance(0.1)
            strip.extrapolation, strip.scale = (
                self.pick("HOLD", "HOLD_FORWARD"),
                self.pick(*[1] * 9, 0.5, 1.3),
            )
            if self.chance(0.1):
                strip.influence, strip.use_animated_influence = 0.7, True
        if data.nla_tracks and self.chance(0.3):
            return "REPLACE", 1
        blend = self.pick(*BLENDS) if data.nla_tracks else "REPLACE"
        self._animate(holders, blend)
        return blend, self.pick(1, 1, 0.6) if data.nla_tracks else 1

    def _animate(self, holders, blend):
        times = np.arange(1, self.pick(*[LAST_FRAME] * 4, 31) + 0.01, self.pick(1, 1, 1, 0.5, 2, 1.25))
        # A jump between two keys is mended, which changes the whole frames between them on purpose.
        jumps = np.isin(np.arange(1, times[-1]), times).all() and self.chance(0.4)
        interpolation, noise = self.pick("LINEAR", "BEZIER"), self.pick(0, 0, 3e-4)

        def wave(size):
            return wobble(times, self.random.integers(1 << 30), size=size, noise=noise)

        for holder in holders:
            curves = self._key_rotation(holder, times, wave(self.pick(0.3, 1)), jumps, interpolation)
            if self.chance(0.5):
                values = wave(0.4) + (blend == "MULTIPLY")
                curves += key(holder, "location", times, values, interpolation=interpolation)
            if self.chance(0.2):
                values = wave(0.2)[[0, 0, 0]] + (blend not in ("ADD", "SUBTRACT"))
                curves += key(holder, "scale", times, values, interpolation=interpolation)
            if self.chance(0.1):
                self.pick(*curves).lock = True
            extension = self.pick(*[""] * 8, "LINEAR", "CYCLES")
            for curve in curves:
                curve.extrapolation = "LINEAR" if extension == "LINEAR" else "CONSTANT"
                if extension == "CYCLES":
                    curve.modifiers.new("CYCLES")

    def _key_rotation(self, holder, times, eulers, jumps, interpolation):
        if jumps:
            eulers[2] = (eulers[2] + times / 9 + np.pi) % (2 * np.pi) - np.pi
        turns = [Euler(angles).to_quaternion() for angles in eulers.T]
        name, values = {
            "QUATERNION": ("rotation_quaternion", np.array(turns).T),
            "AXIS_ANGLE": ("rotation_axis_angle", np.vstack([eulers[2:], eulers + np.c_[[0, 2, 0]]])),
        }.get(holder.rotation_mode, ("rotation_euler", eulers))
        return key(holder, name, times, values, interpolation=interpolation)

    def _add_constraint(self, holder):
        is_bone = isinstance(holder, bpy.types.PoseBone)
        constraint = holder.constraints.new(self.pick(*CONSTRAINTS[: None if is_bone else -1]))
        constraint.target, constraint.influence = self.pick(*self.objects), self.pick(1, 1, 0.5)
        if constraint.target.pose:
            constraint.subtarget = "b1"
        if constraint.type == "CHILD_OF":
            constraint.set_inverse_pending = False
        if self.chance(0.3):
            key(constraint, "enabled", [1, 20], self.pick([0, 1], [1, 0]), interpolation="CONSTANT")

    def _add_driver(self, holder):
        driver = holder.driver_add("location", int(self.random.integers(3))).driver
        variable, source = driver.variables.new(), self.pick(*self.objects)
        driver.expression = f"{self.pick(0.3, 4)} * {variable.name}"
        target, kind = variable.targets[0], self.pick("NUMBER", "TRANSFORM", "SCENE", "DATA")
        if kind == "TRANSFORM":
            variable.type, target.id = "TRANSFORMS", source
            target.bone_target = "b1" if source.pose else ""
            target.transform_type, target.transform_space = self.pick(
                ("LOC_X", "WORLD_SPACE"), ("ROT_Z", "TRANSFORM_SPACE")
            )
        elif kind == "NUMBER":
            target.id = source
            name = self.pick("rotation_euler[2]", "rotation_quaternion[0]", "location[1]")
            target.data_path = 'pose.bones["b0"].' * bool(source.pose) + name
        else:
            owner = bpy.context.scene if kind == "SCENE" else source.data
            owner["dial"], frames = 0.0, np.arange(1.0, LAST_FRAME + 1)
            key(owner, '["dial"]', frames, wobble(frames, 5)[0])
            if kind == "SCENE":
                variable.type, target.context_property = "CONTEXT_PROP", "ACTIVE_SCENE"
            else:
                target.id_type, target.id = owner.id_type, owner
            target.data_path = '["dial"]'
