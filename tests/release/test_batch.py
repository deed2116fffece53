"""Every call of `keyspline.batch` and every command line of 0.1.0 and 0.2.0 still works."""

import json
import math
import shutil
from pathlib import Path

import pytest

from keyspline import batch
from keyspline.batch.cli import main
from support.released import KEYWORD_ONLY, REQUIRED, SETTINGS, assert_takes, defaults_of

TAKE = Path(__file__).parent / "samples" / "0.1.0" / "take.bvh"
CLASSES = {
    "simplify": "SimplifySettings",
    "fit_bspline": "BSplineSettings",
    "interpolate": "InterpolateSettings",
    "clean": "CleanSettings",
    "make_editable": "EditableSettings",
    "make_loop": "LoopSettings",
}
CALLS = {
    **{name: defaults_of(SETTINGS[method]) for method, name in CLASSES.items()},
    "LoopSettings": {"scope": "AUTO", "source": "CURVES", "keep_original": True}
    | defaults_of(SETTINGS["make_loop"]),
    "run": {"inputs": REQUIRED, "output": REQUIRED, "settings": None, "options": None, "progress": None},
    "Options": {
        "objects": (),
        "bones": (),
        "actions": (),
        "format": None,
        "scale": 1.0,
        "encoding": None,
        "overwrite": False,
        "overwrite_inputs": False,
        "resume": False,
        "dry_run": False,
        "jobs": 1,
        "timeout": 3600.0,
        "scheduler": None,
        "report": None,
        "plot": None,
        "allow_outside_files": False,
        "tolerance_scale": 1.0,
    },
}
FILE_FIELDS = (
    "input output status message keys_before keys_after "
    "errors contacts clips notes fps frames blender seconds bytes_before bytes_after loops"
)


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(TAKE, tmp_path)


def spelled(name):
    return name.lower().replace("_", "-")


def recipe_of(method, *flags):
    """A missing input fails before any Blender starts, and the report still says what was asked for."""
    assert main([spelled(method), "missing.bvh", "-o", "out", "--report", "r.json", *flags]) == 1
    return json.loads(Path("r.json").read_text(encoding="utf-8"))["recipe"]


def test_the_names():
    assert {*CALLS, "BatchReport", "FileResult", "UsageError"} <= set(batch.__all__)
    assert issubclass(batch.UsageError, ValueError)


@pytest.mark.parametrize("name", CALLS)
def test_arguments_keep_their_names_places_and_defaults(name):
    keywords = {key: value for key, value in CALLS[name].items() if key in KEYWORD_ONLY}
    positional = {key: value for key, value in CALLS[name].items() if key not in keywords}
    assert_takes(getattr(batch, name), positional, keywords)


@pytest.mark.parametrize("method", CLASSES)
def test_settings_take_every_value(method):
    for name, values in SETTINGS[method].items():
        for value in values:
            assert getattr(getattr(batch, CLASSES[method])(**{name: value}), name) == value


def test_results_keep_their_fields_in_place():
    assert_takes(batch.FileResult, dict.fromkeys(FILE_FIELDS.split(), REQUIRED))
    assert_takes(batch.BatchReport, dict.fromkeys(("recipe", "files", "seconds", "plotted"), REQUIRED))
    assert not batch.BatchReport({}, [batch.FileResult("a.bvh", None, "failed")], 0.0).ok


def test_a_run_from_python():
    calls = []
    report = batch.run(
        inputs=["take.bvh"],
        output="out",
        settings=batch.SimplifySettings(max_distance=0.01),
        options=batch.Options(timeout=120),
        progress=lambda finished, count, share: calls.append((len(finished), count, share)),
    )
    (file,) = report.files
    assert isinstance(report, batch.BatchReport) and isinstance(file, batch.FileResult)
    assert (report.ok, file.status, calls[-1]) == (True, "done", (1, 1, 1))
    assert Path(file.output) == Path("out/take.blend") and Path(file.output).is_file()
    assert report.totals()["keys_after"] == report.to_json()["files"][0]["keys_after"] == file.keys_after
    with pytest.raises(batch.UsageError):
        batch.run([], "out")


@pytest.mark.parametrize("method", SETTINGS)
def test_each_setting_is_a_flag(method):
    table = {name: values for name, values in SETTINGS[method].items() if name != "scope"}

    def settings_with(*flags):
        recipe = recipe_of(method, *flags)
        assert recipe["command"] == spelled(method)
        return {name: recipe["settings"][name] for name in table}

    assert settings_with() == pytest.approx(defaults_of(table))
    for name, values in table.items():
        for value in values:
            if isinstance(value, bool):
                flag = f"--{'' if value else 'no-'}{spelled(name)}"
            elif isinstance(value, str):
                flag = f"--{spelled(name)}={spelled(value)}"
            else:
                flag = f"--{spelled(name)}={math.degrees(value) if name == 'max_angle' else value}"
            assert settings_with(flag) == pytest.approx(defaults_of(table) | {name: value}), flag


@pytest.mark.parametrize("method", SETTINGS)
def test_the_flags_that_shape_an_output(method):
    flags = "--objects A --objects B* --bones C --actions D --format glb --scale 0.5 --encoding cp1251"
    recipe = recipe_of(method, *flags.split())
    assert recipe["patterns"].items() >= {"objects": ["A", "B*"], "bones": ["C"], "actions": ["D"]}.items()
    assert (recipe["format"], recipe["scale"], recipe["encoding"]) == ("glb", 0.5, "cp1251")


@pytest.mark.parametrize("method", SETTINGS)
def test_the_flags_of_a_run(method):
    for flags in (
        "--format blend --overwrite --overwrite-inputs --resume",
        "--jobs 2 --timeout 1.5 --report r.json --plot p.png",
        "-j 2 --plot p.svg",
        "--scheduler inproc://unused",
    ):
        assert main([spelled(method), "take.bvh", "--output", "out", "--dry-run", *flags.split()]) == 0, flags
    assert [path.name for path in Path().iterdir()] == ["take.bvh"]
    assert main([spelled(method), "--help"]) == 0
    assert main([spelled(method), "take.bvh"]) == 2
