"""The objects of an FBX file with their properties and connections, and among them its takes.

A take is a stack of layers, each with curves for some properties of some objects.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ...core.base.rotations import from_scipy, to_quaternions, to_scipy
from ..safety import FileError, checked_numbers
from .curves import FbxKeys
from .tree import NAME_END, FbxFile, Record

# Ticks in a second. Files since FBX 2019.5 can ask for the second.
OLD_TICKS, NEW_TICKS = 46_186_158_000, 141_120_000
# Frames in a second, by TimeMode. The one that is missing takes CustomFrameRate.
_RATES: dict[int, float] = {0: 30, 1: 120, 2: 100, 3: 60, 4: 50, 5: 48, 6: 30, 7: 30, 10: 25, 11: 24}
_RATES |= {12: 1000, 15: 96, 16: 72}
_RATES |= {mode: rate / 1.001 for mode, rate in {8: 30, 9: 30, 13: 24, 17: 60, 18: 120}.items()}
TRANSLATION, ROTATION, SCALING = "Lcl Translation", "Lcl Rotation", "Lcl Scaling"
TRS = (TRANSLATION, ROTATION, SCALING)
DEFORM_PERCENT = "DeformPercent"
AXES = ("d|X", "d|Y", "d|Z")
ADDITIVE, OVERRIDE = 0, 1  # a layer's BlendMode; the third overrides by its weight
EULER_ORDERS = dict(enumerate(["XYZ", "XZY", "YZX", "YXZ", "ZXY", "ZYX"]))

FbxTarget = tuple["FbxObject", str]  # an object and the name of a property
FlatTake = dict[FbxTarget, list[FbxKeys]]  # one layer, with the keys of each component
# A curve node's values (components, samples), in the file's units.
NodePlayer = Callable[["CurveNode"], np.ndarray]


class FbxObject:
    def __init__(self, record: Record, template: dict[str, list[Any]]) -> None:
        """`template` has the properties that its kind has by default."""
        number, name, self.subtype = record.values[:3]
        self.record, self.id, self.name = record, np.int64(number), name.partition(NAME_END)[0]
        self._template = template
        # What is connected to it, and what it is connected to, each with the property's name or "".
        self.sources, self.targets = list[FbxTarget](), list[FbxTarget]()

    @cached_property
    def properties(self) -> dict[str, list[Any]]:
        return self._template | properties_of(self.record)

    def numbers(self, name: str, default: list[float]) -> np.ndarray:
        return checked_numbers(self.properties.get(name) or default, len(default), name, self.name)

    def number(self, name: str, default: float = 0) -> float:
        return float(self.numbers(name, [default])[0])

    @property
    def has_rotation_space(self) -> bool:
        """Without it, a model's rotation order and its pre- and post-rotation are ignored."""
        return bool(self.number("RotationActive")) and not self.number("RotationSpaceForLimitOnly")

    @property
    def euler_order(self) -> str:
        return EULER_ORDERS.get(int(self.has_rotation_space and self.number("RotationOrder")), "XYZ")

    def link(self, target: "FbxObject", name: str) -> None:
        target.sources.append((self, name))
        self.targets.append((target, name))

    def connected(self, kind: str, subtype: str | None = None) -> list["FbxObject"]:
        """Its sources of one kind, such as a model's "Geometry"."""
        found = dict.fromkeys(source for source, _ in self.sources if source.record.name == kind)
        return [source for source in found if subtype in (None, source.subtype)]


