"""Small skinned and morphed characters, written as glTF and FBX without Blender."""

import base64
import json
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from keyspline.batch import processing
from keyspline.core.base.progress import finish
from keyspline.core.base.report import Notes
from keyspline.core.base.settings import SimplifySettings
from keyspline.formats.clips import Request
from keyspline.formats.fbx.curves import FbxKeys
from keyspline.formats.fbx.stacks import OLD_TICKS
from keyspline.formats.fbx.tree import MAGIC, FbxFile, PackedArray, Record

BONE = 0.5  # metres; three of them stand on one another
# A wide skirt around each bone, which moves much further than the joints when they twist.
POINTS = np.array(
    [(x, BONE * (level + 0.5), z) for level in range(3) for x, z in ((0.9, 0), (-0.2, 0.7), (0, -0.4))]
)
FBX_SETTINGS = {"UnitScaleFactor": 1.0, "TimeMode": 6, "UpAxis": 1, "FrontAxis": 2, "CoordAxis": 0}
FBX_SETTINGS |= dict.fromkeys(("UpAxisSign", "FrontAxisSign", "CoordAxisSign"), 1)
LEVELS = np.arange(9) // 3
HIERARCHY = """HIERARCHY
ROOT Hips
{
	OFFSET 0.0 0.0 0.0
	CHANNELS 6 Xposition Yposition Zposition Zrotation Xrotation Yrotation
	JOINT Spine
	{
		OFFSET 0.0 0.4 0.1
		CHANNELS 3 Zrotation Xrotation Yrotation
		JOINT Head
		{
			OFFSET 0.1 0.5 0.0
			CHANNELS 3 Zrotation Xrotation Yrotation
			End Site
			{
				OFFSET 0.0 0.3 0.0
			}
		}
	}
}
"""


def wave(seconds, seed, size, count=3):
    """Smooth motion (times, count)."""
    rates, phases = np.random.default_rng(seed).uniform(1, 4, (2, count))
    return size * np.sin(np.asarray(seconds)[:, None] * rates + 2 * phases)


def rewrite(source, output, settings=None, **request):
    """What a worker does, in this process. Gives the report."""
    notes, request = Notes(), Request(settings or SimplifySettings(), stem=Path(output).stem, **request)
    file = processing.open_file(Path(source), request, notes)
    report, _ = finish(processing.rewrite(file, Path(output), notes, {}, None))
    return replace(report, notes=notes.lines())


def stand_in_package(folder):
    """Lets another Python find the checkout in this folder as `keyspline`, without a symbolic link."""
    (folder / "keyspline").mkdir()
    root = str(Path(__file__).resolve().parents[2])
    (folder / "keyspline/__init__.py").write_text(f"__path__ = [{root!r}]\n", encoding="utf-8")
    return folder


