"""A naive player of .glb files, written from the glTF 2.0 specification. It shares no code with KeySpline."""

import json
import struct
from pathlib import Path

import numpy as np

WIDTHS = {"SCALAR": 1, "VEC3": 3, "VEC4": 4}
REST = {"translation": [0, 0, 0], "rotation": [0, 0, 0, 1], "scale": [1, 1, 1]}


def y_up(points):
    return np.stack([points[..., 0], points[..., 2], -points[..., 1]], axis=-1)


class Player:
    def __init__(self, path):
        data = Path(path).read_bytes()
        (length,) = struct.unpack_from("<I", data, 12)
        self.json, self.binary = json.loads(data[20 : 20 + length]), data[28 + length :]
        self.clips = {clip["name"]: clip for clip in self.json.get("animations", [])}
        self.names = [node.get("name") for node in self.json["nodes"]]

    def array(self, index):
        accessor = self.json["accessors"][index]
        assert accessor["componentType"] == 5126
        offset = self.json["bufferViews"][accessor["bufferView"]].get("byteOffset", 0)
        count = accessor["count"] * WIDTHS[accessor["type"]]
        values = np.frombuffer(self.binary, "<f4", count, offset + accessor.get("byteOffset", 0))
        return values.reshape(accessor["count"], -1).astype(float)

    def key_times(self, clip):
        return np.unique(np.concatenate([self.array(each["input"]) for each in self.clips[clip]["samplers"]]))

    def interpolations(self, clip):
        return [sampler.get("interpolation", "LINEAR") for sampler in self.clips[clip]["samplers"]]

    def animation_bytes(self):
        samplers = [sampler for clip in self.clips.values() for sampler in clip["samplers"]]
        return sum(
            4 * self.array(i).size for i in {each[end] for each in samplers for end in ("input", "output")}
        )

    def values(self, clip, name, path, times):
        """(times, components)."""
        node = self.names.index(name) if isinstance(name, str) else name
        times = np.asarray(times, np.float32).astype(float)
        for channel in self.clips[clip]["channels"]:
            if channel["target"] == {"node": node, "path": path}:
                sampler = self.clips[clip]["samplers"][channel["sampler"]]
                keys, output = self.array(sampler["input"])[:, 0], self.array(sampler["output"])
                mode = sampler.get("interpolation", "LINEAR")
                output = output.reshape(len(keys), 3 if mode == "CUBICSPLINE" else 1, -1)
                return np.array([_interpolate(keys, output, mode, path, time) for time in times])
        return np.tile(np.array(self.json["nodes"][node].get(path, REST[path]), float), (len(times), 1))

    def worlds(self, clip, times):
        """Matrices (times, 4, 4) by the nodes' names."""
        found = {}

        def visit(node, parent):
            x, y, z, w = self.values(clip, node, "rotation", times).T
            rotation = [
                [1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)],
                [2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)],
                [2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)],
            ]
            local = np.tile(np.eye(4), (len(times), 1, 1))
            local[:, :3, :3] = np.moveaxis(rotation, -1, 0) * self.values(clip, node, "scale", times)[:, None]
            local[:, :3, 3] = self.values(clip, node, "translation", times)
            world = found[self.names[node]] = parent @ local
            for child in self.json["nodes"][node].get("children", []):
                visit(child, world)

        for root in self.json["scenes"][0]["nodes"]:
            visit(root, np.eye(4))
        return found

    def positions(self, clip, names, times):
        """(times, names, 3)."""
        worlds = self.worlds(clip, times)
        return np.stack([worlds[name][:, :3, 3] for name in names], axis=1)


def _interpolate(keys, output, mode, path, time):
    values = output[:, output.shape[1] // 2]
    if time <= keys[0] or time >= keys[-1]:
        return values[0 if time <= keys[0] else -1]
    k = np.flatnonzero(keys <= time)[-1]
    duration = keys[k + 1] - keys[k]
    t = (time - keys[k]) / duration
    if mode == "STEP":
        return values[k]
    if mode == "CUBICSPLINE":
        value = (
            (2 * t**3 - 3 * t**2 + 1) * values[k]
            + duration * (t**3 - 2 * t**2 + t) * output[k, 2]
            + (-2 * t**3 + 3 * t**2) * values[k + 1]
            + duration * (t**3 - t**2) * output[k + 1, 0]
        )
    elif path == "rotation" and abs(dot := values[k] @ values[k + 1]) < 1 - 1e-9:
        angle = np.arccos(abs(dot))
        value = np.sin(angle * (1 - t)) * values[k] + np.sign(dot) * np.sin(angle * t) * values[k + 1]
    else:
        value = (1 - t) * values[k] + t * values[k + 1]
    return value / np.linalg.norm(value) if path == "rotation" else value
