"""Damage the project's own files at random, and give them to its readers.

A reader must refuse a file with a FileError, or give one that it can read again.
"""

import copy
import functools
import random
import re
import warnings
from dataclasses import replace

import numpy as np

from keyspline.batch.processing import open_file
from keyspline.core.base.report import Notes
from keyspline.core.base.settings import CleanSettings, LoopSettings, SimplifySettings
from keyspline.formats.bvh import Motion
from keyspline.formats.clips import Request
from keyspline.formats.fbx.tree import FbxFile, PackedArray, Record
from keyspline.formats.safety import FileError

from .game_files import HIERARCHY, FbxCharacter, GltfCharacter, rewrite, wave

SECONDS = np.arange(12) / 30
INTEGERS = [0, 1, 2, 3, 4, -1, 7, 100, 101, 104, 255, 5121, 5122, 65536, 10**6, 2**31 - 1, -(2**31)]
FLOATS = [0.0, -0.0, 0.5, -1.0, 1e-40, 1e-9, 1e4, 1e9, 1e14, 3e38, float("nan"), float("inf")]
JSON_VALUES = [
    *INTEGERS,
    *FLOATS,
    10**30,
    None,
    True,
    "",
    "x",
    "../x",
    "a\0b",
    "data:,=",
    [],
    {},
    [[]],
    [0],
    [0, 0, 0, 0],
]
JSON_VALUES += ["STEP", "CUBICSPLINE", "weights", "rotation", "scale", "VEC3", "MAT4", "SCALAR"]
JSON_NAMES = [
    "byteStride",
    "byteOffset",
    "normalized",
    "sparse",
    "matrix",
    "scale",
    "extensions",
    "children",
    "uri",
    "skin",
    "mesh",
    "camera",
]
BVH_WORDS = [
    "{",
    "}",
    "JOINT",
    "ROOT",
    "End",
    "MOTION",
    "CHANNELS",
    "Xscale",
    "Yposition",
    "\n",
    "#",
    "é",
    "1e999",
    "",
]