class GltfCharacter:
    def __init__(self, seconds=None, interpolation="LINEAR"):
        self.binary = bytearray()
        self.json = {"asset": {"version": "2.0"}, "accessors": [], "bufferViews": [], "animations": []}
        joints = np.c_[LEVELS, np.maximum(LEVELS - 1, 0), np.zeros((9, 2))].astype("u1")
        weights = np.where(LEVELS[:, None] > 0, [0.75, 0.25, 0, 0], [1, 0, 0, 0])
        binds = np.tile(np.eye(4), (3, 1, 1))
        binds[:, 3, 1] = -BONE * np.arange(3)
        attributes = {
            "POSITION": self.add(POINTS),
            "JOINTS_0": self.add(joints),
            "WEIGHTS_0": self.add(weights),
        }
        targets = [{"POSITION": self.add(wave(np.arange(9), seed, 0.6))} for seed in (1, 2)]
        self.json |= {
            "scene": 0,
            "scenes": [{"nodes": [0, 3]}],
            "nodes": [
                {"name": "hips", "children": [1]},
                {"name": "spine", "children": [2], "translation": [0, BONE, 0]},
                {"name": "head", "translation": [0, BONE, 0]},
                {"name": "body", "mesh": 0, "skin": 0},
            ],
            "meshes": [{"primitives": [{"attributes": attributes, "targets": targets}], "weights": [0, 0]}],
            "skins": [{"joints": [0, 1, 2], "inverseBindMatrices": self.add(binds.reshape(3, 16))}],
        }
        self.add_clip("Dance", np.arange(90) / 30 if seconds is None else seconds, interpolation)

    def add(self, values):
        values = np.asarray(values, None if values.dtype == "u1" else "<f4").reshape(len(values), -1)
        self.json["bufferViews"].append(
            {"buffer": 0, "byteOffset": len(self.binary), "byteLength": values.nbytes}
        )
        self.binary += values.tobytes() + bytes(-values.nbytes % 4)
        self.json["accessors"].append(
            {
                "bufferView": len(self.json["bufferViews"]) - 1,
                "componentType": 5121 if values.dtype == "u1" else 5126,
                "count": len(values),
                "type": {1: "SCALAR", 3: "VEC3", 4: "VEC4", 16: "MAT4"}[values.shape[1]],
                "min": values.min(axis=0).tolist(),
                "max": values.max(axis=0).tolist(),
            }
        )
        return len(self.json["accessors"]) - 1

    def add_clip(self, name, seconds, interpolation="LINEAR", seed=0):
        motions = {
            (n, "rotation"): lambda t, n=n: Rotation.from_rotvec(wave(t, seed + n, 0.5)).as_quat()
            for n in range(3)
        }
        motions[0, "translation"] = lambda t: wave(t, seed + 5, 0.3)
        motions[3, "weights"] = lambda t: 0.5 + wave(t, seed + 6, 0.5, 2)
        motions[1, "scale"] = lambda t: np.ones((len(t), 3))
        clip, times = {"name": name, "channels": [], "samplers": []}, self.add(seconds)
        for (node, path), motion in motions.items():
            values, slopes = motion(seconds), (motion(seconds + 1e-4) - motion(seconds)) / 1e-4
            values = np.stack([slopes, values, slopes], axis=1) if interpolation == "CUBICSPLINE" else values
            output = self.add(values.reshape(-1, 1 if path == "weights" else values.shape[-1]))
            clip["channels"].append(
                {"sampler": len(clip["samplers"]), "target": {"node": node, "path": path}}
            )
            clip["samplers"].append({"input": times, "output": output, "interpolation": interpolation})
        self.json["animations"].append(clip)

    def encode(self, as_text=False, uri=None):
        buffer = {"byteLength": len(self.binary)}
        if as_text:
            buffer["uri"] = (
                uri or "data:application/octet-stream;base64," + base64.b64encode(self.binary).decode()
            )
        text = json.dumps({"buffers": [buffer]} | self.json).encode()
        text += b" " * (-len(text) % 4)
        chunks = (
            struct.pack("<I4s", len(text), b"JSON")
            + text
            + struct.pack("<I4s", len(self.binary), b"BIN\0")
            + self.binary
        )
        return text if as_text else struct.pack("<4sII", b"glTF", 2, 12 + len(chunks)) + chunks

    def save(self, path, uri=None):
        Path(path).write_bytes(self.encode(Path(path).suffix == ".gltf", uri))
        return Path(path)


def _properties(values):
    def entry(name, value):
        if np.ndim(value):
            kinds = (name, "", "A") if name.startswith("Lcl") else ("Vector3D", "Vector", "")
            return Record.of("P", name, *kinds, *map(float, value))
        kinds = {np.int64: ("KTime", "Time", ""), int: ("enum", "", "")}.get(type(value), ("Number", "", "A"))
        kinds = ("int", "Integer", "") if "Axis" in name else kinds
        return Record.of("P", name, *("bool", "", "") if name == "RotationActive" else kinds, value)

    return Record.of("Properties70", children=[entry(*pair) for pair in values.items()])


def fbx_keys(seconds, values):
    return FbxKeys.sampled(np.asarray(seconds, float), np.asarray(values, float), OLD_TICKS)


