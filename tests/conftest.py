"""Import the checkout as `keyspline`, whatever its folder's name, and give each Blender test a new file."""

import importlib.util
import os
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).resolve().parent.parent

# Before NumPy loads. Its threads would only compete with the other test processes.
for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")

spec = importlib.util.spec_from_file_location("keyspline", ROOT / "__init__.py")
sys.modules["keyspline"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules["keyspline"])

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

os.environ["BLENDER_USER_RESOURCES"] = tempfile.mkdtemp(prefix="keyspline-tests-")
NEED_BLENDER = ["animation", "batch", "operators", "release", "tools", "ui"]
collect_ignore = [] if importlib.util.find_spec("bpy") else NEED_BLENDER
if not collect_ignore:
    import bpy  # before any test module, because mathutils exists only afterwards


@pytest.fixture(scope="session")
def addon():
    sys.modules["keyspline"].register()
    yield sys.modules["keyspline"]
    # bpy 4.5 hangs at exit while an operator is registered.
    sys.modules["keyspline"].unregister()


@pytest.fixture(autouse=True)
def empty_scene(request):
    if request.path.parent.name in NEED_BLENDER:
        request.getfixturevalue("addon")
        bpy.ops.wm.read_homefile(use_empty=True)


@pytest.fixture(scope="session")
def shared():
    """The folder of real takes beside the checkout. A user's clone has none."""
    folder = ROOT.parent / "shared"
    if not (folder / "data").is_dir():
        give_up = pytest.fail if os.environ.get("KEYSPLINE_REQUIRE_DATA") else pytest.skip
        give_up("the real takes in ../shared/data are not here")
    return folder
