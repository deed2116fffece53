"""BVH files as people save them."""

import re

import numpy as np
import pytest
from batch_takes import bvh_text, keys_in

from keyspline.formats.bvh import Motion
from keyspline.formats.safety import FileError

CLEAN = bvh_text(12)
HEAD, ROWS = CLEAN.split("0.0166667\n")
SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows lines": CLEAN.replace("\n", "\r\n").encode() + b"\x1a",
    "old mac lines": CLEAN.replace("\n", "\r").encode(),
    "decimal commas": CLEAN.replace(".", ",").encode(),
    "brace on the line": re.sub(r"\n\t*{", " {", CLEAN).encode(),
    "blank lines and a comment": ("# take 3\n" + CLEAN.replace("\n", " \n\n")).encode(),
    "no last line end": CLEAN.rstrip().encode(),
    "too many frames declared": CLEAN.replace("Frames: 12", "Frames: 40").encode(),
    "too few frames declared": CLEAN.replace("Frames: 12", "Frames:\t0").encode(),
    "wrapped rows": (HEAD + "0.0166667\n" + re.sub(r"((?:\S+ ){5})", "\\1\n", ROWS)).encode(),
}
BROKEN = {
    "is empty": b" \n",
    "not a BVH file": b"\x89PNG\r\n\x1a\n" + bytes(range(256)),
    "cut off, or a brace": CLEAN[:150].encode(),
    "cut off: it has no frames": (HEAD + "0.0166667\n").encode(),
    "cut off: line 35 has": CLEAN[:-30].encode(),
    "cut off in the last number": CLEAN[: CLEAN.rindex("\n", 0, -1) - 3].encode(),
    "line 24 has 'inf'": (HEAD + "0.0166667\ninf" + ROWS[ROWS.index(" ") :]).encode(),
    "line 24 has 13 values": (HEAD + "0.0166667\n1 " + ROWS).encode(),
    "Frame Time of 0 ": CLEAN.replace("0.0166667", "0").encode(),
}


@pytest.mark.parametrize("form", SAME)
def test_other_forms_read_as_the_clean_one(form):
    motion = Motion(SAME[form])
    assert motion.clean_text() == Motion(CLEAN.encode()).clean_text()
    np.testing.assert_array_equal(motion.rows, np.loadtxt(ROWS.splitlines()))
    assert bool(motion.notes.lines()) == ("declared" in form)


@pytest.mark.parametrize(
    ("name", "encoding"), [("Tête", "cp1252"), ("Épaule", "cp1252"), ("頭", "cp932"), ("センター", "cp932")]
)
def test_legacy_names_are_read_and_the_guess_is_reported(name, encoding):
    motion = Motion(CLEAN.replace("Head", name).encode(encoding))
    assert f"JOINT {name}" in motion.hierarchy
    assert encoding in motion.notes.lines()[0]


@pytest.mark.parametrize("word", ["nan", "-nan(ind)", "NaN", "-1.#IND00"])
def test_missing_values_are_held_and_named(word):
    rows, true = np.array([line.split() for line in ROWS.splitlines()], object), np.loadtxt(ROWS.splitlines())
    rows[:2, 0] = rows[5:8, 7] = word
    motion = Motion((HEAD + "0.0166667\n" + "\n".join(map(" ".join, rows))).encode())
    true[:2, 0], true[5:8, 7] = true[2, 0], true[4, 7]
    np.testing.assert_array_equal(motion.rows, true)
    assert '"Spine" on frames 6 to 8, "Hips" on frames 1 to 2' in motion.notes.lines()[0]
    rows[:, 7] = word
    with pytest.raises(FileError, match='"Spine" is nan on every frame'):
        Motion((HEAD + "0.0166667\n" + "\n".join(map(" ".join, rows))).encode())


def test_a_given_encoding_is_used():
    motion = Motion(CLEAN.replace("Head", "Голова").encode("cp1251"), "cp1251")
    assert "JOINT Голова" in motion.hierarchy
    assert not motion.notes.lines()


@pytest.mark.parametrize("cause", BROKEN)
def test_a_broken_file_names_its_cause(cause):
    with pytest.raises(FileError, match=cause):
        Motion(BROKEN[cause])


@pytest.mark.parametrize(("written", "rate"), [(".008333", 120), ("0.0333667", 29.97), ("0.008", 125)])
def test_the_rate_is_rounded_only_as_far_as_the_digits_were(written, rate):
    assert Motion(bvh_text(3, frame_time=written).encode()).fps == pytest.approx(rate, rel=1e-5)


def test_blender_gets_the_same_keys_from_every_form(cli, tmp_path):
    named = CLEAN.replace("Head", "Tête")
    forms = {
        "clean": named.encode(),
        "legacy": re.sub(r"\n\t*{", " {", named).replace(".", ",").encode("cp1252"),
    }
    hinge = named.replace("3 Zrotation Xrotation Yrotation", "1 Xrotation", 1)
    forms["hinge"] = re.sub(r"(?m)^((?:\S+ ){9}\S+) \S+ \S+$", "\\1", hinge).encode()
    for name, data in forms.items():
        (tmp_path / f"{name} prise à.BVH").write_bytes(data)
    assert cli("simplify", ".", "-o", "out")[0] == 0
    assert keys_in("out/legacy prise à.blend") == keys_in("out/clean prise à.blend")
    assert 0 < sum(len(curve[3]) for curve in keys_in("out/clean prise à.blend")[0]) < 12 * 12
    assert any("Tête" in curve[0] for curve in keys_in("out/hinge prise à.blend")[0])
