"""The objects of an FBX file, with their properties and the connections between them."""

from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count
from typing import Any

import numpy as np

from ..errors import FileError, checked_numbers
from .text import NAME_END
from .tree import FbxFile, Record

# Ticks in a second. Files since FBX 2019.5 can ask for the second.
OLD_TICKS, NEW_TICKS = 46_186_158_000, 141_120_000
# Frames in a second, by TimeMode. The one that is missing takes CustomFrameRate.
_RATES: dict[int, float] = {0: 30, 1: 120, 2: 100, 3: 60, 4: 50, 5: 48, 6: 30, 7: 30, 10: 25, 11: 24}
_RATES |= {12: 1000, 15: 96, 16: 72}
_RATES |= {mode: rate / 1.001 for mode, rate in {8: 30, 9: 30, 13: 24, 17: 60, 18: 120}.items()}


@dataclass(eq=False)
class FbxObject:
    record: Record
    template: dict[str, list[Any]]  # the properties that its kind has by default
    # What is connected to it, and what it is connected to, each with the property's name or "".
    sources: list[tuple["FbxObject", str]] = field(default_factory=list, repr=False)
    targets: list[tuple["FbxObject", str]] = field(default_factory=list, repr=False)

    @property
    def id(self) -> np.int64:
        return np.int64(self.record.values[0])

    @property
    def name(self) -> str:
        return self.record.values[1].partition(NAME_END)[0]

    @property
    def subtype(self) -> str:
        return self.record.values[2]

    @cached_property
    def properties(self) -> dict[str, list[Any]]:
        return self.template | properties_of(self.record)

    def numbers(self, name: str, default: list[float]) -> np.ndarray:
        return checked_numbers(self.properties.get(name) or default, len(default), name, self.name)

    def number(self, name: str, default: float = 0) -> float:
        return float(self.numbers(name, [default])[0])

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
                source.link(target, name[0] if name else "")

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

    def add(self, kind: str, name: str, children: list[Record]) -> FbxObject:
        """An animation object."""
        number, full = next(self._free_ids), name + NAME_END + kind.replace("Animation", "Anim")
        record = Record.of(kind, np.int64(number), full, "", children=children)
        self.file.root.child("Objects").children.append(record)
        self._by_id[number] = FbxObject(record, {})
        return self._by_id[number]

    def connect(self, source: FbxObject, target: FbxObject, name: str = "") -> None:
        values = ("OP", source.id, target.id, name) if name else ("OO", source.id, target.id)
        self.file.root.child("Connections").children.append(Record.of("C", *values))
        source.link(target, name)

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
        known = {record.values[0]: record for record in definitions.all("ObjectType")}
        for kind in counts:
            if kind not in known:
                definitions.children.append(known.setdefault(kind, Record.of("ObjectType", kind)))
        for kind, record in known.items():
            record.put(Record.of("Count", counts[kind]))
        definitions.put(Record.of("Count", sum(counts.values())))


def properties_of(record: Record) -> dict[str, list[Any]]:
    """Each has a name, a type, a label and flags before its values."""
    return {entry.values[0]: entry.values[4:] for entry in record.child("Properties70").all("P")}
