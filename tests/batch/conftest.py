"""Fixtures for the batch tests, and their helper module, which test folders cannot import by path."""

import importlib.util
import os
import sys
from pathlib import Path

import pytest

HERE = Path(__file__).resolve().parent

spec = importlib.util.spec_from_file_location("batch_takes", HERE / "batch_takes.py")
sys.modules[spec.name] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(sys.modules[spec.name])


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    """In which another Python finds the checkout as `keyspline`."""
    from support.game_files import stand_in_package

    return os.environ | {"PYTHONPATH": str(stand_in_package(tmp_path_factory.mktemp("path")))}
