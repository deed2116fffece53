"""Read BVH files as people save them. Write them again, or in the one form that Blender reads rightly.

From BVH to BVH only the rows of numbers change, and that needs no Blender.
"""

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ..core.base.arrays import stretches
from ..core.base.report import Notes
from ..core.base.take import ABSENT, LOCATION, Curve, Edit, Property, Take
from .clips import AnimationFile, FileClip, Request, Timing
from .safety import LARGEST_VALUE, FileError, check_size
from .skeleton import NO_PARENT, ZERO, Skeleton

# In the order in which to look for their byte-order marks.
_UNICODE = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")
# The bytes of accented letters in cp1252. Japanese text has lead bytes outside them.
_WESTERN = frozenset([*range(0xC0, 0x100), *"ŠšŽžŒœªº°".encode("cp1252")])
_ROTATIONS = ("zrotation", "xrotation", "yrotation")
_POSITIONS = ("xposition", "yposition", "zposition")
_CHANNEL = re.compile(r"[xyz](position|rotation|scale)")
# How C libraries print a value that is not a number.
_MISSING = re.compile(r"[-+]?(nan(\(\w*\))?|1[.,]#(ind|qnan)0*)", re.IGNORECASE)
_MOTION = re.compile(r"\bmotion\s+frames\s*:?\s*(\S+)\s+frame\s*time\s*:?\s*(\S+)", re.IGNORECASE)
# Frame times are written with few digits, so a rate within this share of an integer is rounded to it. 29.97
# is twice as far from 30, and stays.
RATE_ROUNDING = 5e-4
# What Blender's scene can be set to.
LOWEST_RATE, HIGHEST_RATE = 0.01, 32767
# The joints and the frame count are within this many bytes of nearly any file's start.
HEADER_BYTES = 1 << 18
# Joints below one another. Blender's importer recurses for each.
DEEPEST = 400
# The sizes that a human's skeleton has in some units, with the metres in each unit.
_HUMAN_SIZES = {"inches": (45, 90, 0.0254), "centimetres": (90, 300, 0.01), "millimetres": (900, 3000, 0.001)}


@dataclass(frozen=True, eq=False)
class Joint:
    name: str
    parent: int  # -1 for a root
    offset: list[float]
    columns: dict[str, int]  # of the file, for each position and rotation channel, in their order
    ends: list[list[float]] = field(default_factory=list)  # the offsets of its children and end sites

    def padded(self) -> dict[str, float]:
        """Blender wants three channels of a kind or none. These are added, with these values."""
        # Position channels replace the offset, so along an axis that has none the offset stays.
        kinds = dict(zip(_POSITIONS, self.offset, strict=True)), dict.fromkeys(_ROTATIONS, 0.0)
        used = [kind for kind in kinds if kind.keys() & self.columns.keys()]
        return {name: value for kind in used for name, value in kind.items() if name not in self.columns}


