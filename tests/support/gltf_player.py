"""A naive player of glTF files, written from the glTF 2.0 specification. It shares no code with KeySpline."""

import base64
import json
import struct
from pathlib import Path

import numpy as np

WIDTHS = {"SCALAR": 1, "VEC2": 2, "VEC3": 3, "VEC4": 4, "MAT4": 16}
TYPES = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
REST = {"translation": [0, 0, 0], "rotation": [0, 0, 0, 1], "scale": [1, 1, 1]}


def y_up(points):
    return np.stack([points[..., 0], points[..., 2], -points[..., 1]], axis=-1)


class Player:
    def __init__(self, path):
        data = Path(path).read_bytes()
        if data.startswith(b"glTF"):
            (length,) = struct.unpack_from("<I", data, 12)
            self.json, self.binary = json.loads(data[20 : 20 + length]), data[28 + length :]
        else:
            self.json = json.loads(data)
            uri = self.json["buffers"][0]["uri"]
            is_inside = uri.startswith("data:")
            self.binary = (
                base64.b64decode(uri.split(",")[1]) if is_inside else Path(path).with_name(uri).read_bytes()
            )
        self.clips = {clip.get("name", n): clip for n, clip in enumerate(self.json.get("animations", []))}
        self.names = [node.get("name", index) for index, node in enumerate(self.json["nodes"])]

    def stored(self, index):
        accessor = self.json["accessors"][index]
        kind, shape = (
            np.dtype(TYPES[accessor["componentType"]]),
            (accessor["count"], WIDTHS[accessor["type"]]),
        )
        values = self._view(accessor, kind, shape) if "bufferView" in accessor else np.zeros(shape, kind)
        if sparse := accessor.get("sparse"):
            where = self._view(
                sparse["indices"], np.dtype(TYPES[sparse["indices"]["componentType"]]), (sparse["count"], 1)
            )
            values[where[:, 0]] = self._view(sparse["values"], kind, (sparse["count"], shape[1]))
        return values

    def _view(self, holder, kind, shape):
        view = self.json["bufferViews"][holder["bufferView"]]
        strides = view.get("byteStride", kind.itemsize * shape[1]), kind.itemsize
        return np.ndarray(
            shape, kind, self.binary, view.get("byteOffset", 0) + holder.get("byteOffset", 0), strides
        ).copy()

    def array(self, index):
        values = self.stored(index)
        if self.json["accessors"][index].get("normalized"):
            return np.maximum(values / np.iinfo(values.dtype).max, -1)
        return values.astype(float)

    def key_times(self, clip):
        return np.unique(np.concatenate([self.array(each["input"]) for each in self.clips[clip]["samplers"]]))

    def interpolations(self, clip):
        return [sampler.get("interpolation", "LINEAR") for sampler in self.clips[clip]["samplers"]]

    def animation_bytes(self, with_json=False):
        samplers = [sampler for clip in self.clips.values() for sampler in clip["samplers"]]
        indices = {sampler[end] for sampler in samplers for end in ("input", "output")}
        accessors = [self.json["accessors"][index] for index in indices]
        views = [
            self.json["bufferViews"][index] for index in {accessor["bufferView"] for accessor in accessors}
        ]
        text = json.dumps([self.json["animations"], accessors, views], separators=(",", ":"))
        return sum(self.stored(index).nbytes for index in indices) + with_json * len(text)

    def values(self, clip, name, path, times):
        """(times, components)."""
        node = self.names.index(name) if isinstance(name, str) else name
        times = np.asarray(times, np.float32).astype(float)
        for channel in self.clips[clip]["channels"]:
            if (channel["target"].get("node"), channel["target"]["path"]) == (node, path):
                sampler = self.clips[clip]["samplers"][channel["sampler"]]
                keys, output = self.array(sampler["input"])[:, 0], self.array(sampler["output"])
                mode = sampler.get("interpolation", "LINEAR")
                output = output.reshape(len(keys), 3 if mode == "CUBICSPLINE" else 1, -1)
                return _interpolate(keys, output, mode, path, times)
        entry = self.json["nodes"][node]
        rest = self.json["meshes"][entry["mesh"]].get(path, []) if path == "weights" else REST[path]
        return np.tile(np.array(entry.get(path, rest), float), (len(times), 1))

    def worlds(self, clip, times):
        """Matrices (times, 4, 4) by the nodes' names, and by their numbers."""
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
            matrix = np.reshape(self.json["nodes"][node].get("matrix", np.eye(4)), (4, 4)).T
            world = found[node] = found[self.names[node]] = parent @ matrix @ local
            for child in self.json["nodes"][node].get("children", []):
                visit(child, world)

        for root in self.json["scenes"][0]["nodes"]:
            visit(root, np.eye(4))
        return found

    def positions(self, clip, names, times):
        """(times, names, 3)."""
        worlds = self.worlds(clip, times)
        return np.stack([worlds[name][:, :3, 3] for name in names], axis=1)

    def vertices(self, clip, times):
        """(times, vertices, 3), morphed and skinned."""
        worlds, found = self.worlds(clip, times), [np.empty((len(times), 0, 3))]
        for index, node in enumerate(self.json["nodes"]):
            for part in self.json["meshes"][node["mesh"]]["primitives"] if "mesh" in node else ():
                points = np.tile(self.array(part["attributes"]["POSITION"]), (len(times), 1, 1))
                for target, weights in zip(
                    part.get("targets", []), self.values(clip, index, "weights", times).T, strict=False
                ):
                    points += weights[:, None, None] * self.array(target["POSITION"])
                matrices = worlds[index][:, None, :3]
                if "skin" in node:
                    skin = self.json["skins"][node["skin"]]
                    binds = self.array(skin["inverseBindMatrices"]).reshape(-1, 4, 4).swapaxes(1, 2)
                    joints = (np.stack([worlds[joint] for joint in skin["joints"]], axis=1) @ binds)[:, :, :3]
                    numbers, weights = (
                        self.stored(part["attributes"]["JOINTS_0"]),
                        self.array(part["attributes"]["WEIGHTS_0"]),
                    )
                    matrices = sum(joints[:, numbers[:, k]] * weights[:, k, None, None] for k in range(4))
                found.append((matrices[..., :3] * points[:, :, None]).sum(axis=-1) + matrices[..., 3])
        return np.concatenate(found, axis=1)


