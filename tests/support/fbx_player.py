"""FBX files as ufbx plays them. It shares no code with KeySpline."""

import ctypes

import numpy as np
import ufbx


def keep(thing):
    """For ever: the bindings crash if their objects are freed in the wrong order, even at exit."""
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(thing))
    return thing


def items(sequence):
    return keep(list(keep(sequence)))


def matrix(columns):
    return np.array(columns, float).T


class FbxPlayer:
    """Lengths are in metres."""

    def __init__(self, path):
        self.scene = keep(ufbx.load_file(str(path)))
        self.metres = keep(self.scene.settings).unit_meters
        self.fps = keep(self.scene.settings).frames_per_second
        self.takes = {stack.name: stack for stack in items(self.scene.anim_stacks)}
        self.names = [node.name for node in items(self.scene.nodes)]
        self.curves = items(self.scene.anim_curves)

    def ranges(self):
        return {name: (stack.time_begin, stack.time_end) for name, stack in self.takes.items()}

    def frames(self, take):
        first, last = self.ranges()[take]
        return first + np.arange(round((last - first) * self.fps) + 1) / self.fps

    def keyframes(self):
        """For each curve, its keys' times, values, interpolations and tangents."""
        return [items(curve.keyframes) for curve in self.curves]

    def _posed(self, take, time, **options):
        return keep(ufbx.evaluate_scene(self.scene, keep(self.takes[take].anim), float(time), **options))

    def worlds(self, take, times):
        """(times, nodes, 3, 4)."""
        found = np.array(
            [[matrix(node.node_to_world) for node in items(self._posed(take, time).nodes)] for time in times]
        )
        found[..., 3] *= self.metres
        return found

    def positions(self, take, names, times):
        return self.worlds(take, times)[..., 3][:, [self.names.index(name) for name in names]]

    def vertices(self, take, times):
        """(times, vertices, 3), with skins and blend shapes."""
        found = []
        for time in times:
            parts = [np.empty((0, 3))]
            for node in items(self._posed(take, time, evaluate_skinning=True).nodes):
                if mesh := keep(node.mesh):
                    points = np.array(items(keep(mesh.skinned_position).values))
                    world = matrix(node.geometry_to_world)
                    parts.append(points @ world[:, :3].T + world[:, 3] if mesh.skinned_is_local else points)
            found.append(np.concatenate(parts))
        return self.metres * np.array(found)


def largest_move(before, after, step=1):
    """Of any node or vertex between two players, on one frame in `step`."""
    largest = 0.0
    for take in before.takes:
        times = before.frames(take)[::step]
        points = [
            np.concatenate([p.worlds(take, times)[..., 3], p.vertices(take, times)], axis=1)
            for p in (before, after)
        ]
        largest = max(largest, np.linalg.norm(points[0] - points[1], axis=-1).max())
    return largest
