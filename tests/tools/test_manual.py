import os
import re
import subprocess
import sys
from pathlib import Path

import bpy
import pytest

import keyspline.core
from support.game_files import stand_in_package
from support.scenes import count_keys, curves_of

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text_of(name):
    return (ROOT / "docs" / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", ["python.md", "splines.md"])
def test_the_examples_run(name):
    examples = re.findall("```python\n(.*?)```", text_of(name), re.DOTALL)
    assert examples
    for example in examples:
        exec(example, {})


def test_the_settings_tables_are_current(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tools")
    from settings_tables import with_tables

    assert with_tables(text_of("settings.md")) == text_of("settings.md")


def test_every_public_name_is_listed():
    names = [*keyspline.core.__all__, *dir(bpy.ops.keyspline)]
    assert not [name for name in names if f"`{name}" not in text_of("python.md")]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#:]+)[)#]", page.read_text(encoding="utf-8"))
    assert not [target for target in targets if not (page.parent / target).exists()]


def test_the_demo_saves_a_sparse_take_and_a_plot(tmp_path):
    stand_in_package(tmp_path)
    script = "import demo, pathlib, sys; demo.OUTPUT = pathlib.Path('out'); sys.exit(demo.demo([]))"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path), str(ROOT / "tools")])}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=environment, timeout=120, check=True)
    assert (tmp_path / "out/walk-editable.png").read_bytes().startswith(b"\x89PNG")
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "out/walk-editable.blend"))
    curves = curves_of(bpy.data.objects["walk"])
    assert len(curves) < count_keys(curves) < len(curves) * 150 / 4


def test_another_python_is_told_what_to_install(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "tools")
    from environments import blender_environment

    monkeypatch.setattr(sys, "version_info", (3, 12, 1))
    with pytest.raises(SystemExit, match=r"3\.11 or 3\.13"):
        blender_environment(None)
