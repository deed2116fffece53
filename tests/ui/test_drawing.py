"""Run drawing_cases.py in a process of its own.

Without a window a layout cannot be closed, and bpy 4.5 hangs at exit when one is left open.
"""

import subprocess
import sys
from pathlib import Path

TIME_LIMIT = 300
RUN_AND_LEAVE = (
    "import os, sys, pytest; status = pytest.main(sys.argv[1:]); sys.stdout.flush(); os._exit(status)"
)


def test_every_panel_and_menu_draws():
    command = [sys.executable, "-c", RUN_AND_LEAVE, "-q", str(Path(__file__).with_name("drawing_cases.py"))]
    done = subprocess.run(command, capture_output=True, text=True, timeout=TIME_LIMIT)
    assert done.returncode == 0, done.stdout + done.stderr