def largest_move(before, after, parts=3, vertices=True):
    """Of any node or vertex between two players, with `parts` steps between the first one's keys."""
    largest = 0.0
    for clip in before.clips:
        keys = before.key_times(clip)
        times = np.interp(np.arange((len(keys) - 1) * parts + 1) / parts, np.arange(len(keys)), keys)
        for block in np.array_split(times, 1 + len(times) // 50):
            names = [name for name in before.names if name in after.names]
            points = [player.positions(clip, names, block) for player in (before, after)]
            if vertices:
                points = [
                    np.hstack([found, p.vertices(clip, block)])
                    for found, p in zip(points, (before, after), strict=True)
                ]
            largest = max(largest, np.linalg.norm(points[0] - points[1], axis=-1).max())
    return largest


def _interpolate(keys, output, mode, path, times):
    values = output[:, output.shape[1] // 2]
    k = np.maximum((keys <= times[:, None]).sum(axis=1) - 1, 0)
    following = np.minimum(k + 1, len(keys) - 1)
    duration = (keys[following] - keys[k])[:, None]
    t = np.clip((times - keys[k])[:, None] / np.where(duration > 0, duration, np.inf), 0, 1)
    if mode == "STEP":
        value = values[k]
    elif mode == "CUBICSPLINE":
        value = (
            (2 * t**3 - 3 * t**2 + 1) * values[k]
            + duration * (t**3 - 2 * t**2 + t) * output[k, 2]
            + (-2 * t**3 + 3 * t**2) * values[following]
            + duration * (t**3 - t**2) * output[following, 0]
        )
    elif path == "rotation":
        dot = (values[k] * values[following]).sum(axis=1, keepdims=True)
        angle = np.arccos(np.minimum(np.abs(dot), 1 - 1e-12))
        value = (
            np.sin(angle * (1 - t)) * values[k]
            + np.where(dot < 0, -1, 1) * np.sin(angle * t) * values[following]
        )
    else:
        value = (1 - t) * values[k] + t * values[following]
    return value / np.linalg.norm(value, axis=1, keepdims=True) if path == "rotation" else value