class FbxCharacter:
    """In centimetres, at 30 fps. `joint` has more properties for each bone."""

    def __init__(self, seconds=None, version=7400, **joint):
        self.version, self.objects, self.connections = version, [], []
        self.seconds = np.arange(90) / 30 if seconds is None else seconds
        self.bones, parent = [], 0
        for name in ("hips", "spine", "head"):
            values = {
                "Lcl Translation": (0, 100 * BONE * bool(parent), 0),
                "RotationActive": 1,
                "InheritType": 1,
            }
            parent = self.add("Model", name, "LimbNode", values | joint, parent)
            self.add("NodeAttribute", name, "LimbNode", {}, parent)
            self.bones.append(parent)
        faces = np.array([0, 1, -3, 3, 4, -6, 6, 7, -9], "<i4")
        body = self.add("Model", "body", "Mesh", {"GeometricTranslation": (3, 0, 0)}, 0)
        mesh = self.add(
            "Geometry", "body", "Mesh", {}, body, Vertices=100 * POINTS.ravel(), PolygonVertexIndex=faces
        )
        skin = self.add("Deformer", "skin", "Skin", {}, mesh)
        for level, bone in enumerate(self.bones):
            link = np.eye(4)
            link[3, 1] = 100 * BONE * level
            vertices = np.flatnonzero((level == LEVELS) | (level + 1 == LEVELS)).astype("<i4")
            weights = np.where(LEVELS[vertices] == level, 0.75, 0.25)
            matrices = {"Transform": np.linalg.inv(link).ravel(), "TransformLink": link.ravel()}
            self.link(
                bone,
                self.add(
                    "Deformer", "cluster", "Cluster", {}, skin, Indexes=vertices, Weights=weights, **matrices
                ),
            )
        shapes = self.add("Deformer", "shapes", "BlendShape", {}, mesh)
        self.smile = self.add(
            "Deformer",
            "smile",
            "BlendShapeChannel",
            {"DeformPercent": 0.0},
            shapes,
            FullWeights=np.array([100.0]),
        )
        self.add(
            "Geometry",
            "smile",
            "Shape",
            {},
            self.smile,
            Indexes=np.arange(9, dtype="<i4"),
            Vertices=wave(np.arange(9), 1, 60).ravel(),
        )
        self.stack, self.layer = self.add_take("Dance", self.seconds)

    def add(self, kind, name, subtype, values, parent=None, slot="", **children):
        number = 100 + len(self.objects)
        records = [_properties(values), *(Record.of(*pair) for pair in children.items())]
        label = (
            "SubDeformer"
            if subtype in ("Cluster", "BlendShapeChannel")
            else kind.replace("Animation", "Anim")
        )
        self.objects.append(
            Record.of(kind, np.int64(number), f"{name}\0\1{label}", subtype, children=records)
        )
        if parent is not None:
            self.link(number, parent, slot)
        return number

    def link(self, source, target, slot=""):
        self.connections.append(
            Record.of("C", "OP" if slot else "OO", np.int64(source), np.int64(target), *[slot] * bool(slot))
        )

    def add_take(self, name, seconds, seed=0):
        start, stop = fbx_keys(seconds, seconds).ticks[[0, -1]]
        stack = self.add("AnimationStack", name, "", {"LocalStart": start, "LocalStop": stop})
        layer = self.add("AnimationLayer", "Base", "", {}, stack)
        for number, bone in enumerate(self.bones):
            self.key(layer, bone, "Lcl Rotation", seconds, wave(seconds, seed + number, 30))
        self.key(layer, self.bones[0], "Lcl Translation", seconds, wave(seconds, seed + 5, 30))
        self.key(layer, self.smile, "DeformPercent", seconds, 50 + wave(seconds, seed + 6, 50, 1))
        return stack, layer

    def key(self, layer, owner, path, seconds, values, extrapolation=(), **changes):
        """`values` is (times, components), and `changes` are fields of FbxKeys."""
        parts = ["d|X", "d|Y", "d|Z"] if values.shape[1] == 3 else [f"d|{path}"]
        node = self.add("AnimationCurveNode", path, "", dict(zip(parts, values[0], strict=True)), layer)
        self.link(node, owner, path)
        for part, column in zip(parts, values.T, strict=True):
            self.add("AnimationCurve", "", "", {}, node, part, Default=0.0, KeyVer=4009)
            replace(fbx_keys(seconds, column), **changes).write(self.objects[-1])
            for end, (mode, count) in zip(("Pre", "Post"), extrapolation, strict=False):
                about = [Record("Type", 1, b"C" + mode.encode()), Record.of("Repetition", count)]
                self.objects[-1].put(Record.of(f"{end}-Extrapolation", children=about))

    def file(self):
        file = FbxFile(MAGIC + struct.pack("<I", self.version) + bytes(25))
        file.root.children = [
            Record.of("FBXHeaderExtension", children=[Record.of("FBXVersion", self.version)]),
            Record.of("GlobalSettings", children=[_properties(FBX_SETTINGS)]),
            Record.of("Objects", children=self.objects),
            Record.of("Connections", children=self.connections),
        ]
        return file

    def text(self):
        """As an ASCII file, written without KeySpline's own code for that."""

        def word(value):
            if isinstance(value, str):
                return '"' + "::".join(reversed(value.split("\0\1"))) + '"'
            return f"{value:.17g}"

        def lines(record, indent):
            if record.values and isinstance(record.values[0], PackedArray):
                array = record.values[0].unpack()
                array = (
                    array.view("<i4") if record.name == "KeyAttrDataFloat" and self.version >= 7200 else array
                )
                numbers = ",".join(map(word, array.tolist()))
                return [f"{indent}{record.name}: *{len(array)} {{", f"{indent}\ta: {numbers}", indent + "} "]
            head = f"{indent}{record.name}: " + ", ".join(map(word, record.values))
            if record.name == "Type" and record.data[:1] == b"C":
                head = f"{indent}Type: {chr(record.values[0])}"
            inner = [line for child in record.children for line in lines(child, indent + "\t")]
            return [head + " {", *inner, indent + "}"] if record.is_closed else [head]

        sections = [line for record in self.file().root.children for line in [*lines(record, ""), "", "; {"]]
        return "\n".join(
            [f"; FBX {self.version // 1000}.{self.version // 100 % 10}.0 project file", *sections, ""]
        )

    def save(self, path, as_text=False):
        Path(path).write_bytes(self.text().encode() if as_text else self.file().encode())
        return Path(path)
