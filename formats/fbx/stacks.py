"""An FBX take: a stack of layers, each with curves for some properties of some objects."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ...core.base.rotations import from_scipy, to_quaternions, to_scipy
from .curves import FbxKeys
from .objects import FbxObject, FbxObjects
from .tree import Record

TRANSLATION, ROTATION, SCALING = "Lcl Translation", "Lcl Rotation", "Lcl Scaling"
TRS = (TRANSLATION, ROTATION, SCALING)
DEFORM_PERCENT = "DeformPercent"
AXES = ("d|X", "d|Y", "d|Z")
ADDITIVE, OVERRIDE = 0, 1  # a layer's BlendMode; the third overrides by its weight
EULER_ORDERS = ("XYZ", "XZY", "YZX", "YXZ", "ZXY", "ZYX")

FbxTarget = tuple[FbxObject, str]  # an object and the name of a property
FlatTake = dict[FbxTarget, list[FbxKeys]]  # one layer, with the keys of each component


@dataclass(frozen=True, eq=False)
class CurveNode:
    """What one layer does with one property."""

    layer: FbxObject
    target: FbxTarget
    curves: list[FbxObject | None]  # for each component
    defaults: np.ndarray  # for the components without keys


# A curve node's values (components, samples), in the file's units.
NodePlayer = Callable[[CurveNode], np.ndarray]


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
                order = euler_order(owner)
                below, above = rotations_of(order, result), rotations_of(order, values)
                turn = (above if mode == ADDITIVE else below.inv() * above).as_rotvec()
                result = angles_of(order, below * Rotation.from_rotvec((turn.T * weight).T))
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


def euler_order(model: FbxObject) -> str:
    number = int(model.number("RotationOrder")) if has_rotation_space(model) else 0
    return EULER_ORDERS[number if number in range(len(EULER_ORDERS)) else 0]


def has_rotation_space(model: FbxObject) -> bool:
    """Without it, the rotation order and the pre- and post-rotation are ignored."""
    return bool(model.number("RotationActive")) and not model.number("RotationSpaceForLimitOnly")


def rotations_of(order: str, degrees: np.ndarray) -> Rotation:
    """From angles (3, samples) about X, Y and Z."""
    return to_scipy(to_quaternions(order, np.radians(degrees)))


def angles_of(order: str, rotations: Rotation) -> np.ndarray:
    """Continuous angles (3, samples) about X, Y and Z, in degrees."""
    return np.degrees(from_scipy(order, rotations))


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
    layer = objects.add("AnimationLayer", name, [])
    objects.connect(layer, stack)
    for (owner, path), components in curves.items():
        parts = dict(zip(AXES if len(components) > 1 else [f"d|{path}"], components, strict=False))
        defaults = [Record.of("P", part, "Number", "", "A", parts[part].values[0]) for part in parts]
        label = path[len("Lcl ")] if path in TRS else path
        node = objects.add("AnimationCurveNode", label, [Record.of("Properties70", children=defaults)])
        objects.connect(node, layer)
        objects.connect(node, owner, path)
        for part, keys in parts.items():
            head = [Record.of("Default", float(keys.values[0])), Record.of("KeyVer", 4008)]
            curve = objects.add("AnimationCurve", "", head)
            keys.write(curve.record)
            objects.connect(curve, node, part)
    about = [Record.of("FileName", f"{name}.tak"), Record.of("LocalTime", *span)]
    about.append(Record.of("ReferenceTime", *span))
    objects.file.root.child("Takes").children.append(Record.of("Take", name, children=about))