class Motion:
    """A file's joints, and its `source_rows` (frames, columns)."""

    def __init__(self, data: bytes, encoding: str | None = None) -> None:
        _check_length(data)
        self.notes = Notes()
        text, self._encoding = _decode(data, encoding, self.notes)
        text, hierarchy, motion = _read_header(text)
        self.joints, self.hierarchy = hierarchy.joints, hierarchy.lines
        self.size = np.ptp(hierarchy.places, axis=0).max()  # of the skeleton at rest, along its longest axis
        self._header = text[: motion.start(1)].lstrip(), text[motion.end(1) : motion.end()]
        # The header may understate the count. A line at a time, the words take little memory.
        words = sum(len(line[0].split()) for line in re.compile(".+").finditer(text, motion.end()))
        check_size("it", words // hierarchy.width, hierarchy.width)
        first_line = text.count("\n", 0, motion.end()) + 1
        declared = _number(motion[1], text.count("\n", 0, motion.start(1)) + 1)
        rows = self.source_rows = _rows(text[motion.end() :], first_line, hierarchy.width, declared)
        if len(rows) != declared:
            self.notes.add(f"The header says {motion[1]} frames, and the file has {len(rows)}, all read")
        _hold_missing(rows, hierarchy.owners, self.notes)
        self.fps = _rate(motion[2], first_line)

    @property
    def rows(self) -> np.ndarray:
        """(frames, channels) for Blender."""
        columns: list[np.ndarray] = []
        for joint in self.joints:
            columns += [self.source_rows[:, column] for column in joint.columns.values()]
            columns += [np.full(len(self.source_rows), value) for value in joint.padded().values()]
        return np.array(columns).T

    def encode(self, rows: np.ndarray) -> bytes:
        """The file's own header, with other rows."""
        # Decimal commas go, as the rows have none.
        header = re.sub(r"(?<=\d),(?=\d)", ".", str(len(rows)).join(self._header))
        line = " ".join(["%.6f"] * rows.shape[1])
        lines = [header, *(line % tuple(row) for row in rows.tolist()), ""]
        return "\n".join(lines).encode(self._encoding, errors="replace")

    def unit_hint(self, scale: float) -> str:
        for unit, (least, most, metres) in _HUMAN_SIZES.items():
            if scale == 1 and least <= self.size < most:
                return (
                    f"The skeleton is {self.size:.0f} units in size, which suggests {unit}; "
                    f"--scale {metres:g} makes it {self.size * metres:.2f} m"
                )
        return ""

    def clean_text(self) -> str:
        header = [*self.hierarchy, f"MOTION\nFrames: {len(self.source_rows)}\nFrame Time: {1 / self.fps!r}"]
        return "\n".join([*header, *(" ".join(map(repr, row)) for row in self.rows.tolist()), ""])


def _check_length(data: bytes) -> None:
    """Refuse a file that is too long, from its start. Other faults are left to the reader."""
    try:
        # Names play no part here, so any encoding will do.
        _, hierarchy, motion = _read_header(_decode(data[:HEADER_BYTES], "latin-1", Notes())[0])
        frames = _number(motion[1], 0)
    except FileError:
        return
    # A count that the file is too short for is a mistake, which the reader forgives.
    check_size("it", frames * (2 * hierarchy.width * frames <= len(data)), hierarchy.width)


def _read_header(text: str) -> tuple[str, "_Hierarchy", re.Match[str]]:
    text = re.sub(r"\r\n?", "\n", text)
    # Comments, invisible marks, and the end-of-file character of old Windows tools.
    text = re.sub(r"(?m)^[ \t]*(#|//).*|[\ufeff\u200b\x1a]|\x00+\Z", "", text).replace("\u2212", "-")
    if not text.strip():
        raise FileError("the file is empty")
    start = re.search(r"(?im)^\s*hierarchy\b", text)
    if not start:
        raise FileError("it is not a BVH file: it has no HIERARCHY")
    motion = _MOTION.search(text)
    hierarchy = _Hierarchy(text[: motion.start() if motion else len(text)], start.end())
    if not motion:
        raise FileError("the file is cut off, or has no MOTION section with Frames and Frame Time")
    return text, hierarchy, motion


def _decode(data: bytes, encoding: str | None, notes: Notes) -> tuple[str, str]:
    """The text, and the encoding in which to write it again."""
    marked = next((name for name in _UNICODE if data.startswith("\ufeff".encode(name))), None)
    if not marked and data[:16].count(0) == 8:
        marked = "utf-16-le" if data[0] else "utf-16-be"
    if marked:
        return data.decode(marked, errors="replace"), "utf-8"
    western = {byte for byte in set(data) if byte >= 0x80} <= _WESTERN
    for name in ["utf-8", *([encoding] if encoding else ["cp1252"] if western else ["cp932", "cp1252"])]:
        try:
            text = data.decode(name)
        except UnicodeError:
            continue
        if name not in ("utf-8", encoding):
            notes.add(f"The joint names are not UTF-8, and were read as {name}; --encoding sets another")
        return text, name
    if b"hierarchy" not in data.lower():
        raise FileError("it is not a BVH file: it has no HIERARCHY")
    raise FileError(f"the text is not {encoding or 'in a known encoding'}; --encoding names the right one")


def _number(word: str, line: int) -> float:
    with suppress(ValueError):
        if np.isfinite(value := float(word.replace(",", "."))):
            return value
    raise FileError(f"line {line} has {word[:30]!r} where a number should be")


def _rate(word: str, line: int) -> float:
    frame_time = _number(word, line)
    if not 1 / HIGHEST_RATE <= frame_time <= 1 / LOWEST_RATE:
        raise FileError(f"line {line} has a Frame Time of {word} seconds, which cannot be played")
    rate = 1 / frame_time
    return float(round(rate)) if abs(round(rate) - rate) < RATE_ROUNDING * rate else rate


def _rows(text: str, first_line: int, width: int, declared: float) -> np.ndarray:
    lines = {first_line + i: words for i, line in enumerate(text.split("\n")) if (words := line.split())}
    if not lines:
        raise FileError("the file is cut off: it has no frames" if declared else "the file has no frames")
    words, last = [word for line in lines.values() for word in line], max(lines)
    # Some programs wrap long rows.
    wrapped = len(words) == declared * width and all(len(line) < width for line in lines.values())
    for number, line in () if wrapped else lines.items():
        if number == last and len(line) < width:
            raise FileError(f"the file is cut off: line {number} has {len(line)} of {width} values")
        if len(line) != width:
            raise FileError(f"line {number} has {len(line)} values, and the joints have {width} channels")
    if len(words) < declared * width and not text[-1].isspace():
        decimals = [len(word.replace(",", ".").partition(".")[2]) for word in words[width - 1 :: width]]
        if decimals[-1] < min(decimals[:-1], default=0):
            raise FileError(f"the file is cut off in the last number of line {last}")
    with suppress(ValueError):  # the slower way below finds the line
        if np.isfinite(values := np.array([float(word.replace(",", ".")) for word in words])).all():
            return values.reshape(-1, width)
    numbered = ((word, number) for number, line in lines.items() for word in line)
    values = np.array([np.nan if _MISSING.fullmatch(word) else _number(word, at) for word, at in numbered])
    return values.reshape(-1, width)


def _hold_missing(rows: np.ndarray, owners: list[str], notes: Notes) -> None:
    """Replace each nan with the last good value, as a tracker does in a drop-out."""
    missing = np.isnan(rows)
    for joint in dict.fromkeys(owners[column] for column in np.flatnonzero(missing.any(axis=0))):
        own = missing[:, np.equal(owners, joint)]
        if own.all(axis=0).any():
            raise FileError(f'a channel of the joint "{joint[:60]}" is nan on every frame')
        for start, stop in stretches(own.any(axis=1)):
            frames = f"frames {start + 1} to {stop}" if stop > start + 1 else f"frame {stop}"
            note = "values that are nan were held at the last good one, for Clean Capture to repair"
            notes.add(note, f'"{joint}" on {frames}', size=stop - start)
    good = np.where(missing, missing.argmin(axis=0), np.arange(len(rows))[:, None])
    rows[:] = np.take_along_axis(rows, np.maximum.accumulate(good), axis=0)


class _Hierarchy:
    """Reads the joints. `lines` has them as Blender wants them, with one statement on each."""

    def __init__(self, text: str, start: int) -> None:
        first = text.count("\n", 0, start) + 1
        self._words = [
            (word, first + offset)
            for offset, line in enumerate(text[start:].split("\n"))
            for word in re.findall(r"[{}]|[^\s{}]+", line)
        ][::-1]
        self._line = first
        self.lines = ["HIERARCHY"]
        self.joints: list[Joint] = []
        self.places: list[list[float]] = []  # of the joints and end sites at rest
        self.owners: list[str] = []  # the joint of each of the file's columns
        while not self.joints or (self._words and self._peek() != "motion"):
            self._joint(-1, [0, 0, 0], 0)
        self.width = len(self.owners)
        if not any(joint.columns for joint in self.joints):
            raise FileError("no joint has a position or rotation channel")

    def _joint(self, parent: int, origin: list[float], depth: int) -> Joint:
        keyword = self._expect("joint" if depth else "root")
        if depth > DEEPEST:
            raise FileError(f"at line {self._line}, the joints are nested more than {DEEPEST} deep")
        name, line = list[str](), self._line
        while self._peek() != "{" and (not name or self._words[-1][1] == line):
            name.append(self._take())
        self._expect("{")
        label, number = "_".join(name) or "Joint", len(self.joints)
        self.lines += [f"{keyword.upper()} {label}", "{"]
        self.joints.append(joint := Joint(label, parent, self._offset(origin), self._channels(label)))
        channels, place = [*joint.columns, *joint.padded()], self.places[-1]
        self.lines.append(" ".join(["CHANNELS", str(len(channels)), *channels]))
        while self._peek() != "}":
            if self._peek() != "end":
                joint.ends.append(self._joint(number, place, depth + 1).offset)
                continue
            line = self._words[-1][1]
            while self._peek() != "{" and self._words[-1][1] == line:
                self._take()
            self._expect("{")
            self.lines += ["End Site", "{"]
            joint.ends.append(self._offset(place))
            self.lines.append(self._expect("}"))
        self.lines.append(self._take())
        return joint

    def _offset(self, origin: list[float]) -> list[float]:
        self._expect("offset")
        offset = [_number(self._take(), self._line) for _ in range(3)]
        self.lines.append(" ".join(["OFFSET", *map(repr, offset)]))
        self.places.append([start + step for start, step in zip(origin, offset, strict=True)])
        return offset

    def _channels(self, joint: str) -> dict[str, int]:
        columns: dict[str, int] = {}
        if self._peek() != "channels":
            return columns
        self._take()
        for _ in range(int(_number(self._take(), self._line))):
            name = self._take()
            if not _CHANNEL.fullmatch(name.lower()):
                raise FileError(f"line {self._line} has {name!r} where a channel's name should be")
            if name.lower() in columns:
                raise FileError(f'at line {self._line}, "{joint[:60]}" has {name} twice; no axis may repeat')
            if not name.lower().endswith("scale"):
                columns[name.lower()] = len(self.owners)
            self.owners.append(joint)
        return columns

    def _peek(self) -> str:
        if not self._words:
            raise FileError(f"the file is cut off, or a brace is missing, at line {self._line}")
        return self._words[-1][0].lower()

    def _take(self) -> str:
        self._peek()
        word, self._line = self._words.pop()
        return word

    def _expect(self, wanted: str) -> str:
        word = self._take()
        if word.lower() != wanted:
            self._peek()  # a partial last word means that the file is truncated
            raise FileError(f"line {self._line} has {word[:30]!r} where {wanted.upper()} should be")
        return word


class BvhClip(FileClip):
    """Its rows are the file's columns. The first frame is 1, as in Blender."""

    plays_between = False

    def __init__(self, name: str, rows: np.ndarray, file: "BvhFile") -> None:
        super().__init__(name, 1 / file.rate, len(rows) / file.rate, file)
        self.source = self.result = rows
        self.keys_before, scale = rows.size, self.request.bvh_scale
        self.timing = Timing(np.arange(1, len(rows) + 1) / self.rate, [], self.rate)
        self._units, self.properties = np.ones((rows.shape[1], 1)), {}
        for index, joint in enumerate(file.motion.joints, 1):
            # The channels name the outermost rotation first, and Blender's modes the innermost.
            order = dict.fromkeys([*(name[0] for name in joint.columns if name not in _POSITIONS), *"xyz"])
            for path, channel, kind, unit, defaults in (
                ("location", "position", LOCATION, scale, scale * np.array(joint.offset)),
                ("rotation", "rotation", "".join(reversed(order)).upper(), np.radians(1), np.zeros(3)),
            ):
                columns = np.array([joint.columns.get(axis + channel, ABSENT) for axis in "xyz"])
                prop = Property(replace(self.skeleton.places[index], path=path), kind, columns, defaults)
                self.properties[index, path], self._units[prop.keyed] = prop, unit
        self.movers = {index for (index, _), prop in self.properties.items() if len(prop.keyed)}

    def count_keys(self) -> int:
        return self.result.size

    def values_at(self, seconds: np.ndarray, *, source: bool) -> np.ndarray:
        return (self.source if source else self.result)[self.timing.samples_at(seconds)].T * self._units

    def read_take(self) -> Take | None:
        timing, keyed = self.timing, tuple(prop for prop in self.properties.values() if len(prop.keyed))
        chosen = {row for prop in keyed if self.choose(prop.place) for row in prop.keyed.tolist()}
        if self.request.simplifies or not self.duration:
            return None
        free = timing.curve(timing.seconds, True, self.facts, is_linear=True)
        curves = tuple(free if row in chosen else Curve((), free.extent) for row in range(len(self._units)))
        values = self.values_at(timing.seconds, source=True).astype(np.float32)
        return Take(timing.frames, values, curves, keyed, self.rate)

    def apply(self, edits: list[Edit], tolerances: np.ndarray | None = None) -> None:
        self.result = self.source.copy()
        for edit in edits:
            self.result[:, edit.row] = edit.keys(self.timing.frames) / self._units[edit.row]

    def resampled(self, seconds: np.ndarray, values: np.ndarray) -> np.ndarray:
        return (values / self._units).T


class BvhFile(AnimationFile):
    kind = "BVH"
    clips: list[BvhClip]

    def __init__(self, path: Path, request: Request, notes: Notes) -> None:
        self.motion = motion = Motion(path.read_bytes(), request.bvh_encoding)
        notes.extend(motion.notes)
        if not np.abs(motion.source_rows).max() <= LARGEST_VALUE:
            raise FileError(f"it has a value above {LARGEST_VALUE:g}")
        # As in Blender, the first node is an armature with the file's name. A bone points at its children.
        self.rate, joints = motion.fps, motion.joints
        names, parents = [joint.name for joint in joints], [joint.parent + 1 for joint in joints]
        self.skeleton = Skeleton([path.stem, *names], [NO_PARENT, *parents], [False] + [True] * len(joints))
        self.skeleton.tails[1:] = [request.bvh_scale * np.mean(each.ends or [ZERO], 0) for each in joints]
        self.set_clips({path.stem: motion.source_rows}, request)

    def set_clips(self, clips: dict[str, np.ndarray], request: Request) -> None:
        self.request = request
        self.clips = [BvhClip(name, rows, self) for name, rows in clips.items()]

    def save(self, path: Path, notes: Notes) -> None:
        path.write_bytes(self.motion.encode(self.clips[0].result))