class FbxObjects:
    def __init__(self, file: FbxFile) -> None:
        self.file, root = file, file.root
        if not root.all("Objects"):
            raise FileError("it is not valid FBX: it has no Objects")
        kinds = root.child("Definitions").all("ObjectType")
        templates = {kind.values[0]: properties_of(kind.child("PropertyTemplate")) for kind in kinds}
        records = [record for record in root.child("Objects").children if record.count >= 3]
        self._by_id = {each.values[0]: FbxObject(each, templates.get(each.name, {})) for each in records}
        self._free_ids = (number for number in count(1_000_000) if number not in self._by_id)
        for connection in root.child("Connections").all("C"):
            kind, source_id, target_id, *name = connection.values
            source, target = self._by_id.get(source_id), self._by_id.get(target_id)
            if source and target and kind in ("OO", "OP"):
                source.link(target, str(name[0]) if name else "")

        settings = FbxObject(Record.of("", 0, "settings", ""), properties_of(root.child("GlobalSettings")))
        self.metres = settings.number("UnitScaleFactor", 1) / 100  # in one of the file's units
        mode, up = settings.number("TimeMode"), settings.number("UpAxis", 1)
        self.rate = _RATES.get(int(mode)) or settings.number("CustomFrameRate", 30)
        if not 1e-9 < self.metres < 1e9 or up not in range(3) or not 0.01 <= self.rate <= 1e4:
            raise FileError("its unit, its up axis or its frame rate cannot be used")
        # To the axes of the solver and of Blender: X is to the right, Y to the back and Z up.
        self.axes = np.eye(4)
        for row, (axis, usual, sign) in enumerate([("Coord", 0, 1), ("Front", 2, -1), ("Up", 1, 1)]):
            is_along = np.arange(3) == settings.number(f"{axis}Axis", usual)
            self.axes[row, :3] = sign * np.sign(settings.number(f"{axis}AxisSign", 1)) * is_along
        if np.linalg.det(self.axes) < 0.5:  # they contradict each other, or mirror the scene
            self.axes[:3, :3] = np.roll(np.eye(3), 2 - int(up), axis=0)
        is_new = root.child("FBXHeaderExtension").child("OtherFlags").value("TCDefinition", 127) != 127
        self.ticks = NEW_TICKS if is_new else OLD_TICKS

    def all(self, *kinds: str) -> list[FbxObject]:
        return [found for found in self._by_id.values() if found.record.name in kinds]

    def add(self, kind: str, name: str, children: list[Record], *targets: FbxTarget) -> FbxObject:
        """An animation object, connected to some others or to their properties."""
        number, full = np.int64(next(self._free_ids)), name + NAME_END + kind.replace("Animation", "Anim")
        added = self._by_id[int(number)] = FbxObject(Record.of(kind, number, full, "", children=children), {})
        self.file.root.child("Objects").children.append(added.record)
        for target, path in targets:
            values = ("OP", number, target.id, path) if path else ("OO", number, target.id)
            self.file.root.child("Connections").children.append(Record.of("C", *values))
            added.link(target, path)
        return added

    def remove(self, removed: list[FbxObject]) -> None:
        """With their connections."""
        gone, records = {int(found.id) for found in removed}, {found.record for found in removed}
        objects, connections = map(self.file.root.child, ("Objects", "Connections"))
        objects.children = [record for record in objects.children if record not in records]
        connections.children = [link for link in connections.children if gone.isdisjoint(link.values[1:3])]
        self._by_id = {number: found for number, found in self._by_id.items() if number not in gone}
        for found in self._by_id.values():
            found.sources = [link for link in found.sources if link[0].record not in records]
            found.targets = [link for link in found.targets if link[0].record not in records]

    def recount(self) -> None:
        """Bring the Definitions up to date, after objects were added or removed."""
        counts = Counter(["GlobalSettings", *(found.record.name for found in self._by_id.values())])
        definitions = self.file.root.child("Definitions")
        known = {record.values[0] for record in definitions.all("ObjectType")}
        definitions.children += [Record.of("ObjectType", kind) for kind in counts if kind not in known]
        for record in definitions.all("ObjectType"):
            record.put(Record.of("Count", counts[record.values[0]]))
        definitions.put(Record.of("Count", sum(counts.values())))


def properties_of(record: Record) -> dict[str, list[Any]]:
    """Each has a name, a type, a label and flags before its values."""
    return {entry.values[0]: entry.values[4:] for entry in record.child("Properties70").all("P")}


@dataclass(frozen=True, eq=False)
class CurveNode:
    """What one layer does with one property."""

    layer: FbxObject
    target: FbxTarget
    curves: list[FbxObject | None]  # for each component
    defaults: np.ndarray  # for the components without keys


