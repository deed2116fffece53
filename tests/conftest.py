"""Import the checkout as `keyspline`, whatever its folder is called."""

import importlib.util
import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).resolve().parent.parent

spec = importlib.util.spec_from_file_location("keyspline", ROOT / "__init__.py")
sys.modules["keyspline"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules["keyspline"])

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real takes beside the checkout. A user's clone has none."""
    folder = ROOT.parent / "shared"
    if not (folder / "data").is_dir():
        give_up = pytest.fail if os.environ.get("KEYSPLINE_REQUIRE_DATA") else pytest.skip
        give_up("the real takes in ../shared/data are not here")
    return folder
