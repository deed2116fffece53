"""A refusal names its cause, and comes before memory is taken."""

import struct
import tracemalloc
import zlib
from collections import Counter
from contextlib import suppress

import numpy as np
import pytest

from keyspline.formats.bvh import Motion
from keyspline.formats.fbx.tree import Record
from keyspline.formats.gltf.document import Document
from keyspline.formats.safety import FileError
from support.fuzzing import DAMAGED, try_one
from support.game_files import HIERARCHY, FbxCharacter, GltfCharacter, rewrite


def assert_refused(read, cause):
    tracemalloc.start()
    try:
        with pytest.raises(FileError, match=cause):
            read()
        assert tracemalloc.get_traced_memory()[1] < 8e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("kind", DAMAGED)
def test_damaged_files_are_refused_or_read(tmp_path, kind):
    outcomes = Counter(try_one(kind, seed, tmp_path) for seed in range(60))
    assert outcomes["refused"] > 5 and outcomes["read"] > 5


@pytest.mark.parametrize(
    ("kind", "index", "change", "cause"),
    [
        ("accessors", 6, {"count": 500_100}, "500,100 frames, and the limit is 500,000"),
        ("accessors", 0, {"count": 10**9}, "reach beyond its buffer view"),
        ("accessors", 0, {"count": 10**9, "bufferView": None}, "far more than the file can hold"),
        (
            "bufferViews",
            7,
            {"buffer": 1, "extensions": {"EXT_meshopt_compression": {}}},
            "animation is compressed with meshopt",
        ),
        ("nodes", 2, {"children": [0]}, "form a loop"),
        ("nodes", 2, {"scale": [1, float("nan"), 1]}, 'scale of "head"'),
    ],
)
def test_gltf(tmp_path, kind, index, change, cause):
    character = GltfCharacter()
    character.json["buffers"] = [{"byteLength": len(character.binary)}, {"byteLength": 10**9}]
    entry = character.json[kind][index] | change
    character.json[kind][index] = {name: value for name, value in entry.items() if value is not None}
    assert_refused(lambda: rewrite(character.save(tmp_path / "in.glb"), tmp_path / "out.glb"), cause)


@pytest.mark.parametrize("uri", ["../data.bin", "%2E%2E/data.bin", "link.bin", "{folder}/data.bin"])
def test_a_gltf_stays_in_its_folder(tmp_path, uri):
    character = GltfCharacter()
    (tmp_path / "inner").mkdir()
    (tmp_path / "data.bin").write_bytes(character.binary)
    with suppress(OSError):
        (tmp_path / "inner/link.bin").symlink_to(tmp_path / "data.bin")
    if uri == "link.bin" and not (tmp_path / "inner/link.bin").is_symlink():
        pytest.skip("symbolic links cannot be made here")
    path = character.save(tmp_path / "inner/in.gltf", uri.format(folder=tmp_path))
    assert_refused(lambda: rewrite(path, tmp_path / "out.glb"), "outside its folder; --allow-outside-files")
    assert Document(path, allow_outside=True).buffer(0) == character.binary


@pytest.mark.parametrize(
    ("name", "code", "count", "cause"),
    [
        ("KeyTime", b"l", 500_100, "500,100 frames"),
        ("KeyValueFloat", b"f", 10**7, "bytes cannot hold"),
        ("KeyValueFloat", b"f", 2**32 - 1, "too large to unpack"),
        ("KeyValueFloat", b"f", 2000, "fewer than the 2,000"),
    ],
)
def test_fbx_arrays(tmp_path, name, code, count, cause):
    character, data = FbxCharacter(), zlib.compress(bytes(4000))
    character.objects[-1].put(Record(name, 1, code + struct.pack("<III", count, 1, len(data)) + data))
    assert_refused(lambda: rewrite(character.save(tmp_path / "in.fbx"), tmp_path / "out.fbx"), cause)


def test_a_cut_off_fbx(tmp_path):
    (path := tmp_path / "in.fbx").write_bytes(FbxCharacter().file().encode()[:9000])
    assert_refused(lambda: rewrite(path, tmp_path / "out.fbx"), "cut off after 9,000 bytes")


def bvh(hierarchy=HIERARCHY, row="0 " * 12, rows=2, declared=None):
    return (f"{hierarchy}MOTION\nFrames: {declared or rows}\nFrame Time: 0.01\n" + f"{row}\n" * rows).encode()


def test_a_long_bvh_is_refused_from_its_header():
    data = bvh(rows=500_100)
    assert_refused(lambda: Motion(data), "500,100 frames, and the limit is 500,000")
    with pytest.raises(FileError, match="500,100 frames"):
        Motion(bvh(rows=500_100, declared=10))
    assert len(Motion(bvh(declared=10**7)).rows) == 2


def test_bvh_channels():
    three = "3 Zrotation Xrotation Yrotation"
    motion = Motion(bvh(HIERARCHY.replace(three, "4 Yposition" + three[1:], 1), "0 " * 6 + "7 " + "0 " * 6))
    names = next(line for line in motion.hierarchy[5:] if line.startswith("CHANNELS")).split()[2:]
    values = dict(zip(names, motion.rows[0, 6:12], strict=True))
    assert [values[f"{axis}position"] for axis in "xyz"] == [0, 7, 0.1]
    with pytest.raises(FileError, match='"Spine" has Zrotation twice'):
        Motion(bvh(HIERARCHY.replace(three, "3 Zrotation Xrotation Zrotation")))


@pytest.mark.parametrize(
    ("neck", "hint"), [(170, "centimetres; --scale 0.01"), (70, "inches; --scale 0.0254"), (1, "")]
)
def test_a_bvh_in_other_units(neck, hint):
    motion = Motion(bvh(HIERARCHY.replace("0.1 0.5", f"0.1 {neck}")))
    assert hint in motion.unit_hint(1) and bool(motion.unit_hint(1)) == bool(hint)
    assert not motion.unit_hint(0.01) and np.isclose(motion.size, neck + 0.7)