class Stack:
    def __init__(self, source: FbxObject, objects: FbxObjects, known: dict[FbxObject, FbxKeys]) -> None:
        """`known` holds the curves that were read so far, since stacks can share them."""
        self.source, self.name, self.layers = source, source.name, source.connected("AnimationLayer")
        self.keys: dict[FbxObject, FbxKeys] = {}
        self.nodes: dict[FbxTarget, list[CurveNode]] = {}  # from the lowest layer up
        for layer in (layer for layer in self.layers if not layer.number("Mute")):
            for node in layer.connected("AnimationCurveNode"):
                curves = {name: c for c, name in node.sources if c.record.name == "AnimationCurve"}
                for curve in curves.values():
                    if curve not in known:
                        known[curve] = FbxKeys.read(objects.file, curve.record, objects.ticks)
                curves = {name: curve for name, curve in curves.items() if len(known[curve])}
                self.keys |= {curve: known[curve] for curve in curves.values()}
                for target in (target for target in node.targets if target[1]):
                    self.nodes.setdefault(target, []).append(_curve_node(node, layer, target, curves))
        ends = [int(keys.ticks[end]) for keys in self.keys.values() for end in (0, -1)] or [0]
        self.start, self.stop = (int(source.properties.get(f"Local{at}", [0])[0]) for at in ("Start", "Stop"))
        if self.start >= self.stop:
            self.start, self.stop = min(ends), max(ends)
        self.seconds = np.array([self.start, self.stop], float) / objects.ticks

    def player(self, seconds: np.ndarray) -> NodePlayer:
        def play(node: CurveNode) -> np.ndarray:
            pairs = zip(node.curves, node.defaults, strict=True)
            return np.array([self.keys[c](seconds) if c else np.full(len(seconds), v) for c, v in pairs])

        return play

    def blended(self, target: FbxTarget, default: list[float], play: NodePlayer) -> np.ndarray:
        """A property's values (components, samples or 1) through all layers."""
        owner, name = target
        nodes = self.nodes.get(target, [])
        is_keyed_first = nodes and nodes[0].layer is self.layers[0]
        result = np.zeros((1, 1)) if is_keyed_first else owner.numbers(name, default)[:, None]
        for node in nodes:
            layer, values = node.layer, play(node)
            mode = layer.number("BlendMode")
            if layer is self.layers[0] or mode == OVERRIDE:
                result = values
                continue
            weights = self.nodes.get((layer, "Weight"))
            weight = np.clip((play(weights[0])[0] if weights else layer.number("Weight", 100)) / 100, 0, 1)
            kept = 1 if mode == ADDITIVE else 1 - weight
            result, values, _ = np.broadcast_arrays(result, values, weight)
            if name == ROTATION and not layer.number("RotationAccumulationMode"):
                order = owner.euler_order
                below, above = (to_scipy(to_quaternions(order, np.radians(at))) for at in (result, values))
                turn = (above if mode == ADDITIVE else below.inv() * above).as_rotvec()
                result = np.degrees(from_scipy(order, below * Rotation.from_rotvec((turn.T * weight).T)))
            elif name == SCALING and not layer.number("ScaleAccumulationMode"):
                result = np.sign(result) * np.abs(result) ** kept * np.sign(values) * np.abs(values) ** weight
            else:
                result = result * kept + values * weight
        return result


def _curve_node(node: FbxObject, layer: FbxObject, target: FbxTarget, curves: dict[str, Any]) -> CurveNode:
    owner, name = target
    named = [part for part in dict.fromkeys([*node.properties, *curves]) if part.startswith("d|")]
    if name in TRS or set(named) & set(AXES):
        named = list(AXES)
    named = named or [f"d|{name}"]
    static = owner.properties.get(name, [])
    if len(static) != len(named) or not all(isinstance(value, int | float) for value in static):
        static = [float(name == SCALING)] * len(named)
    # A string can have a curve node too.
    is_number = [isinstance(node.properties.get(part, [""])[-1], int | float) for part in named]
    defaults = [node.number(named[at], value) if is_number[at] else value for at, value in enumerate(static)]
    return CurveNode(layer, target, [curves.get(part) for part in named], np.array(defaults, float))


def read_stacks(objects: FbxObjects) -> list[Stack]:
    known: dict[FbxObject, FbxKeys] = {}
    return [Stack(source, objects, known) for source in objects.all("AnimationStack")]


def set_stacks(objects: FbxObjects, takes: dict[str, FlatTake], spans: Any = None) -> None:
    """In place of all animation. Each has one layer, and its ticks in `spans` or else those of its keys."""
    objects.remove(objects.all("AnimationStack", "AnimationLayer", "AnimationCurveNode", "AnimationCurve"))
    objects.file.root.put(Record.of("Takes", children=[Record.of("Current", next(iter(takes), ""))]))
    for name, curves in takes.items():
        ends = [keys.ticks[end] for components in curves.values() for keys in components for end in (0, -1)]
        span = np.array(spans[name] if spans else [min(ends), max(ends)], np.int64)
        _add_stack(objects, name, span, curves)
    objects.recount()


def _add_stack(objects: FbxObjects, name: str, span: np.ndarray, curves: FlatTake) -> None:
    names = "LocalStart", "LocalStop", "ReferenceStart", "ReferenceStop"
    times = [Record.of("P", end, "KTime", "Time", "", span[at % 2]) for at, end in enumerate(names)]
    stack = objects.add("AnimationStack", name, [Record.of("Properties70", children=times)])
    layer = objects.add("AnimationLayer", name, [], (stack, ""))
    for (owner, path), components in curves.items():
        parts = dict(zip(AXES if len(components) > 1 else [f"d|{path}"], components, strict=False))
        defaults = [Record.of("P", part, "Number", "", "A", parts[part].values[0]) for part in parts]
        label = path[len("Lcl ")] if path in TRS else path
        children = [Record.of("Properties70", children=defaults)]
        node = objects.add("AnimationCurveNode", label, children, (layer, ""), (owner, path))
        for part, keys in parts.items():
            head = [Record.of("Default", float(keys.values[0])), Record.of("KeyVer", 4008)]
            keys.write(objects.add("AnimationCurve", "", head, (node, part)).record)
    about = [Record.of("FileName", f"{name}.tak"), Record.of("LocalTime", *span)]
    about.append(Record.of("ReferenceTime", *span))
    objects.file.root.child("Takes").children.append(Record.of("Take", name, children=about))