def damaged_bytes(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        at, size = rng.randrange(len(data) + 1), rng.choice([1, 1, 4, 8, 100])
        number = (
            np.array(rng.choice(INTEGERS), "<i4")
            if rng.random() < 0.5
            else np.array(rng.choice(FLOATS), "<f4")
        )
        start = rng.randrange(len(data) + 1)
        choices = [
            (size, rng.randbytes(size)),
            (4, number.tobytes()),
            (size, data[start : start + size]),
            (size, b""),
            (0, rng.randbytes(size)),
            (len(data), b""),
        ]
        ((length, new),) = rng.choices(choices, [6, 8, 4, 1, 1, 1])
        at -= at % 4 * (length == 4)
        data[at : at + length] = new
    return bytes(data)


def damaged_bvh(rng):
    rows = "\n".join(
        " ".join(f"{value:.3f}" for value in row) for row in wave(SECONDS * 12, 0, 30, 1).repeat(12, axis=1)
    )
    words = re.split("( |\n)", f"{HIERARCHY}MOTION\nFrames: 12\nFrame Time: 0.0333\n{rows}\n")
    for _ in range(rng.choice([0, 1, 1, 3])):
        words[rng.randrange(len(words))] = str(rng.choice(BVH_WORDS + INTEGERS + FLOATS + words[:30]))
    data = "".join(words).encode(rng.choice(["utf-8", "utf-8", "utf-16", "cp1252", "utf-32"]))
    return damaged_bytes(data, rng) if rng.random() < 0.5 else data


def damaged_gltf(rng):
    character = copy.deepcopy(_gltf(rng.choice(["LINEAR", "LINEAR", "STEP", "CUBICSPLINE"])))
    kind, as_text = rng.choice(["json", "json", "binary", "file"]), rng.random() < 0.3
    if kind == "binary":
        character.binary = damaged_bytes(character.binary, rng)
    for _ in range(rng.choice([1, 1, 3]) * (kind == "json")):
        holder, name = rng.choice(list(_slots(character.json)))
        other, other_name = rng.choice(list(_slots(character.json)))
        if rng.random() < 0.2:
            del holder[name]
        else:
            name = rng.choice(JSON_NAMES) if isinstance(holder, dict) and rng.random() < 0.3 else name
            holder[name] = copy.deepcopy(rng.choice(JSON_VALUES) if rng.random() < 0.7 else other[other_name])
    return damaged_bytes(character.encode(as_text), rng) if kind == "file" else character.encode(as_text)


def damaged_fbx(rng):
    data = _fbx(rng.choice([7400, 7500]), rng.random() < 0.5)
    if rng.random() < 0.3:
        return damaged_bytes(data, rng)
    file = FbxFile(data)
    for _ in range(rng.choice([1, 1, 3])):
        parent, record = rng.choice(list(_records(file.root)))
        values = [
            value.unpack().copy() if isinstance(value, PackedArray) else value for value in record.values
        ]
        choice = rng.random()
        if choice < 0.15 or not values:
            parent.children.remove(record)
        elif choice < 0.25:
            parent.children.append(replace(record))
        else:
            at = rng.choice([rng.randrange(len(values)), -1])
            if isinstance(values[at], np.ndarray) and len(values[at]) and choice < 0.8:
                values[at][rng.randrange(len(values[at]))] = rng.choice(
                    FLOATS if values[at].dtype.kind == "f" else INTEGERS
                )
            else:
                values[at] = rng.choice(
                    [
                        *INTEGERS,
                        *FLOATS,
                        *range(100, 150, 3),
                        "",
                        "OP",
                        "Lcl Scaling",
                        np.zeros(3),
                        np.zeros(0, "<i4"),
                    ]
                )
            new = Record.of(
                record.name, *(np.int64(v) if isinstance(v, int) and abs(v) > 2**31 else v for v in values)
            )
            parent.children[parent.children.index(record)] = replace(record, data=new.data)
    return file.encode()


FBX_WORDS = [
    "{",
    "}",
    '"',
    ";",
    ":",
    ",",
    "*3",
    "*-1",
    "a:",
    "T",
    "1.#INF",
    "1e999",
    "9" * 30,
    "P:",
    "Content:",
    "\n",
    "",
]


def damaged_text_fbx(rng):
    words = re.split("([ ,\n\t])", _fbx_character(rng.choice([7100, 7400, 7500]), rng.random() < 0.5).text())
    filled = [at for at, word in enumerate(words) if word.strip(" ,\n\t")]
    for _ in range(rng.choice([0, 1, 1, 1, 3])):
        others = [words[rng.choice(filled)] for _ in range(20)]
        words[rng.choice(filled)] = str(rng.choice(FBX_WORDS + INTEGERS + FLOATS + others))
    data = "".join(words).replace("\n", rng.choice(["\n", "\r\n"])).encode()
    return damaged_bytes(data, rng) if rng.random() < 0.3 else data


DAMAGED = {"bvh": damaged_bvh, "glb": damaged_gltf, "fbx": damaged_fbx, "ascii.fbx": damaged_text_fbx}


def try_one(kind, seed, folder):
    """Gives "refused", "read" or "reduced". Raises whatever the reader should not have."""
    rng, path, output = random.Random(seed), folder / f"damaged.{kind}", folder / f"output.{kind}"
    path.write_bytes(data := DAMAGED[kind](rng))
    output.unlink(missing_ok=True)
    try:
        with warnings.catch_warnings(action="ignore"):
            _open(path)
            if kind == "bvh":
                motion = Motion(data)
                for text in (motion.clean_text().encode(), motion.encode(motion.source_rows)):
                    again = _must_read(lambda text=text: Motion(text))
                    np.testing.assert_allclose(again.rows, motion.rows, atol=1e-6)
            if kind == "ascii.fbx":
                assert FbxFile(data).encode() == data
            # Fitting takes far longer than reading.
            if rng.random() < 0.7:
                return "read"
            jobs = [CleanSettings() if kind == "bvh" else SimplifySettings()] * 2 + [LoopSettings()]
            report = rewrite(path, output, rng.choice(jobs))
    except FileError as error:
        assert not output.exists(), f"its own output was refused: {error}"
        return "refused"
    is_named = any("off the source" in note for note in report.notes)
    assert is_named or all(error.largest <= error.bound for error in report.errors if error.bound), report
    return "reduced"


def _open(path):
    open_file(path, Request(SimplifySettings()), Notes())


def _must_read(read):
    try:
        return read()
    except FileError as error:
        raise AssertionError(f"the output cannot be read: {error}") from None


@functools.cache
def _gltf(interpolation):
    return GltfCharacter(SECONDS, interpolation)


@functools.cache
def _fbx(version, is_layered):
    return _fbx_character(version, is_layered).file().encode()


@functools.cache
def _fbx_character(version, is_layered):
    character = FbxCharacter(
        SECONDS, version, PreRotation=(10, 0, 20), ScalingPivot=(1, 2, 3), RotationOrder=2
    )
    if is_layered:
        layer = character.add(
            "AnimationLayer", "Tweak", "", {"Weight": 50.0, "BlendMode": 0}, character.stack
        )
        character.key(
            layer,
            character.bones[1],
            "Lcl Rotation",
            SECONDS[::4],
            wave(SECONDS[::4], 9, 20),
            [("R", -1), ("M", 2)],
            flags=np.full(3, 0x108),
        )
    return character


def _slots(holder):
    for name, value in holder.items() if isinstance(holder, dict) else enumerate(holder):
        yield holder, name
        if isinstance(value, dict | list) and name not in ("min", "max"):
            yield from _slots(value)


def _records(parent):
    for record in parent.children:
        yield parent, record
        yield from _records(record)
